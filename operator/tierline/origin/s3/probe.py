"""Finds out how an S3 origin treats writes, by trying them on keys of its own."""

import asyncio
import hashlib
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import suppress

from tierline.origin.base import Guard, Origin, Traits
from tierline.origin.etags import MIN_PART_SIZE, multipart_etag
from tierline.origin.flush import flush_object
from tierline.store import ALWAYS, Condition, ObjectInfo, Part, StoreError
from tierline.store.errors import NoSuchKey, PreconditionFailed, may_pass

# Listings hide the keys that start with it.
PROBE_KEY = ".tierline-etag-probe"
_DATA = b"Tierline writes this object to see how the origin treats it, and then deletes it.\n"
_MD5 = hashlib.md5(_DATA, usedforsecurity=False).hexdigest()
_ABSENT, _OTHER_ETAG = Condition(absent=True), Condition(etag="0" * 32)


async def probe(origin: Origin, name: str) -> Traits:
    """Probers that may run at once need different names. One that keeps its name cleans up after its own crash."""
    key = f"{PROBE_KEY}-{name}"
    # It goes first, so that an origin that refuses all writes is asked only once.
    put_etags, fenced_puts = await _try_write(origin, f"{key}-put", None, _MD5)
    deletes, fenced_deletes = await _try_delete(origin, f"{key}-put")
    if not put_etags:
        return Traits()
    (multipart_etags, fenced_completions), uneven_parts = await asyncio.gather(
        _try_write(origin, f"{key}-parts", [len(_DATA)], multipart_etag([Part(1, _MD5)])),
        _try_uneven_parts(origin, f"{key}-uneven"),
    )
    if deletes:
        await asyncio.gather(*(_succeeds(origin.delete(f"{key}-{kind}")) for kind in ("parts", "uneven")))
    return Traits(put_etags, multipart_etags, uneven_parts, deletes, fenced_puts, fenced_completions, fenced_deletes)


async def _try_write(origin: Origin, key: str, part_sizes: Sequence[int] | None, etag: str) -> tuple[bool, bool]:
    """Whether the write gets that ETag, and whether it can be fenced."""

    async def read(start: int, stop: int) -> AsyncIterator[bytes]:
        yield _DATA[start:stop]

    def write(fence: Condition) -> Awaitable[ObjectInfo]:
        return flush_object(origin, ObjectInfo(key, len(_DATA), etag, 0.0), part_sizes, read, Guard(fence=fence))

    try:
        etags = {(await write(ALWAYS)).etag}
    except StoreError as error:
        if error.status in (405, 501):  # it has no such write, and asking again will not change that
            return False, False
        raise
    with suppress(NoSuchKey):  # another pool's probe has deleted it
        etags.add((await origin.head(key)).etag)
    if etags != {etag}:
        return False, False
    return True, await _is_stopped(write, _ABSENT) and await _is_fenced(write, etag)


async def _try_delete(origin: Origin, key: str) -> tuple[bool, bool]:
    """Whether the credentials allow a delete, and whether it can be fenced."""
    if await _is_fenced(lambda fence: origin.delete(key, Guard(fence=fence)), _MD5):
        return True, True
    return await _succeeds(origin.delete(key)), False


async def _try_uneven_parts(origin: Origin, key: str) -> bool:
    async def zeros(start: int, stop: int) -> AsyncIterator[bytes]:
        for at in range(start, stop, 1 << 18):
            yield bytes(min(1 << 18, stop - at))

    sizes = [MIN_PART_SIZE, MIN_PART_SIZE + 1, 1]
    return await _succeeds(flush_object(origin, ObjectInfo(key, sum(sizes), "", 0.0), sizes, zeros))


async def _is_fenced(change: Callable[[Condition], Awaitable[object]], etag: str) -> bool:
    return await _is_stopped(change, _OTHER_ETAG) and await _succeeds(change(Condition(etag=etag)))


async def _is_stopped(change: Callable[[Condition], Awaitable[object]], fence: Condition) -> bool:
    return isinstance(await _refusal(change(fence)), PreconditionFailed)


async def _succeeds(change: Awaitable[object]) -> bool:
    return await _refusal(change) is None


async def _refusal(change: Awaitable[object]) -> StoreError | None:
    """An outage says nothing about the origin's ways, so it is raised."""
    try:
        await change
    except StoreError as error:
        if may_pass(error):
            raise
        return error
    return None
