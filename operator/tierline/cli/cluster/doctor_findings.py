"""From facts to what is wrong, and the fix."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from tierline.api import names
from tierline.api.profile import SchedulingProfileSpec
from tierline.api.status import Reason
from tierline.cli.cluster.doctor_answers import surprises
from tierline.cli.cluster.doctor_facts import Facts, has_ended
from tierline.cli.cluster.doctor_strays import strays
from tierline.cli.cluster.overview import readiness
from tierline.controller.pods.variables import POD_UID
from tierline.controller.status.obstacles import FIX, refusal_of
from tierline.controller.status.workloads import is_ready, pod_trouble
from tierline.kube import kinds
from tierline.kube.clock import seconds_of
from tierline.kube.gates import gated_at, is_gated, is_held_by_others
from tierline.kube.kinds import Manifest

OLDEST_KUBERNETES = (1, 34)
# Beyond any ordinary delay, and any likely difference between this machine's clock and the cluster's.
_LATE_SECONDS = 60
_INSTALL = "install the chart: helm install tierline charts/tierline -n tierline-system --create-namespace"
_LOOK_AT_PODS = "if it lasts, see `kubectl -n {namespace} get pods,events` and the logs of the pod that it names"
FIXES = {
    Reason.STARTING: _LOOK_AT_PODS,
    Reason.UPDATING: _LOOK_AT_PODS,
    Reason.POD_REFUSED: _LOOK_AT_PODS,
    Reason.UNSCHEDULABLE: _LOOK_AT_PODS,
    Reason.APPLY_FAILED: "remove the cause that the API server names; the operator retries by itself",
    Reason.INVALID_SPEC: "correct that field with `kubectl -n {namespace} edit {kind} {name}`",
    Reason.UNINSTALLED: _INSTALL,
    Reason.NO_NODES: "compare spec.nodeSelector and spec.tolerations with the nodes' labels and taints",
    Reason.HOST_PATH_REFUSED: "have an admin allow it, or drop volume.hostPath to use an emptyDir",
    Reason.NEEDS_HOST_PATH: "set spec.volume.hostPath",
    Reason.TIER_FAILED: "check that node's disk for errors and free space; its slave's log has the error",
    Reason.NO_FIEMAP: "put the tier on ext4 or XFS, or set zoned: false",
    Reason.NO_CACHE_TIER: "apply a CacheTier in the namespace {namespace}, or mend the one that is there",
    Reason.SECRET_INVALID: "kubectl -n {namespace} create secret generic NAME "
    "--from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...",
    Reason.STS_REFUSED: "have an admin add that URL to the chart's stsEndpoints, or drop the Dataset's stsEndpoint",
    Reason.NAME_SHADOWED: "rename the Dataset that has the bucket's name, or address this one as s3://{name}",
    Reason.NAME_AMBIGUOUS: "address it as s3://{name}, or give the two Datasets prefixes that do not overlap",
    Reason.CLAIM_UNUSABLE: "name a claim that is Bound and ReadWriteMany; see `kubectl -n {namespace} get pvc`",
    Reason.USER_CONFLICT: "give both Datasets the same user and group, or put them in different namespaces",
    Reason.ORIGIN_UNREADABLE: "check spec.origin and its Secret, and that pods in {namespace} can reach the origin",
    Reason.REFERENCE_MISSING: "apply what it names, or take the name out of its spec",
    Reason.POOL_NOT_READY: "mend the pool",
    Reason.UNFLUSHED: "wait for it with `tierline flush -n {namespace}`",
    Reason.UNCONFIRMED: "bring the shard's node back; only if its journal is lost for good, do as the message says",
    Reason.ORIGIN_REFUSES: "check the origin's permissions and quota for that key; the flusher keeps retrying",
    Reason.NOT_ATTACHED: "if it lasts, restart the daemon that the message names",
    Reason.NO_SECOND_COPY: "give the pool at least two replicas, and two nodes to run them on",
    Reason.WARM_INCOMPLETE: "raise the tier's capacity, or warm a narrower prefix",
    Reason.LIMIT_UNMET: "raise the tiers' capacity, or loosen the policy's limits",
}
_HARMLESS = (("Persistent", Reason.NEEDS_HOST_PATH), ("Warmed", Reason.WARMING))


@dataclass(frozen=True)
class Finding:
    level: Literal["ok", "skipped", "warning", "problem"]
    subject: str
    message: str
    fix: str = ""


def diagnose(facts: Facts) -> list[Finding]:
    if not facts.definitions:
        return [Finding("problem", "CRDs", "Tierline's CRDs are not in this cluster", _INSTALL)]
    skipped = [Finding("skipped", what, why) for what, why in facts.denied.items()]
    checks = _cluster, _release, _resources, _cache, _plugin, _workloads, _answers
    return [*(finding for check in checks for finding in check(facts)), *skipped]


def _cluster(facts: Facts) -> Iterator[Finding]:
    if facts.version and facts.version < OLDEST_KUBERNETES:
        yield Finding(
            "problem",
            "Kubernetes",
            "{}.{} is too old".format(*facts.version),
            "upgrade to {}.{} or later".format(*OLDEST_KUBERNETES),
        )
    if facts.release == "":
        yield Finding("problem", "release", "Tierline's webhook is not registered", _INSTALL)
    elif facts.admission:
        fix = (
            "make sure that an operator pod is ready, and that no firewall keeps the API server from the chart's "
            "webhook.port; for a bad certificate, see the operator's log, or delete the Secret tierline-webhook in "
            f"{facts.release or 'its namespace'} to get a new one"
        )
        yield Finding("problem", "webhook", facts.admission, fix)
    elif facts.admission is not None:
        yield Finding("ok", "webhook", "admits a pod that opts in")


def _release(facts: Facts) -> Iterator[Finding]:
    if facts.release_pods is None:
        return
    for component in (names.OPERATOR, names.SCHEDULER):
        pods = [pod for pod in facts.release_pods if pod["metadata"]["labels"].get(names.COMPONENT_LABEL) == component]
        fix = f"see `kubectl -n {facts.release} describe deployment/tierline-{component}` and its pods' logs"
        if ready := sum(map(is_ready, pods)):
            yield Finding("ok", component, f"{ready} of {len(pods)} pods ready")
        else:
            why = f"{pods[0]['metadata']['name']} {pod_trouble(pods[0])}" if pods else "it has no pod"
            for one in facts.release_deployments:
                if one["metadata"]["name"] == f"tierline-{component}" and (refusal := refusal_of(one)):
                    why = f"the API server refuses its pods: {refusal}"
                    fix = f"lift that rule, or meet it with the chart's {component}.resources or clusterPicksUser"
            yield Finding("problem", component, why, fix)
    if facts.lease and (idle := facts.now - seconds_of(facts.lease["spec"]["renewTime"])) > _LATE_SECONDS:
        fix = f"kubectl -n {facts.release} rollout restart deployment/tierline-operator"
        yield Finding("problem", names.OPERATOR, f"no replica has renewed the Lease for {idle:.0f} s", fix)


def _resources(facts: Facts) -> Iterator[Finding]:
    if "resources" in facts.denied:
        return
    for kind in (kinds.TIER, kinds.DATASET):
        if all(one["kind"] != kind.name for one in facts.resources):
            yield Finding("warning", f"namespace {facts.namespace}", f"has no {kind.name}", "apply one, or pass -n")
    if ready := sum(readiness(one)["ready"] for one in facts.resources):
        yield Finding("ok", "resources", f"{ready} of {len(facts.resources)} ready")
    for resource in facts.resources:
        name, state = resource["metadata"]["name"], readiness(resource)
        subject = f"{resource['kind']} {name}"
        if state["reason"] not in set(Reason):
            yield Finding("problem", subject, state["message"], "if it lasts, see the operator's log")
            continue
        for one in resource["status"]["conditions"]:
            if one["status"] == "False" and (one["type"], one["reason"]) not in _HARMLESS:
                fix = FIXES.get(one["reason"], "").format(
                    namespace=facts.namespace, kind=resource["kind"].lower(), name=name
                )
                message, _, own_fix = one["message"].partition(FIX)
                yield Finding("problem" if one["type"] == "Ready" else "warning", subject, message, own_fix or fix)


def _cache(facts: Facts) -> Iterator[Finding]:
    if isinstance(facts.cache, str):
        fix = f"see `kubectl -n {facts.namespace} logs deployment/{names.MASTER_SERVICE}`; reads go on without it"
        yield Finding("problem", "master", facts.cache, fix)
    elif facts.cache:
        yield Finding("ok", "master", f"hears from {len(facts.cache.slaves)} slaves")


def _plugin(facts: Facts) -> Iterator[Finding]:
    def problem(why: str, items: list[Manifest], fix: str) -> Finding:
        return Finding("problem", "CSI plugin", f"{why}, so there is no new mount for {_subject(items)}", fix)

    mounting, plugins = facts.mounting(), facts.plugin_pods
    if facts.plugin == "":
        yield problem("is not installed", mounting, "upgrade the chart with --set mount.enabled=true")
    if plugins is None:
        return
    describe = f"kubectl -n {facts.plugin} describe daemonset/{names.CSI_DAEMON_SET}"
    if not plugins:
        yield problem(
            "has no pods", mounting, f"see `{describe}`; the chart's mount.namespace must allow privileged pods"
        )
        return
    served = {one["spec"].get("nodeName") for one in plugins if is_ready(one)}
    unserved: dict[str, list[Manifest]] = {}
    for item in mounting:
        if (node := item["spec"].get("nodeName")) and node not in served:
            unserved.setdefault(node, []).append(item)
    for node, pods in unserved.items():
        if there := next((one for one in plugins if one["spec"].get("nodeName") == node), None):
            name = there["metadata"]["name"]
            yield problem(f"{name} {pod_trouble(there)}", pods, f"see `kubectl -n {facts.plugin} logs {name}`")
        else:
            fix = f"let the chart's mount.nodeSelector and mount.tolerations take in that node, and see `{describe}`"
            yield problem(f"has no pod on {node}", pods, fix)
    if not (served or unserved):
        yield problem(f"{plugins[0]['metadata']['name']} {pod_trouble(plugins[0])}", mounting, f"see `{describe}`")
    elif not unserved:
        yield Finding("ok", "CSI plugin", f"{sum(map(is_ready, plugins))} of {len(plugins)} pods ready")


def _subject(items: list[Manifest]) -> str:
    return f"{items[0]['kind']} {items[0]['metadata']['name']}" + (f" and {len(items) - 1} more" if items[1:] else "")


def _workloads(facts: Facts) -> Iterator[Finding]:
    """One finding for each kind of trouble, since a Job's pods all have the same."""
    found: dict[tuple[str, str], list[Manifest]] = {}
    for item in (*facts.jobs, *facts.pods):
        trouble = _job_trouble(item) if item["kind"] == kinds.JOB.name else _pod_trouble(item, facts)
        if trouble:
            found.setdefault(trouble, []).append(item)
    for (message, fix), items in found.items():
        yield Finding("problem", _subject(items), message, fix)


