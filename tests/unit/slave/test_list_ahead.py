"""Counts what readers of several kinds cost a made-up origin, on a made-up clock."""

import asyncio
import math
import random
from bisect import bisect_right
from collections import Counter

import pytest

from tierline.runtime.tasks import Tasks
from tierline.slave import list_ahead, metadata
from tierline.slave.list_ahead import PAGE, ListAhead
from tierline.slave.metadata import Metadata
from tierline.store import ObjectInfo
from tierline.store.errors import AccessDenied, ServiceUnavailable

STALENESS = 60


class Bucket:
    until, held = math.inf, True

    def __init__(self, count, monkeypatch):
        self.keys = sorted(f"data/{number}" for number in range(count))
        self.now, self.requests, self.listing_error, self.hangs = 0.0, Counter(), None, False
        for module in (metadata, list_ahead):
            monkeypatch.setattr(module, "monotonic", lambda: self.now)
        self.tasks = Tasks()
        self.metadata = Metadata(self, self, ListAhead(self.list_page, self.tasks))
        self.metadata.max_staleness = STALENESS

    async def head(self, key):
        self.requests["HEAD"] += 1
        await asyncio.sleep(0)
        return ObjectInfo(key, 1, "etag", 1.0)

    def holds(self, info):
        return True

    def superseded(self, info):
        pass

    def confirmed(self, info):
        pass

    async def list_page(self, prefix, after):
        self.requests["LIST"] += 1
        sent, first = self.now, bisect_right(self.keys, after)
        await asyncio.sleep(60 if self.hangs else 0)
        if self.listing_error:
            raise self.listing_error
        page = [ObjectInfo(key, 1, "etag", 1.0) for key in self.keys[first : first + PAGE]]
        return page[-1].key if first + PAGE < len(self.keys) else None, self.metadata.confirm(page, sent)

    async def epoch(self, keys, readers=1, seconds=10, idle=STALENESS):
        """The requests for one shuffled pass."""
        self.now, self.requests = self.now + idle, Counter()
        order = iter(random.Random(self.now).sample(keys, len(keys)))

        async def reader():
            for key in order:
                self.now += seconds / len(keys)
                await self.metadata.head(key)
                await asyncio.sleep(0)

        await asyncio.gather(*(reader() for _ in range(readers)))
        return self.requests


@pytest.mark.parametrize(("count", "share", "readers"), [(100, 1, 1), (400, 1, 32), (5500, 1, 32), (9000, 3, 16)])
async def test_a_dense_reader_costs_a_few_requests_in_a_hundred(monkeypatch, count, share, readers):
    bucket = Bucket(count, monkeypatch)
    mine = random.Random(0).sample(bucket.keys, count // share)
    assert await bucket.epoch(mine, readers) == {"HEAD": len(mine)}

    for _ in range(3):
        assert 0 < (await bucket.epoch(mine, readers)).total() <= 0.05 * len(mine)


async def test_a_steady_reader_is_listed_ahead_of(monkeypatch):
    bucket = Bucket(500, monkeypatch)
    await bucket.epoch(bucket.keys, seconds=5)

    epochs = [await bucket.epoch(bucket.keys, seconds=5, idle=0) for _ in range(24)]

    assert sum(epochs, Counter()) == {"LIST": 2, "HEAD": 1}


async def test_a_sparse_reader_soon_stops_listing(monkeypatch):
    bucket = Bucket(200_000, monkeypatch)
    mine = bucket.keys[::400]
    await bucket.epoch(mine)

    epochs = [await bucket.epoch(mine, readers=4) for _ in range(4)]

    assert epochs[0]["LIST"] == 2
    assert sum(epochs, Counter())["LIST"] <= 4


async def test_slow_readers_and_readers_of_a_few_keys_never_list(monkeypatch):
    slow = Bucket(200, monkeypatch)
    await slow.epoch(slow.keys)
    assert await slow.epoch(slow.keys, seconds=200 * STALENESS / 8) == {"HEAD": 200}

    few = Bucket(200, monkeypatch)
    await few.epoch(few.keys[:10])
    assert await few.epoch(few.keys[:10]) == {"HEAD": 10}


async def test_a_stray_key_does_not_hide_a_dense_folder(monkeypatch):
    bucket = Bucket(50_000, monkeypatch)
    mine = bucket.keys[:10_000:2000] + bucket.keys[30_000:30_900]
    await bucket.epoch(mine)

    assert (await bucket.epoch(mine)).total() <= 0.05 * len(mine)


@pytest.mark.parametrize(("error", "most"), [(AccessDenied("no"), 1), (ServiceUnavailable("down"), 3)])
async def test_an_origin_that_does_not_list_is_asked_key_by_key(monkeypatch, error, most):
    bucket = Bucket(300, monkeypatch)
    bucket.listing_error = error

    requests = sum([await bucket.epoch(bucket.keys, readers=8) for _ in range(5)], Counter())

    assert requests["HEAD"] == 5 * 300
    assert 1 <= requests["LIST"] <= most


async def test_reads_do_not_wait_long_for_a_listing_that_hangs(monkeypatch):
    monkeypatch.setattr(list_ahead, "PATIENCE", 0.01)
    bucket = Bucket(100, monkeypatch)
    bucket.hangs = True
    await bucket.epoch(bucket.keys)

    assert await bucket.epoch(bucket.keys) == {"HEAD": 100, "LIST": 1}
    await bucket.tasks.close()


async def test_what_an_earlier_life_knew_is_served_only_once_it_is_listed(monkeypatch):
    bucket = Bucket(200, monkeypatch)
    for key in bucket.keys:
        bucket.metadata.restore(ObjectInfo(key, 1, "etag" if key != "data/7" else "old", 1.0))
    bucket.now = 1
    assert not any(map(bucket.metadata.head_now, bucket.keys))

    assert await bucket.epoch(bucket.keys, idle=0) == {"HEAD": 4, "LIST": 1}
    assert bucket.metadata.head_now("data/7").etag == "etag"


@pytest.mark.parametrize(("revoked", "epochs"), [(100, 1), (1, metadata.MAX_RENEWALS + 1)])
async def test_listings_do_not_keep_revoked_objects_readable(monkeypatch, revoked, epochs):
    bucket = Bucket(100, monkeypatch)
    await bucket.epoch(bucket.keys)
    allowed, refused = bucket.head, set()

    async def head(key):
        if key in bucket.keys[-revoked:]:
            raise AccessDenied("revoked")
        return await allowed(key)

    bucket.head = head
    for _ in range(epochs):
        bucket.now += STALENESS + 1
        await bucket.list_page("", "")
        refused = set()
        for key in bucket.keys:
            try:
                await bucket.metadata.head(key)
            except AccessDenied:
                refused.add(key)
    assert refused == set(bucket.keys[-revoked:])
