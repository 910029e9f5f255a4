"""An origin's bucket under its own name, made of the Datasets that cover parts of it.

No key outside them reaches the origin, and no listing is answered with only the part that they cover. The folders
that lead to a Dataset are the exception that clients need: they probe and make those before they touch what is inside.
"""

import hashlib
import time
from collections.abc import AsyncGenerator, Callable, Sequence

from msgspec.structs import replace

from tierline.api.origin_names import Cover, OriginNames
from tierline.s3.backend import Bucket, OriginObject, at_origin, lend, look_up
from tierline.s3.wants import CURRENT, Want
from tierline.store import ALWAYS, Attributes, Body, Checksum, Chunk, Condition, ObjectInfo, OpenUpload, Page, Part
from tierline.store.errors import AccessDenied, NoSuchKey
from tierline.store.loans import Lending

# Hadoop and s3fs ask whether a folder exists with a listing of at most this many names.
_PROBE_LIMIT = 2
_EMPTY_ETAG = hashlib.md5(usedforsecurity=False).hexdigest()


class OriginBucket:
    # Each key's Dataset decides.
    writable = True

    def __init__(self, name: str, names: OriginNames, open_dataset: Callable[[str], Bucket]) -> None:
        self._name, self._names, self._open = name, names, open_dataset

    def head_now(self, key: str, want: Want) -> ObjectInfo | None:
        bucket, inner = self._route(key)
        info = bucket.head_now(inner, want)
        return info and replace(info, key=key)

    def read_now(self, info: ObjectInfo, start: int, stop: int) -> Sequence[Chunk] | None:
        bucket, inner = self._route(info.key)
        return bucket.read_now(replace(info, key=inner), start, stop)

    async def head(self, key: str) -> ObjectInfo:
        return await self.look_up(key, CURRENT, to_read=False)

    async def look_up(self, key: str, want: Want, to_read: bool) -> ObjectInfo:
        if self._leads_to_datasets(key):
            raise NoSuchKey(f"{key} is a folder")
        bucket, inner = self._route(key)
        return replace(await look_up(bucket, inner, want, to_read), key=key)

    def read(self, info: ObjectInfo, start: int, stop: int) -> AsyncGenerator[Chunk, None]:
        bucket, inner = self._route(info.key)
        return bucket.read(replace(info, key=inner), start, stop)

    def lend(self, info: ObjectInfo, start: int, stop: int) -> Lending:
        bucket, inner = self._route(info.key)
        return lend(bucket, replace(info, key=inner), start, stop)

    async def list_page(self, prefix: str, delimiter: str, after: str, limit: int) -> Page:
        if outer := self._names.find(self._name, prefix):
            return await self._list_covered(outer, prefix, delimiter, after, limit)
        below = self._names.below(self._name, prefix)
        if below and delimiter == "/" and prefix[-1:] in ("", "/") and limit <= _PROBE_LIMIT and not after:
            # It is marked as cut short, so whoever wants the whole listing asks on and is refused.
            folder = min(cover.prefix[: cover.prefix.index("/", len(prefix)) + 1] for cover in below)
            return Page([], [folder], folder)
        raise self._uncovered(f"all of s3://{self._name}/{prefix}")

    async def put(
        self,
        key: str,
        body: Body,
        size: int,
        attributes: Attributes,
        condition: Condition = ALWAYS,
        *,
        checksum: Checksum = "",
    ) -> ObjectInfo:
        if not size and self._is_marker_on_the_way(key):
            return ObjectInfo(key, 0, _EMPTY_ETAG, time.time())
        bucket, inner = self._route(key, writing=True)
        return replace(await bucket.put(inner, body, size, attributes, condition, checksum=checksum), key=key)

    async def delete(self, key: str) -> None:
        if not self._is_marker_on_the_way(key):
            bucket, inner = self._route(key, writing=True)
            await bucket.delete(inner)

    async def begin_upload(self, key: str, attributes: Attributes) -> str:
        bucket, inner = self._route(key, writing=True)
        return await bucket.begin_upload(inner, attributes)

    async def put_part(self, key: str, upload: str, number: int, body: Body, size: int) -> Part:
        bucket, inner = self._route(key, writing=True)
        return await bucket.put_part(inner, upload, number, body, size)

    async def list_parts(self, key: str, upload: str) -> list[Part]:
        bucket, inner = self._route(key)
        return await bucket.list_parts(inner, upload)

    async def list_uploads(self, prefix: str) -> list[OpenUpload]:
        if not (outer := self._names.find(self._name, prefix)):
            raise self._uncovered(f"all of s3://{self._name}/{prefix}")
        found = []
        for cover in (outer, *self._names.below(self._name, prefix)):
            for upload in await self._bucket_of(cover).list_uploads(prefix[len(cover.prefix) :]):
                if self._names.find(self._name, key := cover.prefix + upload.key) is cover:
                    found.append(replace(upload, key=key))
        return found

    async def complete_upload(
        self, key: str, upload: str, parts: Sequence[Part], condition: Condition = ALWAYS, *, checksum: Checksum = ""
    ) -> ObjectInfo:
        bucket, inner = self._route(key, writing=True)
        return replace(await bucket.complete_upload(inner, upload, parts, condition, checksum=checksum), key=key)

    async def abort_upload(self, key: str, upload: str) -> None:
        bucket, inner = self._route(key, writing=True)
        await bucket.abort_upload(inner, upload)

    def at_origin(self, key: str, version: str, writing: bool) -> OriginObject | None:
        if self._leads_to_datasets(key):
            return None
        return at_origin(*self._route(key, writing), version, writing)

    async def _list_covered(self, cover: Cover, prefix: str, delimiter: str, after: str, limit: int) -> Page:
        """A Dataset's listing has all that the Datasets inside it have, so it is the only one to ask."""
        root = cover.prefix
        if after > root and not after.startswith(root):
            return Page([], [])
        after = after[len(root) :] if after > root else ""
        page = await self._bucket_of(cover).list_page(prefix[len(root) :], delimiter, after, limit)
        objects = [replace(info, key=root + info.key) for info in page.objects]
        return Page(objects, [root + name for name in page.prefixes], None if page.last is None else root + page.last)

    def _bucket_of(self, cover: Cover) -> Bucket:
        return self._open(cover.dataset)

    def _route(self, key: str, writing: bool = False) -> tuple[Bucket, str]:
        """The Dataset, and the key in it."""
        cover = self._names.find(self._name, key)
        if not cover or key == cover.prefix:
            raise self._uncovered(f"s3://{self._name}/{key}")
        bucket = self._open(cover.dataset)
        if writing and not bucket.writable:
            raise AccessDenied(f"the Dataset {cover.dataset} is ReadOnly; set its access to ReadWrite to write to it")
        return bucket, key[len(cover.prefix) :]

    def _leads_to_datasets(self, key: str) -> list[Cover]:
        """Those in the folder that `key` names, with or without its slash, if no Dataset holds that key itself."""
        cover = self._names.find(self._name, key)
        if cover:
            return [cover] if key == cover.prefix else []
        folder = key.removesuffix("/") + "/"
        return [one for one in self._names.below(self._name, key) if one.prefix.startswith(folder)]

    def _is_marker_on_the_way(self, key: str) -> bool:
        """Such a folder is there for as long as its Datasets are, so making or removing its marker does nothing."""
        return key.endswith("/") and any(self._bucket_of(cover).writable for cover in self._leads_to_datasets(key))

    def _uncovered(self, what: str) -> AccessDenied:
        return AccessDenied(
            f"no Dataset covers {what}; add a Dataset for it, or annotate the pod tierline.io/inject: agent,"
            " which passes such requests on to the origin"
        )
