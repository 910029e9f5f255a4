"""Small records with their bodies, appended to shared files, so that one sync commits many. Everything here blocks.

A frame starts on a page of its own, so writing one never touches another. Dropping a record overwrites its frame's
head: damage can then lose a record, which the other journal makes up for, but never bring an old one back. No file
depends on another, and each is deleted with its last record.
"""

import errno
import logging
import os
import shutil
import struct
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from msgspec import msgpack
from xxhash import xxh3_64_digest, xxh3_64_intdigest

from tierline.flusher.journal.files import PAGE, in_pages, make_folder
from tierline.messages.flusher import Record
from tierline.runtime.files import sync_folder

log = logging.getLogger(__name__)

# A record that cannot be flushed keeps its whole file, so files are short, and each Dataset has its own.
FILE_SIZE = 1024 * 1024
_LIVE, _DROPPED = b"TLJ2", b"GONE"
# A magic word, the checksum of the rest, and the lengths of the record and of its body.
_HEAD = struct.Struct("<4s8sII")
_LENGTHS = struct.Struct("<II")
_CHECKED_FROM = _HEAD.size - _LENGTHS.size
_sync = getattr(os, "fdatasync", os.fsync)


@dataclass(eq=False, slots=True)
class _File:
    path: Path
    # What lies beyond this was never synced.
    size: int = 0
    records: int = 0
    # Open for as long as frames are appended to it.
    handle: int | None = None


class _Frame(NamedTuple):
    file: _File
    offset: int
    record_length: int
    body_length: int

    @property
    def length(self) -> int:
        return _HEAD.size + self.record_length + self.body_length

    @property
    def size(self) -> int:
        return in_pages(self.length)

    def checksum(self, content: bytes | memoryview) -> bytes:
        """It covers the place too, so that no body can pass for a frame."""
        return xxh3_64_digest(content, seed=xxh3_64_intdigest(f"{self.file.path.name}/{self.offset}".encode()))

    def packed(self, magic: bytes, *content: bytes) -> bytes:
        checked = b"".join([_LENGTHS.pack(self.record_length, self.body_length), *content])
        return magic + self.checksum(checked) + checked

    def is_live_in(self, data: memoryview) -> bool:
        return data[:_CHECKED_FROM] == _LIVE + self.checksum(data[_CHECKED_FROM : self.length])


