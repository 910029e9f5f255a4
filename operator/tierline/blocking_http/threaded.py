"""A request from an event loop, whose reply a thread receives straight into the caller's buffer.

The thread only counts what it has received, and the loop looks at that count now and then. So a fast reply wakes the
loop once or twice, and the first bytes of a slow one are still passed on early.
"""

import asyncio
import socket
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

from tierline.blocking_http.bodies import Body
from tierline.blocking_http.connection import Wire, parse_headers
from tierline.blocking_http.pool import Pool
from tierline.bulk_threads import bulk_threads
from tierline.store import Chunk

Result = TypeVar("Result")

_FIRST_LOOK, _LATER_LOOKS = 0.004, 0.04
# In the middle of a reply its thread sleeps until this much has come, rather than wake for each packet.
_BATCH = 256 * 1024
# Each reply has a large buffer, so the callers' memory bounds the threads long before this does.
_receivers = bulk_threads(4096, "receive")


class ThreadedPool(Pool):
    """For one event loop."""

    _clearing: asyncio.TimerHandle | None = None

    async def ask(self, request: bytes, silence: float) -> "ThreadedReply":
        """The request may be sent twice. `silence` is how long the server may send nothing."""
        reply = ThreadedReply(self, silence)
        try:
            await reply.ask(request)
        except BaseException:
            reply.close()
            raise
        return reply

    def clear_once_idle(self) -> None:
        if self._clearing:
            self._clearing.cancel()
        self._clearing = asyncio.get_running_loop().call_later(self._idle, self.clear)


class ThreadedReply:
    """Failures are raised as `OSError`."""

    def __init__(self, pool: ThreadedPool, silence: float) -> None:
        self.status = 0
        # By names in lower case.
        self.headers: dict[str, str] = {}
        self.content_length: int | None = None
        self._pool, self._silence = pool, silence
        self._wire: Wire | None = None
        self._job: Future[Any] | None = None
        self._received = 0
        self._reusable = self._closed = self._cut = False

    async def __aenter__(self) -> "ThreadedReply":
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    async def ask(self, request: bytes) -> None:
        await self._start(partial(self._ask, request))

    async def pieces(self, into: memoryview | None = None) -> AsyncGenerator[Chunk, None]:
        """The body. If it is as long as `into`, it goes there, and the pieces are views of that."""
        if into is None or self.content_length != len(into):
            assert self._wire
            body = iter(Body(self._wire, self._head.length, self._head.chunked))
            while piece := await self._start(partial(next, body, b"")):
                yield piece
            self._reusable = self.content_length is not None
            return
        job, given, pause = self._start(partial(self._fill, into)), 0, _FIRST_LOOK
        try:
            while given < len(into):
                await asyncio.wait([job], timeout=pause)
                if self._received == len(into):
                    await job  # so that the connection is free before the caller has the last byte
                ended = job.done()  # first, or bytes that come just before a failure would be missed
                if (received := self._received) > given:
                    yield into[given:received]
                    given = received
                elif ended:
                    job.result()
                else:
                    self._wake_for(1)  # less than a batch may be waiting
                pause = min(4 * pause, _LATER_LOOKS)
        finally:
            if not (job.cancel() or job.cancelled()):
                job.exception()  # or asyncio would report it

    def close(self) -> None:
        if self._closed or not self._job:
            return
        self._closed = True
        if self._wire and not self._job.done():
            with suppress(OSError):  # not SSLSocket's own, after which the thread would read past the decryption
                socket.socket.shutdown(self._wire.sock, socket.SHUT_RDWR)
            self._cut = True
        self._job.add_done_callback(self._let_go)
        self._pool.clear_once_idle()

    def _let_go(self, _: object) -> None:
        if self._wire and self._reusable and not (self._cut or self._head.closes):
            self._pool.keep(self._wire)
        elif self._wire:
            self._wire.sock.close()

    def _start(self, work: Callable[[], Result]) -> asyncio.Future[Result]:
        def run() -> Result:
            try:
                return work()
            except BlockingIOError:  # how the kernel reports its own timeout
                raise TimeoutError("timed out") from None

        self._job = _receivers.submit(run)
        return asyncio.wrap_future(self._job)

    def _ask(self, request: bytes) -> None:
        if kept := self._pool.take(repeatable=True):
            try:
                return self._ask_on(kept, request)
            except (TimeoutError, BlockingIOError):
                raise
            except OSError:  # the server had closed it
                kept.sock.close()
        return self._ask_on(self._pool.connect(patience=self._silence), request)

    def _ask_on(self, wire: Wire, request: bytes) -> None:
        self._wire = wire
        if self._closed:
            raise ConnectionAbortedError
        wire.set_timeout(self._silence)
        wire.sock.sendall(request)
        self._head = head = wire.reply_head()
        self.status, self.content_length = head.status, head.length
        lines = parse_headers(head.lines.removesuffix(b"\r\n"))
        self.headers = {name.decode(): value.decode(errors="surrogateescape") for name, value in lines.items()}

    def _fill(self, into: memoryview) -> None:
        assert self._wire
        sock, early, size = self._wire.sock, self._wire.take(len(into)), len(into)
        into[: len(early)] = early
        self._received = done = len(early)
        # TLS gives 16 KiB a call, and `SSLSocket`'s own methods would double the time spent under Python's lock.
        receive: Callable[[memoryview], int]
        receive = sock.recv_into if self._wire.plain else partial(cast(Any, sock)._sslobj.read, size)
        for stop, batch in (min(size, _BATCH), 1), (size - 2 * _BATCH, _BATCH), (size, 1):
            self._wake_for(batch)
            while done < stop:
                if not (count := receive(into[done:])):
                    raise ConnectionError("the connection was closed")
                self._received = done = done + count
        self._reusable = True

    def _wake_for(self, size: int) -> None:
        """Only with TLS, which waits in `poll`. A plain `recv` would not notice that it is lowered."""
        if self._wire and not self._wire.plain:
            self._wire.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, size)
