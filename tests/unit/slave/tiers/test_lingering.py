import time

from tierline.messages.master import LINGER_SECONDS
from tierline.slave.blocks import BlockId

MIB = 2**20


def block(key):
    return BlockId("data", "origin", key, "etag", MIB, 0)


async def fill(tier, *keys):
    for key in keys:
        assert await tier.store(block(key), bytearray(MIB))
    return {one.key for one in tier.blocks}


async def test_a_replaced_version_goes_first_even_if_pinned_and_an_open_one_last(open_tiers):
    tiers = await open_tiers("3Mi")
    tier = tiers.named["memory"]
    await fill(tier, "open", "plain", "pinned/replaced")
    tiers.lingering.note_open(block("open").version, here=True)
    tiers.note_replaced(block("pinned/replaced"))

    assert await fill(tier, "pinned/a") == {"open", "plain", "pinned/a"}
    assert await fill(tier, "pinned/b") == {"open", "pinned/a", "pinned/b"}
    assert await fill(tier, "new") == {"new", "pinned/a", "pinned/b"}
    assert (tiers.lingering.take_opened(), tiers.lingering.take_opened()) == ([block("open").version], [])


async def test_a_replaced_version_is_dropped_once_unused_unless_it_is_current_again(open_tiers, monkeypatch):
    tiers, began = await open_tiers(), time.monotonic()
    tier = tiers.named["memory"]
    for key in await fill(tier, "read", "unused", "again"):
        tiers.note_replaced(block(key))
    tiers.note_current(block("again").version)

    monkeypatch.setattr(time, "monotonic", lambda: began + LINGER_SECONDS / 2)
    tiers.lingering.note_read(block("read").version)
    monkeypatch.setattr(time, "monotonic", lambda: began + 1.4 * LINGER_SECONDS)
    tiers.sweep()
    monkeypatch.undo()

    assert {one.key for one in tier.blocks} == {"read", "again"}
