import asyncio
import errno
import os
import random
import threading
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from tierline.slave.blocks import BlockId, allocate
from tierline.slave.tiers import base, disk, folder
from tierline.slave.tiers.base import BlockLost
from tierline.slave.tiers.block_file import file_name
from tierline.slave.tiers.memory import LINGERING_ALLOWANCE
from tierline.store import ObjectInfo
from tierline.store.loans import Loan

MIB = 1024 * 1024
both = pytest.mark.parametrize("name", ["memory", "ssd"])


def block(key, size=MIB - 8192):
    return BlockId("data", "origin", key, "etag", size, 0)


def content(block):
    data = allocate(block.size)
    data[:] = random.Random(block.key).randbytes(block.size)
    return data


async def store(tier, *keys, **options):
    return [await tier.store(block(key), content(block(key)), **options) for key in keys]


def keys(tier):
    return {block.key for block in tier.blocks}


def on_disk(folder):
    return sum(entry.stat().st_blocks * 512 for entry in (folder / "ssd" / "blocks").iterdir())


@both
async def test_the_oldest_block_goes_first_but_not_a_pinned_one(open_tiers, name):
    tier = (await open_tiers()).named[name]

    assert all(await store(tier, "pinned/a", "b", "c", "d", "e"))

    assert keys(tier) == {"pinned/a", "c", "d", "e"}


@both
async def test_neither_pins_nor_a_set_make_room_for_more_of_themselves(open_tiers, name):
    tier = (await open_tiers()).named[name]

    assert await store(tier, "pinned/a", "b", "c", "d", "e", group="set") == [True] * 4 + [False]
    assert await store(tier, "f", group="other") == [True]


@both
async def test_holding_back_evicts_pins_last_and_letting_go_restores_the_room(open_tiers, tmp_path, name):
    tier = (await open_tiers()).named[name]
    await store(tier, "pinned/a", "pinned/b", "c", "d")

    await tier.hold_back(3 * MIB)
    assert [key[:7] for key in keys(tier)] == ["pinned/"]
    assert on_disk(tmp_path) <= MIB
    assert tier.room.used <= tier.room.capacity <= MIB
    assert tier.room.scratch == 3 * MIB

    await tier.hold_back(0)
    await store(tier, "c", "d", "e")
    assert len(tier.blocks) == 4


@both
async def test_random_concurrent_use_keeps_the_books_and_the_limit(open_tiers, tmp_path, name):
    tier, chance = (await open_tiers()).named[name], random.Random(1)
    blocks = [block(str(number), chance.choice([1, 5000, 300_000, 900_000])) for number in range(40)]

    async def use():
        for _ in range(40):
            one, action = chance.choice(blocks), chance.random()
            if action < 0.6:
                await tier.store(one, content(one))
            elif action < 0.7:
                tier.drop(one)
            else:
                try:
                    assert await tier.read(one, one.size - 1, one.size) == content(one)[-1:]
                except BlockLost:
                    assert not tier.errors.total()
            assert tier.charged <= 4 * MIB

    await asyncio.gather(*(use() for _ in range(8)))
    await tier.settle()
    assert tier.payload == sum(one.size for one in tier.blocks)
    if name == "ssd":
        assert on_disk(tmp_path) <= tier.charged
        assert {path.name for path in (tmp_path / "ssd" / "blocks").iterdir()} == {"lock", *map(file_name, tier.blocks)}
    tier.drop_if(lambda _: True)
    assert tier.charged == tier.payload == 0


async def test_tiny_objects_cannot_grow_the_index_without_end(open_tiers):
    memory = (await open_tiers()).named["memory"]
    memory.small_blocks = 10

    for number in range(100):
        assert await memory.store(block(str(number), 1), bytearray(1))

    assert len(memory.blocks) == 11


async def test_memory_that_slow_readers_hold_stays_valid_and_is_counted(open_tiers):
    memory, views = (await open_tiers()).named["memory"], {}
    for key in map(str, range(100)):
        if await store(memory, key) == [True]:
            views[key] = await memory.read(block(key), 0, 10)

    assert 4 < len(views) <= (4 * MIB + LINGERING_ALLOWANCE) // block("").size
    assert all(view == content(block(key))[:10] for key, view in views.items())
    views.clear()
    assert await store(memory, "again", group="anew") == [True]


