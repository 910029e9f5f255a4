"""What the endpoint asks of whoever holds the data."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from tierline.s3.wants import Want
from tierline.store import Chunk, FullStore, ObjectInfo


class Bucket(FullStore, Protocol):
    """A store that can also answer a hit without awaiting anything."""

    @property
    def writable(self) -> bool: ...

    def head_now(self, key: str, want: Want) -> ObjectInfo | None:
        """What `look_up` would return, or None if that needs I/O."""

    def read_now(self, info: ObjectInfo, start: int, stop: int) -> Sequence[Chunk] | None:
        """What `read` would yield, or None if that means waiting. The chunks stay valid while referenced."""


@runtime_checkable
class Caches(Protocol):
    async def look_up(self, key: str, want: Want, to_read: bool) -> ObjectInfo:
        """As `head`. With `to_read` the caller goes on to read the whole object, so one request may do for both."""


async def look_up(bucket: Bucket, key: str, want: Want, to_read: bool = False) -> ObjectInfo:
    return await (bucket.look_up(key, want, to_read) if isinstance(bucket, Caches) else bucket.head(key))


class Backend(Protocol):
    def bucket(self, name: str, caller: str) -> Bucket:
        """The bucket as one access key id uses it, or `NoSuchBucket`. Called for every request."""

    def bucket_names(self) -> list[str]: ...

    def created(self, name: str) -> float:
        """When one of `bucket_names` came to be."""

    def secret_for(self, access_key_id: str) -> str | None: ...
