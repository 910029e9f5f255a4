"""Messages are read alike however the network cuts them."""

import os
import socket
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tierline.blocking_http.bodies import Body
from tierline.blocking_http.connection import BadMessage, ReplyHead, Wire, parse_headers
from tierline.blocking_http.pool import Pool

REPLIES = (
    b"HTTP/1.1 100 Continue\r\n\r\n"
    b"HTTP/1.1 206 Partial Content\r\nETag: a\r\nContent-Length: 5\r\nX-Content-Length: 9\r\n\r\nfirst"
    b"HTTP/1.1 200 OK\r\ntransfer-encoding: Chunked\r\nKeep-Alive: 5\r\nA: b\r\n\r\n"
    b"3;x\r\nsec\r\n3\r\nond\r\n0\r\nT: 1\r\n\r\n"
    b"HTTP/1.1 404\r\nConnection: Close\r\ncontent-length:0\r\n\r\n"
    b"HTTP/1.0 200 OK\r\n\r\nlast"
)


def arriving(text, sizes):
    """A wire on which `text` comes in pieces of these sizes, and then all the rest."""
    left, sizes = bytearray(text), iter(sizes)

    def recv(most):
        piece = bytes(left[: min(most, next(sizes, most))])
        del left[: len(piece)]
        return piece

    return Wire(SimpleNamespace(recv=recv, setsockopt=lambda *_: None, settimeout=lambda _: None))


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 90), max_size=300))
def test_replies_in_any_pieces(sizes):
    wire, seen = arriving(REPLIES, sizes), []
    for _ in range(4):
        head = wire.reply_head()
        seen.append((head, b"".join(Body(wire, head.length, head.chunked))))
    assert seen == [
        (ReplyHead(206, b"ETag: a\r\nX-Content-Length: 9\r\n", 5, False, False), b"first"),
        (ReplyHead(200, b"A: b\r\n", None, True, False), b"second"),
        (ReplyHead(404, b"", 0, False, True), b""),
        (ReplyHead(200, b"", None, False, True), b"last"),
    ]


@pytest.mark.parametrize(
    "lines", [b"Content-Length: 1\r\nContent-Length: 1", b"Content-Length: -1", b"Transfer-Encoding: gzip"]
)
def test_a_reply_whose_end_is_in_doubt_is_refused(lines):
    with pytest.raises(BadMessage):
        arriving(b"HTTP/1.1 200 OK\r\n%s\r\n\r\n" % lines, []).reply_head()


def test_repeated_headers_are_joined():
    assert parse_headers(b"A: 1\r\nb:\t x:y \r\na:2\r\nC:") == {b"a": b"1,2", b"b": b"x:y", b"c": b""}


@pytest.mark.parametrize("line", [b"a", b": a", b"a : b", b" a: b", b"a: b\nc: d", b"a: b\rc", b"a: \0", b"\xe9: a"])
def test_a_malformed_header_is_refused(line):
    with pytest.raises(BadMessage):
        parse_headers(b"Host: x\r\n" + line)


@contextmanager
def connections(count):
    """A pool, and pairs of one of its wires and the server's end of it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        pool = Pool(f"http://127.0.0.1:{listener.getsockname()[1]}", idle=60)
        pairs = [(pool.connect(), listener.accept()[0]) for _ in range(count)]
        yield pool, *pairs
        for wire, far in pairs:
            wire.sock.close()
            far.close()


def test_a_write_gets_no_connection_that_is_closed_or_holds_more_than_its_reply():
    with connections(3) as (pool, (good, _), (closed, closer), (ahead, talker)):
        closer.close()
        talker.sendall(b"HTTP/1.1 204\r\n\r\nmore")
        assert closed.sock.recv(1) == b""
        ahead.reply_head()
        for wire in (good, closed, ahead):
            pool.keep(wire)
        assert [pool.take(repeatable=False) for _ in range(2)] == [good, None]


def test_what_one_reader_left_in_a_pipe_never_reaches_the_next():
    with connections(4) as (_, (first, first_sender), (gone, _), (second, second_sender), (target, reader)):
        # It hangs up between the head and the body.
        gone.sock.shutdown(socket.SHUT_WR)
        hung_up = SimpleNamespace(plain=True, sock=SimpleNamespace(sendall=len, fileno=gone.sock.fileno))
        first_sender.sendall(b"secret")
        with pytest.raises(BrokenPipeError):
            Body(first, 6).splice(hung_up, b"")
        second_sender.sendall(data := os.urandom(6))
        assert Body(second, 6).splice(target, b"")
        assert reader.recv(6, socket.MSG_WAITALL) == data
