"""The paper's Replace Arbitrator: finds room in a tier, evicts sets whole, and moves blocks between tiers.

Room is booked when a block is admitted, not when it arrives, so two misses are never promised the same room. Nothing
here awaits, and the orders that make room are queued ahead of whatever uses it. An admission never evicts the incoming
block's own eviction set, a group that is in use, or what a pin or the replication plan has anchored.
"""

import time
from collections import Counter
from enum import Enum, auto

from tierline.master.access_tracking import Usage
from tierline.master.block_bitmap import bytes_in, first_blocks, indexes_in
from tierline.master.catalog import Catalog, Entry, Group, Holding
from tierline.master.nodes import NodeTier
from tierline.master.replaced import ReplacedVersions
from tierline.messages.master import BLOCK_SIZE, Order
from tierline.policy.cache import Admission, DataSet, Spared

# How long a block may be on its way without the slave saying so.
CLAIM_SECONDS = 5.0
_TRIM_VICTIMS = 500


class MayEvict(Enum):
    """What an incoming block may displace."""

    NOTHING = auto()
    SPARES = auto()
    # Whatever the tier's policy finds less deserving.
    BY_POLICY = auto()
    # Anything that is not anchored or in use.
    ANYTHING = auto()


class Evictor:
    def __init__(self, catalog: Catalog, usage: Usage) -> None:
        self._catalog, self._usage = catalog, usage
        self.replaced = ReplacedVersions()
        # Bytes by the tier that they left, or for promotions entered.
        self.evicted: Counter[str] = Counter()
        self.demoted: Counter[str] = Counter()
        self.promoted: Counter[str] = Counter()

    def admit(
        self, entry: Entry, node_tier: NodeTier, blocks: int, may_evict: MayEvict, outer: Spared | None = None
    ) -> int:
        """Book room for as many of the blocks as can have it, and return those."""
        cache, need = node_tier.cache, bytes_in(blocks, entry.size)
        if need > cache.free and may_evict is not MayEvict.NOTHING:
            self._reclaim(node_tier, need, entry)
        admission = Admission(cache.free)
        spared = self._spared_by(entry.data, outer)

        def spared_or_open(data: DataSet) -> bool:
            return spared(data) or self._usage.is_open(data)

        if may_evict is MayEvict.BY_POLICY:
            admission = cache.admit(entry.data, need, spared_or_open)
        elif may_evict is MayEvict.ANYTHING:
            admission = cache.clear(need, spared_or_open)
            if admission.room < need:
                admission = cache.clear(need, spared)
        blocks = first_blocks(blocks, entry.size, admission.room)
        if blocks:
            self._evict_all(node_tier, admission, spared)
            self._book(entry, node_tier, blocks, admission.on_trial)
        return blocks

    def promote(self, entry: Entry, node_tier: NodeTier, size: int) -> None:
        """`size` bytes were just read from a slow tier: copy about as many up, if the set has earned it."""
        holding = entry.holding_in(node_tier)
        if not holding or entry.data.accesses < 2:
            return
        faster = node_tier.faster
        blocks = first_blocks(holding.present & ~entry.blocks_in(*faster), entry.size, size + BLOCK_SIZE)
        for target in faster:
            if blocks and (admitted := self.admit(entry, target, blocks, MayEvict.BY_POLICY)):
                blocks &= ~admitted
                self.promoted[target.tier] += bytes_in(admitted, entry.size)
                node_tier.spares.setdefault(entry, False)
                for index in indexes_in(admitted):
                    node_tier.node.outbox.add(Order(entry.version, index, keep=target.tier))

    def recycle(self, entry: Entry, node_tier: NodeTier, need: int) -> None:
        """Make room for a prefetch from the newest objects of its own set that the job has done with.

        The older ones stay as the set's stable part, and the rest of the set rolls through the room thus freed.
        """
        for member in reversed(list(entry.group.members if entry.group else ())):
            if node_tier.cache.free >= need:
                return
            holding = member.holding_in(node_tier)
            if holding and not holding.anchored and member.reader == entry.reader and member.progress >= member.size:
                self._evict(member, holding, self._spared_by(entry.data, None))

    def trim(self, node_tier: NodeTier) -> None:
        """Give back what is over the tier's capacity, as when scratch has grown."""

        def anchored(data: DataSet) -> bool:
            return data is self._catalog.anchored

        self._reclaim(node_tier, 0, None)
        for spared in (lambda data: anchored(data) or self._usage.in_use(data) or self._usage.is_open(data), anchored):
            admission = node_tier.cache.clear(0, spared)
            del admission.victims[_TRIM_VICTIMS:]
            self._evict_all(node_tier, admission, spared)

    def drop(self, entry: Entry, node_tier: NodeTier, blocks: int, replaced: bool = False) -> None:
        version = entry.version
        for index in indexes_in(blocks):
            node_tier.node.outbox.add(Order(version, index, drop=node_tier.tier, replaced=replaced))
        self._catalog.remove(entry, node_tier, blocks)

    def drop_everywhere(self, entry: Entry) -> None:
        for holding in entry.holdings:
            self.drop(entry, holding.node_tier, holding.blocks)

    def drop_replaced(self, entry: Entry) -> None:
        for holding in entry.holdings:
            self.replaced.add(entry.version, holding.node_tier.node, holding.present)
            self.drop(entry, holding.node_tier, holding.blocks, replaced=True)

    def _spared_by(self, data: DataSet, outer: Spared | None) -> Spared:
        name = data.name if isinstance(data, Group) else None

        def spared(other: DataSet) -> bool:
            if other is data or other is self._catalog.anchored or (outer and outer(other)):
                return True
            return isinstance(other, Group) and (other.name == name or self._usage.in_use(other))

        return spared

    def _book(self, entry: Entry, node_tier: NodeTier, blocks: int, on_trial: bool) -> None:
        holding = entry.holding_in(node_tier) or Holding(node_tier)
        self._catalog.put(entry, node_tier, holding.blocks | blocks, holding.arriving | blocks, on_trial)
        version, deadline = entry.version, time.monotonic() + CLAIM_SECONDS
        for index in indexes_in(blocks):
            node_tier.node.expected[version, index] = deadline
            node_tier.node.outbox.settle(version, index, node_tier.tier)

    def _reclaim(self, node_tier: NodeTier, need: int, incoming: Entry | None) -> None:
        """Drop second copies, which costs no hit."""
        while node_tier.cache.free < need:
            entry = next((one for one in node_tier.spares if one is not incoming), None)
            if entry is None:
                return
            assert isinstance(entry, Entry)
            anywhere, holding = node_tier.spares.pop(entry), entry.holding_in(node_tier)
            anywhere = anywhere and not entry.every_node
            if holding and not holding.anchored:
                faster, elsewhere = node_tier.faster, 0
                for other in entry.holdings:
                    node = other.node_tier.node
                    if other.node_tier in faster or (anywhere and node is not node_tier.node and node.responsive):
                        elsewhere |= other.present
                self.drop(entry, node_tier, holding.blocks & elsewhere)

    def _evict_all(self, node_tier: NodeTier, admission: Admission, spared: Spared) -> None:
        for victim in admission.victims:
            node_tier.cache.evicting(victim)
        for data in [victim.data for victim in admission.victims]:
            for entry in list(data.members) if isinstance(data, Group) else [data]:
                assert isinstance(entry, Entry)
                for holding in entry.holdings:
                    if holding.node_tier.tier == node_tier.tier and holding.blocks and not holding.anchored:
                        self._evict(entry, holding, spared)

    def _evict(self, entry: Entry, holding: Holding, spared: Spared) -> None:
        """Empty the holding. What the node has nowhere else is offered to its slower tiers."""
        node_tier, version = holding.node_tier, entry.version
        self.evicted[node_tier.tier] += bytes_in(holding.present, entry.size)
        slower = node_tier.slower if node_tier.node.alive else []
        self.demoted[node_tier.tier] += bytes_in(holding.present & entry.blocks_in(*slower), entry.size)
        homeless = holding.present & ~entry.blocks_in(*node_tier.faster, *slower)
        for target in slower:
            if homeless and (moved := self.admit(entry, target, homeless, MayEvict.BY_POLICY, spared)):
                homeless &= ~moved
                self.demoted[node_tier.tier] += bytes_in(moved, entry.size)
                self._catalog.remove(entry, node_tier, moved)
                for index in indexes_in(moved):
                    node_tier.node.outbox.add(Order(version, index, drop=node_tier.tier, keep=target.tier))
        self.drop(entry, node_tier, holding.blocks)
