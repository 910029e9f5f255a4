import asyncio
import math
import random
import time
from collections import Counter

import pytest

from tests.unit.master.model import Slave, configuration, declare, state_of, version
from tierline.api.inputs import Input
from tierline.master import access_tracking, catalog, status
from tierline.master.locate import located
from tierline.master.memory_limit import max_objects
from tierline.master.state import CacheState
from tierline.messages.master import (
    BLOCK_SIZE,
    HINTS_PAGE,
    Claim,
    Copy,
    HoldingChange,
    Invalidate,
    Order,
    Read,
    Report,
    TierRoom,
)
from tierline.policy.eviction import POLICIES
from tierline.slave.read.hints import HintTable


def settle(slaves):
    for slave in slaves:
        slave.report()


def pass_time(monkeypatch, seconds):
    later = time.monotonic() + seconds
    monkeypatch.setattr(time, "monotonic", lambda: later)


def test_one_node_fetches_a_block_and_the_others_ask_it():
    _, (first, second, third) = state_of(3, {"memory": 4})
    assert first.ask(version("a")).peers == []
    assert second.ask(version("a")).peers == third.ask(version("a")).peers == ["n1"]
    assert second.ask(version("a"), failed=["n1"]).peers == []
    assert third.ask(version("a"), failed=["n1"]).peers == ["n2"]


def test_a_claim_that_is_not_repeated_lapses_and_frees_its_room(monkeypatch):
    state, (first, second) = state_of(2, {"memory": 1})
    first.ask(version("a"))
    pass_time(monkeypatch, 6)
    settle([first, second])
    assert state.nodes["n1"].by_speed[0].cache.used == 0
    assert second.ask(version("a")).peers == []


def test_a_copy_of_a_peers_block_is_made_only_on_a_second_read_and_goes_first():
    _, (holder, reader) = state_of(2, {"memory": 2})
    holder.read(version("shared"))
    assert reader.read(version("shared")) == {"peer": 1}
    assert reader.keys() == set()
    reader.read(version("own"))
    reader.read(version("shared"))
    assert reader.keys() == {"own", "shared"}
    reader.read(version("new"))
    settle([holder])
    assert (holder.keys(), reader.keys()) == ({"shared"}, {"own", "new"})


def test_a_declared_set_is_evicted_whole_on_every_node():
    state, slaves = state_of(3, {"memory": 2}, policy="LRU")
    declare(state, job="s3://data/set/part-{index}")
    for number, slave in enumerate(slaves):
        slave.read(version(f"set/part-{number}"), "job")
    for number, slave in enumerate(slaves):
        slave.read(version(f"other-{number}"), "job")
    slaves[0].read(version("new"))
    settle(slaves)
    assert [slave.keys() for slave in slaves] == [{"other-0", "new"}, {"other-1"}, {"other-2"}]


def test_a_running_jobs_set_is_not_evicted():
    state, (slave,) = state_of(1, {"memory": 1}, policy="LRU")
    declare(state, finished=False, job="s3://data/mine")
    slave.read(version("mine"), "job")
    slave.read(version("other"))
    assert slave.keys() == {"mine"}
    declare(state, job="s3://data/mine")
    slave.read(version("other"))
    assert slave.keys() == {"other"}


def test_an_object_that_many_jobs_share_outlives_their_sets():
    state, (slave,) = state_of(1, {"memory": 3}, policy="LFU")
    for day in range(12):
        declare(state, **{f"job{day}": f"s3://data/common, s3://data/day{day}"})
        source = slave.read(version("common"), f"job{day}")
        slave.read(version(f"day{day}"), f"job{day}")
    slave.read(version("big", 2))
    assert source == {"memory": 1}
    assert slave.keys() == {"common", "big"}


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("tiers", [{"memory": 12}, {"memory": 4, "ssd": 8}], ids=["one tier", "two tiers"])
def test_a_loop_over_twice_the_cache_hits_half(declared, tiers, monkeypatch):
    monkeypatch.setattr(access_tracking, "MAX_GROUP", 5)
    state, (slave,) = state_of(1, tiers)
    for turn in range(6):
        declare(state, **{f"job{turn}": "s3://data/" * declared})
        sources = sum((slave.read(version(key, 2), f"job{turn}") for key in range(12)), Counter())
        assert sources["origin"] == (12 if turn else 24)


