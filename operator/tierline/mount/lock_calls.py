"""The kernel's requests about locks. Taking one refreshes its file, and letting go of one publishes it."""

import errno
import fcntl
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

from tierline.mount import protocol as fuse
from tierline.mount.errors import failure
from tierline.mount.files import Files
from tierline.mount.locks import Locks
from tierline.mount.nodes import File
from tierline.store.locks import END, Lock

_MAX_WAITING = 512


class LockCalls:
    def __init__(self, files: Files, locks: Locks, answer: Callable[[fuse.Head, Callable[[], None]], None]) -> None:
        """`answer` does a request's work, and replies with how that went."""
        self._files, self._locks, self._answer = files, locks, answer
        self._room = threading.Semaphore(_MAX_WAITING)

    def get(self, _: fuse.Head, body: memoryview) -> bytes:
        handle, _kind, lock = _decode(body)
        if not (found := self._locks.test(self._files.file(handle), lock)):
            return fuse.LK_OUT.pack(0, 0, fcntl.F_UNLCK, 0)
        return fuse.LK_OUT.pack(
            found.start, found.stop - 1, fcntl.F_WRLCK if found.exclusive else fcntl.F_RDLCK, found.pid
        )

    def set(self, head: fuse.Head, body: memoryview) -> bytes | None:
        def take() -> None:
            try:
                self._take(file, handle, lock, head)
            finally:
                self._room.release()

        handle, kind, lock = _decode(body)
        file = self._files.file(handle)
        if kind == fcntl.F_UNLCK:
            self._unlock(file, lock)
            return b""
        # It waits in a thread of its own, since waiters could take up all the workers that their holder needs.
        if not self._room.acquire(blocking=False):
            raise failure(errno.ENOLCK)
        try:
            threading.Thread(target=self._answer, args=[head, take], name="lock", daemon=True).start()
        except RuntimeError:
            self._room.release()
            raise failure(errno.ENOLCK) from None
        return None

    def closed(self, handle: int, owner: int) -> None:
        """A process loses its `fcntl` locks when it closes any descriptor of their file."""
        self._unlock(self._files.file(handle), Lock("", owner, True, family="fcntl"))

    def released(self, handle: int) -> None:
        for file, family, owner in self._locks.taken_by(handle):
            with suppress(OSError):
                self._unlock(file, Lock("", owner, True, family="flock" if family == "flock" else "fcntl"))

    def _take(self, file: File, handle: int, lock: Lock, head: fuse.Head) -> None:
        had = self._locks.holds(file, lock.family, lock.owner)
        self._files.sync(file, mappings=not lock.exclusive and self._locks.holds_exclusive(file, lock))
        self._locks.take(file, handle, lock, head.op == fuse.Op.SETLKW, head.unique)
        try:
            self._files.refresh(file)
        except BaseException:
            if not had:
                self._locks.give_up(file, lock)
            raise

    def _unlock(self, file: File, span: Lock) -> None:
        if self._locks.holds(file, span.family, span.owner):
            try:
                self._files.sync(file, mappings=self._locks.holds_exclusive(file, span))
            finally:
                self._locks.give_up(file, span)


def _decode(body: memoryview) -> tuple[int, int, Lock]:
    handle, owner, first, last, kind, pid, flags = fuse.LK_IN.unpack_from(body)
    family: Literal["flock", "fcntl"] = "flock" if flags & fuse.LK_FLOCK else "fcntl"
    return handle, kind, Lock("", owner, kind == fcntl.F_WRLCK, first, min(last + 1, END), family, pid)
