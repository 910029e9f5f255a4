"""An origin of a million keys. They are made up on request, since storing them would take longer than all tests."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest
from msgspec import msgpack

from tests.integration.slave.helpers import add_dataset, status
from tests.support.clients import read

COUNT = 1_000_000


class MadeUpBucket(BaseHTTPRequestHandler):
    """The keys 0000000, 0000001 and so on, each holding its own name."""

    protocol_version = "HTTP/1.1"

    def do_HEAD(self):
        self.answer(200, b"", 7)

    def do_GET(self):
        url = urlsplit(self.path)
        if not url.query:
            return self.answer(206, url.path[-7:].encode(), 7, {"Content-Range": "bytes 0-6/7"})
        query = dict(parse_qsl(url.query))
        first = int(query.get("continuation-token") or query.get("start-after") or -1) + 1
        stop = min(COUNT, first + int(query.get("max-keys", 1000)))
        self.server.listed += stop - first
        facts = '<ETag>"e"</ETag><Size>7</Size><LastModified>2026-01-01T00:00:00.000Z</LastModified>'
        page = "".join(f"<Contents><Key>{number:07d}</Key>{facts}</Contents>" for number in range(first, stop))
        page += f"<IsTruncated>{str(stop < COUNT).lower()}</IsTruncated>"
        page += f"<NextContinuationToken>{stop - 1}</NextContinuationToken>"
        body = f"<ListBucketResult>{page}</ListBucketResult>".encode()
        self.answer(200, body, len(body))

    def answer(self, code, body, length, headers=None):
        self.send_response(code)
        common = {"ETag": '"e"', "Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT", "Content-Length": length}
        for name, text in (common | (headers or {})).items():
            self.send_header(name, text)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def origin():
    with ThreadingHTTPServer(("127.0.0.1", 0), MadeUpBucket) as server:
        server.listed = 0
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_a_million_keys_are_readable_at_once_and_status_stays_small(stack, origin):
    s3 = {"endpoint": f"http://127.0.0.1:{origin.server_port}", "bucket": "lake", "anonymous": True}
    bucket, client = add_dataset(stack, {"spec": {"origin": {"s3": s3}}}), stack.slaves[0].s3

    assert read(client, bucket, "0999999") == b"0999999"
    last = client.list_objects_v2(Bucket=bucket, StartAfter="0999997")["Contents"]

    assert [entry["Key"] for entry in last] == ["0999998", "0999999"]
    assert origin.listed < COUNT / 2
    assert len(msgpack.encode(status(stack).datasets[bucket])) < 1000
    add_dataset(stack, {"spec": {"origin": {"path": str(stack.folder)}}})  # ends the counting before the origin goes
