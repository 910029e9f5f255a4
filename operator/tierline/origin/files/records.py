"""What Tierline knows of the files that it wrote: their ETags, attributes and checksums, and the folders' markers.

Records lie in `.tierline/records/` in the base, in a tree that mirrors the user's under hashed names. A record's
attributes hold while the file has its size and time, so they survive a copy of the volume. Its ETag also needs the
inode and change time, since nothing else shows that the bytes are the same.

A change time is known only after the change. So a record is saved open, holding for any, and is then sealed.
"""

import hashlib
import os
import stat
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from msgspec import DecodeError, Struct, json
from msgspec.structs import replace

from tierline.origin.files.permissions import hide_like
from tierline.origin.files.tree import PRIVATE, Folder, Names, Tree, closing_fd, open_child, open_file, write_all
from tierline.store import Attributes, Checksum, ObjectInfo
from tierline.store.files import MODE, mode_in

RECORDS = "records"
MARKER = "marker.json"
MOVE = "move.json"
_VERSION = 2
# Kept in `.tierline/` beside the file, and without inode or change time.
_BESIDE = 1
_MAX_SIZE = 1024 * 1024
# Version 1 was saved just before its file took its name.
_BESIDE_SLACK_NS = 60 * 10**9
_CLOCK_SLACK = 5.0
UNSEEN = (FileNotFoundError, NotADirectoryError, PermissionError)


class Record(Struct, frozen=True, omit_defaults=True):
    size: int
    mtime_ns: int
    etag: str
    attributes: Attributes
    checksum: Checksum = ""
    inode: int = 0
    # Zero while it is open. Without an inode, the latest for which it holds.
    ctime_ns: int = 0
    # The keys of the hard links that Tierline made, whose change times move together.
    twins: list[str] = []

    def info(self, key: str) -> ObjectInfo:
        return ObjectInfo(key, self.size, self.etag, self.mtime_ns / 1e9, self.attributes, self.checksum)

    def names_bytes_of(self, status: os.stat_result) -> bool:
        if not self.inode:
            return status.st_ctime_ns <= self.ctime_ns
        return self.inode == status.st_ino and self.ctime_ns in (0, status.st_ctime_ns)

    def sealed(self, status: os.stat_result) -> "Record":
        return replace(self, mtime_ns=status.st_mtime_ns, inode=status.st_ino, ctime_ns=status.st_ctime_ns)


class _Line(Struct, omit_defaults=True):
    version: int
    # The newest first. The one before it holds until the new file has taken its place.
    records: list[Record]
    name: str = ""


class Move(Struct):
    """A folder is being renamed, and its records may still be under its old name."""

    version: int
    old: Names
    new: Names
    inode: int


def derived(status: os.stat_result) -> Record:
    """For a file that came from outside. The dash keeps clients from taking the ETag for an MD5."""
    stamp = b"%d %d %d" % (status.st_ino, status.st_mtime_ns, status.st_ctime_ns)
    etag = f"{hashlib.blake2b(stamp, digest_size=8).hexdigest()}-{status.st_size:x}"
    return Record(status.st_size, status.st_mtime_ns, etag, {})


def hashed(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:32]


def file_name(name: str) -> str:
    return f"{hashed(name)}.json" if name else MARKER


def mirror_of(names: Names) -> Names:
    return (RECORDS, *map(hashed, names))


