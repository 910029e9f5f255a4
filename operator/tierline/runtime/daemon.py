"""What a role is handed when it starts, and the helpers that keep it running.

A role is an async context manager over a `Daemon`: ready once entered, drained when left. So it runs the
same alone in a pod and beside the other roles under `tierline serve`.
"""

import asyncio
import logging
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from typing import Any

import uvloop

from tierline.messages.config import LiveConfig
from tierline.rpc.address import join_address, listen
from tierline.rpc.client import RpcClient
from tierline.rpc.server import RpcServer
from tierline.runtime.learned_state import LearnedState
from tierline.runtime.logs import log_as_json
from tierline.store import StoreError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Daemon:
    config: LiveConfig
    server: RpcServer
    client: RpcClient
    learned_state: LearnedState
    node: str
    # Where other daemons reach `server`.
    address: str


@asynccontextmanager
async def open_daemon(
    config: LiveConfig, learned_state: LearnedState, node: str, bind: str, host: str = "127.0.0.1"
) -> AsyncIterator[Daemon]:
    server = RpcServer(lambda: config.current.key, lambda: config.current.encryption)
    with listen(bind) as listener:
        address = join_address(host, listener.getsockname()[1])
        client = RpcClient(config.current.key, encrypted=config.current.encryption)
        async with client, server.serving(listener):

            async def follow_key() -> None:
                async for version in config.versions():
                    client.key, client.encrypted = version.key, version.encryption

            async with background(follow_key()):
                yield Daemon(config, server, client, learned_state, node, address)


@asynccontextmanager
async def background(*work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Run `work` for the length of the block. If any of it fails, so does the block."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(one) for one in work]
            try:
                yield
            finally:
                for task in tasks:
                    task.cancel()
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from errors.exceptions[0].__cause__


async def every(seconds: float, step: Callable[[], Awaitable[object]]) -> None:
    """Repeat `step` for ever. A failure is logged once, until it changes or clears."""
    last = None
    while True:
        try:
            await step()
            last = None
        except Exception as error:
            if repr(error) != last:
                expected = isinstance(error, StoreError | OSError)
                log.warning("%s: %s", getattr(step, "__qualname__", "step"), error, exc_info=not expected)
            last = repr(error)
        await asyncio.sleep(seconds)


def run_until_signalled(role: str, service: AbstractAsyncContextManager[object], for_people: bool = False) -> None:
    async def main() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with service:
            await stop.wait()

    if for_people:
        logging.basicConfig(level=logging.WARNING, format="%(levelname)s: %(message)s")
    else:
        log_as_json(role)
    uvloop.run(main())
