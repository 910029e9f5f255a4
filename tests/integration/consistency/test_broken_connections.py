"""The connection to the origin breaks, and the origin carries the request out all the same."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from tests.integration.consistency.conftest import CHANGES
from tests.support.history.site import WRITE_MODES
from tests.support.processes import eventually
from tests.support.relay import late, lose_reply, until

pytestmark = pytest.mark.parametrize("mode", WRITE_MODES, scope="module")


def assert_carried_out(request):
    assert eventually(lambda: request.status) < 300


@pytest.mark.parametrize(
    ("kind", "change"),
    [*((kind, change) for kind in ("put", "create", "cas") for change in ("put", "complete")), ("delete", "delete")],
)
def test_a_write_whose_reply_is_lost_gets_no_4xx_and_is_seen(trial, mode, kind, change):
    expect = None if kind == "create" else trial.prepare().value
    caught = trial.trap(change, lose_reply)
    op = trial.write(trial.n1, kind, expect=expect if kind == "cas" else None, multipart=change == "complete")
    assert_carried_out(caught())
    is_buffered = mode == "ALW" and kind in ("put", "delete")  # the origin decides a condition
    assert op.outcome in (("ok",) if is_buffered else ("ok", "unknown")), str(trial)
    assert trial.at_slaves() == {op.value}, str(trial)
    trial.assert_everywhere(op.value)


@pytest.mark.parametrize("change", CHANGES)
def test_a_late_request_undoes_no_later_write(trial, mode, change):
    trial.prepare()
    caught = trial.trap(change, late())
    first = trial.change(trial.n1, change)
    request = caught()
    second = trial.overwrite(trial.n1)
    assert eventually(lambda: request.status)
    # With no shard to order them, a write that got a 5xx may land after the next one.
    if first.outcome == "unknown" and (mode == "none" or (mode, change) == ("BLD", "put")):
        assert trial.at_origin() in (first.value, second.value)
        assert trial.at_slaves() <= {first.value, second.value}
    else:
        trial.assert_everywhere(second.value)
    trial.assert_legal()


@pytest.mark.parametrize("change", CHANGES)
def test_a_write_that_another_has_built_on_is_not_applied_again(trial, change):
    released = threading.Event()

    async def hold_and_lose_reply(forward):
        await forward()
        await until(released)

    trial.prepare()
    caught = trial.trap(change, hold_and_lose_reply)
    with ThreadPoolExecutor(2) as threads:
        try:
            first = threads.submit(trial.change, trial.n1, change)
            assert_carried_out(caught())
            found = trial.recorder.read(trial.site.origin, "origin", trial.key).value
            second = threads.submit(trial.write, trial.n2, "cas" if found else "create", expect=found)
            wait([second], timeout=1)  # a shard that orders the two makes it wait for the first
        finally:
            released.set()
    assert first.result().outcome in ("ok", "unknown"), str(trial)
    assert first.result().value == found
    assert second.result().acknowledged, str(trial)
    trial.assert_everywhere(second.result().value)
