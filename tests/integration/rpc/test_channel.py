"""Frequent calls share a connection, and behave as they do over HTTP."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager

import aiohttp
import pytest
from aiohttp import test_utils, web

from tests.support.link import Link
from tierline.rpc.address import listen
from tierline.rpc.calls import SMALL_MESSAGE, Call, Upload, sign, signatures
from tierline.rpc.client import RpcClient
from tierline.rpc.server import RpcServer
from tierline.rpc.tls import client_context
from tierline.store.errors import AccessDenied, InvalidArgument, NoSuchKey, ServiceUnavailable

ECHO, TAKE = Call("echo", str, str, frequent=True), Upload("take", str, bytes)


class Peer:
    """A server behind a link that can break, and a client. `posts` counts its calls over HTTP."""

    def __init__(self, client):
        self.client, self.key, self.heard = client, "right", []
        self.waiting, self.released, self.ended = asyncio.Event(), asyncio.Event(), asyncio.Event()

    @asynccontextmanager
    async def serving(self):
        server = RpcServer(lambda: self.key)
        send = self.client._send

        async def counted(*args):
            self.posts += 1
            return await send(*args)

        self.client._send, self.posts = counted, 0
        server.on_call(ECHO, self._echo)
        server.on_upload(TAKE, self._take)
        with listen("127.0.0.1:0") as listener, Link(listener.getsockname()[1]) as self.link:
            self.address = f"127.0.0.1:{self.link.port}"
            async with AsyncExitStack() as running:
                await running.enter_async_context(server.serving(listener))
                await self.open_channel()
                yield running

    async def call(self, text, timeout=30):
        return await self.client.call(self.address, ECHO, text, timeout)

    async def open_channel(self):
        async with asyncio.timeout(30):
            while (before := self.posts, await self.call("hello")) and self.posts > before:
                pass
        self.heard.clear()
        self.posts = 0

    async def start_slow_call(self):
        call = asyncio.create_task(self.call("slow"))
        await self.waiting.wait()
        return call

    async def _echo(self, text):
        self.heard.append(text)
        if text == "slow":
            self.waiting.set()
            await self.released.wait()
            self.ended.set()
        if error := {"missing": NoSuchKey("gone"), "bug": KeyError()}.get(text):
            raise error
        return text

    async def _take(self, _, body):
        return b"".join([chunk async for chunk in body])


@pytest.fixture
async def client():
    async with RpcClient("right") as client:
        yield client


@pytest.fixture
async def peer(client):
    peer = Peer(client)
    async with peer.serving():
        yield peer
        peer.released.set()


async def test_each_call_gets_its_own_answer_and_a_slow_one_holds_up_no_other(peer):
    slow, texts = await peer.start_slow_call(), [str(number) * number * 300 for number in range(100)]
    assert await asyncio.gather(*map(peer.call, texts)) == texts
    bodies = [b"", *[bytes([number]) * SMALL_MESSAGE for number in range(9)]]
    assert await asyncio.gather(*(peer.client.upload(peer.address, TAKE, "", body) for body in bodies)) == bodies
    peer.released.set()
    assert (await slow, peer.posts) == ("slow", 0)


async def test_what_is_too_long_goes_by_http(peer):
    assert len(await peer.call("x" * 5 * SMALL_MESSAGE)) == 5 * SMALL_MESSAGE
    assert await peer.client.upload(peer.address, TAKE, "", bytes(5 * SMALL_MESSAGE)) == bytes(5 * SMALL_MESSAGE)


async def test_errors_are_those_of_http_and_leave_it_open(peer):
    for text, error in (("missing", NoSuchKey), ("bug", ServiceUnavailable), (7, InvalidArgument)):
        with pytest.raises(error):
            await peer.call(text)
    with pytest.raises(ServiceUnavailable, match="nothing here answers"):
        await peer.client.call(peer.address, Call("other", str, str, frequent=True), "")
    assert (await peer.call("still"), peer.posts) == ("still", 0)


async def test_a_broken_channel_fails_its_calls_which_run_on_and_are_not_sent_again(peer):
    slow = await peer.start_slow_call()
    peer.link.down = True
    peer.link.down = False
    with pytest.raises(ServiceUnavailable):
        await slow
    peer.released.set()
    await asyncio.wait_for(peer.ended.wait(), 30)
    assert (await peer.call("next"), peer.heard) == ("next", ["slow", "next"])
    await peer.open_channel()


@pytest.mark.parametrize("cause", ["timeout", "drain"])
async def test_a_channel_in_doubt_takes_no_more_calls_but_ends_those_that_it_has(peer, cause):
    slow = await peer.start_slow_call()
    if cause == "drain":
        peer.client.drain(peer.address)
    else:
        with pytest.raises(ServiceUnavailable, match="timed out"):
            await peer.call("slow", 0.05)
    assert (await peer.call("next"), peer.posts) == ("next", 1)
    peer.released.set()
    assert await slow == "slow"


async def test_only_the_key_opens_one_and_a_changed_key_closes_it(peer):
    headers = {"X-Tierline-Signature": sign("wrong", "channel/open", b"")}
    async with aiohttp.ClientSession() as session:
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await session.ws_connect(
                f"https://{peer.address}/rpc/channel", headers=headers, ssl=client_context("right")
            )
        with pytest.raises(aiohttp.WSServerHandshakeError, match="503"):
            await session.ws_connect(
                f"http://{peer.address}/rpc/channel", headers=signatures("right", "channel/open", b"")
            )
    peer.key = "new"
    for error in (ServiceUnavailable, AccessDenied):
        with pytest.raises(error):
            await peer.call("hello")
    assert peer.heard == []


async def test_a_server_that_stops_first_answers_what_it_has(client):
    peer = Peer(client)
    async with peer.serving() as server:
        slow = await peer.start_slow_call()
        asyncio.get_running_loop().call_later(0.05, peer.released.set)
        await server.aclose()
        assert await slow == "slow"


async def test_a_peer_that_refuses_websockets_is_called_over_http_and_seldom_asked_for_a_channel(client):
    async def plain_http(http):
        methods.append(http.method)
        return web.Response(body=await http.read(), status=200 if http.method == "POST" else 405)

    app, methods = web.Application(), []
    app.router.add_route("*", "/rpc/{name}", plain_http)
    async with test_utils.TestServer(app) as server:
        for _ in range(50):
            assert await client.call(f"http://127.0.0.1:{server.port}", ECHO, "hello") == "hello"
    assert methods.count("POST") == 50
    assert 0 < methods.count("GET") < 10
