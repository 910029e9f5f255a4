"""Finds the version of a key that is on the file system now."""

import errno
import os
import stat
import time
from contextlib import suppress
from io import FileIO

from tierline.origin.files.records import Record, Records, derived, records_of
from tierline.origin.files.tree import Folder, Names, Tree, is_link, open_file, split_key
from tierline.store import Chunk, ObjectInfo
from tierline.store.errors import InvalidArgument, NoSuchKey, SlowDown

ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP, errno.ENXIO, errno.ENAMETOOLONG)
_ATTEMPTS = 20
_SETTLING = 0.05
_LONGEST_SETTLING = 1.0
_SLOW_WRITE_RATE = 100e6


class OpenObject:
    """One version of an object. A directory marker has no file."""

    def __init__(self, info: ObjectInfo, file: FileIO | None = None, status: os.stat_result | None = None) -> None:
        self.info, self._file, self._status = info, file, status

    @property
    def unsettled_for(self) -> float:
        """Seconds for which an outside write may still be under way unseen: it sets the file's time as it begins."""
        if not self._status or self.info.etag != derived(self._status).etag:
            return 0.0
        window = min(_SETTLING + self.info.size / _SLOW_WRITE_RATE, _LONGEST_SETTLING)
        age = time.time() - self._status.st_ctime
        return max(0.0, window - abs(age))

    def read(self, start: int, wanted: int | memoryview) -> Chunk | None:
        """`wanted` is a size, or a place to fill. None if the file has been changed in place since it was opened."""
        assert self._file
        assert self._status
        fd = self._file.fileno()
        data = os.pread(fd, wanted, start) if isinstance(wanted, int) else wanted[: os.preadv(fd, [wanted], start)]
        then, now = self._status, os.fstat(self._file.fileno())
        # The change time also catches a writer that puts the old time back. Unlinking moves it too, harmlessly.
        touched = now.st_ctime_ns != then.st_ctime_ns and now.st_nlink == then.st_nlink
        return None if touched or not data or _version(now) != _version(then) else data

    def close(self) -> None:
        if self._file:
            self._file.close()


def open_object(tree: Tree, key: str) -> OpenObject:
    try:
        folders, name = split_key(key)
        for _ in range(_ATTEMPTS):
            if found := _try_open(tree, key, folders, name):
                return found
        raise SlowDown(f"{key} changes too fast to be read")
    except InvalidArgument:
        pass
    except OSError as error:
        if error.errno not in ABSENT:
            raise
    raise NoSuchKey(f"{key} does not exist")


def look_up(tree: Tree, key: str) -> ObjectInfo | None:
    try:
        found = open_object(tree, key)
    except NoSuchKey:
        return None
    found.close()
    return found.info


def describe(records: Records, folder: Folder, name: str, status: os.stat_result) -> Record | None:
    """None if the file was changed meanwhile, since its record may then be another version's."""
    record, now = records.describe(name, status), os.lstat(name, dir_fd=folder.fd)
    return record if (_version(now), now.st_ctime_ns) == (_version(status), status.st_ctime_ns) else None


def examine(records: Records, folder: Folder, name: str, afresh: bool = True) -> tuple[os.stat_result, Record]:
    """Whatever has that name, even a link or a file that cannot be read."""
    for _ in range(_ATTEMPTS):
        status = os.lstat(name, dir_fd=folder.fd)
        if not stat.S_ISREG(status.st_mode):
            return status, derived(status)
        if afresh:
            with suppress(OSError), open_file(folder.fd, name) as file:
                status = os.fstat(file.fileno())
        if record := describe(records, folder, name, status):
            return status, record
    # Someone is writing it in place, so no record is its own.
    return status, derived(status)


def _try_open(tree: Tree, key: str, folders: Names, name: str, follow: bool = True) -> OpenObject | None:
    with tree.folder(folders) as folder:
        if name and follow and is_link(folder.fd, name) and (target := tree.resolve((*folders, name))):
            return _try_open(tree, key, target[:-1], target[-1], follow=False)
        if not name:
            with records_of(tree, folder) as records:
                for marker in records.load(""):
                    return OpenObject(marker.info(key))
            raise FileNotFoundError(errno.ENOENT, key)
        # Opening, unlike stat, makes an NFS client ask the server afresh.
        file, record = open_file(folder.fd, name), None
        try:
            status = os.fstat(file.fileno())
            if not stat.S_ISREG(status.st_mode):
                raise FileNotFoundError(errno.ENOENT, key)
            with records_of(tree, folder) as records:
                record = describe(records, folder, name, status)
            return OpenObject(record.info(key), file, status) if record else None
        finally:
            if not record:
                file.close()


def _version(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns
