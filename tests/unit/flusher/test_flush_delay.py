import asyncio
import time

import pytest

from tierline.flusher.flush_delay import MAX_DELAY_SECONDS, SAMPLE_SECONDS, FlushDelay, Usage

MIB = 1024 * 1024
QUEUEING, FULL_CORE, AT_EASE = (0.05, 0.05), (0.24, 0), (0.1, 0.01)


class Shard:
    def __init__(self):
        self._used, self._taken = Usage(100, 0, 0), (0, 0)
        self.delay = FlushDelay(lambda: self._used)

    def sample(self, cpu, size=0, records=0, can_wait=True):
        self._used = Usage(*map(sum, zip(self._used, (SAMPLE_SECONDS, *cpu), strict=True)))
        self._taken = self._taken[0] + size, self._taken[1] + records
        self.delay.sample(*self._taken, can_wait)

    async def holds_back(self):
        waiting = asyncio.create_task(self.delay.wait(time.time()))
        await asyncio.sleep(0)
        return waiting.cancel()


CASES = {
    "large writes queue for a core": (QUEUEING, {"size": 8 * MIB}, True),
    "small writes fill a core": (FULL_CORE, {"records": 50}, True),
    "there is CPU time to spare": (AT_EASE, {"size": 8 * MIB, "records": 50}, False),
    "a trickle on a busy machine": (QUEUEING, {"size": MIB // 2, "records": 5}, False),
    "the journal fills up or the shard stops": (QUEUEING, {"size": 8 * MIB, "can_wait": False}, False),
}


@pytest.mark.parametrize(("cpu", "writes", "held"), CASES.values(), ids=list(CASES))
async def test_only_a_burst_that_is_short_of_cpu_time_holds_flushes_back(cpu, writes, held):
    shard = Shard()
    shard.sample(cpu, **writes)
    assert await shard.holds_back() == held


async def test_a_shortage_is_remembered_for_a_while():
    shard, held = Shard(), []
    shard.sample(QUEUEING, records=50)
    for _ in range(10):
        shard.sample(AT_EASE, records=50)
        held.append(await shard.holds_back())
    assert held == [True] * 7 + [False] * 3


async def test_reading_back_prolongs_a_delay_and_begins_none():
    shard, held = Shard(), []
    for written, read in [(0, MIB), (MIB, 0), (0, MIB), (0, MIB), (0, 0), (0, 0), (0, MIB)]:
        shard.delay.note_read(read)
        shard.sample(QUEUEING, size=written)
        held.append(await shard.holds_back())
    assert held == [False, True, True, True, True, False, False]


async def test_a_flush_goes_when_it_is_old_enough_or_the_burst_ends():
    shard = Shard()
    shard.sample(QUEUEING, records=50)
    young = asyncio.create_task(shard.delay.wait(time.time()))
    await shard.delay.wait(time.time() - MAX_DELAY_SECONDS + 0.01)
    for _ in range(2):
        assert not young.done()
        shard.sample(QUEUEING)
        await asyncio.sleep(0)
    assert young.done()
