"""No write to a key goes past a pool that may hold a record of it, however Datasets overlap or configurations lag."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from botocore.exceptions import ClientError

from tests.integration.flusher.conftest import MIB, POOLED, code_of
from tests.support.agent import Agent
from tests.support.clients import read
from tests.support.origin import folder_dataset
from tests.support.processes import eventually
from tierline.messages.agent import ROUTES, Tally

PLAIN = {"access": "ReadWrite"}


def attach(pool, clients, **datasets):
    """Until the slaves and the shards have them all, and the pool buffers."""
    pool.configure(datasets)
    pooled = {name for name, one in datasets.items() if "burstBufferPool" in one["spec"]}
    eventually(
        lambda: [(set(one.accepting), one.notes) for one in pool.summary().reports.values()] == [(pooled, [])] * 2
    )
    for client in clients:
        eventually(lambda client=client: set(datasets) <= {one["Name"] for one in client.list_buckets()["Buckets"]})


def wait_for_shards_to_blame_n2(pool):
    """Each shard takes up a configuration in its own time."""
    eventually(
        lambda: ["the cache-slave on n2" in str(one.notes) for one in pool.summary().reports.values()] == [True] * 2
    )


def keys(client, bucket, **options):
    page = client.list_objects_v2(Bucket=bucket, **options)
    return [one["Key"] for one in page.get("Contents", [])] + [one["Prefix"] for one in page.get("CommonPrefixes", [])]


@pytest.mark.parametrize(("outer", "inner"), [(PLAIN, POOLED), (POOLED, PLAIN), (POOLED, POOLED)])
def test_the_later_write_stays_through_whichever_dataset_it_came(open_bucket, pool, clients, lake, outer, inner):
    open_bucket()
    attach(pool, clients, outer=lake.dataset(**outer), inner=lake.dataset("out/", **inner))
    writer, reader = clients
    lake.link.down = True
    for key in ("put", "deleted"):
        writer.put_object(Bucket="inner", Key=key, Body=b"old")
    assert read(reader, "outer", "out/put") == b"old"
    writer.put_object(Bucket="outer", Key="out/put", Body=b"new")
    writer.delete_object(Bucket="outer", Key="out/deleted")
    writer.put_object(Bucket="outer", Key="out/back", Body=b"old")
    writer.put_object(Bucket="inner", Key="back", Body=b"new")
    assert (read(reader, "inner", "put"), read(reader, "outer", "out/back")) == (b"new", b"new")

    lake.link.down = False
    pool.wait_flushed()
    assert [lake.get(f"out/{key}") for key in ("put", "deleted", "back")] == [b"new", None, b"new"]


def test_a_listing_shows_what_is_unflushed_in_a_dataset_inside(open_bucket, pool, clients, tmp_path):
    open_bucket()
    root, (writer, reader) = tmp_path / "origin", clients
    attach(pool, clients, whole=folder_dataset(root, **PLAIN), part=folder_dataset(root / "a/b", **POOLED))
    writer.put_object(Bucket="whole", Key="plain", Body=b".")
    (root / "a/b/blocked").mkdir()
    upload = writer.create_multipart_upload(Bucket="part", Key="open")["UploadId"]
    (root / "a/b").rename(root / "away")  # so that nothing can be flushed
    (root / "a").rmdir()
    writer.put_object(Bucket="part", Key="c/d", Body=b"unflushed")

    assert "a/b/c/d" in keys(reader, "whole")
    assert "a/" in keys(reader, "whole", Delimiter="/")
    assert keys(reader, "whole", Prefix="a/b/", Delimiter="/") == ["a/b/c/"]
    assert [one["Key"] for one in reader.list_multipart_uploads(Bucket="whole")["Uploads"]] == ["a/b/open"]
    reader.abort_multipart_upload(Bucket="whole", Key="a/b/open", UploadId=upload)
    (root / "a/b").mkdir(parents=True, exist_ok=True)
    pool.wait_flushed()
    assert (root / "a/b/c/d").read_bytes() == b"unflushed"


def test_a_pool_that_is_attached_inside_another_takes_over_its_keys_in_order(open_bucket, pool, clients, lake):
    open_bucket()
    writer, reader = clients
    inner = lake.dataset("out/", **POOLED)
    attach(pool, clients, inner=inner)  # so that its origin has been probed
    attach(pool, clients, outer=lake.dataset(**POOLED))
    lake.link.down = True
    writer.put_object(Bucket="outer", Key="out/key", Body=b"old")
    attach(pool, clients, outer=lake.dataset(**POOLED), inner=inner)

    assert read(reader, "inner", "key") == b"old"
    assert code_of(lambda: writer.put_object(Bucket="inner", Key="key", Body=b"early")) == "SlowDown"
    lake.link.down = False
    writer.put_object(Bucket="inner", Key="key", Body=b"new")
    pool.wait_flushed()
    assert lake.get("out/key") == b"new"


def test_a_pool_buffers_only_once_every_slave_routes_to_it_and_a_stale_one_refuses(open_bucket, pool, clients, lake):
    open_bucket()
    (current, late), slave = clients, pool.stack.slaves[1]
    attach(pool, clients, out=lake.dataset(**PLAIN))
    before = pool.stack.config_file.read_text()
    pool.feeds.hold(slave)
    pool.configure({"out": lake.dataset(**POOLED)})
    wait_for_shards_to_blame_n2(pool)
    # A note names only one of the slaves that lag.
    eventually(lambda: "out" in pool.stack.slaves[0].call(ROUTES, Tally()).pooled)
    current.put_object(Bucket="out", Key="key", Body=b"through")
    assert lake.get("key") == b"through"

    pool.feeds.catch_up()
    attach(pool, clients, out=lake.dataset(**POOLED))
    lake.link.down = True
    current.put_object(Bucket="out", Key="key", Body=b"buffered")
    slave.kill()
    pool.feeds.hold(slave, before)
    slave.start()
    with pytest.raises(ClientError, match="does not agree"):
        read(late, "out", "key")
    pool.stack.master.kill()  # its peer knows too
    try:
        slave.kill()
        slave.start()
        with pytest.raises(ClientError, match="does not agree"):
            late.put_object(Bucket="out", Key="key", Body=b"past the pool")
    finally:
        pool.stack.master.start()
    pool.feeds.catch_up()
    assert eventually(lambda: read(late, "out", "key"), retry=(ClientError,)) == b"buffered"


def test_an_agent_goes_past_no_pool_that_is_new_or_that_its_slave_has_not_heard_of(open_bucket, pool, clients, lake):
    open_bucket()
    slave, where = pool.stack.slaves[1], {"Bucket": lake.bucket, "Key": "out/key"}
    attach(pool, clients, whole=lake.dataset(**PLAIN))
    before = pool.stack.config_file.read_text()

    def lent():
        """A new master grants no lease at first, and an earlier pool's claim lingers for a moment."""
        sent, routes = time.monotonic(), slave.call(ROUTES, Tally())
        return routes.lease and not routes.buffered and sent + routes.lease

    lease_ends = eventually(lent)
    attach(pool, clients, whole=lake.dataset(**PLAIN), out=lake.dataset("out/", **POOLED))
    assert lease_ends < time.monotonic()
    assert slave.call(ROUTES, Tally()).buffered == ["out"]

    slave.kill()
    pool.feeds.hold(slave, before)
    slave.start()
    with Agent(slave, lake.link.url) as agent:
        assert code_of(lambda: agent.s3.put_object(**where, Body=b"past")) == "ServiceUnavailable"
        assert code_of(lambda: agent.s3.put_object(**where, Body=b"past", Tagging="a=b")) == "SlowDown"
        assert lake.get("out/key") is None
        pool.feeds.catch_up()
        eventually(lambda: agent.s3.put_object(**where, Body=b"through"), retry=(ClientError,))
    assert read(clients[0], "out", "key") == b"through"


