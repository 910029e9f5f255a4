"""What the endpoint asks of whoever holds the data."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from typing import Protocol, Self, cast

from msgspec import Struct

from tierline.s3.errors import not_implemented
from tierline.s3.file_messages import FileRequest
from tierline.s3.tagging import Tags
from tierline.s3.wants import Want
from tierline.store import Attributes, Chunk, Condition, FullStore, ObjectInfo, Part
from tierline.store.loans import Lending


class Bucket(FullStore, Protocol):
    """A store that can also answer a hit without awaiting anything."""

    @property
    def writable(self) -> bool: ...

    def head_now(self, key: str, want: Want) -> ObjectInfo | None:
        """What `look_up` would return, or None if that needs I/O."""

    def read_now(self, info: ObjectInfo, start: int, stop: int) -> Sequence[Chunk] | None:
        """What `read` would yield, or None if that means waiting. The chunks stay valid while referenced."""


class Caches(Protocol):
    async def look_up(self, key: str, want: Want, to_read: bool) -> ObjectInfo:
        """As `head`. With `to_read` the caller goes on to read the whole object, so one request may do for both."""


class Lends(Protocol):
    def lend(self, info: ObjectInfo, start: int, stop: int) -> Lending:
        """As `read`, for a reader with a socket."""


async def look_up(bucket: Bucket, key: str, want: Want, to_read: bool = False) -> ObjectInfo:
    # Here and below, `isinstance` of a protocol would cost as much as the rest of a small read.
    return await (cast(Caches, bucket).look_up(key, want, to_read) if hasattr(bucket, "look_up") else bucket.head(key))


def lend(bucket: Bucket, info: ObjectInfo, start: int, stop: int) -> Lending:
    return cast(Lends, bucket).lend(info, start, stop) if hasattr(bucket, "lend") else bucket.read(info, start, stop)


class OriginObject(Protocol):
    """A key, or one version of it, with what only an S3 origin can do."""

    @property
    def is_pooled(self) -> bool:
        """Whether a write of it may be acknowledged before the origin has seen it."""

    @property
    def server(self) -> str: ...

    async def head(self) -> ObjectInfo: ...

    def read(self, info: ObjectInfo, start: int, stop: int) -> AsyncGenerator[Chunk, None]: ...

    async def get_tags(self) -> Tags: ...

    async def set_tags(self, tags: Tags) -> None: ...

    async def copy(
        self, source: Self, info: ObjectInfo, attributes: Attributes, condition: Condition, algorithm: str
    ) -> ObjectInfo | None:
        """None if the origin cannot make this copy by itself. Nothing has then been written."""

    async def copy_part(
        self, source: Self, info: ObjectInfo, start: int, stop: int, upload: str, number: int
    ) -> Part | None: ...


class HasOrigin(Protocol):
    def at_origin(self, key: str, version: str, writing: bool) -> OriginObject | None: ...


def at_origin(bucket: object, key: str, version: str = "", writing: bool = False) -> OriginObject | None:
    """None unless the key's origin is S3."""
    return cast(HasOrigin, bucket).at_origin(key, version, writing) if hasattr(bucket, "at_origin") else None


def version_at_origin(bucket: object, key: str, version: str) -> OriginObject | None:
    """None if the request means the current version, which `null` does where the origin cannot be asked."""
    found = at_origin(bucket, key, version) if version else None
    if version in ("", "null") and (not found or found.is_pooled):
        return None
    if not found:
        raise not_implemented("object versions on this kind of origin")
    return found


# Answers a mount's call about the bucket of that name.
Files = Callable[[str, Bucket, FileRequest], Awaitable[Struct | None]]


class Backend(Protocol):
    def bucket(self, name: str, caller: str) -> Bucket:
        """The bucket as one access key id uses it, or `NoSuchBucket`. Called for every request."""

    def bucket_names(self) -> list[str]: ...

    def created(self, name: str) -> float:
        """When one of `bucket_names` came to be."""

    def secret_for(self, access_key_id: str) -> str | None: ...
