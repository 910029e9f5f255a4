"""Replies that a slave gives only after 10 s, or only over a real network."""

import os
import random
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tierline.mount.bucket import Bucket
from tierline.mount.changes import Changes
from tierline.mount.http import Endpoint, Relay
from tierline.store import ObjectInfo
from tierline.store.errors import AccessDenied


@contextmanager
def answering(*replies):
    """A bucket whose endpoint gives each reply on a connection of its own."""

    def serve():
        for reply in replies:
            with listener.accept()[0] as connection:
                connection.recv(65536)
                connection.sendall(reply)

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as thread:
        listener.settimeout(60)
        served = thread.submit(serve)
        yield Bucket(Endpoint(f"http://127.0.0.1:{listener.getsockname()[1]}", "id", "secret", 60), "data")
        served.result()


def partial(data):
    return b"HTTP/1.1 206 Partial Content\r\nContent-Length: %d\r\n\r\n%s" % (len(data), data)


def slow(document):
    chunks = [b'<?xml version="1.0" encoding="UTF-8"?>\n', b" ", b" ", document, b""]
    framed = b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks)
    return b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n\r\n" + framed


def test_a_body_that_overflows_the_pipe_is_returned_and_half_a_body_is_never_relayed(tmp_path):
    data, small = random.Random(0).randbytes(24 * 1024 * 1024), b"x" * 5000
    with open(tmp_path / "device", "wb") as device, answering(partial(data)) as bucket:
        assert bucket.read("key", "etag", 0, len(data), Relay(device.fileno(), b"head")) == data
        assert os.fstat(device.fileno()).st_size == 0
    with open(tmp_path / "device", "wb") as device, answering(partial(small)[:-1], partial(small)) as bucket:
        assert bucket.read("key", "etag", 0, len(small), Relay(device.fileno(), b"head")) is None
    assert (tmp_path / "device").read_bytes() == b"head" + small


def test_a_slow_copy_gives_its_result_or_its_error_inside_a_200():
    source = ObjectInfo("old", 1, "etag", 0)
    done = slow(b'<CopyObjectResult><ETag>"copy"</ETag></CopyObjectResult>')
    with answering(done, slow(b"<Error><Code>AccessDenied</Code><Message>no</Message></Error>")) as bucket:
        assert Changes(bucket).write("new", source, {}, None, force=True) == "copy"
        with pytest.raises(AccessDenied):
            Changes(bucket).write("new", source, {}, None, force=True)
