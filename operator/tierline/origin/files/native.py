"""The file system's own calls, for a mount. None follows a link at a key's last name, or prunes a folder."""

import errno
import hashlib
import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tierline.origin.files.commit import Committer
from tierline.origin.files.folders import Folders
from tierline.origin.files.listing import check_listable
from tierline.origin.files.lookup import examine
from tierline.origin.files.permissions import SET_ID
from tierline.origin.files.records import Record, Records, records_of
from tierline.origin.files.sorted_entries import SortedNames
from tierline.origin.files.tree import Folder, Tree, closing_fd, open_child, split_key, status_of
from tierline.origin.files.twins import keeping_etag, losing_name, twins_of
from tierline.store.errors import InvalidArgument, NoSuchKey, PreconditionFailed
from tierline.store.files import Entries, Entry, Kind, NotPermitted

_KINDS: dict[int, Kind] = {stat.S_IFREG: "file", stat.S_IFDIR: "folder", stat.S_IFLNK: "link"}


class Native:
    """It blocks, and fails with the `OSError` that the call would have."""

    def __init__(self, tree: Tree, folders: Folders, committer: Committer, names: SortedNames) -> None:
        self._tree, self._folders, self._committer, self._names = tree, folders, committer, names

    def stat(self, key: str) -> Entry:
        try:
            names, name = split_key(key) if key else ((), ".")
        except InvalidArgument:
            raise NoSuchKey(f"{key} does not exist") from None
        with self._tree.folder(names) as folder, records_of(self._tree, folder) as records:
            if entry := _entry(records, folder, name, key, listed=False):
                return entry
        raise NoSuchKey(f"{key} is neither a file, a folder nor a link")

    def list(self, key: str, after: str, limit: int) -> Entries:
        prefix = key + "/" if key else ""
        entries: list[Entry] = []
        with (
            self._tree.folder(split_key(prefix)[0] if key else ()) as folder,
            records_of(self._tree, folder) as records,
        ):
            for name in self._names.starting_at(folder.fd, after.removeprefix(prefix)):
                if prefix + name <= after:
                    continue
                if len(entries) == limit:
                    return Entries(entries, entries[-1].listed_as)
                check_listable(prefix + name)
                try:
                    entry = _entry(
                        records, folder, name.removesuffix("/"), prefix + name.removesuffix("/"), listed=True
                    )
                except FileNotFoundError:
                    continue
                if entry and entry.listed_as == prefix + name:
                    entries.append(entry)
        return Entries(entries)

    def set_stat(self, key: str, mode: int | None, mtime_ns: int | None) -> Entry:
        with self._at(key) if key else self._at_root() as (folder, name):
            status = os.lstat(name, dir_fd=folder.fd)
            if (
                mode is not None
                and not stat.S_ISDIR(status.st_mode)
                and (mode & SET_ID or stat.S_ISLNK(status.st_mode))
            ):
                raise NotPermitted("a link has no mode, and no file may run as the cache's user or group")
            if stat.S_ISDIR(status.st_mode):
                _set_stat(folder, name, status, mode, mtime_ns)
                if key:
                    self._folders.hide_records((*folder.names, name), os.lstat(name, dir_fd=folder.fd))
            else:
                with keeping_etag(self._tree, folder.key(name), mtime_ns=mtime_ns):
                    _set_stat(folder, name, status, mode, mtime_ns)
            return self.stat(key)

    def make_folder(self, key: str, mode: int | None) -> Entry:
        with self._at(key, create=True) as (parent, name):
            self._folders.make(parent, name, mode)
            if os.access(name, os.R_OK | os.X_OK, dir_fd=parent.fd):
                with (
                    closing_fd(open_child(parent.fd, name)) as fd,
                    records_of(self._tree, Folder(fd, (*parent.names, name))) as records,
                ):
                    records.save(
                        "",
                        [Record(0, time.time_ns(), hashlib.md5(usedforsecurity=False).hexdigest(), {})],
                        os.fstat(fd),
                    )
            return self.stat(key)

    def remove_folder(self, key: str) -> None:
        with self._at(key) as (parent, name):
            self._folders.remove(parent, name)

    def make_link(self, key: str, target: str) -> Entry:
        with self._at(key, create=True) as (folder, name):
            os.symlink(target, name, dir_fd=folder.fd)
            self._tree.sync(folder.fd)
            return self.stat(key)

    def remove(self, key: str, etag: str | None) -> None:
        with self._at(key) as (folder, name):
            self._check_etag(key, etag)
            self._committer.unlink(folder, name)

    def rename(self, key: str, to: str, replace: bool, etag: str | None) -> Entry:
        is_folder = self.stat(key).kind == "folder"
        with self._between(key, to, lock_all=is_folder) as (folder, name, new_folder, new_name):
            self._check_etag(key, etag)
            status, old = os.lstat(name, dir_fd=folder.fd), status_of(new_folder.fd, new_name)
            if old and not replace:
                raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
            if stat.S_ISDIR(status.st_mode) != is_folder:
                raise PreconditionFailed(f"{key} was replaced during its rename")
            if old and os.path.samestat(old, status):
                # rename(2) would leave both names, but the mount's kernel takes them for two files and drops one.
                if folder.key(name) != new_folder.key(new_name):
                    self._committer.unlink(folder, name)
            elif is_folder:
                self._folders.move(folder, name, new_folder, new_name)
            else:
                with (
                    losing_name(self._tree, new_folder, new_name),
                    keeping_etag(self._tree, folder.key(name), [new_folder.key(new_name)], loses=True),
                ):
                    os.rename(name, new_name, src_dir_fd=folder.fd, dst_dir_fd=new_folder.fd)
                    self._tree.sync(new_folder.fd)
                    self._tree.sync(folder.fd)
                with records_of(self._tree, folder) as records:
                    records.remove(name)
            return self.stat(to)

    def link(self, key: str, to: str) -> Entry:
        with self._between(key, to) as (folder, name, new_folder, new_name):
            if status_of(new_folder.fd, new_name):
                raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
            with keeping_etag(self._tree, folder.key(name), [new_folder.key(new_name)]):
                os.link(name, new_name, src_dir_fd=folder.fd, dst_dir_fd=new_folder.fd, follow_symlinks=False)
                self._tree.sync(new_folder.fd)
            return self.stat(to)

    def _check_etag(self, key: str, etag: str | None) -> None:
        if etag and self.stat(key).etag != etag:
            raise PreconditionFailed(f"{key} has another ETag")

    def _keys_of(self, key: str) -> set[str]:
        """Those to lock for a change of this one."""
        names, name = split_key(key)
        real = "/".join((*self._tree.resolve(names), name))
        return {real, *twins_of(self._tree, real)}

    @contextmanager
    def _at(self, key: str, create: bool = False) -> Iterator[tuple[Folder, str]]:
        names, name = split_key(key)
        with (
            self._folders.locked(self._keys_of(key)),
            (self._folders.opened if create else self._tree.folder)(names) as folder,
        ):
            yield folder, name

    @contextmanager
    def _at_root(self) -> Iterator[tuple[Folder, str]]:
        with self._tree.folder(()) as base:
            yield base, "."

    @contextmanager
    def _between(self, key: str, to: str, lock_all: bool = False) -> Iterator[tuple[Folder, str, Folder, str]]:
        (names, name), (new_names, new_name) = split_key(key), split_key(to)
        with (
            self._folders.locked(None if lock_all else self._keys_of(key) | self._keys_of(to)),
            self._tree.folder(names) as folder,
            self._folders.opened(new_names) as new_folder,
        ):
            yield folder, name, new_folder, new_name


def _entry(records: Records, folder: Folder, name: str, key: str, listed: bool) -> Entry | None:
    status, record = examine(records, folder, name, afresh=not listed)
    if not (kind := _KINDS.get(stat.S_IFMT(status.st_mode))):
        return None
    target = os.readlink(name, dir_fd=folder.fd) if kind == "link" else ""
    check_listable(key, target)
    size, etag = (0, "") if kind == "folder" else (status.st_size, record.etag)
    mode, attributes = stat.S_IMODE(status.st_mode), {} if listed else record.attributes
    return Entry(key, kind, size, etag, status.st_mtime_ns, mode, target, attributes, links=status.st_nlink)


def _set_stat(folder: Folder, name: str, status: os.stat_result, mode: int | None, mtime_ns: int | None) -> None:
    if mode is not None:
        try:
            os.chmod(name, mode, dir_fd=folder.fd, follow_symlinks=False)
        except (NotImplementedError, ValueError):  # how Python says that it has become a link
            raise NotPermitted("a link has no mode") from None
    if mtime_ns is not None:
        os.utime(name, ns=(status.st_atime_ns, mtime_ns), dir_fd=folder.fd, follow_symlinks=False)
