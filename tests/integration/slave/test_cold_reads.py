"""What a cold read asks of an origin that is slow, far away or failing."""

import random
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow.fs import S3FileSystem

from tests.integration.slave.conftest import TIERS
from tests.integration.slave.helpers import (
    KIB,
    MIB,
    add_dataset,
    content,
    holders,
    load,
    part,
    send_get,
    status,
    value,
    wait_for_room,
)
from tests.support.clients import read
from tests.support.origin import folder_dataset
from tests.support.processes import eventually
from tests.support.stack import KEY, Stack
from tierline.messages import master
from tierline.origin.s3.http import ATTEMPTS
from tierline.slave.dataset import SMALL_RUN
from tierline.slave.read.in_flight import MEMORY


def test_a_reply_that_has_begun_outlasts_an_outage_and_a_new_one_is_refused(stack, lake):
    bucket, slave, data = add_dataset(stack, lake.dataset()), stack.slaves[0], content(20 * MIB)
    lake.put("key", data)
    lake.link.stall_after = 64 * KIB
    reply = send_get(slave, bucket, "key").getresponse()
    eventually(lambda: lake.link.stalled == 2)

    lake.link.unavailable, lake.link.stall_after = True, None
    with ThreadPoolExecutor(1) as thread:
        body = thread.submit(reply.read)
        # More than one try at each of the other three blocks.
        eventually(lambda: lake.link.refused > 4 * ATTEMPTS or body.done())
        assert send_get(slave, bucket, "key", {"Range": f"bytes={17 * MIB}-"}).getresponse().status == 503
        lake.link.unavailable = False

        assert body.result() == data
    assert lake.link.body_bytes == len(data)


def test_a_block_that_is_evicted_on_its_way_is_served_and_not_stored(stack, lake):
    bucket, slave, data = add_dataset(stack, lake.dataset()), stack.slaves[0], content(MIB)
    lake.put("key", data)
    lake.put("other", b"other")
    lake.link.stall_after = 64 * KIB
    reply = send_get(slave, bucket, "key").getresponse()

    stack.master.call(master.EVICT, master.Evict([f"s3://{bucket}/key"]))
    assert load(slave, bucket, "other").copied  # the master's answer brings its orders along
    lake.link.stall_after = None

    assert reply.read() == data
    # Only a block that no tier took lingers, and only that is read a second time without becoming a hit.
    assert read(slave.s3, bucket, "key") == data
    assert slave.metric("tierline_slave_read_bytes_total", dataset=bucket, source="origin") == 2 * len(data)
    assert slave.metric("tierline_slave_tier_blocks", tier="memory") == 1
    assert not holders(stack, bucket, "key")


def resize(stack, **capacities):
    stack.configure(tiers={name: TIERS[name] | {"capacity": size} for name, size in capacities.items()})
    wait_for_room(stack)


def start_crowd(slave, bucket, lake, data):
    """Replies for each block of the object, once the origin is sending all of them."""
    lake.put("key", data)
    lake.link.stall_after = 600 * KIB
    starts = range(0, len(data), 4 * MIB)
    # Each is another pod's, or two that are taken up in order would look like one reader, and be read ahead of.
    connections = [
        send_get(slave, bucket, "key", {"Range": f"bytes={at}-{at + 4 * MIB - 1}"}, pod=f"pod-{at}")
        for at in starts[::-1]
    ]
    eventually(lambda: lake.link.stalled == len(starts))
    return [connection.getresponse() for connection in connections[::-1]]


