import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from tests.support.history.site import WRITE_MODES


@pytest.mark.parametrize("kind", ["create", "cas"])
@pytest.mark.parametrize("mode", WRITE_MODES, scope="module")
def test_of_a_conditional_put_and_a_conditional_completion_one_wins(trial, kind):
    overlaps = 0
    for number in range(6):
        key, together = f"{trial.key}-{number}", threading.Barrier(2, timeout=60)
        expect = trial.overwrite(trial.n3, key).value if kind == "cas" else None
        write = partial(trial.write, kind=kind, key=key, expect=expect, before=together.wait)
        trial.site.relay.delay = 0.05  # widens the race
        with ThreadPoolExecutor(2) as threads:
            racing = [threads.submit(write, trial.n1), threads.submit(write, trial.n2, multipart=True)]
        trial.site.relay.delay = 0
        assert not together.broken, f"a write failed before the race began:\n{trial}"
        winner, loser = sorted((one.result() for one in racing), key=lambda op: not op.acknowledged)
        assert (winner.outcome, loser.code) == ("ok", "PreconditionFailed"), str(trial)
        trial.assert_everywhere(winner.value, key)
        overlaps += max(winner.start, loser.start) < min(winner.end, loser.end)
    assert overlaps
