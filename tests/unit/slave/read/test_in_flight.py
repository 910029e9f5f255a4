import asyncio
import random
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tierline.messages.master import BLOCK_SIZE
from tierline.slave.blocks import PIECE, BlockId
from tierline.slave.read.in_flight import GRACE, MEMORY, Fetch, Stage, Transit
from tierline.slave.read.spool import Spool


def block(size=BLOCK_SIZE, key="key"):
    return BlockId("data", "origin", key, "etag", size, 0)


@given(st.integers(1, 50), st.data())
def test_readers_get_their_range_wherever_the_fetch_began(size, choices):
    data, offsets = random.Random(size).randbytes(size), st.integers(0, size - 1)
    first, step, starts = choices.draw(offsets), choices.draw(st.integers(1, 9)), choices.draw(st.lists(offsets))

    async def follow(fetch, start):
        got = b""
        while start + len(got) < size:
            got += await fetch.take(start + len(got), size)
        return got

    async def run():
        fetch = Fetch(block(size), first, whole=True)
        fetch.buffer = bytearray(size)
        readers = asyncio.gather(*(follow(fetch, start) for start in starts))
        for span in (data[first:], data[:first]):
            for at in range(0, len(span), step):
                await asyncio.sleep(0)
                fetch.append(span[at : at + step])
        return await readers

    assert asyncio.run(run()) == [data[start:] for start in starts]


@pytest.mark.parametrize(("blocks", "for_one"), [(20, 12), (100, 60)])
async def test_a_stalled_origin_leaves_memory_for_the_others(blocks, for_one):
    transit = Transit(blocks * BLOCK_SIZE)
    stalled = [asyncio.create_task(transit.reserve("stalled", BLOCK_SIZE)) for _ in range(100)]
    await asyncio.sleep(0)
    assert transit.used == for_one * BLOCK_SIZE
    assert not transit.spare

    while transit.try_reserve("other", BLOCK_SIZE):
        pass
    assert transit.used == blocks * BLOCK_SIZE

    waiting = [task for task in stalled if not task.done()]
    waiting[0].cancel()
    transit.release("stalled", BLOCK_SIZE)
    await waiting[1]
    assert transit.used == blocks * BLOCK_SIZE
    for task in waiting:
        task.cancel()


async def test_a_finished_block_gives_way_at_once_unless_a_reader_is_on_its_way():
    transit, fetches = Transit(), []
    while transit.used < MEMORY:
        await transit.reserve("lane", BLOCK_SIZE)
        fetches.append(fetch := Fetch(block(key=str(len(fetches))), 0, whole=True))
        fetch.readers, fetch.settled_at = 1, time.monotonic() + 1000
        transit.release("lane", BLOCK_SIZE, fetch)
    assert not transit.try_reserve("lane", BLOCK_SIZE)

    fetches[3].settled_at = time.monotonic() - GRACE
    fetches[5].readers = 0
    for victim in (5, 3):
        assert fetches[victim].stage is not Stage.OVER
        assert transit.try_reserve("lane", BLOCK_SIZE)
        assert await fetches[victim].take(0, 1) is None
    assert transit.used == MEMORY


@pytest.mark.parametrize("name", ["memory", "ssd"])
async def test_a_spool_gives_what_a_buffer_would_up_to_a_lost_piece(open_tiers, name):
    tier, size, first = (await open_tiers()).named[name], 5 * PIECE, PIECE + 7
    data, fetch = random.Random(0).randbytes(size), Fetch(block(size), first, whole=True)
    fetch.spool = spool = Spool(tier)
    for span in (data[first:], data[:first]):
        for at in range(0, len(span), 100_000):
            fetch.append(span[at : at + 100_000])
            await spool.drain()

    taken, buffer = b"", bytearray(size)
    while len(taken) < size:
        taken += await fetch.take(len(taken), size)
    assert await spool.copy_to(buffer, first) == size
    assert taken == buffer == data

    tier.drop(min(tier.blocks, key=lambda piece: piece.key[-1] != "1"))
    assert await spool.copy_to(buffer, first) == 300_000
    Transit().end(fetch)
    assert not tier.blocks
