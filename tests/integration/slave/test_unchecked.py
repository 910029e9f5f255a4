"""Reads by agents and mounts, which ask the origin themselves, beside a client's, which is always checked."""

import pytest

from tests.integration.slave.helpers import MIB, add_dataset, content, holders, outlast_drift, send_get, value
from tests.support.processes import eventually

UNCHECKED = {"x-tierline-unchecked": "1"}


def get(slave, bucket, key, headers):
    connection = send_get(slave, bucket, key, headers)
    try:
        reply = connection.getresponse()
        return reply.status, reply.read()
    finally:
        connection.close()


def named(etag, size, is_open=False):
    return UNCHECKED | {"If-Match": etag, "x-tierline-size": str(size)} | ({"x-tierline-open": "1"} if is_open else {})


def asked(lake):
    return [method for method, target in lake.link.requests if target.endswith("/key")]


@pytest.mark.parametrize("size", [1000, 9 * MIB])
def test_by_default_a_warm_read_costs_a_client_one_look_up_and_an_unchecked_reader_none(stack, lake, size):
    bucket, (first, second, third), data = add_dataset(stack, lake.dataset()), stack.slaves, content(size)
    etag = lake.put("key", data)
    assert get(first, bucket, "key", UNCHECKED) == (200, data)
    eventually(lambda: holders(stack, bucket, "key") == {"n1": size})
    lake.link.requests.clear()

    assert get(first, bucket, "key", UNCHECKED) == get(second, bucket, "key", UNCHECKED) == (200, data)
    assert get(third, bucket, "key", named(etag, size) | {"Range": "bytes=5-9"}) == (206, data[5:10])
    assert asked(lake) == []
    assert [value(slave.s3, bucket, "key") for slave in stack.slaves] == [data] * 3
    assert asked(lake) == ["HEAD"] * 3


def test_an_unchecked_reader_who_finds_the_wrong_version_names_the_right_one_once(stack, lake):
    bucket, (first, second, _) = add_dataset(stack, lake.dataset()), stack.slaves
    lake.put("key", b"old")
    assert value(first.s3, bucket, "key") == b"old"
    eventually(lambda: holders(stack, bucket, "key"))

    for before, after in [(b"old", b"new"), (b"new", b"old")]:
        etag = lake.put("key", after)
        assert get(second, bucket, "key", UNCHECKED) == (200, before)
        assert get(second, bucket, "key", named(etag, 3)) == (200, after)
        assert get(second, bucket, "key", UNCHECKED) == (200, after)
        assert value(first.s3, bucket, "key") == after


@pytest.mark.parametrize("through_tierline", [False, True])
def test_an_open_version_outlives_an_overwrite_on_any_node_and_leaves_the_new_one_cached(stack, lake, through_tierline):
    bucket, (first, second, third) = add_dataset(stack, lake.dataset(access="ReadWrite")), stack.slaves
    old, new = content(9 * MIB), content(5 * MIB, 1)
    etag = lake.put("key", old)
    assert value(first.s3, bucket, "key") == old
    eventually(lambda: holders(stack, bucket, "key") == {"n1": len(old)})

    if through_tierline:
        third.s3.put_object(Bucket=bucket, Key="key", Body=new)
        outlast_drift()  # the writer believes only an answer that was surely asked for after its write
    else:
        lake.put("key", new)
    assert value(first.s3, bucket, "key") == new
    eventually(lambda: holders(stack, bucket, "key") == {"n1": len(new)})
    lake.link.requests.clear()

    for slave in (first, second):
        assert get(slave, bucket, "key", named(etag, len(old), is_open=True)) == (200, old)
    assert get(third, bucket, "key", UNCHECKED) == (200, new)
    assert asked(lake) == []


def test_a_named_version_that_is_gone_is_refused(stack, lake):
    bucket, slave = add_dataset(stack, lake.dataset()), stack.slaves[0]
    etag = lake.put("key", b"old")
    lake.put("key", b"new")

    assert get(slave, bucket, "key", named(etag, 3))[0] == 412
    assert get(slave, bucket, "key", UNCHECKED | {"If-Match": etag})[0] == 412
    assert get(slave, bucket, "key", named(etag, "three"))[0] == 400
    lake.delete("key")
    assert get(slave, bucket, "key", named(etag, 3))[0] == 412


@pytest.mark.parametrize("header", ["Cache-Control", "If-Match"])
def test_a_client_can_get_past_a_note(stack, lake, header):
    bucket = add_dataset(stack, lake.dataset(maxStaleness="1h"))
    lake.put("key", b"old")
    assert [value(slave.s3, bucket, "key") for slave in stack.slaves] == [b"old"] * 3
    etag = lake.put("key", b"new")

    for slave in reversed(stack.slaves):
        assert get(slave, bucket, "key", {header: etag if header == "If-Match" else "no-cache"}) == (200, b"new")