def _answers(facts: Facts) -> Iterator[Finding]:
    found: dict[tuple[str, str], list[Manifest]] = {}
    for item, message, fix in (*surprises(facts), *strays(facts)):
        found.setdefault((message, fix), []).append(item)
    for (message, fix), items in found.items():
        yield Finding("warning", _subject(items), message, fix)


def _job_trouble(job: Manifest) -> tuple[str, str] | None:
    def marks(meta: Manifest) -> set[str]:
        return {*meta.get("labels", {}), *meta.get("annotations", {})} & {names.PROFILE_LABEL, names.INPUTS}

    if not has_ended(job) and (stray := marks(job["metadata"]) - marks(job["spec"]["template"].get("metadata", {}))):
        return f"has {' and '.join(sorted(stray))} on the Job, but not on its pods", "move it to spec.template.metadata"
    return None


def _pod_trouble(pod: Manifest, facts: Facts) -> tuple[str, str] | None:
    meta = pod["metadata"]
    if has_ended(pod):
        return None
    if (profile := meta.get("labels", {}).get(names.PROFILE_LABEL)) is None:
        if names.INPUTS in meta.get("annotations", {}):
            return "declares inputs, but has not opted in", f"add the label {names.PROFILE_LABEL}: default"
        return None
    if not any(POD_UID in one.get("env", []) for one in pod["spec"]["containers"]):
        return "got its label, or Tierline, only after it was created", "delete it, so that it is made anew"
    specs = (
        one["spec"]
        for one in facts.resources
        if (one["kind"], one["metadata"]["name"]) == (kinds.PROFILE.name, profile)
    )
    limit = SchedulingProfileSpec.model_validate(next(specs, {}), extra="ignore").max_wait
    if facts.now < gated_at(pod) + limit + _LATE_SECONDS or pod["spec"].get("nodeName") or is_held_by_others(pod):
        return None
    if is_gated(pod):
        return "is still gated, long after maxWait", "start the operator or the scheduler; either lifts the gate"
    tried = any(one.get("reason") == "Unschedulable" for one in pod["status"].get("conditions", []))
    if pod["spec"]["schedulerName"] == names.SCHEDULER_NAME and not tried:
        return "waits for Tierline's kube-scheduler", "start the scheduler, or delete the pod so that it is made anew"
    return None
