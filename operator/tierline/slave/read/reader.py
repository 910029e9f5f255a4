"""Reads a range block by block: from a tier, a fetch under way, a peer or the origin.

The invariant: every byte of a reply is of the version that the request began with. A block's name includes the ETag,
and the origin is asked for that version only, so an overwrite fails the read and never mixes into it. A block may be
evicted, or its fetch may end, between any two chunks. The reader then goes on from the same offset at the next source.
"""

import asyncio
import random
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import dataclass, field

from tierline.bounded_map import BoundedMap
from tierline.messages.master import BLOCK_SIZE, block_count
from tierline.slave.blocks import PIECE, READER_SHARE, BlockId
from tierline.slave.read.borrower import Borrower
from tierline.slave.read.fetcher import FetchContext, Fetcher
from tierline.slave.read.in_flight import Fetch, Stage, Transit, weight
from tierline.slave.read.opener import Opener
from tierline.slave.read.sparse import SparseReads
from tierline.slave.tiers.base import BlockLost
from tierline.slave.tiers.node_tiers import Tiers
from tierline.slave.traffic import ORIGIN, PEER, Source, TrafficCounter
from tierline.store import Chunk
from tierline.store.errors import ServiceUnavailable, SlowDown
from tierline.store.loans import Lending, Loan

# In blocks. Beyond the first figure, the read-ahead is at most the second times what has been read.
FREE_READ_AHEAD, READ_AHEAD_FACTOR = 11, 4
# Streams share an origin's memory, but each may have this much of what is spare.
FAIR_READ_AHEAD = 4
# The read-ahead doubles whenever the client has had to wait for this many more bytes, and so is the faster side.
DOUBLING_BYTES = BLOCK_SIZE // 4
# How long the master's word on a block that is not kept here stands in for asking again.
ROUTE_SECONDS = 2.0
MAX_ROUTES = 4096
MAX_STREAKS = 1024
STREAK_SECONDS = 30.0
# The share of a block that small reads may take a second time, rather than wait for the fetch to reach them.
OVERTAKING_SHARE = 1 / 32
# Readers that may each hold a connection of their own, rather than queue for a block that will not be kept.
MAX_BYPASSING = 64
# How long a reply that has begun waits for an origin that fails. boto3 gives up after 60 s of silence.
OUTAGE_SECONDS = 45.0
MAX_RETRY_PAUSE = 2.0

Pieces = AsyncGenerator[tuple[Chunk | Loan, Source], None]


@dataclass(slots=True)
class Streak:
    """One caller's requests for an object that was missing, while each begins where the last one ended."""

    stop: int
    length: int = 0
    touched: float = 0.0
    # Blocks to read ahead, and the bytes waited for since that last grew.
    window: int = 1
    waited: int = 0
    # The fetches that it started or joined, by block index. Their bytes are no hits, even once they are in a tier.
    fetches: dict[int, Fetch] = field(default_factory=dict)


@dataclass(slots=True, eq=False)
class _Request:
    context: FetchContext
    start: int
    stop: int
    streak: Streak
    sequential: bool
    # The client is so slow that a block left memory under it.
    slow: bool = False
    awaited: set[Fetch] = field(default_factory=set)

    def drop_failed(self) -> None:
        """So that their blocks are read ahead again."""
        for index in [index for index, fetch in self.streak.fetches.items() if fetch.error]:
            del self.streak.fetches[index]
        for fetch in [fetch for fetch in self.awaited if fetch.error]:
            self.awaited.remove(fetch)
            fetch.readers -= 1


