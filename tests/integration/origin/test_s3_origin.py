"""An S3 origin that rotates its keys, goes away, or does not behave as S3 does."""

import asyncio
import gzip
import hashlib
import random
import socket
import uuid
from contextlib import AsyncExitStack, suppress

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from tests.integration.origin.stores import MIB, body_of, get, listed, open_dataset, put, read, read_in_thread
from tests.support.processes import BIN, Process, eventually, free_port
from tests.support.relay import Relay
from tierline.messages.config import DatasetConfig
from tierline.origin.base import Guard
from tierline.origin.s3 import http, store
from tierline.store import Condition, ObjectInfo, Part, StoreError
from tierline.store.errors import (
    AccessDenied,
    NoSuchBucket,
    OutcomeUnknown,
    PreconditionFailed,
    ServiceUnavailable,
    SlowDown,
    VersionChanged,
)

DATA = random.Random(2).randbytes(MIB)
INFO = ObjectInfo("key", len(DATA), "v1", 0.0)
CREDENTIALS = {"accessKeyId": "the-key-id", "secretAccessKey": "the-secret"}
both_ways = pytest.mark.parametrize("read", [read, read_in_thread])


@pytest.fixture
async def opened():
    async with AsyncExitStack() as stack:

        async def opened(source, **s3):
            """An origin for a Dataset, or for a server that answers with the given function."""
            if callable(source):
                server = await stack.enter_async_context(RawTestServer(source))
                s3 = {"endpoint": str(server.make_url("/")), "bucket": "lake"} | (s3 or {"secretName": "lake"})
                source = {"spec": {"origin": {"s3": s3}}, "credentials": CREDENTIALS}
            origin = open_dataset(source)
            stack.push_async_callback(origin.close)
            return origin

        yield opened


async def test_only_the_prefix_is_seen(opened, shared_lake):
    for key in ("sales/2026/a", "sales-secret/b", "top"):
        shared_lake.put(key, b"x")
    origin = await opened(shared_lake.dataset("sales/"))
    assert await listed(origin) == ["2026/a"]
    await put(origin, "new", b"new")
    assert shared_lake.get("sales/new") == b"new"


async def test_credentials_change_while_it_is_open(opened, shared_lake):
    dataset = shared_lake.dataset("rotated/")
    origin = await opened(dataset | {"credentials": CREDENTIALS})
    with pytest.raises(AccessDenied, match="origin refuses") as refusal:
        await origin.check()
    assert "the-key-id" not in str(refusal.value)
    origin.reconfigure(DatasetConfig.model_validate(dataset))
    await origin.check()


async def test_a_missing_bucket_and_an_outage_are_named(opened, shared_lake):
    dataset = shared_lake.dataset()
    dataset["spec"]["origin"]["s3"]["bucket"] = f"none-{uuid.uuid4().hex}"
    origin = await opened(dataset)
    with pytest.raises(NoSuchBucket, match="the origin has no bucket"):
        await origin.check()
    shared_lake.link.down = True
    try:
        with pytest.raises(ServiceUnavailable, match="cannot be reached"):
            await origin.head("key")
    finally:
        shared_lake.link.down = False


def test_there_is_no_other_source_of_credentials(shared_lake, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "ambient")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "ambient")
    with pytest.raises(ServiceUnavailable, match="no credentials"):
        open_dataset({"spec": shared_lake.spec()})


async def test_keys_are_sent_as_written_and_a_public_bucket_gets_no_signature(opened):
    requests = []

    async def answer(request):
        requests.append((request.raw_path, request.headers.get("Authorization")))
        return web.Response(headers={"ETag": '"v1"'})

    origin = await opened(answer, anonymous=True)
    for key in ("a//b", "/a", "dir/", "a b+%2F"):
        await put(origin, key)
    assert requests == [(f"/lake/{path}", None) for path in ("a//b", "/a", "dir/", "a%20b%2B%252F")]


@both_ways
async def test_a_broken_read_resumes_where_it_stopped(opened, read):
    starts = []

    async def answer(request):
        start = request.http_range.start
        starts.append(start)
        if len(starts) == 2:
            return web.Response(status=503)
        headers = {"ETag": '"v1"', "Content-Range": f"bytes {start}-{MIB - 1}/{MIB}"}
        response = web.StreamResponse(status=206, headers=headers)
        response.content_length = MIB - start
        await response.prepare(request)
        await response.write(DATA[start : start + 150_000])
        request.transport.close()
        return response

    assert await read(await opened(answer), INFO) == DATA
    assert starts == sorted(starts)
    assert starts[-1] >= MIB - 150_000


