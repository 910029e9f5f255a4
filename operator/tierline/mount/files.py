"""Open files: reading one version, and writing through a draft."""

import errno
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from tierline.bounded_map import BoundedMap
from tierline.mount.bucket import Bucket
from tierline.mount.changes import Changes
from tierline.mount.http import Relay
from tierline.mount.nodes import File, Folder, Nodes, Retired, failure
from tierline.mount.protocol import FOPEN_DIRECT_IO, FOPEN_KEEP_CACHE, FOPEN_NOFLUSH, OUT_HEADER
from tierline.mount.staging import Draft, Staging
from tierline.mount.workers import Steps
from tierline.store import Chunk, StoreError
from tierline.store.errors import PreconditionFailed, VersionChanged

log = logging.getLogger(__name__)

# `open` must ask about the version anyway, so for a small file it fetches the bytes with the same request.
_SMALL = 256 * 1024
MAX_PRELOADED = 32 * 1024 * 1024
_WORTH_SPLICING = 64 * 1024
_LOAD_STEP = 4 * 1024 * 1024
# A writer's handle is odd, so that a later server can tell that staged data went with it.
_WRITER = 1
_ERRNOS = {400: errno.EINVAL, 403: errno.EACCES, 404: errno.ESTALE, 412: errno.ESTALE}


def errno_of(error: OSError | StoreError) -> int:
    if isinstance(error, OSError):
        return error.errno or errno.EIO
    return errno.ESTALE if isinstance(error, VersionChanged) else _ERRNOS.get(error.status, errno.EIO)


