"""The checksums that a client may send with a body, by the header that carries each, and how those of parts add up."""

import base64
import hashlib
import zlib
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from functools import cache, partial
from typing import Protocol

import xxhash

from tierline.store import Body, Checksum, Chunk


class Hasher(Protocol):
    def update(self, data: Chunk, /) -> None: ...

    def digest(self) -> bytes: ...


class _Crc:
    def __init__(self, step: Callable[[Chunk, int], int], size: int) -> None:
        self._step, self._size, self._value = step, size, 0

    def update(self, data: Chunk, /) -> None:
        self._value = self._step(data, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._size)


def _aws_crc(name: str, size: int) -> Hasher:
    from awscrt import checksums  # megabytes of library that an agent seldom needs

    return _Crc(getattr(checksums, name), size)


_md5 = partial(hashlib.md5, usedforsecurity=False)

CHECKSUMS: dict[bytes, Callable[[], Hasher]] = {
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

# The header of each algorithm, by S3's name for it.
ALGORITHMS = {name.rpartition(b"-")[2].decode().upper(): name for name in CHECKSUMS if name != b"content-md5"}
CRCS = ("CRC32", "CRC32C", "CRC64NVME")
COMPOSITE, FULL_OBJECT = "COMPOSITE", "FULL_OBJECT"


class Digested:
    """A `Body` that works out checksums of another as it passes."""

    def __init__(self, body: Body, algorithms: Iterable[str]) -> None:
        self._body = body
        self._checksums = {algorithm: CHECKSUMS[ALGORITHMS[algorithm]]() for algorithm in algorithms}

    async def __aiter__(self) -> AsyncIterator[Chunk]:
        async for chunk in self._body:
            for checksum in self._checksums.values():
                checksum.update(chunk)
            yield chunk

    def digests(self) -> dict[str, bytes]:
        return {algorithm: checksum.digest() for algorithm, checksum in self._checksums.items()}


class Summed(Digested):
    """The body of a put, and once it has ended, the checksum to keep: as it was stated, or worked out if only named."""

    def __init__(self, body: Body, stated: Checksum) -> None:
        super().__init__(body, [stated] if stated in ALGORITHMS else [])
        self._stated = stated

    @property
    def checksum(self) -> Checksum:
        digest = self.digests().get(self._stated)
        return checksum_of(self._stated, digest) if digest else self._stated


def checksum_of(algorithm: str, digest: bytes, parts: int | None = None) -> Checksum:
    return f"{algorithm}:{base64.b64encode(digest).decode()}{f'-{parts}' if parts else ''}"


def checksum_lines(checksum: Checksum) -> bytes:
    algorithm, _, value = checksum.partition(":")
    if algorithm not in ALGORITHMS:  # one of a later release
        return b""
    return b"%b: %b\r\nx-amz-checksum-type: %b\r\n" % (ALGORITHMS[algorithm], value.encode(), _type(value).encode())


def checksum_fields(checksum: Checksum) -> dict[str, str]:
    algorithm, _, value = checksum.partition(":")
    return {f"Checksum{algorithm}": value, "ChecksumType": _type(value)} if value else {}


def _type(value: str) -> str:
    return COMPOSITE if "-" in value else FULL_OBJECT


@cache
def digest_size(algorithm: str) -> int:
    return len(CHECKSUMS[ALGORITHMS[algorithm]]().digest())


def decode_digest(text: str | bytes) -> bytes:
    """Empty if it is not base64."""
    try:
        return base64.b64decode(text.strip(), validate=True)
    except ValueError:
        return b""


def composite(algorithm: str, digests: Iterable[bytes]) -> bytes:
    """The checksum of the parts' checksums."""
    checksum = CHECKSUMS[ALGORITHMS[algorithm]]()
    checksum.update(b"".join(digests))
    return checksum.digest()


def full_object(crc: str, digests: Sequence[bytes], sizes: Sequence[int]) -> bytes:
    """The CRC of all the bytes, from those of the parts."""
    from awscrt import checksums

    combine, value = getattr(checksums, f"combine_{crc.lower()}"), 0
    for digest, size in zip(digests, sizes, strict=True):
        value = combine(value, int.from_bytes(digest), size)
    return value.to_bytes(digest_size(crc))
