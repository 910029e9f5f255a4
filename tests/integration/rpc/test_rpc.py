import asyncio
import gzip
import re
import ssl
import time
import tracemalloc
from contextlib import asynccontextmanager, closing

import pytest
from msgspec import msgpack

from tierline.messages.config import Config, LiveConfig
from tierline.rpc.address import listen
from tierline.rpc.calls import (
    LENGTH_HEADER,
    SIGNATURE_HEADER,
    SMALL_MESSAGE,
    Call,
    Download,
    Upload,
    is_signed,
    sign,
    sign_length,
)
from tierline.rpc.client import RpcClient
from tierline.rpc.server import MAX_MESSAGE
from tierline.rpc.tls import client_context, server_context
from tierline.runtime.daemon import open_daemon
from tierline.runtime.learned_state import FolderState
from tierline.store import StoreError
from tierline.store.errors import AccessDenied, InvalidArgument, NoSuchKey, ServiceUnavailable

ECHO, COUNT, TAKE = Call("echo", str, str), Download("count", int), Upload("take", str, int)
LARGE = "x" * (3 * SMALL_MESSAGE)


@pytest.fixture
async def daemon(tmp_path):
    config = LiveConfig(Config(namespace="team", key="right", master=""))
    async with open_daemon(config, FolderState(tmp_path), "n1", "127.0.0.1:0") as daemon:
        yield daemon


@pytest.fixture
def heard(daemon):
    """The texts that the daemon has echoed."""
    texts = []

    async def echo(text):
        texts.append(text)
        return text

    daemon.server.on_call(ECHO, echo)
    return texts


def signature(key, name, message):
    return {SIGNATURE_HEADER: sign(key, name, message)}


@asynccontextmanager
async def posting(daemon, target, headers):
    """Sends the head of a request. Yields the writer for its body, and a function that reads the reply's status."""
    reader, writer = await asyncio.open_connection(*daemon.address.split(":"), ssl=client_context("right"))

    async def status():
        return int((await asyncio.wait_for(reader.readline(), 30)).split()[1])

    with closing(writer):
        fields = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        writer.write(f"POST /rpc/{target} HTTP/1.1\r\nHost: daemon\r\n{fields}\r\n".encode())
        yield writer, status


async def test_errors_keep_their_class_and_code(daemon):
    async def echo(text):
        raise NoSuchKey("gone") if text == "known" else StoreError.of("EntityTooSmall", 400, "tiny")

    daemon.server.on_call(ECHO, echo)
    with pytest.raises(NoSuchKey, match="gone"):
        await daemon.client.call(daemon.address, ECHO, "known")
    with pytest.raises(StoreError) as raised:
        await daemon.client.call(daemon.address, ECHO, "other")
    assert (raised.value.code, raised.value.status) == ("EntityTooSmall", 400)


async def reconfigure(daemon, **fields):
    daemon.config.set(daemon.config.current.model_copy(update=fields))
    while (daemon.client.key, daemon.client.encrypted) != (daemon.config.current.key, daemon.config.current.encryption):
        await asyncio.sleep(0)


async def outcome(daemon, key, encrypted):
    async with RpcClient(key, encrypted=encrypted) as client:
        try:
            return await client.call(daemon.address, ECHO, "hello")
        except StoreError as error:
            return f"{error.status} {error}"


@pytest.mark.parametrize(
    ("encryption", "key", "tls", "expected"),
    [
        (True, "right", True, "hello"),
        (True, "right", False, "503 this daemon takes calls only over TLS"),
        (True, "wrong", True, "403 .* its certificate is not from the caller's key"),
        (True, "wrong", False, "503 this daemon takes calls only over TLS"),
        (False, "right", True, "hello"),
        (False, "right", False, "hello"),
        (False, "wrong", True, "403 .* its certificate is not from the caller's key"),
        (False, "wrong", False, "403 the call is not signed"),
    ],
)
async def test_only_the_key_gets_in_and_only_over_tls_unless_that_is_off(daemon, heard, encryption, key, tls, expected):
    await reconfigure(daemon, encryption=encryption)
    assert re.match(expected, await outcome(daemon, key, tls))
    assert heard == ["hello"] * (expected == "hello")


