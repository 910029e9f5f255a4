"""A Dataset on a file system, where links give one file several keys.

What is known of a file, and a pool's record of it, are kept under its real key alone, so a write through any is seen
through all. Blocks stay under the key that was read, which is the one that jobs are placed and prefetched by.
"""

import asyncio
from collections.abc import Awaitable, Sequence
from contextlib import suppress
from typing import TypeVar, cast

from msgspec.structs import replace

from tierline.origin.files import FileOrigin
from tierline.s3.wants import Want
from tierline.slave.s3_backend import CachedBucket
from tierline.store import ALWAYS, Attributes, Body, Checksum, Condition, ObjectInfo, Part
from tierline.store.errors import InvalidArgument, ServiceUnavailable

T = TypeVar("T")

_SECONDS = 2.0


class LinkedBucket(CachedBucket):
    async def look_up(self, key: str, want: Want, to_read: bool) -> ObjectInfo:
        if info := self.head_now(key, want):
            return info
        real = key
        with suppress(InvalidArgument):  # the look-up says that there is no such key
            real = await self._real(key)
        info = await super().look_up(real, want, to_read)
        if real == key or (self.dataset.pool and await self.dataset.pool.has_record(real)):
            return info
        return replace(info, key=key)

    async def put(
        self,
        key: str,
        body: Body,
        size: int,
        attributes: Attributes,
        condition: Condition = ALWAYS,
        *,
        checksum: Checksum = "",
    ) -> ObjectInfo:
        return await super().put(await self._real(key), body, size, attributes, condition, checksum=checksum)

    async def delete(self, key: str) -> None:
        pool = self.dataset.pool
        is_link = await self.unless_away(self.origin.deletes_a_link(key), False) if pool else False
        await super().delete(key)
        if pool and is_link:  # a write that took the delete's place in the pool would go through the link
            await pool.settle(key)

    async def begin_upload(self, key: str, attributes: Attributes) -> str:
        return await super().begin_upload(await self._real(key), attributes)

    async def put_part(self, key: str, upload: str, number: int, body: Body, size: int) -> Part:
        return await super().put_part(await self._real(key), upload, number, body, size)

    async def list_parts(self, key: str, upload: str) -> list[Part]:
        return await super().list_parts(await self._real(key), upload)

    async def complete_upload(
        self, key: str, upload: str, parts: Sequence[Part], condition: Condition = ALWAYS, *, checksum: Checksum = ""
    ) -> ObjectInfo:
        return await super().complete_upload(await self._real(key), upload, parts, condition, checksum=checksum)

    async def abort_upload(self, key: str, upload: str) -> None:
        await super().abort_upload(await self._real(key), upload)

    @property
    def origin(self) -> FileOrigin:
        return cast(FileOrigin, self.dataset.origin)

    async def _real(self, key: str) -> str:
        return await self.unless_away(self.origin.real_key(key), key)

    async def unless_away(self, question: Awaitable[T], otherwise: T) -> T:
        """An origin that hangs or is down must not stop a pool."""
        if not self.dataset.pool:
            return await question
        try:
            return await promptly(question)
        except ServiceUnavailable:
            return otherwise


async def promptly(question: Awaitable[T]) -> T:
    """An origin that hangs counts as one that is down."""
    task = asyncio.ensure_future(question)
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    await asyncio.wait([task], timeout=_SECONDS)
    if not task.done():
        task.cancel()  # it ends only when its thread does
        raise ServiceUnavailable(f"the origin has not answered within {_SECONDS:g} s")
    return task.result()
