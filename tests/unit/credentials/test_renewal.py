"""Renewal over hours, on a clock that jumps to the next timer."""

import asyncio
import math
import threading
from types import SimpleNamespace

import pytest

from tierline.credentials import renewal as module
from tierline.credentials.providers import Grant
from tierline.credentials.renewal import Renewal
from tierline.messages.config import Role
from tierline.origin.s3.renewal import Renewing
from tierline.origin.s3.sts import WebIdentity
from tierline.store.errors import AccessDenied, ServiceUnavailable

HOUR = 3600


class World:
    """The clock, its timers, and an STS whose keys are the time at which they expire."""

    def __init__(self):
        self.now, self.timers, self.asked, self.failure, self.life = 0.0, [], [], None, HOUR
        self.renewal = Renewal(self.fetch, urgent_pause=5)

    def timer(self, seconds, action):
        timer = SimpleNamespace(at=self.now + seconds, action=action)
        timer.start, timer.cancel = lambda: self.timers.append(timer), lambda: setattr(timer, "action", lambda: None)
        return timer

    def sleep(self, seconds):
        end = self.now + seconds
        while due := [timer for timer in self.timers if timer.at <= end]:
            self.timers.remove(timer := min(due, key=lambda timer: timer.at))
            self.now = timer.at
            timer.action()
        self.now = end

    def fetch(self):
        self.asked.append(self.now)
        if self.failure:
            raise self.failure
        return self.now + self.life, self.now + self.life

    def current(self):
        if attempt := self.renewal.awaited():
            self.sleep(0)
            assert attempt.done()
        return self.renewal.keys()


@pytest.fixture
def world(monkeypatch):
    world = World()
    monkeypatch.setattr(module, "time", SimpleNamespace(time=lambda: world.now, monotonic=lambda: world.now))
    monkeypatch.setattr(module, "threading", SimpleNamespace(Timer=world.timer, TIMEOUT_MAX=threading.TIMEOUT_MAX))
    return world


def test_only_the_first_requests_wait_and_they_share_one_exchange(world):
    assert len({world.renewal.awaited() for _ in range(100)}) == 1
    for _ in range(20):
        world.sleep(HOUR / 2)
        assert world.renewal.awaited() is None
        assert world.renewal.keys() - world.now >= HOUR / 2
    assert len(world.asked) <= 26


def test_an_outage_is_survived_to_the_last_seconds_and_does_not_flood_the_sts(world):
    first, world.failure = world.current(), ServiceUnavailable("the STS is away")
    world.sleep(HOUR - 6)
    assert world.current() == first
    assert 30 < len(world.asked) < 100
    world.sleep(2)
    with pytest.raises(ServiceUnavailable, match="away"):
        world.current()
    world.failure = None
    world.sleep(5)
    assert world.current() > first


@pytest.mark.parametrize("kind", [ServiceUnavailable, AccessDenied])
def test_requests_that_have_no_keys_ask_a_failing_sts_ever_more_seldom(world, kind):
    world.failure = kind("not today")
    world.renewal.stop()
    for _ in range(20 * 16):
        with pytest.raises(kind, match="not today"):
            world.current()
        world.sleep(1 / 16)
    assert world.asked == [0, 0.25, 0.75, 1.75, 3.75, 7.75, 12.75, 17.75]


def test_an_unforeseen_failure_is_not_quoted_and_is_got_over(world):
    world.failure = KeyError("hush")
    with pytest.raises(ServiceUnavailable, match=r"cannot be had \(KeyError\)$"):
        world.current()
    world.failure = None
    world.sleep(1)
    assert world.renewal.keys() > HOUR


def test_keys_with_no_end_are_read_again_and_outlast_a_failure(world):
    world.life = math.inf
    world.current()
    world.failure = ServiceUnavailable("the file is being replaced")
    world.sleep(60)
    assert (world.asked, world.current()) == ([0, 60], math.inf)


def test_an_origin_that_refuses_all_credentials_does_not_flood_the_sts(world):
    for _ in range(15):
        keys = world.current()
        world.sleep(1)
        world.renewal.replace(keys)
        world.sleep(0)
    assert world.asked == [0, 1, 11]


def test_nothing_is_renewed_for_a_closed_origin(world):
    world.current()
    world.renewal.stop()
    world.sleep(5 * HOUR)
    assert world.asked == [0]


async def test_a_request_that_gives_up_does_not_cancel_the_exchange():
    answer, asked = threading.Event(), []

    def fetch():
        asked.append(answer.wait(60))
        return Grant(f"id-{len(asked)}", "secret", "", math.inf)

    renewing = Renewing(SimpleNamespace(fetch=fetch))
    patient = asyncio.create_task(renewing.current())
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(renewing.current(), 0.01)
    answer.set()
    assert ((await patient).access_key_id, asked) == ("id-1", [True])
    assert [await renewing.replace(await renewing.current()) for _ in range(3)] == [True, False, False]
    renewing.stop()


@pytest.mark.parametrize(
    ("endpoint", "ca", "route"),
    [
        ("https://sts.eu-west-1.amazonaws.com", "ca", (None, "proxy")),
        ("https://sts.example", None, (None, "proxy")),
        ("https://sts.example", "ca", ("ca", None)),
        ("http://sts.example", None, (None, None)),
    ],
)
def test_a_datasets_proxy_can_never_read_a_token(endpoint, ca, route):
    identity = WebIdentity.of(Role(arn="arn", endpoint=endpoint, token_file="token"), ca, "proxy")
    assert (identity.ca, identity.proxy) == route
