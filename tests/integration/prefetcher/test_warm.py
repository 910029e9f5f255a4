"""Warm-ups on a real master, three slaves and the prefetcher."""

import asyncio
import random
import uuid

import pytest

from tests.support.clients import read
from tests.support.origin import folder_dataset
from tests.support.prefetching import wait_for_dataset
from tests.support.processes import eventually
from tests.support.stack import KEY, Stack
from tierline.messages import master
from tierline.messages.config import DatasetConfig
from tierline.messages.prefetcher import STATUS, WARM, WARM_CANCEL, WARM_PROGRESS, WarmId, WarmRequest, warm_digest
from tierline.messages.slave import FORGET, Forget
from tierline.remote.warmup import follow_warmup
from tierline.rpc.calls import Empty
from tierline.rpc.client import RpcClient
from tierline.store.errors import InvalidArgument, NoSuchBucket

MIB = 2**20
ALL = {"n1", "n2", "n3"}
TIERS = {"memory": {"medium": "Memory", "capacity": "8Mi"}, "ssd": {"medium": "SSD", "capacity": "16Mi"}}


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("warm"), slaves=3, tiers=TIERS, prefetcher=True) as stack:
        yield stack


class Data:
    """A Dataset of its own for one test, on an empty cache."""

    def __init__(self, stack, lake):
        self.stack, self.lake, self.name, self.objects = stack, lake, f"d{uuid.uuid4().hex[:8]}", {}
        self.declare()

    def declare(self, *warm, dataset=None, **spec):
        dataset = dataset or self.lake.dataset(**{"warm": list(warm), "maxStaleness": "1s"} | spec)
        self.stack.configure(datasets={self.name: dataset})
        wait_for_dataset(self.stack, self.name)
        # That does not wait if the Dataset was known already, and only its entries have changed.
        digest = warm_digest(DatasetConfig.model_validate(dataset).spec) if warm else None
        eventually(lambda: self.stack.prefetcher.call(STATUS, Empty()).digests.get(self.name) == digest)

    def cordon(self, *nodes):
        """The prefetcher has heard of it once it has heard of a later change."""
        self.stack.configure(cordoned=list(nodes))
        self.declare({"prefix": "none/"}, warmRevision=uuid.uuid4().hex)

    def nodes(self, pattern=""):
        return {key: {node for node, _ in places} for key, places in self.places(pattern).items()}

    def entries(self):
        return self.stack.prefetcher.call(STATUS, Empty()).warm.get(self.name, [])

    def put(self, keys, size):
        for key in keys:
            self.objects[key] = random.Random(key).randbytes(size)
            self.lake.put(key, self.objects[key])

    def start(self, *patterns, **options):
        request = WarmRequest([f"s3://{self.name}/{pattern}" for pattern in patterns], **options)
        return WarmId(self.stack.prefetcher.call(WARM, request).id)

    def warm(self, *patterns, **options):
        name = self.start(*patterns, **options)
        return eventually(lambda: (now := self.stack.prefetcher.call(WARM_PROGRESS, name)).state != "Warming" and now)

    def declared(self, state="Complete", **fields):
        def reached():
            (now,) = self.entries()
            assert (now.state, {name: getattr(now, name) for name in fields}) == (state, fields), now
            return now

        return eventually(reached)

    def origin_bytes_of_a_full_read(self, prefix=""):
        before = self.lake.link.body_bytes
        for key, data in self.objects.items():
            if key.startswith(prefix):
                assert read(self.stack.slaves[0].s3, self.name, key) == data
        return self.lake.link.body_bytes - before

    def places(self, pattern=""):
        (found,) = self.stack.master.call(master.LOCATE, master.Locate([f"s3://{self.name}/{pattern}"])).inputs
        return {
            one.version.key: {(copy.node, copy.tier) for extent in one.extents for copy in extent.copies}
            for one in found.objects
        }


@pytest.fixture
def data(stack, lake):
    data = Data(stack, lake)
    yield data
    lake.link.down = False
    stack.configure(cordoned=[], growing=[])
    data.declare()
    eventually(lambda: not stack.master.call(master.EVICT, master.Evict([f"s3://{data.name}/"])).pinned)


