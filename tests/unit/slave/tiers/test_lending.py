import socket
from weakref import WeakSet

from tierline.rpc.zero_copy import LEAST, MAX_LENDERS, Lender, send_pages
from tierline.slave.blocks import allocate


def pages(frozen=True):
    buffer = allocate(LEAST)
    buffer[:], buffer.frozen = bytes(range(256)) * (LEAST // 256), frozen
    return memoryview(buffer)


def test_only_frozen_pages_are_lent_and_only_to_so_many_connections(monkeypatch):
    monkeypatch.setattr(Lender, "_lending", WeakSet())
    assert not Lender().may_lend(pages(frozen=False))
    lenders, late = [Lender() for _ in range(MAX_LENDERS)], Lender()
    assert all(one.may_lend(pages()) for one in lenders * 2)
    assert not late.may_lend(pages())
    lenders[0].release()
    assert late.may_lend(pages())
    assert not lenders[0].may_lend(pages())
    del late
    assert lenders[0].may_lend(pages())


def test_what_a_full_socket_did_not_take_reaches_no_other():
    for _ in range(2):
        ours, theirs = socket.socketpair()
        with ours, theirs:
            ours.setblocking(False)
            ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 10_000)
            sent = send_pages(ours.fileno(), pages()[7:])
            ours.shutdown(socket.SHUT_WR)
            assert 0 < sent < LEAST - 7
            assert theirs.recv(LEAST, socket.MSG_WAITALL) == pages()[7 : 7 + sent]
