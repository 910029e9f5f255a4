"""Objects and the operations on them. Every failure is a `StoreError`."""

from collections.abc import AsyncGenerator, AsyncIterable, Sequence
from typing import Protocol

from msgspec import Struct

from tierline.store.errors import NoSuchKey, PreconditionFailed

Chunk = bytes | bytearray | memoryview

# A body checks its length and checksums before it yields its last chunk, and raises if they are wrong.
# A store commits nothing until the body has ended, even when it is empty.
Body = AsyncIterable[Chunk]

# Lower-case headers kept with an object: content-type, cache-control, x-amz-meta-* and the like.
Attributes = dict[str, str]

# `ALGORITHM:BASE64` by S3's names, or empty for none. It ends in `-N` if it is a checksum of N parts' checksums.
Checksum = str


class ObjectInfo(Struct, frozen=True, array_like=True, gc=False):
    """One version of an object. The ETag has no quotes. Of `attributes`, a listing gives only a storage class."""

    key: str
    size: int
    etag: str
    modified: float
    attributes: Attributes = {}
    checksum: Checksum = ""


class Page(Struct, frozen=True):
    """Part of a listing, in UTF-8 byte order. The next part lies after `last`, which is None at the end."""

    objects: list[ObjectInfo]
    prefixes: list[str]
    last: str | None = None


class Part(Struct, frozen=True, array_like=True):
    number: int
    etag: str
    size: int = 0
    modified: float = 0.0


class OpenUpload(Struct, frozen=True, array_like=True):
    key: str
    id: str
    begun: float


class Condition(Struct, frozen=True):
    """What must hold for a write to commit: `If-None-Match: *` or `If-Match`."""

    absent: bool = False
    etag: str | None = None

    @staticmethod
    def still(current: ObjectInfo | None) -> "Condition":
        """That the key is as it was seen."""
        return Condition(etag=current.etag) if current else Condition(absent=True)

    def check(self, key: str, current: ObjectInfo | None) -> None:
        if self.absent and current:
            raise PreconditionFailed(f"{key} already exists")
        if self.etag is not None:
            if not current:
                raise NoSuchKey(f"{key} does not exist")
            if self.etag not in ("*", current.etag):
                raise PreconditionFailed(f"{key} has another ETag")


ALWAYS = Condition()


class Store(Protocol):
    """One bucket."""

    async def head(self, key: str) -> ObjectInfo: ...

    def read(self, info: ObjectInfo, start: int, stop: int) -> AsyncGenerator[Chunk, None]:
        """Exactly bytes [start, stop) of that version, as they arrive, or `VersionChanged`."""

    async def list_page(self, prefix: str, delimiter: str, after: str, limit: int) -> Page:
        """Up to `limit` keys and common prefixes that sort after `after`."""

    async def put(
        self, key: str, body: Body, size: int, attributes: Attributes, condition: Condition = ALWAYS
    ) -> ObjectInfo: ...

    async def delete(self, key: str) -> None:
        """A key that does not exist is no error."""

    async def begin_upload(self, key: str, attributes: Attributes) -> str:
        """The id works on every node, and after a slave restarts."""

    async def put_part(self, key: str, upload: str, number: int, body: Body, size: int) -> Part: ...

    async def list_parts(self, key: str, upload: str) -> list[Part]: ...

    async def complete_upload(
        self, key: str, upload: str, parts: Sequence[Part], condition: Condition = ALWAYS
    ) -> ObjectInfo:
        """Only the number and ETag of each part count."""

    async def abort_upload(self, key: str, upload: str) -> None: ...


class FullStore(Store, Protocol):
    """A store that also keeps checksums and lists its uploads, as all of Tierline's own do."""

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
        """`checksum` is trusted, and kept if the store can. For a bare `ALGORITHM` the store works it out."""

    async def complete_upload(
        self, key: str, upload: str, parts: Sequence[Part], condition: Condition = ALWAYS, *, checksum: Checksum = ""
    ) -> ObjectInfo: ...

    async def list_uploads(self, prefix: str) -> list[OpenUpload]:
        """All whose keys begin with `prefix`, in any order."""