def test_a_prefix_is_fetched_once_spread_over_the_nodes_and_then_needs_no_origin(data):
    data.put([f"in/{n}" for n in range(6)], 2 * MIB)
    data.put(["out/0"], MIB)
    done = data.warm("in/")
    assert (done.state, done.objects, done.cached_objects) == ("Complete", 6, 6)
    assert done.bytes == done.cached_bytes == done.origin_bytes == data.lake.link.body_bytes == 12 * MIB
    nodes = sorted(node for places in data.places("in/").values() for node in {node for node, _ in places})
    assert nodes == ["n1", "n1", "n2", "n2", "n3", "n3"]
    assert (data.warm("in/").origin_bytes, data.origin_bytes_of_a_full_read("in/")) == (0, 0)


def test_an_object_larger_than_a_node_is_split_over_several(data):
    data.put(["large"], 36 * MIB)
    assert data.warm("large").state == "Complete"
    assert data.origin_bytes_of_a_full_read() == 0


def test_what_does_not_fit_is_partial_with_true_counts(data):
    data.put([f"part-{n:02}" for n in range(9)], 4 * MIB)
    done = data.warm("", tier="memory")
    assert (done.state, done.objects, done.cached_objects, done.cached_bytes) == ("Partial", 9, 6, 24 * MIB)
    assert "3 of 9 objects lack 12Mi" in done.message
    assert "no room is left in the tier memory" in done.message
    assert data.lake.link.body_bytes == 24 * MIB


def test_it_evicts_other_data_but_not_what_it_finds_cached(data):
    data.put([f"{folder}/{n}" for folder in ("new", "old") for n in range(6)], 4 * MIB)
    data.warm("new/[345]", tier="memory")
    data.warm("old/[012]", tier="memory")
    done = data.warm("new/", tier="memory")
    assert (done.state, done.origin_bytes) == ("Complete", 12 * MIB)


def test_a_tier_and_a_node_can_be_chosen_and_a_slower_copy_is_promoted(data):
    data.put(["a", "b"], 2 * MIB)
    assert data.warm("", tier="ssd", nodes=["n2"]).state == "Complete"
    assert data.places() == {"a": {("n2", "ssd")}, "b": {("n2", "ssd")}}
    promoted = data.warm("a", tier="memory")
    assert (promoted.state, promoted.origin_bytes) == ("Complete", 0)
    assert ("n2", "memory") in data.places()["a"]


def test_overlapping_inputs_odd_keys_and_empty_objects_count_once(data):
    data.put(["x/a b%20+é.csv", "x/[1]*,{index}.csv", "x/other.txt"], 1000)
    data.put(["x/empty.csv"], 0)
    done = data.warm("x/*.csv", "x/empty.csv", "x/a b%20+é.csv", "x/**/*.csv")
    assert (done.state, done.objects, done.bytes) == ("Complete", 3, 2000)
    assert data.places()["x/other.txt"] == set()


def test_more_keys_than_one_page_on_a_file_system(data, tmp_path):
    for number in range(1100):
        (tmp_path / f"{number}").write_bytes(b"x" * 10)
    data.name += "-files"
    data.declare(dataset=folder_dataset(tmp_path))
    done = data.warm("")
    assert (done.state, done.cached_objects, done.origin_bytes) == ("Complete", 1100, 11_000)


def test_what_names_nothing_is_not_complete(data):
    data.put(["there"], 10)
    nothing, half = data.warm("typo/"), data.warm("there", "typo")
    assert (nothing.state, nothing.message) == ("Failed", f"no object matches s3://{data.name}/typo/")
    assert (half.state, half.cached_objects) == ("Partial", 1)


def test_a_bad_request_is_refused_by_name(data):
    with pytest.raises(NoSuchBucket, match="'other' is not a Dataset"):
        data.stack.prefetcher.call(WARM, WarmRequest(["s3://other/"]))
    with pytest.raises(InvalidArgument, match="'nvme' is not a CacheTier; there are: memory, ssd"):
        data.start("", tier="nvme")
    with pytest.raises(InvalidArgument, match="cannot be part of a path"):
        data.start("../x")
    assert data.warm("", nodes=["n9"]).message == "no cache-slave runs on n9"


def test_asking_twice_joins_and_cancelling_ends_it(data):
    data.put(["slow"], MIB)
    data.lake.link.down = True
    name = data.start("slow")
    assert data.start("slow") == name
    data.stack.prefetcher.call(WARM_CANCEL, name)
    assert data.stack.prefetcher.call(WARM_PROGRESS, name).message == "cancelled"


