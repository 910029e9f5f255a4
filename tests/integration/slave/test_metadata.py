"""What many small objects cost the origin and the master."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.integration.slave.helpers import add_dataset, frozen, holders, outlast_drift, status, value, wait_for_leases
from tests.support.processes import eventually
from tierline.messages import master
from tierline.messages.slave import FETCH, FORGET, LIST, Fetch, Forget, Listing, Wanted

KEYS = [f"images/{number}" for number in range(100)]


@pytest.fixture
def objects(lake):
    """Each holds its own key, and was written in a second that is over."""
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda key: lake.put(key, key.encode()), KEYS))
    time.sleep(1 - time.time() % 1)
    return {key: key.encode() for key in KEYS}


def read_all(slave, bucket):
    return {key: value(slave.s3, bucket, key) for key in random.Random(0).sample(KEYS, len(KEYS))}


def asked(lake, since=0):
    """Requests for the objects or their folder. The master's count of a Dataset lists its root."""
    return [(method, target) for method, target in lake.link.requests[since:] if "images" in target]


def test_one_listing_renews_many_objects_and_shows_those_that_changed(stack, lake, objects):
    bucket, slave = add_dataset(stack, lake.dataset(maxStaleness="4s")), stack.slaves[0]
    assert read_all(slave, bucket) == objects
    replaced, deleted, retyped = KEYS[:3]
    lake.put(replaced, b"replaced")
    lake.delete(deleted)
    lake.client.put_object(Bucket=lake.bucket, Key=retyped, Body=objects[retyped], ContentType="image/png")
    before = len(lake.link.requests)
    time.sleep(4)
    assert len(asked(lake, before)) <= 1, "an idle Dataset costs nothing, once a page under way has come"

    assert read_all(slave, bucket) == objects | {replaced: b"replaced", deleted: None}
    assert slave.s3.head_object(Bucket=bucket, Key=retyped)["ContentType"] == "image/png"
    assert len(asked(lake, before)) <= 15


@pytest.fixture
def warm(stack, lake, objects):
    """A bucket whose objects are all on the first node, and in which nothing goes stale by itself."""
    bucket = add_dataset(stack, lake.dataset(maxStaleness="1h"))
    outlast_drift()
    assert read_all(stack.slaves[0], bucket) == objects
    eventually(lambda: status(stack).datasets[bucket].cached_objects == len(KEYS))
    return bucket


def test_objects_on_a_peer_cost_neither_the_origin_nor_the_master(stack, lake, objects, warm):
    (first, second, third), before = stack.slaves, len(lake.link.requests)

    def described(slave):
        return slave.s3.head_object(Bucket=warm, Key=KEYS[0]) | {"ResponseMetadata": None}

    assert described(second) == described(first)
    lookups = stack.master.metric("tierline_master_lookups_total")
    assert lookups >= len(KEYS)
    assert [value(second.s3, warm, key) for key in KEYS[:10]] == [objects[key] for key in KEYS[:10]]
    assert second.s3.get_object(Bucket=warm, Key=KEYS[10], Range="bytes=2-4")["Body"].read() == b"age"
    assert stack.master.metric("tierline_master_lookups_total") == lookups
    assert read_all(third, warm) == objects
    assert asked(lake, before) == []
    eventually(lambda: status(stack).nodes.get("n3", master.Traffic()).peer >= sum(map(len, objects.values())))
    assert holders(stack, warm, KEYS[50]).keys() == {"n1"}

    assert read_all(third, warm) == objects
    eventually(lambda: holders(stack, warm, KEYS[50]).keys() == {"n1", "n3"})


def test_a_peer_that_has_not_yet_heard_of_a_write_is_not_believed(stack, lake, warm):
    lake.put(KEYS[0], b"new")
    stack.slaves[1].call(FORGET, Forget(warm, [KEYS[0]]))

    assert value(stack.slaves[1].s3, warm, KEYS[0]) == b"new"


