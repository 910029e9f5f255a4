"""Changes a key in one step: a finished draft is renamed into place while the key is locked."""

import errno
import os
import stat
import time
from contextlib import suppress

from tierline.origin.files import permissions
from tierline.origin.files.drafts import Draft
from tierline.origin.files.folders import Folders
from tierline.origin.files.lookup import ABSENT, examine, look_up
from tierline.origin.files.records import Record, Records, records_of
from tierline.origin.files.tree import Folder, Tree, is_link, split_key, status_of
from tierline.origin.files.twins import losing_name, twins_of
from tierline.store import ALWAYS, Attributes, Condition, ObjectInfo
from tierline.store.errors import AccessDenied, InvalidArgument
from tierline.store.files import mode_in, mtime_in

_ATTEMPTS = 20


class Committer:
    def __init__(self, tree: Tree, folders: Folders) -> None:
        self._tree, self._folders = tree, folders

    def commit(self, key: str, draft: Draft, etag: str, attributes: Attributes, condition: Condition) -> ObjectInfo:
        """A write to a link goes to its target."""
        size = os.fstat(draft.file.fileno()).st_size
        if key.endswith("/") and size:
            raise InvalidArgument("a file-system origin can hold a key that ends in / only if it is empty")
        self._tree.sync(draft.file.fileno())
        record = Record(size, time.time_ns(), etag, attributes, draft.checksum)
        attempts = _ATTEMPTS
        while True:
            try:
                return self._attempt(key, draft, record, condition).info(key)
            except FileNotFoundError:  # a delete has just removed the empty folder
                if not (attempts := attempts - 1):
                    raise
            except OSError as error:
                if error.errno not in (errno.ENOTDIR, errno.EISDIR, errno.ENOTEMPTY, errno.ELOOP):
                    raise
                message = f"a file-system origin cannot hold {key}: one name would be both a file and a folder"
                raise InvalidArgument(message) from None

    def delete(self, key: str) -> None:
        """A link is itself deleted."""
        try:
            names, name = split_key(key)
        except InvalidArgument:
            return
        try:
            with self._tree.folder(names) as folder:
                _refuse_delete_through_link(key, folder)
                with self._folders.locked([key, *twins_of(self._tree, key)]):
                    self.unlink(folder, name)
        except OSError as error:
            if error.errno not in ABSENT:
                raise
        else:
            self._folders.prune(names)

    def deletes_a_link(self, key: str) -> bool:
        """It refuses what `delete` would."""
        with suppress(InvalidArgument, FileNotFoundError, NotADirectoryError):
            names, name = split_key(key)
            with self._tree.folder(names) as folder:
                _refuse_delete_through_link(key, folder)
                return bool(name) and is_link(folder.fd, name)
        return False

    def unlink(self, folder: Folder, name: str) -> None:
        """With the key locked."""
        if name:
            if stat.S_ISDIR(os.lstat(name, dir_fd=folder.fd).st_mode):
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
            with losing_name(self._tree, folder, name):
                os.unlink(name, dir_fd=folder.fd)
                self._tree.sync(folder.fd)
        with records_of(self._tree, folder) as records:
            records.remove(name)

    def _attempt(self, key: str, draft: Draft, record: Record, condition: Condition) -> Record:
        real = self._tree.real_key(key)
        names, name = split_key(real)
        with self._folders.locked([real, *twins_of(self._tree, real)]):
            if condition != ALWAYS:
                condition.check(key, look_up(self._tree, real))
            with self._folders.opened(names) as folder, records_of(self._tree, folder) as records:
                if not name:
                    return _mark(records, folder, record)
                with losing_name(self._tree, folder, name):
                    try:
                        return self._place(records, folder, name, draft, record)
                    except OSError as error:
                        if error.errno != errno.EXDEV:
                            raise
                    draft.copy_into(folder.fd)
                    return self._place(records, folder, name, draft, record)

    def _place(self, records: Records, folder: Folder, name: str, draft: Draft, record: Record) -> Record:
        fd, mode, old = draft.file.fileno(), _mode_for(stat.S_IFREG, record), status_of(folder.fd, name)
        if old and stat.S_ISDIR(old.st_mode):
            self._folders.remove_if_hollow(folder, name)
            old = None
        if old and not stat.S_ISREG(old.st_mode):
            message = (
                f"a file-system origin cannot hold {folder.key(name)}: it is a pipe, a device or a link that loops"
            )
            raise InvalidArgument(message)
        previous = [examine(records, folder, name)[1]] if old else []
        if (mtime_ns := mtime_in(record.attributes)) is not None:
            os.utime(fd, ns=(time.time_ns(), mtime_ns))
        else:
            with suppress(PermissionError):  # setting it stops an NFS server from setting it later
                os.utime(fd, ns=(time.time_ns(), time.time_ns()))
        if old:
            permissions.keep(fd, folder.fd, name, old, mode)
        else:
            permissions.inherit(fd, folder.fd, mode)
        self._tree.sync(fd)
        status = os.fstat(fd)
        record = Record(record.size, status.st_mtime_ns, record.etag, record.attributes, record.checksum, status.st_ino)
        records.save(name, [record, *previous], status)
        draft.move(folder.fd, name)
        if (now := os.fstat(fd)).st_mtime_ns == status.st_mtime_ns:
            records.seal(name, record.sealed(now))
        return record


def _refuse_delete_through_link(key: str, folder: Folder) -> None:
    """To an S3 client the link is a prefix, so removing it would empty the folder that it points to."""
    if folder.names != split_key(key)[0]:
        real = folder.key(split_key(key)[1])
        raise AccessDenied(f"{key} lies behind a link to a folder; delete the link itself, or {real}")


def _mark(records: Records, folder: Folder, marker: Record) -> Record:
    records.save("", [marker], os.fstat(folder.fd))
    if (mode := _mode_for(stat.S_IFDIR, marker)) not in (None, stat.S_IMODE(os.fstat(folder.fd).st_mode)):
        assert mode is not None
        os.fchmod(folder.fd, mode)
    if (mtime_ns := mtime_in(marker.attributes)) is not None:
        os.utime(folder.fd, ns=(time.time_ns(), mtime_ns))
    return marker


def _mode_for(kind: int, record: Record) -> int | None:
    mode = mode_in(record.attributes)
    return stat.S_IMODE(mode) if mode is not None and stat.S_IFMT(mode) in (0, kind) else None
