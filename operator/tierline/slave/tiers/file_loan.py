"""Part of a block's file on its way to a socket. Each piece is verified just before it is sent.

It is read for that rather than mapped, which costs the same: a mapping of a failing disk would kill the process.
"""

import os
import threading
from collections.abc import Callable

from tierline.slave.tiers.block_file import BlockFile, Damaged
from tierline.store.loans import Loan, Sink

# It stays in the processor's cache from the read to the checksum.
_PIECE = 1024 * 1024


class _Scratch(threading.local):
    def __init__(self) -> None:
        self.view = memoryview(bytearray(_PIECE))


_scratch = _Scratch()


class FileLoan(Loan):
    def __init__(
        self,
        file: BlockFile,
        start: int,
        stop: int,
        read_cached: Callable[[BlockFile, memoryview, int], bool],
        unchanging: bool,
    ) -> None:
        super().__init__(stop - start)
        # Whether it ended at a piece that is not in the page cache, or is damaged.
        self.stuck = False
        self._file: BlockFile | None = file
        self._start, self._read_cached, self._unchanging = start, read_cached, unchanging

    def send(self, sink: Sink) -> None:
        file, self._file = self._file, None
        assert file
        at, stop = self._start, self._start + self.size
        while at < stop:
            first, last = file.span(at, stop)
            view = _scratch.view[: last - first]
            try:
                self.stuck = not self._read_cached(file, view, first)
            except (OSError, Damaged):
                self.stuck = True
            if self.stuck:
                break
            piece = view[at - first : stop - first]
            taken = sink.write(piece, (file.fd, file.data_offset + at) if self._unchanging else None)
            at += taken
            if taken < len(piece):
                break
        self.size = at - self._start


def page_in(file: BlockFile, start: int, stop: int) -> None:
    """Bring a range into the page cache. This blocks."""
    first, last = file.span(start, stop)
    os.preadv(file.fd, [_scratch.view] * -((first - last) // _PIECE), file.data_offset + first)
