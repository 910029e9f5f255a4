"""Blocks on their way in, and the memory that they share.

The invariant: a buffer is reserved before it is filled, and reservations never exceed `memory`, nor the limit of
their lane. Readers take copies or loans from a fetch and never hold its buffer, so a slow client keeps none.
"""

import asyncio
import time
from collections import Counter, deque
from contextlib import suppress
from enum import Enum, auto

from tierline.messages.master import BLOCK_SIZE
from tierline.runtime.tasks import Signal
from tierline.slave.blocks import PIECE, READER_SHARE, BlockId, Buffer
from tierline.slave.read.opening import Opening
from tierline.slave.read.spare_buffers import SpareBuffers
from tierline.slave.read.spool import Spool
from tierline.slave.tiers.base import BlockLost
from tierline.slave.traffic import ORIGIN, PEER, Source
from tierline.store import Chunk, StoreError
from tierline.store.loans import MAX_COPIED, Loan, MemoryLoan

# The least, and what the operator's standard preset gives.
MEMORY, USUAL_MEMORY = 80 * 1024 * 1024, 336 * 1024 * 1024
# A lane is one origin, or the peers. None may take everything: a stalled origin must not stop the others, and slaves
# whose memory was all spent waiting for each other would wait for ever.
LANE_SHARE = 0.6
# Side lanes, for when one is full. Each origin has one for small blocks, so that they never queue behind large ones.
SMALL_LANE = "+small"
# All share one for the pieces that spools have in hand, and one for joining those into blocks.
PIECE_LANE, JOIN_LANE = "+pieces", "+joins"
_SIDE_LANE_MEMORY = {SMALL_LANE: 4 * 1024 * 1024, PIECE_LANE: 16 * 1024 * 1024, JOIN_LANE: 8 * 1024 * 1024}
# Memory that comes free this soon is cheaper to wait for than to do without.
PATIENCE = 0.1
# A block that no tier took stays this long for peers and later ranges, unless its memory is needed.
LINGER = 5.0
# And this long, even then, for a reader that is still on its way to it.
GRACE = 0.25
_LINGERING_FROM_PEERS = 16


class Stage(Enum):
    ASKING = auto()
    QUEUED = auto()
    FILLING = auto()
    FILLED = auto()
    # The buffer is gone: the block is in a tier, was not wanted whole, has lingered, or failed.
    OVER = auto()


class Fetch:
    """One block, filled from `first` to its end and then from its start, so that the first reader waits least."""

    def __init__(self, block: BlockId, first: int, whole: bool) -> None:
        self.block = block
        self.first = first
        # Whether to fetch it even if no tier will keep it.
        self.whole = whole
        self.stage = Stage.ASKING
        self.peers: list[str] = []
        self.tiers: list[str] = []
        self.source: Source = ORIGIN
        self.error: StoreError | None = None
        self.buffer: Buffer | None = None
        # In place of the buffer, while there is no memory for one.
        self.spool: Spool | None = None
        self.filled = 0
        self.readers = 0
        self.was_read = False
        # Bytes that small reads took by themselves rather than wait.
        self.overtaken = 0
        # When it was stored, turned down or failed.
        self.settled_at = 0.0
        self.changed = Signal()

    @property
    def is_full(self) -> bool:
        return self.filled == self.block.size

    def advance(self, stage: Stage) -> None:
        self.stage = stage
        self.changed.send()

    def room(self, size: int) -> memoryview | None:
        """Where a thread may put the next bytes, if they are worth one."""
        at = (self.first + self.filled) % self.block.size
        return memoryview(self.buffer)[at : at + size] if self.buffer is not None and size > MAX_COPIED else None

    def append(self, chunk: Chunk) -> None:
        if self.spool:
            self.spool.append(chunk)
        elif not (isinstance(chunk, memoryview) and chunk.obj is self.buffer):
            assert self.buffer is not None
            at = (self.first + self.filled) % len(self.buffer)
            self.buffer[at : at + len(chunk)] = chunk
        self.filled += len(chunk)
        self.changed.send()

    def distance(self, start: int) -> int:
        """How many more bytes must arrive before the one at `start`. Negative once it is here."""
        return (start - self.first) % self.block.size - self.filled

    async def advised(self) -> None:
        while self.stage is Stage.ASKING:
            await self.changed.wait()

    async def is_stuck(self) -> bool:
        """Whether it is still queued after a moment."""
        with suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE):
                while self.stage is Stage.QUEUED:
                    await self.changed.wait()
        return self.stage is Stage.QUEUED

    async def settled(self) -> None:
        while not self.settled_at:
            await self.changed.wait()

    async def take(self, start: int, stop: int) -> Chunk | Loan | None:
        """Some bytes from `start` on, as soon as there are any. None if they must be found elsewhere."""
        self.was_read = True
        while self.stage is not Stage.OVER:
            size = min(stop - start, -self.distance(start))
            if size > MAX_COPIED and self.buffer is not None:
                return MemoryLoan(memoryview(self.buffer)[start : start + size])
            size = min(size, READER_SHARE)
            if size > 0 and self.buffer is not None:
                return self.buffer[start : start + size]
            if size > 0 and (spool := self.spool):
                with suppress(BlockLost):
                    return await spool.read((start - self.first) % self.block.size, size)
                if self.spool is not spool:
                    continue
            await self.changed.wait()
        if self.error:
            raise StoreError.of(self.error.code, self.error.status, str(self.error))
        return None


