"""HTTP at the level of bytes: limits, slow and vanishing clients, stores that fail, and shutdown."""

import asyncio
import random
import socket
import threading
from contextlib import AsyncExitStack, aclosing, contextmanager
from http.client import HTTPResponse, IncompleteRead

import pytest
import uvloop
from prometheus_client import REGISTRY

from tests.support.processes import eventually
from tests.support.signing import signed_headers
from tierline.origin.files import FileOrigin
from tierline.rpc import outlet
from tierline.s3.limits import MAX_HEAD, MAX_XML, Timeouts
from tierline.s3.server import serve_s3
from tierline.store.errors import ServiceUnavailable, VersionChanged
from tierline.store.loans import MemoryLoan

MIB = 1024 * 1024


class Folder(FileOrigin):
    """A backend of one bucket. Keys that were looked up before are hits, and reads can be made to fail."""

    writable, lends = True, False

    def __init__(self, root):
        super().__init__(root, durable=False)
        self.root, self.known, self.failures, self.bytes_read, self.reading = root, {}, [], 0, 0
        self.go = threading.Event()
        self.go.set()

    def bucket(self, name, caller):
        return self

    def secret_for(self, access_key_id):
        return "secret"

    def head_now(self, key, want):
        return self.known.get(key)

    def read_now(self, info, start, stop):
        return [(self.root / info.key).read_bytes()[start:stop]]

    async def head(self, key):
        self.known[key] = await super().head(key)
        return self.known[key]

    async def lend(self, info, start, stop):
        async with aclosing(self.read(info, start, stop)) as chunks:
            async for chunk in chunks:
                while self.lends and len(chunk) > 1000:
                    yield (loan := MemoryLoan(chunk))
                    chunk = memoryview(chunk)[len(loan) :]
                yield chunk

    async def read(self, info, start, stop):
        self.reading += 1
        try:
            await asyncio.to_thread(self.go.wait)
            async for chunk in super().read(info, start, stop):
                if self.failures and self.bytes_read >= self.failures[0][0]:
                    raise self.failures.pop(0)[1]
                self.bytes_read += len(chunk)
                yield chunk
        finally:
            self.reading -= 1


class Client:
    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.stream = self.socket.makefile("rb")

    def send(self, *requests):
        self.socket.sendall(b"".join(requests))
        return self

    def reply(self, method="GET"):
        """The next reply, its body still unread."""
        response = HTTPResponse(self.socket, method=method)
        response.fp.close()
        response.fp = _KeptOpen(self.stream)
        response.begin()
        return response

    def refusal(self):
        response = self.reply()
        return response.status, response.read().partition(b"<Code>")[2].partition(b"<")[0].decode()

    def is_closed(self):
        try:
            return self.stream.read(1) == b""
        except ConnectionResetError:
            return True

    def close(self):
        self.stream.close()
        self.socket.close()


class _KeptOpen:
    def __init__(self, stream):
        self.read, self.readline, self.readinto = stream.read, stream.readline, stream.readinto
        self.close = self.flush = lambda: None


def head(method, target, body=b"", **headers):
    headers = {name.replace("_", "-"): str(value) for name, value in headers.items()}
    headers = signed_headers(method, f"http://localhost{target}", "pod", "secret", headers, body)
    if method in ("PUT", "POST") and "transfer-encoding" not in headers:
        headers.setdefault("content-length", len(body))
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"{method} {target} HTTP/1.1\r\nHost: localhost\r\n{lines}\r\n".encode()


class Endpoint:
    def __init__(self, root, timeouts):
        self.store, self.clients = Folder(root), []
        self._loop, self._stack = uvloop.new_event_loop(), AsyncExitStack()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        listener = socket.create_server(("127.0.0.1", 0))
        self.port = listener.getsockname()[1]
        self._run(self._stack.enter_async_context(serve_s3(self.store, listener, lambda: True, timeouts))).result()

    def connect(self):
        self.clients.append(Client(self.port))
        return self.clients[-1]

    def drain(self):
        return self._run(self._stack.aclose())

    def close(self):
        self.store.go.set()
        for client in self.clients:
            client.close()
        self.drain().result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop)


@contextmanager
def running(root, **timeouts):
    (root / "small").write_bytes(b"0123456789")
    with (root / "large").open("wb") as large:
        large.truncate(200 * MIB)
    endpoint = Endpoint(root, Timeouts(**timeouts))
    try:
        yield endpoint
    finally:
        endpoint.close()


@pytest.fixture
def endpoint(tmp_path, caplog):
    with running(tmp_path) as endpoint:
        yield endpoint
    assert [record for record in caplog.get_records("call") if record.exc_info] == []


def connections():
    return REGISTRY.get_sample_value("tierline_s3_connections")


