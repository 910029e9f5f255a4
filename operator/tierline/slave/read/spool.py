"""A block that arrives piece by piece in the tier that will keep it, so that its fetch needs almost no memory.

The pieces are drafts: they take the room that was made for the block, and the tier may drop them like any other.
"""

import secrets
from bisect import bisect_right

from tierline.slave.blocks import DRAFTS, PIECE, BlockId, Buffer, allocate
from tierline.slave.tiers.base import BlockLost
from tierline.slave.tiers.node_tiers import AnyTier
from tierline.store import Chunk


class Spool:
    """Offsets count bytes in the order of their arrival."""

    def __init__(self, tier: AnyTier) -> None:
        self._tier, self._name = tier, secrets.token_hex(8)
        self._pieces: list[BlockId] = []
        # Where each piece begins, and then the tail.
        self._starts = [0]
        self._tail = bytearray()

    @staticmethod
    def suits(tier: AnyTier) -> bool:
        """A zoned disk does not, since each piece would take a whole block's slot."""
        return tier.charge(BlockId(DRAFTS, "", "", "", PIECE, 0)) < 2 * PIECE

    def append(self, chunk: Chunk) -> None:
        self._tail += chunk

    async def drain(self) -> None:
        """Move the tail to the tier if it is long. Raises `BlockLost` rather than evict anything for it."""
        if (size := len(self._tail)) < PIECE:
            return
        piece, data = BlockId(DRAFTS, "", f"{self._name}/{len(self._pieces)}", "", size, 0), allocate(size)
        data[:] = self._tail
        if not (self._tier.fits(piece) and await self._tier.store(piece, data)):
            raise BlockLost
        self._pieces.append(piece)
        self._starts.append(self._starts[-1] + size)
        self._tail = bytearray()

    async def read(self, start: int, most: int) -> bytes:
        """A copy of at least one byte. Raises `BlockLost`."""
        number = bisect_right(self._starts, start) - 1
        at = start - self._starts[number]
        if number == len(self._pieces):
            return bytes(self._tail[at : at + most])
        piece = self._pieces[number]
        return bytes(await self._tier.read(piece, at, min(at + most, piece.size)))

    async def copy_to(self, buffer: Buffer, first: int) -> int:
        """Fill the buffer from `first` on and around, up to any piece that is lost. Returns the bytes copied."""
        at = first
        for piece in [*self._pieces, None]:
            try:
                data = memoryview(await self._tier.load(piece) if piece else self._tail)
            except BlockLost:
                break
            for part in (data[: len(buffer) - at % len(buffer)], data[len(buffer) - at % len(buffer) :]):
                buffer[at % len(buffer) : at % len(buffer) + len(part)] = part
                at += len(part)
        return at - first

    def discard(self) -> None:
        for piece in self._pieces:
            self._tier.drop(piece)
