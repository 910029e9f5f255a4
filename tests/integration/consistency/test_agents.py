"""Histories through an agent on each slave, by the origin's names."""

import pytest

from tests.support.history.faults import Fault
from tests.support.history.run import Run
from tests.support.history.site import EDGES
from tests.support.history.verdict import Verdict

pytestmark = pytest.mark.parametrize("mode", ["none"], scope="module")

SEED = 2


def assert_legal(site, *faults):
    try:
        with site.through_agents():
            run = Run().record(site, faults, SEED)
    finally:
        site.mode = None  # other tests get a Dataset with the defaults
    verdict = Verdict(run, SEED)
    assert not verdict.violations, "\n".join(verdict.violations)
    assert verdict.planted
    assert not verdict.missed
    # The agents hold the origin's keys, and a history that went past the cache would be legal too.
    assert all(slave.metric("tierline_s3_requests_total", operation="GetObject") for slave in site.stack.slaves)
    return run


def test_strict_reads_see_writers_at_the_origin_and_outlive_their_slave(site):
    site.open("none", staleness=0, direct_writers=True)
    run = assert_legal(site, Fault("lose replies"), Fault("interrupt slave"), Fault("kill master + interrupt slave"))
    assert {op.outcome for op in run.ops if op.key.startswith("large/") and op.kind == "get"} == {"ok"}


def test_no_agent_goes_past_a_pool(site):
    site.open(EDGES, staleness=0)
    assert_legal(site, Fault("postpone requests"), Fault("interrupt slave"), Fault("slow link + change outer", 2))
