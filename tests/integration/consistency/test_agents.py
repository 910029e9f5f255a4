"""A history through an agent on each slave, by the origin's names."""

from contextlib import ExitStack

import pytest

from tests.support.agent import Agent
from tests.support.history.faults import FAULTS
from tests.support.history.run import Run
from tests.support.history.site import Node
from tests.support.history.verdict import Verdict

SEED = 2
STEPS = ("lose replies", "postpone requests", "cut link", "kill slave")


@pytest.mark.parametrize("mode", ["ALW"], scope="module")
def test_a_history_through_agents_is_legal(site, mode, monkeypatch):
    site.open(mode)
    with ExitStack() as running:
        agents = {slave.node: running.enter_context(Agent(slave, site.relay.url)) for slave in site.stack.slaves}

        def nodes(timeout=60):
            return [
                Node(node, agent.client(read_timeout=timeout), site.origin.bucket) for node, agent in agents.items()
            ]

        monkeypatch.setattr(site, "nodes", nodes)
        faults = [fault for fault in FAULTS if fault.steps in STEPS]
        verdict = Verdict(Run().record(site, faults, SEED), SEED)
    assert not verdict.violations, "\n".join(verdict.violations)
    assert verdict.planted
    assert not verdict.missed
    # The agents hold the origin's keys, and a history that went past the cache would be legal too.
    for slave in site.stack.slaves:
        assert slave.metric("tierline_s3_requests_total", operation="GetObject")
        assert not slave.metric("tierline_slave_agent_requests_total", outcome="upstream")
