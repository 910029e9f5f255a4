"""The threads that take requests from the kernel.

Warm requests are served fastest by one thread, since handing the interpreter from one to another costs more than a
request does. So a look-up, an open or a short read does not hold its thread while the endpoint thinks: it is put aside
until its reply begins. Other requests do, as does a slow reply. So a monitor adds threads while all are busy and some
are stuck, and the extra ones leave once none has been stuck for a while.
"""

import errno
import mmap
import os
import select
import threading
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from typing import TypeVar

from tierline.mount.protocol import MAX_REQUEST

T = TypeVar("T")
# Work that yields a socket before it waits to read from it. It may go on at once or later, in any thread, so it holds
# no lock then. A `TimeoutError` is thrown into it if the socket stays silent.
Steps = Generator[int, None, T]

MAX_THREADS = 64
_STUCK_SECONDS, _LONE_SECONDS = 0.004, 0.02
# For a lone thread that is at work, or waits only for a CPU. More threads would slow it down.
_BUSY_SECONDS = 0.05
_CALM_SECONDS = 0.1
_SPARE_SECONDS = 1
_READABLE = select.EPOLLIN | select.EPOLLONESHOT


class Workers:
    def __init__(self, device: int, most: int, timeout: float) -> None:
        """There are at most `most` threads, and about as many requests put aside, each for up to `timeout` seconds."""
        self._device, self._most, self._timeout = device, most, timeout
        self._events = select.epoll()
        # For each thread, when it took its work, or 0 while it waits for some.
        self._began: dict[threading.Thread, float] = {}
        # By socket, what was put aside and its deadline. Whoever pops an entry owns it.
        self._waiting: dict[int, tuple[Steps[None], float]] = {}
        self._last_stuck = self._spare_until = 0.0
        self._active = threading.Event()
        self._counting = threading.Lock()
        self._ended: OSError | None = None

    def run(self, serve: Callable[[memoryview], Steps[None]]) -> None:
        """Until the file system is unmounted, or its connection aborted. A request's bytes last for one step."""
        self._serve = serve
        os.set_blocking(self._device, False)
        self._events.register(self._device, select.EPOLLIN)
        self._grow_to(1)
        in_use = False
        while not self._ended:
            self._active.wait(_CALM_SECONDS if in_use else None)
            # Each look takes the interpreter from a worker. A lone one has announced no wait, so it is seldom stuck.
            time.sleep(_STUCK_SECONDS if len(self._began) > 1 else _LONE_SECONDS)
            self._active.clear()
            began, now = list(self._began.values()), time.monotonic()
            if all(began):
                self._active.set()
                stuck = sum(now - one >= _STUCK_SECONDS for one in began)
                if stuck and (len(began) > 1 or now - min(began) > _BUSY_SECONDS or not self._any_runnable()):
                    self._last_stuck = now
                    self._grow_to(len(began) + stuck)
            in_use = any(began) or bool(self._waiting)
            self._wake_overdue(now)
        if self._ended.errno not in (errno.ENODEV, errno.ECONNABORTED):
            raise self._ended

    def keep_spare(self) -> None:
        """A thread is about to wait, if perhaps too briefly for the monitor to notice."""
        self._spare_until = time.monotonic() + _SPARE_SECONDS
        if len(self._began) < 2:
            self._grow_to(2)

    def _grow_to(self, count: int) -> None:
        with self._counting:
            while len(self._began) < min(count, self._most):
                self._began[thread := threading.Thread(target=self._work, name="mount", daemon=True)] = 0.0
                try:
                    thread.start()
                except RuntimeError:  # the job's own threads count against the same limit
                    del self._began[thread]
                    if not self._began:
                        raise
                    return

    def _any_runnable(self) -> bool:
        for thread in list(self._began):
            with suppress(OSError), open(f"/proc/self/task/{thread.native_id}/stat", "rb", buffering=0) as stat:
                if stat.read(256).rpartition(b") ")[2].startswith(b"R"):
                    return True
        return False

    def _wake_overdue(self, now: float) -> None:
        for sock, (_, deadline) in self._waiting.copy().items():
            if deadline <= now:
                with suppress(OSError):  # its reply has just come
                    self._events.modify(sock, _READABLE | select.EPOLLOUT)

    def _work(self) -> None:
        me = threading.current_thread()
        buffer = memoryview(mmap.mmap(-1, MAX_REQUEST, mmap.MAP_PRIVATE))
        device, began, active, buffers = self._device, self._began, self._active, [buffer]
        while True:
            [(source, events)] = self._events.poll(-1, 1)
            began[me] = now = time.monotonic()
            if not active.is_set():
                active.set()
            if source == device:
                try:
                    size = os.readv(device, buffers)
                except (BlockingIOError, FileNotFoundError):  # another thread took it, or its caller gave up
                    pass
                except OSError as error:
                    self._ended = error
                    active.set()
                    return
                else:
                    steps = self._serve(buffer[:size])
                    if (sock := next(steps, None)) is not None:
                        self._put_aside(steps, sock)
            elif waiting := self._waiting.pop(source, None):
                steps, deadline = waiting
                silent = events == select.EPOLLOUT and deadline <= now
                if (sock := _time_out(steps) if silent else next(steps, None)) is not None:
                    self._put_aside(steps, sock)
            began[me] = 0.0
            if len(began) > 1 and now - self._last_stuck > _CALM_SECONDS and self._leaves(me, now):
                return

    def _put_aside(self, steps: Steps[None], sock: int) -> None:
        if len(self._waiting) < self._most:
            self._waiting[sock] = entry = steps, time.monotonic() + self._timeout
            try:
                self._watch(sock)
                return
            except OSError:  # the user has too many watches, or a stale event has let another thread go on with it
                if self._waiting.get(sock) is not entry or not (waiting := self._waiting.pop(sock, None)):
                    return
                steps = waiting[0]
        for _ in steps:
            pass

    def _watch(self, sock: int) -> None:
        try:
            self._events.modify(sock, _READABLE)
        except FileNotFoundError:
            self._events.register(sock, _READABLE)

    def _leaves(self, me: threading.Thread, now: float) -> bool:
        with self._counting:
            if leaves := len(self._began) > (2 if now < self._spare_until else 1):
                del self._began[me]
            return leaves


def _time_out(steps: Steps[None]) -> int | None:
    try:
        return steps.throw(TimeoutError("timed out"))
    except StopIteration:
        return None
