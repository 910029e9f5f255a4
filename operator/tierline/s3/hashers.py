"""Works out a fast body's checksums in a thread, while the loop passes the body on."""

import asyncio
from collections.abc import Sequence

from tierline.bulk_threads import bulk_threads
from tierline.s3.checksums import Hasher
from tierline.store import Chunk

_WORTH_A_THREAD = 128 * 1024
_threads = bulk_threads(8, "hash")


class Hashers:
    def __init__(self, hashers: Sequence[Hasher]) -> None:
        self._hashers = hashers
        self._job: asyncio.Future[None] | None = None

    async def update(self, chunk: Chunk) -> None:
        """The chunk must not change afterwards."""
        await self.catch_up()
        if self._hashers and len(chunk) >= _WORTH_A_THREAD:
            self._job = asyncio.wrap_future(_threads.submit(self._hash, chunk))
        else:
            self._hash(chunk)

    async def catch_up(self) -> None:
        if self._job:
            await self._job
            self._job = None

    def _hash(self, chunk: Chunk) -> None:
        for hasher in self._hashers:
            hasher.update(chunk)
