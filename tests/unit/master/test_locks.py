"""The master's leases on locks, on a clock of the test's own."""

import itertools
import random

import pytest

from tierline.master.locks import LockTable
from tierline.runtime.learned_state import FolderState
from tierline.store.errors import ServiceUnavailable
from tierline.store.locks import LEASE_SECONDS, Hold, Lock, conflict, with_lock, without

A, B = Lock("a", 1, exclusive=True), Lock("b", 1, exclusive=True)


class Namespace:
    def __init__(self, folder):
        self.now, self.learned, self.in_charge = 0.0, FolderState(folder), 1.0
        self.restart()

    def restart(self):
        self.master = LockTable(self.learned, lambda: self.in_charge, lambda: self.now)

    def outlast_a_lease(self):
        self.now += 2 * LEASE_SECONDS


class Session:
    names = itertools.count()

    def __init__(self, namespace):
        self.namespace, self.name, self.serial, self.term, self.locks = namespace, str(next(self.names)), 0, "", []

    async def ask(self, wanted=None, test=False):
        self.serial += 1
        held = await self.namespace.master.hold(Hold(self.name, self.serial, self.locks, self.term, wanted, test))
        self.term = held.term or self.term
        if wanted and not test and held.state == "granted":
            self.locks = with_lock(self.locks, wanted)
        return held.state


@pytest.fixture
def namespace(tmp_path):
    return Namespace(tmp_path)


async def test_a_lock_is_held_until_it_is_released(namespace):
    one, two = Session(namespace), Session(namespace)
    assert [await two.ask(A, test=True), await one.ask(A), await two.ask(A)] == ["granted", "granted", "conflict"]
    one.locks = []
    assert [await one.ask(), await two.ask(A)] == ["granted", "granted"]
    with pytest.raises(ServiceUnavailable, match="overtaken"):
        await namespace.master.hold(Hold(two.name, 1, [], two.term))
    assert await one.ask(A) == "conflict"


async def test_a_lapsed_lease_is_lost_only_to_one_who_wants_it(namespace):
    one, two = Session(namespace), Session(namespace)
    await one.ask(A)
    namespace.outlast_a_lease()
    assert [await two.ask(B), await one.ask(), await two.ask(A)] == ["granted", "granted", "conflict"]
    namespace.outlast_a_lease()
    assert await two.ask(A) == "granted"
    two.locks = []
    await two.ask()
    assert await one.ask() == "lost"
    namespace.restart()
    assert await one.ask() == "lost"


async def test_a_new_master_waits_for_reclaims(namespace):
    prompt, late, new = (Session(namespace) for _ in range(3))
    assert [await prompt.ask(A), await late.ask(B)] == ["granted", "granted"]
    namespace.restart()
    assert [await new.ask(A), await prompt.ask()] == ["grace", "granted"]
    namespace.outlast_a_lease()
    assert [await prompt.ask(), await new.ask(A), await new.ask(B)] == ["granted", "conflict", "granted"]
    namespace.restart()
    assert [await late.ask(), await prompt.ask(), await new.ask()] == ["lost", "granted", "granted"]


async def test_time_out_of_charge_does_not_count_against_a_holder(namespace):
    one, two = Session(namespace), Session(namespace)
    await one.ask(A)
    namespace.in_charge = 0
    with pytest.raises(ServiceUnavailable, match="not in charge"):
        await one.ask()
    namespace.outlast_a_lease()
    namespace.in_charge = 1
    namespace.master.begin()
    assert [await two.ask(A), await two.ask(B), await one.ask()] == ["conflict", "granted", "granted"]


@pytest.mark.parametrize("seed", range(20))
async def test_no_session_keeps_a_lock_that_another_has_had(namespace, seed):
    choose, sessions, overtaken, grants = random.Random(seed), [Session(namespace) for _ in range(3)], set(), 0
    for _ in range(300):
        namespace.now += choose.choice([0, 1, 1, 8])
        if choose.random() < 0.04:
            namespace.restart()
        session, wanted = choose.choice(sessions), Lock(choose.choice("ab"), 1, choose.random() < 0.6)
        if releases := choose.random() < 0.4:
            session.locks = without(session.locks, wanted)
        kept, state = session.locks, await session.ask(None if releases else wanted)
        if state == "lost":
            sessions[sessions.index(session)] = Session(namespace)
            continue
        assert not overtaken & {(session, lock) for lock in kept}
        overtaken = {one for one in overtaken if one[0] is not session}
        if state == "granted" and not releases:
            grants += 1
            others = (one for one in sessions if one is not session)
            overtaken |= {(one, lock) for one in others for lock in one.locks if lock.excludes(wanted)}
    assert grants > 10


@pytest.mark.parametrize("seed", range(10))
def test_ranges_split_and_join_as_single_bytes_would(seed):
    choose, locks, model = random.Random(seed), [], {}
    for _ in range(200):
        start = choose.randrange(12)
        span = Lock("a", choose.randrange(2), choose.random() < 0.5, start, choose.randint(start + 1, 12), "fcntl")
        own = [(span.owner, at) for at in range(span.start, span.stop)]
        if choose.random() < 0.4:
            locks, model = without(locks, span), {place: kind for place, kind in model.items() if place not in own}
        elif any(model[1 - owner, at] or span.exclusive for owner, at in own if (1 - owner, at) in model):
            assert conflict(locks, span)
        else:
            assert not conflict(locks, span)
            locks, model = with_lock(locks, span), model | dict.fromkeys(own, span.exclusive)
        assert {(one.owner, at): one.exclusive for one in locks for at in range(one.start, one.stop)} == model
        assert len(locks) == sum(model.get((owner, at - 1)) != kind for (owner, at), kind in model.items())
