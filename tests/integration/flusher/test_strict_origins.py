"""Origins that refuse what SeaweedFS takes. Nothing is acknowledged that they would refuse for ever."""

import asyncio
import re
import threading

import pytest

from tests.integration.flusher.conftest import MIB, POOLED, SPEC, Bucket, code_of, data
from tests.support.processes import eventually
from tests.support.relay import Relay, refuse, until

EVEN, UNEVEN = [data(5 * MIB, 1), data(5 * MIB, 2), b"end"], [data(5 * MIB, 1), data(5 * MIB + 9, 2), b"end"]


def refusal(status, code, message):
    async def action(forward):
        body = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()
        return b"HTTP/1.1 %d Refused\r\nContent-Length: %d\r\n\r\n%b" % (status, len(body), body)

    return action


def has(request, header):
    return f"\r\n{header}".encode() in request.head.lower()


def object_lock(request):
    if request.method == "PUT" and not (has(request, "content-md5") or has(request, "x-amz-trailer")):
        return refusal(400, "InvalidRequest", "Content-MD5 OR x-amz-checksum- HTTP header is required")


def no_trailers(request):
    if has(request, "x-amz-trailer"):
        return refusal(501, "NotImplemented", "no trailers")


def even_parts():
    sizes = {}

    def rule(request):
        if upload := re.search(r"uploadId=([^&]+)", request.target):
            if request.method == "PUT":
                sizes.setdefault(upload[1], {})[int(re.search(r"partNumber=(\d+)", request.target)[1])] = len(
                    request.body
                )
            elif request.method == "POST" and len({size for _, size in sorted(sizes[upload[1]].items())[:-1]}) > 1:
                return refusal(400, "InvalidPart", "All non-trailing parts must have the same length.")

    return rule


@pytest.fixture
def relay(lake):
    with Relay(lake.server.port) as relay:
        yield relay


@pytest.fixture
def open_strict(pool, clients, lake, relay):
    def open_strict(rule, **spec):
        relay.rule, dataset = rule, lake.dataset(**POOLED)
        dataset["spec"]["origin"]["s3"]["endpoint"] = relay.url
        return Bucket(pool, clients, dataset, **spec)

    yield open_strict
    relay.down = False
    pool.wait_flushed()
    pool.configure(**SPEC)


@pytest.mark.parametrize("mode", ["ADW", "BLD", "ALW"])
@pytest.mark.parametrize("rule", [object_lock, no_trailers])
def test_a_body_has_a_checksum_where_one_is_demanded_and_a_trailer_only_there(open_strict, lake, mode, rule):
    bucket = open_strict(rule, mode=mode)
    etags = {
        "large": bucket.put("large", data(MIB + 1), ContentEncoding="br"),
        "parts": bucket.put_parts("parts", EVEN),
    }
    bucket.pool.wait_flushed()
    assert (lake.get("large"), lake.get("parts")) == (data(MIB + 1), b"".join(EVEN))
    stored = {key: lake.client.head_object(Bucket=lake.bucket, Key=key) for key in etags}
    assert {key: one["ETag"] for key, one in stored.items()} == etags
    assert stored["large"]["ContentEncoding"].split(",")[0] == "br"  # SeaweedFS leaves aws-chunked in


def test_a_flush_needs_no_trailer_and_follows_a_lock_that_is_turned_on_later(open_strict, relay, lake):
    bucket = open_strict(None)
    bucket.put_parts("key", EVEN)
    bucket.pool.wait_flushed()
    relay.rule = lambda request: object_lock(request) or no_trailers(request)
    bucket.put_parts("key", UNEVEN)
    bucket.put("large", data(MIB))
    bucket.pool.wait_flushed()
    assert (lake.get("key"), lake.get("large")) == (b"".join(UNEVEN), data(MIB))


def test_uneven_parts_get_the_refusal_of_an_origin_that_wants_even_ones(open_strict, relay, lake):
    bucket = open_strict(even_parts())
    assert code_of(lambda: bucket.put_parts("uneven", UNEVEN)) == "InvalidPart"
    relay.down = True
    bucket.put_parts("even", EVEN)
    relay.down = False
    bucket.pool.wait_flushed()
    assert (bucket.get("uneven"), lake.get("even")) == (None, b"".join(EVEN))


def test_uneven_parts_that_were_acknowledged_are_flushed_in_even_ones(open_strict, relay, lake):
    bucket = open_strict(None)
    relay.rule = even_parts()
    bucket.put_parts("key", UNEVEN)
    bucket.pool.wait_flushed()
    assert lake.get("key") == bucket.get("key") == b"".join(UNEVEN)
    assert code_of(lambda: bucket.put_parts("key", UNEVEN)) == "InvalidPart"


def test_a_delete_that_the_credentials_do_not_allow_is_not_acknowledged(open_strict):
    bucket = open_strict(lambda request: request.change == "delete" and refusal(403, "AccessDenied", "no"))
    bucket.put("key", b"body")
    assert code_of(lambda: bucket.delete("key")) == "AccessDenied"
    assert bucket.get("key") == b"body"


def hold_first(relay, key, change, released):
    """The key's next such change goes unanswered, and lands once `released` is set. Returns that request."""
    held, landing = [], []

    async def land(forward):
        await until(released)
        await forward()

    async def hang_up(forward):
        landing.append(asyncio.create_task(land(forward)))

    def rule(request):
        if (request.key, request.change) == (key, change) and not held:
            held.append(request)
            return hang_up

    relay.rule = rule
    return lambda: held[0]


@pytest.mark.parametrize("change", ["put", "complete", "delete"])
def test_a_flush_that_lands_however_late_fails_its_fence(open_strict, relay, lake, change):
    bucket, released = open_strict(None), threading.Event()
    lake.put("key", b"before")
    late = hold_first(relay, "key", change, released)
    match change:
        case "put":
            bucket.put("key", b"v1")
        case "complete":
            # An abort would stop it too, so none gets through.
            relay.rule = lambda request, hold=relay.rule: refuse if request.method == "DELETE" else hold(request)
            bucket.put_parts("key", [b"v1"])
        case "delete":
            bucket.delete("key")
    eventually(late, retry=IndexError)
    bucket.put("key", b"v2")
    bucket.pool.wait_flushed()
    released.set()
    assert eventually(lambda: late().status) == 412
    assert lake.get("key") == b"v2"


def test_a_listing_of_uploads_leaves_out_the_pools_own(open_strict, relay, lake):
    async def held(forward):
        await asyncio.to_thread(released.wait, 120)
        return await forward()

    def open_uploads(client, name):
        return {one["Key"]: one["UploadId"] for one in client.list_multipart_uploads(Bucket=name).get("Uploads", [])}

    bucket, released = open_strict(None, journal={"capacity": "7Mi"}), threading.Event()
    relay.rule = lambda request: held if request.change == "complete" else None
    try:
        bucket.put_parts("flushing", [b"part"])
        overflowing = bucket.begin("overflowing")
        bucket.send(overflowing, [data(8 * MIB)])
        eventually(lambda: open_uploads(lake.client, lake.bucket).keys() == {"flushing", "overflowing"})
        assert open_uploads(bucket.reader, bucket.name) == {"overflowing": overflowing["UploadId"]}
    finally:
        released.set()
    bucket.writer.abort_multipart_upload(**overflowing)