def test_pipelined_requests_are_answered_in_order(endpoint):
    client = endpoint.connect()
    assert client.send(head("HEAD", "/b/small")).reply("HEAD").headers["Content-Length"] == "10"
    hit = head("GET", "/b/small", range="bytes=2-3")
    client.send(hit, head("PUT", "/b/new", b"data"), b"data", hit, head("GET", "/b/new"), head("GET", "/b/none"), hit)
    assert [client.reply().read() for _ in range(4)] == [b"23", b"", b"23", b"data"]
    assert client.refusal() == (404, "NoSuchKey")
    assert client.reply().read() == b"23"
    assert REGISTRY.get_sample_value("tierline_s3_requests_total", {"operation": "GetObject", "status": "206"}) == 3


def test_a_request_may_come_a_byte_at_a_time_and_half_close(endpoint):
    client = endpoint.connect()
    client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for byte in head("GET", "/b/small"):
        client.send(bytes([byte]))
    client.socket.shutdown(socket.SHUT_WR)
    assert client.reply().read() == b"0123456789"
    assert client.is_closed()


def test_a_hit_checks_as_much_as_a_miss(endpoint):
    client = endpoint.connect()
    etag = client.send(head("HEAD", "/b/small")).reply("HEAD").headers["ETag"]
    assert client.send(head("GET", "/b/small", if_none_match=etag)).reply().status == 304
    assert client.send(head("GET", "/b/small", range="bytes=1-1", if_range='"old"')).reply().read() == b"0123456789"
    assert client.send(head("GET", "/b/small", if_match='"old"')).refusal() == (412, "PreconditionFailed")
    assert client.send(head("GET", "/b/small", range="bytes=10-")).refusal() == (416, "InvalidRange")
    assert client.send(head("GET", "/b/small?acl")).refusal() == (501, "NotImplemented")
    assert client.send(head("GET", "/b/other").replace(b"other", b"small")).refusal() == (403, "SignatureDoesNotMatch")
    assert client.send(b"GET /b/small HTTP/1.1\r\nHost: localhost\r\n\r\n").refusal() == (403, "AccessDenied")
    assert endpoint.store.bytes_read == 0


@pytest.mark.parametrize("body", [b"", b"data"])
def test_expect_is_answered(endpoint, body):
    client = endpoint.connect().send(head("PUT", "/b/new", body, expect="100-continue"))
    assert client.stream.read(25) == b"HTTP/1.1 100 Continue\r\n\r\n"
    assert client.send(body).reply().status == 200


REFUSED = {
    "not HTTP": (b"\x16\x03\x01 hello", 400, "InvalidRequest"),
    "two lengths": (
        b"PUT /b/k HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n",
        400,
        "InvalidRequest",
    ),
    "large head": (b"GET / HTTP/1.1\r\nA: " + b"a" * MAX_HEAD + b"\r\n\r\n", 400, "RequestHeaderSectionTooLarge"),
    "endless header": (b"GET / HTTP/1.1\r\nA: " + b"a" * 4 * MIB, 400, "RequestHeaderSectionTooLarge"),
    "endless URL": (b"GET /" + b"a" * 4 * MIB, 400, "RequestHeaderSectionTooLarge"),
    "unsigned body": (b"PUT /b/k HTTP/1.1\r\nContent-Length: 99999999\r\n\r\n" + bytes(8 * MIB), 403, "AccessDenied"),
}


@pytest.mark.parametrize(("request_bytes", "status", "code"), REFUSED.values(), ids=list(REFUSED))
def test_a_refusal_reaches_a_client_that_is_still_sending(endpoint, request_bytes, status, code):
    client = endpoint.connect().send(request_bytes)
    assert client.refusal() == (status, code)
    assert client.is_closed()


