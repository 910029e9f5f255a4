"""Locks keys, and makes, moves and removes folders along with their records.

S3 has no folders, so one that Tierline made for a key goes with its last key. Any other is left alone.
"""

import errno
import fcntl
import hashlib
import os
import shutil
import stat
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from msgspec import json

from tierline.origin.files.permissions import fingerprint, hide_like
from tierline.origin.files.records import MOVE, UNSEEN, Move, hashed, mirror_of, move_under_way, records_of, save_file
from tierline.origin.files.tree import PRIVATE, Folder, Names, Tree, closing_fd, open_child, open_file, status_of

MADE = "made"
_STRIPES = 64
# The lock on making and removing folders. It is taken after those of keys.
_SHAPE = _STRIPES
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Folders:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._locks = [threading.Lock() for _ in range(_STRIPES + 1)]

    @contextmanager
    def locked(self, keys: Iterable[str] | None) -> Iterator[None]:
        """Those keys or all, against other threads, and against other nodes where the file system has locks."""
        stripes = range(_STRIPES) if keys is None else {zlib.crc32(os.fsencode(key)) % _STRIPES for key in keys}
        with ExitStack() as stack:
            for stripe in sorted(stripes):
                stack.enter_context(self._stripe(stripe))
            with self._tree.folder(()) as base:
                if move_under_way(base.fd):  # its mover held every lock, so it has died
                    self._finish_move()
            yield

    @contextmanager
    def opened(self, names: Names) -> Iterator[Folder]:
        """A folder, which is made if need be."""
        with ExitStack() as stack:
            try:
                folder = stack.enter_context(self._tree.folder(names))
            except FileNotFoundError:
                names = self._tree.resolve(names)
                with self.opened(names[:-1]) as parent, suppress(FileExistsError):
                    self.make(parent, names[-1])
                folder = stack.enter_context(self._tree.folder(names))
            yield folder

    def make(self, parent: Folder, name: str, mode: int | None = None) -> None:
        with self._stripe(_SHAPE):
            if status_of(parent.fd, name):
                raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
            self._drop_mirror((*parent.names, name))  # of a folder that was removed from outside
            os.mkdir(name, 0o777 if mode is None else mode | 0o700, dir_fd=parent.fd)
            self._tree.sync(parent.fd)
            with closing_fd(open_child(parent.fd, name)) as fd:
                folder = Folder(fd, (*parent.names, name))
                with records_of(self._tree, folder) as records:
                    mirror = records.own()
                    if mode is not None:
                        os.fchmod(fd, mode | os.fstat(fd).st_mode & stat.S_ISGID)
                    # Not synced: without it, the folder only stays.
                    with open_file(mirror, MADE, "w") as file:
                        file.write(_stamp(fd))

    def remove(self, parent: Folder, name: str) -> None:
        with self._stripe(_SHAPE):
            self._remove(parent, name)

    def prune(self, names: Names) -> None:
        """Remove the folders that a delete has emptied."""
        with suppress(OSError):
            for depth in reversed(range(len(names))):
                with self._tree.folder(names[:depth]) as parent:
                    if not self._is_spare(parent, names[depth]):
                        return
                    with self._stripe(_SHAPE):
                        self._remove(parent, names[depth])

    def remove_if_hollow(self, parent: Folder, name: str) -> None:
        """Free the name of a folder that holds only empty folders, all made for keys that have gone."""
        with closing_fd(open_child(parent.fd, name)) as fd:
            if not self._is_ours(folder := Folder(fd, (*parent.names, name))):
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
            for child in os.listdir(fd):
                self.remove_if_hollow(folder, child)
        self.remove(parent, name)

    def move(self, parent: Folder, name: str, new_parent: Folder, new_name: str) -> None:
        """With all keys locked."""
        move = Move(1, (*parent.names, name), (*new_parent.names, new_name), os.lstat(name, dir_fd=parent.fd).st_ino)
        with self._tree.private(create=True) as private:
            save_file(self._tree, private, MOVE, json.encode(move))
        try:
            _clear_old_records(new_parent, new_name)
            os.rename(name, new_name, src_dir_fd=parent.fd, dst_dir_fd=new_parent.fd)
            self._tree.sync(new_parent.fd)
            self._tree.sync(parent.fd)
        finally:
            self._finish_move()

    def _finish_move(self) -> None:
        with self._stripe(_SHAPE), self._tree.folder(()) as base:
            if not (move := move_under_way(base.fd)):
                return
            with (
                suppress(*UNSEEN),
                self._tree.folder(move.new[:-1]) as parent,
                self._tree.private(*mirror_of(move.old[:-1])) as source,
            ):
                status = os.lstat(move.new[-1], dir_fd=parent.fd)
                if status.st_ino == move.inode and status_of(source, hashed(move.old[-1])):
                    self._drop_mirror(move.new)
                    with records_of(self._tree, parent) as records:
                        os.rename(
                            hashed(move.old[-1]), hashed(move.new[-1]), src_dir_fd=source, dst_dir_fd=records.own()
                        )
                        self._tree.sync(records.own())
            with self._tree.private() as private:
                os.unlink(MOVE, dir_fd=private)
                self._tree.sync(private)

    def hide_records(self, names: Names, model: os.stat_result) -> None:
        with suppress(*UNSEEN), self._tree.private(*mirror_of(names)) as mirror:
            hide_like(mirror, model)

    def _remove(self, parent: Folder, name: str) -> None:
        _clear_old_records(parent, name)
        os.rmdir(name, dir_fd=parent.fd)
        self._tree.sync(parent.fd)
        self._drop_mirror((*parent.names, name))

    def _is_spare(self, parent: Folder, name: str) -> bool:
        with closing_fd(open_child(parent.fd, name)) as fd:
            with os.scandir(fd) as entries:
                if next(entries, None):
                    return False
            return self._is_ours(Folder(fd, (*parent.names, name)))

    def _is_ours(self, folder: Folder) -> bool:
        """Whether Tierline made it, it is as it was then, and it has no marker."""
        with (
            suppress(*UNSEEN),
            self._tree.private(*mirror_of(folder.names)) as mirror,
            open_file(mirror, MADE) as file,
            records_of(self._tree, folder) as records,
        ):
            return file.read(100) == _stamp(folder.fd) and not records.load("")
        return False

    def _drop_mirror(self, names: Names) -> None:
        with suppress(*UNSEEN), self._tree.private(*mirror_of(names[:-1])) as parent:
            shutil.rmtree(hashed(names[-1]), ignore_errors=True, dir_fd=parent)

    @contextmanager
    def _stripe(self, stripe: int) -> Iterator[None]:
        with self._locks[stripe], ExitStack() as stack:
            with self._tree.private("locks", create=True) as locks:
                file = stack.enter_context(open_file(locks, str(stripe), "a"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX)
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
            yield


def _stamp(folder: int) -> bytes:
    return b"1 " + hashlib.sha256(fingerprint(folder)).hexdigest().encode()


def _clear_old_records(parent: Folder, name: str) -> None:
    """A folder that has nothing but the records that earlier releases kept in it is empty."""
    with suppress(*UNSEEN), closing_fd(open_child(parent.fd, name)) as folder:
        with os.scandir(folder) as entries:
            if any(entry.name != PRIVATE for entry in entries):
                return
        with closing_fd(open_child(folder, PRIVATE)) as private:
            if all(entry.endswith((".json", ".draft")) for entry in os.listdir(private)):
                shutil.rmtree(PRIVATE, dir_fd=folder)
