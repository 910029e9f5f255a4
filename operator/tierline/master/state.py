"""The master's picture of the cache, built from the slaves' reports. It does no I/O."""

import asyncio
import logging
import math
import time
from collections.abc import Callable

from tierline.api.inputs import Input
from tierline.master.access_tracking import Usage
from tierline.master.block_bitmap import bytes_in
from tierline.master.catalog import Catalog, Holding
from tierline.master.eviction import CLAIM_SECONDS, Evictor
from tierline.master.hints import HintPages, holder_of
from tierline.master.lookup import Directory
from tierline.master.memory_limit import ObjectLimit
from tierline.master.nodes import Node
from tierline.master.pods import PodTable
from tierline.master.strays import Strays
from tierline.master.traffic import TrafficTotals
from tierline.messages.config import Config
from tierline.messages.master import (
    LEASE_SECONDS,
    Advice,
    Claim,
    Claimed,
    Directions,
    Evicted,
    HoldingChange,
    Invalidate,
    Lookup,
    Order,
    Orders,
    Read,
    Report,
    Version,
)
from tierline.store.errors import InvalidArgument, ServiceUnavailable

log = logging.getLogger(__name__)

# A silent slave is sent no readers after one lease, and is forgotten after this long.
FORGET_SECONDS = 2 * LEASE_SECONDS