@pytest.mark.parametrize("tiers", [{"memory": "128Mi"}, {"ssd": "128Mi"}, {}], ids=["memory", "disk", "no tier"])
def test_more_readers_than_fit_in_memory_are_all_served_at_once(stack, lake, tiers):
    bucket, slave, data = add_dataset(stack, lake.dataset()), stack.slaves[0], content(MEMORY + 4 * MIB)
    resize(stack, **tiers)
    lake.put("small", b"small")

    replies = start_crowd(slave, bucket, lake, data)

    assert read(slave.s3, bucket, "small") == b"small"
    assert slave.metric("tierline_slave_transit_bytes") <= MEMORY
    lake.link.stall_after = None
    assert b"".join(reply.read() for reply in replies) == data
    if tiers:
        eventually(lambda: holders(stack, bucket, "key") == {"n1": len(data)})
        assert slave.metric("tierline_slave_tier_blocks") == len(replies) + 1
        assert read(slave.s3, bucket, "key") == data
    assert lake.link.body_bytes == len(data) + 5


def test_blocks_that_arrive_in_pieces_survive_the_loss_of_their_tier(stack, lake):
    bucket, slave, data = add_dataset(stack, lake.dataset()), stack.slaves[0], content(56 * MIB)
    resize(stack, ssd="128Mi")
    replies = start_crowd(slave, bucket, lake, data)
    eventually(lambda: slave.metric("tierline_slave_tier_used_bytes"))

    resize(stack)
    lake.link.stall_after = None

    assert b"".join(reply.read() for reply in replies) == data


def test_a_client_that_outruns_the_origin_gets_many_connections(stack, lake):
    bucket, data = add_dataset(stack, lake.dataset()), content(96 * MIB)
    resize(stack, memory="128Mi")
    lake.put("key", data)
    lake.link.connection_rate = 4 * MIB
    reply = send_get(stack.slaves[0], bucket, "key").getresponse()

    with ThreadPoolExecutor(1) as thread:
        body = thread.submit(reply.read)
        eventually(lambda: lake.link.most_connections >= 10 or body.done())
        lake.link.connection_rate = None
        assert body.result() == data
    assert lake.link.most_connections >= 10
    assert lake.link.body_bytes == len(data)


def test_a_slave_with_more_memory_gives_one_stream_more_connections(tmp_path, lake):
    data, stack = content(MIB) * 160, Stack(tmp_path, tiers={}, datasets={"data": lake.dataset()})
    stack.slaves[0].command.append("--transit-memory=336Mi")
    lake.put("key", data)
    lake.link.connection_rate = 4 * MIB

    with stack, ThreadPoolExecutor(1) as thread:
        body = thread.submit(send_get(stack.slaves[0], "data", "key").getresponse().read)
        eventually(lambda: lake.link.most_connections >= 16 or body.done())
        lake.link.connection_rate = None
        assert body.result() == data
    assert lake.link.most_connections >= 16
    assert lake.link.body_bytes == len(data)


def from_origin(slave, bucket):
    eventually(lambda: not slave.metric("tierline_slave_transit_bytes"))
    return slave.metric("tierline_slave_origin_bytes_total", dataset=bucket)


def test_scattered_reads_fetch_only_their_bytes_until_they_repeat_or_crowd(stack, tmp_path):
    bucket, (slave, other, _) = add_dataset(stack, folder_dataset(tmp_path)), stack.slaves
    starts = [index * 4 * MIB + MIB for index in random.Random(0).sample(range(25_000), 40)]
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(100 * 1024 * MIB)
        for start in starts:
            file.seek(start)
            file.write(content(4 * KIB, start))

    for start in starts:
        assert part(slave.s3, bucket, "huge", start, start + 4 * KIB) == content(4 * KIB, start)
    assert from_origin(slave, bucket) == 40 * 4 * KIB
    assert not any(tier.used for tier in status(stack).tiers.values())

    again, dense = starts[:2]
    for start in (again, dense + MIB, dense - MIB):
        part(slave.s3, bucket, "huge", start, start + 4 * KIB)
    eventually(lambda: holders(stack, bucket, "huge") == {"n1": 8 * MIB})
    assert from_origin(slave, bucket) == 41 * 4 * KIB + 8 * MIB
    assert part(other.s3, bucket, "huge", again, again + 4 * KIB) == content(4 * KIB, again)
    assert not from_origin(other, bucket)


