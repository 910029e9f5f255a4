"""The buffers of whole blocks, used again: a fresh one has to be faulted in and zeroed."""

import sys

from tierline.messages.master import BLOCK_SIZE
from tierline.slave.blocks import Buffer, allocate
from tierline.store.loans import Pages


class SpareBuffers:
    def __init__(self) -> None:
        self._buffers: list[Pages] = []

    def __len__(self) -> int:
        return len(self._buffers)

    def take(self, size: int) -> Buffer:
        """It may hold another block's bytes."""
        while size == BLOCK_SIZE and self._buffers:
            buffer, unshared = self._buffers.pop(), object()
            if sys.getrefcount(buffer) == sys.getrefcount(unshared) and not buffer.frozen:
                return buffer
        return allocate(size)

    def give_back(self, buffer: Buffer) -> None:
        """A thread or a view may still have it, and it is then left to them."""
        if isinstance(buffer, Pages) and len(buffer) == BLOCK_SIZE and not buffer.frozen:
            self._buffers.append(buffer)

    def trim(self, size: int) -> None:
        del self._buffers[: max(0, len(self._buffers) - size // BLOCK_SIZE)]
