"""Bytes that stay where they are until a socket takes them.

A stream may yield a `Loan` in place of a chunk. Its reader settles the loan at once, by `send`, `copy` or `decline`.
The loan's length is then what was taken, and the stream goes on from there. So nothing is held for a slow client.
"""

import mmap
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Protocol

from tierline.store.objects import Chunk

# Up to this size, a hop to a thread costs more than it saves.
MAX_COPIED = 256 * 1024


class Pages(mmap.mmap):
    # Once set, they are never written again, since sockets may refer to them for longer than Python does.
    frozen = False


class Sink(Protocol):
    def write(self, data: memoryview, file: tuple[int, int] | None = None) -> int:
        """How much of `data` it took. `file` is a descriptor and an offset at which the same bytes stay unchanged."""


class Loan(ABC):
    def __init__(self, size: int) -> None:
        # The reader may lower it beforehand.
        self.size = size

    def __len__(self) -> int:
        return self.size

    @abstractmethod
    def send(self, sink: Sink) -> None:
        """Write until the sink takes no more, and let go of the bytes. It waits for nothing but the sink."""

    def copy(self, most: int = MAX_COPIED) -> bytes:
        """It may be empty."""
        self.size, pieces = min(self.size, most), _Pieces()
        self.send(pieces)
        return b"".join(pieces)

    def decline(self) -> None:
        self.copy(0)


Lending = AsyncGenerator[Chunk | Loan, None]


class MemoryLoan(Loan):
    def __init__(self, data: Chunk) -> None:
        super().__init__(len(data))
        self._data = data

    def send(self, sink: Sink) -> None:
        data, self._data = self._data, b""
        self.size = sink.write(memoryview(data)[: self.size])


class _Pieces(list[bytes]):
    def write(self, data: memoryview, file: tuple[int, int] | None = None) -> int:
        self.append(bytes(data))
        return len(data)


async def copied(stream: Lending) -> AsyncGenerator[Chunk, None]:
    """For a reader that has no socket to send loans to."""
    async with aclosing(stream):
        async for piece in stream:
            if chunk := piece.copy() if isinstance(piece, Loan) else piece:
                yield chunk