def test_a_block_that_is_being_demoted_is_still_read_from_its_node():
    _, (holder, reader) = state_of(2, {"memory": 1, "ssd": 1}, policy="LRU")
    for key in ("oldest", "old"):
        holder.read(version(key))
        settle([holder])
    holder.ask(version("new"))
    assert reader.ask(version("old")).peers == ["n1"]


def test_blocks_move_down_and_up_the_tiers():
    state, (slave,) = state_of(1, {"memory": 1, "ssd": 1, "hdd": 1}, policy="LRU")
    for key in "abc":
        slave.read(version(key))
    assert [slave.keys(tier) for tier in slave.held] == [{"c"}, {"b"}, {"a"}]
    assert slave.read(version("a")) == {"hdd": 1}
    assert slave.read(version("a")) == {"memory": 1}
    assert status.tiers(state)["memory"].promoted == BLOCK_SIZE


def test_a_disk_with_room_keeps_a_copy_of_what_memory_has():
    _, (slave,) = state_of(1, {"memory": 2, "ssd": 2})
    for key in "ab":
        slave.read(version(key))
    assert slave.keys("memory") == slave.keys("ssd") == {"a", "b"}
    for key in "cd":
        slave.read(version(key))
    assert (slave.keys("memory"), slave.keys("ssd")) == ({"a", "b"}, {"c", "d"})


async def test_a_pin_holds_from_when_it_is_declared_until_it_is_lifted():
    state, (slave,) = state_of(1, {"memory": 2}, policy="LRU")
    slave.read(version("keep/a"))
    state.configure(configuration({"memory": 2}, "LRU", [{"prefix": "keep/", "pin": True}]))
    await state.maintain()
    for key in range(5):
        slave.read(version(key))
    assert slave.keys() == {"keep/a", "4"}
    assert status.slaves(state)[0].pinned == {"memory": BLOCK_SIZE}
    assert (await state.evict([Input.parse("s3://data/keep/")])).pinned == 1
    state.configure(configuration({"memory": 2}, "LRU"))
    await state.maintain()
    for key in range(5):
        slave.read(version(key))
    assert slave.keys() == {"3", "4"}


def test_a_warm_up_displaces_others_but_never_itself():
    _, (slave,) = state_of(1, {"memory": 3})
    for _ in range(5):
        slave.read(version("hot"))
    kept = [slave.fetch(version(key), purpose="warm", group="s3://data/").tiers for key in range(5)]
    assert kept == [["memory"]] * 3 + [[]] * 2


def test_prefetching_rolls_through_a_set_larger_than_the_cache():
    state, (slave,) = state_of(1, {"memory": 3})
    declare(state, finished=False, job="s3://data/")
    options = {"purpose": "prefetch", "group": "s3://data/", "pod": "job", "tier": "memory"}
    for key in range(3):
        slave.fetch(version(key), **options)
    assert slave.fetch(version(3), **options).tiers == []
    for key in range(8):
        slave.fetch(version(key), **options)
        assert slave.read(version(key), "job") == {"memory": 1}
    assert slave.keys() == {"0", "1", "7"}


def test_scratch_takes_room_from_the_least_deserving():
    _, (slave,) = state_of(1, {"memory": 4}, policy="LRU")
    for key in "abcda":
        slave.read(version(key))
    slave.capacity["memory"] = 2 * BLOCK_SIZE
    slave.report()
    assert slave.keys() == {"d", "a"}


def test_old_versions_are_dropped():
    state, (first, second) = state_of(2, {"memory": 4})
    first.read(version("changed", 2))
    first.read(version("written"))
    assert second.read(version("changed", etag="v2")) == {"origin": 1}
    state.invalidate(Invalidate("data", ["written"], "v2"))
    state.invalidate(Invalidate("data", ["changed"], "v2"))
    settle([first, second])
    assert (first.keys(), second.keys()) == (set(), {"changed"})


def test_a_report_sent_twice_counts_once_and_a_gap_starts_over():
    state = CacheState(configuration({"memory": 1}))

    def report(sequence):
        reads = [Read("pod", version("a"), 10, "origin")]
        return state.report(Report("n1", "boot", "n1", sequence, {"memory": TierRoom(BLOCK_SIZE, 0)}, reads=reads))

    assert [report(sequence).resync for sequence in (3, 0, 0, 1, 1, 3)] == [True, False, False, False, False, True]
    assert state.totals.total.origin == 20


