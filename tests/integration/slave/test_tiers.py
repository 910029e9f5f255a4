import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.integration.slave.conftest import TIERS
from tests.integration.slave.helpers import (
    KIB,
    MIB,
    add_dataset,
    block_files,
    content,
    disk_use,
    frozen,
    holders,
    load,
    part,
    peak_memory,
    send_get,
    wait_for_room,
)
from tests.support.clients import read
from tests.support.origin import folder_dataset
from tests.support.processes import eventually, tierline
from tests.support.stack import Stack
from tierline.messages import master
from tierline.store.errors import InvalidArgument


def resize(stack, **capacities):
    stack.configure(tiers={name: TIERS[name] | {"capacity": size} for name, size in capacities.items()})
    wait_for_room(stack)


@pytest.mark.parametrize("size", [300 * KIB, MIB, 9 * MIB + 5])
@pytest.mark.parametrize("receive_buffer", [4 * KIB, None])
def test_a_reply_that_waits_in_its_socket_outlasts_its_blocks(stack, lake, size, receive_buffer):
    """A socket refers to a memory tier's own pages, and buffers are used again."""
    bucket, data, slave = add_dataset(stack, lake.dataset(maxStaleness="1h")), content(size), stack.slaves[0]
    resize(stack, memory="32Mi")
    lake.put("key", data)
    lake.put("other", content(40 * MIB, seed=1))
    assert load(slave, bucket, "key").copied == {"origin": size}
    with closing(send_get(slave, bucket, "key", receive_buffer=receive_buffer)) as waiting:
        reply = waiting.getresponse()
        stack.master.call(master.EVICT, master.Evict([f"s3://{bucket}/"]))
        assert len(read(slave.s3, bucket, "other")) == 40 * MIB
        assert reply.read() == data


@pytest.fixture
def on_disk(stack, lake):
    """A bucket and its one object, which only the first slave's disk holds."""
    bucket, data = add_dataset(stack, lake.dataset()), content(6 * MIB)
    resize(stack, ssd="64Mi")
    eventually(lambda: not block_files(stack.slaves[0]))
    lake.put("key", data)
    assert read(stack.slaves[0].s3, bucket, "key") == data
    eventually(lambda: holders(stack, bucket, "key") == {"n1": len(data)})
    return bucket, data


def errors(slave, **labels):
    return slave.metric("tierline_slave_tier_errors_total", **labels)


def test_a_flipped_byte_is_found_counted_and_fetched_again(stack, lake, on_disk):
    (bucket, data), slave = on_disk, stack.slaves[0]
    assert read(slave.s3, bucket, "key") == data
    before, damaged = errors(slave, kind="checksum"), max(block_files(slave), key=lambda path: path.stat().st_size)
    with damaged.open("r+b") as file:
        file.seek(-1, 2)
        file.write(bytes([data[4 * MIB - 1] ^ 1]))

    assert part(slave.s3, bucket, "key", 4 * MIB - 10, 4 * MIB) == data[4 * MIB - 10 : 4 * MIB]

    assert errors(slave, kind="checksum") == before + 1
    assert read(slave.s3, bucket, "key") == data
    eventually(lambda: len(block_files(slave)) == 2 and holders(stack, bucket, "key") == {"n1": len(data)})
    assert lake.link.body_bytes == len(data) + 4 * MIB


def test_a_peer_never_passes_on_a_damaged_block(stack, on_disk):
    bucket, data = on_disk
    for path in block_files(stack.slaves[0]):
        with path.open("r+b") as file:
            file.seek(MIB + 700 * KIB)
            file.write(b"damage")

    assert read(stack.slaves[1].s3, bucket, "key") == data


def test_a_disk_that_fails_is_passed_over_until_it_is_back(stack, lake, on_disk):
    (bucket, data), slave = on_disk, stack.slaves[0]
    folder, before = slave.folders["ssd"], errors(slave)
    with frozen(slave):
        folder.rename(folder.with_suffix(".gone"))
        folder.touch()  # now every operation below it fails

    try:
        assert read(slave.s3, bucket, "key") == data
        assert errors(slave) > before
        eventually(lambda: not holders(stack, bucket, "key"))
    finally:
        folder.unlink()
        shutil.rmtree(folder.with_suffix(".gone"))

    lake.put("later", b"later")
    eventually(lambda: load(slave, bucket, "later", tier="ssd").present)


