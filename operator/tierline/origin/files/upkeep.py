"""Background work on an origin that is written: clearing what was left behind, and moving old records."""

import os
import shutil
import stat
import time
from contextlib import suppress

from tierline.origin.files.drafts import DRAFTS
from tierline.origin.files.folders import MADE, Folders
from tierline.origin.files.records import MARKER, RECORDS, file_name, hashed, mirror_of, read, records_of
from tierline.origin.files.tree import (
    MAX_DEPTH,
    PRIVATE,
    Folder,
    Tree,
    closing_fd,
    is_reserved,
    open_child,
    open_file,
    status_of,
)
from tierline.origin.files.uploads import UPLOADS
from tierline.store import StoreError

_DAY = 24 * 3600
_KEPT_FOR = {DRAFTS: _DAY, UPLOADS: 7 * _DAY}
_ORPHANS_KEPT_FOR = 7 * _DAY
# Of a folder that keeps changing. None is made under the lock, which holds up every writer.
_SCANS = 5
# Its time is that of the last pass over the records. It is first made once all old ones have been moved.
_TIDIED = "tidied"


def tidy(tree: Tree, folders: Folders) -> None:
    """It can be cut off anywhere, and run on several nodes at once."""
    for kind, seconds in _KEPT_FOR.items():
        with suppress(OSError, StoreError), tree.private(kind) as folder:
            for name in os.listdir(folder):
                _remove_if_older(folder, name, seconds)
    with suppress(OSError, StoreError), tree.private(create=True) as private, tree.folder(()) as base:
        last = status_of(private, _TIDIED)
        if last and time.time() - last.st_mtime < _ORPHANS_KEPT_FOR:
            return
        if not last:
            _migrate(tree, folders, base)
        with open_file(private, _TIDIED, "a") as file:
            os.utime(file.fileno())
        if last and status_of(private, RECORDS):
            _drop_orphans(tree, folders, base)


def _migrate(tree: Tree, folders: Folders, folder: Folder) -> None:
    """Move the records of version 1 out of the user's folders. Those that cannot be moved are still read."""
    with suppress(OSError), closing_fd(open_child(folder.fd, PRIVATE)) as beside:
        if folder.names and status_of(beside, "locks"):
            return  # the base of another Dataset, which moves its own
        for entry in os.listdir(beside):
            name, old = read(beside, entry)
            if old and entry == file_name(name) and "/" not in name:
                _move_record(tree, folders, folder, name)
    with os.scandir(folder.fd) as entries:
        children = [one.name for one in entries if one.is_dir(follow_symlinks=False) and not is_reserved(one.name)]
    for name in children if len(folder.names) < MAX_DEPTH else ():
        with suppress(OSError), closing_fd(open_child(folder.fd, name)) as child:
            _migrate(tree, folders, Folder(child, (*folder.names, name)))


def _move_record(tree: Tree, folders: Folders, folder: Folder, name: str) -> None:
    with folders.locked([folder.key(name)]), tree.folder(folder.names) as now, records_of(tree, now) as records:
        status = status_of(now.fd, name or ".")
        if status and not name:
            if markers := records.load(""):
                records.save("", markers[:1], status)
        elif status and stat.S_ISREG(status.st_mode):
            records.save(name, [records.describe(name, status).sealed(status)], status)
        else:
            records.remove(name)


def _drop_orphans(tree: Tree, folders: Folders, folder: Folder) -> None:
    """Remove the records of what was deleted from outside."""
    with tree.private(*mirror_of(folder.names)) as mirror:
        for _ in range(_SCANS):
            # Tierline's own renames must not make a record look orphaned, and they move the folder's time.
            before = os.fstat(folder.fd).st_ctime_ns
            orphans, children = _compare(folder, mirror)
            if not orphans:
                break
            with folders.locked(None):
                if os.fstat(folder.fd).st_ctime_ns == before:
                    for orphan in orphans:
                        _remove_if_older(mirror, orphan, _ORPHANS_KEPT_FOR)
                    break
    for name in children:
        with suppress(OSError), closing_fd(open_child(folder.fd, name)) as child:
            _drop_orphans(tree, folders, Folder(child, (*folder.names, name)))


def _compare(folder: Folder, mirror: int) -> tuple[set[str], list[str]]:
    """The records that describe nothing, and the folders that have records."""
    orphans, children = set(os.listdir(mirror)) - {MARKER, MADE}, []
    with os.scandir(folder.fd) as entries:
        for entry in entries:
            orphans.discard(file_name(entry.name))
            if hashed(entry.name) in orphans and entry.is_dir(follow_symlinks=False):
                orphans.remove(hashed(entry.name))
                children.append(entry.name)
    return orphans, children


def _remove_if_older(folder: int, name: str, seconds: float) -> None:
    status = status_of(folder, name)
    if not status or time.time() - status.st_mtime <= seconds:
        return
    if stat.S_ISDIR(status.st_mode):
        shutil.rmtree(name, dir_fd=folder)
    else:
        os.unlink(name, dir_fd=folder)
