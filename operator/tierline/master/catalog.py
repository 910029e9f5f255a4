"""Which blocks are where.

The invariant: each block that a tier holds or expects is on that tier's books exactly once, under its object's
eviction set or else as anchored, and each Dataset's totals count the blocks that are present. So blocks come and go
only through `Catalog.put`, and `regroup` and `anchor` move their bytes from one set to another in a single step.
"""

import asyncio
import sys
from collections import Counter, OrderedDict
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from itertools import islice

from msgspec import Struct
from sortedcontainers import SortedDict

from tierline.api.dataset import Warm
from tierline.master.block_bitmap import bytes_in
from tierline.master.nodes import NodeTier
from tierline.messages.master import Version
from tierline.policy.cache import DataSet, History

# Objects that are not cached but whose history is kept, for admission.
MAX_GHOSTS = 100_000
_SCAN_PAGE = 500


class Holding(Struct, eq=False, gc=False):
    """An object's blocks in one tier of one node. Room is booked for all of `blocks`; `arriving` are not there yet."""

    node_tier: NodeTier
    blocks: int = 0
    arriving: int = 0
    # Pinned or a planned replica, so not on its set's books.
    anchored: bool = False

    @property
    def present(self) -> int:
        return self.blocks & ~self.arriving


class Group(DataSet, kw_only=True):
    """Objects that a job declared, or a warm-up loaded. A very large set is several groups of one name."""

    name: str
    members: "dict[Entry, None]"
    readers: tuple[str, ...] = ()
    progress: int = 0
    used_at: float = 0


class Entry(DataSet, kw_only=True):
    """The one version of an object that is cached. It is an eviction set of its own unless it is in a group."""

    dataset: str
    key: str
    etag: str
    holdings: tuple[Holding, ...] = ()
    group: Group | None = None
    moves: int = 0
    # It was warmed onto every node, so its copies are no spares.
    every_node: bool = False
    # The job that read it last, and how many bytes.
    reader: str = ""
    progress: int = 0

    @property
    def version(self) -> Version:
        return Version(self.dataset, self.key, self.etag, self.size)

    @property
    def data(self) -> DataSet:
        return self.group or self

    @property
    def present(self) -> int:
        mask = 0
        for holding in self.holdings:
            mask |= holding.present
        return mask

    def holding_in(self, node_tier: NodeTier) -> Holding | None:
        for holding in self.holdings:
            if holding.node_tier is node_tier:
                return holding
        return None

    def blocks_in(self, *node_tiers: NodeTier) -> int:
        mask = 0
        for holding in self.holdings:
            if holding.node_tier in node_tiers:
                mask |= holding.blocks
        return mask


@dataclass
class DatasetIndex:
    entries: SortedDict = field(default_factory=SortedDict)
    cached_bytes: int = 0
    cached_objects: int = 0
    tiers: Counter[str] = field(default_factory=Counter)


