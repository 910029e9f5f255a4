"""Every kind of write in every mode, and what each mode waits for."""

import hashlib
import itertools
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError
from pymemcache.client.base import Client

from tests.integration.flusher.conftest import MIB, POOLED, Bucket, code_of, data
from tests.integration.slave.helpers import holders
from tests.support.clients import read
from tests.support.processes import BIN, Process, eventually, free_port
from tests.support.s3_checks import check_checksums_are_kept, check_uploads_are_listed
from tests.support.stack import KEY
from tierline.burstbuffer.memcached import USER, password
from tierline.rpc.tls import client_context

PARTS = [data(5 * MIB, 1), data(5 * MIB + 17, 2), data(1000, 3)]


def logged_in(server):
    client = Client(
        ("127.0.0.1", server.port), default_noreply=False, timeout=30, tls_context=client_context(KEY, "memcached")
    )
    client.set("auth", f"{USER} {password(KEY)}")
    return client


def items_of(server):
    lines = logged_in(server).raw_command("lru_crawler metadump hash", "END\r\n").decode().splitlines()
    return [line.split()[0].removeprefix("key=").replace("%3A", ":") for line in lines]


def empty_memcached(pool):
    for server in pool.memcached[:2]:
        server.kill()
        server.start()


def from_origin(bucket):
    slaves = bucket.pool.stack.slaves
    return sum(slave.metric("tierline_slave_origin_bytes_total", dataset=bucket.name) for slave in slaves)


@pytest.mark.parametrize("folder", [False, True], ids=["s3", "files"])
@pytest.mark.parametrize("mode", ["ADW", "BLD", "ALW"])
def test_every_kind_of_write(open_bucket, lake, tmp_path, mode, folder):
    def at_origin(key):
        path = tmp_path / "origin" / key
        return (path.read_bytes() if path.exists() else None) if folder else lake.get(key)

    bucket = open_bucket(folder, mode=mode)
    wanted = {"a/plain": data(MIB + 1), "a/empty": b"", "odd ?#%+é": b"odd", "parts": b"".join(PARTS), "once": b"2"}
    etags = {key: bucket.put(key, wanted[key]) for key in ("a/empty", "odd ?#%+é")}
    etags["a/plain"] = bucket.put("a/plain", wanted["a/plain"], ContentType="text/csv", Metadata={"by": "me"})
    etags["parts"] = bucket.put_parts("parts", PARTS)
    copy = bucket.writer.copy_object(Bucket=bucket.name, Key="copy", CopySource=f"{bucket.name}/a/plain")
    wanted["copy"], etags["copy"] = wanted["a/plain"], copy["CopyObjectResult"]["ETag"]

    first = bucket.put("once", b"1", IfNoneMatch="*")
    assert code_of(lambda: bucket.put("once", b"x", IfNoneMatch="*")) == "PreconditionFailed"
    assert code_of(lambda: bucket.put_parts("once", [b"x"], IfNoneMatch="*")) == "PreconditionFailed"
    etags["once"] = bucket.put("once", b"2", IfMatch=first)
    assert code_of(lambda: bucket.put("once", b"x", IfMatch=first)) == "PreconditionFailed"

    for key in ("gone/1", "gone/2"):
        bucket.put(key, b"soon gone")
        assert bucket.get(key) == b"soon gone"
    bucket.delete("gone/1")
    bucket.writer.delete_objects(Bucket=bucket.name, Delete={"Objects": [{"Key": "gone/2"}, {"Key": "never"}]})
    aborted = bucket.begin("aborted")
    sent = bucket.send(aborted, [b"part"])
    assert [part["ETag"] for part in bucket.reader.list_parts(**aborted)["Parts"]] == [sent[0]["ETag"]]
    bucket.writer.abort_multipart_upload(**aborted)
    assert code_of(lambda: bucket.complete(aborted, sent)) == "NoSuchUpload"

    def check():
        assert bucket.listing() == etags
        assert {key: bucket.head(key)["ETag"] for key in etags} == etags
        assert (bucket.head("a/plain")["ContentType"], bucket.head("a/plain")["Metadata"]) == ("text/csv", {"by": "me"})
        assert all(bucket.get(key) == body for key, body in wanted.items())
        assert bucket.get("gone/1") is bucket.get("gone/2") is None

    check()
    if mode == "ALW":
        bucket.pool.wait_flushed()
        check()
    assert all(at_origin(key) == body for key, body in wanted.items())
    assert at_origin("gone/1") is at_origin("gone/2") is at_origin("aborted") is None
    # An S3 origin makes the copy by itself, unless its source is still unflushed.
    assert from_origin(bucket) in ({0} if folder else {0, len(wanted["copy"])})
    assert etags["a/plain"] == f'"{hashlib.md5(wanted["a/plain"]).hexdigest()}"'

    place = bucket.writer, bucket.reader, bucket.name
    check_uploads_are_listed(*place, "up")
    check_checksums_are_kept(*place, "sums", of_uploads=folder, settle=bucket.pool.wait_flushed)