async def test_a_caller_that_trusts_the_certificate_still_needs_the_key(daemon, heard):
    message = msgpack.encode("hello")
    headers = {"Content-Length": len(message), **signature("wrong", "echo", message)}
    async with posting(daemon, "echo", headers) as (writer, status):
        writer.write(message)
        assert (await status(), heard) == (403, [])


async def test_the_key_changes_while_a_daemon_runs(daemon, heard):
    await daemon.client.call(daemon.address, ECHO, "before")
    await reconfigure(daemon, key="new")
    await daemon.client.call(daemon.address, ECHO, "after")
    assert (await outcome(daemon, "right", True)).startswith("403")
    assert heard == ["before", "after"]


async def test_memcached_cannot_pass_for_a_daemon(daemon):
    with pytest.raises(ssl.SSLCertVerificationError):
        await asyncio.open_connection(*daemon.address.split(":"), ssl=client_context("right", "memcached"))


@pytest.mark.parametrize("kind", ["call", "download"])
async def test_a_handshake_has_as_long_as_a_reply_and_no_longer(monkeypatch, kind):
    """The kernel accepts for a daemon that stands still."""
    monkeypatch.setattr("tierline.rpc.client.CONNECT_TIMEOUT", 0.2)
    with listen("127.0.0.1:0") as frozen:
        address, began = f"127.0.0.1:{frozen.getsockname()[1]}", time.monotonic()
        async with RpcClient("right") as client:
            asked = (
                client.call(address, ECHO, "", 0.5)
                if kind == "call"
                else anext(client.download(address, COUNT, 1, 0.5))
            )
            with pytest.raises(ServiceUnavailable, match=r"(?i)time"):
                await asyncio.wait_for(asked, 30)
    assert time.monotonic() - began >= 0.5


def test_a_signature_fits_one_call_for_a_while():
    signature = sign("key", "echo", b"a")
    assert is_signed("key", "echo", b"a", signature)
    assert not is_signed("key", "evict", b"a", signature)
    assert not is_signed("key", "echo", b"b", signature)
    assert not is_signed("key", "echo", b"a", sign("key", "echo", b"a", int(time.time()) - 3600))


@pytest.mark.parametrize(("chunks", "error"), [(0, NoSuchKey), (3, ServiceUnavailable)])
async def test_a_failed_download_never_looks_whole(daemon, chunks, error):
    async def count(number):
        for _ in range(number):
            yield b"x"
        raise NoSuchKey("gone")

    daemon.server.on_download(COUNT, count)
    with pytest.raises(error):
        _ = [chunk async for chunk in daemon.client.download(daemon.address, COUNT, chunks)]


async def test_a_downloads_timeout_does_not_fail_the_next_on_its_connection():
    """At some of these sizes, the reply's end is already there when a slow reader lets the connection go on."""

    async def read_twice(kib):
        connections, piece = [], b"x" * 1024

        async def serve(reader, writer):
            connections.append(writer)
            head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
            async for line in reader:
                if line == b"\r\n":
                    writer.write(head + b"400\r\n%s\r\n" % piece * kib + b"0\r\n\r\n")

        server = await asyncio.start_server(serve, "127.0.0.1", 0, ssl=server_context("key"))
        async with server, RpcClient("key") as client:
            address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
            for idle in (0, 3.2):
                await asyncio.sleep(idle)
                chunks = client.download(address, COUNT, kib, timeout=3)
                assert b"".join([await asyncio.sleep(0.05, chunk) async for chunk in chunks]) == piece * kib
            [kept_alive] = connections
            kept_alive.close()

    await asyncio.gather(*map(read_twice, range(512, 1024, 32)))