def weight(size: int) -> int:
    """A small block costs a connection and its buffers all the same."""
    return max(size, PIECE)


class Transit:
    def __init__(self, memory: int = MEMORY) -> None:
        if memory < MEMORY:
            raise ValueError(f"blocks on their way in need at least {MEMORY >> 20}Mi of memory")
        self.memory, self.lane_memory = memory, round(LANE_SHARE * memory)
        self.fetches: dict[BlockId, Fetch] = {}
        # By Dataset and key.
        self.openings: dict[tuple[str, str], Opening] = {}
        self.used = 0
        self._lanes: Counter[str] = Counter()
        self._waiting: dict[str, deque[tuple[int, asyncio.Future[str]]]] = {}
        self._lingering: dict[Fetch, None] = {}
        self._buffers = SpareBuffers()

    @property
    def spare(self) -> int:
        """The memory for blocks that nobody is waiting for yet."""
        needed = (weight(fetch.block.size) for fetch in self.fetches.values() if fetch.readers or not fetch.settled_at)
        return 0 if self._waiting else max(0, self.lane_memory - sum(needed))

    async def opened(self, block: BlockId) -> None:
        """Wait for a GET that may turn out to bring the block."""
        if not block.index and (opening := self.openings.get((block.dataset, block.key))):
            await opening.answered.wait()

    def take_opening(self, block: BlockId) -> Opening | None:
        opening = self.openings.get((block.dataset, block.key))
        return self.openings.pop((block.dataset, block.key)) if opening and opening.block == block else None

    def try_reserve(self, lane: str, size: int) -> bool:
        _, mark, side = lane.partition("+")
        limit = _SIDE_LANE_MEMORY.get(mark + side, self.lane_memory)
        if self._lanes[lane] + weight(size) > limit or not self._free(weight(size)):
            return False
        self._lanes[lane] += weight(size)
        self.used += weight(size)
        self._buffers.trim(self.memory - self.used + weight(size))
        return True

    def allocate(self, size: int) -> Buffer:
        """For a block that has its reservation."""
        if size == BLOCK_SIZE and not self._buffers and len(self._lingering) > _LINGERING_FROM_PEERS:
            # A peer gives it again for about the cost of fresh memory.
            idle = next((one for one in self._lingering if one.source == PEER and not one.readers), None)
            if idle:
                self.end(idle)
        return self._buffers.take(size)

    async def reserve(self, lane: str, size: int, may_spool: bool = False) -> tuple[str, int]:
        """The lane that had room first, and the size to release there. In `PIECE_LANE` that is only a piece's."""
        if lane not in self._waiting and self.try_reserve(lane, size):
            return lane, size
        loop = asyncio.get_running_loop()
        turn: asyncio.Future[str] = loop.create_future()
        sizes: dict[str, int] = {}

        def queue(lane: str, size: int) -> None:
            sizes[lane] = size
            self._waiting.setdefault(lane, deque()).append((size, turn))
            self._admit()

        queue(lane, size)
        if size <= PIECE:
            queue(lane + SMALL_LANE, size)
        timer = loop.call_later(PATIENCE, queue, PIECE_LANE, PIECE) if may_spool and size > PIECE else None
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self.release(turn.result(), sizes[turn.result()])
            raise
        finally:
            if timer:
                timer.cancel()
        return turn.result(), sizes[turn.result()]

    def release(self, lane: str, size: int, lingering: Fetch | None = None) -> None:
        self._lanes[lane] -= weight(size)
        if lingering:
            self._lingering[lingering] = None
        else:
            self.used -= weight(size)
        self._admit()

    def end(self, fetch: Fetch) -> None:
        if self.fetches.get(fetch.block) is fetch:
            del self.fetches[fetch.block]
        with suppress(KeyError):
            del self._lingering[fetch]
            self.used -= weight(fetch.block.size)
        if fetch.spool:
            fetch.spool.discard()
        if fetch.buffer is not None:
            self._buffers.give_back(fetch.buffer)
        fetch.buffer = fetch.spool = None
        fetch.advance(Stage.OVER)

    def sweep(self) -> None:
        too_old = time.monotonic() - LINGER
        for fetch in [fetch for fetch in self._lingering if fetch.settled_at < too_old and not fetch.readers]:
            self.end(fetch)
        if not self.fetches:
            self._buffers.trim(0)
        self._admit()

    def _admit(self) -> None:
        for lane, queue in list(self._waiting.items()):
            while queue and (queue[0][1].done() or self.try_reserve(lane, queue[0][0])):
                turn = queue.popleft()[1]
                if not turn.done():
                    turn.set_result(lane)
                    self._waiting[lane] = self._waiting.pop(lane)  # to the back, so that lanes take turns
            if not queue:
                del self._waiting[lane]

    def _free(self, size: int) -> bool:
        out_of_grace = time.monotonic() - GRACE
        while self.used + size > self.memory:
            victim = next((fetch for fetch in self._lingering if not fetch.readers), None) or next(
                (fetch for fetch in self._lingering if fetch.settled_at < out_of_grace), None
            )
            if victim is None:
                return False
            self.end(victim)
        return True
