"""Keeps the cached objects to as many as the master can track within its container's memory limit."""

import logging
import math
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from tierline.master.catalog import Catalog
from tierline.master.eviction import Evictor
from tierline.master.nodes import Node

log = logging.getLogger(__name__)

_BASE, _OBJECT = 192 * 1024 * 1024, 950
_FEWEST = 100_000
# This far past the limit, not even the emptier tiers grow until the others have made room.
_SLACK = 1.02


def max_objects(cgroup: Path = Path("/sys/fs/cgroup")) -> float:
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):  # the latter for "max"
            return max(_FEWEST, (int((cgroup / name).read_text()) - _BASE) // _OBJECT)
    return math.inf


class ObjectLimit:
    """At the limit a tier with its share of the objects counts as full, and gives way as the emptier ones fill."""

    def __init__(self, most: float, catalog: Catalog, evictor: Evictor) -> None:
        self._most, self._catalog, self._evictor = most, catalog, evictor
        self._warned = False

    @property
    def reached(self) -> bool:
        return self._catalog.cached_objects >= self._most

    def enforce(self, node: Node, nodes: Iterable[Node]) -> None:
        """Lowers the capacities that the node has just reported."""
        if not self.reached:
            return
        if not self._warned:
            self._warned = True
            log.warning("the cache stops growing at %d objects; raise the master's memory limit", self._most)
        counts, total = [tier.objects for other in nodes for tier in other.by_speed], self._catalog.cached_objects
        for tier in node.by_speed:
            cache, has_share = tier.cache, tier.objects * len(counts) >= sum(counts)
            if has_share or total > _SLACK * self._most:
                cache.capacity = min(cache.capacity, cache.used)
            if has_share and tier.objects and (excess := self._catalog.cached_objects - self._most) > 0:
                cache.capacity -= int(cache.capacity * min(excess / tier.objects, 0.5))
                self._evictor.trim(tier)
