"""Small records, which share files and syncs: what is left of them after a crash, damage or a failing disk."""

import asyncio
import errno
import os
import random
import shutil
import uuid
from contextlib import aclosing

import pytest

from tierline.flusher.journal import log
from tierline.flusher.journal.local import Journal
from tierline.messages.flusher import SMALL_BODY, Record, Segment, Slice
from tierline.store import ObjectInfo, body_of
from tierline.store.errors import ServiceUnavailable, SlowDown

ROOM = 2**30


def reserved(journal, body, dataset="data", room=ROOM):
    """A deletion, if there is no body."""
    segments = [] if body is None else [Segment(uuid.uuid4().hex, len(body))]
    info = None if body is None else ObjectInfo("key", len(body), "etag", 0.0)
    record = Record(dataset, "key", uuid.uuid4().hex, (1, 1), info, 0.0, segments)
    journal.reserve(0, record.id, segments, room)
    return record


async def put(journal, body, dataset="data"):
    record = reserved(journal, body, dataset)
    assert body is None or journal.hold(record.segments[0], body)
    await journal.commit(record)
    return record


async def contents(journal):
    async def body(segment):
        return b"".join([chunk async for chunk in journal.read(Slice(segment, 0, segment.size))])

    return {name: await body(one.segments[0]) if one.segments else None for name, one in journal.records.items()}


async def after_a_crash(folder):
    """The bodies by record and whether there is damage, as a process would find them that started now."""
    copy = shutil.copytree(folder, folder.with_name(uuid.uuid4().hex))
    async with aclosing(Journal(copy)) as journal:
        return await contents(journal), journal.identity.damaged


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "journal"


@pytest.fixture
def synced(monkeypatch):
    """Each log file as it was at its last sync, which is all that a power cut is sure to leave."""

    class Synced(dict):
        count = 0

    def sync(handle):
        path = os.readlink(f"/proc/self/fd/{handle}")
        with open(path, "rb") as file:
            files[path] = file.read()
        files.count += 1

    files = Synced()
    monkeypatch.setattr(log, "_sync", sync)
    return files


