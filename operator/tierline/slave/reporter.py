"""Keeps the master's picture of this node current, and brings back its orders.

The invariant: the master applies each change once, and in the order in which it happened. Reports are numbered and
sent one at a time, and one that got no answer is sent again unchanged, so the master can tell a repeat. When the master
has lost track, or too many changes are untold, the sequence starts over with all that the node holds.
"""

import asyncio
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from msgspec import structs

from tierline.messages import master
from tierline.runtime.daemon import Daemon
from tierline.slave.blocks import DRAFTS, BlockId
from tierline.slave.orders import Orders
from tierline.slave.read.in_flight import Stage, Transit
from tierline.slave.tiers.node_tiers import Tiers
from tierline.slave.traffic import TrafficCounter

# With more changes than this untold, it is cheaper to start over.
MAX_CHANGES = 100_000
TIMEOUT = 5.0

_Change = tuple[BlockId, str, bool]


class Reporter:
    def __init__(
        self, daemon: Daemon, boot: str, tiers: Tiers, transit: Transit, orders: Orders, traffic: TrafficCounter
    ) -> None:
        self._daemon, self._boot, self._tiers = daemon, boot, tiers
        self._transit, self._orders, self._traffic = transit, orders, traffic
        self._sequence = 0
        # All that was held when the sequence began, then what has changed since.
        self._inventory: Iterator[_Change] = iter(())
        self._inventory_left = 0
        self._changes: deque[_Change] = deque()
        self._start_over = True
        self._unanswered: master.Report | None = None
        self._turn = asyncio.Lock()

    async def report(self) -> None:
        """Tell the master everything up to now."""
        async with self._turn:
            if self._unanswered:
                await self._send(self._unanswered)
            more = True
            while more:
                report = self._with_counts(self._next())
                await self._send(report)
                full = master.REPORT_PAGE in (len(report.holdings), len(report.reads))
                more = full or bool(self._inventory_left)

    async def report_if_possible(self) -> None:
        with suppress(Exception):  # the next report makes up for it, and logs the cause
            async with asyncio.timeout(TIMEOUT):
                await self.report()

    def note_change(self, block: BlockId, tier: str, held: bool) -> None:
        if not self._start_over and block.dataset != DRAFTS:
            self._changes.append((block, tier, held))
            if len(self._changes) > MAX_CHANGES:
                self._start_over = True
                self._changes.clear()

    def _next(self) -> master.Report:
        if self._start_over:
            self._start_over, self._sequence = False, 0
            self._changes.clear()
            held = {tier.name: [block for block in tier.blocks if self._is_booked(block)] for tier in self._tiers}
            self._inventory = ((block, name, True) for name, blocks in held.items() for block in blocks)
            self._inventory_left = sum(map(len, held.values()))
        page = list(islice(self._inventory, master.REPORT_PAGE))
        self._inventory_left -= len(page)
        page += [self._changes.popleft() for _ in range(min(len(self._changes), master.REPORT_PAGE - len(page)))]
        fetches = [f for f in self._transit.fetches.values() if not f.settled_at and f.stage is not Stage.ASKING]
        lingering = self._tiers.lingering
        return master.Report(
            self._daemon.node,
            self._boot,
            self._daemon.address,
            self._sequence,
            {tier.name: tier.room for tier in self._tiers},
            holdings=[
                master.HoldingChange(block.version, block.index, tier, held, not held and lingering.is_replaced(block))
                for block, tier, held in page
            ],
            fetching=[(fetch.block.version, fetch.block.index) for fetch in fetches[: master.REPORT_PAGE]],
            syncing=bool(self._inventory_left),
            open=lingering.take_opened(),
        )

    def _is_booked(self, block: BlockId) -> bool:
        return block.dataset != DRAFTS and not self._tiers.lingering.is_replaced(block)

    def _with_counts(self, report: master.Report) -> master.Report:
        traffic = self._traffic
        reads, origin_bytes = traffic.take_reads(master.REPORT_PAGE), traffic.take_origin_bytes()
        prefetched, use = traffic.take_prefetched(), traffic.take_origin_use()
        return structs.replace(report, reads=reads, origin_bytes=origin_bytes, prefetched=prefetched, origin_use=use)

    async def _send(self, report: master.Report) -> None:
        self._unanswered = report
        reply = await self._daemon.client.call(self._daemon.config.current.master, master.REPORT, report, TIMEOUT)
        self._unanswered = None
        self._sequence += 1
        self._orders.add(reply.orders)
        if reply.resync:
            self._start_over = True
            if report.sequence == 0:
                raise ConnectionError("the master refused a fresh report")
            # What the refused report counted has not been counted, so it rides on the first of the new sequence.
            counted = {name: getattr(report, name) for name in ("reads", "origin_bytes", "prefetched", "origin_use")}
            await self._send(structs.replace(self._next(), **counted))
