"""Opens folders and files below a base folder, and nothing outside it.

Paths are walked one descriptor at a time without following links, so a link swapped in meanwhile leads
nowhere. A link that is met is resolved apart, and its target is walked in the same way if it lies inside.
"""

import errno
import os
import re
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import NamedTuple

from tierline.store.errors import AccessDenied, InvalidArgument, ServiceUnavailable

# The folder, in the base, that holds Tierline's own files. Earlier releases had one in every folder.
PRIVATE = ".tierline"
# That, or a draft on its way into a folder on another mount.
is_reserved = re.compile(r"\.tierline(-[0-9a-f]{32})?", re.IGNORECASE).fullmatch
MAX_DEPTH = 200
_MAX_NAME = 255
_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW

Names = tuple[str, ...]


class Folder(NamedTuple):
    fd: int
    # Its place in the base, without links.
    names: Names

    def key(self, name: str) -> str:
        return "/".join((*self.names, name))


def split_key(key: str) -> tuple[Names, str]:
    """Its folders and its file name, which is empty for a directory marker such as `a/b/`."""
    *folders, name = key.split("/")
    if len(folders) > MAX_DEPTH:
        raise InvalidArgument(f"a file-system origin cannot hold a key with over {MAX_DEPTH} slashes")
    for part in folders if folders and not name else (*folders, name):
        if part in ("", ".", ".."):
            raise InvalidArgument("a file-system origin cannot hold a key with nothing, . or .. between its slashes")
        if "\0" in part or len(part.encode()) > _MAX_NAME:
            raise InvalidArgument(f"a file-system origin cannot hold a name with NUL or over {_MAX_NAME} bytes")
        if is_reserved(part):
            raise InvalidArgument(f"the name {PRIVATE} is reserved on a file-system origin")
    return tuple(folders), name


@contextmanager
def closing_fd(fd: int) -> Iterator[int]:
    try:
        yield fd
    finally:
        os.close(fd)


def open_child(folder: int, name: str) -> int:
    return os.open(name, _FOLDER, dir_fd=folder)


def open_file(folder: int, name: str, mode: str = "r", permissions: int = 0o666) -> FileIO:
    """Never through a link, and without waiting if it turns out to be a pipe."""
    extra = os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
    return FileIO(name, mode, opener=lambda path, flags: os.open(path, flags | extra, permissions, dir_fd=folder))


def write_all(fd: int, data: bytes | bytearray | memoryview) -> None:
    left = memoryview(data)
    while left:
        left = left[os.write(fd, left) :]


def status_of(folder: int, name: str) -> os.stat_result | None:
    try:
        return os.lstat(name, dir_fd=folder)
    except FileNotFoundError:
        return None


def is_link(folder: int, name: str) -> bool:
    status = status_of(folder, name)
    return status is not None and stat.S_ISLNK(status.st_mode)


class Tree:
    def __init__(self, root: Path, sub_path: str, durable: bool) -> None:
        self.may_create = True
        self._root, self._sub_path, self._durable = root, sub_path.strip("/"), durable

    def sync(self, fd: int) -> None:
        if self._durable:
            try:
                os.fsync(fd)
            except OSError as error:
                if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
                    raise

    def open_child(self, folder: int, name: str, create: bool) -> int:
        try:
            return open_child(folder, name)
        except FileNotFoundError:
            if not create:
                raise
        with suppress(FileExistsError):
            os.mkdir(name, dir_fd=folder)
        self.sync(folder)
        return open_child(folder, name)

    @contextmanager
    def folder(self, names: Sequence[str]) -> Iterator[Folder]:
        fd = self._walk(self._open_base(), names, create=False, stop_at_link=True)
        if fd is None:
            names = self.resolve(names)
            fd = self._walk(self._open_base(), names, create=False)
        assert fd is not None
        with closing_fd(fd):
            yield Folder(fd, tuple(names))

    def ancestors(self, names: Names) -> Iterator[tuple[int, Names]]:
        """The folders from the volume's root down to one in the base, each with the rest of the way."""
        way = (*self._base_in_volume(), *names)
        fd = os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)
        for depth in range(len(way) + 1):
            with closing_fd(fd) as folder:
                yield folder, way[depth:]
                if depth < len(way):
                    fd = open_child(folder, way[depth])

    @contextmanager
    def private(self, *names: str, create: bool = False) -> Iterator[int]:
        """A folder of Tierline's own, in the base."""
        fd = self._walk(self._open_base(), (PRIVATE, *names), create)
        assert fd is not None
        with closing_fd(fd):
            yield fd

    def resolve(self, names: Sequence[str]) -> Names:
        """The same place, named without links."""
        base = os.path.realpath(self._root / self._sub_path)
        inside = _below(base, os.path.realpath(os.path.join(base, *names)))
        if inside is None or any(map(is_reserved, inside)):
            raise AccessDenied(f"{'/'.join(names)} is a link that leads out of the Dataset")
        return inside

    def real_key(self, key: str) -> str:
        """The key that a write goes to, which need not exist."""
        folders, name = split_key(key)
        names = (*folders, name) if name else folders
        with suppress(FileNotFoundError, NotADirectoryError):
            fd = self._walk(self._open_base(), folders, create=False, stop_at_link=True)
            if fd is not None:
                with closing_fd(fd):
                    if not (name and is_link(fd, name)):
                        return key
            if not (real := self.resolve(names)):
                raise InvalidArgument(f"{key} is a link to the Dataset's own folder")
            return "/".join(real) + ("" if name else "/")
        return key

    def _base_in_volume(self) -> Names:
        if not self._sub_path:
            return ()
        inside = _below(os.path.realpath(self._root), os.path.realpath(self._root / self._sub_path))
        if inside is None:
            raise AccessDenied(f"the subPath {self._sub_path} leads out of its volume")
        return inside

    def _open_base(self) -> int:
        inside = self._base_in_volume()
        try:
            root = os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)
        except (FileNotFoundError, NotADirectoryError):
            raise ServiceUnavailable(f"the origin {self._root} is not a folder") from None
        try:
            fd = self._walk(root, inside, self.may_create)
        except (FileNotFoundError, NotADirectoryError):
            raise ServiceUnavailable(f"the origin's volume has no folder {self._sub_path}") from None
        assert fd is not None
        return fd

    def _walk(self, fd: int, names: Sequence[str], create: bool, stop_at_link: bool = False) -> int | None:
        """Takes over `fd`."""
        for name in names:
            with closing_fd(fd) as parent:
                try:
                    fd = self.open_child(parent, name, create)
                except OSError as error:
                    if stop_at_link and error.errno in (errno.ENOTDIR, errno.ELOOP) and is_link(parent, name):
                        return None
                    raise
        return fd


def _below(base: str, path: str) -> Names | None:
    return Path(path).relative_to(base).parts if Path(path).is_relative_to(base) else None