class Records:
    """Those of one folder. The empty name stands for its marker.

    They are also read from beside the files, and from the bases of other Datasets above the folder in its volume.
    """

    def __init__(self, tree: Tree, folder: Folder, stack: ExitStack) -> None:
        self._tree, self._folder, self._stack = tree, folder, stack
        self._opened = time.time()
        self._own: int | None = None
        # In the order in which records move, so that a reader misses none.
        self._others: list[int] = []
        with suppress(*UNSEEN):
            self._others.append(stack.enter_context(closing_fd(open_child(folder.fd, PRIVATE))))
        self._beside = self._others[0] if self._others else None
        with suppress(*UNSEEN):
            for ancestor, rest in tree.ancestors(folder.names):
                if rest != folder.names:
                    self._add(ancestor, (PRIVATE, *mirror_of(rest)))
                elif (move := move_under_way(ancestor)) and rest[: len(move.new)] == move.new:
                    self._add(ancestor, (PRIVATE, *mirror_of(move.old + rest[len(move.new) :])))
        self._none = not self._others and self._open_own() is None

    def describe(self, name: str, status: os.stat_result) -> Record:
        if self._none and status.st_ctime < self._opened - _CLOCK_SLACK:
            return derived(status)
        alike = [one for one in self.load(name) if (one.size, one.mtime_ns) == (status.st_size, status.st_mtime_ns)]
        record = next((one for one in alike if one.names_bytes_of(status)), None)
        record = record or replace(derived(status), attributes=alike[0].attributes if alike else {})
        stored = mode_in(record.attributes)
        if stored is not None and stat.S_IFMT(stored) in (0, stat.S_IFREG) and (stored ^ status.st_mode) & 0o7777:
            return replace(record, attributes=record.attributes | {MODE: str(status.st_mode)})
        return record

    def load(self, name: str) -> list[Record]:
        """The Dataset's own come first. What cannot be understood counts as none."""
        found = [read(place, file_name(name))[1] for place in self._others]
        if (own := self._open_own()) is not None:
            found.append(read(own, file_name(name))[1])
        return [record for records in reversed(found) for record in records]

    def save(self, name: str, records: list[Record], model: os.stat_result) -> None:
        """`model` is the status of what they describe."""
        save_file(self._tree, self.own(), file_name(name), json.encode(_Line(_VERSION, records)), model)
        self._none = False
        self._remove_beside(name)

    def seal(self, name: str, record: Record) -> None:
        """It is not synced: if a crash loses or tears it, the open record before it holds."""
        with suppress(OSError), open_file(self.own(), file_name(name), "a") as file:
            write_all(file.fileno(), b"\n" + json.encode(_Line(_VERSION, [record])))

    def remove(self, name: str) -> None:
        for place in (*self._others, self._open_own()):
            if place is not None:
                with suppress(*UNSEEN):
                    os.unlink(file_name(name), dir_fd=place)
                    if not name:
                        self._tree.sync(place)
        self._remove_beside(name)

    def own(self) -> int:
        """The folder's mirror, which is made if need be."""
        if self._open_own() is None:
            names = self._folder.names
            for depth in range(len(names) + 1):
                with suppress(FileNotFoundError), self._tree.private(*mirror_of(names[:depth])):
                    continue
                with self._tree.private(*mirror_of(names[:depth]), create=True) as mirror:
                    if depth:
                        with self._tree.folder(names[:depth]) as model:
                            hide_like(mirror, os.fstat(model.fd))
            self._own = self._stack.enter_context(self._tree.private(*mirror_of(names)))
        assert self._own is not None
        return self._own

    def _open_own(self) -> int | None:
        if self._own is None:
            with suppress(*UNSEEN):
                self._own = self._stack.enter_context(self._tree.private(*mirror_of(self._folder.names)))
        return self._own

    def _add(self, folder: int, way: Names) -> None:
        with suppress(*UNSEEN), ExitStack() as passed:
            for name in way:
                folder = passed.enter_context(closing_fd(open_child(folder, name)))
            self._others.append(self._stack.enter_context(closing_fd(os.dup(folder))))

    def _remove_beside(self, name: str) -> None:
        if self._beside is not None:
            with suppress(OSError):
                os.unlink(file_name(name), dir_fd=self._beside)
            with suppress(OSError):  # it goes with its last record
                os.rmdir(PRIVATE, dir_fd=self._folder.fd)


@contextmanager
def records_of(tree: Tree, folder: Folder) -> Iterator[Records]:
    with ExitStack() as stack:
        yield Records(tree, folder, stack)


def read(place: int, entry: str) -> tuple[str, list[Record]]:
    """The file's name, which only version 1 has, and the records on the last whole line."""
    with suppress(*UNSEEN), open_file(place, entry) as file:
        for text in reversed((file.read(_MAX_SIZE) or b"").split(b"\n")):
            with suppress(DecodeError, UnicodeDecodeError):
                line = json.decode(text, type=_Line)
                if line.version == _BESIDE:
                    latest = os.fstat(file.fileno()).st_ctime_ns + _BESIDE_SLACK_NS
                    return line.name, [replace(record, ctime_ns=latest) for record in line.records]
                return "", line.records if line.version == _VERSION else []
    return "", []


def move_under_way(base: int) -> Move | None:
    with (
        suppress(*UNSEEN, DecodeError, UnicodeDecodeError),
        closing_fd(open_child(base, PRIVATE)) as private,
        open_file(private, MOVE) as file,
    ):
        move = json.decode(file.read(_MAX_SIZE) or b"", type=Move)
        return move if move.version == 1 else None
    return None


def save_file(tree: Tree, place: int, entry: str, content: bytes, model: os.stat_result | None = None) -> None:
    draft = f"{uuid.uuid4().hex}.draft"
    try:
        with open_file(place, draft, "x") as file:
            if model:
                hide_like(file.fileno(), model)
            write_all(file.fileno(), content)
            tree.sync(file.fileno())
        os.rename(draft, entry, src_dir_fd=place, dst_dir_fd=place)
    except OSError:
        with suppress(OSError):
            os.unlink(draft, dir_fd=place)
        raise
    tree.sync(place)
