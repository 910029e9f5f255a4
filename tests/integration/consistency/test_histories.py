"""The short form of `benchmarks.histories`."""

import pytest

from tests.support.history.faults import Fault, dealt, deck_of
from tests.support.history.run import Run
from tests.support.history.site import EDGES, MODES
from tests.support.history.verdict import Verdict

SEED = 1
# One with a pool and one without.
CACHING_LISTINGS = ("none", "ALW")
KILLS = ("kill memcached", "kill master", "cut link + kill flusher + kill flusher")


@pytest.mark.parametrize("mode", MODES, scope="module")
def test_a_history_under_quick_faults_is_legal(site, mode):
    site.open(mode, cache_listings=mode in CACHING_LISTINGS)  # the checker takes every key to be missing at first
    deck = deck_of(mode, quick=True) + ([Fault(steps) for steps in KILLS] if mode == "ALW" else [])
    try:
        verdict = Verdict(Run().record(site, dealt(deck, len(deck), SEED), SEED), SEED)
    finally:
        site.mode = None if mode in (*CACHING_LISTINGS, EDGES) else mode  # other tests get a Dataset with the defaults
    assert not verdict.violations, "\n".join(verdict.violations)
    assert verdict.planted
    assert not verdict.missed
