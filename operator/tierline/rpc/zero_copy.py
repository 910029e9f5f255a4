"""Hands a socket the pages of memory that never changes, where `send` would fill new ones."""

import ctypes
import errno
import os
from contextlib import suppress
from typing import ClassVar
from weakref import WeakSet

from tierline.rpc.pipes import return_pipe, take_pipe
from tierline.store.loans import Pages

# Less is cheaper to copy.
LEAST = 256 * 1024
MAX_LENDERS = 16
_vmsplice = getattr(ctypes.CDLL(None, use_errno=True), "vmsplice", None)
_Span = ctypes.c_size_t * 2


class Lender:
    """For one connection. Few may lend at once: a client that stops reading pins whole huge pages, even if evicted."""

    _lending: ClassVar[WeakSet["Lender"]] = WeakSet()

    def may_lend(self, data: object) -> bool:
        if not _is_frozen(data):
            return False
        if len(self._lending) < MAX_LENDERS:
            self._lending.add(self)
        return self in self._lending

    def release(self) -> None:
        """The client has read what it was sent."""
        self._lending.discard(self)


def _is_frozen(data: object) -> bool:
    if not (_vmsplice and isinstance(data, memoryview) and len(data) >= LEAST):
        return False
    return isinstance(data.obj, Pages) and data.obj.frozen


def send_pages(sock: int, data: memoryview) -> int:
    """How much a non-blocking socket took. If anything is amiss that is less, and the next `send` tells why."""
    global _vmsplice
    sent = held = 0
    with suppress(OSError):
        out, into = pipe = take_pipe()
        try:
            address = ctypes.addressof(ctypes.c_char.from_buffer(data))
            while _vmsplice and sent < len(data) and not held:
                span = _Span(address + sent, len(data) - sent)
                if (held := _vmsplice(into, span, ctypes.c_size_t(1), os.SPLICE_F_NONBLOCK)) <= 0:
                    if ctypes.get_errno() in (errno.EPERM, errno.ENOSYS):  # some runtimes forbid it
                        _vmsplice = None
                    break
                count = os.splice(out, sock, held, flags=os.SPLICE_F_NONBLOCK)
                sent, held = sent + count, held - count
        finally:
            return_pipe(pipe, not held)
    return sent
