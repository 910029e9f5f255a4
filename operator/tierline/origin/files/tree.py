"""Opens folders and files below a base folder, and nothing outside it.

Paths are walked one descriptor at a time without following links, so a link swapped in meanwhile leads
nowhere. A link that is met is resolved apart, and its target is walked in the same way if it lies inside.
"""

import errno
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path

from tierline.store.errors import AccessDenied, InvalidArgument, ServiceUnavailable

# The folder, in any folder, that holds Tierline's own files.
PRIVATE = ".tierline"
MAX_DEPTH = 200
_MAX_NAME = 255
_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW

Names = tuple[str, ...]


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
        if part.lower() == PRIVATE:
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


def open_file(folder: int, name: str, mode: str = "r") -> FileIO:
    """Never through a link, and without waiting if it turns out to be a pipe."""
    extra = os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
    return FileIO(name, mode, opener=lambda path, flags: os.open(path, flags | extra, 0o666, dir_fd=folder))


def is_link(folder: int, name: str) -> bool:
    try:
        return stat.S_ISLNK(os.lstat(name, dir_fd=folder).st_mode)
    except FileNotFoundError:
        return False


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
    def folder(self, names: Sequence[str], create: bool = False) -> Iterator[int]:
        fd = self._walk(self._open_base(), names, create, stop_at_link=True)
        if fd is None:
            fd = self._walk(self._open_base(), self.resolve(names), create)
        assert fd is not None
        with closing_fd(fd):
            yield fd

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
        if inside is None or PRIVATE in inside:
            raise AccessDenied(f"{'/'.join(names)} is a link that leads out of the Dataset")
        return inside

    def _open_base(self) -> int:
        try:
            root = os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)
        except (FileNotFoundError, NotADirectoryError):
            raise ServiceUnavailable(f"the origin {self._root} is not a folder") from None
        if not self._sub_path:
            return root
        inside = _below(os.path.realpath(self._root), os.path.realpath(self._root / self._sub_path))
        if inside is None:
            os.close(root)
            raise AccessDenied(f"the subPath {self._sub_path} leads out of its volume")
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
