"""Runs the S3 endpoint."""

import asyncio
import resource
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from email.utils import formatdate
from functools import partial

from prometheus_client import REGISTRY

from tierline.s3.backend import Backend, Files
from tierline.s3.connection import Connection, ServerContext
from tierline.s3.limits import Timeouts
from tierline.s3.metrics import Metrics
from tierline.s3.part_digests import UploadNotes
from tierline.s3.router import Router


@asynccontextmanager
async def serve_s3(
    backend: Backend,
    listener: socket.socket,
    ready: Callable[[], bool],
    timeouts: Timeouts | None = None,
    notes: UploadNotes | None = None,
    files: Files | None = None,
) -> AsyncIterator[Callable[[], Connection]]:
    """Serve for the length of the block. Leaving it lets the requests under way finish.

    It yields what serves a connection that was accepted elsewhere.
    """
    timeouts = timeouts or Timeouts()
    _allow_open_files(4 * timeouts.connections)
    connections: set[Connection] = set()
    context = ServerContext(
        Router(backend, ready, timeouts, notes or UploadNotes(), files), timeouts, connections, Metrics(connections)
    )
    connection = partial(Connection, context)
    server = await asyncio.get_running_loop().create_server(connection, sock=listener, backlog=1024)
    clock = asyncio.create_task(_keep_time(context))
    try:
        REGISTRY.register(context.metrics)
        yield connection
    finally:
        server.close()
        try:
            await _drain(context)
        finally:
            clock.cancel()
            with suppress(KeyError):
                REGISTRY.unregister(context.metrics)


async def _keep_time(context: ServerContext) -> None:
    while True:
        context.date_line = f"Date: {formatdate(usegmt=True)}\r\n".encode()
        await asyncio.sleep(1)
        for connection in list(context.connections):
            connection.tick()


async def _drain(context: ServerContext) -> None:
    context.draining = True
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(context.timeouts.drain):
                while context.connections:
                    # A busy client is told "Connection: close" first, and so is not cut off as it sends.
                    await asyncio.sleep(0.1)
                    for connection in list(context.connections):
                        connection.close_if_idle()
    finally:
        if tasks := [task for connection in list(context.connections) if (task := connection.abort())]:
            await asyncio.wait(tasks, timeout=2)


def _allow_open_files(wanted: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))
