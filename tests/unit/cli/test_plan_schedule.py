import json
import time

import pytest
from typer.testing import CliRunner

from tierline.cli.main import build_app

SNAPSHOT = """\
rackCost: 40
nodes:
  - {name: n1, rack: r1, slots: 1}
  - {name: 2, rack: r1, slots: 1}
tasks:
  - {name: t1, blocks: [{size: 128, locations: {n1: 1, n4: 20}}]}
  - {name: t2, blocks: [{size: 2, locations: {n1: 0.5}}, {size: 1, locations: {2: 8}}]}
  - {name: t3, blocks: [{size: 999}]}
"""


@pytest.fixture
def plan(tmp_path):
    def run(text, *flags, encoding="utf-8"):
        (tmp_path / "snapshot").write_bytes(text.encode(encoding))
        command = ["plan", "schedule", str(tmp_path / "snapshot"), *flags]
        return CliRunner().invoke(build_app(), command, catch_exceptions=False).stdout

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json(plan, encoding):
    start = time.perf_counter()
    result = json.loads(plan(SNAPSHOT.replace("\n", "\r\n"), "-o", "json", encoding=encoding))
    assert 0 < result.pop("seconds") <= time.perf_counter() - start
    assert result == {"assignments": {"t1": "n1", "t2": "2"}, "cost": 128 + 2 * 40.5 + 8}


def test_table(plan):
    rows = [line.split() for line in plan(SNAPSHOT).splitlines()]
    assert rows[1:4] == [["t1", "n1", "100%", "128"], ["t2", "2", "33%", "89"], ["t3", "(no", "room)", "-", "-"]]


def test_a_cost_beyond_floats_stays_exact(plan):
    snapshot = {"nodes": [{"name": "n", "slots": 10**30}], "tasks": [{"name": "t", "blocks": [{"size": 2**70 + 1}]}]}
    assert json.loads(plan(json.dumps(snapshot), "-o", "json"))["cost"] == (2**70 + 1) * 100


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        ("rackCost", "rackcost", "rackcost: unknown field"),
        ("slots: 1", "slots: -1", r"nodes\[0\].slots"),
        ("slots: 1", "slots: yes", r"nodes\[0\].slots: 'yes' is not a number"),
        ("size: 128", "size: -128", r"tasks\[0\].blocks\[0\].size: Input should be 0, or a positive"),
        ("size: 128", "size: .nan", r"tasks\[0\].blocks\[0\].size: '.nan' is not a number"),
        ("size: 128", "size: 128m", r"line 6: tasks\[0\].blocks\[0\].size: '128m' .* did you mean 128Mi"),
        ("t2", "t1", "2 tasks are named 't1'"),
        ("name: 2", "name: n1", "2 nodes are named 'n1'"),
    ],
)
def test_refuses(plan, old, new, why):
    with pytest.raises(ValueError, match=why):
        plan(SNAPSHOT.replace(old, new))