class Reader:
    def __init__(
        self, tiers: Tiers, transit: Transit, fetcher: Fetcher, borrower: Borrower, traffic: TrafficCounter
    ) -> None:
        # By caller, Dataset and key.
        self.streaks: BoundedMap[tuple[str, str, str], Streak] = BoundedMap(MAX_STREAKS)
        self._tiers, self._transit, self._fetcher, self._traffic = tiers, transit, fetcher, traffic
        self._routes: BoundedMap[BlockId, Fetch] = BoundedMap(MAX_ROUTES)
        self.opener = Opener(tiers, transit, fetcher, borrower)
        self._borrower = borrower
        self._sparse = SparseReads(tiers)
        self._bypassing = 0
        # With the block that is being read, that is all of an origin's memory.
        self._most_ahead = transit.lane_memory // BLOCK_SIZE - 1
        # Requests whose clients are faster than their source.
        self._streams: set[_Request] = set()

    async def read(self, context: FetchContext, start: int, stop: int) -> Lending:
        if context.info.size <= PIECE and (
            lent := await self._borrower.read(context.dataset, context.info, start, stop)
        ):
            self._traffic.count(context.pod, context.dataset.block(context.info, 0), PEER, len(lent))
            yield lent
            return
        request = self._begin(context, start, stop)
        streak, failing_since, asked = request.streak, 0.0, time.monotonic()
        try:
            while start < stop:
                block = context.dataset.block(context.info, start // BLOCK_SIZE)
                at, end, began = start - block.offset, min(stop - block.offset, BLOCK_SIZE), time.monotonic()
                try:
                    async with aclosing(self._read_block(request, block, at, end)) as pieces:
                        async for chunk, source in pieces:
                            if source == ORIGIN:
                                self._traffic.origin_use(context.pod).wait_seconds += time.monotonic() - asked
                            if isinstance(chunk, Loan):
                                # The last byte stays, so that a reply is counted before its client has it all.
                                chunk.size = min(chunk.size, stop - start - 1)
                                yield chunk
                            if size := len(chunk):
                                self._traffic.count(context.pod, block, source, size)
                                start, failing_since = start + size, 0.0
                            if not isinstance(chunk, Loan):
                                yield chunk
                            asked = time.monotonic()
                except (ServiceUnavailable, SlowDown):
                    # Until the first byte the client can be told, and tries again. After it, all would be lost.
                    failing_since = failing_since or time.monotonic()
                    outage = time.monotonic() - failing_since
                    if start == request.start or outage > OUTAGE_SECONDS or context.dataset.retired:
                        raise
                    streak.window = 0
                    await asyncio.sleep(random.uniform(0.5, 1) * min(0.2 + outage / 2, MAX_RETRY_PAUSE))
                    request.drop_failed()
                    continue
                request.slow = request.slow and time.monotonic() - began > 1
                if end == block.size and (passed := streak.fetches.pop(block.index, None)) in request.awaited:
                    request.awaited.remove(passed)
                    passed.readers -= 1
        finally:
            self._streams.discard(request)
            for fetch in request.awaited:
                fetch.readers -= 1
            if not streak.fetches and self.streaks.get(_streak_key(context)) is streak and stop == context.info.size:
                del self.streaks[_streak_key(context)]

    async def from_tiers(self, block: BlockId, at: int, end: int) -> Pieces:
        """As much of the block's bytes [at, end) as the tiers give."""
        for tier in list(self._tiers):
            if at < end and block in tier.blocks:
                tier.blocks.move_to_end(block)
                with suppress(BlockLost):
                    async with aclosing(tier.lend(block, at, end)) as chunks:
                        async for chunk in chunks:
                            self._traffic.note_used(block)
                            yield chunk, tier.source
                            at += len(chunk)

    def sweep(self) -> None:
        too_old = time.monotonic() - STREAK_SECONDS
        for key in [key for key, streak in self.streaks.items() if streak.touched < too_old]:
            del self.streaks[key]

    def _begin(self, context: FetchContext, start: int, stop: int) -> _Request:
        streak = self.streaks.get(_streak_key(context))
        if streak is None or streak.stop != start:
            self.streaks.pop(_streak_key(context))
            streak = Streak(start)
        sequential = streak.length >= PIECE
        streak.stop, streak.length, streak.touched = stop, streak.length + stop - start, time.monotonic()
        streak.window = max(streak.window, 2 if sequential else 1)
        return _Request(context, start, stop, streak, sequential)

    async def _read_block(self, request: _Request, block: BlockId, at: int, end: int) -> Pieces:
        fetch = self._arrive(request, block)
        peers: list[str] = []
        for attempt in range(2):
            async with aclosing(self.from_tiers(block, at, end)) as pieces:
                async for chunk, source in pieces:
                    yield chunk, fetch.source if fetch and fetch.filled else source
                    at += len(chunk)
            if at == end:
                return
            if attempt:
                break
            if self._stands_alone(request, block, at, end):
                peers = await self._fetcher.find_peers(request.context, block)
                break
            fetch = self._join(request, block, at)
            arrived = fetch.stage is Stage.FILLED and fetch not in request.awaited and fetch.tiers[:1]
            await fetch.advised()
            peers = fetch.peers
            if self._may_overtake(fetch, at, end):
                peers = list(peers)
                break
            follow = self._bypass if await self._may_bypass(fetch) else self._follow
            async with aclosing(follow(request, fetch, at, end)) as pieces:
                async for chunk, source in pieces:
                    yield chunk, ("local", arrived[0]) if arrived else source
                    at += len(chunk)
            if at == end:
                return
            if not fetch.filled:
                self._routes.put(fetch.block, fetch)
            elif not self._tiers.holding(block):
                request.slow, request.streak.window = True, 0
        async with aclosing(self._read_past(request, peers, block.offset + at, block.offset + end)) as pieces:
            async for piece in pieces:
                yield piece

    async def _follow(self, request: _Request, fetch: Fetch, at: int, end: int) -> Pieces:
        while at < end:
            waits = fetch.distance(at) >= 0
            if (chunk := await fetch.take(at, end)) is None:
                return
            if waits:
                self._note_wait(request, fetch.block, len(chunk))
            yield chunk, fetch.source
            at += len(chunk)

    async def _read_past(self, request: _Request, peers: list[str], start: int, stop: int) -> Pieces:
        while start < stop:
            end = min(stop, start + READER_SHARE) if request.slow else stop
            async with aclosing(self._fetcher.read_past(request.context, peers, start, end)) as pieces:
                if request.slow:  # a connection held open for each slow client would fill its buffers
                    for piece in [piece async for piece in pieces]:
                        yield piece
                else:
                    async for piece in pieces:
                        yield piece
            start = end

    async def _may_bypass(self, fetch: Fetch) -> bool:
        """A fetch that no tier and no other reader wants is not worth queueing for."""
        if fetch.stage is not Stage.QUEUED or fetch.tiers or fetch.peers or not await fetch.is_stuck():
            return False
        return fetch.readers == 1 and self._bypassing < MAX_BYPASSING

    async def _bypass(self, request: _Request, fetch: Fetch, at: int, end: int) -> Pieces:
        fetch.whole, offset = False, fetch.block.offset
        self._bypassing += 1
        try:
            async with aclosing(self._read_past(request, [], offset + at, offset + end)) as pieces:
                async for piece in pieces:
                    yield piece
        finally:
            self._bypassing -= 1

    def _arrive(self, request: _Request, block: BlockId) -> Fetch | None:
        """The fetch that this reader caused earlier, if any. Reaching it moves the read-ahead on."""
        fetch = request.streak.fetches.get(block.index)
        if fetch is None or fetch.block != block:  # an earlier request may have read another version
            return None
        if fetch.error:
            request.drop_failed()
            return None
        if fetch.filled and fetch.stage is Stage.OVER and not self._tiers.holding(block):
            # It came too early for this reader. More reading ahead would only fetch everything twice.
            request.streak.length, request.streak.window = -FAIR_READ_AHEAD * BLOCK_SIZE, 0
            request.sequential = False
        else:
            self._start_fetches(request, block, [])
        return fetch

    def _note_wait(self, request: _Request, block: BlockId, size: int) -> None:
        streak = request.streak
        streak.waited += size
        if streak.waited >= DOUBLING_BYTES:
            streak.window, streak.waited = min(self._most_ahead, 2 * streak.window or 1), 0
            if request.stop > block.offset + BLOCK_SIZE or request.sequential:
                self._streams.add(request)
                self._start_fetches(request, block, [])

    def _join(self, request: _Request, block: BlockId, at: int) -> Fetch:
        """The fetch that will bring the block, or has found that it is not worth bringing."""
        whole = self._wants_whole(request, block)
        fetch, new = self._transit.fetches.get(block), []
        if fetch is None:
            route = self._routes.get(block)
            if route and not whole and time.monotonic() - route.settled_at < ROUTE_SECONDS:
                return route
            fetch = Fetch(block, at if at >= PIECE else 0, whole)
            new = [fetch]
        fetch.whole |= whole
        if not (fetch.stage is Stage.FILLED and fetch.tiers and not fetch.settled_at):
            self._expect(request, fetch)
        self._start_fetches(request, block, new)
        return fetch

    def _start_fetches(self, request: _Request, current: BlockId, new: list[Fetch]) -> None:
        """Start `new`, and with them the blocks that this reader will want next."""
        context, streak, spare = request.context, request.streak, None
        # What lies past the request is a guess, so it stays in proportion to what has been read.
        guess = max(2 * BLOCK_SIZE, streak.length // 2) if request.sequential else 0
        last = block_count(min(context.info.size, request.stop + guess)) - 1
        behind = max(0, streak.length - request.stop + current.offset) // BLOCK_SIZE
        # What does not fit in a tier would be evicted before it is read.
        room = max((tier.limit // BLOCK_SIZE // 4 for tier in self._tiers if tier.limit), default=self._most_ahead)
        share = min(self._most_ahead, max(FREE_READ_AHEAD, room)) // (len(self._streams) or 1)
        window = min(streak.window, max(FAIR_READ_AHEAD, share), FREE_READ_AHEAD + READ_AHEAD_FACTOR * behind)
        for index in range(current.index + 1, min(last, current.index + window) + 1):
            block = context.dataset.block(context.info, index)
            if block in self._transit.fetches or self._tiers.holding(block) or index in streak.fetches:
                continue
            if spare is None:
                spare = self._transit.spare - sum(weight(fetch.block.size) for fetch in new)
            if spare <= 0:
                break
            spare -= weight(block.size)
            new.append(Fetch(block, 0, self._wants_whole(request, block)))
            self._expect(request, new[-1])
        if new:
            self._fetcher.start(context, new)

    def _expect(self, request: _Request, fetch: Fetch) -> None:
        streak = request.streak
        streak.fetches[fetch.block.index] = fetch
        if len(streak.fetches) > 2 * self._most_ahead:
            del streak.fetches[min(streak.fetches)]
        if fetch not in request.awaited:
            request.awaited.add(fetch)
            fetch.readers += 1
        if (key := _streak_key(request.context)) not in self.streaks:
            self.streaks.put(key, streak)

    def _wants_whole(self, request: _Request, block: BlockId) -> bool:
        wanted = min(request.stop, block.offset + block.size) - max(request.start, block.offset)
        opening = request.start == 0 and wanted >= PIECE
        return not request.slow and (request.sequential or opening or 2 * wanted >= block.size)

    def _stands_alone(self, request: _Request, block: BlockId, at: int, end: int) -> bool:
        if request.sequential or request.stop - request.start >= PIECE or block.object_size <= BLOCK_SIZE:
            return False
        return self._sparse.stands_alone(block, at, end) and block not in self._transit.fetches

    def _may_overtake(self, fetch: Fetch, at: int, end: int) -> bool:
        far = fetch.stage is Stage.QUEUED or (fetch.stage is Stage.FILLING and fetch.distance(at) > PIECE)
        if not far or fetch.overtaken + end - at > OVERTAKING_SHARE * fetch.block.size:
            return False
        fetch.overtaken += end - at
        return True


def _streak_key(context: FetchContext) -> tuple[str, str, str]:
    return context.pod, context.dataset.name, context.info.key