def test_a_restarted_slave_serves_what_its_disk_held(stack, lake, on_disk):
    (bucket, data), slave = on_disk, stack.slaves[0]

    slave.kill()
    slave.start()

    assert read(slave.s3, bucket, "key") == data
    eventually(lambda: holders(stack, bucket, "key") == {"n1": len(data)})
    assert lake.link.body_bytes == len(data)


@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
def test_a_wiped_cache_is_forgotten_and_one_pass_restores_it(stack, lake, on_disk, restart):
    (bucket, data), slave = on_disk, stack.slaves[0]
    if restart:
        slave.kill()
    (slave.folders["ssd"] / "blocks").rename(stack.folder / f"wiped-{bucket}")
    if restart:
        slave.start()

    eventually(lambda: not holders(stack, bucket, "key"))
    wait_for_room(stack)
    assert read(slave.s3, bucket, "key") == data
    eventually(lambda: holders(stack, bucket, "key") == {"n1": len(data)})
    assert read(slave.s3, bucket, "key") == data
    assert lake.link.body_bytes == 2 * len(data)


@pytest.mark.parametrize("master_away", [False, True], ids=["with the master", "without it"])
def test_overwriting_the_same_keys_stays_within_capacity(stack, tmp_path, master_away):
    bucket, slave = add_dataset(stack, folder_dataset(tmp_path, access="ReadWrite")), stack.slaves[0]
    resize(stack, memory="2Mi", ssd="4Mi")
    eventually(lambda: disk_use(slave) <= 4 * MIB)
    if master_away:
        stack.master.kill()

    most = 0
    for number in range(40):
        key, data = f"key-{number % 10}", content(700 * KIB, number)
        slave.s3.put_object(Bucket=bucket, Key=key, Body=data)
        assert read(slave.s3, bucket, key) == data
        most = max(most, disk_use(slave))
        assert slave.metric("tierline_slave_tier_used_bytes", tier="memory") <= 2 * MIB

    assert MIB < most <= 4 * MIB


def test_a_lower_capacity_applies_at_once(stack, on_disk):
    (bucket, data), slave = on_disk, stack.slaves[0]

    resize(stack, ssd="3Mi")

    eventually(lambda: disk_use(slave) <= 3 * MIB)
    assert read(slave.s3, bucket, "key") == data


def test_a_prefetch_promotes_and_is_counted_as_used_or_wasted(stack, lake, on_disk):
    (bucket, data), slave = on_disk, stack.slaves[0]
    resize(stack, memory="32Mi", ssd="64Mi")
    lake.put("unread", b"12345")

    def counts():
        outcomes = ("fetched", "used", "wasted")
        return [slave.metric("tierline_slave_prefetch_bytes_total", outcome=outcome) for outcome in outcomes]

    before = counts()
    result = load(slave, bucket, "key", "unread", tier="memory", purpose="prefetch")
    assert result.copied == {"ssd": len(data), "origin": 5}
    assert holders(stack, bucket, "unread") == {"n1": 5}
    assert load(slave, bucket, "key", tier="ssd", purpose="prefetch").present == len(data)
    assert load(stack.slaves[1], bucket, "key", tier="ssd", purpose="replica").copied == {"peer": len(data)}
    add_dataset(stack, lake.dataset())

    assert [now - then for now, then in zip(counts(), before, strict=True)] == [len(data) + 5, len(data), 5]


def test_a_warm_up_that_does_not_fit_stops_before_it_touches_the_origin(stack, lake):
    bucket, slave, keys = add_dataset(stack, lake.dataset()), stack.slaves[0], ["a", "b", "c", "d"]
    resize(stack, memory="5Mi")
    for key in keys:
        lake.put(key, content(2 * MIB))

    result = load(slave, bucket, *keys, tier="memory", group=f"s3://{bucket}/")

    assert (result.copied, len(result.refused)) == ({"origin": 4 * MIB}, 2)
    assert lake.link.body_bytes == 4 * MIB
    with pytest.raises(InvalidArgument, match="no tier named tape"):
        load(slave, bucket, "a", tier="tape")