def test_a_write_under_way_does_not_follow_a_dataset_to_its_new_prefix(open_bucket, pool, clients, lake):
    open_bucket()
    writer, outer, moved = clients[0], lake.dataset(**POOLED), threading.Event()
    attach(pool, clients, outer=outer, inner=lake.dataset("old/", **POOLED))

    def journal_bytes():
        return sum(report.journal_bytes for report in pool.summary().reports.values())

    def slow_body():
        yield bytes(MIB)
        moved.wait(60)
        yield bytes(MIB)

    def send_slowly():
        signer = pool.stack.slaves[0].client(signature_version="s3v4")
        url = urlsplit(signer.generate_presigned_url("put_object", {"Bucket": "outer", "Key": "old/slow"}))
        with closing(HTTPConnection(url.netloc)) as connection:
            connection.request("PUT", f"{url.path}?{url.query}", slow_body(), {"Content-Length": 2 * MIB})
            return connection.getresponse().status

    lake.link.down = True
    writer.put_object(Bucket="outer", Key="earlier", Body=b".")
    with ThreadPoolExecutor(2) as threads:
        # One waits at the slave, for the earlier write. The other has reached its shard.
        commit = threads.submit(writer.put_object, Bucket="outer", Key="old/commit", Body=b".", IfNoneMatch="*")
        slow = threads.submit(send_slowly)
        eventually(lambda: journal_bytes() > 2 * MIB or slow.done())
        assert not slow.done(), slow.result()
        pool.configure({"outer": outer, "inner": lake.dataset("new/", **POOLED)})
        eventually(lambda: [bool(one.notes) for one in pool.summary().reports.values()] == [True, True])
        eventually(lambda: "new/" in [cover.prefix for cover in pool.stack.slaves[0].call(ROUTES, Tally()).covers])
        lake.link.down = False
        moved.set()
        assert (code_of(commit.result), slow.result()) == ("SlowDown", 503)
    pool.wait_flushed()
    assert lake.get("new/commit") is lake.get("new/slow") is None


def test_a_write_stays_with_its_prefix_though_a_slave_or_the_shards_have_the_old_one(open_bucket, pool, clients, lake):
    open_bucket()
    current, late = clients
    attach(pool, clients, out=lake.dataset("old/", **POOLED))
    before = pool.stack.config_file.read_text()
    pool.feeds.hold(pool.stack.slaves[1])
    pool.apply({"out": lake.dataset("new/", **POOLED)})
    pool.wait_applied()
    wait_for_shards_to_blame_n2(pool)
    assert code_of(lambda: late.put_object(Bucket="out", Key="late", Body=b".")) == "SlowDown"

    pool.feeds.catch_up()
    attach(pool, clients, out=lake.dataset("new/", **POOLED))
    lake.link.down = True
    current.put_object(Bucket="out", Key="key", Body=b"body")
    for flusher in pool.flushers[:2]:
        flusher.kill()
        pool.feeds.hold(flusher, before)
    lake.link.down = False
    pool.revive()
    eventually(lambda: "where its Dataset does not point now" in str(pool.summary().refused))
    pool.feeds.catch_up()
    pool.wait_flushed()
    assert (lake.get("old/key"), lake.get("new/key"), lake.get("new/late")) == (None, b"body", None)
