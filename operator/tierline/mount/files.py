"""Open files: their handles, and what opening, reading and closing mean."""

import errno
import logging
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from tierline.bounded_map import BoundedMap
from tierline.mount.bucket import Bucket
from tierline.mount.changes import Changes
from tierline.mount.drafts import Drafts
from tierline.mount.errors import failure
from tierline.mount.folder_times import FolderTimes
from tierline.mount.kernel import Kernel
from tierline.mount.nodes import File, Folder, Node, Nodes
from tierline.mount.protocol import FOPEN_DIRECT_IO, FOPEN_KEEP_CACHE, FOPEN_NOFLUSH
from tierline.mount.staging import APPENDS, HANDLE_BITS, UNCACHED, WRITES, Staging
from tierline.mount.turns import Turns
from tierline.mount.versions import Versions
from tierline.mount.workers import Steps
from tierline.store import Chunk, StoreError
from tierline.store.errors import VersionChanged, may_pass

log = logging.getLogger(__name__)

# `open` must ask about the version anyway, so for a small file it fetches the bytes with the same request.
_SMALL = 256 * 1024
MAX_PRELOADED = 32 * 1024 * 1024
_WORTH_SPLICING = 64 * 1024
# An open log is uploaded whole, so a large one waits a second for each of these.
_LOG_BYTES_A_SECOND = 1024 * 1024
_KEEP_OPEN_SECONDS = 20
_WANTED = {os.O_RDONLY: os.R_OK, os.O_WRONLY: os.W_OK}


def permit(node: Node, uid: int, wanted: int) -> None:
    """Owners are not kept, so every user may do what the mode lets anyone do."""
    if uid and wanted & ~(node.mode >> 6 | node.mode >> 3 | node.mode):
        raise failure(errno.EACCES)


def treatment(handle: int) -> int:
    """How the kernel is to treat it. Pages are dropped when they are wrong, so an `open` never has to."""
    return FOPEN_KEEP_CACHE | (FOPEN_DIRECT_IO if handle & UNCACHED else 0) | (0 if handle & WRITES else FOPEN_NOFLUSH)


