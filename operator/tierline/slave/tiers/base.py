"""What all tiers share: an index in order of use, and a capacity that is never exceeded.

A block is charged before its write begins, so writes side by side cannot take the same room, and it is listed only
once the write has ended, so no reader sees part of one. A second store of the same block waits for the first. The
limit may fall during a write, so the tier shrinks again after it.
"""

import asyncio
import time
from abc import ABC, abstractmethod
from collections import Counter, OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from msgspec import Struct

from tierline.api.tier import SMALL_BLOCKS, CacheTierSpec
from tierline.messages.master import BLOCK_SIZE, TierRoom
from tierline.slave.blocks import BlockId, Buffer
from tierline.slave.traffic import Source
from tierline.store import Chunk
from tierline.store.loans import Lending

# Past `SMALL_BLOCKS`, what keys have beyond this length counts too: a block for each `_BLOCK_MEMORY` bytes.
_SHORT_KEY, _BLOCK_MEMORY = 128, 500


class BlockLost(Exception):
    """The tier could not give the block after all, and no longer lists it."""


class Block(Struct, gc=False, eq=False, kw_only=True):
    charge: int = 0
    # The eviction set that a warm-up or prefetch loaded it for.
    group: str = ""


class Keeper(Protocol):
    def changed(self, block: BlockId, tier: str, held: bool) -> None: ...

    def protects(self, block: BlockId) -> bool:
        """Whether the block may go only when the tier itself shrinks."""

    def is_open(self, block: BlockId) -> bool:
        """Whether it goes only after the other blocks that are not protected."""


Kept = TypeVar("Kept", bound=Block)


