import asyncio

from tierline.flusher.journal.group_drop import GroupDrop
from tierline.store.errors import ServiceUnavailable, SlowDown


async def start(names, failure=None):
    async def send(ids):
        sent.append(ids)
        if failure:
            raise failure

    sent, group = [], GroupDrop(send)
    tasks = [asyncio.create_task(group.drop(name)) for name in names]
    await asyncio.sleep(0)
    return group, tasks, sent


async def outcomes(tasks):
    return [type(one) if one else None for one in await asyncio.gather(*tasks, return_exceptions=True)]


async def test_drops_that_come_together_share_a_call_without_those_that_have_left():
    group, tasks, sent = await start("abc")
    tasks[1].cancel()
    assert await outcomes(tasks) == [None, asyncio.CancelledError, None]
    await group.drop("d")
    assert sent == [["a", "c"], ["d"]]


async def test_all_hear_of_a_failure():
    _, tasks, _ = await start("ab", SlowDown("no"))
    assert await outcomes(tasks) == [SlowDown, SlowDown]


async def test_if_the_first_leaves_none_takes_its_drop_for_done():
    group, tasks, sent = await start("ab")
    tasks[0].cancel()
    assert await outcomes(tasks) == [asyncio.CancelledError, ServiceUnavailable]
    await group.drop("b")
    assert sent == [["b"]]
