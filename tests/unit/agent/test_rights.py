from types import SimpleNamespace

import pytest

from tierline.agent import rights
from tierline.agent.rights import Rights, Version

NAME, VERSION = ("lake", "a/b"), Version(b'"1"', 1, b"")


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(rights, "time", clock)
    return clock


def test_using_a_right_does_not_renew_it(clock):
    known = Rights()
    known.note_read(NAME, VERSION, clock.now)
    seen = []
    for _ in range(3):
        clock.now += 25
        seen.append((known.version(NAME), known.may_read_beside(("lake", "a/c"), 30)))
    assert seen == [(VERSION, True), (VERSION, False), (None, False)]


def test_a_folders_right_is_for_that_folder_alone(clock):
    known = Rights()
    known.note_read(NAME, VERSION, clock.now)
    known.note_read(("lake", "refused/b"), None, clock.now)
    known.note_listing("lake", "listed/", "/", clock.now)
    others = [("lake", "b"), ("lake", "a/deep/b"), ("other", "a/b"), ("lake", "refused/b"), ("lake", "listed/b")]
    assert not any(known.may_read_beside(name, 30) for name in others)
    assert not known.may_read_beside(NAME, 0)


def test_an_answer_from_before_the_end_of_the_pods_own_write_grants_no_version(clock):
    known = Rights()
    with known.changing([NAME]):
        known.note_read(NAME, VERSION, asked := clock.now)
        assert not known.version(NAME)
        clock.now += 1
    known.note_read(NAME, VERSION, asked)
    assert not known.version(NAME)