async def test_a_read_buffer_is_not_used_again_while_a_reply_holds_it(open_tiers):
    ssd = (await open_tiers()).named["ssd"]
    await store(ssd, "a", "b")

    replies = [(key, await ssd.read(block(key), 7, 400_000)) for key in "ab" * 20]

    assert all(view == content(block(key))[7 : 7 + len(view)] for key, view in replies)


async def test_a_restart_keeps_good_blocks_and_deletes_only_its_own_bad_files(open_tiers, tmp_path):
    ssd, folder = (await open_tiers()).named["ssd"], tmp_path / "ssd" / "blocks"
    await store(ssd, "good", "torn")
    await ssd.close()
    os.truncate(folder / file_name(block("torn")), 1000)
    (folder / "notes.txt").write_text("not ours")

    ssd = (await open_tiers()).named["ssd"]

    assert keys(ssd) == {"good"}
    assert (await ssd.load(block("good")))[:] == content(block("good"))[:]
    assert {path.name for path in folder.iterdir()} == {"lock", "notes.txt", file_name(block("good"))}


async def test_two_slaves_do_not_share_a_folder(open_tiers):
    await open_tiers()
    with pytest.raises(OSError, match="another slave is using"):
        await open_tiers()


async def test_a_full_disk_is_counted_keeps_serving_and_is_tried_again(open_tiers, tmp_path, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(disk, "time", clock)
    ssd = (await open_tiers()).named["ssd"]
    await store(ssd, "a")
    (tmp_path / "ssd" / "blocks" / file_name(block("b"))).symlink_to("/dev/full")

    assert await store(ssd, "b") == [False]

    assert ssd.errors["full"] == 1
    assert ssd.room.capacity == ssd.room.used
    assert await ssd.read(block("a"), 0, 10) == content(block("a"))[:10]
    assert await store(ssd, "b") == [False]
    clock.monotonic = lambda: disk.REST
    assert await store(ssd, "b") == [True]
    assert keys(ssd) == {"a", "b"}


@pytest.mark.parametrize("nowait", [True, False], ids=["with RWF_NOWAIT", "without it"])
async def test_only_what_the_page_cache_holds_is_read_on_the_loop(open_tiers, monkeypatch, nowait):
    ssd, real, cached, on_loop = (await open_tiers()).named["ssd"], os.preadv, True, []

    def preadv(fd, buffers, offset, flags=0):
        if flags and not (nowait and cached):
            raise OSError(errno.EAGAIN if nowait else errno.EOPNOTSUPP, "")
        on_loop.append(threading.current_thread() is threading.main_thread())
        return real(fd, buffers, offset)

    monkeypatch.setattr(os, "preadv", preadv)
    monkeypatch.setattr(disk, "in_page_cache", lambda *_: cached)
    await store(ssd, "a")
    await ssd.read(block("a"), 0, 1)
    on_loop.clear()
    for cached in (True, False):  # noqa: B007
        assert await ssd.read(block("a"), 5, 9) == content(block("a"))[5:9]

    assert on_loop == [True, False]
    assert ssd.read_now(block("a"), ssd.blocks[block("a")], 5, 9) is None


async def test_a_file_is_opened_on_the_loop_only_if_that_needs_no_device(open_tiers, monkeypatch):
    ssd, real = (await open_tiers()).named["ssd"], os.preadv
    await store(ssd, "first", "warm", "cold", "damaged")

    def preadv(fd, buffers, offset, flags=0):
        if flags and os.path.samestat(os.fstat(fd), ssd.file_of(block("cold")).stat()):
            raise BlockingIOError
        return real(fd, buffers, offset)

    monkeypatch.setattr(os, "preadv", preadv)
    await ssd.read(block("first"), 0, 1)
    ssd.file_of(block("damaged")).write_bytes(ssd.file_of(block("warm")).read_bytes())

    def read_now(key):
        return ssd.read_now(block(key), ssd.blocks[block(key)], 5, 9)

    assert read_now("warm") == content(block("warm"))[5:9]
    assert read_now("cold") is read_now("damaged") is None
    left_open = {Path(file.path) for file in psutil.Process().open_files()}
    assert not left_open & {ssd.file_of(block("cold")), ssd.file_of(block("damaged"))}
    assert await ssd.read(block("cold"), 5, 9) == content(block("cold"))[5:9]
    with pytest.raises(BlockLost):
        await ssd.read(block("damaged"), 5, 9)
    assert ssd.errors["checksum"] == 1


class Fitful(list):
    """A sink that takes what it likes."""

    def __init__(self, seed):
        self.chance = random.Random(seed)

    def write(self, data, file=None):
        taken = data[: self.chance.choice([0, 1, 70_001, MIB, MIB])]
        assert not file or os.pread(file[0], len(taken), file[1]) == taken
        self.append(bytes(taken))
        return len(taken)

    async def drain(self, stream):
        async for piece in stream:
            piece.send(self) if isinstance(piece, Loan) else self.append(bytes(piece))
        return b"".join(self)


@pytest.mark.parametrize(("name", "cached"), [("memory", True), ("ssd", True), ("ssd", False)])
async def test_loans_add_up_to_the_range_however_much_is_taken_of_each(open_tiers, monkeypatch, name, cached):
    tier, large = (await open_tiers()).named[name], block("a", 3 * MIB + 5)
    await tier.store(large, data := content(large))
    if not cached:
        monkeypatch.setattr(disk.DiskTier, "_read_cached", lambda *_: False)

    for seed in range(20):
        start, stop = sorted(random.Random(seed).sample(range(large.size + 1), 2))
        assert await Fitful(seed).drain(tier.lend(large, start, stop)) == data[start:stop]


async def test_no_damaged_byte_is_lent_even_if_it_was_sound_at_an_earlier_try(open_tiers):
    ssd, large, sink = (await open_tiers()).named["ssd"], block("a", 3 * MIB), Fitful(0)
    await ssd.store(large, data := content(large))
    stream = ssd.lend(large, 0, large.size)
    assert (await anext(stream)).copy(10) == data[:10]
    with ssd.file_of(large).open("r+b") as file:
        file.seek(-MIB, os.SEEK_END)
        file.write(b"damage")

    with pytest.raises(BlockLost):
        await sink.drain(stream)
    assert MIB < len(sent := b"".join(sink)) <= 2 * MIB
    assert sent == data[10 : 10 + len(sent)]
    assert (ssd.errors["checksum"], large in ssd.blocks) == (1, False)


async def test_a_disk_that_hangs_is_given_up_on(open_tiers, tmp_path, monkeypatch):
    ssd, path = (await open_tiers()).named["ssd"], tmp_path / "ssd" / "blocks" / file_name(block("a"))
    await store(ssd, "a")
    monkeypatch.setattr(disk, "IO_TIMEOUT_SECONDS", 0.2)
    path.unlink()
    os.mkfifo(path)  # opening it blocks until somebody opens the other end
    os.link(path, tmp_path / "other-end")

    try:
        with pytest.raises(BlockLost):
            await ssd.read(block("a"), 0, 10)
        assert ssd.errors["read"] == 1
    finally:
        monkeypatch.undo()
        await ssd.settle()
        os.close(os.open(tmp_path / "other-end", os.O_RDWR))


async def test_a_cancelled_write_leaves_no_file(open_tiers, tmp_path, monkeypatch):
    ssd, real = (await open_tiers()).named["ssd"], disk.write_block
    begun, cancelled = threading.Event(), threading.Event()

    def write_block(*arguments):
        begun.set()
        cancelled.wait()
        real(*arguments)

    monkeypatch.setattr(disk, "write_block", write_block)
    storing = asyncio.create_task(store(ssd, "a"))
    await asyncio.to_thread(begun.wait)
    storing.cancel()
    await asyncio.wait([storing])
    cancelled.set()
    await ssd.settle()

    assert on_disk(tmp_path) == ssd.charged == 0


async def test_long_keys_take_the_place_of_short_ones(open_tiers, monkeypatch):
    monkeypatch.setattr(base, "SMALL_BLOCKS", 10)
    memory = (await open_tiers()).named["memory"]
    memory.small_blocks = 90

    for number in range(100):
        assert await memory.store(block(f"{number:0628}", 1), bytearray(1))

    assert 44 <= len(memory.blocks) <= 47


class Indexed:
    """A disk tier that keeps an index from 10 blocks on, and can be started again."""

    def __init__(self, open_tiers, tmp_path, monkeypatch):
        self._open_tiers, self.file, self.opened, self.ssd = open_tiers, tmp_path / "ssd/blocks/index", [], None
        identify = folder.identify
        monkeypatch.setattr(disk, "MIN_INDEXED", 10)
        monkeypatch.setattr(disk, "BATCH", 8)
        monkeypatch.setattr(folder, "identify", lambda path: self.opened.append(path) or identify(path))

    async def restart(self, capacity="4Mi"):
        if self.ssd:
            await self.ssd.close()
        self.opened.clear()
        self.ssd = (await self._open_tiers(capacity)).named["ssd"]
        return keys(self.ssd)

    async def add(self, numbers, tend=True):
        for number in numbers:
            assert await self.ssd.store(block(str(number), 100), content(block(str(number), 100)))
        if tend:
            await self.ssd.tend()
        return set(map(str, numbers))


@pytest.fixture
async def indexed(open_tiers, tmp_path, monkeypatch):
    made = Indexed(open_tiers, tmp_path, monkeypatch)
    await made.restart()
    return made


async def test_a_restart_opens_only_the_files_that_the_index_lacks(indexed):
    held = await indexed.add(range(9))
    assert not indexed.file.exists()
    held |= await indexed.add(range(9, 30)) | await indexed.add(range(30, 40))
    held |= await indexed.add(range(40, 43), tend=False)
    indexed.ssd.drop(block("5", 100))

    assert (await indexed.restart(), len(indexed.opened)) == (held - {"5"}, 3)
    assert await indexed.ssd.read(block("7", 100), 0, 100) == content(block("7", 100))
    await indexed.ssd.tend()
    assert (await indexed.restart(), indexed.opened) == (held - {"5"}, [])


@pytest.mark.parametrize("seed", range(12))
async def test_a_missing_torn_or_foreign_index_loses_no_block_and_is_mended(indexed, seed):
    held, chance = await indexed.add(range(30)), random.Random(seed)
    data = indexed.file.read_bytes()
    at = chance.randrange(len(data))
    damaged = [None, data[:4] + b"\2\0" + data[6:], data[:at], data[:at] + chance.randbytes(20) + data[at + 20 :]]
    indexed.file.unlink()
    if seed:
        indexed.file.write_bytes(damaged[1 if seed == 1 else 2 + seed % 2])

    assert await indexed.restart() == held
    assert indexed.opened
    await indexed.ssd.tend()
    assert (await indexed.restart(), indexed.opened) == (held, [])


async def test_a_torn_file_that_the_index_lists_is_lost_at_its_first_read(indexed):
    await indexed.add(range(20))
    os.truncate(indexed.ssd.file_of(block("3", 100)), 80)
    await indexed.restart()

    with pytest.raises(BlockLost):
        await indexed.ssd.read(block("3", 100), 0, 100)
    assert "3" not in keys(indexed.ssd)


async def test_the_index_stays_small_and_within_the_capacity_and_goes_with_the_blocks(indexed):
    await indexed.restart("1Mi")
    for start in range(0, 1500, 100):
        await indexed.add(range(start, start + 100))
        assert indexed.ssd.charged + indexed.file.stat().st_size <= MIB
        assert indexed.file.stat().st_size < 1.5 * 32 * len(indexed.ssd.blocks)

    indexed.ssd.drop_if(lambda _: True)
    await indexed.ssd.tend()
    assert not indexed.file.exists()


async def test_the_index_keeps_what_is_known_of_objects(indexed):
    known = ObjectInfo("3", 100, "etag", 1.5, {"content-type": "image/png", "x-amz-meta-é": ""}, "CRC32:AAAAAA==")
    indexed.ssd.describe = lambda block: known if block.key == "3" else None
    await indexed.add(range(20))

    await indexed.restart()

    assert [entry for entry in indexed.ssd.recovered if entry[1]] == [(block("3", 100), known)]
