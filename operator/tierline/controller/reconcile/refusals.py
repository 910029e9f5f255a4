"""Finds out why a workload lacks pods."""

from collections.abc import Sequence

from tierline.controller.reconcile.read_cache import ReadCache
from tierline.controller.status.obstacles import refusal_of
from tierline.controller.status.workloads import own_pods, wanted_pods
from tierline.kube import kinds
from tierline.kube.kinds import Manifest

_EVENTS_SECONDS = 2.0


async def read_refusal(read_cache: ReadCache, workload: Manifest | None, pods: Sequence[Manifest]) -> str:
    """What the API server said to its last pod, or "". Events are read only while a pod is missing."""
    if workload is None or len(own_pods(workload, pods)) >= wanted_pods(workload):
        return ""
    if workload["kind"] == kinds.DEPLOYMENT.name:
        return refusal_of(workload)
    about = f"involvedObject.uid={workload['metadata']['uid']}"
    return refusal_of(workload, await read_cache.find(kinds.EVENT, max_age=_EVENTS_SECONDS, fields=about))