async def test_a_caller_sees_it_through_an_origin_outage_and_a_restart(data):
    data.put(["a", "b"], MIB)
    data.lake.link.down = True
    prefetcher, seen = data.stack.prefetcher, []
    async with RpcClient(KEY) as client:
        request = WarmRequest([f"s3://{data.name}/"])
        following = asyncio.create_task(follow_warmup(client, prefetcher.address, request, seen.append))
        await asyncio.to_thread(eventually, lambda: seen)
        prefetcher.kill()
        await asyncio.to_thread(prefetcher.start)
        data.lake.link.down = False
        done = await following
    assert (done.state, done.cached_objects) == ("Complete", 2)
    assert done.id != seen[0].id


def test_a_declared_prefix_follows_new_objects_and_a_lost_node(data):
    data.put([f"2026/{n}" for n in range(3)], MIB)
    data.declare({"prefix": "2026", "tier": "memory"})
    data.declared(objects=3)
    data.put(["2026/new"], MIB)
    data.declared(objects=4)
    data.stack.slaves[1].stop()
    data.stack.slaves[1].start()
    eventually(lambda: all(data.places().values()))
    data.declared(cached_bytes=4 * MIB)
    assert data.origin_bytes_of_a_full_read() == 0


def test_pinned_data_outlasts_pressure_until_its_entry_goes(data):
    data.put([f"pinned/{n}" for n in range(3)], 4 * MIB)
    data.put([f"rest/{n}" for n in range(6)], 4 * MIB)
    data.declare({"prefix": "pinned/", "tier": "memory", "pin": True})
    data.declared()
    eventually(lambda: all(one.pinned for one in data.stack.master.call(master.LOCATE, master.Locate([])).slaves))
    assert data.warm("rest/", tier="memory").cached_objects == 3
    assert all("memory" in {tier for _, tier in places} for places in data.places("pinned/").values())
    assert data.lake.link.body_bytes == 24 * MIB

    data.declare()
    eventually(lambda: data.warm("rest/", tier="memory").state == "Complete")
    assert data.name not in data.stack.prefetcher.call(STATUS, Empty()).warm


def test_every_node_gets_a_copy_for_one_read_of_the_origin_and_keeps_it(data):
    data.put(["model/weights"], 11 * MIB)
    data.put([f"model/{n}.json" for n in range(5)], 1000)
    done = data.warm("model/", tier="ssd", every_node=True)
    assert (done.state, done.nodes, done.cached_objects) == ("Complete", 3, 6)
    assert done.origin_bytes == data.lake.link.body_bytes == 11 * MIB + 5000
    assert all(nodes == ALL for nodes in data.nodes().values())

    # Once read, an ordinary second copy is the first thing to go.
    data.put(["older"], 4 * MIB)
    data.put(["newer"], 4 * MIB)
    data.warm("older", tier="ssd", nodes=["n1"])
    assert data.origin_bytes_of_a_full_read("model/") == 0
    eventually(lambda: data.stack.master.call(master.STATUS, master.StatusQuery()).datasets[data.name].traffic.total)
    data.warm("newer", tier="ssd", nodes=["n1"])
    assert data.nodes()["model/weights"] == ALL


def test_every_node_names_the_nodes_that_it_does_not_fit(data):
    data.put(["weights"], 12 * MIB)
    done = data.warm("", tier="memory", every_node=True, nodes=["n2", "n3"])
    assert (done.state, done.cached_objects) == ("Partial", 0)
    assert done.message.endswith("no room is left in the tier memory on n2 and 1 more")


def test_a_cordoned_node_gets_nothing_until_it_is_back_and_then_asks_its_peers(data):
    data.put([f"model/{n}" for n in range(3)] + [f"spread/{n}" for n in range(3)], MIB)
    data.cordon("n3")
    assert data.warm("spread/").state == "Complete"
    assert data.warm("model/", nodes=["n3"]).message.endswith("every node that could take it is cordoned")
    data.declare({"prefix": "model/", "everyNode": True})
    data.declared(nodes=2)
    assert set().union(*data.nodes().values()) == {"n1", "n2"}

    data.stack.configure(cordoned=[])
    data.declared(nodes=3)
    assert list(data.nodes("model/").values()) == [ALL] * 3
    assert data.lake.link.body_bytes == 6 * MIB


