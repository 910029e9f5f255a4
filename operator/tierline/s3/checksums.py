"""The checksums that a client may send with a body, by the header that carries each."""

import hashlib
import zlib
from collections.abc import Callable
from functools import partial
from typing import Protocol

import xxhash

from tierline.store import Chunk


class Checksum(Protocol):
    def update(self, data: Chunk, /) -> None: ...

    def digest(self) -> bytes: ...


class _Crc:
    def __init__(self, step: Callable[[Chunk, int], int], size: int) -> None:
        self._step, self._size, self._value = step, size, 0

    def update(self, data: Chunk, /) -> None:
        self._value = self._step(data, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._size)


def _aws_crc(name: str, size: int) -> Checksum:
    from awscrt import checksums  # megabytes of library that a read-only slave never needs

    return _Crc(getattr(checksums, name), size)


_md5 = partial(hashlib.md5, usedforsecurity=False)

CHECKSUMS: dict[bytes, Callable[[], Checksum]] = {
    b"content-md5": _md5,
    b"x-amz-checksum-crc32": partial(_Crc, zlib.crc32, 4),
    b"x-amz-checksum-crc32c": partial(_aws_crc, "crc32c", 4),
    b"x-amz-checksum-crc64nvme": partial(_aws_crc, "crc64nvme", 8),
    b"x-amz-checksum-md5": _md5,
    b"x-amz-checksum-sha1": partial(hashlib.sha1, usedforsecurity=False),
    b"x-amz-checksum-sha256": hashlib.sha256,
    b"x-amz-checksum-sha512": hashlib.sha512,
    b"x-amz-checksum-xxhash64": xxhash.xxh64,
    b"x-amz-checksum-xxhash3": xxhash.xxh3_64,
    b"x-amz-checksum-xxhash128": xxhash.xxh3_128,
}