async def test_a_thread_keeps_its_connection_until_the_server_closes_it_or_goes_silent(opened, monkeypatch):
    connections, silent = [], asyncio.Event()

    async def answer(request):
        connections.append(request.transport)
        if silent.is_set():
            await asyncio.Event().wait()
        return web.Response(body=DATA, headers={"ETag": '"v1"'})

    origin = await opened(answer)
    assert await read_in_thread(origin, INFO) == await read_in_thread(origin, INFO) == DATA
    assert connections[0] is connections[1]
    monkeypatch.setattr(store, "ATTEMPTS", 1)
    connections[0].close()
    assert await read_in_thread(origin, INFO) == DATA

    silent.set()
    monkeypatch.setattr(http, "_SILENCE", 0.05)
    with pytest.raises(ServiceUnavailable, match="timed out"):
        await read_in_thread(origin, INFO)


async def test_rclone_as_the_origin(opened, tmp_path):
    """It sends ranges with status 200, ignores conditions, and gives multipart uploads other ETags."""
    (tmp_path / "root" / "lake").mkdir(parents=True)
    port = free_port()
    command = [BIN / "rclone", "serve", "s3", tmp_path / "root", f"--addr=127.0.0.1:{port}"]
    command += [f"--auth-key={','.join(CREDENTIALS.values())}", f"--config={tmp_path}/none", f"--cache-dir={tmp_path}"]
    with Process(command, tmp_path / "log"):
        eventually(lambda: socket.create_connection(("127.0.0.1", port)).close() is None)
        s3 = {"endpoint": f"http://127.0.0.1:{port}", "bucket": "lake", "secretName": "lake"}
        origin = await opened({"spec": {"origin": {"s3": s3}}, "credentials": CREDENTIALS})
        writes = (put(origin, "a/key", DATA, condition=Condition(absent=True)) for _ in range(3))
        results = await asyncio.gather(*writes, return_exceptions=True)
        info, *losers = sorted(results, key=lambda result: isinstance(result, Exception))
        assert [type(loser) for loser in losers] == [PreconditionFailed] * 2
        assert await read(origin, info, 300_000, 700_001) == DATA[300_000:700_001]
        traits = await origin.probe("test")
        assert (traits.put_etags, traits.multipart_etags) == (True, False)
        assert not any((traits.fenced_puts, traits.fenced_completions, traits.fenced_deletes))
        assert await listed(origin) == ["a/key"]


@pytest.mark.parametrize(
    ("change", "trait"), [("put", "fenced_puts"), ("complete", "fenced_completions"), ("delete", "fenced_deletes")]
)
async def test_each_kind_of_change_is_probed_for_its_own_fence(opened, shared_lake, change, trait):
    """MinIO, for one, ignores a condition on a DELETE alone."""

    def ignore_conditions(request):
        if request.change == change and (request.header("if-match") or request.header("if-none-match")):
            return succeed

    async def succeed(forward):
        body = b'<Result><ETag>"any"</ETag></Result>'
        return b'HTTP/1.1 200 OK\r\nETag: "any"\r\nContent-Length: %d\r\n\r\n%b' % (len(body), body)

    with Relay(shared_lake.server.port) as relay:
        relay.rule, dataset = ignore_conditions, shared_lake.dataset()
        dataset["spec"]["origin"]["s3"]["endpoint"] = relay.url
        traits = await (await opened(dataset)).probe("test")
    assert [name for name, holds in traits._asdict().items() if not holds] == [trait]


@both_ways
async def test_a_server_that_ignores_ranges_and_conditions(opened, read):
    etag, methods = '"v1"', []

    async def answer(request):
        methods.append(request.method)
        return web.Response(body=DATA, headers={"ETag": etag})

    origin = await opened(answer)
    assert await read(origin, INFO, 300_000, 700_001) == DATA[300_000:700_001]
    etag = '"v2"'
    with pytest.raises(VersionChanged):
        await read(origin, INFO)
    with pytest.raises(PreconditionFailed):
        await put(origin, "key", condition=Condition(absent=True))
    assert "PUT" not in methods


def error(status, code, message=""):
    return web.Response(status=status, text=f"<Error><Code>{code}</Code><Message>{message}</Message></Error>")


