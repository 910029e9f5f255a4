"""The file that holds one block on disk. Nearly everything here blocks. docs/reference/formats.md has the layout.

The checksums are one running CRC-32C, noted at every chunk boundary. So any run of chunks is verified with a single
call, and since the CRC starts from the block's name, right bytes in the wrong file fail too.
"""

import hashlib
import os
import re
import struct
from array import array
from contextlib import suppress
from pathlib import Path

from awscrt.checksums import crc32c
from msgspec import DecodeError, msgpack

from tierline.slave.blocks import BlockId, Buffer

FORMAT_VERSION = 2
# By format version, which changes nothing else. The checksum of a small chunk holds Python's lock.
_CHUNK_SIZES = {1: 4096, 2: 32 * 1024}
CHECKSUM_CHUNK = _CHUNK_SIZES[FORMAT_VERSION]
FILE_NAME = re.compile(r"[0-9a-f]{32}")
_MAGIC = b"TLBK"
_HEADER = struct.Struct("<4sHH")  # magic, format version, length of the identity
_decode_identity = msgpack.Decoder(BlockId).decode


class Damaged(Exception):
    """The file is not what was written."""


def file_name(block: BlockId) -> str:
    return hashlib.blake2b(msgpack.encode(block), digest_size=16).hexdigest()


def file_size(block: BlockId, version: int = FORMAT_VERSION) -> int:
    return len(_header(block, version)) + 4 * _chunks(block, version) + block.size


def largest_file_size(block: BlockId) -> int:
    return file_size(block, 1)


def _header(block: BlockId, version: int) -> bytes:
    identity = msgpack.encode(block)
    return _HEADER.pack(_MAGIC, version, len(identity)) + identity


def _chunks(block: BlockId, version: int) -> int:
    return -(-block.size // _CHUNK_SIZES[version])


def write_block(path: Path, block: BlockId, data: Buffer) -> None:
    """There is no fsync: a file that a crash tore fails its length check or its checksums."""
    header = _header(block, FORMAT_VERSION)
    running, sums = crc32c(header), []
    with memoryview(data) as view:
        for start in range(0, len(view), CHECKSUM_CHUNK):
            running = crc32c(view[start : start + CHECKSUM_CHUNK], running)
            sums.append(running)
    # Not truncated, since a zoned disk's slot would lose its place.
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
        file.write(header + struct.pack(f"<{len(sums)}I", *sums))
        file.write(data)


def identify(path: str) -> BlockId:
    """Which block a file holds. A format version that is not ours is `Damaged`, like any file that cannot be used."""
    with open(path, "rb") as file:
        try:
            magic, version, length = _HEADER.unpack(file.read(_HEADER.size))
            if magic != _MAGIC or version not in _CHUNK_SIZES:
                raise Damaged("it has an unknown format")
            block = _decode_identity(file.read(length))
        except (struct.error, DecodeError, UnicodeError) as error:
            raise Damaged("its header is unreadable") from error
        if file_name(block) != os.path.basename(path) or os.fstat(file.fileno()).st_size < file_size(block, version):
            raise Damaged("its name or length does not match its header")
    return block


class BlockFile:
    """An open file. It closes with its last reference, so never under a thread that is reading it."""

    __slots__ = ("_chunk", "_sums", "data_offset", "fd", "size")

    def __init__(self, file: Path | int, block: BlockId, flags: int = 0) -> None:
        """It takes a descriptor over. `flags` are those of `preadv`, for reading the header."""
        self.fd = file if isinstance(file, int) else os.open(file, os.O_RDONLY)
        head = bytearray(largest_file_size(block) - block.size)
        is_whole = os.preadv(self.fd, [head], 0, flags) == len(head)
        version = _HEADER.unpack_from(head)[1]
        if not (is_whole and version in _CHUNK_SIZES and head.startswith(header := _header(block, version))):
            raise Damaged("its header has changed")
        self.size, self._chunk, count = block.size, _CHUNK_SIZES[version], _chunks(block, version)
        self.data_offset = len(header) + 4 * count
        self._sums = array("I", (crc32c(header), *struct.unpack_from(f"<{count}I", head, len(header))))

    def __del__(self) -> None:
        with suppress(AttributeError, OSError):
            os.close(self.fd)

    def span(self, start: int, stop: int) -> tuple[int, int]:
        """The whole chunks around a range."""
        return start - start % self._chunk, min(self.size, stop + -stop % self._chunk)

    def verify(self, view: memoryview, start: int) -> None:
        """`view` holds a `span` that begins at `start`."""
        if crc32c(view, self._sums[start // self._chunk]) != self._sums[-(-(start + len(view)) // self._chunk)]:
            raise Damaged("a checksum does not match")

    def read_into(self, view: memoryview, start: int) -> None:
        done = 0
        while done < len(view):
            count = os.preadv(self.fd, [view[done:]], self.data_offset + start + done)
            if not count:
                raise Damaged("it was cut short")
            done += count
        self.verify(view, start)