@pytest.mark.parametrize("tiers", [{"memory": TIERS["memory"]}, {}], ids=["a small tier", "no tier"])
def test_slow_readers_of_a_huge_object_do_not_exhaust_memory(tmp_path, tiers):
    dataset, readers, spacing = folder_dataset(tmp_path / "origin"), 300, 32 * MIB
    with (tmp_path / "origin" / "huge").open("wb") as file:
        file.truncate(readers * spacing)
        for number in range(readers):
            file.seek(number * spacing)
            file.write(b"%04d" % number)

    with Stack(tmp_path / "stack", tiers=tiers, datasets={"data": dataset}) as stack:
        [slave] = stack.slaves
        ranges = [{"Range": f"bytes={number * spacing}-{(number + 1) * spacing - 1}"} for number in range(readers)]
        connections = [send_get(slave, "data", "huge", headers, receive_buffer=4 * KIB) for headers in ranges]
        replies = [connection.getresponse() for connection in connections]
        assert [reply.read(4) for reply in replies] == [b"%04d" % number for number in range(readers)]
        with ThreadPoolExecutor(2) as threads:
            assert all(threads.map(lambda reply: reply.read() == bytes(spacing - 4), replies[:2]))

        assert peak_memory(slave) < 400 * MIB


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("ssd=", "neither NAME nor NAME=DIR"),
        ("ssd", "write --tier ssd=DIR"),
        ("memory --small-blocks=ssd=5", "not NAME=COUNT"),
        ("memory --transit-memory=4Mi", "at least 80Mi"),
    ],
)
def test_a_bad_tier_option_is_one_line(stack, option, cause):
    loopback = ("--rpc", "127.0.0.1:0", "--listen", "127.0.0.1:0")
    result = tierline("slave", "--config", stack.config_file, *loopback, "--tier", *option.split())

    assert result.returncode == 1
    assert [cause in line for line in result.stderr.splitlines()] == [True]


def test_orders_move_blocks_between_tiers_without_the_origin(stack, lake):
    bucket, slave = add_dataset(stack, lake.dataset()), stack.slaves[0]
    resize(stack, memory="1Mi")
    lake.put("key", data := content(MIB // 2))
    assert load(slave, bucket, "key", tier="memory").copied

    resize(stack, memory="1Mi", ssd="8Mi")
    lake.put("other", content(MIB))
    assert load(slave, bucket, "other", tier="memory", group="another set").copied
    assert read(slave.s3, bucket, "key") == data
    assert slave.metric("tierline_slave_read_bytes_total", dataset=bucket, tier="ssd") == len(data)

    resize(stack, memory="8Mi", ssd="8Mi")

    def read_from_memory():
        assert read(slave.s3, bucket, "key") == data
        return slave.metric("tierline_slave_read_bytes_total", dataset=bucket, tier="memory")

    eventually(read_from_memory)
    assert lake.link.body_bytes == len(data) + MIB


def test_what_no_tier_keeps_is_fetched_whole_only_for_a_reader_that_keeps_up(stack, lake):
    bucket, slave, data = add_dataset(stack, lake.dataset()), stack.slaves[0], content(4 * MIB)
    resize(stack)
    lake.put("key", data)

    def fetched_for(start, stop):
        before = lake.link.body_bytes
        assert part(slave.s3, bucket, "key", start, stop) == data[start:stop]
        eventually(lambda: not slave.metric("tierline_slave_transit_bytes"))
        return lake.link.body_bytes - before

    assert fetched_for(MIB, MIB + 100) == 100
    assert fetched_for(0, MIB) == 4 * MIB
    assert fetched_for(MIB, 2 * MIB) == fetched_for(2 * MIB, 3 * MIB) == MIB
