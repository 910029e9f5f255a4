"""What the agent does on the wire."""

import random
import socket
import ssl
import threading
from http.client import HTTPResponse
from urllib.parse import urlsplit

import pytest
from botocore.exceptions import ClientError
from pyarrow.fs import S3FileSystem

from tests.support.agent import agent_in_process
from tests.support.clients import read
from tests.support.processes import tierline
from tierline.agent.shortcut import Shortcut

SIGNED = "Authorization: AWS4-HMAC-SHA256 Credential=job/20260101/us-east-1/s3/aws4_request, Signature=0\r\n"


def connect(site):
    return socket.create_connection(("127.0.0.1", site.agent.port), timeout=60)


def reply_of(sock):
    response = HTTPResponse(sock)
    response.begin()
    return response.status, response.read()


def exchange(site, head, body=b""):
    with connect(site) as sock:
        sock.sendall(head.encode() + b"\r\n" + body)
        return reply_of(sock)


@pytest.mark.parametrize("trailer", [b"", b"x-amz-checksum-crc32c:sOO8/Q==\r\n"], ids=["plain", "trailer"])
def test_signed_chunks_are_signed_anew_for_either_destination(site, trailer):
    theirs = b"0" * 64
    chunks = b"".join(b"%x;chunk-signature=%s\r\n%s\r\n" % (size, theirs, b"a" * size) for size in (65536, 1024))
    end = trailer and trailer + b"x-amz-trailer-signature:%s\r\n" % theirs
    body = chunks + b"0;chunk-signature=%s\r\n%s\r\n" % (theirs, end)
    head = f"{SIGNED}Content-Length: {len(body)}\r\nContent-Encoding: aws-chunked\r\n"
    head += "x-amz-decoded-content-length: 66560\r\nx-amz-content-sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
    head += "-TRAILER\r\nx-amz-trailer: x-amz-checksum-crc32c\r\n" if trailer else "\r\n"
    places = {"drafts": (site.lake, f"sales/drafts/{site.name}"), site.other: (site.other, site.name)}
    for name, (bucket, key) in places.items():
        status, text = exchange(site, f"PUT /{name}/{site.name} HTTP/1.1\r\n{head}", body)
        assert status == 200, text
        assert read(site.origin, bucket, key) == b"a" * 66560
        assert exchange(site, f"PUT /{name}/{site.name}-2 HTTP/1.1\r\n{head}", body.replace(b"400;", b"399;"))[0] == 400
        assert site.at_origin(key, bucket) == [key]


def test_the_body_is_asked_for_only_if_the_destination_wants_it(site):
    head = f"{site.name} HTTP/1.1\r\n{SIGNED}Content-Length: 4\r\nExpect: 100-continue\r\n\r\n"
    with connect(site) as sock:
        sock.sendall(f"PUT /drafts/{head}".encode())
        assert sock.recv(4096) == b"HTTP/1.1 100 Continue\r\n\r\n"
        sock.sendall(b"body")
        assert reply_of(sock)[0] == 200
        sock.sendall(f"PUT /sales/{head}".encode())
        assert sock.recv(4096).startswith(b"HTTP/1.1 403")


def test_the_jobs_own_hash_guards_its_body_and_half_a_body_is_never_stored(site):
    for bucket in ("drafts", site.other):
        key = site.name
        head = f"PUT /{bucket}/{key} HTTP/1.1\r\n{SIGNED}Content-Length: 4\r\n"
        if bucket == "drafts":  # SeaweedFS does not check it
            assert exchange(site, f"{head}x-amz-content-sha256: {'0' * 64}\r\n", b"body")[0] == 400
        with connect(site) as sock:
            sock.sendall(f"{head}\r\nbo".encode())
            sock.shutdown(socket.SHUT_WR)
            assert b"IncompleteBody" in reply_of(sock)[1]
    assert not site.at_origin(f"sales/drafts/{site.name}") + site.at_origin(site.name, site.other)


def test_a_reply_that_breaks_off_breaks_the_jobs_connection(site):
    async def short(forward):
        return b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\nnot a chunk\r\n"

    site.action = lambda request: short
    with pytest.raises(Exception, match="IncompleteRead"):
        read(site.s3, site.other, site.name)


def test_an_unsigned_request_goes_upstream_unsigned_whatever_its_host(site):
    site.origin.put_object(Bucket=site.lake, Key=f"sales/{site.name}", Body=b"private")
    host = f"Host: {site.stack.slaves[0].endpoint.removeprefix('http://')}\r\n"
    assert exchange(site, f"GET /{site.lake}/sales/{site.name} HTTP/1.1\r\n{host}")[0] == 403
    assert exchange(site, f"GET /sales/{site.name} HTTP/1.1\r\n{host}")[0] == 403
    sent = {(request.header("authorization"), request.header("host")) for request in site.from_agent()}
    assert sent == {("", f"127.0.0.1:{site.relay.port}")}