@pytest.mark.parametrize("mode", ["ADW", "BLD"])
def test_a_synchronous_mode_acknowledges_nothing_without_the_origin(open_bucket, lake, mode):
    bucket = open_bucket(mode=mode)
    lake.link.down = True
    assert code_of(lambda: bucket.put("key", b"body")) in ("SlowDown", "ServiceUnavailable")
    lake.link.down = False
    assert bucket.get("key") is None


def test_adw_keeps_the_writers_copy_on_disk_and_a_block_on_one_server(open_bucket, pool):
    bucket, writer = open_bucket(mode="ADW"), pool.stack.slaves[0]
    empty_memcached(pool)
    body = data(16 * MIB)
    bucket.put("key", body)

    # The copy is finished after the reply. An earlier read would fill the memory tier, which then serves every read.
    eventually(lambda: holders(pool.stack, bucket.name, "key") == {writer.node: len(body)})
    assert read(bucket.writer, bucket.name, "key") == body
    assert writer.metric("tierline_slave_read_bytes_total", dataset=bucket.name, tier="ssd") == len(body)
    items = [items_of(server) for server in pool.memcached[:2]]
    blocks = [{item.rpartition(":")[0] for item in held} for held in items]
    assert sum(map(len, items)) == 32
    assert not blocks[0] & blocks[1]


def test_bld_spills_to_memcached_past_the_threshold(open_bucket, pool):
    bucket = open_bucket(mode="BLD", ramThreshold="5Mi")
    empty_memcached(pool)
    written = bucket.fill(2, 2 * MIB)
    assert not any(items_of(server) for server in pool.memcached[:2])
    bucket.put("spilled", data(16 * MIB))
    blocks = [{item.rpartition(":")[0] for item in items_of(server)} for server in pool.memcached[:2]]
    assert blocks[0] & blocks[1], "the whole key is hashed, so a block's chunks spread"
    assert all(bucket.get(key) == body for key, body in {**written, "spilled": data(16 * MIB)}.items())
    assert from_origin(bucket) == 0


def test_alw_needs_no_origin_to_write_or_read(open_bucket, pool, lake):
    bucket = open_bucket()
    lake.link.down = True
    etags = {"one": bucket.put("one", data(MIB)), "parts": bucket.put_parts("parts", PARTS)}
    assert all(len(flusher.files("blob")) == 4 for flusher in pool.flushers[:2])
    assert bucket.get("parts", Range=f"bytes={5 * MIB - 5}-{5 * MIB + 4}") == PARTS[0][-5:] + PARTS[1][:5]
    assert bucket.get("one") == data(MIB)
    backlog = pool.summary().backlog(bucket.name)
    assert (backlog.objects, backlog.bytes) == (2, MIB + sum(map(len, PARTS)))
    assert pool.metric("tierline_buffer_unflushed_bytes") == backlog.bytes
    assert pool.metric("tierline_buffer_oldest_unflushed_seconds") > 0

    lake.link.down = False
    pool.wait_flushed()
    assert {key: lake.client.head_object(Bucket=lake.bucket, Key=key)["ETag"] for key in etags} == etags
    eventually(lambda: not any(flusher.files("*") for flusher in pool.flushers[:2]))


def test_listings_show_unflushed_writes_and_deletions(open_bucket, lake):
    bucket = open_bucket()
    etags = {key: lake.put(key, b"old") for key in ("b/1", "b/2", "c", "d")}
    lake.link.rate = 200_000
    etags |= {key: bucket.put(key, data(300_000)) for key in ("b/3", "c", "e", "f/1")}
    for key in ("b/1", "d"):
        bucket.delete(key)
        del etags[key]
    assert bucket.pool.summary().backlog().objects
    assert bucket.listing() == etags
    assert bucket.listing(Delimiter="/") == {"b/": None, "f/": None, "c": etags["c"], "e": etags["e"]}
    lake.link.rate = None
    assert bucket.listing(PaginationConfig={"PageSize": 2}) == etags


@pytest.mark.parametrize("mode", ["BLD", "ALW"])
def test_one_of_many_conditional_writers_wins(open_bucket, clients, mode):
    def create(number):
        try:
            clients[number % 2].put_object(Bucket=bucket.name, Key="lock", Body=b"%d" % number, IfNoneMatch="*")
        except ClientError as error:
            return error.response["Error"]["Code"]
        return b"%d" % number

    bucket = open_bucket(mode=mode)
    with ThreadPoolExecutor(8) as threads:
        outcomes = list(threads.map(create, range(8)))
    assert [outcome for outcome in outcomes if outcome != "PreconditionFailed"] == [bucket.get("lock")]


