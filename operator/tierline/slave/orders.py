"""Carries out the master's orders in turn: evictions, promotions and demotions."""

import asyncio
from collections import deque
from collections.abc import Iterable
from contextlib import suppress

from tierline.messages.master import Order
from tierline.runtime.tasks import Signal
from tierline.slave.dataset import Datasets
from tierline.slave.read.in_flight import Transit
from tierline.slave.tiers.base import BlockLost
from tierline.slave.tiers.node_tiers import Tiers

# Past this, a slow disk is not worth waiting for, and a tier makes its own room.
ORDERS_TIMEOUT_SECONDS = 5.0


class Orders:
    def __init__(self, tiers: Tiers, datasets: Datasets, transit: Transit) -> None:
        self._tiers, self._datasets, self._transit = tiers, datasets, transit
        self._queue: deque[Order] = deque()
        self._done = 0
        self._added, self._progress = Signal(), Signal()

    def add(self, orders: Iterable[Order]) -> None:
        for order in orders:
            self._call_off(order)
            if order.keep or self._queue:
                self._queue.append(order)
                self._added.send()
            else:
                self._drop(order)

    async def carried_out(self) -> None:
        """Wait for the orders given so far."""
        target = self._done + len(self._queue)
        with suppress(TimeoutError):
            async with asyncio.timeout(ORDERS_TIMEOUT_SECONDS):
                while self._done < target:
                    await self._progress.wait()

    async def run(self) -> None:
        while True:
            while not self._queue:
                await self._added.wait()
            order = self._queue[0]
            await self._copy(order)
            self._drop(order)
            self._queue.popleft()
            self._done += 1
            self._progress.send()

    def _call_off(self, order: Order) -> None:
        """A block that is on its way has lost its room. This cannot wait its turn: later advice may give it back."""
        if dataset := self._datasets.open.get(order.version.bucket):
            fetch = self._transit.fetches.get(dataset.block(order.version, order.index))
            if fetch and order.drop in fetch.tiers:
                fetch.tiers.remove(order.drop)

    async def _copy(self, order: Order) -> None:
        dataset, target = self._datasets.open.get(order.version.bucket), self._tiers.named.get(order.keep)
        if dataset and target:
            block = dataset.block(order.version, order.index)
            if block not in target.blocks and (source := self._tiers.holding(block)):
                with suppress(BlockLost):
                    await target.store(block, await source.load(block))

    def _drop(self, order: Order) -> None:
        dataset, tier = self._datasets.open.get(order.version.bucket), self._tiers.named.get(order.drop)
        if order.replaced and not order.drop:
            self._tiers.lingering.note_open(order.version, here=False)
        elif dataset and tier:
            block = dataset.block(order.version, order.index)
            if order.replaced:
                self._tiers.note_replaced(block)
            elif not self._tiers.lingering.is_replaced(block):  # else the master has its room back already
                tier.drop(block)
