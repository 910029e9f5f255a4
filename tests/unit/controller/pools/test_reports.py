"""What the operator makes of the shards' notes and notices."""

from types import SimpleNamespace
from unittest.mock import AsyncMock

import pytest

from tests.unit.burstbuffer.test_membership import layout, reports
from tests.unit.controller.pools.test_state import STORED, pool
from tierline.burstbuffer.shard_status import Summary
from tierline.controller.pools.events import announce
from tierline.controller.status.pool import report
from tierline.controller.status.report import FINE
from tierline.messages.flusher import UNATTACHED, Notice

LAYOUT = layout("ab")
LAGS = f"out {UNATTACHED}: the cache-slave on b does not route it to the pool yet"


@pytest.mark.parametrize(
    ("notes", "reason"), [([LAGS], "NotAttached"), ([LAGS, "its ETags cannot be foreseen"], "OriginRefuses")]
)
def test_a_slave_that_lags_is_not_blamed_on_the_origin(notes, reason):
    summary = Summary(LAYOUT, reports(LAYOUT, s1={"notes": notes}))
    buffering = report(pool(STORED), summary, FINE).others["Buffering"]
    assert buffering.reason.value == reason
    assert "the cache-slave on b" in buffering.message


async def test_each_notice_makes_one_event():
    kube, notice = SimpleNamespace(create=AsyncMock()), Notice("1f-overtaken", "WriteOvertaken", "s3://out/key stays")
    for _ in range(2):
        await announce(kube, pool(STORED), Summary(LAYOUT, reports(LAYOUT, s0={"notices": [notice]})))
    ((event,),) = (call.args for call in kube.create.await_args_list)
    assert (event["type"], event["reason"], event["message"]) == ("Warning", notice.reason, notice.message)
    assert (event["involvedObject"]["kind"], event["involvedObject"]["uid"]) == ("BurstBufferPool", "u1")
