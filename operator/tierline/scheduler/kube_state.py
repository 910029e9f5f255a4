"""What the scheduler knows of the cluster, kept up by watches."""

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from pydantic import ValidationError

from tierline.api import names
from tierline.api.profile import SchedulingProfileSpec
from tierline.bounded_map import BoundedMap
from tierline.kube import kinds
from tierline.kube.client import Kube
from tierline.kube.conditions import condition
from tierline.kube.informer import Informer, key_of
from tierline.kube.kinds import Manifest
from tierline.kube.workloads import first_pod_of, is_queued
from tierline.scheduler.node_fit import Machine, requests_of
from tierline.scheduler.workloads import Job, Pod, is_finished

log = logging.getLogger(__name__)

_IDENTITY = ("namespace", "name", "uid", "resourceVersion")
_MAX_RACK_LABELS = 16
_DEFAULT_PROFILE = SchedulingProfileSpec()


@dataclass
class Namespace:
    """The opted-in pods and Jobs of one namespace, and its daemons."""

    pods: dict[str, Pod] = field(default_factory=dict)
    jobs: dict[str, Job] = field(default_factory=dict)
    # The node of each of its ready daemons, by component and then by pod.
    daemons: dict[str, dict[str, str]] = field(default_factory=lambda: defaultdict(dict))
    # The jobs in a queue that are prefetched for, each with the name of its eviction set.
    queued: dict[str, str] = field(default_factory=dict)
    # Set when its daemons should hear from us.
    changed: asyncio.Event = field(default_factory=asyncio.Event)

    def nodes_of(self, component: str) -> set[str]:
        return set(self.daemons[component].values())

    def pods_by_job(self) -> dict[str, list[Pod]]:
        grouped = defaultdict(list)
        for pod in self.pods.values():
            grouped[pod.job].append(pod)
        return grouped


class KubeState:
    def __init__(self, kube: Kube) -> None:
        self.nodes: dict[str, Machine] = {}
        # What the bound pods request, by node.
        self.used: dict[str, Counter[str]] = defaultdict(Counter)
        self.namespaces: dict[str, Namespace] = {}
        # Called with an opted-in pod that is new or has changed.
        self.listeners: list[Callable[[Pod], None]] = []
        # And these with an opted-in Job.
        self.job_listeners: list[Callable[[Manifest], None]] = []
        self._profiles: dict[tuple[str, str], SchedulingProfileSpec] = {}
        self._racks: BoundedMap[str, dict[str, list[str]]] = BoundedMap(_MAX_RACK_LABELS)
        self.informers = [
            Informer(kube, kinds.POD, on_change=self._on_pod, trim=_trim_pod),
            Informer(kube, kinds.NODE, on_change=self._on_node, trim=_trim_node),
            Informer(kube, kinds.JOB, on_change=self._on_job, trim=_trim_job),
            Informer(kube, kinds.PROFILE, on_change=self._on_profile),
        ]

    @property
    def current(self) -> bool:
        """False before the first listings end, and while a watch is broken."""
        return all(informer.live for informer in self.informers)

    def namespace(self, name: str) -> Namespace:
        """An empty one for a namespace that has nothing of ours."""
        return self.namespaces.get(name) or Namespace()

    def profile(self, namespace: str, name: str) -> SchedulingProfileSpec:
        return self._profiles.get((namespace, name), _DEFAULT_PROFILE)

    def rack(self, label: str, value: str) -> list[str]:
        """The nodes on which `label` has this value."""
        if (racks := self._racks.get(label)) is None:
            racks = {}
            for node in self.nodes.values():
                racks.setdefault(node.labels.get(label, ""), []).append(node.name)
            self._racks.put(label, racks)
        return racks.get(value, [])

    def _on_pod(self, before: Manifest | None, after: Manifest | None) -> None:
        if before and (node := _occupies(before)):
            self.used[node].subtract(requests_of(before["spec"]))
        if after and (node := _occupies(after)):
            self.used[node].update(requests_of(after["spec"]))
        known = self._forget_pod(before) if before else None
        if after is None:
            return
        meta = after["metadata"]
        labels, uid = meta.get("labels", {}), meta["uid"]
        # A pod that loses the label keeps its environment and its scratch, so it stays ours.
        if known and known.uid == uid:
            known.update(after, time.time())
        else:
            known = Pod(after, time.time()) if names.PROFILE_LABEL in labels else None
        if known:
            self._join(meta).pods[uid] = known
            self._join(meta).changed.set()
            for listener in self.listeners:
                listener(known)
        elif _is_daemon(after) and condition(after, "Ready").get("status") == "True":
            self._join(meta).daemons[labels[names.COMPONENT_LABEL]][uid] = after["spec"].get("nodeName", "")

    def _forget_pod(self, pod: Manifest) -> Pod | None:
        meta = pod["metadata"]
        if (ns := self.namespaces.get(meta["namespace"])) is None:
            return None
        for ready in ns.daemons.values():
            ready.pop(meta["uid"], None)
        return ns.pods.pop(meta["uid"], None)

    def _on_node(self, before: Manifest | None, after: Manifest | None) -> None:
        if not (before and after and before["metadata"].get("labels") == after["metadata"].get("labels")):
            self._racks = BoundedMap(_MAX_RACK_LABELS)
        if after:
            self.nodes[after["metadata"]["name"]] = Machine.of(after)
        elif before:
            del self.nodes[before["metadata"]["name"]]

    def _on_job(self, before: Manifest | None, after: Manifest | None) -> None:
        if before:
            self.namespace(before["metadata"]["namespace"]).jobs.pop(before["metadata"]["uid"], None)
        if after and "spec" in after:
            self._join(after["metadata"]).jobs[after["metadata"]["uid"]] = Job.of(after)
            for listener in self.job_listeners:
                listener(after)

    def _on_profile(self, before: Manifest | None, after: Manifest | None) -> None:
        if before:
            self._profiles.pop(key_of(before), None)
        if after:
            try:
                spec = SchedulingProfileSpec.model_validate(after.get("spec", {}), extra="ignore")
            except ValidationError as error:
                log.warning("using the defaults for the SchedulingProfile %s/%s: %s", *key_of(after), error)
            else:
                self._profiles[key_of(after)] = spec

    def _join(self, meta: Manifest) -> Namespace:
        if meta["namespace"] not in self.namespaces:
            self.namespaces[meta["namespace"]] = Namespace()
        return self.namespaces[meta["namespace"]]

    def forget_empty_namespaces(self) -> None:
        for namespace, ns in list(self.namespaces.items()):
            if not (ns.pods or ns.jobs or any(ns.daemons.values())):
                del self.namespaces[namespace]