@pytest.mark.parametrize(
    ("method", "target", "headers", "code"),
    [
        ("PUT", "/b/new", {"content_length": 5 * 1024**3 + 1, "expect": "100-continue"}, "EntityTooLarge"),
        ("PUT", "/b/new", {"transfer_encoding": "chunked"}, "MissingContentLength"),
        ("PUT", "/b/new", {"x_amz_meta_a": "a" * 2048}, "MetadataTooLarge"),
        ("PUT", "/b/new?uploadId=1&partNumber=10001", {}, "InvalidArgument"),
        ("POST", "/b?delete", {"content_length": MAX_XML + 1}, "MaxMessageLengthExceeded"),
        ("GET", "/b/" + "%C3%A9" * 513, {}, "KeyTooLongError"),
        ("GET", "/b/%FF", {}, "InvalidURI"),
        ("GET", "/b?max-keys=-1", {}, "InvalidArgument"),
        ("GET", "/b?list-type=2&continuation-token=%3F", {}, "InvalidArgument"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_request_past_a_limit_is_refused_before_its_body(endpoint, method, target, headers, code):
    assert endpoint.connect().send(head(method, target, **headers)).refusal()[1] == code


def test_a_header_added_after_signing_is_refused(endpoint):
    request = head("PUT", "/b/new").replace(b"\r\n\r\n", b"\r\nx-amz-copy-source: b/small\r\n\r\n")
    assert endpoint.connect().send(request).refusal() == (403, "AccessDenied")


def test_an_upload_that_breaks_off_leaves_nothing(endpoint, tmp_path):
    client = endpoint.connect().send(head("PUT", "/b/small", bytes(2 * MIB)), bytes(MIB))
    eventually(lambda: list(tmp_path.glob(".tierline/drafts/*")))
    client.close()
    eventually(lambda: connections() == 0)
    assert (tmp_path / "small").read_bytes() == b"0123456789"
    assert list(tmp_path.glob(".tierline/drafts/*")) == []


@pytest.mark.parametrize("lends", [False, True])
def test_a_slow_reader_holds_the_store_back_and_frees_it_by_leaving(endpoint, lends):
    endpoint.store.lends = lends
    client = endpoint.connect()
    client.send(head("GET", "/b/large")).reply().read(MIB)
    assert len(endpoint.connect().send(head("GET", "/b/large")).reply().read()) == 200 * MIB
    client.close()
    eventually(lambda: endpoint.store.reading == 0)
    assert endpoint.store.bytes_read < 250 * MIB


def test_a_change_before_the_first_byte_is_retried(endpoint):
    endpoint.store.failures = [(0, VersionChanged("changed"))] * 2
    assert endpoint.connect().send(head("GET", "/b/small")).reply().read() == b"0123456789"


def test_a_failure_is_an_error_at_first_and_a_broken_connection_later(endpoint):
    endpoint.store.failures = [(0, ServiceUnavailable("down")), (MIB, VersionChanged("changed"))]
    client = endpoint.connect()
    assert client.send(head("GET", "/b/large")).refusal() == (503, "ServiceUnavailable")
    with pytest.raises((IncompleteRead, ConnectionResetError)):
        client.send(head("GET", "/b/large")).reply().read()


@pytest.mark.parametrize(
    ("failures", "root"), [([], b"<CopyObjectResult"), ([(0, ServiceUnavailable("x"))], b"<Error")]
)
def test_a_long_copy_keeps_its_client_waiting(tmp_path, failures, root):
    with running(tmp_path, silence=0.05) as endpoint:
        endpoint.store.go.clear()
        endpoint.store.failures = list(failures)
        response = endpoint.connect().send(head("PUT", "/b/new", x_amz_copy_source="b/small")).reply()
        assert response.read(41).endswith(b"?>\n  ")
        endpoint.store.go.set()
        assert response.read().lstrip().startswith(root)


def test_connections_past_the_limit_are_told_so(tmp_path):
    with running(tmp_path, connections=2) as endpoint:
        first, second, third = (endpoint.connect() for _ in range(3))
        assert third.refusal() == (503, "SlowDown")
        assert first.send(head("GET", "/b/small")).reply().status == 200
        second.close()
        third.close()
        eventually(lambda: connections() == 1)
        assert endpoint.connect().send(head("GET", "/b/small")).reply().status == 200


def test_more_stalled_clients_than_threads_keep_nobody_from_a_loan(endpoint):
    endpoint.store.lends, data = True, random.Random(0).randbytes(12 * MIB)
    (endpoint.store.root / "lent").write_bytes(data)
    stalled = [endpoint.connect().send(head("GET", "/b/lent")).reply() for _ in range(outlet.THREADS + 1)]

    client = endpoint.connect().send(head("GET", "/b/lent"))
    assert client.reply().read() == stalled[0].read() == data


@pytest.mark.parametrize("lends", [False, True])
def test_clients_that_stall_are_dropped(tmp_path, lends):
    with running(tmp_path, idle=2, stalled=1) as endpoint:
        endpoint.store.lends = lends
        requests = head("PUT", "/b/new", b"data") + b"da", head("GET", "/b/large"), b"GET /b/sm", b""
        writer, _reader, halfway, silent = (endpoint.connect().send(request) for request in requests)
        assert writer.refusal() == (400, "RequestTimeout")
        assert halfway.is_closed()
        assert silent.is_closed()
        eventually(
            lambda: REGISTRY.get_sample_value("tierline_s3_dropped_connections_total", {"reason": "stalled"}) == 2
        )
        eventually(lambda: endpoint.store.reading == 0)


def test_shutdown_lets_requests_finish(endpoint, tmp_path):
    idle, writer = endpoint.connect(), endpoint.connect().send(head("PUT", "/b/new", b"data"), b"da")
    download = endpoint.connect().send(head("GET", "/b/large")).reply()
    drained = endpoint.drain()
    assert idle.is_closed()
    assert len(download.read()) == 200 * MIB
    assert not drained.done()
    assert writer.send(b"ta").reply().headers["Connection"] == "close"
    drained.result(60)
    assert (tmp_path / "new").read_bytes() == b"data"