NO_KMS = "User: arn:aws:sts::1:assumed-role/lake/tierline is not authorized to perform: kms:Decrypt on resource: key/1"
CAUSES = {
    "expired token": ((400, "ExpiredToken", "The provided token has expired."), "AccessDenied", "have expired"),
    "archived": ((403, "InvalidObjectState", "Not for this storage class"), "InvalidObjectState", "key is archived"),
    "no KMS right": ((403, "AccessDenied", NO_KMS), "AccessDenied", "kms:Decrypt"),
    "disabled key": ((400, "KMS.DisabledException", "key/1 is disabled"), "KMS.DisabledException", "is disabled"),
    "clock": ((403, "RequestTimeTooSkewed", "too large a difference"), "AccessDenied", "RequestTimeTooSkewed"),
    "region": ((400, "AuthorizationHeaderMalformed", "expecting 'eu-west-1'"), "AccessDenied", "eu-west-1"),
    "quoted keys": ((403, "Denied", "the-key-id/2026 with the-secret is barred"), "AccessDenied", "is barred"),
}


@pytest.mark.parametrize(("reply", "code", "cause"), CAUSES.values(), ids=list(CAUSES))
@both_ways
async def test_a_refusal_keeps_its_cause_and_quotes_no_key(opened, read, reply, code, cause):
    async def answer(request):
        return error(*reply)

    origin = await opened(answer)
    for attempt in (lambda: origin.head("key"), lambda: read(origin, INFO), lambda: put(origin, "key")):
        with pytest.raises(StoreError, match=cause) as caught:
            await attempt()
        assert (caught.value.code, caught.value.status // 100) == (code, 4)
        assert not [key for key in CREDENTIALS.values() if key in str(caught.value)]


@pytest.mark.parametrize("writes", [False, True], ids=["a read goes on", "a write is not sent again"])
async def test_credentials_that_lapse_early_are_replaced(opened, monkeypatch, writes):
    issued, arrivals = [], []

    async def answer(request):
        if request.path == "/credentials":
            issued.append(f"token-{len(issued)}")
            keys = {"AccessKeyId": "id", "SecretAccessKey": "secret", "Token": issued[-1]}
            return web.json_response(keys | {"Expiration": "2999-01-01T00:00:00Z"})
        arrivals.append(request.method)
        if request.headers["x-amz-security-token"] == "token-0":
            return error(400, "ExpiredToken")
        return web.Response(body=DATA, headers={"ETag": '"v1"'})

    async with RawTestServer(answer) as agent:
        monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", str(agent.make_url("/credentials")))
        origin = await opened(answer, podIdentity=True)
        if writes:
            with pytest.raises(SlowDown, match="ExpiredToken"):
                await put(origin, "key")
            assert arrivals == ["PUT"]
        assert await asyncio.gather(*(get(origin, "key") for _ in range(5))) == [DATA] * 5
    assert len(issued) == 2


@pytest.mark.parametrize("looked_up", [True, False], ids=["after a look-up", "after a listing"])
@both_ways
async def test_an_object_that_google_would_unpack_is_read_as_stored(opened, read, looked_up):
    packed = gzip.compress(DATA)

    async def answer(request):
        headers = {"x-goog-stored-content-encoding": "gzip", "x-goog-stored-content-length": str(len(packed))}
        if as_stored := "gzip" in request.headers["Accept-Encoding"]:
            headers |= {"Content-Encoding": "gzip", "ETag": '"v1"'}
        response = web.StreamResponse(headers=headers)
        await response.prepare(request)
        if request.method == "GET":
            with suppress(ConnectionError):
                await response.write(packed if as_stored else DATA)
        return response

    origin = await opened(answer)
    info = ObjectInfo("key", len(packed), "v1", 0.0)
    if looked_up:
        info = await origin.head("key")
        assert (info.size, info.attributes["content-encoding"]) == (len(packed), "gzip")
    assert await read(origin, info) == packed
    assert await read(origin, info, 300_000, 700_001) == packed[300_000:700_001]


async def test_no_other_server_is_invited_to_pack_an_object(opened):
    async def answer(request):
        response = web.Response(body=DATA, headers={"ETag": '"v1"'})
        response.enable_compression()
        return response

    assert await get(await opened(answer), "key") == DATA


async def test_neither_redirects_nor_proxies_are_followed(opened, monkeypatch):
    visits = []

    async def elsewhere(request):
        visits.append(request.path)
        return web.Response()

    async with RawTestServer(elsewhere) as other:

        async def answer(request):
            return web.Response(status=307, headers={"Location": str(other.make_url("/"))})

        monkeypatch.setenv("http_proxy", str(other.make_url("/")))
        monkeypatch.setenv("no_proxy", "")
        with pytest.raises(ServiceUnavailable, match="redirects"):
            await get(await opened(answer), "key")
    assert visits == []


CHANGES = {
    "small put": lambda origin: put(origin, "key"),
    "empty put": lambda origin: put(origin, "key", b""),
    "large put": lambda origin: put(origin, "key", DATA),
    "completion": lambda origin: origin.complete_upload("key", "upload", [Part(1, "0" * 32)]),
    "delete": lambda origin: origin.delete("key"),
}


@pytest.mark.parametrize("status", [None, 500, 503], ids=["no reply", "500", "503 from a proxy"])
@pytest.mark.parametrize("change", CHANGES.values(), ids=list(CHANGES))
async def test_an_unanswered_change_is_sent_once_and_is_unknown(opened, monkeypatch, change, status):
    monkeypatch.setattr(http, "GRACE_SECONDS", 0)
    arrivals = []

    async def answer(request):
        await request.read()
        if request.path != "/lake/key":
            return web.Response(status=501 if request.query else 200, headers={"ETag": '"v1"'})
        arrivals.append(request.method)
        if not status:
            request.transport.abort()
        return web.Response(status=status or 200)

    origin = await opened(answer)
    await put(origin, "opens-a-connection")
    with pytest.raises(OutcomeUnknown) as caught:
        await change(origin)
    assert (len(arrivals), caught.value.status, caught.value.code) == (1, 503, "ServiceUnavailable")


@pytest.mark.parametrize("change", CHANGES.values(), ids=list(CHANGES))
async def test_a_change_that_found_no_server_or_was_told_to_slow_down_is_known_to_have_failed(opened, change):
    async def busy(request):
        await request.read()
        return web.Response(status=503, text="<Error><Code>SlowDown</Code></Error>")

    s3 = {"endpoint": f"http://127.0.0.1:{free_port()}", "bucket": "lake", "anonymous": True}
    for origin, kind in (
        (await opened(busy), SlowDown),
        (await opened({"spec": {"origin": {"s3": s3}}}), ServiceUnavailable),
    ):
        with pytest.raises(kind) as caught:
            await change(origin)
        assert type(caught.value) is kind


@pytest.mark.parametrize("size", [None, 0, 1, MIB], ids=["delete", "empty", "small", "large"])
async def test_the_gate_is_passed_last_once_the_connection_is_there(opened, size):
    """A process that is frozen while it connects must not send when it wakes."""
    whole, passes = [], iter(range(1 if size != MIB else 0))

    async def answer(request):
        await request.read()
        whole.append(request.path)
        return web.Response(status=501)

    async def gate():
        if next(passes, None) is None:
            raise ServiceUnavailable("deposed")

    origin, guard = await opened(answer), Guard(gate)
    with pytest.raises(ServiceUnavailable, match="deposed"):
        await (
            origin.delete("key", guard)
            if size is None
            else origin.put("key", body_of(DATA[:size]), size, {}, guard=guard)
        )
    await asyncio.sleep(0.1)
    assert "/lake/key" not in whole


async def test_a_completion_that_fails_after_its_200(opened):
    async def answer(request):
        return web.Response(text='<?xml version="1.0"?>\n  <Error><Code>InternalError</Code></Error>')

    with pytest.raises(ServiceUnavailable, match="InternalError"):
        await (await opened(answer)).complete_upload("key", "upload", [])


async def test_etags_that_are_no_md5_cannot_be_foreseen(opened):
    methods = []

    async def answer(request):
        methods.append(request.method)
        return web.Response(headers={"ETag": f'"{"0" * 32}"', "Content-Length": "0"})

    assert not (await (await opened(answer)).probe("test")).put_etags
    assert methods[-1] == "DELETE"


async def test_nor_can_those_of_a_server_without_multipart_uploads(opened):
    etag = ""

    async def answer(request):
        nonlocal etag
        if request.method == "PUT":
            etag = hashlib.md5(await request.read()).hexdigest()
        return web.Response(status=501 if request.query else 200, headers={"ETag": etag, "Content-Length": "0"})

    assert not (await (await opened(answer)).probe("test")).multipart_etags