class CacheState:
    def __init__(self, config: Config, max_objects: float = math.inf) -> None:
        self.catalog, self.pods = Catalog(), PodTable()
        self.usage = Usage(self.catalog, self.pods, lambda: self.origin_names)
        self.evictor = Evictor(self.catalog, self.usage)
        self._limit = ObjectLimit(max_objects, self.catalog, self.evictor)
        self._directory = Directory(self.catalog, self.usage, self.evictor)
        self._hints = HintPages(self.catalog)
        self.totals = TrafficTotals(self.pods)
        self.strays = Strays(self.pods)
        self.nodes: dict[str, Node] = {}
        # Each is called with every read that a slave reports.
        self.read_listeners: list[Callable[[Read], None]] = []
        # And these with the Dataset and key of each object that a user evicts.
        self.evict_listeners: list[Callable[[str, str], None]] = []
        self._maintained = time.monotonic()
        self._needs_sweep = False
        self._removed_datasets: set[str] = set()
        self.config = config
        self.configure(config)

    def configure(self, config: Config) -> None:
        pins = {name: [warm for warm in one.spec.warm if warm.pin] for name, one in config.datasets.items()}
        pins = {name: found for name, found in pins.items() if found}
        self._removed_datasets = (self._removed_datasets | self.config.datasets.keys()) - config.datasets.keys()
        self._needs_sweep |= pins != self.catalog.pins or bool(self._removed_datasets)
        self.config, self.catalog.pins = config, pins
        self.origin_names = config.origin_names()
        self._directory.replicated = {
            name for name, one in config.datasets.items() if one.spec.replication_policy in config.replication
        }

    def report(self, report: Report) -> Orders:
        node, tiers = self.nodes.get(report.node), self.config.tiers
        if report.sequence == 0 and not (node and node.first_report == report and node.suits(report, tiers)):
            if node:
                self._retire(node)
            node = self.nodes[report.node] = Node(report, tiers, self.catalog.history)
        if not node or not node.suits(report, tiers) or report.sequence - node.sequence not in (0, 1):
            return Orders(resync=True)
        node.seen = now = time.monotonic()
        if report.sequence == node.sequence:
            return node.last_reply
        if report.sequence:
            node.first_report = None
        for node_tier in node.by_speed:
            node_tier.cache.capacity = report.tiers[node_tier.tier].capacity
        for change in report.holdings:
            self._apply_change(node, change)
        self._note_open(report.open)
        self._limit.enforce(node, self.nodes.values())
        for block in report.fetching:
            if block in node.expected:
                node.expected[block] = now + CLAIM_SECONDS
        self._directory.expire(node, now)
        self.totals.add_report(report)
        for read in report.reads:
            self._read(node, read)
        node.sequence, node.rooms, node.syncing = report.sequence, report.tiers, report.syncing
        for tier, room in report.tiers.items():
            if room.used > room.capacity and not report.syncing:
                self.evictor.trim(node.tiers[tier])
        node.outbox.chase()
        node.last_reply = Orders(node.outbox.take())
        return node.last_reply

    def lookup(self, lookup: Lookup) -> Directions:
        if not all(0 <= index < lookup.version.block_count for index in lookup.blocks):
            raise InvalidArgument(f"{lookup.version.key} has only {lookup.version.block_count} blocks")
        node = self.nodes.get(lookup.node)
        if node is None:
            raise ServiceUnavailable(f"the master has had no report from {lookup.node} yet")
        node.seen = time.monotonic()
        for read in lookup.reads:
            self._read(node, read)
        advice: list[Advice] = self._directory.advise(node, lookup)
        return Directions(advice, node.outbox.take())

    def claim(self, claim: Claim) -> Claimed:
        node = self.nodes.get(claim.node)
        if node is None or node.syncing:
            return Claimed(False)
        if (entry := self.catalog.get(claim.bucket, claim.key)) and entry.holdings:
            peers = [other for other in self.nodes.values() if other is not node and other.responsive]
            if holder := holder_of(entry, peers, claim.any_size):
                return Claimed(False, holder.address, self._hints.around(entry, peers) if claim.wants_hints else None)
        return Claimed(claim.fetching and self._directory.claim(node, claim.bucket, claim.key))

    def invalidate(self, request: Invalidate) -> None:
        for key in request.keys:
            entry = self.catalog.get(request.bucket, key)
            if entry and entry.etag != request.etag:
                self.evictor.drop_replaced(entry)

    async def evict(self, inputs: list[Input]) -> Evicted:
        """Returns once the slaves have dropped the blocks."""
        objects = size = pinned = 0
        last: dict[Node, tuple[Version, int, str]] = {}
        for wanted in inputs:
            async for page in self.catalog.scan(wanted.dataset, wanted.prefix):
                for entry in (one for one in page if one.holdings and wanted.matches(one.key)):
                    if self.catalog.pin(entry):
                        pinned += 1
                        continue
                    objects, size = objects + 1, size + bytes_in(entry.present, entry.size)
                    for holding in entry.holdings:
                        if holding.present:
                            last[holding.node_tier.node] = (
                                entry.version,
                                holding.present.bit_length() - 1,
                                holding.node_tier.tier,
                            )
                    self.evictor.drop_everywhere(entry)
                    for listener in self.evict_listeners:
                        listener(entry.dataset, entry.key)
                if wanted.kind == "key":
                    break
        while any(node.alive and node.outbox.drops(*block) for node, block in last.items()):
            await asyncio.sleep(0.05)
        return Evicted(objects, size, pinned)

    def heard_from(self, name: str, boot: str) -> None:
        if (node := self.nodes.get(name)) and node.boot == boot:
            node.seen = time.monotonic()

    def leave(self, name: str, boot: str) -> None:
        if (node := self.nodes.get(name)) and node.boot == boot:
            self._retire(node)

    async def maintain(self) -> None:
        """Forget silent slaves, and bring the catalog into line with the slaves and pins that there are now."""
        # Silence is measured up to the last round. If the master itself has just been stalled, it is not their fault.
        before, self._maintained = self._maintained, time.monotonic()
        for node in list(self.nodes.values()):
            if before - node.seen > FORGET_SECONDS:
                log.warning("the slave on %s has gone silent; forgetting what it held", node.name)
                self._retire(node)
        self.catalog.tidy()
        if self._needs_sweep:
            self._needs_sweep = False
            for dataset in list(self.catalog.datasets):
                await self._sweep(dataset)
            if not self._needs_sweep:
                self._removed_datasets.clear()

    async def _sweep(self, dataset: str) -> None:
        async for page in self.catalog.scan(dataset):
            for entry in page:
                if dataset in self._removed_datasets:
                    self.evictor.drop_everywhere(entry)
                for holding in entry.holdings:
                    if not holding.node_tier.node.alive:
                        self.catalog.remove(entry, holding.node_tier, holding.blocks)
                self.catalog.anchor(entry)

    def _retire(self, node: Node) -> None:
        node.alive = False
        del self.nodes[node.name]
        self._directory.expire(node, math.inf)
        self._needs_sweep |= any(node_tier.cache.used for node_tier in node.by_speed)

    def _note_open(self, versions: list[Version]) -> None:
        for version in versions:
            self.evictor.replaced.note_open(version)
            if entry := self.catalog.exact(version):
                self.usage.note_open(entry)

    def _apply_change(self, node: Node, change: HoldingChange) -> None:
        version, index, node_tier = change.version, change.index, node.tiers.get(change.tier)
        if node_tier is None or not 0 <= index < version.block_count:
            return
        bit = 1 << index
        if not change.held:
            node.outbox.settle(version, index, node_tier.tier)
            if change.replaced:
                self.evictor.replaced.add(version, node, bit)
            # If the block is arriving, this is news of an earlier copy.
            if (entry := self.catalog.exact(version)) and (holding := entry.holding_in(node_tier)):
                self.catalog.remove(entry, node_tier, bit & holding.present)
            return
        if node.outbox.drops(version, index, node_tier.tier):  # evicted while it was on its way
            node.outbox.repeat(version, index, node_tier.tier)
            return
        entry = self.catalog.enter(version)
        if node.syncing and not entry.holdings and self._limit.reached and not self.catalog.pin(entry):
            # A disk that comes back would otherwise add all of its objects at once.
            node.outbox.add(Order(version, index, drop=node_tier.tier))
            return
        if (
            entry.etag != version.etag
            and node.syncing
            and any(holding.node_tier.node.alive for holding in entry.holdings)
        ):
            # A slave that was away is less likely to be up to date than the others.
            node.outbox.add(Order(version, index, drop=node_tier.tier))
            return
        entry = self._directory.current(version)
        holding = entry.holding_in(node_tier) or Holding(node_tier)
        self.catalog.put(entry, node_tier, holding.blocks | bit, holding.arriving & ~bit)
        self._directory.arrived(node, entry, (version, index))
        if len(entry.holdings) > 1:
            for slower in [other for other in node.by_speed if entry.blocks_in(other) & bit][1:]:
                slower.spares.setdefault(entry, False)

    def _read(self, node: Node, read: Read) -> None:
        self.totals.add_read(node.name, self.strays.as_seen_by_reader(node.name, read))
        if not read.version.size or read.version.bucket not in self.config.datasets:
            return
        for listener in self.read_listeners:
            listener(read)
        entry = self.catalog.enter(read.version)
        self.usage.read(entry, read.pod, read.size)
        if read.source == "peer":
            node.borrowed.put(read.version, node.borrowed.get(read.version, 0) + read.size)
        elif read.source == "local" and (node_tier := node.tiers.get(read.tier)) and entry.holding_in(node_tier):
            if any(holding.node_tier.node is not node for holding in entry.holdings):
                node_tier.spares.pop(entry, None)
                node_tier.spares[entry] = True
            if node_tier is not node.by_speed[0] and entry.etag == read.version.etag:
                self.evictor.promote(entry, node_tier, read.size)