@pytest.mark.parametrize("size", [None, 9, 10])
async def test_a_failed_upload_fails_at_both_ends(daemon, size):
    started, outcome = asyncio.Event(), asyncio.Future()

    async def take(_, body):
        started.set()
        try:
            outcome.set_result([chunk async for chunk in body])
        except StoreError as error:
            outcome.set_result(error)
        return 0

    async def body():
        yield b"first"
        await started.wait()
        yield b"last"
        raise InvalidArgument("bad checksum")

    daemon.server.on_upload(TAKE, take)
    with pytest.raises(InvalidArgument, match="bad checksum"):
        await daemon.client.upload(daemon.address, TAKE, "name", body(), size=size)
    assert isinstance(await asyncio.wait_for(outcome, 30), ServiceUnavailable)


@pytest.mark.parametrize("length", [SMALL_MESSAGE, SMALL_MESSAGE + 1, MAX_MESSAGE])
async def test_a_message_of_any_length_needs_the_key(daemon, heard, length):
    text = "x" * (length - 5)
    assert len(msgpack.encode(text)) == length
    assert await daemon.client.call(daemon.address, ECHO, text, timeout=60) == text
    async with RpcClient("wrong") as stranger:
        with pytest.raises(AccessDenied):
            await stranger.call(daemon.address, ECHO, text, timeout=60)
    assert len(heard) == 1


@pytest.mark.parametrize(
    "signed", [("wrong", "echo", MAX_MESSAGE), ("right", "take", MAX_MESSAGE), ("right", "echo", 9)]
)
async def test_a_wrongly_signed_length_is_refused_before_the_body_comes(daemon, heard, signed):
    headers = {"Content-Length": MAX_MESSAGE, **signature("right", "echo", b"")}
    async with posting(daemon, "echo", headers | {LENGTH_HEADER: sign_length(*signed)}) as (_, status):
        assert await status() == 403


@pytest.mark.parametrize(
    ("headers", "refusal"),
    [
        ({"Content-Length": SMALL_MESSAGE + 1}, 403),
        ({"Content-Length": MAX_MESSAGE, LENGTH_HEADER: sign("right", "echo/length", b"%d" % MAX_MESSAGE, 1)}, 403),
        ({"Content-Length": MAX_MESSAGE + 1}, 413),
        ({"Transfer-Encoding": "chunked"}, 403),
        ({"Transfer-Encoding": "chunked", "Content-Length": 1}, 400),
    ],
)
async def test_a_call_that_cannot_be_right_is_refused_before_the_body_comes(daemon, heard, headers, refusal):
    async with posting(daemon, "echo", signature("right", "echo", b"") | headers) as (_, status):
        assert await status() == refusal


async def test_a_signed_length_does_not_stand_in_for_the_signature(daemon, heard):
    message = msgpack.encode(LARGE)
    headers = {"Content-Length": len(message), **signature("wrong", "echo", message)}
    async with posting(daemon, "echo", headers | {LENGTH_HEADER: sign_length("right", "echo", len(message))}) as sent:
        writer, status = sent
        writer.write(message)
        assert await status() == 403


@pytest.mark.parametrize("target", ["echo", "take", "unknown"])
async def test_a_refused_body_is_not_kept(daemon, heard, target):
    daemon.server.on_upload(TAKE, lambda *_: asyncio.sleep(0, 0))
    headers = {"Content-Length": MAX_MESSAGE, **signature("wrong", target, b"")}
    piece = bytes(MAX_MESSAGE // 128)
    tracemalloc.start()
    try:
        async with posting(daemon, target, headers) as (writer, status):
            for _ in range(128):
                writer.write(piece)
                await writer.drain()
            assert await status() == (503 if target == "unknown" else 403)
        assert tracemalloc.get_traced_memory()[1] < MAX_MESSAGE // 4
    finally:
        tracemalloc.stop()


async def test_a_body_is_not_decompressed(daemon, heard):
    message = msgpack.encode(LARGE)
    packed = gzip.compress(message)
    headers = {"Content-Length": len(packed), "Content-Encoding": "gzip"}
    async with posting(daemon, "echo", headers | signature("right", "echo", message)) as (writer, status):
        writer.write(packed)
        assert await status() == 403
