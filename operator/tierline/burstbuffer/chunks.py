"""Bodies are kept in chunks, each sealed with a checksum that also covers where it belongs."""

from collections.abc import AsyncIterator, Iterator, Sequence

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from tierline.messages.flusher import Segment, Slice
from tierline.store import Body, Chunk

# Memcached's slab chunk: larger values gain nothing, and smaller ones waste more of its memory.
BUFFER_CHUNK = 512 * 1024
SEAL = 8


def seal(blob: str, index: int, data: Chunk) -> bytes:
    return xxh3_64_digest(data, seed=xxh3_64_intdigest(f"{blob}/{index}".encode()))


def unseal(segment: Segment, index: int, sealed: bytes) -> memoryview | None:
    """The chunk that follows the seal, or None if it is not what was written."""
    data = memoryview(sealed)[SEAL:]
    whole = len(data) == min(BUFFER_CHUNK, segment.size - index * BUFFER_CHUNK)
    return data if whole and sealed[:SEAL] == seal(segment.blob, index, data) else None


def slices(segments: Sequence[Segment], start: int, stop: int) -> Iterator[Slice]:
    """Where bytes [start, stop) of an object lie."""
    offset = 0
    for segment in segments:
        first, last = max(start - offset, 0), min(stop - offset, segment.size)
        if first < last:
            yield Slice(segment, first, last)
        offset += segment.size


def cuts(wanted: Slice) -> Iterator[tuple[int, slice]]:
    """The chunks that a slice touches, and the piece of each."""
    for index in range(wanted.start // BUFFER_CHUNK, -(-wanted.stop // BUFFER_CHUNK)):
        yield index, slice(max(wanted.start - index * BUFFER_CHUNK, 0), wanted.stop - index * BUFFER_CHUNK)


async def rechunk(body: Body) -> AsyncIterator[bytes]:
    """The same bytes, `BUFFER_CHUNK` at a time."""
    pieces: list[Chunk] = []
    room = BUFFER_CHUNK
    async for piece in body:
        if not pieces and len(piece) == BUFFER_CHUNK and isinstance(piece, bytes):
            yield piece
            continue
        if 0 < len(piece) < room:  # as it is, since joining one piece of `bytes` copies nothing
            pieces.append(piece)
            room -= len(piece)
            continue
        view = memoryview(piece)
        while len(view) >= room:
            yield b"".join([*pieces, view[:room]])
            pieces, view, room = [], view[room:], BUFFER_CHUNK
        if view:
            pieces.append(view)
            room -= len(view)
    if pieces:
        yield b"".join(pieces)