def test_a_peers_answer_does_not_lag_behind_a_listing_here(stack, lake, warm):
    lake.put(KEYS[0], b"new")
    stack.slaves[1].s3.list_objects_v2(Bucket=warm)

    assert value(stack.slaves[1].s3, warm, KEYS[0]) == b"new"


def test_hints_that_have_become_wrong_do_no_harm(stack, objects, warm):
    first, second, _ = stack.slaves
    assert value(second.s3, warm, KEYS[0]) == objects[KEYS[0]]
    stack.master.call(master.EVICT, master.Evict([f"s3://{warm}/{KEYS[1]}"]))
    assert value(second.s3, warm, KEYS[1]) == objects[KEYS[1]]

    first.stop()

    assert read_all(second, warm) == objects


def names(slave, bucket):
    page = slave.s3.list_objects_v2(Bucket=bucket, Prefix="images/", Delimiter="/")
    return [one["Key"] for one in page.get("Contents", [])] + [one["Prefix"] for one in page.get("CommonPrefixes", [])]


def test_cached_listings_and_missing_keys_cost_nothing_and_show_writes_at_once(stack, lake):
    bucket = add_dataset(stack, lake.dataset(access="ReadWrite", maxStaleness="1h", cacheListings=True))
    reader, writer, _ = stack.slaves

    def seen():
        return names(reader, bucket), value(reader.s3, bucket, "images/new")

    writer.s3.put_object(Bucket=bucket, Key="images/old", Body=b"")
    assert seen() == (["images/old"], None)
    writer.s3.put_object(Bucket=bucket, Key="elsewhere", Body=b"")
    before = len(lake.link.requests)
    assert seen() == (["images/old"], None)
    assert asked(lake, before) == []

    writer.s3.put_object(Bucket=bucket, Key="images/new", Body=b"new")
    assert seen() == (["images/new", "images/old"], b"new")
    reader.s3.delete_object(Bucket=bucket, Key="images/new")
    assert seen() == (["images/old"], None)
    with frozen(reader):
        writer.s3.put_object(Bucket=bucket, Key="images/deep/key", Body=b"")
    assert names(reader, bucket) == ["images/old", "images/deep/"]
    wait_for_leases(stack)
    assert names(reader, bucket) == ["images/old", "images/deep/"]


@pytest.mark.parametrize(
    ("spec", "wait"), [({"maxStaleness": "1h"}, 0), ({"maxStaleness": "1s", "cacheListings": True}, 1)]
)
def test_a_key_from_outside_shows_at_once_by_default_and_else_within_max_staleness(stack, lake, spec, wait):
    bucket, slave = add_dataset(stack, lake.dataset(**spec)), stack.slaves[0]
    assert (names(slave, bucket), value(slave.s3, bucket, "images/key")) == ([], None)

    lake.put("images/key", b"there")
    time.sleep(wait)

    assert (value(slave.s3, bucket, "images/key"), names(slave, bucket)) == (b"there", ["images/key"])


def test_objects_that_were_loaded_from_a_listing_need_no_look_up(stack, lake, objects):
    bucket, (first, second, _) = add_dataset(stack, lake.dataset(maxStaleness="1h")), stack.slaves
    lake.client.put_object(Bucket=lake.bucket, Key=KEYS[0], Body=objects[KEYS[0]], ContentType="image/png")
    listed = first.call(LIST, Listing(bucket)).objects
    lake.put(KEYS[1], b"changed")
    fetched = first.call(FETCH, Fetch(bucket, [Wanted(info) for info in listed]))
    assert fetched.failed == [KEYS[1]]
    before = len(lake.link.requests)

    assert read_all(first, bucket) == objects | {KEYS[1]: b"changed"}
    assert second.s3.head_object(Bucket=bucket, Key=KEYS[0])["ContentType"] == "image/png"
    assert {target.rpartition("/")[2] for _, target in asked(lake, before)} == {"1"}
