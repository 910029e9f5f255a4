"""Those who use the origin directly cannot know of the pool, and must not be misled by it."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError

from tests.integration.flusher.conftest import POOLED, Bucket, code_of
from tests.support.clients import NO_RETRIES
from tests.support.processes import eventually
from tests.support.relay import BUSY, Relay

DENIED = b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n"
# More than the margin by which a write at the origin counts as later, and the second to which its time is cut.
SURELY_LATER = 4


class Origin:
    """It answers the changes of some keys with a reply of the test's choice."""

    def __init__(self, relay):
        self.replies, self.tried = {}, []
        relay.rule = self._rule

    def _rule(self, request):
        async def answer(_):
            return reply

        if request.change:
            self.tried.append(request.key)
        return answer if (reply := request.change and self.replies.get(request.key)) else None


@pytest.fixture
def origin(relay):
    return Origin(relay)


@pytest.fixture
def relay(lake):
    with Relay(lake.server.port) as relay:
        yield relay


@pytest.fixture
def bucket(pool, clients, lake, relay, origin):
    dataset = lake.dataset(**POOLED)
    dataset["spec"]["origin"]["s3"]["endpoint"] = relay.url
    yield Bucket(pool, clients, dataset)
    origin.replies.clear()
    pool.revive()
    pool.wait_flushed()


def restart_shards(pool):
    for flusher in pool.flushers[:2]:
        flusher.kill()
    pool.revive()


def test_markers_reach_the_origin_after_the_data_of_every_shard(bucket, origin, lake):
    data = [bucket.key_of(ordinal, "job/part") for ordinal in (0, 1)]
    origin.replies = dict.fromkeys(data, BUSY)
    for key in data:
        bucket.put(key, b"first")
    bucket.put("job/empty", b"")
    bucket.put("job/_SUCCESS", b"{}")
    bucket.put(data[1], b"second")  # which leaves no record of the first
    origin.replies["later"] = BUSY
    bucket.put("later", b".")
    assert bucket.get("job/_SUCCESS") == b"{}"
    restart_shards(bucket.pool)

    del origin.replies[data[0]]
    eventually(lambda: lake.get(data[0]))
    tries = origin.tried.count(data[1])
    eventually(lambda: origin.tried.count(data[1]) > tries + 1)
    assert not {"job/empty", "job/_SUCCESS"}.intersection(origin.tried)
    del origin.replies[data[1]]
    eventually(lambda: lake.get("job/_SUCCESS"))
    assert (lake.get(data[1]), lake.get("job/empty"), lake.get("later")) == (b"second", b"", None)


def test_a_refused_key_holds_back_only_the_markers_in_its_folder_and_above(bucket, origin, lake):
    origin.replies["a/b/part"] = DENIED
    bucket.put("a/b/part", b".")
    for folder in ("a/b/", "a/", "other/", "a/b/c/"):
        bucket.put(f"{folder}_SUCCESS", b"")

    eventually(lambda: lake.get("other/_SUCCESS") == lake.get("a/b/c/_SUCCESS") == b"")
    assert lake.get("a/b/_SUCCESS") is lake.get("a/_SUCCESS") is None
    assert any(one.reason == "MarkerHeldBack" and "a/b/part" in one.message for one in bucket.pool.summary().notices)
    origin.replies.clear()
    eventually(lambda: lake.get("a/b/_SUCCESS") == lake.get("a/_SUCCESS") == b"")


def test_a_commit_waits_for_earlier_writes_and_is_then_decided_by_the_origin(bucket, origin, lake):
    origin.replies["part"] = BUSY
    bucket.put("part", b".")
    with ThreadPoolExecutor(1) as thread:
        commit = thread.submit(bucket.put, "log/1", b"ours", IfNoneMatch="*")
        eventually(lambda: origin.tried.count("part") > 1)
        assert "log/1" not in origin.tried
        lake.put("log/1", b"theirs")
        origin.replies.clear()
        assert code_of(commit.result) == "PreconditionFailed"

    for key, put in (("log/2", bucket.put), ("log/3", lambda key, body, **how: bucket.put_parts(key, [body], **how))):
        put(key, b"ours", IfNoneMatch="*")
        with pytest.raises(ClientError, match="PreconditionFailed"):
            lake.client.put_object(Bucket=lake.bucket, Key=key, Body=b"theirs", IfNoneMatch="*")
    assert [lake.get(f"log/{number}") for number in (1, 2, 3)] == [b"theirs", b"ours", b"ours"]


def test_the_pool_decides_a_mounts_conditions(bucket, origin, lake):
    mount = bucket.pool.stack.slaves[0].client(**NO_RETRIES)
    mount.meta.events.register("before-sign", lambda request, **_: request.headers.add_header("x-tierline-mount", "1"))
    origin.replies["file"] = BUSY
    where = {"Bucket": bucket.name, "Key": "file"}
    etag = mount.put_object(**where, Body=b"", IfNoneMatch="*")["ETag"]
    mount.put_object(**where, Body=b"appended", IfMatch=etag)

    assert code_of(lambda: mount.put_object(**where, Body=b"late", IfMatch=etag)) == "PreconditionFailed"
    assert (bucket.get("file"), lake.get("file")) == (b"appended", None)


def test_a_flush_leaves_a_later_write_of_anothers_but_nothing_else(bucket, origin, lake):
    pool, keys = bucket.pool, ("small", "large", "parts", "deleted", "earlier", "ours", "removed")
    origin.replies = dict.fromkeys(keys, BUSY)
    lake.put("earlier", b"theirs")
    lake.put("removed", b"theirs")
    lake.put("deleted", b"before")
    bucket.put("ours", b"first")
    eventually(lambda: "ours" in origin.tried)
    for key in ("small", "earlier", "ours", "removed"):
        bucket.put(key, b"pool")
    bucket.put("large", bytes(600_000))
    bucket.put_parts("parts", [b"pool"])
    bucket.delete("deleted")
    time.sleep(SURELY_LATER)
    for flusher in pool.flushers[:2]:
        flusher.kill()
    for key in keys[:4]:
        lake.put(key, b"theirs")
    lake.put("ours", b"first")  # as if that flush had landed late
    lake.delete("removed")
    origin.replies.clear()
    pool.revive()
    pool.wait_flushed()

    assert [lake.get(key) for key in keys] == [b"theirs"] * 4 + [b"pool"] * 3
    assert bucket.get("small") == b"theirs"
    assert pool.metric("tierline_buffer_overtaken_total") == 4
    assert [one.reason for one in pool.summary().notices] == ["WriteOvertaken"] * 4