class Log:
    """`load` and `apply` are called by one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._frames: dict[str, _Frame] = {}
        # Those whose append or drop has failed, and which the disk may or may not hold.
        self._doubtful: set[str] = set()
        self._open: dict[str, _File] = {}
        # The bytes of dropped frames in files that are still needed.
        self.waste = 0

    def __contains__(self, name: str) -> bool:
        return name in self._frames

    def __len__(self) -> int:
        return len(self._frames)

    def surely_has(self, name: str) -> bool:
        return name in self._frames and name not in self._doubtful

    def close(self) -> None:
        for file in list(self._open.values()):
            self._close(file)

    def load(self, damaged_folder: Path, on_damage: Callable[[], None]) -> tuple[list[Record], int]:
        """The sound records, and how many files had damage. A copy of each of those is set aside."""
        records, damaged = [], 0
        for path in list(self._folder.glob("*.log")):
            data = memoryview(path.read_bytes())
            file = _File(path, in_pages(len(data)))
            frames, bad = _scan(file, data)
            if bad:
                damaged += 1
                on_damage()
                _set_aside(path, damaged_folder)
            for frame in frames:
                record = msgpack.decode(data[frame.offset + _HEAD.size :][: frame.record_length], type=Record)
                records.append(record)
                self._frames[record.id] = frame
            if not frames:
                path.unlink()
                continue
            file.records = len(frames)
            self.waste += file.size - sum(frame.size for frame in frames)
            with _opened(file) as handle:
                for offset in bad:
                    _write(handle, _Frame(file, offset, 0, 0).packed(_DROPPED), offset)
                _sync(handle)  # a killed process may have left changes that only the page cache holds
        sync_folder(self._folder)
        return records, damaged

    def apply(self, added: Sequence[tuple[Record, bytes]], dropped: Iterable[str]) -> dict[str, OSError]:
        """Returns the records whose change failed. Those are still listed, until a drop of them succeeds."""
        drops: defaultdict[_File, list[str]] = defaultdict(list)
        appends: defaultdict[_File, dict[str, bytes]] = defaultdict(dict)
        for name in dropped:
            if frame := self._frames.get(name):
                drops[frame.file].append(name)
        ends: dict[_File, int] = {}
        for record, body in added:
            file = self._open.get(record.dataset)
            if not file or ends.get(file, file.size) >= FILE_SIZE:
                file = self._open[record.dataset] = _File(self._folder / f"{uuid.uuid4().hex}.log")
            encoded = msgpack.encode(record)
            frame = self._frames[record.id] = _Frame(file, ends.get(file, file.size), len(encoded), len(body))
            appends[file][record.id] = frame.packed(_LIVE, encoded, body).ljust(frame.size, b"\0")
            ends[file] = frame.offset + frame.size
            file.records += 1
        failures: dict[str, OSError] = {}
        for file in {*drops, *appends}:
            try:
                self._change(file, b"".join(appends[file].values()), drops[file])
            except OSError as error:
                failures |= dict.fromkeys([*appends[file], *drops[file]], error)
                self._close(file)
        self._doubtful.update(failures)
        return failures

    def read(self, name: str) -> memoryview | None:
        """A record's body, or None if that is not what was written."""
        if not (frame := self._frames.get(name)):
            raise OSError(errno.ENOENT, "the record has been dropped")
        with frame.file.path.open("rb", buffering=0) as file:
            data = memoryview(os.pread(file.fileno(), frame.length, frame.offset))
        return data[_HEAD.size + frame.record_length :] if frame.is_live_in(data) else None

    def _change(self, file: _File, appended: bytes, dropped: list[str]) -> None:
        frames = [self._frames[name] for name in dropped]
        synced = [frame for frame in frames if frame.offset < file.size]
        if appended and not file.size:
            file.handle = os.open(file.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o660)
        emptied = len(dropped) == file.records
        # A failure may have come before the file was made, or after it was deleted.
        if emptied or (file.handle is None and not file.path.exists()):
            self._close(file)
            file.path.unlink(missing_ok=True)
            sync_folder(self._folder)
        else:
            self._update(file, appended, synced, cut=len(synced) < len(frames))
        self.waste += sum(frame.size for frame in synced) - (file.size if emptied else 0)
        file.size += len(appended)
        file.records -= len(dropped)
        for name in dropped:
            del self._frames[name]
            self._doubtful.discard(name)
        if file.size >= FILE_SIZE:
            self._close(file)

    def _update(self, file: _File, appended: bytes, dropped: list[_Frame], cut: bool) -> None:
        """`cut` takes off what a failed append has left, which needs no room on a full disk."""
        with _opened(file) as handle:
            if cut:
                os.ftruncate(handle, file.size)
            for frame in dropped:
                _write(handle, frame.packed(_DROPPED), frame.offset)
            _write(handle, appended, file.size)
            _sync(handle)
        if not file.size:
            sync_folder(self._folder)

    def _close(self, file: _File) -> None:
        self._open = {dataset: one for dataset, one in self._open.items() if one is not file}
        handle, file.handle = file.handle, None
        if handle is not None:
            with suppress(OSError):  # whatever counts has been synced
                os.close(handle)


def _set_aside(path: Path, folder: Path) -> None:
    """If there is room: a full journal must still start, since only flushing frees it."""
    try:
        make_folder(folder)
        shutil.copyfile(path, folder / path.name)
    except OSError as error:
        log.warning("no copy of the damaged log %s is kept: %s", path, error)
        (folder / path.name).unlink(missing_ok=True)


def _scan(file: _File, data: memoryview) -> tuple[list[_Frame], list[int]]:
    """The live frames, and the offsets of the pages that are in no frame. A blank one may have held a record."""
    frames, bad, offset = [], [], 0
    while offset < len(data):
        rest = data[offset:]
        head = bytes(rest[: _HEAD.size]).ljust(_HEAD.size, b"\0")
        frame = _Frame(file, offset, *_HEAD.unpack(head)[2:])
        if head.startswith(_LIVE) and frame.is_live_in(rest):
            frames.append(frame)
        elif head != frame.packed(_DROPPED):
            bad.append(offset)
            offset += PAGE
            continue
        offset += frame.size
    return frames, bad


@contextmanager
def _opened(file: _File) -> Iterator[int]:
    handle = os.open(file.path, os.O_WRONLY) if file.handle is None else file.handle
    try:
        yield handle
    finally:
        if file.handle is None:
            os.close(handle)


def _write(handle: int, data: bytes, offset: int) -> None:
    rest = memoryview(data)
    while rest:
        written = os.pwrite(handle, rest, offset)
        rest, offset = rest[written:], offset + written