def _occupies(pod: Manifest) -> str | None:
    return None if is_finished(pod) else pod["spec"].get("nodeName")


def _is_daemon(pod: Manifest) -> bool:
    component = pod["metadata"].get("labels", {}).get(names.COMPONENT_LABEL)
    return component in (names.MASTER, names.SLAVE, names.PREFETCHER) and "deletionTimestamp" not in pod["metadata"]


def _pick(fields: Manifest, *wanted: str) -> Manifest:
    return {name: fields[name] for name in wanted if name in fields}


# Every pod, node and Job of the cluster is held in memory, so only what is used is kept.


def _trim_pod(pod: Manifest) -> Manifest:
    meta, status = pod["metadata"], pod.get("status", {})
    spec = _pick(pod["spec"], "nodeName", "resources", "overhead")
    for kind in ("containers", "initContainers"):
        spec[kind] = [_pick(container, "resources", "restartPolicy") for container in pod["spec"].get(kind, [])]
    if names.PROFILE_LABEL in meta.get("labels", {}) or names.GATED_AT in meta.get("annotations", {}):
        placing = ("schedulingGates", "schedulerName", "priority", "nodeSelector", "affinity", "tolerations")
        spec |= _pick(pod["spec"], *placing, "resourceClaims", "priorityClassName")
    elif not _is_daemon(pod):
        return {"metadata": _pick(meta, *_IDENTITY), "spec": spec, "status": _pick(status, "phase")}
    status = _pick(status, "phase", "conditions")
    return {"apiVersion": "v1", "kind": "Pod", "metadata": meta, "spec": spec, "status": status}


def _trim_node(node: Manifest) -> Manifest:
    return {
        "metadata": _pick(node["metadata"], *_IDENTITY, "labels"),
        "spec": _pick(node.get("spec", {}), "taints", "unschedulable"),
        "status": _pick(node.get("status", {}), "allocatable"),
    }


def _trim_job(job: Manifest) -> Manifest:
    kept = {"metadata": _pick(job["metadata"], *_IDENTITY)}
    if names.PROFILE_LABEL in job["spec"]["template"].get("metadata", {}).get("labels", {}):
        kept["spec"] = _pick(job["spec"], "parallelism", "completions", "completionMode")
        kept["status"] = _pick(job.get("status", {}), "completedIndexes", "failedIndexes", "conditions")
        if job["spec"].get("suspend") and is_queued(job):
            kept["firstPod"] = _trim_pod(first_pod_of(job))
    return kept