class Catalog:
    def __init__(self) -> None:
        self.history = History()
        self.datasets: dict[str, DatasetIndex] = {}
        self.cached_objects = 0
        # The set that anchored blocks are booked to. Nothing evicts it.
        self.anchored = DataSet()
        self.pins: dict[str, list[Warm]] = {}
        # The nodes that each replicated object is planned for, by Dataset and key.
        self.replicas: dict[tuple[str, str], frozenset[str]] = {}
        # Of each name, the group that takes new members.
        self.groups: dict[str, Group] = {}
        self._ghosts: OrderedDict[Entry, None] = OrderedDict()

    def get(self, dataset: str, key: str) -> Entry | None:
        found = self.datasets.get(dataset)
        return found.entries.get(key) if found else None

    def exact(self, version: Version) -> Entry | None:
        entry = self.get(version.bucket, version.key)
        return entry if entry and entry.etag == version.etag and entry.size == version.size else None

    def enter(self, version: Version) -> Entry:
        """The key's entry. If there was one already, it may be of another version."""
        entry = self.get(version.bucket, version.key)
        if entry is None:
            dataset = sys.intern(version.bucket)
            entry = Entry(dataset=dataset, key=version.key, etag=version.etag, size=version.size, last=self.history.now)
            if dataset not in self.datasets:
                self.datasets[dataset] = DatasetIndex()
            self.datasets[dataset].entries[entry.key] = entry
        if not entry.holdings:
            self._ghosts[entry] = None
            self._ghosts.move_to_end(entry)
            self._forget_ghosts(2)
        return entry

    def revise(self, entry: Entry, version: Version) -> None:
        """An object that has no blocks left takes its history on to a new version."""
        if entry.group:
            entry.group.size += version.size - entry.size
        entry.etag, entry.size = version.etag, version.size

    def put(self, entry: Entry, node_tier: NodeTier, blocks: int, arriving: int, on_trial: bool = False) -> None:
        """From now on, these are the object's blocks in that tier."""
        holding = entry.holding_in(node_tier)
        if holding is None:
            if not blocks:
                return
            entry.holdings += (holding := Holding(node_tier),)
            node_tier.objects += 1
            self._ghosts.pop(entry, None)
        size, index, before, here = entry.size, self.datasets[entry.dataset], entry.present, holding.present
        change = bytes_in(blocks, size) - bytes_in(holding.blocks, size)
        node_tier.cache.charge(self.anchored if holding.anchored else entry.data, change, on_trial)
        holding.blocks, holding.arriving = blocks, arriving & blocks
        after = entry.present
        index.tiers[node_tier.tier] += bytes_in(holding.present, size) - bytes_in(here, size)
        index.cached_bytes += bytes_in(after, size) - bytes_in(before, size)
        index.cached_objects += (gained := bool(after) - bool(before))
        self.cached_objects += gained
        if not blocks:
            entry.holdings = tuple(other for other in entry.holdings if other is not holding)
            node_tier.objects -= 1
            node_tier.spares.pop(entry, None)
            if not entry.holdings:
                self._ghosts[entry] = None
        self.anchor(entry)

    def remove(self, entry: Entry, node_tier: NodeTier, blocks: int) -> None:
        if holding := entry.holding_in(node_tier):
            self.put(entry, node_tier, holding.blocks & ~blocks, holding.arriving)

    def regroup(self, entry: Entry, group: Group | None) -> None:
        old, left = entry.data, entry.group
        if left:
            del left.members[entry]
            left.size -= entry.size
            if not left.members and self.groups.get(left.name) is left:
                del self.groups[left.name]
        if group:
            group.members[entry] = None
            group.size += entry.size
        entry.group = group
        for holding in entry.holdings:
            if not holding.anchored:
                _rebook(entry, holding, old, entry.data)

    def pin(self, entry: Entry) -> Warm | None:
        for pin in self.pins.get(entry.dataset, ()):
            if entry.key.startswith(pin.prefix):
                return pin
        return None

    def plan(self, dataset: str, key: str, nodes: frozenset[str] | None) -> None:
        """The nodes that are to keep the object, or None if it is no longer replicated."""
        if nodes is None:
            self.replicas.pop((dataset, key), None)
        else:
            self.replicas[dataset, key] = nodes
        if entry := self.get(dataset, key):
            self.anchor(entry)

    def anchor(self, entry: Entry) -> None:
        """Protect what a pin or the replication plan needs. A faster copy of it stays free to come and go."""
        pin = self.pin(entry)
        planned = self.replicas.get((entry.dataset, entry.key), ()) if self.replicas else ()
        for holding in entry.holdings:
            node_tier = holding.node_tier
            wanted = bool(pin or node_tier.node.name in planned) and (
                bool(pin and pin.tier == node_tier.tier) or bool(holding.blocks & ~entry.blocks_in(*node_tier.slower))
            )
            if wanted != holding.anchored:
                holding.anchored = wanted
                _rebook(entry, holding, *((entry.data, self.anchored) if wanted else (self.anchored, entry.data)))

    async def scan(self, dataset: str, prefix: str = "") -> AsyncIterator[list[Entry]]:
        """Entries in key order, a page at a time. Other work runs between pages, and may change the catalog."""
        found, start, inclusive = self.datasets.get(dataset), prefix, True
        while found:
            keys = islice(found.entries.irange(start, inclusive=(inclusive, True)), _SCAN_PAGE)
            page = [found.entries[key] for key in keys if key.startswith(prefix)]
            yield page
            if len(page) < _SCAN_PAGE:
                return
            start, inclusive = page[-1].key, False
            await asyncio.sleep(0)

    def _forget_ghosts(self, most: int) -> None:
        for _ in range(min(most, len(self._ghosts) - MAX_GHOSTS)):
            entry, _ = self._ghosts.popitem(last=False)
            if (entry.dataset, entry.key) in self.replicas:  # its replicas are about to be remade
                self._ghosts[entry] = None
                continue
            self.regroup(entry, None)
            del self.datasets[entry.dataset].entries[entry.key]

    def tidy(self) -> None:
        """Let go of some of what a mass eviction left behind."""
        self._forget_ghosts(2000)


def _rebook(entry: Entry, holding: Holding, old: DataSet, new: DataSet) -> None:
    size = bytes_in(holding.blocks, entry.size)
    holding.node_tier.cache.charge(old, -size)
    holding.node_tier.cache.charge(new, size)
