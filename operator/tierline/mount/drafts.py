"""Fills a file's draft, changes it, and publishes it."""

import errno
import logging
import random
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tierline.mount.bucket import Backoff, Bucket
from tierline.mount.changes import Changes, Overtaken
from tierline.mount.errors import errno_of, failure
from tierline.mount.folder_times import FolderTimes
from tierline.mount.nodes import FILE_MODE, File, Nodes
from tierline.mount.staging import STEP, Draft
from tierline.mount.turns import Turns
from tierline.s3.file_messages import Stat
from tierline.s3.headers import ENCRYPTION, STORAGE_CLASS, TAGGING, USER_ATTRIBUTE, attributes_in, has_own_key
from tierline.s3.limits import MAX_METADATA
from tierline.store import Attributes, StoreError
from tierline.store.errors import PreconditionFailed, VersionChanged, may_pass
from tierline.store.files import MARK, MTIME, Entry, with_stat
from tierline.store.marks import first_lineage, lineage_in, new_mark, same_write

log = logging.getLogger(__name__)

# What s3fs-fuse stores of a file, and not of its bytes.
_OWNER = ("x-amz-meta-uid", "x-amz-meta-gid")
_LONGEST_PAUSE = 0.2


class Drafts:
    def __init__(self, nodes: Nodes, bucket: Bucket, changes: Changes, turns: Turns, times: FolderTimes) -> None:
        self._nodes, self._bucket, self._changes, self._turns, self._times = nodes, bucket, changes, turns, times

    def read(self, file: File, offset: int, size: int) -> bytes | None:
        """None if the draft does not hold the file."""
        with self._turns.of(file):
            if draft := file.draft:
                if draft.error:
                    raise failure(draft.error)
                if draft.dirty or draft.etag == file.etag:
                    return draft.read(offset, size)
            return None

    def write(self, file: File, offset: int | None, data: memoryview, author: int | None) -> int:
        """An offset of None appends. Returns where the bytes went."""
        with self._changing(file, None, appending=offset is None) as draft:
            draft.write(at := draft.size if offset is None else offset, data)
            draft.authors.add(author)
            return at

    def truncate(self, file: File, size: int) -> None:
        with self._changing(file, size, appending=False) as draft:
            draft.resize(size)
            draft.authors.add(None)

    def start_over(self, file: File) -> None:
        with self._changing(file, 0, appending=False) as draft:
            draft.resize(0)
            draft.rewrite, draft.authors = True, set()
            draft.attributes = _outlasting_a_rewrite(draft.attributes)

    def start_new(self, file: File, rewrite: bool) -> None:
        with self._changing(file, 0, appending=not rewrite) as draft:
            draft.rewrite = rewrite

    def hold_all(self, file: File) -> None:
        """Fill the draft of a file whose object is about to go."""
        if (draft := file.draft) and draft.active and not (draft.dirty or draft.error):
            with suppress(OSError, VersionChanged):  # then its next use fails, and the deletion need not
                self._load(file, draft, file.size)

    def publish(self, file: File, exclusive: bool = False) -> None:
        """If it is `exclusive` the file must be new, or else this gives EEXIST."""
        with self._turns.of(file):
            if not (draft := file.draft):
                return
            with self._fatal(file, draft):
                pause = 0.005
                while draft.dirty and not file.unlinked:
                    self._renew(file, draft)
                    try:
                        self._store(file, draft)
                    except Overtaken as overtaken:
                        if overtaken.landed:
                            self._follow(file, draft, overtaken.current)
                        elif exclusive:
                            raise failure(errno.EEXIST) from None
                        else:
                            self._make_way(file, draft, overtaken.current)
                        # Each of these rounds is another writer's success, so they need no limit.
                        time.sleep(random.uniform(0, pause))
                        pause = min(2 * pause, _LONGEST_PAUSE)

    def catch_up(self, file: File) -> None:
        """Put unpublished appends behind what others have published meanwhile. A failure to ask harms nothing."""
        with self._turns.of(file):
            if not ((draft := file.draft) and file.unpublished and draft.appended and not file.unlinked):
                return
            current = self._bucket.endpoint.finish(self._bucket.stat_steps(Stat(file.key, "file"), patient=False))
            with self._fatal(file, draft):
                if (current.etag if current else None) != file.etag:
                    self._make_way(file, draft, current)
                elif current:
                    self._adopt(file, draft, current)

    def _renew(self, file: File, draft: Draft) -> None:
        """A new mode, class, tag or link leaves the ETag as it is, so no fence would keep a publish from undoing it."""
        if not file.etag:
            return
        # A pool takes a rewrite while the origin is down.
        optional = draft.rewrite and self._bucket.volume().buffered
        question = Stat(file.key, "file", before="rewrite" if draft.rewrite else "edit")
        try:
            current = self._bucket.endpoint.finish(self._bucket.stat_steps(question, patient=not optional))
        except StoreError as error:
            if optional and may_pass(error):
                return
            raise
        if not (current and current.kind == "file"):
            return
        _refuse_other_names(current.links)
        if current.mode is not None and not draft.mode_set:
            file.mode = current.mode
        found = _outlasting_a_rewrite(current.attributes) if draft.rewrite else current.attributes
        kept = {name: found[name] for name in (STORAGE_CLASS, TAGGING, *ENCRYPTION) if name in found}
        draft.attributes = attributes_in(draft.attributes.items()) | kept

    def _check_links(self, file: File) -> None:
        """So that the write fails, and not only the `close`."""
        if file.links > 1 and not file.unlinked:
            current = self._bucket.stat(file.key, "file")
            file.links = current.links if current else 1
        _refuse_other_names(file.links)

    def _store(self, file: File, draft: Draft) -> None:
        in_place = file.etag and not draft.rewrite
        lineage = file.lineage or first_lineage(file.etag or "")
        mark = new_mark(lineage, draft.attributes.get(MARK, "")) if in_place else new_mark()
        attributes = _attributes(file, draft, mark)
        etag = self._changes.write(file.key, draft.content, attributes, file.etag, draft.rewrite)
        with self._nodes.lock:
            is_new, file.etag, file.lineage = not file.etag, etag, lineage_in(attributes.get(MARK, ""))
            draft.etag, draft.base, draft.attributes, draft.authors = etag, draft.size, attributes, set()
            draft.dirty = draft.restated = draft.mode_set = False
            # A shell closes a copy of its descriptor before it writes. That rewrite is yet to come.
            draft.rewrite = draft.rewrite and not draft.size
            file.described = time.monotonic()
            self._nodes.confirm(file, file.described)
        if is_new:
            self._times.changed(file.parent)

    def _make_way(self, file: File, draft: Draft, current: Entry | None) -> None:
        """Base the draft on the version that another writer has left, if that undoes nothing."""
        same_bytes = current and (not current.size or same_write(draft.attributes, current.attributes))
        if current and current.kind == "file" and current.size == draft.base and same_bytes:
            self._adopt(file, draft, current)
            return
        if not draft.appended:
            raise PreconditionFailed(f"{file.key} was changed by another writer")
        if current and current.kind == "file" and draft.size == draft.base and not draft.restated:
            self._follow(file, draft, current)  # it had nothing to add, as with `touch`
        else:
            self._replay(file, draft, current)

    def _follow(self, file: File, draft: Draft, current: Entry | None) -> None:
        """That version has all that the draft has."""
        with self._nodes.lock:
            draft.dirty = draft.restated = draft.mode_set = draft.rewrite = False
            draft.etag, draft.authors = None, set()
            self._nodes.update(file, current, time.monotonic(), follow=True)

    def _replay(self, file: File, draft: Draft, current: Entry | None) -> None:
        backoff = Backoff(self._bucket.patience)
        while True:
            if current and current.kind != "file":
                raise PreconditionFailed(f"{file.key} is no longer a file")
            draft.rebase(current.size if current else 0)
            try:
                if current:
                    self._fetch(draft, file.key, current.etag, current.size, current.size)
                break
            except VersionChanged as error:
                backoff.wait(error)
                current = self._bucket.stat(file.key, "file", fresh=True)
        with self._nodes.lock:
            self._adopt(file, draft, current)
            file.size, file.outdated, file.grown = draft.size, file.outdated + 1, True

    def _adopt(self, file: File, draft: Draft, current: Entry | None) -> None:
        with self._nodes.lock:
            file.etag = draft.etag = current.etag if current else None
            if current:
                draft.attributes, file.lineage = current.attributes, lineage_in(current.attributes.get(MARK, ""))
                if not draft.mode_set:
                    file.mode = FILE_MODE if current.mode is None else current.mode

    def _load(self, file: File, draft: Draft, count: int) -> None:
        """Copy the start of the file's version into the draft, unless that has it."""
        with self._nodes.lock:
            key, etag, size = file.key, file.etag, file.size
        if draft.etag != etag:
            draft.etag = None
            draft.resize(count := min(count, size))
            draft.base = size
            self._fetch(draft, key, etag or "", size, count)
            draft.etag = etag

    def _fetch(self, draft: Draft, key: str, etag: str, size: int, count: int) -> None:
        for start in range(0, count, STEP):
            piece = self._bucket.endpoint.finish(self._bucket.read(key, etag, size, start, min(start + STEP, count)))
            draft.write(start, memoryview(piece or b""))

    @contextmanager
    def _changing(self, file: File, needed: int | None, appending: bool) -> Iterator[Draft]:
        """The change needs that many of the file's bytes, or else all."""
        with self._turns.of(file):
            if not (draft := file.draft):
                raise failure(errno.EBADF)
            with self._fatal(file, draft):
                with self._nodes.lock:
                    # From here on no look-up changes the file's version.
                    first, draft.dirty = not draft.dirty, True
                if first:
                    self._check_links(file)
                    draft.appended, draft.since = True, time.monotonic()
                    try:
                        self._load(file, draft, file.size if needed is None else needed)
                    except VersionChanged:
                        if not appending or file.unlinked:
                            raise
                        self._replay(file, draft, self._bucket.stat(file.key, "file", fresh=True))
                # Appends to a file that this mount has emptied and published go to the end of any later version.
                draft.rewrite = draft.rewrite and not (first and appending)
                draft.appended = draft.appended and appending
                yield draft
                with self._nodes.lock:
                    file.size, file.mtime = draft.size, time.time_ns()

    @contextmanager
    def _fatal(self, file: File, draft: Draft) -> Iterator[None]:
        """A failure here ends the draft, so that a file which lacks a write is never published."""
        if draft.error:
            raise failure(draft.error)
        try:
            yield
        except Exception as error:
            known = isinstance(error, OSError | StoreError)
            draft.error = errno_of(error) if isinstance(error, OSError | StoreError) else errno.EIO
            if draft.error != errno.EEXIST:
                log.warning("a write to %s failed: %s", file.key, error, exc_info=not known)
            self._nodes.retire(file)
            raise failure(draft.error) from error


def _refuse_other_names(links: int) -> None:
    if links > 1:
        raise OSError(errno.EMLINK, "its other hard links would keep the old bytes; write a copy and rename that")


def _outlasting_a_rewrite(attributes: Attributes) -> Attributes:
    """What says who may read the file."""
    names = (*_OWNER, TAGGING, *(ENCRYPTION if has_own_key(attributes) else ()))
    return {name: attributes[name] for name in names if name in attributes}


def _attributes(file: File, draft: Draft, mark: str) -> Attributes:
    """Where the object's own metadata leaves no room, it goes without what nobody asked for."""
    own = {name: text for name, text in draft.attributes.items() if name not in (MARK, MTIME)}
    stated = with_stat(own, stat.S_IFREG | file.mode, file.mtime)
    choices = [stated | {MARK: mark}, stated, stated if draft.restated else own]
    return next((choice for choice in choices if _metadata_size(choice) <= MAX_METADATA), choices[-1])


def _metadata_size(attributes: Attributes) -> int:
    own = (name.removeprefix(USER_ATTRIBUTE) + text for name, text in attributes.items() if USER_ATTRIBUTE in name)
    return len("".join(own).encode(errors="surrogateescape"))