class Files:
    def __init__(
        self,
        nodes: Nodes,
        bucket: Bucket,
        changes: Changes,
        staging: Staging,
        max_preloaded: int,
        resized: Callable[[int], None],
    ) -> None:
        """`resized` has the kernel ask for a node's attributes again."""
        self._nodes, self._bucket, self._changes = nodes, bucket, changes
        self._staging, self._resized = staging, resized
        self._handles: dict[int, File] = {}
        # Readers whose file the kernel should have had in its cache, until one reads.
        self._rereading: set[int] = set()
        self._preloaded: BoundedMap[int, tuple[str, Chunk]] = BoundedMap(max_preloaded)
        self._drafted: set[File] = set()

    def drafted(self) -> list[File]:
        with self._nodes.lock:
            return [file for file in self._drafted if not (file.retired or file.unlinked)]

    def check_writable(self) -> None:
        if not self._changes.writable():
            raise failure(errno.EROFS)

    def open(self, file: File, flags: int) -> Steps[tuple[int, int]]:
        """The handle, and how the kernel is to treat it."""
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            return self._open_writer(file, flags), FOPEN_DIRECT_IO
        preloaded = yield from self._check_version(file, file.preload and 0 < file.size <= _SMALL)
        with self._nodes.lock:
            handle = self._add_handle(file, 0)
            if preloaded:
                self._preloaded.put(handle, preloaded, len(preloaded[1]) + 256)
            warm, file.warm, file.preload = file.warm, True, False
            if warm:
                self._rereading.add(handle)
            file.readers += 1
        return handle, FOPEN_NOFLUSH | (FOPEN_KEEP_CACHE if warm else 0)

    def create(self, parent: Folder, name: str, flags: int) -> tuple[File, int, int]:
        self.check_writable()
        draft = Draft(self._staging)
        draft.loaded = draft.dirty = True
        draft.exclusive = bool(flags & os.O_EXCL)
        draft.rewrite = bool(flags & os.O_TRUNC) and not draft.exclusive
        with self._nodes.lock:
            file = self._nodes.create(File, parent, name)
            file.draft, draft.writers = draft, 1
            self._drafted.add(file)
            draft.active.add(handle := self._add_handle(file, _WRITER))
            return file, handle, FOPEN_DIRECT_IO

    def read(self, handle: int, offset: int, size: int, device: int, unique: int) -> Steps[Chunk | None]:
        """None if the reply to request `unique` has gone to `device` already."""
        file = self._file(handle)
        if draft := file.draft:
            with draft.lock:
                if draft.error:
                    raise failure(draft.error)
                if draft.loaded:
                    return draft.read(offset, size)
        if handle in self._rereading:
            file.preload = True
        if (preloaded := self._preloaded.get(handle)) and preloaded[0] == file.etag:
            return memoryview(preloaded[1])[offset : offset + size]
        while True:
            with self._nodes.lock:
                key, etag, count = file.key, file.etag, min(size, file.size - offset)
            if etag is None:
                raise failure(errno.ESTALE)
            if count <= 0:
                return b""
            relay = None
            if count >= _WORTH_SPLICING:
                relay = Relay(device, OUT_HEADER.pack(OUT_HEADER.size + count, 0, unique))
            try:
                return (yield from self._bucket.read_steps(key, etag, offset, offset + count, relay))
            except VersionChanged:
                if (key, etag) == (file.key, file.etag):  # or else this mount has just renamed it
                    raise

    def write(self, handle: int, offset: int | None, data: memoryview) -> None:
        """An offset of None appends."""
        with self._changing(handle) as (file, draft):
            self._load(file, draft, file.size)
            draft.write(draft.size if offset is None else offset, data)

    def truncate(self, handle: int, size: int) -> None:
        with self._changing(handle) as (file, draft):
            self._load(file, draft, min(size, file.size))
            draft.resize(size)

    def truncate_closed(self, file: File, size: int) -> None:
        """truncate(2), which no `close` follows."""
        handle = self._open_writer(file, os.O_WRONLY if size else os.O_TRUNC)
        try:
            self.truncate(handle, size)
            self.publish(file)
        finally:
            self.release(handle)

    def flush(self, handle: int) -> None:
        file = self._file(handle)
        if handle & _WRITER and (draft := file.draft):
            draft.active.discard(handle)
            self.publish(file)

    def sync(self, handle: int) -> None:
        self.publish(self._file(handle))

    def publish(self, file: File) -> None:
        if not (draft := file.draft):
            return
        with draft.lock, self._fatal(file, draft):
            if not draft.dirty or file.unlinked:
                return
            try:
                etag = self._changes.write(file.key, draft.content, draft.attributes, file.etag, draft.rewrite)
            except PreconditionFailed:
                if draft.exclusive:
                    raise failure(errno.EEXIST) from None
                if file.etag or draft.size:
                    raise
                # Another writer made the file first, and this one had nothing to add, as with `touch`.
                draft.dirty, file.retired = False, Retired.CHANGED
                return
            with self._nodes.lock:
                file.etag, draft.dirty, draft.exclusive = etag, False, False
                # A shell closes a copy of its descriptor before it writes. That rewrite is yet to come.
                draft.rewrite = draft.rewrite and not draft.size
                self._nodes.confirm(file, time.monotonic())

    def release(self, handle: int) -> None:
        with self._nodes.lock:
            if not (file := self._handles.pop(handle, None)):
                return
            file.opens -= 1
            if not handle & _WRITER:
                file.readers -= 1
                self._preloaded.pop(handle)
                self._rereading.discard(handle)
                return
        draft = file.draft
        assert draft
        with draft.lock:
            # A write can outrun the last `close`, from another thread. Nobody is left to be told of a failure.
            if draft.writers == 1:
                with suppress(OSError):
                    self.publish(file)
            with self._nodes.lock:
                draft.writers -= 1
                draft.active.discard(handle)
                if draft.writers:
                    return
                if draft.dirty:  # it was deleted, or its write failed
                    file.etag, file.retired = None, file.retired or Retired.CHANGED
                file.draft = None
                self._drafted.discard(file)
            draft.close()

    def _file(self, handle: int) -> File:
        if file := self._handles.get(handle):
            return file
        raise failure(errno.EIO if handle & _WRITER else errno.ESTALE)

    def _add_handle(self, file: File, kind: int) -> int:
        handle = next(self._nodes.numbers) << 1 | kind
        self._handles[handle] = file
        file.opens += 1
        return handle

    def _check_version(self, file: File, preload: bool) -> Steps[tuple[str, Chunk] | None]:
        """ESTALE unless the node is the current version. With `preload`, it may return that ETag and its bytes."""
        if file.unpublished:
            return None
        key, etag, asked = file.key, file.etag, time.monotonic()
        if file.retired or file.unlinked or etag is None:
            raise failure(errno.ESTALE)
        if preload:
            try:
                data = yield from self._bucket.read_steps(key, etag, 0, file.size)
                self._nodes.confirm(file, asked)
                return etag, data or b""
            except VersionChanged:
                pass
        info = yield from self._bucket.head_steps(key)
        with self._nodes.lock:
            if file.unpublished or file.etag != etag or (info and info.etag == etag):
                self._nodes.confirm(file, asked)
                return None
            if not (info and file.follows and not (file.opens or file.warm)):
                file.retired, file.seen = Retired.CHANGED, max(asked, file.seen)
                raise failure(errno.ESTALE)
            # The kernel tries only twice, and this is the second time. Nobody has read the node, so it can change.
            file.etag, file.size, file.modified, file.seen = info.etag, info.size, int(info.modified), asked
        self._resized(file.id)
        return None

    def _open_writer(self, file: File, flags: int) -> int:
        self.check_writable()
        if not flags & os.O_TRUNC:
            self._bucket.endpoint.finish(self._check_version(file, preload=False))
        with self._nodes.lock:
            # An empty file stays one node, since the kernel's locks belong to the node.
            being_written = file.draft and (file.draft.active or file.draft.dirty)
            if file.readers and file.size and not being_written and file.follows is not Retired.FOR_WRITER:
                file.retired = file.retired or Retired.FOR_WRITER
            if file.retired or file.unlinked:
                raise failure(errno.ESTALE)
            draft = file.draft = file.draft or Draft(self._staging)
            draft.writers, file.follows = draft.writers + 1, None
            self._drafted.add(file)
            draft.active.add(handle := self._add_handle(file, _WRITER))
        try:
            with draft.lock:
                if flags & os.O_TRUNC:
                    self.truncate(handle, 0)
                    draft.rewrite, draft.attributes = not draft.exclusive, {}
                elif not draft.dirty:
                    draft.rewrite = False
        except BaseException:
            self.release(handle)
            raise
        return handle

    def _load(self, file: File, draft: Draft, size: int) -> None:
        """Copy the start of the object into the draft, before its first change."""
        if draft.loaded:
            return
        if size:
            info = self._bucket.head(file.key, attributes=True)
            if not info or info.etag != file.etag:
                raise failure(errno.ESTALE)
            draft.resize(size)
            draft.attributes = info.attributes
            for start in range(0, size, _LOAD_STEP):
                piece = self._bucket.read(info.key, info.etag, start, min(start + _LOAD_STEP, size))
                draft.write(start, memoryview(piece or b""))
        draft.loaded = True

    @contextmanager
    def _changing(self, handle: int) -> Iterator[tuple[File, Draft]]:
        file = self._file(handle)
        if not (draft := file.draft):
            raise failure(errno.EBADF)
        with draft.lock, self._fatal(file, draft):
            draft.active.add(handle)
            yield file, draft
            with self._nodes.lock:
                draft.dirty, file.size, file.modified, file.warm = True, draft.size, int(time.time()), False

    @contextmanager
    def _fatal(self, file: File, draft: Draft) -> Iterator[None]:
        """A failure here ends the draft, so that a file which lacks a write is never published."""
        if draft.error:
            raise failure(draft.error)
        try:
            yield
        except (OSError, StoreError) as error:
            log.warning("a write to %s failed: %s", file.key, error)
            draft.error, file.retired = errno_of(error), file.retired or Retired.CHANGED
            raise failure(draft.error) from error