class Files:
    def __init__(
        self,
        nodes: Nodes,
        bucket: Bucket,
        changes: Changes,
        turns: Turns,
        versions: Versions,
        drafts: Drafts,
        times: FolderTimes,
        staging: Staging,
        kernel: Kernel,
        max_preloaded: int,
    ) -> None:
        self._nodes, self._bucket, self._changes, self._turns = nodes, bucket, changes, turns
        self._versions, self._drafts, self._times, self._staging, self._kernel = (
            versions,
            drafts,
            times,
            staging,
            kernel,
        )
        self._handles: dict[int, File] = {}
        # Readers whose file the kernel should have had in its cache, until one reads.
        self._rereading: set[int] = set()
        self._preloaded: BoundedMap[int, tuple[str, Chunk]] = BoundedMap(max_preloaded)
        self._drafted: set[File] = set()
        # When the cache is next to be reminded of each open file.
        self._reminders: dict[File, float] = {}

    def file(self, handle: int) -> File:
        if file := self._handles.get(handle):
            return file
        raise failure(errno.EIO if handle & WRITES else errno.ESTALE)

    def drafted(self) -> list[File]:
        with self._nodes.lock:
            return [file for file in self._drafted if not file.unlinked]

    def open(self, file: File, flags: int, uid: int) -> Steps[int]:
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            handle = self._open_writer(file, flags, uid)
        else:
            handle = yield from self._open_reader(file, uid)
        self._versions.settle(file)
        return handle

    def create(self, parent: Folder, name: str, flags: int, mode: int) -> tuple[File, int]:
        self._changes.check_writable()
        with self._turns.taking(lambda: [parent.key_of(name)]):
            with self._nodes.lock:
                file = self._nodes.create(File, parent, name, mode)
                handle = self._add_writer(file, flags)
            try:
                self._drafts.start_new(file, rewrite=flags & (os.O_TRUNC | os.O_EXCL) == os.O_TRUNC)
                if flags & os.O_EXCL:
                    self._drafts.publish(file, exclusive=True)
            except BaseException:
                self.release(handle)
                raise
        self._times.changed(parent)
        return file, handle

    def read(self, handle: int, offset: int, size: int, unique: int) -> Steps[Chunk | None]:
        """None if request `unique` has had its reply already."""
        file = self.file(handle)
        while True:
            if file.draft and (drafted := self._drafts.read(file, offset, size)) is not None:
                return drafted
            if handle in self._rereading:
                file.preload = True
            if (preloaded := self._preloaded.get(handle)) and preloaded[0] == file.etag:
                return memoryview(preloaded[1])[offset : offset + size]
            with self._nodes.lock:
                key, etag, whole = file.key, file.etag, file.size
            if etag is None:
                raise failure(errno.ESTALE)
            if (count := min(size, whole - offset)) <= 0:
                return b""
            relay = partial(self._kernel.relay, unique) if count >= _WORTH_SPLICING else None
            try:
                return (yield from self._bucket.read(key, etag, whole, offset, offset + count, relay))
            except VersionChanged:
                # This mount may be renaming it, or another may have appended to it.
                if not (self._turns.outwait(key) or file.gone):
                    yield from self._versions.refresh(file)
                if (key, etag) == (file.key, file.etag):
                    raise

    def write(self, handle: int, offset: int, data: memoryview, flags: int, author: int | None) -> None:
        """`flags` are the descriptor's, and none for the pages of a mapping."""
        file = self._writing(handle)
        at = self._drafts.write(file, None if flags & os.O_APPEND else offset, data, author)
        if at > offset:
            with self._nodes.lock:
                file.grown, file.outdated = True, file.outdated + 1
        if author is None:
            # The kernel has put these bytes in its pages, and will ask for a sync if one is due.
            file.outdated += at != offset
            return
        if flags & os.O_DSYNC:
            self._drafts.publish(file)
        with self._nodes.lock:
            file.outdated += not file.cached
        if file.cached:
            self._kernel.drop_pages(file.id, at, len(data))
            self._versions.settle(file)

    def truncate(self, handle: int, size: int) -> None:
        self._drafts.truncate(self._writing(handle), size)

    def truncate_closed(self, file: File, size: int, uid: int) -> None:
        """truncate(2), which no `close` follows."""
        handle = self._open_writer(file, os.O_WRONLY, uid)
        try:
            self.truncate(handle, size)
            self._drafts.publish(file)
        finally:
            self.release(handle)

    def flush(self, handle: int, owner: int) -> None:
        file = self.file(handle)
        if handle & WRITES and (draft := file.draft):
            draft.active.discard(handle)
            # A child that only inherited the descriptor leaves that to the writer.
            if draft.error or not draft.authors or not draft.authors.isdisjoint((owner, None)):
                self.sync(file)

    def sync(self, file: File, mappings: bool = False) -> None:
        """With `mappings`, their changed pages are first fetched from the kernel."""
        if draft := file.draft:
            if mappings and any(not handle & UNCACHED for handle in list(draft.writers)):
                self._kernel.drop_pages(file.id)
            self._drafts.publish(file)
            if file.cached:
                self._versions.settle(file)

    def refresh(self, file: File) -> None:
        """For one who has just taken a lock, and so must see all that its last holder wrote."""
        self.sync(file)
        if not file.unlinked:
            self._bucket.endpoint.finish(self._versions.refresh(file, follow=True))
            self._versions.settle(file)

    def release(self, handle: int) -> None:
        if not (file := self._handles.get(handle)):
            return
        if handle & WRITES or (file.unlinked and file.draft):
            with self._turns.of(file):
                self._leave_draft(file, handle)
        else:
            self._remove_handle(file, handle)

    def publish_logs(self, seconds: float) -> None:
        """Those that have had unpublished appends for that long. While the endpoint is away they just wait."""
        for file in self._due_logs(seconds):
            try:
                self._drafts.catch_up(file)
                self.sync(file)
            except (OSError, StoreError) as error:
                if draft := file.draft:
                    draft.since = time.monotonic()
                log.warning("%s is open and could not be published: %s", file.key, error)

    def remind_cache(self) -> None:
        """Of the files that stay open, so that their versions outlast a replacement."""
        with self._nodes.lock:
            files, now = set(self._handles.values()), time.monotonic()
        self._reminders, earlier = {file: self._reminders.get(file, now) for file in files}, self._reminders
        for file in files:
            if file in earlier and earlier[file] <= now:
                self._reminders[file] = now + _KEEP_OPEN_SECONDS
                self._versions.keep_open(file)

    def _due_logs(self, seconds: float) -> Iterator[File]:
        for file in self.drafted():
            with self._nodes.lock:
                draft = file.draft if file.unpublished and file.draft and file.draft.only_appenders else None
            if draft and time.monotonic() >= draft.since + max(seconds, draft.size / _LOG_BYTES_A_SECOND):
                yield file

    def _open_reader(self, file: File, uid: int) -> Steps[int]:
        preloaded = None
        if file.unpublished:
            self._catch_up(file)
        elif not file.gone:
            preloaded = yield from self._versions.check(file, file.preload and 0 < file.size <= _SMALL)
        with self._nodes.lock:
            # An unlinked file can be opened again through /proc.
            if file.gone and not (file.unlinked and file.opens):
                raise failure(errno.ESTALE)
            permit(file, uid, os.R_OK)
            handle = self._add_handle(file, 0)
            if preloaded:
                self._preloaded.put(handle, preloaded, len(preloaded[1]) + 256)
            if file.warm:
                self._rereading.add(handle)
            file.preload, file.warm = False, True
            return handle

    def _open_writer(self, file: File, flags: int, uid: int) -> int:
        self._changes.check_writable()
        with self._turns.of(file):
            entry = None
            if file.unpublished:
                self._catch_up(file)
            elif not file.gone:
                # A rewrite asks only for the mode, which is not worth waiting for if a pool could take the bytes.
                optional = flags & os.O_TRUNC and file.described > 0 and self._bucket.volume().buffered
                entry = self._bucket.endpoint.finish(
                    (self._versions.try_refresh if optional else self._versions.refresh)(file)
                )
            with self._nodes.lock:
                if file.gone and not (file.unlinked and file.draft):
                    raise failure(errno.ESTALE)
                permit(file, uid, _WANTED.get(flags & os.O_ACCMODE, os.R_OK | os.W_OK))
                handle = self._add_writer(file, flags)
                if (draft := file.draft) and not draft.dirty:
                    draft.rewrite, draft.attributes = False, entry.attributes if entry else draft.attributes
            try:
                if flags & os.O_TRUNC:
                    self._drafts.start_over(file)
            except BaseException:
                self.release(handle)
                raise
        return handle

    def _catch_up(self, file: File) -> None:
        if not (file.draft and file.draft.appended):
            return
        try:
            self._drafts.catch_up(file)
        except StoreError as error:
            if not may_pass(error):
                raise

    def _add_writer(self, file: File, flags: int) -> int:
        # Only a descriptor that can read can be mapped. And the kernel does not know where an append goes.
        uncached = flags & os.O_APPEND or flags & os.O_ACCMODE == os.O_WRONLY
        draft = file.draft = file.draft or self._staging.open(file)
        handle = self._add_handle(
            file, WRITES | (APPENDS if flags & os.O_APPEND else 0) | (UNCACHED if uncached else 0)
        )
        draft.writers.add(handle)
        draft.active.add(handle)
        self._drafted.add(file)
        return handle

    def _add_handle(self, file: File, kind: int) -> int:
        handle = next(self._nodes.numbers) << HANDLE_BITS | kind
        self._handles[handle] = file
        file.opens += 1
        file.cached += not kind & UNCACHED
        return handle

    def _writing(self, handle: int) -> File:
        if draft := (file := self.file(handle)).draft:
            draft.active.add(handle)
        return file

    def _remove_handle(self, file: File, handle: int) -> None:
        with self._nodes.lock:
            del self._handles[handle]
            file.cached -= not handle & UNCACHED
            self._nodes.close(file)
            self._preloaded.pop(handle)
            self._rereading.discard(handle)

    def _leave_draft(self, file: File, handle: int) -> None:
        # A mapping or another thread can write after the last `close`. Nobody is left to be told of a failure.
        if (draft := file.draft) and (draft.writers == {handle} or None in draft.authors):
            with suppress(OSError):
                self._drafts.publish(file)
        with self._nodes.lock:
            self._remove_handle(file, handle)
            if not draft:
                return
            draft.writers.discard(handle)
            draft.active.discard(handle)
            # The readers of a deleted file have no other copy of it.
            if draft.writers or (file.unlinked and file.opens):
                return
            if draft.dirty:  # it was deleted, or its write failed
                file.etag = None
            file.draft = None
            self._drafted.discard(file)
        # One who has appended is likely to do so again.
        self._staging.close(file, draft, keep=bool(handle & APPENDS and draft.etag and not file.gone))
