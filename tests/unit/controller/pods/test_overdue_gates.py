import asyncio

from tierline.api import names
from tierline.controller.pods.overdue_gates import OverdueGates
from tierline.kube.client import KubeError
from tierline.runtime.daemon import background


def overdue_pod(namespace):
    meta = {"namespace": namespace, "name": "p", "uid": namespace, "resourceVersion": "1"}
    meta |= {"creationTimestamp": "2001-01-01T00:00:00Z", "labels": {names.PROFILE_LABEL: "default"}}
    return {"apiVersion": "v1", "kind": "Pod", "metadata": meta, "spec": {"schedulingGates": [{"name": names.GATE}]}}


class StrictCluster:
    """An admission policy refuses every change to a pod in its first namespace."""

    def __init__(self):
        self.lifted = asyncio.Queue()

    async def snapshot(self, *_):
        return [overdue_pod("strict"), overdue_pod("other")], "1"

    async def watch(self, *_):
        yield await asyncio.Future()

    async def get(self, *_):
        return None

    async def create(self, event):
        return event

    async def patch(self, _kind, namespace, *_):
        if namespace == "strict":
            raise KubeError(403, "denied by a policy")
        self.lifted.put_nowait(namespace)


class WarnedJob(StrictCluster):
    def __init__(self):
        self.events = asyncio.Queue()

    async def snapshot(self, *_):
        pod = overdue_pod("team") | {"spec": {}}
        job = {"apiVersion": "batch/v1", "kind": "Job", "name": "train", "uid": "1", "controller": True}
        pod["metadata"] |= {"ownerReferences": [job], "annotations": {names.WARNINGS: "one\nanother"}}
        return [pod], "1"

    async def create(self, event):
        self.events.put_nowait(event)


async def test_a_pods_warnings_reach_its_job():
    cluster = WarnedJob()
    async with background(OverdueGates(cluster).run()):
        event = await asyncio.wait_for(cluster.events.get(), 30)
    assert (event["involvedObject"]["name"], event["message"]) == ("train", "one. Also, another")


class Queue(StrictCluster):
    """Three pods are long overdue, but one is behind another gate, and one was until just now."""

    async def snapshot(self, *_):
        gates = {"spec": {"schedulingGates": [{"name": "example.com/quota"}, {"name": names.GATE}]}}
        return [overdue_pod("held") | gates, overdue_pod("admitted") | gates], "1"

    async def watch(self, *_):
        yield "MODIFIED", overdue_pod("admitted")
        yield "ADDED", overdue_pod("other")
        await asyncio.Future()


async def test_the_wait_begins_when_the_other_gates_have_lifted():
    cluster = Queue()
    async with background(OverdueGates(cluster).run()):
        assert await asyncio.wait_for(cluster.lifted.get(), 30) == "other"
        assert cluster.lifted.empty()


async def test_a_pod_that_cannot_be_changed_keeps_no_other_gated():
    cluster = StrictCluster()
    async with background(OverdueGates(cluster).run()):
        assert await asyncio.wait_for(cluster.lifted.get(), 30) == "other"
