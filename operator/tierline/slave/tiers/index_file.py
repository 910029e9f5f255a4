"""Lists the blocks in a folder, so that a restart need not open each file. docs/reference/formats.md has the layout.

It is only a hint. A file's name is the hash of its block, so a block counts only if a file of that name is there, and a
file that is not listed is opened. So the list may lag, be torn or be out of date, and is never synced. An object's
first block carries what was known of the object, which nobody trusts until the origin has confirmed it.
"""

import struct
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import starmap
from pathlib import Path

from awscrt.checksums import crc32c
from msgspec import DecodeError, Struct, msgpack

from tierline.slave.blocks import BlockId
from tierline.slave.metadata import shared_attributes
from tierline.store import ObjectInfo

FORMAT_VERSION = 1
BATCH = 4096
_HEADER = struct.pack("<4sH", b"TLIX", FORMAT_VERSION)
_BATCH_HEADER = struct.Struct("<II")  # length, checksum
_MAX_LENGTH = 64 * 1024 * 1024

Entry = tuple[BlockId, ObjectInfo | None]


class _Note(Struct, array_like=True, gc=False):
    modified: float
    attributes: tuple[tuple[str, str], ...]
    checksum: str


_decode = msgpack.Decoder(list[tuple[BlockId, _Note | None]]).decode


class IndexFile:
    """`read`, `append` and `delete` block."""

    def __init__(self, path: Path) -> None:
        self._path = path
        # What the file holds once the changes that were asked for are made.
        self.size = self.count = 0

    def read(self) -> Iterator[Entry]:
        """In the order of writing. Whatever follows the last whole batch is cut off."""
        self.size = self.count = 0
        with suppress(FileNotFoundError), self._path.open("r+b") as file:
            if file.read(len(_HEADER)) == _HEADER:
                with suppress(struct.error, DecodeError, UnicodeError):
                    while True:
                        length, checksum = _BATCH_HEADER.unpack(file.read(_BATCH_HEADER.size))
                        if length > _MAX_LENGTH or crc32c(data := file.read(length)) != checksum:
                            break
                        batch = _decode(data)
                        self.size, self.count = file.tell(), self.count + len(batch)
                        yield from starmap(_entry, batch)
            file.truncate(self.size)

    def encode(self, entries: Sequence[Entry]) -> bytes:
        """At most `BATCH`, for `append`. They count from now on."""
        batch = msgpack.encode([(block, info and _note(info)) for block, info in entries])
        data = (b"" if self.size else _HEADER) + _BATCH_HEADER.pack(len(batch), crc32c(batch)) + batch
        self.size, self.count = self.size + len(data), self.count + len(entries)
        return data

    def append(self, data: bytes) -> None:
        with self._path.open("ab") as file:
            file.write(data)

    def delete(self) -> None:
        self._path.unlink(missing_ok=True)
        self.size = self.count = 0


def compact(block: BlockId) -> BlockId:
    dataset, origin = sys.intern(block.dataset), sys.intern(block.origin)
    return BlockId(dataset, origin, block.key, block.etag, block.object_size, block.index)


def _note(info: ObjectInfo) -> _Note:
    return _Note(info.modified, tuple(info.attributes.items()), info.checksum)


def _entry(block: BlockId, note: _Note | None) -> Entry:
    if note is None:
        return compact(block), None
    attributes = shared_attributes(note.attributes)
    return compact(block), ObjectInfo(
        block.key, block.object_size, block.etag, note.modified, attributes, note.checksum
    )