def test_a_narrow_parquet_column_is_warm_on_the_second_run(stack, tmp_path):
    bucket, slave = add_dataset(stack, folder_dataset(tmp_path)), stack.slaves[0]
    table = pa.table({"narrow": range(400), "wide": [content(50 * KIB, row) for row in range(400)]})
    pq.write_table(table, tmp_path / "table.parquet", row_group_size=100)
    s3 = S3FileSystem(access_key="pod", secret_key=KEY, region="us-east-1", endpoint_override=slave.endpoint)

    fetched = []
    for _ in range(2):
        with s3.open_input_file(f"{bucket}/table.parquet") as file:
            assert pq.ParquetFile(file).read(["narrow"]) == table.select(["narrow"])
        fetched.append(from_origin(slave, bucket))

    assert fetched[0] == fetched[1] > 0


@pytest.fixture
def small_objects(stack, lake):
    """A bucket in which every slave has seen only small objects, and in which nothing stays fresh."""
    bucket = add_dataset(stack, lake.dataset(maxStaleness="0s"))
    for number in range(SMALL_RUN):
        lake.put(f"seen-{number}", b"seen")
    for slave in stack.slaves:
        slave.s3.list_objects_v2(Bucket=bucket)
    return bucket


def methods(lake, key):
    return [method for method, target in lake.link.requests if target.endswith(f"/{key}")]


def test_a_cold_small_object_costs_one_request_and_a_held_one_no_body(stack, lake, small_objects):
    bucket, (first, second, _), data = small_objects, stack.slaves, content(100 * KIB)
    lake.client.put_object(Bucket=lake.bucket, Key="key", Body=data, ContentType="image/png", Metadata={"a": "b"})
    lake.put("empty", b"")

    def described(slave):
        reply = slave.s3.get_object(Bucket=bucket, Key="key")
        assert reply.pop("Body").read() == data
        return reply | {"ResponseMetadata": None}

    cold = described(first)
    assert methods(lake, "key") == ["GET"]
    eventually(lambda: holders(stack, bucket, "key") == {"n1": len(data)})
    assert described(first) == described(second) == cold
    assert methods(lake, "key") == ["GET", "HEAD", "HEAD"]
    assert lake.link.body_bytes == len(data) == from_origin(first, bucket)

    assert (value(first.s3, bucket, "empty"), value(first.s3, bucket, "missing")) == (b"", None)
    assert methods(lake, "empty") == methods(lake, "missing") == ["GET"]
    lake.put("missing", b"there")
    assert read(second.s3, bucket, "missing") == b"there"  # though the first slave's claim still stands


def test_nodes_that_want_a_small_object_together_share_its_one_get(stack, lake, small_objects):
    data = content(100 * KIB)
    lake.put("key", data)
    lake.link.latency = 1.5  # the others' look-ups overtake this GET
    connections = [send_get(stack.slaves[0], small_objects, "key")]
    eventually(lambda: methods(lake, "key"), interval=0.01)
    lake.link.latency = 0

    connections += [send_get(slave, small_objects, "key") for slave in stack.slaves * 2]

    assert all(connection.getresponse().read() == data for connection in connections)
    assert methods(lake, "key").count("GET") == 1


def test_a_single_get_that_is_cut_or_brings_a_large_object_is_made_good(stack, lake, small_objects):
    slave, data = stack.slaves[0], content(9 * MIB)
    for key, body in {"cut": data[:MIB], "large": data, "next": data}.items():
        lake.put(key, body)
    lake.link.stall_after = 64 * KIB
    reply = send_get(slave, small_objects, "cut").getresponse()
    lake.link.down = True
    lake.link.down, lake.link.stall_after = False, None

    assert reply.read() == data[:MIB]
    assert read(slave.s3, small_objects, "large") == read(slave.s3, small_objects, "next") == data
    assert "HEAD" not in methods(lake, "cut")
    assert (methods(lake, "large"), methods(lake, "next")) == (["GET"] * 3, ["HEAD"] + ["GET"] * 3)
