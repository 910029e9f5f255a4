"""Nodes, pods and Jobs as the API server would hand them to the scheduler, and a stand-in that does."""

import asyncio
import copy
import time
from collections import defaultdict

import jsonpatch

from tierline.api import names
from tierline.kube.client import KubeError
from tierline.kube.clock import stamp

ZONE = "topology.kubernetes.io/zone"
INDEX = "batch.kubernetes.io/job-completion-index"


def node(name, rack="r1", cpu="2", labels=None, **spec):
    return {
        "metadata": {"name": name, "labels": {ZONE: rack, **(labels or {})}},
        "spec": spec,
        "status": {"allocatable": {"cpu": cpu, "memory": "4Gi", "pods": "110"}},
    }


def pod_spec(cpu="1", **fields):
    return {"containers": [{"resources": {"requests": {"cpu": cpu}}}], **fields}


def plain_pod(name, namespace="team", labels=None, **spec):
    meta = {"namespace": namespace, "name": name, "uid": f"uid-{name}", "labels": labels or {}}
    return {"metadata": meta, "spec": pod_spec(**spec), "status": {"phase": "Pending"}}


def daemon_pod(component, on):
    pod = plain_pod(f"{component}-{on}", labels={names.COMPONENT_LABEL: component}, cpu="0", nodeName=on)
    return pod | {"status": {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}}


def gated_pod(name, inputs="", job=None, index=None, annotations=None, **spec):
    """As the webhook leaves it."""
    spec = {"schedulerName": names.SCHEDULER_NAME, "schedulingGates": [{"name": names.GATE}]} | spec
    pod = plain_pod(name, labels={names.PROFILE_LABEL: "default"}, **spec)
    now = time.time()
    notes = {names.GATED_AT: stamp(now, precise=True), names.INPUTS: inputs, **(annotations or {})}
    pod["metadata"] |= {
        "creationTimestamp": stamp(now),
        "annotations": notes | ({} if index is None else {INDEX: str(index)}),
        "ownerReferences": [{"uid": f"uid-{job}", "name": job, "controller": True}] if job else [],
    }
    return pod


def indexed_job(name, completions, parallelism, **status):
    template = {"metadata": {"labels": {names.PROFILE_LABEL: "default"}}}
    spec = {"completionMode": "Indexed", "completions": completions, "parallelism": parallelism, "template": template}
    return {"metadata": {"namespace": "team", "name": name, "uid": f"uid-{name}"}, "spec": spec, "status": status}


class MemoryKube:
    """The calls that the scheduler makes of `Kube`, for what a real cluster cannot be made to do on cue."""

    def __init__(self):
        self.objects = defaultdict(dict)
        self.events = {}
        self._log, self._away, self._changed = [], False, asyncio.Event()

    def put(self, kind, *manifests):
        for manifest in manifests:
            self.objects[kind][manifest["metadata"]["name"]] = self._record(kind, "MODIFIED", manifest)

    def remove(self, kind, name):
        self._record(kind, "DELETED", self.objects[kind].pop(name))

    def set_away(self, away):
        self._away = away
        self._wake()

    async def get(self, kind, namespace, name):
        self._answer()
        return self.objects[kind].get(name)

    async def snapshot(self, kind, *_):
        self._answer()
        return copy.deepcopy(list(self.objects[kind].values())), str(len(self._log))

    async def watch(self, kind, namespace, version, *_):
        position = int(version)
        while True:
            self._answer()
            if position == len(self._log):
                await self._changed.wait()
                continue
            changed, change, manifest = self._log[position]
            position += 1
            if changed == kind:
                yield change, copy.deepcopy(manifest)

    async def patch(self, kind, namespace, name, patch):
        self._answer()
        try:
            self.put(kind, jsonpatch.apply_patch(self.objects[kind][name], patch))
        except (KeyError, jsonpatch.JsonPatchException) as error:
            raise KubeError(422, str(error)) from error

    async def create(self, event):
        self._answer()
        if self.events.setdefault(event["metadata"]["name"], event) is not event:
            raise KubeError(409, "already exists")

    def _record(self, kind, change, manifest):
        manifest = copy.deepcopy(manifest)
        manifest["metadata"]["resourceVersion"] = str(len(self._log) + 1)
        self._log.append((kind, change, manifest))
        self._wake()
        return manifest

    def _wake(self):
        self._changed.set()
        self._changed = asyncio.Event()

    def _answer(self):
        if self._away:
            raise KubeError(0, "the API server did not answer")
