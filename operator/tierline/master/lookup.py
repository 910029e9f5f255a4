"""Answers a slave's miss: where to get the blocks, and in which tiers to keep them."""

import random
import time

from tierline.bounded_map import BoundedMap
from tierline.master.access_tracking import Usage
from tierline.master.block_bitmap import bytes_in, mask_of
from tierline.master.catalog import Catalog, Entry
from tierline.master.eviction import CLAIM_SECONDS, Evictor, MayEvict
from tierline.master.nodes import Block, Node, NodeTier
from tierline.messages.master import Advice, Lookup, Version
from tierline.policy.cache import Spared

_MAX_PEERS = 3
_MAX_CLAIMS = 10_000


class Directory:
    def __init__(self, catalog: Catalog, usage: Usage, evictor: Evictor) -> None:
        self._catalog, self._usage, self._evictor = catalog, usage, evictor
        # The one node that fetches each block from the origin, whether or not it keeps it.
        self._fetchers: dict[Block, Node] = {}
        # The same by Dataset and key, until the node knows the version, with the time at which that claim lapses.
        self._claims: BoundedMap[tuple[str, str], tuple[Node, float]] = BoundedMap(_MAX_CLAIMS)
        # Datasets whose copies are the replication planner's to decide.
        self.replicated: set[str] = set()

    def current(self, version: Version) -> Entry:
        """The object's entry. Blocks of any other version are dropped."""
        entry = self._catalog.enter(version)
        if (entry.etag, entry.size) != (version.etag, version.size):
            self._evictor.drop_replaced(entry)
            self._catalog.revise(entry, version)
        self._evictor.replaced.discard(version)
        return entry

    def claim(self, node: Node, dataset: str, key: str) -> bool:
        if self._claimant(dataset, key) not in (None, node):
            return False
        if entry := self._catalog.get(dataset, key):
            held = any(holding.node_tier.node.alive for holding in entry.holdings)
            if held or (entry.version, 0) in self._fetchers:
                return False
        self._claims.put((dataset, key), (node, time.monotonic() + CLAIM_SECONDS))
        return True

    def advise(self, node: Node, lookup: Lookup) -> list[Advice]:
        def usable(other: Node) -> bool:
            return other is not node and other.responsive and other.address not in lookup.failed

        if lookup.named and lookup.version in (replaced := self._evictor.replaced):
            holders = (filter(usable, replaced.holders(lookup.version, index)) for index in lookup.blocks)
            return [Advice([holder.address for holder in some][:_MAX_PEERS], []) for some in holders]
        entry = self.current(lookup.version)
        self._usage.miss(entry, lookup)
        others = [holding for holding in entry.holdings if usable(holding.node_tier.node)]
        others.sort(key=lambda holding: (holding.node_tier.score, random.random()))
        wanted, elsewhere = mask_of(lookup.blocks), 0
        for holding in others:
            elsewhere |= holding.blocks
        if lookup.purpose != "read":
            self._keep_loaded(entry, node, wanted, lookup)
        elif lookup.fetching:
            self._keep_read(entry, node, wanted & ~entry.blocks_in(*node.by_speed), elsewhere)

        advice, here = [], [found for node_tier in node.by_speed if (found := entry.holding_in(node_tier))]
        for index in lookup.blocks:
            block = (lookup.version, index)
            peers = [holding.node_tier.node.address for holding in others if holding.present >> index & 1]
            claimant = None if index else self._claimant(entry.dataset, entry.key)
            if (fetcher := self._fetchers.get(block, claimant)) and usable(fetcher):
                peers.append(fetcher.address)
            if claimant is node and lookup.fetching:  # any other node that expects the block is waiting for this one
                self._claims.pop((entry.dataset, entry.key))
            elif not peers:  # a block that is being demoted is listed only as arriving, yet its node has it all along
                peers = [holding.node_tier.node.address for holding in others if holding.arriving >> index & 1]
            tiers = [holding.node_tier.tier for holding in here if holding.blocks >> index & 1]
            if lookup.purpose != "read" and lookup.tier in node.tiers:
                # Room that was refused is not made up for by a copy in a slower tier.
                best = entry.blocks_in(*node.tiers[lookup.tier].faster, node.tiers[lookup.tier])
                tiers = tiers if best >> index & 1 else []
            if lookup.fetching and not peers and (tiers or lookup.purpose == "read"):
                self._fetchers[block] = node
                node.expected[block] = time.monotonic() + CLAIM_SECONDS
            advice.append(Advice(list(dict.fromkeys(peers))[:_MAX_PEERS], tiers))
        return advice

    def arrived(self, node: Node, entry: Entry, block: Block) -> None:
        if not any(holding.node_tier.node is node and holding.arriving >> block[1] & 1 for holding in entry.holdings):
            self._release(node, block)

    def expire(self, node: Node, before: float) -> None:
        """Give up on the node's claims that are due, and on the room booked for them."""
        for block in [block for block, deadline in node.expected.items() if deadline < before]:
            self._release(node, block)
            if entry := self._catalog.exact(block[0]):
                for holding in entry.holdings:
                    if holding.node_tier.node is node:
                        self._catalog.remove(entry, holding.node_tier, holding.arriving & (1 << block[1]))

    def _claimant(self, dataset: str, key: str) -> Node | None:
        node, lapses = self._claims.get((dataset, key), (None, 0.0))
        return node if time.monotonic() < lapses else None

    def _release(self, node: Node, block: Block) -> None:
        node.expected.pop(block, None)
        if self._fetchers.get(block) is node:
            del self._fetchers[block]

    def _keep_read(self, entry: Entry, node: Node, blocks: int, elsewhere: int) -> None:
        if pin := self._catalog.pin(entry):
            node_tiers = [node.tiers[pin.tier]] if pin.tier in node.tiers else node.by_speed
            self._keep(entry, node_tiers, blocks & ~elsewhere, MayEvict.SPARES, MayEvict.ANYTHING)
        else:
            self._keep(entry, node.by_speed, blocks & ~elsewhere, MayEvict.BY_POLICY)
        # A second copy never displaces anything, and is made only for a node that comes back for more.
        # So one badly placed run leaves the cache as it was.
        if node.borrowed.get(entry.version, 0) >= entry.size and entry.dataset not in self.replicated:
            for node_tier in self._keep(entry, node.by_speed, blocks & elsewhere, MayEvict.NOTHING):
                node_tier.spares[entry] = True

    def _keep_loaded(self, entry: Entry, node: Node, blocks: int, lookup: Lookup) -> None:
        node_tiers = good_enough = node.by_speed
        if lookup.tier is not None:
            if lookup.tier not in node.tiers:
                return
            node_tiers = [node.tiers[lookup.tier]]
            good_enough = node_tiers + node_tiers[0].faster
        spared = self._usage.spared_by(lookup)
        escalation = (MayEvict.SPARES, MayEvict.ANYTHING) if lookup.may_evict else (MayEvict.SPARES,)
        self._keep(entry, node_tiers, blocks & ~entry.blocks_in(*good_enough), *escalation, spared=spared)
        missing = blocks & ~entry.blocks_in(*good_enough)
        if missing and node_tiers and lookup.purpose == "prefetch" and lookup.may_evict:
            self._evictor.recycle(entry, node_tiers[0], bytes_in(missing, entry.size))
            self._keep(entry, node_tiers[:1], missing, MayEvict.NOTHING)

    def _keep(
        self, entry: Entry, node_tiers: list[NodeTier], blocks: int, *escalation: MayEvict, spared: Spared | None = None
    ) -> list[NodeTier]:
        """Offer the blocks to each tier in turn, and return those that took some."""
        takers = []
        for may_evict in escalation:
            for node_tier in node_tiers:
                if blocks and (admitted := self._evictor.admit(entry, node_tier, blocks, may_evict, spared)):
                    blocks &= ~admitted
                    takers.append(node_tier)
                    self._shadow(entry, node_tier, admitted)
        return takers

    def _shadow(self, entry: Entry, node_tier: NodeTier, blocks: int) -> None:
        """While a disk has room to spare it gets a copy too, which outlives the slave and makes demotion free."""
        slower = node_tier.slower
        if below := blocks & entry.blocks_in(*slower):
            self._evictor.promoted[node_tier.tier] += bytes_in(below, entry.size)
        for disk in slower:
            if entry.blocks_in(disk) & blocks:
                disk.spares.setdefault(entry, False)
        disks = [disk for disk in slower if disk.spec.medium != "Memory"]
        missing = blocks & ~below if disks and node_tier.spec.medium == "Memory" else 0
        if missing and self._evictor.admit(entry, disks[0], missing, MayEvict.NOTHING):
            disks[0].spares.setdefault(entry, False)
