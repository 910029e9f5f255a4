"""What an origin offers beyond the common store interface."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextvars import ContextVar
from typing import Protocol

from tierline.s3.errors import IncompleteBody
from tierline.store import Body, Chunk, Store
from tierline.wire.config import DatasetConfig

# An S3 origin awaits this before each attempt at a change. It raises if the caller has lost the right to make it.
before_change: ContextVar[Callable[[], Awaitable[None]] | None] = ContextVar("before_change", default=None)


class Origin(Store, Protocol):
    def reconfigure(self, dataset: DatasetConfig) -> None:
        """Take new credentials. The Dataset's `location_of` must be the same as before."""

    def check_key(self, key: str) -> None:
        """Raise `InvalidArgument` if this origin can never hold the key."""

    async def check(self) -> None:
        """Raise a `StoreError` that names the cause if the origin cannot be read."""

    async def etags_foreseeable(self, multipart: bool = True) -> bool:
        """Whether a PUT, and with `multipart` also an upload in parts, gets the ETag that `etags` computes.

        Finding out may write to the origin, once.
        """

    async def close(self) -> None: ...


async def exactly(body: Body, size: int) -> AsyncIterator[Chunk]:
    """The body, whose last byte is passed on only once it has ended well and at that size."""
    last: Chunk = b""
    seen = 0
    async for chunk in body:
        seen += len(chunk)
        if seen > size:
            break
        if seen < size:
            yield chunk
        elif chunk:
            last = chunk
    if seen != size:
        raise IncompleteBody(f"the body does not have the stated {size} bytes")
    if last:
        yield last
