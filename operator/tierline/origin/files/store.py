"""The store itself. All of its I/O runs in threads of its own, so a hung mount stalls nothing else."""

import asyncio
import errno
import threading
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import TypeVar, TypeVarTuple

from tierline.messages.config import DatasetConfig
from tierline.origin.base import UNGUARDED, Guard, Traits
from tierline.origin.etags import completed_once, multipart_etag
from tierline.origin.files.commit import Committer
from tierline.origin.files.drafts import Draft
from tierline.origin.files.folders import Folders
from tierline.origin.files.listing import Listing
from tierline.origin.files.lookup import look_up, open_object
from tierline.origin.files.native import Native
from tierline.origin.files.sorted_entries import SortedNames
from tierline.origin.files.tree import Tree, split_key
from tierline.origin.files.upkeep import tidy
from tierline.origin.files.uploads import Uploads
from tierline.s3.checksums import Summed
from tierline.store import (
    ALWAYS,
    Attributes,
    Body,
    Checksum,
    Chunk,
    Condition,
    ObjectInfo,
    OpenUpload,
    Page,
    Part,
    StoreError,
    exactly,
)
from tierline.store.errors import AccessDenied, InvalidArgument, NoSuchKey, ServiceUnavailable, VersionChanged
from tierline.store.files import ERRORS, NotPermitted

_CHUNK, _PLACED_CHUNK = 256 * 1024, 1024 * 1024
_THREADS = 16
_REOPENINGS = 8
_HOUR = 3600

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")


