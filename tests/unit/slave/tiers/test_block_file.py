import os
import random
import struct

import pytest
from awscrt.checksums import crc32c
from hypothesis import given
from hypothesis import strategies as st
from msgspec import msgpack

from tierline.slave.blocks import BlockId
from tierline.slave.libc import in_page_cache
from tierline.slave.tiers.block_file import (
    CHECKSUM_CHUNK,
    BlockFile,
    Damaged,
    file_name,
    file_size,
    identify,
    write_block,
)

sizes = st.integers(1, 3 * CHECKSUM_CHUNK + 1) | st.sampled_from([CHECKSUM_CHUNK, 2 * CHECKSUM_CHUNK])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("blocks")


def written(folder, size, key="key"):
    block, data = BlockId("data", "origin", key, "etag", size, 0), bytearray(random.Random(size).randbytes(size))
    path = folder / file_name(block)
    write_block(path, block, data)
    return path, block, data


def read(path, block, start, stop):
    file = BlockFile(path, block)
    first, last = file.span(start, stop)
    view = memoryview(bytearray(last - first))
    file.read_into(view, first)
    return view[start - first : stop - first]


@given(sizes, st.text(min_size=1), st.data())
def test_any_range_reads_back(folder, size, key, choices):
    path, block, data = written(folder, size, key)
    start = choices.draw(st.integers(0, size - 1))
    stop = choices.draw(st.integers(start + 1, size))

    assert read(path, block, start, stop) == data[start:stop]
    assert identify(str(path)) == block
    assert path.stat().st_size == file_size(block)


@given(sizes, st.data())
def test_a_flipped_bit_anywhere_never_gives_wrong_bytes(folder, size, choices):
    path, block, data = written(folder, size)
    raw = bytearray(path.read_bytes())
    raw[choices.draw(st.integers(0, len(raw) - 1))] ^= 1 << choices.draw(st.integers(0, 7))
    path.write_bytes(raw)

    damaged = 0
    for start in range(0, size, CHECKSUM_CHUNK):
        try:
            assert read(path, block, start, start + 1) == data[start : start + 1]
        except Damaged:
            damaged += 1
    assert damaged


@given(sizes, st.data())
def test_a_torn_file_is_damaged(folder, size, choices):
    path, block, _ = written(folder, size)
    os.truncate(path, choices.draw(st.integers(0, file_size(block) - 1)))

    with pytest.raises(Damaged):
        identify(str(path))
    with pytest.raises(Damaged):
        read(path, block, 0, size)


def test_another_blocks_file_is_not_taken_for_this_one(folder):
    (path, block, _), (other, _, _) = written(folder, 10, "one"), written(folder, 10, "two")
    other.replace(path)

    with pytest.raises(Damaged):
        identify(str(path))
    with pytest.raises(Damaged):
        read(path, block, 0, 10)


def test_a_file_of_format_1_stays_readable_and_a_later_format_is_refused(folder):
    block = BlockId("data", "origin", "key", "etag", 5, 0)
    path = folder / "1b470c7b4ef3d3413aa836351f89c3e4"
    released = bytes.fromhex("544c424b0100180096a464617461a66f726967696ea36b6579a46574616705005675ba5b68656c6c6f")
    path.write_bytes(released)
    assert identify(str(path)) == block
    assert read(path, block, 0, 5) == b"hello"

    path.write_bytes(released[:4] + b"\3" + released[5:])
    with pytest.raises(Damaged, match="unknown format"):
        identify(str(path))


@given(sizes, st.data())
def test_any_range_of_a_file_of_format_1_reads_back(folder, size, choices):
    path, block, data = written(folder, size)
    identity = msgpack.encode(block)
    header = b"TLBK" + struct.pack("<HH", 1, len(identity)) + identity
    sums = [struct.pack("<I", crc32c(header + data[: at + 4096])) for at in range(0, size, 4096)]
    path.write_bytes(b"".join([header, *sums, data]))
    start = choices.draw(st.integers(0, size - 1))
    stop = choices.draw(st.integers(start + 1, size))

    assert (identify(str(path)), read(path, block, start, stop)) == (block, data[start:stop])


def test_only_pages_in_memory_count_as_cached(folder):
    with (folder / "sparse").open("w+b", buffering=0) as file:
        file.write(bytes(8192))
        file.truncate(64 * 1024 * 1024)

        assert in_page_cache(file.fileno(), 100, 8000)
        assert not in_page_cache(file.fileno(), 100, 32 * 1024 * 1024)
