"""A writer's own copy of what it sends to a pool, held as nameless blocks until the commit gives it an ETag."""

import secrets
from collections.abc import AsyncIterator, Container, Sequence
from contextvars import ContextVar
from typing import cast

from tierline.api.tier import Medium
from tierline.messages.master import BLOCK_SIZE, block_count
from tierline.policy.job_classes import tier_order
from tierline.slave import protocols
from tierline.slave.blocks import BlockId, Buffer, allocate
from tierline.slave.dataset import Dataset
from tierline.slave.read.in_flight import Transit
from tierline.slave.tiers.base import BlockLost
from tierline.slave.tiers.node_tiers import AnyTier, Tiers
from tierline.store import Body, Chunk, ObjectInfo

# The `dataset` of their blocks, and their lane in transit. No Dataset can have this name, so a restart deletes them.
DRAFTS = "/drafts"
# One draft may take this share of a tier. A larger one would only push everything else out.
MAX_SHARE = 0.5

# The access key id whose write is passing through the pool's store.
writer = ContextVar("writer", default="")


class Draft:
    def __init__(self, tier: AnyTier, transit: Transit, size: int) -> None:
        self.tier, self.size = tier, size
        self.blocks: list[BlockId] = []
        self.held = b""
        self._transit = transit
        self._abandoned = False

    def hold(self, data: bytes) -> None:
        self.held = data

    async def tee(self, body: Body) -> AsyncIterator[Chunk]:
        name = secrets.token_hex(8)
        self.blocks = [BlockId(DRAFTS, "", name, "", self.size, index) for index in range(block_count(self.size))]
        at, buffer = 0, None
        try:
            async for chunk in body:
                rest = memoryview(chunk)
                while rest and at < self.size and not self._abandoned:
                    block = self.blocks[at // BLOCK_SIZE]
                    if buffer is None:
                        if not self._transit.try_reserve(DRAFTS, block.size):
                            self.discard()  # a copy is not worth holding up the write
                            break
                        buffer = allocate(block.size)
                    size = min(len(rest), block.offset + block.size - at)
                    buffer[at - block.offset : at - block.offset + size] = rest[:size]
                    at, rest = at + size, rest[size:]
                    if at == block.offset + block.size:
                        if not await self.tier.store(block, buffer, block.key) or self._abandoned:
                            self.discard()
                        self._transit.release(DRAFTS, block.size)
                        buffer = None
                rest.release()
                yield chunk
        finally:
            if buffer is not None:
                self._transit.release(DRAFTS, len(buffer))

    def discard(self) -> None:
        self._abandoned = True
        for block in self.blocks:
            self.tier.drop(block)


class Copies:
    def __init__(self, dataset: Dataset, tiers: Tiers, transit: Transit, permanent_writers: Container[str]) -> None:
        """The output of `permanent_writers` is there to stay, and so should leave the fast disks to temporary data."""
        self._dataset, self._tiers, self._transit = dataset, tiers, transit
        self._permanent_writers = permanent_writers

    def draft(self, size: int, media: Sequence[Medium]) -> Draft | None:
        tiers = list(self._tiers)
        if writer.get() in self._permanent_writers:
            names = tier_order({tier.name: tier.spec for tier in tiers}, permanent=True)
            tiers = [self._tiers.named[name] for name in names]
        for tier in tiers:
            if tier.spec.medium in media and size <= MAX_SHARE * tier.room.capacity:
                return Draft(tier, self._transit, size)
        return None

    async def keep(self, info: ObjectInfo, drafts: Sequence[tuple[int, protocols.Draft]]) -> bool:
        placed = sorted(cast(Sequence[tuple[int, Draft]], drafts), key=lambda pair: pair[0])
        if placed and (draft := placed[0][1]).held:
            return await self._keep_held(self._dataset.block(info, 0), draft)
        # Each draft block, with its offset in the object, under every block of the object that it overlaps.
        overlaps: dict[int, list[tuple[int, BlockId, AnyTier]]] = {}
        for offset, draft in placed:
            for piece in draft.blocks:
                start = offset + piece.offset
                for index in range(start // BLOCK_SIZE, block_count(min(info.size, start + piece.size))):
                    overlaps.setdefault(index, []).append((start, piece, draft.tier))
        try:
            kept = [await self._keep(self._dataset.block(info, index), pieces) for index, pieces in overlaps.items()]
        finally:
            for _, draft in placed:
                draft.discard()
        return sum(kept) == block_count(info.size)

    async def _keep_held(self, block: BlockId, draft: Draft) -> bool:
        if self._dataset.retired or not self._transit.try_reserve(DRAFTS, block.size):
            return False
        try:
            return await draft.tier.store(block, bytearray(draft.held))
        finally:
            self._transit.release(DRAFTS, block.size)

    async def _keep(self, block: BlockId, pieces: list[tuple[int, BlockId, AnyTier]]) -> bool:
        if self._dataset.retired or not self._transit.try_reserve(DRAFTS, 2 * block.size):
            return False
        try:
            data = await _assemble(block, pieces)
            for start, piece, tier in pieces:
                if start + piece.size <= block.offset + block.size:
                    tier.drop(piece)
            return data is not None and await pieces[0][2].store(block, data)
        except BlockLost:
            return False
        finally:
            self._transit.release(DRAFTS, 2 * block.size)


async def _assemble(block: BlockId, pieces: list[tuple[int, BlockId, AnyTier]]) -> Buffer | None:
    """None if the pieces leave a gap."""
    start, piece, tier = pieces[0]
    if (start, piece.size) == (block.offset, block.size):
        return await tier.load(piece)
    data, at = allocate(block.size), 0
    for start, piece, tier in pieces:
        skip = block.offset + at - start
        if not 0 <= skip < piece.size:
            return None
        size = min(piece.size - skip, block.size - at)
        data[at : at + size] = memoryview(await tier.load(piece))[skip : skip + size]
        at += size
    return data if at == block.size else None
