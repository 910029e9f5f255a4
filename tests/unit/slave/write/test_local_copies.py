import random
from types import SimpleNamespace

import pytest

from tierline.messages.master import BLOCK_SIZE, block_count
from tierline.slave.blocks import BlockId
from tierline.slave.read.in_flight import Transit
from tierline.slave.write.local_copies import Copies
from tierline.store import ObjectInfo

MIB = 1024 * 1024
DATA = random.Random(0).randbytes(13 * MIB + 7)
DATASET = SimpleNamespace(retired=False, block=lambda info, index: BlockId("data", "", "key", "e", info.size, index))


async def body(data):
    for start in range(0, len(data), 700_001):
        yield data[start : start + 700_001]


CASES = {
    "one put": ([(0, len(DATA))], {0, 1, 2, 3}),
    "parts that straddle blocks": ([(5 * MIB, 10 * MIB), (0, 5 * MIB), (10 * MIB, len(DATA))], {0, 1, 2, 3}),
    "the middle part went to another node": ([(0, 5 * MIB), (10 * MIB, len(DATA))], {0, 3}),
    "only the middle part": ([(5 * MIB, 10 * MIB)], set()),
}


@pytest.mark.parametrize("medium", ["Memory", "SSD"])
@pytest.mark.parametrize(("parts", "expected"), CASES.values(), ids=list(CASES))
async def test_drafts_become_the_blocks_that_they_cover(open_tiers, medium, parts, expected):
    tiers, transit, drafts = await open_tiers("32Mi"), Transit(), []
    copies = Copies(DATASET, tiers, transit, permanent_writers=())
    for start, stop in parts:
        drafts.append((start, copies.draft(stop - start, [medium])))
        assert b"".join([chunk async for chunk in drafts[-1][1].tee(body(DATA[start:stop]))]) == DATA[start:stop]

    whole = await copies.keep(ObjectInfo("key", len(DATA), "e", 0), drafts)

    [tier] = [tier for tier in tiers if tier.spec.medium == medium]
    assert whole == (len(expected) == block_count(len(DATA)))
    assert {(block.dataset, block.index) for block in tier.blocks} == {("data", index) for index in expected}
    for block in list(tier.blocks):
        assert (await tier.load(block))[:] == DATA[block.offset : block.offset + BLOCK_SIZE]
    assert transit.used == 0


@pytest.mark.parametrize("medium", ["Memory", "SSD"])
async def test_a_small_body_enters_its_tier_only_when_it_is_kept(open_tiers, medium):
    tiers, transit = await open_tiers("32Mi"), Transit()
    copies = Copies(DATASET, tiers, transit, permanent_writers=())
    draft = copies.draft(1000, [medium])
    draft.hold(DATA[:1000])
    assert not draft.tier.blocks

    assert await copies.keep(ObjectInfo("key", 1000, "e", 0), [(0, draft)])

    [block] = draft.tier.blocks
    assert (block.dataset, (await draft.tier.load(block))[:], transit.used) == ("data", DATA[:1000], 0)


async def test_a_failed_body_or_an_evicted_draft_leaves_nothing(open_tiers):
    tiers, transit = await open_tiers("32Mi"), Transit()
    copies, memory = Copies(DATASET, tiers, transit, permanent_writers=()), tiers.named["memory"]

    async def failing():
        yield DATA[: 5 * MIB]
        raise ConnectionError

    draft = copies.draft(len(DATA), ["Memory"])
    with pytest.raises(ConnectionError):
        _ = [chunk async for chunk in draft.tee(failing())]
    await memory.hold_back(32 * MIB)

    assert not await copies.keep(ObjectInfo("key", len(DATA), "e", 0), [(0, draft)])
    assert transit.used == memory.charged == 0
    assert copies.draft(17 * MIB, ["Memory", "SSD"]) is None