def test_a_drop_whose_order_was_lost_is_ordered_again(monkeypatch):
    state, (slave,) = state_of(1, {"memory": 1})
    slave.read(version("a"))
    state.invalidate(Invalidate("data", ["a"]))
    assert state.nodes["n1"].outbox.take() == [Order(version("a"), 0, "memory", replaced=True)]
    pass_time(monkeypatch, 4)
    slave.report()
    assert slave.keys() == set()


def test_an_object_that_a_mount_has_open_is_evicted_last():
    state, (slave,) = state_of(1, {"memory": 2}, policy="LRU")
    slave.read(version("open"))
    state.usage.note_open(state.catalog.exact(version("open")))
    for key in "abc":
        slave.read(version(key))
    assert slave.keys() == {"open", "c"}


async def test_a_silent_slave_is_forgotten(monkeypatch):
    state, (silent, other) = state_of(2, {"memory": 4})
    silent.read(version("a"))
    pass_time(monkeypatch, 9)
    assert other.ask(version("a")).peers == []
    await state.maintain()
    assert "n1" in state.nodes, "it may be the master that was stalled"
    await state.maintain()
    assert status.datasets(state, {})["data"].cached_bytes == 0
    silent.report()
    assert status.datasets(state, {})["data"].cached_bytes == BLOCK_SIZE


def test_the_history_of_uncached_objects_is_bounded(monkeypatch):
    monkeypatch.setattr(catalog, "MAX_GHOSTS", 10)
    state, (slave,) = state_of(1, {"memory": 2}, policy="LRU")
    for key in range(100):
        declare(state, job=f"s3://data/{key}")
        slave.read(version(key), "job")
    assert len(state.catalog.datasets["data"].entries) <= 13
    assert len(state.catalog.groups) <= 13


def test_an_object_is_split_by_where_its_blocks_are():
    state, (first, second) = state_of(2, {"memory": 4})
    wanted = version("a", 3.5)
    first.changes = [HoldingChange(wanted, index, "memory") for index in (0, 1)]
    second.changes = [HoldingChange(wanted, 1, "memory")]
    settle([first, second])
    second.ask(wanted, 3)
    extents = located(wanted, state.catalog.exact(wanted)).extents
    assert sorted((one.blocks, one.size / BLOCK_SIZE, one.copies) for one in extents) == [
        ([0], 1, [Copy("n1", "memory")]),
        ([1], 1, [Copy("n1", "memory"), Copy("n2", "memory")]),
        ([2], 1, []),
        ([3], 0.5, [Copy("n2", "memory", arriving=True)]),
    ]


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", range(3))
def test_the_books_stay_true_and_no_tier_is_overfilled(policy, seed):
    chance, tiers = random.Random(seed), {"memory": 4, "ssd": 7, "hdd": 12}
    state, slaves = state_of(3, tiers, policy=policy, warm=[{"prefix": "0/0", "pin": True}])
    declare(state, **{f"job{number}": f"s3://data/{number % 4}/" for number in range(8)})
    objects = [version(f"{n % 6}/{n}", chance.choice([0.01, 0.1, 1, 2.5])) for n in range(70)]
    for _ in range(500):
        slave, at, action = chance.choice(slaves), int(len(objects) * chance.random() ** 2), chance.random()
        if action < 0.8:
            slave.read(objects[at], f"job{chance.randrange(12)}")
        elif action < 0.9:
            purpose, tier = chance.choice(["warm", "prefetch", "replica"]), chance.choice([None, *tiers])
            slave.fetch(objects[at], purpose=purpose, tier=tier, group=f"group{at % 3}")
            slave.report()
        elif action < 0.98:
            objects[at] = version(objects[at].key, chance.choice([0.1, 2]), f"{action}")
            state.invalidate(Invalidate("data", [objects[at].key]))
        else:
            slaves[slaves.index(slave)] = Slave(state, slave.name)
            asyncio.run(state.maintain())
    settle(slaves)
    blocks = {block for slave in slaves for held in slave.held.values() for block in held}
    assert status.datasets(state, {})["data"].cached_bytes == sum(one.block_size(index) for one, index in blocks)
    for slave in slaves:
        for node_tier in state.nodes[slave.name].by_speed:
            holdings = [
                holding
                for one in objects
                if (entry := state.catalog.exact(one)) and (holding := entry.holding_in(node_tier))
            ]
            assert sum(holding.present.bit_count() for holding in holdings) == len(slave.held[node_tier.tier])
            assert node_tier.cache.used == sum(resident.size for resident in node_tier.cache.worst_first())
            assert node_tier.cache.used >= slave.used(node_tier.tier)


