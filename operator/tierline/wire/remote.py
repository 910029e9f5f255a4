"""A `Store` that lives in another daemon. `service` names the kind of store and `bucket` one of them."""

from collections.abc import AsyncGenerator, Callable, Sequence

from msgspec import Struct

from tierline.store import ALWAYS, Attributes, Body, Chunk, Condition, ObjectInfo, Page, Part, Store
from tierline.wire.client import RpcClient
from tierline.wire.rpc import Call, Download, Empty, Upload
from tierline.wire.server import RpcServer

# Joining the parts of a large upload may copy all of it.
COMPLETE_TIMEOUT = 3600


class _Key(Struct, frozen=True):
    """The arguments of any operation on one key; each uses those that it needs."""

    bucket: str
    key: str
    upload: str = ""
    number: int = 0
    size: int = 0
    attributes: Attributes = {}
    condition: Condition = ALWAYS
    parts: list[Part] = []


class _Range(Struct, frozen=True):
    bucket: str
    info: ObjectInfo
    start: int
    stop: int


class _Listing(Struct, frozen=True):
    bucket: str
    prefix: str
    delimiter: str
    after: str
    limit: int


class _Methods:
    def __init__(self, service: str) -> None:
        self.head = Call(f"{service}.head", _Key, ObjectInfo)
        self.read = Download(f"{service}.read", _Range)
        self.list_page = Call(f"{service}.list_page", _Listing, Page)
        self.put = Upload(f"{service}.put", _Key, ObjectInfo)
        self.delete = Call(f"{service}.delete", _Key, Empty)
        self.begin_upload = Call(f"{service}.begin_upload", _Key, str)
        self.put_part = Upload(f"{service}.put_part", _Key, Part)
        self.list_parts = Call(f"{service}.list_parts", _Key, list[Part])
        self.complete_upload = Call(f"{service}.complete_upload", _Key, ObjectInfo)
        self.abort_upload = Call(f"{service}.abort_upload", _Key, Empty)


def serve_stores(server: RpcServer, service: str, store: Callable[[str], Store]) -> None:
    """Answer `RemoteStore`s. `store` finds a bucket's store, or raises a `StoreError`."""

    async def delete(ask: _Key) -> Empty:
        await store(ask.bucket).delete(ask.key)
        return Empty()

    async def abort_upload(ask: _Key) -> Empty:
        await store(ask.bucket).abort_upload(ask.key, ask.upload)
        return Empty()

    methods = _Methods(service)
    server.on_call(methods.head, lambda ask: store(ask.bucket).head(ask.key))
    server.on_download(methods.read, lambda ask: store(ask.bucket).read(ask.info, ask.start, ask.stop))
    server.on_call(
        methods.list_page, lambda ask: store(ask.bucket).list_page(ask.prefix, ask.delimiter, ask.after, ask.limit)
    )
    server.on_upload(
        methods.put, lambda ask, body: store(ask.bucket).put(ask.key, body, ask.size, ask.attributes, ask.condition)
    )
    server.on_call(methods.delete, delete)
    server.on_call(methods.begin_upload, lambda ask: store(ask.bucket).begin_upload(ask.key, ask.attributes))
    server.on_upload(
        methods.put_part, lambda ask, body: store(ask.bucket).put_part(ask.key, ask.upload, ask.number, body, ask.size)
    )
    server.on_call(methods.list_parts, lambda ask: store(ask.bucket).list_parts(ask.key, ask.upload))
    server.on_call(
        methods.complete_upload,
        lambda ask: store(ask.bucket).complete_upload(ask.key, ask.upload, ask.parts, ask.condition),
    )
    server.on_call(methods.abort_upload, abort_upload)


class RemoteStore:
    def __init__(self, client: RpcClient, address: str, service: str, bucket: str, timeout: float = 30) -> None:
        self._client, self._address, self._bucket, self._timeout = client, address, bucket, timeout
        self._methods = _Methods(service)

    async def head(self, key: str) -> ObjectInfo:
        return await self._client.call(self._address, self._methods.head, _Key(self._bucket, key), self._timeout)

    def read(self, info: ObjectInfo, start: int, stop: int) -> AsyncGenerator[Chunk, None]:
        ask = _Range(self._bucket, info, start, stop)
        return self._client.download(self._address, self._methods.read, ask, self._timeout)

    async def list_page(self, prefix: str, delimiter: str, after: str, limit: int) -> Page:
        ask = _Listing(self._bucket, prefix, delimiter, after, limit)
        return await self._client.call(self._address, self._methods.list_page, ask, self._timeout)

    async def put(
        self, key: str, body: Body, size: int, attributes: Attributes, condition: Condition = ALWAYS
    ) -> ObjectInfo:
        ask = _Key(self._bucket, key, size=size, attributes=attributes, condition=condition)
        return await self._client.upload(self._address, self._methods.put, ask, body)

    async def delete(self, key: str) -> None:
        await self._client.call(self._address, self._methods.delete, _Key(self._bucket, key), self._timeout)

    async def begin_upload(self, key: str, attributes: Attributes) -> str:
        ask = _Key(self._bucket, key, attributes=attributes)
        return await self._client.call(self._address, self._methods.begin_upload, ask, self._timeout)

    async def put_part(self, key: str, upload: str, number: int, body: Body, size: int) -> Part:
        ask = _Key(self._bucket, key, upload, number, size)
        return await self._client.upload(self._address, self._methods.put_part, ask, body)

    async def list_parts(self, key: str, upload: str) -> list[Part]:
        ask = _Key(self._bucket, key, upload)
        return await self._client.call(self._address, self._methods.list_parts, ask, self._timeout)

    async def complete_upload(
        self, key: str, upload: str, parts: Sequence[Part], condition: Condition = ALWAYS
    ) -> ObjectInfo:
        ask = _Key(self._bucket, key, upload, condition=condition, parts=list(parts))
        return await self._client.call(self._address, self._methods.complete_upload, ask, COMPLETE_TIMEOUT)

    async def abort_upload(self, key: str, upload: str) -> None:
        ask = _Key(self._bucket, key, upload)
        await self._client.call(self._address, self._methods.abort_upload, ask, self._timeout)
