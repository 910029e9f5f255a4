"""A tier in the slave's own memory. Replies are views of its blocks, which stay valid after an eviction."""

from weakref import WeakValueDictionary

from tierline.api.tier import CacheTierSpec
from tierline.messages.master import BLOCK_SIZE
from tierline.slave.blocks import BlockId, Buffer
from tierline.slave.tiers.base import Block, BlockLost, Keeper, Tier
from tierline.store import Chunk
from tierline.store.loans import MAX_COPIED, Lending, MemoryLoan, Pages

# Evicted blocks that replies still hold count against the capacity, but for these few: otherwise each block that is
# evicted in the middle of a read would push out a second one.
LINGERING_ALLOWANCE = 4 * BLOCK_SIZE


class MemoryBlock(Block):
    data: Buffer


class MemoryTier(Tier[MemoryBlock]):
    def __init__(self, name: str, spec: CacheTierSpec, keeper: Keeper) -> None:
        super().__init__(name, spec, keeper)
        self._lingering: WeakValueDictionary[int, Pages] = WeakValueDictionary()

    def read_now(self, block: BlockId, kept: MemoryBlock, start: int, stop: int) -> Chunk:
        return memoryview(kept.data)[start:stop]

    async def read(self, block: BlockId, start: int, stop: int) -> Chunk:
        return memoryview(await self.load(block))[start:stop]

    async def lend(self, block: BlockId, start: int, stop: int) -> Lending:
        while stop - start > MAX_COPIED:
            yield (loan := MemoryLoan(await self.read(block, start, stop)))
            start += len(loan)
        if start < stop:
            yield await self.read(block, start, stop)

    async def load(self, block: BlockId) -> Buffer:
        if kept := self.blocks.get(block):
            return kept.data
        raise BlockLost

    def charge(self, block: BlockId) -> int:
        return block.size

    def _taken(self) -> int:
        if not self._lingering:
            return self.charged
        return self.charged + max(0, sum(map(len, self._lingering.values())) - LINGERING_ALLOWANCE)

    async def _write(self, block: BlockId, data: Buffer) -> MemoryBlock:
        self._lingering.pop(id(data), None)
        if isinstance(data, Pages):
            data.frozen = True
        return MemoryBlock(data)

    def _erase(self, block: BlockId, kept: MemoryBlock) -> None:
        if isinstance(kept.data, Pages):
            self._lingering[id(kept.data)] = kept.data
