"""Writes a buffered object to its origin in the shape in which the client sent it."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress

from tierline.store import ALWAYS, Body, Condition, ObjectInfo, Store, StoreError


async def flush_object(
    origin: Store,
    info: ObjectInfo,
    part_sizes: Sequence[int] | None,
    read: Callable[[int, int], Body],
    condition: Condition = ALWAYS,
) -> ObjectInfo:
    """Write `info`, whose bytes [start, stop) come from `read`. `part_sizes` is None for a single PUT.

    The result is what the origin now holds. Its ETag is `info.etag` if the origin's ETags can be foreseen.
    """
    if part_sizes is None:
        return await origin.put(info.key, read(0, info.size), info.size, info.attributes, condition)
    upload = await origin.begin_upload(info.key, info.attributes)
    try:
        parts, start = [], 0
        for number, size in enumerate(part_sizes, 1):
            parts.append(await origin.put_part(info.key, upload, number, read(start, start + size), size))
            start += size
        return await origin.complete_upload(info.key, upload, parts, condition)
    except (Exception, asyncio.CancelledError):
        with suppress(StoreError, TimeoutError):
            await asyncio.wait_for(origin.abort_upload(info.key, upload), 2)
        raise