def test_after_a_refresh_every_node_has_and_serves_the_new_data(data):
    entry = {"prefix": "", "everyNode": True, "pin": True}
    data.put(["weights"], MIB)
    data.declare(entry, maxStaleness="24h")
    first = data.declared(objects=1)
    assert {read(slave.s3, data.name, "weights") for slave in data.stack.slaves} == {data.objects["weights"]}
    data.lake.put("weights", b"retrained")
    data.put(["added"], 10)

    data.declare(entry, maxStaleness="24h", warmRevision="2")
    done = eventually(lambda: (now := data.entries()[0]).state != "Warming" and now)
    assert (done.state, done.cached_objects, done.cached_bytes) == ("Complete", 2, 19)
    assert done.began > first.began
    assert {read(slave.s3, data.name, "weights") for slave in data.stack.slaves} == {b"retrained"}
    assert data.lake.link.body_bytes == MIB + 19


def test_a_refresh_reaches_the_slaves_that_missed_a_change_which_one_has_cached(data):
    def sizes(slaves):
        return {slave.s3.head_object(Bucket=data.name, Key="a")["ContentLength"] for slave in slaves}

    data.put(["a"], 10)
    data.declare({"prefix": ""}, maxStaleness="24h")
    data.declared(objects=1)
    assert sizes(data.stack.slaves) == {10}
    data.put(["a"], 20)
    data.stack.slaves[0].call(FORGET, Forget(data.name, ["a"]))
    assert data.origin_bytes_of_a_full_read() == 20
    eventually(lambda: data.nodes() == {"a": {"n1"}})
    data.declare({"prefix": ""}, maxStaleness="24h", warmRevision="2")
    data.declared(cached_bytes=20)
    assert sizes(data.stack.slaves) == {20}


def test_a_pinned_model_that_was_deleted_makes_room_for_the_next(data):
    entry = {"prefix": "chat/", "tier": "memory", "everyNode": True, "pin": True}
    data.put(["chat/v1"], 6 * MIB)
    data.put(["chat/tokenizer"], 10)
    data.declare(entry, maxStaleness="24h")
    data.declared(objects=2)
    data.lake.delete("chat/v1")
    data.put(["chat/v2"], 6 * MIB)
    data.declare(entry, maxStaleness="24h", warmRevision="v2")
    data.declared(objects=2)
    assert data.nodes() == {"chat/tokenizer": ALL, "chat/v2": ALL}
    assert data.lake.link.body_bytes == 12 * MIB + 10


def test_a_schedule_that_names_no_time_fails_its_entry(data):
    data.declare({"prefix": "", "schedule": "61 * * * *"})
    data.declared("Failed", message="the schedule '61 * * * *' names no time: bad minute")


def test_a_slave_that_is_replaced_for_more_memory_leaves_its_blocks_with_its_peers(data):
    data.put(["large"], 5 * MIB)
    data.put(["small"], 1000)
    data.stack.configure(growing=["memory"])
    data.name += "-new"  # every daemon has heard of the growth once it knows this
    data.declare()
    data.warm("", tier="memory", nodes=["n2"])
    leaving = data.stack.slaves[1]
    leaving.stop()
    try:
        assert all("memory" in {tier for _, tier in places} for places in data.places().values())
        assert data.origin_bytes_of_a_full_read() == 0
        assert data.lake.link.body_bytes == 5 * MIB + 1000
    finally:
        leaving.start()


def test_a_warm_up_uses_many_connections_and_leaves_some_to_clients(tmp_path, lake):
    stack = Stack(tmp_path, tiers={"memory": {"medium": "Memory", "capacity": "256Mi"}}, prefetcher=True)
    stack.slaves[0].command.append("--transit-memory=160Mi")  # 24 blocks from one origin
    with stack:
        data = Data(stack, lake)
        data.put(["large"], 100 * MIB)
        lake.link.stall_after = MIB
        name = data.start("large")
        eventually(lambda: lake.link.stalled == 16)
        assert stack.slaves[0].metric("tierline_slave_transit_bytes") == 64 * MIB
        lake.link.stall_after = None
        eventually(lambda: stack.prefetcher.call(WARM_PROGRESS, name).state == "Complete")
        assert data.origin_bytes_of_a_full_read() == 0
