"""Keeps a file's ETag through Tierline's own renames, links and changes of mode, which all move its change time."""

import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from msgspec.structs import replace

from tierline.origin.files.lookup import examine
from tierline.origin.files.records import UNSEEN, Record, Records, records_of
from tierline.origin.files.tree import Folder, Tree, split_key, status_of
from tierline.store import StoreError
from tierline.store.files import MTIME, with_stat

_MAX_TWINS = 16


def twins_of(tree: Tree, key: str) -> list[str]:
    """The file's other names, as far as Tierline made them."""
    folders, name = split_key(key)
    with suppress(*UNSEEN), tree.folder(folders) as folder:
        if name and os.lstat(name, dir_fd=folder.fd).st_nlink > 1:
            with records_of(tree, folder) as records:
                return [twin for twin in examine(records, folder, name)[1].twins if twin != key]
    return []


@contextmanager
def keeping_etag(
    tree: Tree, key: str, gains: Sequence[str] = (), loses: bool = False, mtime_ns: int | None = None
) -> Iterator[None]:
    """Around a change in which the file may gain names, lose this one, or get a time. All its names are locked."""
    with ExitStack() as stack:

        def enter(one: str) -> tuple[Records, Folder, str]:
            folders, name = split_key(one)
            folder = stack.enter_context(tree.folder(folders))
            return stack.enter_context(records_of(tree, folder)), folder, name

        places = {key: enter(key)}
        status, record = examine(*places[key])
        if not stat.S_ISREG(status.st_mode):
            yield
            return
        for twin in record.twins:
            with suppress(*UNSEEN, StoreError):
                _, folder, name = place = places.get(twin) or enter(twin)
                if os.lstat(name, dir_fd=folder.fd).st_ino == status.st_ino:
                    places[twin] = place
        places |= {one: enter(one) for one in gains}
        names = [one for one in places if one != key or not loses]
        kept = replace(record, inode=status.st_ino, ctime_ns=0, twins=names[-_MAX_TWINS:] if len(names) > 1 else [])
        after = kept if mtime_ns is None else _timed(kept, mtime_ns)
        for one in names:
            records, folder, name = places[one]
            # A name that the file is about to take goes on describing what it has now.
            before = examine(records, folder, name)[1] if one in gains and status_of(folder.fd, name) else kept
            records.save(name, [after, before] if before != after else [after], status)
        outcome = kept
        try:
            yield
            outcome = after
        finally:
            for records, folder, name in map(places.__getitem__, names):
                now = status_of(folder.fd, name)
                # Any other time is that of a write from outside.
                timely = now and (outcome is not kept or now.st_mtime_ns == status.st_mtime_ns)
                if now and timely and now.st_ino == status.st_ino:
                    records.seal(name, outcome.sealed(now))


def _timed(record: Record, mtime_ns: int) -> Record:
    stored = with_stat({}, None, mtime_ns) if MTIME in record.attributes else {}
    return replace(record, mtime_ns=mtime_ns, attributes=record.attributes | stored)


@contextmanager
def losing_name(tree: Tree, folder: Folder, name: str) -> Iterator[None]:
    """Around a change that unlinks or replaces whatever has that name."""
    status = status_of(folder.fd, name)
    with ExitStack() as stack:
        if status and stat.S_ISREG(status.st_mode) and status.st_nlink > 1:
            stack.enter_context(keeping_etag(tree, folder.key(name), loses=True))
        yield
