"""Finds out whether an origin's ETags follow S3's plain rules. Those of a bucket encrypted with KMS do not."""

import hashlib
from collections.abc import AsyncIterator
from contextlib import suppress

from tierline.origin.etags import multipart_etag
from tierline.origin.flush import flush_object
from tierline.store import ObjectInfo, Part, Store, StoreError
from tierline.store.errors import NoSuchKey

# Fixed, so that a probe cleans up after one that crashed. Listings hide it.
PROBE_KEY = ".tierline-etag-probe"
_DATA = b"Tierline writes this object to see which ETag it gets, and then deletes it.\n"


async def probe_etags(origin: Store, in_parts: bool) -> bool:
    async def read(start: int, stop: int) -> AsyncIterator[bytes]:
        yield _DATA[start:stop]

    md5 = hashlib.md5(_DATA, usedforsecurity=False).hexdigest()
    suffix, etag = ("-parts", multipart_etag([Part(1, md5)])) if in_parts else ("-put", md5)
    info = ObjectInfo(PROBE_KEY + suffix, len(_DATA), etag, 0.0)
    try:
        etags = {(await flush_object(origin, info, [info.size] if in_parts else None, read)).etag}
    except StoreError as error:
        if error.status in (405, 501):  # it has no such write, and asking again will not change that
            return False
        raise
    with suppress(NoSuchKey):  # another daemon's probe has deleted it
        etags.add((await origin.head(info.key)).etag)
    with suppress(StoreError):  # credentials may allow writing but not deleting
        await origin.delete(info.key)
    return etags == {etag}