class Tier(ABC, Generic[Kept]):
    """The master normally makes room. Eviction here, least recently used first, is what makes capacity a hard limit."""

    folder: Path | None = None

    def __init__(self, name: str, spec: CacheTierSpec, keeper: Keeper) -> None:
        self.name = name
        self.spec = spec
        self.source: Source = ("local", name)
        self.blocks: OrderedDict[BlockId, Kept] = OrderedDict()
        # Bytes of the blocks themselves, and all that they take up, writes under way included.
        self.payload = 0
        self.charged = 0
        self.held_back = 0
        # In place of the spec's, if the slave's memory was sized for another number.
        self.small_blocks: int | None = None
        self.evicted = 0
        self.errors: Counter[str] = Counter()
        self._keeper = keeper
        self._storing: dict[BlockId, asyncio.Event] = {}
        self._arriving = 0
        self._long_keys = 0
        self._all_protected = ("", 0.0)

    @property
    def limit(self) -> int:
        """What cached input may take."""
        return max(0, self.spec.capacity - self.held_back)

    @property
    def room(self) -> TierRoom:
        """In the master's terms, which know nothing of headers and rounding."""
        capacity = max(0, self.limit - (self.charged - self.payload - self._arriving))
        if len(self.blocks) > 0.995 * self._max_blocks:
            capacity = min(capacity, self.payload)
        return TierRoom(capacity, self.payload, self.held_back)

    @property
    def _max_blocks(self) -> int:
        small = self.small_blocks or self.spec.small_blocks
        return max(min(small, SMALL_BLOCKS), small - self._long_keys // _BLOCK_MEMORY) + self.limit // BLOCK_SIZE

    @abstractmethod
    def read_now(self, block: BlockId, kept: Kept, start: int, stop: int) -> Chunk | None:
        """Exactly bytes [start, stop) of the block, or None if that means waiting."""

    @abstractmethod
    async def read(self, block: BlockId, start: int, stop: int) -> Chunk:
        """The bytes from `start` on: at least one, and not always up to `stop`. Raises `BlockLost`."""

    async def lend(self, block: BlockId, start: int, stop: int) -> Lending:
        """All of bytes [start, stop). Raises `BlockLost`."""
        while start < stop:
            yield (chunk := await self.read(block, start, stop))
            start += len(chunk)

    @abstractmethod
    async def load(self, block: BlockId) -> Buffer:
        """The whole block, which nobody may change. Raises `BlockLost`."""

    @abstractmethod
    def charge(self, block: BlockId) -> int:
        """The room that the block takes here."""

    @abstractmethod
    async def _write(self, block: BlockId, data: Buffer) -> Kept | None: ...

    @abstractmethod
    def _erase(self, block: BlockId, kept: Kept) -> None: ...

    async def tend(self) -> bool:
        """Called at the start and then now and again. True if it took up blocks from an earlier life."""
        return False

    async def settle(self) -> None:
        """Wait until what was dropped is really gone."""

    async def close(self) -> None:
        await self.settle()

    def _taken(self) -> int:
        return self.charged

    def fits(self, block: BlockId) -> bool:
        """Whether it can be stored with no eviction."""
        return self._has_room(self.charge(block))

    async def store(self, block: BlockId, data: Buffer, group: str = "") -> bool:
        """Nobody may change `data` afterwards. No block of the same `group` is evicted for it."""
        while storing := self._storing.get(block):
            await storing.wait()
        if block in self.blocks:
            return True
        charge = self.charge(block)
        if not self._make_room(charge, group):
            return False
        self._storing[block] = asyncio.Event()
        self.charged += charge
        self._arriving += block.size
        try:
            kept = await self._write(block, data)
        finally:
            self.charged -= charge
            self._arriving -= block.size
            self._storing.pop(block).set()
        if kept:
            self._enter(block, kept, group)
            self.shrink()  # the limit may have fallen meanwhile
        return block in self.blocks

    def drop(self, block: BlockId) -> None:
        if kept := self.blocks.get(block):
            self._erase(block, kept)
            self._unlist(block)

    def drop_if(self, unwanted: Callable[[BlockId], bool]) -> None:
        for block in [block for block in self.blocks if unwanted(block)]:
            self.drop(block)

    async def hold_back(self, size: int) -> None:
        """Keep `size` bytes of the capacity free of cached input, and return once they are."""
        self.held_back = size
        self.shrink()
        for storing in list(self._storing.values()):
            await storing.wait()
        await self.settle()

    def shrink(self) -> None:
        """Evict down to the limit, protected blocks last."""
        if self.charged > self.limit:
            self._evict(lambda: self.charged <= self.limit, "")
            while self.blocks and self.charged > self.limit:
                self._evict_one(next(iter(self.blocks)))

    def _enter(self, block: BlockId, kept: Kept, group: str = "") -> None:
        kept.charge, kept.group = self.charge(block), group
        self.blocks[block] = kept
        self.charged += kept.charge
        self.payload += block.size
        self._long_keys += max(0, len(block.key) - _SHORT_KEY)
        self._keeper.changed(block, self.name, True)

    def _unlist(self, block: BlockId) -> None:
        self.charged -= self.blocks.pop(block).charge
        self.payload -= block.size
        self._long_keys -= max(0, len(block.key) - _SHORT_KEY)
        self._keeper.changed(block, self.name, False)

    def _has_room(self, charge: int) -> bool:
        return self._taken() + charge <= self.limit and len(self.blocks) < self._max_blocks

    def _make_room(self, charge: int, group: str) -> bool:
        if self._has_room(charge):
            return True
        searched_for, until = self._all_protected
        if charge > self.limit or (searched_for == group and time.monotonic() < until):
            return False
        began = time.monotonic()
        if self._evict(lambda: self._has_room(charge), group):
            return True
        # A search that finds nothing visits every block, so such searches get only a small share of the time.
        self._all_protected = (group, began + 20 * (time.monotonic() - began))
        return False

    def _evict(self, enough: Callable[[], bool], group: str) -> bool:
        passed_over = []
        for _ in range(len(self.blocks)):
            if enough():
                break
            block, kept = next(iter(self.blocks.items()))
            if self._keeper.protects(block) or (group and kept.group == group):
                self.blocks.move_to_end(block)
            elif self._keeper.is_open(block):
                self.blocks.move_to_end(block)
                passed_over.append(block)
            else:
                self._evict_one(block)
        while passed_over and not enough():
            self._evict_one(passed_over.pop())
        return enough()

    def _evict_one(self, block: BlockId) -> None:
        self.evicted += block.size
        self.drop(block)
