"""Lets a caller act at the moment at which a body ends, while its reader is still at work."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any

from tierline.store import Body, Chunk


@asynccontextmanager
async def read_to_end(body: Body, read: Callable[[Body], Coroutine[Any, Any, None]]) -> AsyncIterator[Awaitable[None]]:
    """Entered once `read` has taken all of `body`. It gives the rest of that work, which ends with the block."""

    async def watched() -> AsyncIterator[Chunk]:
        async for chunk in body:
            yield chunk
        ended.set_result(None)

    ended = asyncio.get_running_loop().create_future()
    reading = asyncio.create_task(read(watched()))
    try:
        await asyncio.wait([reading, ended], return_when=asyncio.FIRST_COMPLETED)
        if reading.done():
            reading.result()
        yield reading
    finally:
        reading.cancel()
        await asyncio.gather(reading, return_exceptions=True)
