import asyncio
import time

import pytest

from tierline.store import StoreError
from tierline.store.errors import AccessDenied, InvalidArgument, NoSuchKey, ServiceUnavailable
from tierline.wire.client import RpcClient
from tierline.wire.config import Config, LiveConfig
from tierline.wire.daemon import open_daemon
from tierline.wire.notebook import FolderNotebook
from tierline.wire.rpc import Call, Download, Upload, is_signed, sign

ECHO, COUNT, TAKE = Call("echo", str, str), Download("count", int), Upload("take", str, int)


@pytest.fixture
async def daemon(tmp_path):
    config = LiveConfig(Config(namespace="team", key="right", master=""))
    async with open_daemon(config, FolderNotebook(tmp_path), "n1", "127.0.0.1:0") as daemon:
        yield daemon


async def test_errors_keep_their_class_and_code(daemon):
    async def echo(text):
        raise NoSuchKey("gone") if text == "known" else StoreError.of("EntityTooSmall", 400, "tiny")

    daemon.server.on_call(ECHO, echo)
    with pytest.raises(NoSuchKey, match="gone"):
        await daemon.client.call(daemon.address, ECHO, "known")
    with pytest.raises(StoreError) as raised:
        await daemon.client.call(daemon.address, ECHO, "other")
    assert (raised.value.code, raised.value.status) == ("EntityTooSmall", 400)


async def test_only_the_key_gets_in(daemon):
    daemon.server.on_call(ECHO, lambda text: asyncio.sleep(0, text))
    assert await daemon.client.call(daemon.address, ECHO, "hello") == "hello"
    async with RpcClient("wrong") as stranger:
        with pytest.raises(AccessDenied):
            await stranger.call(daemon.address, ECHO, "hello")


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


async def test_a_failed_upload_fails_at_both_ends(daemon):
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
        raise InvalidArgument("bad checksum")

    daemon.server.on_upload(TAKE, take)
    with pytest.raises(InvalidArgument, match="bad checksum"):
        await daemon.client.upload(daemon.address, TAKE, "name", body())
    assert isinstance(await asyncio.wait_for(outcome, 30), ServiceUnavailable)
