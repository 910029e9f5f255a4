import json
import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

from tierline.cli.commands.plan_prefetch import app

MANUAL = Path(__file__).parents[3] / "docs/reference/snapshots.md"
SECTION = MANUAL.read_text().split("\n## plan prefetch\n")[1].split("\n## ")[0]
EXAMPLE, ANSWER = re.findall(r"```json\n(.*?)```", SECTION, re.DOTALL)


def plan(tmp_path, snapshot, *flags, encoding="utf-8"):
    path = tmp_path / "snapshot"
    path.write_text(snapshot if isinstance(snapshot, str) else json.dumps(snapshot), encoding=encoding)
    return CliRunner().invoke(app, [str(path), *flags], catch_exceptions=False).stdout


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_manual_shows_what_its_example_prints(tmp_path, encoding):
    printed = json.loads(plan(tmp_path, EXAMPLE, "-o", "json", encoding=encoding))
    assert printed | {"seconds": 0} == json.loads(ANSWER) | {"seconds": 0}


def test_the_table_shows_names_as_they_are(tmp_path):
    snapshot = "nodes: [{name: 7, room: {memory: 1Gi}}]\ntasks: [{name: '[bold]:cat:', blocks: [{size: 100Mi}]}]"
    assert re.search(r"\[bold\]:cat: +origin +7/memory +100Mi +4\.\d s", plan(tmp_path, snapshot))


def test_it_says_when_there_is_nothing_to_gain(tmp_path):
    assert "would not shorten" in plan(tmp_path, {"nodes": [{"name": "n1"}], "tasks": []})


TASK = {"name": "t", "blocks": [{"size": 1}]}
MISTAKES = {
    "tasks[0].nod: unknown field": {"tasks": [TASK | {"nod": "n1"}]},
    "did you mean 256Mi": {"tasks": [{"name": "t", "blocks": [{"size": "256m"}]}]},
    "may mark thousands; write 2000": {"tasks": [{"name": "t", "blocks": [{"size": "2.000"}]}]},
    "task 't' names 'n9', which is not in nodes": {"tasks": [TASK | {"node": "n9"}]},
    "names the tier 'nvme'; tiers has memory, ssd, hdd": {"nodes": [{"name": "n1", "room": {"nvme": 1}}]},
    "several tasks are named 't'": {"tasks": [TASK, TASK]},
    "no node has a slot": {"nodes": [{"name": "n1", "slots": 0}]},
    "origin.bandwidth: Input should be greater than 0": {"origin": {"bandwidth": 0}},
    "startup: ": {"startup": 2},
}


@pytest.mark.parametrize(("message", "change"), MISTAKES.items())
def test_a_mistake_is_refused_by_name(tmp_path, message, change):
    with pytest.raises(ValueError, match=re.escape(message)):
        plan(tmp_path, {"nodes": [{"name": "n1"}], "tasks": [TASK]} | change)