def test_a_repeated_completion_gets_the_same_answer(open_bucket):
    bucket = open_bucket()
    upload = bucket.begin("key")
    sent = bucket.send(upload, [b"only"])
    assert code_of(lambda: bucket.complete(upload, [{"PartNumber": 1, "ETag": "0" * 32}])) == "InvalidPart"
    assert bucket.complete(upload, sent) == bucket.complete(upload, sent) == bucket.head("key")["ETag"]


def test_a_key_that_a_file_system_cannot_hold_is_never_acknowledged(open_bucket):
    bucket = open_bucket(folder=True)
    assert code_of(lambda: bucket.put("x" * 300, b"")) in ("InvalidArgument", "KeyTooLongError")
    for key in ("file", "folder/file"):
        bucket.put(key, b"body")
    for key in ("file/below", "folder", "marker/"):
        assert code_of(lambda key=key: bucket.put(key, b"body")) == "InvalidArgument"
    bucket.delete("file")
    bucket.put("file/below", b"body")


def test_a_write_whose_etag_cannot_be_foreseen_goes_straight_through(pool, clients, tmp_path):
    # After a multipart upload, rclone reports the MD5 of the whole object.
    (tmp_path / "root/lake").mkdir(parents=True)
    port = free_port()
    command = [
        BIN / "rclone",
        "serve",
        "s3",
        tmp_path / "root",
        f"--addr=127.0.0.1:{port}",
        "--auth-key=some-id,some-secret",
    ]
    origin = {"s3": {"endpoint": f"http://127.0.0.1:{port}", "bucket": "lake", "secretName": "lake"}}
    dataset = {
        "spec": {"origin": origin, **POOLED},
        "credentials": {"accessKeyId": "some-id", "secretAccessKey": "some-secret"},
    }
    with Process([*command, f"--config={tmp_path / 'none'}", f"--cache-dir={tmp_path}"], tmp_path / "log"):
        bucket = Bucket(pool, clients, dataset)
        assert "cannot be foreseen" in pool.summary().notes[0]
        buffered = pool.metric("tierline_buffer_writes_total", path="buffered")
        bucket.put_parts("key", [b"body"])
        assert (tmp_path / "root/lake/key").read_bytes() == b"body"
        assert pool.metric("tierline_buffer_writes_total", path="buffered") == buffered
        bucket.put("plain", b"body")
        assert pool.metric("tierline_buffer_writes_total", path="buffered") == buffered + 1
        pool.wait_flushed()


def test_memcached_wants_the_password(pool):
    plain = socket.create_connection(("127.0.0.1", pool.memcached[0].port))
    with client_context(KEY, "memcached").wrap_socket(plain) as connection:
        connection.sendall(b"stats\r\n")
        assert b"unauthenticated" in connection.recv(1000)


def test_wrong_bytes_in_memcached_are_not_served(open_bucket, pool):
    def damage_is_found():
        key = f"key-{next(numbers)}"
        empty_memcached(pool)
        bucket.put(key, data(2 * MIB))
        for server in pool.memcached[:2]:
            client = logged_in(server)
            for item in items_of(server):
                value = client.get(item)
                client.set(item, value[:-1] + bytes([value[-1] ^ 1]))
        assert bucket.get(key) == data(2 * MIB)
        return reader.metric("tierline_buffer_chunks_total", result="damaged")

    bucket, reader, numbers = open_bucket(mode="BLD"), pool.stack.slaves[1], itertools.count()
    # Memcached may be passed over just after its restart, so a round can damage nothing. Wrong bytes fail at once.
    eventually(damage_is_found, retry=())


def test_the_sweeper_frees_memcached_once_all_is_flushed(open_bucket, pool, lake):
    def items():
        return sum(len(items_of(server)) for server in pool.memcached[:2])

    def fill():
        """Memcached may be passed over just after an earlier test restarted it."""
        before, written = items(), bucket.fill()
        return items() >= before + len(written) and written

    bucket = open_bucket()
    lake.link.down = True
    written, sweeps = eventually(fill, retry=()), pool.metric("tierline_buffer_sweeps_total")
    # Only now, or a sweep that found the pool still empty could land among the writes.
    pool.configure(sweepInterval="10ms")
    age = pool.metric("tierline_buffer_oldest_unflushed_seconds")
    eventually(lambda: pool.metric("tierline_buffer_oldest_unflushed_seconds") > age + 5)
    assert pool.metric("tierline_buffer_sweeps_total") == sweeps
    assert pool.metric("tierline_memcached_items") >= len(written)
    lake.link.down = False
    eventually(lambda: pool.metric("tierline_memcached_bytes") == 0)
    assert pool.metric("tierline_memcached_up") == 2
    assert all(bucket.get(key) == body for key, body in written.items())