class FileOrigin:
    def __init__(self, root: Path, sub_path: str = "", durable: bool = True) -> None:
        """`root` must exist. Without `durable`, writes are atomic but are not synced to the disk."""
        self._tree = Tree(root, sub_path, durable)
        self._folders, self._uploads, self._names = Folders(self._tree), Uploads(self._tree), SortedNames()
        self._committer = Committer(self._tree, self._folders)
        self.native = Native(self._tree, self._folders, self._committer, self._names)
        self._tidying: threading.Thread | None = None
        self._threads = ThreadPoolExecutor(_THREADS, "files")
        self._next_sweep = 0.0

    def reconfigure(self, dataset: DatasetConfig) -> None:
        self._tree.may_create = dataset.spec.access == "ReadWrite"

    def check_key(self, key: str) -> None:
        split_key(key)

    async def check(self) -> None:
        def open_base() -> None:
            with self._tree.folder(()):
                pass

        await self._run(open_base)

    async def probe(self, name: str) -> Traits:
        return Traits(*[True] * len(Traits._fields))._replace(fenced_deletes=False)

    async def demands_checksums(self) -> bool:
        return False

    async def close(self) -> None:
        """Requests under way run to their end, and the threads end when the store is let go."""

    async def head(self, key: str) -> ObjectInfo:
        if info := await self._run(look_up, self._tree, key):
            return info
        raise NoSuchKey(f"{key} does not exist")

    async def read(
        self, info: ObjectInfo, start: int, stop: int, *, into: memoryview | None = None
    ) -> AsyncGenerator[Chunk, None]:
        changed = VersionChanged(f"{info.key} has changed at the origin")
        # A file that was touched meanwhile is opened again, since Tierline's own chmod keeps its ETag.
        for _ in range(_REOPENINGS):
            try:
                found = await self._run(open_object, self._tree, info.key)
            except NoSuchKey:
                break
            try:
                if (found.info.etag, found.info.size) != (info.etag, info.size):
                    break
                await asyncio.sleep(found.unsettled_for)
                while start < stop:
                    place = into[start - stop :][:_PLACED_CHUNK] if into else None
                    if not (data := await self._run(found.read, start, place or min(stop - start, _CHUNK))):
                        break
                    start += len(data)
                    yield data
                if start >= stop:
                    return
            finally:
                found.close()
        raise changed

    async def real_key(self, key: str) -> str:
        """Where the key's links lead."""
        return await self._run(self._tree.real_key, key)

    async def deletes_a_link(self, key: str) -> bool:
        return await self._run(self._committer.deletes_a_link, key)

    async def call(self, work: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
        """Run one of `native`'s methods."""

        def named_failures() -> Result:
            try:
                return work(*arguments)
            except OSError as error:
                if error.errno == errno.EPERM:
                    raise NotPermitted("the origin's file system does not let the cache's user do that") from error
                if error.errno in ERRORS:
                    status = 404 if error.errno == errno.ENOENT else 412 if error.errno == errno.ESTALE else 409
                    raise StoreError.of(ERRORS[error.errno], status, str(error.strerror)) from error
                raise

        return await self._run(named_failures)

    async def list_page(self, prefix: str, delimiter: str, after: str, limit: int) -> Page:
        return await self._run(Listing(self._tree, self._names, prefix, delimiter, after).page, limit)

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
        self.check_key(key)
        async with self._draft() as draft:
            await self._fill(draft, summed := Summed(body, checksum), size)
            draft.checksum = summed.checksum
            return await self._commit(key, draft, draft.md5.hexdigest(), attributes, condition, guard)

    async def delete(self, key: str, guard: Guard = UNGUARDED) -> None:
        await guard.gate()
        await self._run(self._committer.delete, key)

    async def begin_upload(self, key: str, attributes: Attributes) -> str:
        self.check_key(key)
        return await self._run(self._uploads.begin, key, attributes)

    async def put_part(self, key: str, upload: str, number: int, body: Body, size: int, md5: str | None = None) -> Part:
        await self._run(self._uploads.confirm, key, upload)
        async with self._draft() as draft:
            await self._fill(draft, body, size)
            return await self._run(self._uploads.add, key, upload, number, draft)

    async def list_parts(self, key: str, upload: str) -> list[Part]:
        return await self._run(self._uploads.parts, key, upload)

    async def list_uploads(self, prefix: str) -> list[OpenUpload]:
        return await self._run(self._uploads.under, prefix)

    async def complete_upload(
        self,
        key: str,
        upload: str,
        parts: Sequence[Part],
        condition: Condition = ALWAYS,
        guard: Guard = UNGUARDED,
        *,
        checksum: Checksum = "",
    ) -> ObjectInfo:
        async def complete() -> ObjectInfo:
            async with self._draft() as draft:
                attributes = await self._run(self._uploads.join, key, upload, parts, draft)
                draft.checksum = checksum
                info = await self._commit(key, draft, multipart_etag(parts), attributes, condition, guard)
            with suppress(StoreError):  # the object is there, and the sweep takes what is left
                await self._run(self._uploads.remove, upload)
            return info

        return await completed_once(self, key, upload, parts, complete())

    async def abort_upload(self, key: str, upload: str) -> None:
        await self._run(self._uploads.confirm, key, upload)
        await self._run(self._uploads.remove, upload)

    async def _commit(
        self, key: str, draft: Draft, etag: str, attributes: Attributes, condition: Condition, guard: Guard
    ) -> ObjectInfo:
        await guard.gate()
        demand = guard.fence if condition == ALWAYS else condition
        return await self._run(self._committer.commit, key, draft, etag, attributes, demand)

    @asynccontextmanager
    async def _draft(self) -> AsyncIterator[Draft]:
        draft = await self._run(Draft, self._tree)
        if time.monotonic() >= self._next_sweep and not (self._tidying and self._tidying.is_alive()):
            self._next_sweep = time.monotonic() + _HOUR
            # It may walk the whole origin, and must not hold up the process's exit.
            self._tidying = threading.Thread(target=tidy, args=(self._tree, self._folders), name="tidy", daemon=True)
            self._tidying.start()
        try:
            yield draft
        finally:
            await self._run(draft.discard)

    async def _fill(self, draft: Draft, body: Body, size: int) -> None:
        batch: list[Chunk] = []
        held = 0
        async for chunk in exactly(body, size):
            batch.append(chunk)
            held += len(chunk)
            if held >= _CHUNK:
                await self._run(draft.write, batch)
                batch, held = [], 0
        if batch:
            await self._run(draft.write, batch)

    async def _run(self, work: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
        job = self._threads.submit(work, *arguments)
        try:
            return await asyncio.wrap_future(job)
        except OSError as error:
            raise _translated(error) from error
        except asyncio.CancelledError:
            # The caller is about to close files that the thread may still be using.
            if not job.cancel():
                with suppress(Exception):
                    await asyncio.wrap_future(job)
            raise


def _translated(error: OSError) -> StoreError:
    cause = error.strerror or type(error).__name__
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        return AccessDenied(f"the origin's file system refuses the cache's user: {cause}")
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return StoreError.of("InsufficientStorage", 507, f"the origin's file system is full: {cause}")
    if error.errno in (errno.ENAMETOOLONG, errno.EILSEQ, errno.EINVAL):
        return InvalidArgument(f"the origin's file system cannot hold this key: {cause}")
    return ServiceUnavailable(f"the origin's file system failed: {cause}")
