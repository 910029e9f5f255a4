"""What a Dataset's S3 origin does by itself for one key: versions, tags and copies."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar, cast
from urllib.parse import parse_qsl

from msgspec.structs import replace

from tierline.origin.s3.copies import CopySource
from tierline.origin.s3.store import S3Origin
from tierline.s3.headers import TAGGING
from tierline.s3.markers import is_marker
from tierline.s3.tagging import Tags
from tierline.slave.dataset import Dataset
from tierline.store import ALWAYS, Attributes, Chunk, Condition, ObjectInfo, Part, StoreError
from tierline.store.errors import NoSuchKey, may_pass

Made = TypeVar("Made")


@dataclass(frozen=True)
class OriginObject:
    dataset: Dataset
    key: str
    version: str
    # Awaits a change of the key, and has every slave forget what it replaced.
    commit: Callable[[Awaitable[ObjectInfo]], Awaitable[ObjectInfo]]
    forget: Callable[[], Awaitable[None]]

    @property
    def is_pooled(self) -> bool:
        return self.dataset.pool is not None

    @property
    def server(self) -> str:
        return self.dataset.server

    @property
    def _origin(self) -> S3Origin:
        return cast(S3Origin, self.dataset.origin)

    async def head(self) -> ObjectInfo:
        return await self._origin.head(self.key, self.version)

    def read(self, info: ObjectInfo, start: int, stop: int) -> AsyncGenerator[Chunk, None]:
        return self._origin.read(replace(info, key=self.key), start, stop, self.version)

    async def get_tags(self) -> Tags:
        if await self._is_buffered():
            return parse_qsl((await self.dataset.head(self.key)).attributes.get(TAGGING, ""), keep_blank_values=True)
        try:
            return await self._origin.get_tags(self.key, self.version)
        except StoreError as error:
            if error.status != 501:
                raise
        await self.head()
        return []  # this origin has no tags

    async def set_tags(self, tags: Tags) -> None:
        if self.dataset.pool:
            await self.dataset.pool.settle(self.key)
        await self._origin.set_tags(self.key, tags, self.version)
        await self.forget()

    async def copy(
        self, source: "OriginObject", info: ObjectInfo, attributes: Attributes, condition: Condition, algorithm: str
    ) -> ObjectInfo | None:
        # A pool holds these back until the writes before them are flushed.
        is_ordered = condition != ALWAYS or is_marker(self.key, info.size)
        if (self.is_pooled and is_ordered) or not await self._reaches(source) or await self._is_buffered():
            return None
        copy = self._origin.copy(source._as_source(info), self.key, attributes, condition, algorithm)
        return await _unless_refused(self.commit(copy))

    async def copy_part(
        self, source: "OriginObject", info: ObjectInfo, start: int, stop: int, upload: str, number: int
    ) -> Part | None:
        if self.is_pooled or not await self._reaches(source):  # then the upload is the pool's
            return None
        copy = self._origin.copy_part(source._as_source(info), start, stop, self.key, upload, number)
        return await _unless_refused(copy)

    async def _is_buffered(self) -> bool:
        return not self.version and self.dataset.pool is not None and await self.dataset.pool.has_record(self.key)

    async def _reaches(self, source: "OriginObject") -> bool:
        return source.server == self.server and not await source._is_buffered()

    def _as_source(self, info: ObjectInfo) -> CopySource:
        async def is_current() -> bool:
            with suppress(NoSuchKey):
                if (await self.head()).etag == info.etag:
                    return True
            self.dataset.forget(self.key)
            return False

        return CopySource(self._origin.address_of(self.key, self.version), info.etag, info.size, is_current)


async def _unless_refused(copy: Awaitable[Made]) -> Made | None:
    """The source may be closed to the target's identity, say. A refusal that a read and a write share comes again."""
    try:
        return await copy
    except StoreError as error:
        if not may_pass(error):
            return None
        raise
