"""A GET that was sent in place of a look-up. Its body waits here for the fetch of the object's first block."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack, suppress

from tierline.slave.blocks import BlockId
from tierline.store import Body, Chunk
from tierline.store.errors import ServiceUnavailable


class Opening:
    def __init__(self) -> None:
        # Set once the reply has come and its fetch is listed, or there will be none.
        self.answered = asyncio.Event()
        self.connection = AsyncExitStack()
        self.block: BlockId | None = None
        self.body: Body | None = None

    async def read(self) -> AsyncGenerator[Chunk, None]:
        """The block, or as much as comes of it. The connection is the caller's from here on."""
        assert self.block
        assert self.body
        left = self.block.size
        with suppress(ServiceUnavailable):
            async with self.connection.pop_all():
                async for chunk in self.body:
                    yield chunk[:left]
                    left -= len(chunk)
                    if left <= 0:
                        return
