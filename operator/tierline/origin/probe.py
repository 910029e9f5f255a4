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


async def probe_etags(origin: Store) -> bool:
    async def read(start: int, stop: int) -> AsyncIterator[bytes]:
        yield _DATA[start:stop]

    md5 = hashlib.md5(_DATA, usedforsecurity=False).hexdigest()
    for suffix, etag, part_sizes in (("-put", md5, None), ("-parts", multipart_etag([Part(1, md5)]), [len(_DATA)])):
        info = ObjectInfo(PROBE_KEY + suffix, len(_DATA), etag, 0.0)
        try:
            etags = {(await flush_object(origin, info, part_sizes, read)).etag}
        except StoreError as error:
            if error.status in (405, 501):  # it has no multipart uploads, and asking again will not change that
                return False
            raise
        with suppress(NoSuchKey):  # another daemon's probe has deleted it
            etags.add((await origin.head(info.key)).etag)
        with suppress(StoreError):  # credentials may allow writing but not deleting
            await origin.delete(info.key)
        if etags != {etag}:
            return False
    return True