@pytest.mark.parametrize("seed", range(3))
async def test_every_change_is_synced_when_it_returns_and_is_there_after_a_restart(folder, synced, seed):
    chance, model = random.Random(seed), {}

    async def add(size):
        body = None if size is None else chance.randbytes(size)
        model[(await put(journal, body, chance.choice("ab"))).id] = body

    for _ in range(3):
        async with aclosing(Journal(folder)) as journal:
            for _ in range(4):
                doomed = chance.sample(list(model), len(model) // 2)
                sizes = chance.choices([None, 0, 1, 3900, 15_000, SMALL_BODY], k=chance.randrange(1, 50))
                await asyncio.gather(*map(add, sizes), *(journal.drop([name]) for name in doomed))
                model = {name: body for name, body in model.items() if name not in doomed}
                logs = {str(path): path.read_bytes() for path in folder.glob("data/*")}
                assert logs.items() <= synced.items()
                assert sum(map(len, logs.values())) <= journal.used + log.PAGE * list(model.values()).count(None)
                assert await contents(journal) == model
            assert await after_a_crash(folder) == (model, False)
    async with aclosing(Journal(folder)) as journal:
        await asyncio.gather(*(journal.drop([name]) for name in model))
        assert (journal.used, list(folder.glob("data/*"))) == (0, [])


async def test_writes_that_come_together_share_a_sync(folder, synced):
    async with aclosing(Journal(folder)) as journal:
        await asyncio.gather(*(put(journal, b"body") for _ in range(32)))
    assert synced.count == 1


async def test_a_record_that_is_committed_again_is_dropped_for_good(folder):
    async with aclosing(Journal(folder)) as journal:
        kept, record = await put(journal, b"kept"), await put(journal, b"body")
    async with aclosing(Journal(folder)) as journal:
        assert journal.reserve(0, record.id, record.segments, ROOM) == []
        await journal.commit(record)
        await journal.drop([record.id])
        assert await after_a_crash(folder) == ({kept.id: b"kept"}, False)


async def test_damage_costs_only_the_record_that_it_hits_and_brings_none_back(folder):
    async with aclosing(Journal(folder)) as journal:
        bodies = [b"first" * 1000, b"dropped" * 1000, b"last" * 1000]
        first, dropped, last = [await put(journal, body) for body in bodies]
        await journal.drop([dropped.id])
    (path,) = folder.glob("data/*")
    whole, live = path.read_bytes(), {first.id: bodies[0], last.id: bodies[2]}
    for page, lost in ((0, first), (2, dropped), (4, last)):
        for at in (0, 4, 12, 15, 16, 19, *([] if lost is dropped else [30, 4100])):
            damaged = bytearray(whole)
            damaged[page * log.PAGE + at] ^= 0x10
            path.write_bytes(damaged)
            assert await after_a_crash(folder) == ({name: live[name] for name in live if name != lost.id}, True)
    path.write_bytes(whole[: 5 * log.PAGE])
    for damaged, told in ((True, False), (True, True), (False, True)):
        async with aclosing(Journal(folder)) as journal:
            assert (list(journal.records), journal.identity.damaged) == ([first.id], damaged)
            await journal.note(damaged=damaged and not told)
    assert (folder / "damaged" / path.name).read_bytes() == whole[: 5 * log.PAGE]


async def test_a_page_that_reads_back_as_zeros_is_damage_even_with_no_room_for_a_copy(folder):
    async with aclosing(Journal(folder)) as journal:
        _, kept = await put(journal, None), await put(journal, b"kept")
    (path,) = folder.glob("data/*")
    path.write_bytes(bytes(log.PAGE) + path.read_bytes()[log.PAGE :])
    (folder / "damaged").mkdir()
    (folder / "damaged" / path.name).symlink_to("/dev/full")
    async with aclosing(Journal(folder)) as journal:
        assert (await contents(journal), journal.identity.damaged) == ({kept.id: b"kept"}, True)
    assert not list(folder.glob("damaged/*"))


async def test_a_log_that_is_stored_as_an_object_is_not_taken_for_records(folder):
    async with aclosing(Journal(folder)) as journal:
        kept, inner = await put(journal, b"kept"), await put(journal, b"inner")
        (path,) = folder.glob("data/*")
        frame = path.read_bytes()[log.PAGE :]
        await journal.drop([inner.id])
        await put(journal, b"?" * log.PAGE + frame)
    whole = path.read_bytes()
    path.write_bytes(whole[: 2 * log.PAGE] + b"?" * log.PAGE + frame)
    assert await after_a_crash(folder) == ({kept.id: b"kept"}, True)


async def test_damage_after_the_start_is_found_when_the_body_is_read(folder):
    async with aclosing(Journal(folder)) as journal:
        await put(journal, b"body")
    async with aclosing(Journal(folder)) as journal:
        (path,) = folder.glob("data/*")
        path.write_bytes(path.read_bytes().replace(b"body", b"bodY"))
        with pytest.raises(ServiceUnavailable, match="checksum"):
            await contents(journal)


@pytest.mark.parametrize("dataset", ["data", "with a new file"])
@pytest.mark.parametrize("step", ["_sync", "_write", "_opened"])
async def test_a_failed_commit_is_refused_and_listed_until_it_is_surely_gone(folder, monkeypatch, step, dataset):
    def fail(*_):
        raise OSError(errno.EIO, "broken")

    async with aclosing(Journal(folder)) as journal:
        kept = await put(journal, b"kept")
        with monkeypatch.context() as patch:
            patch.setattr(log, step, fail)
            patch.setattr(log, "sync_folder", fail)
            outcomes = await asyncio.gather(*(put(journal, b"lost", dataset) for _ in range(2)), return_exceptions=True)
        assert [type(outcome) for outcome in outcomes] == [ServiceUnavailable] * 2
        assert len(journal.records) == 3
        for name in journal.records.keys() - {kept.id}:
            await journal.drop([name])
        assert await after_a_crash(folder) == ({kept.id: b"kept"}, False)

        tried = reserved(journal, b"body")
        assert not journal.hold(tried.segments[0], b"body"), "the disk must first show that it works"
        await journal.fill(tried.segments[0], body_of(b"body"))
        later = await put(journal, b"later")
        assert await after_a_crash(folder) == ({kept.id: b"kept", later.id: b"later"}, False)


async def test_a_drop_of_many_takes_one_sync_and_spares_only_those_whose_file_fails(folder, monkeypatch):
    def sync(handle):
        synced.append(handle)
        if any(b"stuck" in path.read_bytes() and os.path.samestat(path.stat(), os.fstat(handle)) for path in logs):
            raise OSError(errno.EIO, "broken")

    async with aclosing(Journal(folder)) as journal:
        stuck, beside = [await put(journal, b"stuck", "other") for _ in range(2)]
        kept, *others = [await put(journal, b"body") for _ in range(5)]
        synced, logs = [], list(folder.glob("data/*.log"))
        monkeypatch.setattr(log, "_sync", sync)
        with pytest.raises(ServiceUnavailable):
            await journal.drop([stuck.id, *(record.id for record in others), others[0].id])
        assert len(synced) == len(logs) == 2
        assert journal.records.keys() == {stuck.id, beside.id, kept.id}


async def test_a_spare_copy_leaves_memory_once_it_is_in_the_log(folder):
    async with aclosing(Journal(folder)) as journal:
        record = reserved(journal, b"body")
        assert journal.hold(record.segments[0], b"body", spare=True)
        await journal.commit(record)
        assert journal.held(record.segments[0]) is None
        assert await contents(journal) == {record.id: b"body"}


async def test_a_journal_is_nearly_empty_up_to_a_quarter_of_its_capacity(folder):
    async with aclosing(Journal(folder)) as journal:
        for _ in range(10):
            await put(journal, bytes(100_000))
        assert journal.is_nearly_empty(5 * journal.used)
        assert not journal.is_nearly_empty(4 * journal.used)


async def test_dropped_records_count_against_the_capacity_while_their_file_stays(folder):
    async with aclosing(Journal(folder)) as journal:
        stuck, *others = [await put(journal, bytes(100_000)) for _ in range(5)]
        await journal.drop([record.id for record in others])
        with pytest.raises(SlowDown):
            reserved(journal, bytes(100_000), room=500_000)
        await journal.drop([stuck.id])
        reserved(journal, bytes(100_000), room=500_000)


async def test_bodies_in_memory_are_bounded(folder):
    async with aclosing(Journal(folder)) as journal:
        body = bytes(SMALL_BODY)
        records = [await put(journal, body) for _ in range(140)]
        assert 0 < sum(journal.held(record.segments[0]) is not None for record in records) <= 64
        assert sum(journal.hold(reserved(journal, body).segments[0], body) for _ in range(140)) == 64


@pytest.mark.parametrize("body", [None, b"small"])
async def test_the_files_stay_within_the_capacity(folder, body):
    capacity = 2**20
    async with aclosing(Journal(folder)) as journal:

        async def fill(body):
            while len(journal.records) < 1000:
                record = reserved(journal, body, room=capacity)
                assert body is None or journal.hold(record.segments[0], body)
                await journal.commit(record)

        with pytest.raises(SlowDown):
            await fill(body)
        count = len(journal.records)
        with pytest.raises(SlowDown):
            await fill(None)
        assert (len(journal.records) > count) == (body is not None)  # deletions are let in for longer
        assert capacity / 3 < sum(path.stat().st_blocks * 512 for path in folder.rglob("*")) < capacity - 16 * log.PAGE
        await journal.drop(list(journal.records))
        assert journal.used == 0
