import asyncio
from unittest.mock import Mock

import pytest

from tierline.slave import metadata as module
from tierline.slave.metadata import Answer, Metadata
from tierline.store import ObjectInfo
from tierline.store.errors import NoSuchKey

MODIFIED = 1_700_000_000.0
TICK = 2**-10


class World:
    """The clock, the lease, and an origin that answers when the test says so."""

    def __init__(self):
        self.now, self.until = 0.0, 1000.0
        self.questions, self.replaced = [], []
        self.metadata = Metadata(self, self)
        self.metadata.max_staleness = 60

    @property
    def held(self):
        return self.now < self.until

    async def head(self, key):
        self.questions.append(asyncio.get_running_loop().create_future())
        return ObjectInfo(key, 1, await self.questions[-1], MODIFIED)

    def holds(self, info):
        return False

    def superseded(self, info):
        self.replaced.append(info)

    def confirmed(self, info):
        pass

    def confirm(self, listed, sent):
        """A listing, and beside it a neighbour's look-up, which shows that the folder may still be read."""
        self.now += TICK
        neighbour = ObjectInfo(f"neighbour-{self.now}", 1, "any", MODIFIED)
        self.metadata.expect(neighbour.key)(neighbour)
        return self.metadata.confirm(listed, sent)

    async def begin(self):
        self.now += TICK
        task = asyncio.create_task(self.metadata.head("key"))
        for _ in range(3):
            await asyncio.sleep(0)
        return task

    async def learn(self, etag):
        task = await self.begin()
        self.questions[-1].set_result(etag)
        return await task


@pytest.fixture
def world(monkeypatch):
    monkeypatch.setattr(module, "monotonic", lambda: 0.0)
    world = World()
    monkeypatch.setattr(module, "monotonic", lambda: world.now)
    return world


async def test_staleness_counts_from_the_question(world):
    task = await world.begin()
    world.now = 59
    world.questions[0].set_result("one")
    assert await task is world.metadata.head_now("key")

    world.now = 60 + TICK
    assert world.metadata.head_now("key") is None


async def test_nothing_is_trusted_without_the_lease(world):
    await world.learn("one")
    world.until = 0

    assert world.metadata.head_now("key") is None
    first, second = await world.begin(), await world.begin()
    world.questions[2].set_result("three")
    world.questions[1].set_result("two")
    assert ((await first).etag, (await second).etag) == ("two", "three")
    world.until = 1000
    assert world.metadata.head_now("key").etag == "three"


@pytest.mark.parametrize("forget", [lambda metadata: metadata.forget("key"), Metadata.distrust_all])
async def test_a_look_up_that_a_write_overtook_is_neither_joined_nor_kept(world, forget):
    early = await world.begin()
    forget(world.metadata)
    assert (await world.learn("new")).etag == "new"

    world.questions[0].set_result("old")
    await early

    assert world.metadata.head_now("key").etag == "new"


async def test_readers_share_a_look_up_that_outlives_the_first(world):
    first, second = await world.begin(), await world.begin()
    first.cancel()
    [question] = world.questions
    question.set_result("one")

    assert (await second).etag == "one"


async def test_a_changed_or_deleted_object_gives_up_its_blocks(world):
    for etag in ("one", "one", "two"):
        await world.learn(etag)
        world.now += 60
    task = await world.begin()
    world.questions[-1].set_exception(NoSuchKey("gone"))
    with pytest.raises(NoSuchKey):
        await task

    assert [info.etag for info in world.replaced] == ["one", "two"]
    assert world.metadata.weight == 0


def listed(etag="one", size=1, modified=MODIFIED + 0.5):
    return [ObjectInfo("key", size, etag, modified)]


async def test_a_listing_renews_an_answer_as_of_when_it_was_sent(world):
    known = await world.learn("one")
    world.now = 100
    assert world.confirm(listed(), sent=90) == 1
    world.confirm(listed(), sent=50)

    world.now = 149
    assert world.metadata.head_now("key") is known
    world.now = 150
    assert world.metadata.head_now("key") is None


@pytest.mark.parametrize("change", [{"etag": "two"}, {"size": 2}, {"modified": MODIFIED + 1}], ids=str)
async def test_a_listing_that_differs_leaves_the_key_to_a_look_up(world, change):
    await world.learn("one")
    world.now = 100

    world.confirm(listed(**change), sent=99)
    world.confirm(listed(), sent=98)  # a slower page, from before the change

    assert world.metadata.head_now("key") is None


async def test_a_listing_cannot_renew_what_was_asked_in_the_second_of_its_write(world, monkeypatch):
    monkeypatch.setattr(module, "time", lambda: MODIFIED + 0.9)
    await world.learn("one")
    world.now = 100

    world.confirm(listed(), sent=99)

    assert world.metadata.head_now("key") is None


@pytest.mark.parametrize("forget", [lambda metadata: metadata.forget("key"), Metadata.distrust_all])
async def test_a_listing_that_a_write_overtook_renews_nothing(world, forget):
    await world.learn("one")
    world.now = 10
    forget(world.metadata)

    world.confirm(listed(), sent=9)

    assert world.metadata.head_now("key") is None


async def test_a_listing_brings_back_what_a_new_term_put_in_doubt(world):
    known = await world.learn("one")
    world.now = 10
    world.metadata.distrust_all()
    assert world.metadata.head_now("key") is None

    world.now = 12
    world.confirm(listed(), sent=11)

    assert world.metadata.head_now("key") is known


async def test_a_listing_alone_renews_nothing(world):
    await world.learn("one")
    world.now = 100

    assert world.metadata.confirm(listed(), sent=99) == 1

    assert world.metadata.head_now("key") is None


