"""Copies an object: at the origin where that can be done, and else through this process."""

from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from typing import NamedTuple

from tierline.s3.backend import OriginObject, at_origin, version_at_origin
from tierline.s3.headers import ENCRYPTION, STORAGE_CLASS, TAG_COUNT, TAGGING, attributes_in
from tierline.s3.limits import MAX_PARTS, MAX_PUT
from tierline.s3.tagging import tagging_header
from tierline.store import ALWAYS, Attributes, Checksum, Chunk, Condition, FullStore, ObjectInfo, Part, StoreError
from tierline.store.errors import AccessDenied

PART_SIZE = 1024**3


class Source(NamedTuple):
    bucket: FullStore
    info: ObjectInfo
    # The id by which it was named, if it was.
    version: str = ""

    @property
    def at_origin(self) -> OriginObject | None:
        return at_origin(self.bucket, self.info.key, self.version)

    async def read(self, start: int, stop: int) -> AsyncGenerator[Chunk, None]:
        if start < stop:
            store = version_at_origin(self.bucket, self.info.key, self.version) or self.bucket
            async with aclosing(store.read(self.info, start, stop)) as chunks:
                async for chunk in chunks:
                    yield chunk

    async def copy_part_at_origin(
        self, start: int, stop: int, target: FullStore, key: str, upload: str, number: int
    ) -> Part | None:
        ours, theirs = self.at_origin, at_origin(target, key, writing=True)
        return await theirs.copy_part(ours, self.info, start, stop, upload, number) if ours and theirs else None


async def copy(
    bucket: FullStore,
    info: ObjectInfo,
    target: FullStore,
    key: str,
    attributes: Attributes | None,
    condition: Condition = ALWAYS,
    *,
    checksum: Checksum = "",
    version: str = "",
) -> ObjectInfo:
    """Of any size, and also onto itself. `VersionChanged` if the source is no longer `info`.

    It gets the source's tags unless `attributes` has some, and with None all of the source's attributes.
    """
    source, attributes = Source(bucket, info, version), info.attributes if attributes is None else attributes
    ours, theirs = source.at_origin, at_origin(target, key, writing=True)
    # A pool would learn too late that another server has no such class or tags.
    keeps_all = theirs and (not theirs.is_pooled or (ours and ours.server == theirs.server))
    asked = {name: attributes[name] for name in (STORAGE_CLASS, TAGGING) if keeps_all and name in attributes}
    if ours and theirs and ours.server == theirs.server:
        asked |= {name: attributes[name] for name in ENCRYPTION if name in attributes}
    attributes = attributes_in(attributes.items()) | asked
    if ours and theirs and info.size <= MAX_PUT:
        algorithm = checksum.partition(":")[0]
        if made := await theirs.copy(ours, info, attributes, condition, algorithm):
            return made
    if keeps_all and ours and TAGGING not in attributes:
        try:
            attributes |= {TAGGING: tagging_header(tags)} if (tags := await ours.get_tags()) else {}
        except AccessDenied:  # reading tags takes a right of its own, which S3 too asks for only where there are some
            if TAG_COUNT in info.attributes:
                raise
    if info.size > MAX_PUT:
        return await _copy_in_parts(source, target, key, attributes, condition)
    async with aclosing(source.read(0, info.size)) as body:
        return await target.put(key, body, info.size, attributes, condition, checksum=checksum)


async def _copy_in_parts(
    source: Source, target: FullStore, key: str, attributes: Attributes, condition: Condition
) -> ObjectInfo:
    size, upload, parts = source.info.size, await target.begin_upload(key, attributes), []
    step = max(PART_SIZE, -(-size // MAX_PARTS))
    try:
        for number, start in enumerate(range(0, size, step), 1):
            stop = min(size, start + step)
            if not (part := await source.copy_part_at_origin(start, stop, target, key, upload, number)):
                async with aclosing(source.read(start, stop)) as body:
                    part = await target.put_part(key, upload, number, body, stop - start)
            parts.append(part)
        return await target.complete_upload(key, upload, parts, condition)
    except StoreError:
        with suppress(StoreError):
            await target.abort_upload(key, upload)
        raise