def test_hints_name_other_nodes_that_have_small_objects_and_take_only_part_of_the_masters_time(monkeypatch):
    state, (first, second, reader) = state_of(3, {"memory": 100})
    holders = {f"{number:04}": (first, second, reader)[number % 3] for number in range(HINTS_PAGE + 100)}
    for key, slave in holders.items():
        slave.fetch(version(key, 0.01))
    first.fetch(version("0550-large", 2))
    settle([first, second, reader])
    clock = iter(range(100))
    monkeypatch.setattr(time, "thread_time", lambda: next(clock) / 2)

    claimed, table = state.claim(Claim("n3", "data", "0550", wants_hints=True)), HintTable()
    table.add("data", claimed.hints)

    assert (claimed.granted, claimed.peer) == (False, "n2")
    hinted = {key: address for key in [*holders, "0550-large"] if (address := table.holder("data", key))}
    assert hinted == {key: slave.name for key, slave in list(holders.items())[HINTS_PAGE:] if slave is not reader}
    assert state.claim(Claim("n3", "data", "0000", wants_hints=True)).hints is None
    assert [state.claim(Claim("n3", "data", key)).peer for key in ("0000", "0002", "0550-large")] == ["n1", "", ""]
    assert not state.claim(Claim("n3", "data", "cold", fetching=False)).granted
    assert state.claim(Claim("n1", "data", "cold")).granted


def test_the_cache_stops_growing_at_the_objects_that_the_master_has_memory_for():
    slave = Slave(CacheState(configuration({"memory": 100}, policy="LRU"), max_objects=20), "n1")
    for number in range(50):
        slave.read(version(number, 0.01))
    assert slave.keys() == set(map(str, range(30, 50)))


def full_of_objects(**options):
    state = CacheState(configuration({"memory": 100}, **options), max_objects=200)
    slave = Slave(state, "n1")
    for number in range(200):
        slave.read(version(f"old/{number}", 0.1))
    return state, slave


@pytest.mark.parametrize("policy", POLICIES)
def test_a_node_that_joins_at_the_object_limit_gets_its_share(policy):
    state, first = full_of_objects(policy=policy)
    second = Slave(state, "n2")
    for number in range(300):
        second.read(version(f"new/{number}", 0.1))
        first.report()
        assert len(first.keys() | second.keys()) == state.catalog.cached_objects <= 202
    assert 95 <= len(second.keys()) <= 105


def test_small_objects_that_displace_large_ones_do_not_pass_the_object_limit():
    state, slave = full_of_objects(policy="LRU")
    for number in range(600):
        slave.fetch(version(number, 0.01))
        if number % 20 == 19:  # many misses come between two reports
            slave.report()
    assert slave.keys() >= {"599"}
    assert 180 <= len(slave.keys()) == state.catalog.cached_objects <= 220


def test_a_disk_that_comes_back_at_the_object_limit_keeps_only_what_is_known_or_pinned():
    state, first = full_of_objects(warm=[{"prefix": "pinned/", "pin": True}])
    back = Slave(state, "n2")
    for key in ["old/199", "pinned/a", *range(500)]:
        back.store(version(key, 0.1), 0, "memory")
    back.boot = "again"
    back.report()
    assert back.keys() == {"old/199", "pinned/a"}
    assert len(first.keys()) == 200


@pytest.mark.parametrize(("limit", "most"), [("max\n", math.inf), (None, math.inf), (f"{2**31}\n", 2_048_586)])
def test_the_masters_objects_follow_its_memory_limit(tmp_path, limit, most):
    if limit:
        (tmp_path / "memory.max").write_text(limit)
    assert max_objects(tmp_path) == most
