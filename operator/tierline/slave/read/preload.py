"""Loads blocks before anybody reads them: prefetches, warm-ups and replicas."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, nullcontext
from weakref import WeakValueDictionary

from tierline.messages import slave
from tierline.messages.master import BLOCK_SIZE, block_count
from tierline.runtime.tasks import Signal
from tierline.slave.blocks import BlockId
from tierline.slave.dataset import Dataset
from tierline.slave.read.fetcher import FetchContext, Fetcher
from tierline.slave.read.in_flight import Fetch, Stage, Transit
from tierline.slave.tiers.node_tiers import AnyTier, Tiers
from tierline.store.errors import InvalidArgument

# Blocks under way for one call. Small ones cost a round trip more than they cost bandwidth.
PARALLEL_LARGE, PARALLEL_SMALL = 4, 16
# Of an origin's memory. The rest is left to clients.
WARM_SHARE = 2 / 3
# So that small blocks do not open hundreds of connections.
_LEAST_CHARGE = BLOCK_SIZE // 4
# How long each block gives way to clients that are waiting for an origin.
COURTESY = 1.0


class _Budget:
    """A semaphore of bytes."""

    def __init__(self, size: int) -> None:
        self._free, self._queue, self._freed = size, asyncio.Lock(), Signal()

    @asynccontextmanager
    async def taking(self, size: int) -> AsyncIterator[None]:
        size = max(size, _LEAST_CHARGE)
        async with self._queue:
            while self._free < size:
                await self._freed.wait()
        self._free -= size
        try:
            yield
        finally:
            self._free += size
            self._freed.send()


class Preloader:
    def __init__(self, tiers: Tiers, transit: Transit, fetcher: Fetcher) -> None:
        self._tiers, self._transit, self._fetcher = tiers, transit, fetcher
        # All calls with a limited rate share it.
        self._next_turn = 0.0
        self._warm_memory = round(WARM_SHARE * transit.lane_memory)
        # By Dataset, so that a stalled origin stops no other.
        self._budgets: WeakValueDictionary[str, _Budget] = WeakValueDictionary()

    async def load(self, dataset: Dataset, request: slave.Fetch) -> slave.Fetched:
        if request.tier and request.tier not in self._tiers.named:
            raise InvalidArgument(f"this node has no tier named {request.tier}")
        for wanted in request.objects:
            if any(not 0 <= index < block_count(wanted.info.size) for index in wanted.blocks or ()):
                raise InvalidArgument(f"{wanted.info.key} has only {block_count(wanted.info.size)} blocks")
        result, began, work = slave.Fetched(), time.monotonic(), _blocks(dataset, request)
        budget = self._budgets.setdefault(dataset.name, _Budget(self._warm_memory))

        async def worker() -> None:
            for context, block in work:
                async with budget.taking(block.size) if request.purpose == "warm" else nullcontext():
                    if block.key not in result.failed:
                        await self._load(request, context, block, result)

        small = all(wanted.info.size <= BLOCK_SIZE // 4 for wanted in request.objects)
        await asyncio.gather(*(worker() for _ in range(PARALLEL_SMALL if small else PARALLEL_LARGE)))
        result.refused, result.failed = list(dict.fromkeys(result.refused)), list(dict.fromkeys(result.failed))
        result.seconds = time.monotonic() - began
        return result

    async def _load(self, request: slave.Fetch, context: FetchContext, block: BlockId, result: slave.Fetched) -> None:
        targets = [self._tiers.named[request.tier]] if request.tier else list(self._tiers)
        self._tiers.note_current(block.version)
        if not self._is_there(block, targets, request.group):
            await self._wait_for_turn(request, block)
        while (running := self._transit.fetches.get(block)) and not running.settled_at:
            await running.settled()
        if self._is_there(block, targets, request.group):
            result.present += block.size
            return
        if not any(request.may_evict or tier.fits(block) for tier in targets):
            result.refused.append(block.key)
            return
        fetch = Fetch(block, 0, whole=False)
        if running and running.stage is Stage.FILLED:  # a reader has just had it, and no tier took it then
            fetch.buffer, fetch.filled, fetch.source = running.buffer, running.filled, running.source
        self._fetcher.start(context, [fetch])
        await fetch.settled()
        if fetch.error:
            result.failed.append(block.key)
            result.error = result.error or str(fetch.error)
        elif self._is_there(block, targets, request.group):
            kind, tier = fetch.source
            source = tier or ("origin" if kind == "buffer" else kind)
            result.copied[source] = result.copied.get(source, 0) + block.size
        else:
            result.refused.append(block.key)

    def _is_there(self, block: BlockId, targets: list[AnyTier], group: str) -> bool:
        """If it is, it joins the set, so that the rest of the set does not evict it."""
        tier = self._tiers.holding(block)
        if tier is None or tier.spec.score > targets[-1].spec.score:
            return False
        tier.blocks[block].group = group or tier.blocks[block].group
        return True

    async def _wait_for_turn(self, request: slave.Fetch, block: BlockId) -> None:
        now = time.monotonic()
        if request.bytes_per_second:
            turn = max(now, self._next_turn)
            self._next_turn = turn + block.size / request.bytes_per_second
            await asyncio.sleep(turn - now)
        while self._fetcher.urgent and not self._tiers.holding(block) and time.monotonic() < now + COURTESY:
            await asyncio.sleep(0.02)


def _blocks(dataset: Dataset, request: slave.Fetch) -> Iterator[tuple[FetchContext, BlockId]]:
    for wanted in request.objects:
        context = FetchContext(
            dataset, wanted.info, request.pod, request.purpose, request.tier, request.group, request.may_evict
        )
        for index in range(block_count(wanted.info.size)) if wanted.blocks is None else wanted.blocks:
            yield context, dataset.block(wanted.info, index)
