"""What a slave sends to a key's owner, seen by a server that plays the shard."""

import asyncio
from types import SimpleNamespace

import pytest

from tierline.burstbuffer import store
from tierline.messages.config import Config, LiveConfig
from tierline.messages.flusher import LOOKUP, NOT_SERVING, PUT, Found
from tierline.rpc.address import listen
from tierline.rpc.client import RpcClient
from tierline.rpc.server import RpcServer
from tierline.store import ObjectInfo, StoreError, body_of
from tierline.store.errors import SlowDown

KEY = "k" * 32


class Owner:
    def __init__(self, address, client):
        self.address, self.heard, self.refusals, self.answers = address, [], [], asyncio.Event()
        self.config = LiveConfig(self.config_with([{"ordinal": 0, "journal": "j", "node": "n", "durable": True}]))
        self.store = store.BurstBufferStore(SimpleNamespace(config=self.config, client=client), "data", None)
        self.answers.set()

    def config_with(self, members):
        shards = [{"flusher": self.address, "memcached": ""}]
        pool = {"spec": {"mode": "ALW", "memory": "64Mi"}, "shards": shards, "layout": {"members": members}}
        origin = {"s3": {"endpoint": "http://127.0.0.1:1", "bucket": "lake", "anonymous": True}}
        dataset = {"spec": {"origin": origin, "access": "ReadWrite", "burstBufferPool": "fast"}}
        fields = {"namespace": "team", "key": KEY, "master": "", "datasets": {"data": dataset}, "pools": {"fast": pool}}
        return Config.model_validate(fields)

    async def write(self):
        self.heard.clear()
        return await self.store.put("key", body_of(b"body"), 4, {}, spill=False)

    async def look_up(self, _):
        self.heard.append("look-up")
        return Found()

    async def put(self, ask, body):
        assert [chunk async for chunk in body] == [b"body"]
        self.heard.append("unasked put" if ask.unasked else "put")
        await self.answers.wait()
        if self.refusals:
            raise self.refusals.pop()
        return ObjectInfo(ask.key, 4, "etag", 0.0)


@pytest.fixture
async def owner(monkeypatch):
    """One that has just taken a write, for as long as the test lasts."""
    monkeypatch.setattr(store, "_SERVING_SECONDS", 600)
    server = RpcServer(lambda: KEY)
    with listen("127.0.0.1:0") as listener:
        async with RpcClient(KEY) as client, server.serving(listener):
            owner = Owner(f"127.0.0.1:{listener.getsockname()[1]}", client)
            server.on_call(LOOKUP, owner.look_up)
            server.on_upload(PUT, owner.put)
            await owner.write()
            assert owner.heard == ["look-up", "put"]
            async with asyncio.timeout(30):
                while not client.has_channel(owner.address):
                    await owner.write()
            yield owner
            owner.answers.set()
            await owner.store.close()


async def test_a_write_is_sent_again_only_if_the_shard_did_not_serve(owner):
    owner.refusals.append(SlowDown("it may have been committed"))
    with pytest.raises(SlowDown):
        await owner.write()
    assert owner.heard == ["unasked put"]

    owner.refusals.append(StoreError.of(NOT_SERVING, 503, "waiting for the other shards"))
    assert (await owner.write()).etag == "etag"
    assert owner.heard == ["unasked put", "look-up", "put"]


async def test_a_write_to_a_silent_shard_ends_with_its_takeover(owner):
    owner.answers.clear()
    writing = asyncio.create_task(owner.write())
    assert not (await asyncio.wait([writing], timeout=0.3))[0]
    owner.config.set(owner.config_with([]))
    with pytest.raises(SlowDown, match="taken over"):
        await asyncio.wait_for(writing, 30)
