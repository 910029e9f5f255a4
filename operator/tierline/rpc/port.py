"""One port for several protocols, which a connection's first byte tells apart."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

log = logging.getLogger(__name__)

# It is given the first byte, which is still unread, and owns the socket.
Take = Callable[[bytes, socket.socket], Awaitable[object]]

_SILENT_SECONDS = 60
_REST_SECONDS = 0.1
_ACCEPTS_A_TURN = 64


@asynccontextmanager
async def accepting(listener: socket.socket, take: Take) -> AsyncIterator[None]:
    """Leaving the block closes the listener, and cancels each `take` that has not returned."""
    tasks: set[asyncio.Task[None]] = set()

    def spawn(work: Awaitable[None]) -> None:
        tasks.add(task := asyncio.ensure_future(work))
        task.add_done_callback(tasks.discard)

    async def accept() -> None:
        while True:
            await ready(listener)
            try:
                for _ in range(_ACCEPTS_A_TURN):
                    spawn(_hand_over(listener.accept()[0], take))
            except (BlockingIOError, ConnectionError):
                pass
            except OSError as error:  # such as too many open files
                log.warning("cannot accept a connection: %s", error)
                await asyncio.sleep(_REST_SECONDS)

    listener.setblocking(False)
    spawn(accept())
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        listener.close()


async def _hand_over(sock: socket.socket, take: Take) -> None:
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        async with asyncio.timeout(_SILENT_SECONDS):
            await ready(sock)
        if not (first := sock.recv(1, socket.MSG_PEEK)):
            raise ConnectionResetError
    except OSError:
        sock.close()
        return
    with suppress(OSError):  # the caller left, or has another key
        await take(first, sock)


async def ready(sock: socket.socket, writing: bool = False) -> None:
    """Wait until it can be read, or written."""
    loop, event, descriptor = asyncio.get_running_loop(), asyncio.Event(), sock.fileno()
    (loop.add_writer if writing else loop.add_reader)(descriptor, event.set)
    try:
        await event.wait()
    finally:
        (loop.remove_writer if writing else loop.remove_reader)(descriptor)