BAD = {
    "not HTTP": "hello\r\n",
    "a whole URL": "GET http://127.0.0.1/a/b HTTP/1.1\r\n",
    "not UTF-8": "GET /a/%ff HTTP/1.1\r\n",
    "a bare line feed": "GET /a/b HTTP/1.1\r\nA: b\nC: d\r\n",
    "two lengths": "PUT /a/b HTTP/1.1\r\nContent-Length: 1\r\nContent-Length: 2\r\n",
    "a huge head": f"GET /a/b HTTP/1.1\r\nA: {'b' * 70_000}\r\n",
}


@pytest.mark.parametrize("head", BAD.values(), ids=list(BAD))
def test_a_malformed_request_goes_nowhere(site, head):
    assert (exchange(site, head)[0], site.from_agent()) == (400, [])


def test_plain_reads_take_the_shortcut_and_get_what_the_router_would_give(site, monkeypatch):
    key, data = f"sales/{site.name}/day=1/é +%.bin", random.Random(0).randbytes(3_000_000)
    etag = site.origin.put_object(Bucket=site.lake, Key=key, Body=data, ContentLanguage="en")["ETag"]
    site.origin.put_object(Bucket=site.lake, Key=(plain := f"sales/{site.name}/plain"), Body=data)
    reads = [
        *({"Key": one, "Range": span} for one in (key, plain) for span in ("bytes=1-9", "bytes=5-", "bytes=3000000-")),
        {"Key": plain},
        {"Key": f"{key}-not"},
        {"Key": key, "IfNoneMatch": etag},
        {"Key": key, "IfMatch": '"other"'},
        {"Key": plain.removeprefix("sales/"), "Bucket": "sales"},
    ]
    answer, taken = Shortcut.answer, []

    def watched(*arguments):
        taken.append(True)
        taken[-1] = bool(outcome := answer(*arguments))
        return outcome

    def outcome(call, **options):
        try:
            reply = call(**{"Bucket": site.lake} | options)
        except ClientError as error:
            reply = error.response
        about = reply["ResponseMetadata"]
        headers = {
            name: text for name, text in about["HTTPHeaders"].items() if name not in ("date", "x-amz-request-id")
        }
        return about["HTTPStatusCode"], headers, reply["Body"].read() if "Body" in reply else None

    # Or a pause of this test would leave the agent with no connection, and it makes one only for the router.
    monkeypatch.setattr("tierline.agent.client._IDLE_SECONDS", 60)
    with agent_in_process(site.stack.slaves[0], site.relay.url, ["sales"]) as s3:
        s3.head_object(Bucket=site.lake, Key=plain), s3.head_object(Bucket=site.lake, Key=key)
        site.seen.clear()  # the origin has allowed both folders
        files = S3FileSystem(
            endpoint_override=s3.meta.endpoint_url, access_key="job", secret_key="job", region="us-east-1"
        )

        def outcomes():
            with files.open_input_file(f"{site.lake}/{plain}") as file:
                assert file.read() == data
            return [outcome(call, **one) for one in reads for call in (s3.get_object, s3.head_object)]

        monkeypatch.setattr(Shortcut, "answer", lambda *_: False)
        expected = outcomes()
        assert {status for status, _, _ in expected} == {200, 206, 304, 404, 412, 416}
        monkeypatch.setattr(Shortcut, "answer", watched)
        assert outcomes() == expected
    # A request that comes before its connection is back in the pool goes to the router, which adds another.
    assert taken.count(False) <= 2 < len(taken)
    assert not site.from_agent()


def test_a_client_that_wants_tls_is_turned_away_at_once_and_the_log_has_the_remedy(site):
    plain = socket.create_connection(("127.0.0.1", site.agent.port), timeout=20)
    with plain, pytest.raises((ssl.SSLError, ConnectionError)):
        ssl.create_default_context().wrap_socket(plain, server_hostname="localhost")
    assert "preferred_transfer_client" in site.agent.output()


def test_it_listens_on_loopback_alone():
    assert "loopback" in tierline("agent", "--listen=:0").stderr


def test_a_connection_that_gets_no_thread_is_refused_and_the_next_is_served(site, monkeypatch):
    def cannot_start(thread):
        raise RuntimeError("can't start new thread")

    with agent_in_process(site.stack.slaves[0], site.relay.url, ["sales"]) as s3:
        address = "127.0.0.1", urlsplit(s3.meta.endpoint_url).port
        with monkeypatch.context() as patch:
            patch.setattr(threading.Thread, "start", cannot_start)
            with socket.create_connection(address, timeout=30) as sock:
                assert b"limit of processes" in reply_of(sock)[1]
        s3.head_bucket(Bucket="sales")
