"""Gathers the facts for `tierline doctor`. It changes nothing."""

import time
from collections.abc import Awaitable
from dataclasses import dataclass, field
from typing import TypeVar

from tierline.api import names
from tierline.cli.cluster.overview import ask_master, read_resources
from tierline.controller.manifests.common import RESTRICTED
from tierline.kube import kinds
from tierline.kube.client import Kube, KubeError
from tierline.kube.conditions import condition
from tierline.kube.kinds import Manifest
from tierline.messages import master

T = TypeVar("T")

_TRIAL_POD = {
    "apiVersion": "v1",
    "kind": "Pod",
    "metadata": {"generateName": "tierline-doctor-", "labels": {names.PROFILE_LABEL: names.DEFAULT_PROFILE}},
    "spec": {
        "securityContext": {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}},
        "containers": [{"name": "main", "image": "never-pulled", "securityContext": RESTRICTED}],
    },
}


@dataclass
class Facts:
    """None is what could not be looked at."""

    namespace: str
    now: float = field(default_factory=time.time)
    version: tuple[int, int] | None = None
    definitions: bool = True
    # What was not looked at, each with the API server's refusal.
    denied: dict[str, str] = field(default_factory=dict)
    # The release's namespace, or "" if there is no release.
    release: str | None = None
    release_pods: list[Manifest] | None = None
    release_deployments: list[Manifest] = field(default_factory=list)
    lease: Manifest | None = None
    # What became of a pod that opted in, in a dry run: "" if it was admitted as it should be.
    admission: str | None = None
    resources: list[Manifest] = field(default_factory=list)
    cache: master.Status | str | None = None
    pods: list[Manifest] = field(default_factory=list)
    jobs: list[Manifest] = field(default_factory=list)
    # The CSI plugin's namespace, or "" if it is not installed. It is looked for only if a mount is asked for.
    plugin: str | None = None
    plugin_pods: list[Manifest] | None = None

    def mounting(self) -> list[Manifest]:
        """The Jobs and pods that ask for a mount, and have not ended. A Job's pods may have been refused."""

        def asks(meta: Manifest) -> bool:
            return names.MOUNT in meta.get("annotations", {}) and names.PROFILE_LABEL in meta.get("labels", {})

        jobs = [job for job in self.jobs if asks(job["spec"]["template"].get("metadata", {}))]
        return [one for one in (*jobs, *(pod for pod in self.pods if asks(pod["metadata"]))) if not has_ended(one)]


def has_ended(item: Manifest) -> bool:
    if item["kind"] == kinds.JOB.name:
        return bool(condition(item, "Complete") or condition(item, "Failed"))
    return item["status"].get("phase") in ("Succeeded", "Failed")


async def examine(kube: Kube, namespace: str) -> Facts:
    facts = Facts(namespace)

    async def allowed(what: str, reading: Awaitable[T]) -> T | None:
        try:
            return await reading
        except KubeError as error:
            if error.status != 403:
                raise
            facts.denied[what] = str(error)
            return None

    version = await kube.request("GET", "/version")
    facts.version = int(version["major"]), int(version["minor"].rstrip("+"))
    try:
        facts.resources = await allowed("resources", read_resources(kube, namespace)) or []
    except KubeError as error:
        if error.status != 404:
            raise
        facts.definitions = False
        return facts
    facts.release = await allowed("the release", _release_namespace(kube))
    if facts.release:
        ours = "app.kubernetes.io/name=tierline"
        facts.release_pods = await allowed("the release's pods", kube.find(kinds.POD, facts.release, ours))
        deployments = kube.find(kinds.DEPLOYMENT, facts.release, ours)
        facts.release_deployments = await allowed("the release's Deployments", deployments) or []
        facts.lease = await allowed("the Lease", kube.get(kinds.LEASE, facts.release, names.OPERATOR_LEASE))
    if facts.release != "":
        facts.admission = await allowed("the webhook", _try_admission(kube, namespace))
    if any(one["kind"] == kinds.TIER.name for one in facts.resources):
        facts.cache = await ask_master(kube, namespace, master.STATUS, master.StatusQuery())
    facts.pods = await allowed("pods", kube.find(kinds.POD, namespace)) or []
    facts.jobs = await allowed("Jobs", kube.find(kinds.JOB, namespace)) or []
    if facts.mounting():
        facts.plugin = await allowed("the CSI plugin", _plugin_namespace(kube))
    if facts.plugin:
        plugins = kube.find(
            kinds.POD, facts.plugin, f"app.kubernetes.io/name=tierline,{names.COMPONENT_LABEL}=csi-plugin"
        )
        facts.plugin_pods = await allowed("the CSI plugin's pods", plugins)
    facts.now = time.time()
    return facts


async def _release_namespace(kube: Kube) -> str:
    found = await kube.get(kinds.WEBHOOKS, None, names.WEBHOOK)
    return str(found["webhooks"][0]["clientConfig"]["service"]["namespace"]) if found else ""


async def _plugin_namespace(kube: Kube) -> str:
    found = await kube.get(kinds.CSI_DRIVER, None, names.CSI_DRIVER)
    return str(found["metadata"].get("annotations", {}).get(names.PLUGIN_NAMESPACE, "")) if found else ""


async def _try_admission(kube: Kube, namespace: str) -> str:
    """This goes the whole way from the API server to the webhook, certificate and all."""
    try:
        pod = await kube.request("POST", kinds.POD.path(namespace), _TRIAL_POD, query={"dryRun": "All"})
    except KubeError as error:
        if error.status == 404:
            raise KubeError(404, f"there is no namespace {namespace}") from error
        if f"pods.{names.GROUP}" in str(error):
            return str(error)
        # Quotas and other webhooks have their own ideas about this pod.
        raise KubeError(403 if error.status else 0, str(error)) from error
    return "" if "env" in pod["spec"]["containers"][0] else "a pod that opted in was let through unchanged"
