"""Replies that a slave gives only after 10 s, or only over a real network."""

import functools
import os
import random
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tierline.mount.bucket import Bucket
from tierline.mount.changes import Changes
from tierline.mount.http import Endpoint, FileRange
from tierline.mount.kernel import Kernel
from tierline.mount.protocol import OUT_HEADER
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
    def read(size):
        relay = functools.partial(Kernel(device.fileno()).relay, 7)
        return bucket.endpoint.finish(bucket.read("key", "etag", size, 0, size, relay))

    data, small = random.Random(0).randbytes(24 * 1024 * 1024), b"x" * 5000
    with open(tmp_path / "device", "wb") as device, answering(partial(data)) as bucket:
        assert read(len(data)) == data
        assert os.fstat(device.fileno()).st_size == 0
    with open(tmp_path / "device", "wb") as device, answering(partial(small)[:-1], partial(small)) as bucket:
        assert read(len(small)) is None
    assert (tmp_path / "device").read_bytes() == OUT_HEADER.pack(OUT_HEADER.size + 5000, 0, 7) + small


def test_an_error_inside_a_slow_200_fails_the_write():
    with answering(slow(b"<Error><Code>AccessDenied</Code></Error>")) as bucket, pytest.raises(AccessDenied):
        Changes(bucket).write("new", FileRange(0, 0, 0), {}, None, force=False)
