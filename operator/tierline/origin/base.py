"""What an origin offers beyond the common store interface."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from typing import NamedTuple, Protocol

from tierline.messages.config import DatasetConfig
from tierline.store import ALWAYS, Attributes, Body, Checksum, Chunk, Condition, FullStore, ObjectInfo, Part

# A request that was cut off may still land. Nothing newer follows it for this long.
GRACE_SECONDS = 1.0

Gate = Callable[[], Awaitable[None]]


async def open_gate() -> None:
    pass


class Guard(NamedTuple):
    """How a caller that orders a key's changes itself keeps one in its place."""

    # Awaited just before the step that commits, perhaps more than once. It raises to call the change off.
    gate: Gate = open_gate
    # Left to the origin. Unlike a write's `condition`, it costs no look-up and takes no lock.
    fence: Condition = ALWAYS


UNGUARDED = Guard()


class Traits(NamedTuple):
    """What an origin is known to do with writes."""

    # It gives the ETags that `etags` computes. A bucket encrypted with KMS does not.
    put_etags: bool = False
    multipart_etags: bool = False
    # It joins parts of unequal sizes. R2 does not.
    uneven_parts: bool = False
    deletes: bool = False
    # It honours a fence. MinIO ignores one on a delete.
    fenced_puts: bool = False
    fenced_completions: bool = False
    fenced_deletes: bool = False


class Origin(FullStore, Protocol):
    """A put, a completion or a delete is tried once. Only after `OutcomeUnknown` can it still land."""

    def read(
        self, info: ObjectInfo, start: int, stop: int, *, into: memoryview | None = None
    ) -> AsyncGenerator[Chunk, None]:
        """`into` is a place for the range, and ends where that does. Chunks that were put there are views of it."""

    def reconfigure(self, dataset: DatasetConfig) -> None:
        """Take new credentials. The Dataset's `location_of` must be the same as before."""

    def check_key(self, key: str) -> None:
        """Raise `InvalidArgument` if this origin can never hold the key."""

    async def check(self) -> None:
        """Raise a `StoreError` that names the cause if the origin cannot be read."""

    async def probe(self, name: str) -> Traits:
        """It may write to the origin, under keys that have `name` in them."""

    async def demands_checksums(self) -> bool:
        """Whether it refuses a body that comes without one, as a bucket with Object Lock does."""

    async def close(self) -> None: ...

    async def put(
        self,
        key: str,
        body: Body,
        size: int,
        attributes: Attributes,
        condition: Condition = ALWAYS,
        guard: Guard = UNGUARDED,
        md5: str | None = None,
        *,
        checksum: Checksum = "",
    ) -> ObjectInfo:
        """`md5` is the body's, in hexadecimal, if the caller knows it."""

    async def delete(self, key: str, guard: Guard = UNGUARDED) -> None: ...

    async def put_part(
        self, key: str, upload: str, number: int, body: Body, size: int, md5: str | None = None
    ) -> Part: ...

    async def complete_upload(
        self,
        key: str,
        upload: str,
        parts: Sequence[Part],
        condition: Condition = ALWAYS,
        guard: Guard = UNGUARDED,
        *,
        checksum: Checksum = "",
    ) -> ObjectInfo: ...
