"""S3's rules for multipart uploads and their ETags. A single PUT's ETag is the MD5 of its body."""

import hashlib
from collections.abc import Iterable, Sequence
from contextlib import suppress

from tierline.store import ObjectInfo, Part, Store, StoreError
from tierline.store.errors import InvalidPart, NoSuchKey, NoSuchUpload

MIN_PART_SIZE = 5 * 1024 * 1024


def multipart_etag(parts: Sequence[Part]) -> str:
    digests = b"".join(bytes.fromhex(part.etag) for part in parts)
    return f"{hashlib.md5(digests, usedforsecurity=False).hexdigest()}-{len(parts)}"


def choose_parts(wanted: Sequence[Part], uploaded: Iterable[Part]) -> list[Part]:
    """The uploaded parts that a completion names, or the error that S3 would give."""
    by_number = {part.number: part for part in uploaded}
    chosen = []
    for part in wanted:
        found = by_number.get(part.number)
        if not found or found.etag != part.etag:
            raise InvalidPart(f"part {part.number} was not uploaded, or has another ETag")
        chosen.append(found)
    for part in chosen[:-1]:
        if part.size < MIN_PART_SIZE:
            raise StoreError.of("EntityTooSmall", 400, f"part {part.number} is under 5 MiB and is not the last")
    return chosen


async def completed_before(store: Store, key: str, parts: Sequence[Part]) -> ObjectInfo:
    """The result of an upload that is gone because it was completed. A client that lost the reply asks again."""
    with suppress(NoSuchKey, ValueError):
        info = await store.head(key)
        if info.etag == multipart_etag(parts):
            return info
    raise NoSuchUpload("the upload does not exist; it may have been completed or aborted")
