"""Both ends of the way that blocks take between slaves, with a tap on the wire."""

import asyncio
import random
import socket
from contextlib import AsyncExitStack, aclosing, suppress
from functools import partial
from types import SimpleNamespace

import pytest

from tierline.messages.slave import ReadBlock
from tierline.rpc.server import RpcServer
from tierline.slave import peer_blocks
from tierline.slave.peer_blocks import MARK, PeerBlocks, serve_blocks
from tierline.store import ObjectInfo
from tierline.store.errors import NoSuchKey
from tierline.store.loans import MemoryLoan

DATA = random.Random(0).randbytes(12 * 1024 * 1024)


def config(key="key", encryption=True):
    return SimpleNamespace(current=SimpleNamespace(key=key, encryption=encryption))


async def lend(request):
    yield DATA[request.start : request.start + 10]
    at = request.start + 10
    if request.info.key == "lost":
        raise NoSuchKey("it has been evicted")
    if request.info.key == "stalls":
        for at in range(10, 2_000_010, 100_000):
            yield DATA[at : at + 100_000]
            await asyncio.sleep(0.002)
        await asyncio.Event().wait()
    while at < request.stop:
        yield (loan := MemoryLoan(memoryview(DATA)[at : request.stop]))
        at += len(loan)


class Peer:
    def __init__(self):
        self.config, self.seen, self.connections, self.flowing = config(), bytearray(), 0, asyncio.Event()
        self.flowing.set()

    async def tap(self, target, reader, writer):
        async def pump(source, sink):
            with suppress(OSError):
                while await self.flowing.wait() and (data := await source.read(65536)):
                    self.seen += data
                    sink.write(data)
                    await sink.drain()
            sink.close()

        self.connections += 1
        far_reader, far_writer = await asyncio.open_connection(*target)
        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    async def read(self, caller, start=0, key="key"):
        request = ReadBlock("data", "origin", ObjectInfo(key, len(DATA), "etag", 0), start, len(DATA))
        return b"".join(
            [chunk async for chunk in caller.read(self.address, request, memoryview(bytearray(len(DATA) - start)))]
        )


def caller(**settings):
    return PeerBlocks(SimpleNamespace(config=config(**settings), client=None))


@pytest.fixture
async def peer():
    peer, server, listener = Peer(), RpcServer(lambda: "key"), socket.create_server(("127.0.0.1", 0))
    server.on_stream(MARK, partial(serve_blocks, peer.config, lend))
    async with AsyncExitStack() as stack:
        tap = await asyncio.start_server(partial(peer.tap, listener.getsockname()), "127.0.0.1")
        stack.callback(tap.close)
        await stack.enter_async_context(server.serving(listener))
        peer.address = f"127.0.0.1:{tap.sockets[0].getsockname()[1]}"
        yield peer


@pytest.mark.parametrize("encryption", [True, False])
async def test_blocks_share_a_connection_and_are_plain_only_without_encryption(peer, encryption):
    peer.config.current.encryption, reader = encryption, caller(encryption=encryption)
    assert await peer.read(reader) == DATA
    assert await peer.read(reader, 777) == DATA[777:]
    assert (peer.connections, DATA[-100:] in peer.seen, b"etag" in peer.seen) == (1, not encryption, not encryption)


async def test_a_reader_that_pauses_gets_every_byte_once(peer):
    reading = asyncio.create_task(peer.read(caller()))
    while not reading.done():
        peer.flowing.clear()
        await asyncio.sleep(0.05)
        peer.flowing.set()
        await asyncio.sleep(0.005)
    assert reading.result() == DATA


async def test_every_byte_that_came_before_a_stall_is_passed_on(peer):
    request, seen = ReadBlock("data", "origin", ObjectInfo("stalls", len(DATA), "etag", 0), 0, len(DATA)), b""
    async with aclosing(caller().read(peer.address, request, memoryview(bytearray(len(DATA))))) as chunks:
        while len(seen) < 2_000_010:
            seen += await anext(chunks)
    assert seen == DATA[:2_000_010]


@pytest.mark.parametrize(("served", "asked"), [(True, True), (True, False), (False, False)])
async def test_a_caller_with_another_key_gets_nothing(peer, monkeypatch, served, asked):
    peer.config.current.encryption, trusting = served, peer_blocks.client_context("key")
    monkeypatch.setattr(peer_blocks, "client_context", lambda _: trusting)
    assert await peer.read(caller(key="other", encryption=asked)) == b""


async def test_an_open_connection_follows_a_new_key_and_ends_once_encryption_is_on(peer):
    peer.config.current.encryption, plain, old = False, caller(encryption=False), caller()
    assert await peer.read(plain) == DATA
    peer.config.current.encryption = True
    assert (await peer.read(plain), await peer.read(old)) == (b"", DATA)
    peer.config.current.key = "new"
    assert (await peer.read(old), await peer.read(caller(key="new"))) == (b"", DATA)


async def test_a_peer_that_fails_is_asked_again_and_a_silent_one_is_not(peer, monkeypatch):
    reader = caller()
    assert await peer.read(reader, key="lost") == DATA[:10]
    assert await peer.read(reader) == DATA

    peer.flowing.clear()
    with monkeypatch.context() as patch:
        patch.setattr(peer_blocks, "PEER_TIMEOUT", 0.1)
        assert len(await peer.read(reader)) < len(DATA)
    assert peer.address in reader._shunned