async def test_an_unchecked_read_takes_any_answer_and_leaves_it_as_old_as_it_was(world):
    world.now = 100
    for ask in (peer_that_asked_at(10), None):
        assert (await world.metadata.any_answer("key", ask=ask)).info.etag == "peer's"

    assert (world.questions, world.metadata.head_now("key")) == ([], None)


async def test_with_no_staleness_a_look_up_under_way_is_not_joined_but_leaves_a_note(world):
    world.metadata.max_staleness = 0
    first, second = await world.begin(), await world.begin()
    world.questions[0].set_result("one")
    assert (await first).etag == world.metadata.last_known("key").etag == "one"
    world.questions[1].set_result("two")
    assert (await second).etag == world.metadata.last_known("key").etag == "two"


def peer_that_asked_at(asked):
    async def ask(key, oldest):
        await asyncio.sleep(0)
        return Answer(ObjectInfo(key, 1, "peer's", MODIFIED), asked, True, borrowed=True)

    return ask


async def test_a_peers_answer_keeps_its_age(world):
    world.now = 50
    assert (await world.metadata.head("key", peer_that_asked_at(10))).etag == "peer's"

    world.now = 69
    assert world.metadata.head_now("key")
    world.now = 70
    assert world.metadata.head_now("key") is None


@pytest.mark.parametrize("doubt", ["written", "new term", "too old", "no lease"])
async def test_a_peers_answer_is_refused_if_it_may_be_stale(world, doubt):
    world.now = 71 if doubt == "too old" else 11
    world.until = 0 if doubt == "no lease" else 1000
    if doubt == "written":
        world.metadata.forget("key")
    if doubt == "new term":
        world.metadata.distrust_all()
    world.now += 1

    task = asyncio.create_task(world.metadata.head("key", peer_that_asked_at(10)))
    for _ in range(5):
        await asyncio.sleep(0)
    world.questions[0].set_result("origin's")

    assert (await task).etag == "origin's"


async def test_a_peers_answer_that_expires_on_its_way_does_not_do_for_a_later_request(world):
    world.now = 69
    first = asyncio.create_task(world.metadata.head("key", peer_that_asked_at(10)))
    await asyncio.sleep(0)
    world.now = 71
    second = asyncio.create_task(world.metadata.head("key", peer_that_asked_at(10)))
    assert (await first).etag == "peer's"
    for _ in range(5):
        await asyncio.sleep(0)
    world.questions[0].set_result("origin's")

    assert (await second).etag == "origin's"


async def test_a_peers_question_does_not_wait_for_one_put_to_a_peer(world):
    world.now = 1
    never = asyncio.get_running_loop().create_future()
    ours = asyncio.create_task(world.metadata.head("key", lambda *_: never))
    await asyncio.sleep(0)

    assert (await world.learn("origin's")).etag == "origin's"
    never.set_result(ObjectInfo("key", 1, "late", MODIFIED))
    await ours


@pytest.mark.parametrize("event", ["none", "default", "age", "write", "overtaken", "new term", "no lease", "listed"])
async def test_a_missing_key_is_remembered_only_on_request_and_on_the_terms_of_an_answer(world, event):
    world.metadata.keeps_missing = event != "default"
    task = await world.begin()
    if event == "overtaken":
        world.metadata.forget("key")
    world.questions[0].set_exception(NoSuchKey("gone"))
    with pytest.raises(NoSuchKey):
        await task
    world.now, world.until = 61 if event == "age" else 59, 0 if event == "no lease" else 1000
    if event == "write":
        world.metadata.forget("key")
    if event == "new term":
        world.metadata.distrust_all()
    if event == "listed":
        world.confirm(listed(), sent=58)

    if event == "none":
        with pytest.raises(NoSuchKey):
            await world.metadata.head("key")
    else:
        assert (await world.learn("there")).etag == "there"


async def test_what_is_known_of_objects_that_are_here_is_forgotten_last(world, monkeypatch):
    monkeypatch.setattr(module, "_MIN_ELSEWHERE", 1)
    here, world.now = {"stays", "leaves"}, 1
    world.holds = lambda info: info.key in here

    async def ask(key, _):
        return ObjectInfo(key, 1, "etag", MODIFIED)

    keys = ["stays", "leaves", "comes", "far", "newest"]
    for key in keys[:-1]:
        await world.metadata.head(key, ask)
    here ^= {"leaves", "comes"}
    for key in ("leaves", "comes"):
        world.metadata.note_moved(key)
    await world.metadata.head("newest", ask)
    left = []
    for _ in range(3):
        world.metadata.forget_oldest()
        left.append([key for key in keys if world.metadata.last_known(key)])

    assert left[1:] == [["stays", "comes", "newest"], ["comes", "newest"]]


@pytest.mark.parametrize("forget", [None, lambda metadata: metadata.forget("key"), Metadata.distrust_all])
def test_what_a_fetch_learns_is_kept_unless_a_write_overtook_it(world, forget):
    world.now = 1
    learn = world.metadata.expect("key")
    world.now = 2
    if forget:
        forget(world.metadata)

    learn(ObjectInfo("key", 1, "one", MODIFIED))

    assert bool(world.metadata.head_now("key")) == (forget is None)


async def test_a_note_restored_after_a_write_is_not_renewed_by_a_listing_from_before_it(world):
    old = ObjectInfo("key", 1, "old", MODIFIED)
    world.metadata._list_ahead = Mock()
    sent = world.now = 1
    world.now += TICK
    world.metadata.forget("key")
    world.metadata.restore(old)
    assert world.confirm([old], sent) == 1
    world.now += TICK
    assert not world.metadata.head_now("key")
    world.confirm([old], world.now)
    assert world.metadata.head_now("key") == old
