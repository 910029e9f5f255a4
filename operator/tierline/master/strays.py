"""Notices pods that read from another node's slave. What that slave has in its own tiers is not local to them."""

import time

from msgspec.structs import replace

from tierline.bounded_map import BoundedMap
from tierline.master.pods import PodTable
from tierline.messages.master import Read

_MAX_PODS = 1000
# A pod's connections may lead to several slaves, so a read from its own does not clear it.
_RECENT_SECONDS = 120


class Strays:
    def __init__(self, pods: PodTable) -> None:
        self._pods = pods
        self._last: BoundedMap[str, float] = BoundedMap(_MAX_PODS)

    def recent(self) -> list[str]:
        return [uid for uid, at in self._last.items() if time.monotonic() - at < _RECENT_SECONDS]

    def as_seen_by_reader(self, node: str, read: Read) -> Read:
        """`node` is the slave's. A reader that is no known pod is taken to be there."""
        pod = self._pods.get(read.pod)
        if not (pod and pod.node and pod.node != node):
            return read
        self._last.put(read.pod, time.monotonic())
        return replace(read, source="peer", tier="") if read.source == "local" else read
