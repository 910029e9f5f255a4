"""Finds the daemons that cannot talk to today's, which an upgrade replaces all at once.

A rolling update would never end: a new shard is ready only once the other shards have answered it.
"""

from collections.abc import Iterable

from tierline.controller.manifests.common import PROTOCOL
from tierline.kube.kinds import Manifest


def left_behind(workloads: Iterable[Manifest], pods: Iterable[Manifest]) -> list[str]:
    """Only pods whose workload would now make a new one in their place."""
    changed = {
        one["metadata"]["uid"]
        for one in workloads
        if _is_current(one["spec"]["template"])
        and one.get("status", {}).get("observedGeneration") == one["metadata"]["generation"]
    }
    return [
        pod["metadata"]["name"]
        for pod in pods
        if not (_is_current(pod) or "deletionTimestamp" in pod["metadata"])
        and any(owner["uid"] in changed for owner in pod["metadata"].get("ownerReferences", []))
    ]


def _is_current(pod: Manifest) -> bool:
    return bool(PROTOCOL.items() <= pod["metadata"].get("annotations", {}).items())
