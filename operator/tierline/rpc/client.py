"""The calling side of `rpc`."""

import asyncio
import base64
import ssl
import time
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiohttp
from aiohttp.client_proto import ResponseHandler
from msgspec import DecodeError, msgpack

from tierline.rpc.calls import (
    REQUEST_HEADER,
    SIGNATURE_HEADER,
    SMALL_MESSAGE,
    Call,
    Download,
    Failure,
    Reply,
    Request,
    Upload,
    sign,
    signatures,
)
from tierline.rpc.channel import CHANNEL, Channel
from tierline.rpc.keep_alive import KeepAliveResponse
from tierline.rpc.tls import OTHER_KEY, client_context
from tierline.store import Body, Chunk, StoreError, exactly
from tierline.store.errors import AccessDenied, ServiceUnavailable

CONNECT_TIMEOUT = 2.0
# Longer than aiohttp keeps an idle connection.
DRAIN_SECONDS = 20.0
# Before a channel that could not be opened is tried again.
_REDIAL_SECONDS = 2.0


class _Connector(aiohttp.TCPConnector):
    """A node must accept within `CONNECT_TIMEOUT`. The handshake takes the daemon, and has as long as a reply has."""

    def _get_ssl_context(self, req: aiohttp.ClientRequest) -> None:
        return None

    async def _create_connection(self, req: aiohttp.ClientRequest, traces: Any, timeout: Any) -> ResponseHandler:
        async with asyncio.timeout(CONNECT_TIMEOUT):
            protocol = await super()._create_connection(req, traces, timeout)
        if isinstance(req.ssl, ssl.SSLContext):
            if not (plain := protocol.transport):
                raise aiohttp.ServerDisconnectedError
            async with asyncio.timeout(timeout.sock_read):
                protocol.transport = await self._loop.start_tls(plain, protocol, req.ssl)
        return protocol


class RpcClient:
    """An address is `host:port`, or `http://host:port` for a pod's own agent."""

    def __init__(self, key: str, connector: aiohttp.BaseConnector | None = None, encrypted: bool = True) -> None:
        self.key, self.encrypted = key, encrypted
        self._draining: dict[str, float] = {}
        # None while it is being opened, and for a while after that has failed.
        self._channels: dict[str, Channel | None] = {}
        self._channel_tasks: set[asyncio.Task[None]] = set()
        self._has_channels = connector is None
        # Pods change address, so names are looked up again soon.
        connector = connector or _Connector(limit=0, ttl_dns_cache=1)
        self._session = aiohttp.ClientSession(
            connector=connector, read_bufsize=256 * 1024, response_class=KeepAliveResponse
        )

    async def __aenter__(self) -> "RpcClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        self._has_channels = False
        for task in self._channel_tasks:
            task.cancel()
        await asyncio.gather(*self._channel_tasks, return_exceptions=True)
        await self._session.close()

    def drain(self, address: str) -> None:
        """Another process answers there now: use each kept-alive connection at most once more."""
        self._draining[address] = time.monotonic() + DRAIN_SECONDS
        if channel := self._channels.get(address):
            channel.retire()

    def draining(self, address: str) -> bool:
        return time.monotonic() < self._draining.get(address, 0.0)

    def has_channel(self, address: str) -> bool:
        """If so, the process there has not been seen to end or to miss a call."""
        channel = self._channels.get(address)
        return bool(channel and channel.usable)

    async def call(self, address: str, method: Call[Request, Reply], request: Request, timeout: float = 10) -> Reply:
        if method.frequent and (reply := await self._on_channel(address, method.name, request, b"", timeout)):
            return msgpack.decode(reply, type=method.reply)
        limits = aiohttp.ClientTimeout(total=timeout)
        async with self._post(address, method.name, request, limits) as response:
            return msgpack.decode(await response.read(), type=method.reply)

    async def download(
        self, address: str, method: Download[Request], request: Request, timeout: float = 30
    ) -> AsyncGenerator[bytes, None]:
        """`timeout` bounds each silence. A stream that breaks off raises."""
        limits = aiohttp.ClientTimeout(sock_read=timeout)
        async with self._post(address, method.name, request, limits) as response:
            async for chunk in response.content.iter_any():
                yield chunk

    async def upload(
        self,
        address: str,
        method: Upload[Request, Reply],
        request: Request,
        body: Body | bytes,
        timeout: float = 120,
        size: int | None = None,
    ) -> Reply:
        """`timeout` bounds the wait for the reply. If `body` raises, the handler's body does too.

        A body whose `size` is stated needs no framing, which spares a copy of it.
        """
        failures: list[Exception] = []
        if isinstance(body, bytes) and (reply := await self._on_channel(address, method.name, request, body, timeout)):
            return msgpack.decode(reply, type=method.reply)

        async def chunks(body: Body) -> AsyncIterator[Chunk]:
            try:
                async for chunk in exactly(body, size) if size else body:
                    yield chunk
            except Exception as error:
                failures.append(error)
                raise

        limits = aiohttp.ClientTimeout(sock_read=timeout)
        data = body if isinstance(body, bytes) else chunks(body)
        try:
            async with self._post(address, method.name, request, limits, data, size) as response:
                return msgpack.decode(await response.read(), type=method.reply)
        except ServiceUnavailable:
            if failures:  # aiohttp reports the body's own failure as a broken connection
                raise failures[0] from None
            raise

    async def _on_channel(self, address: str, name: str, request: object, body: bytes, timeout: float) -> bytes | None:
        """The reply, or None if nothing was sent. No call waits for a channel to open."""
        channel = self._channels.get(address)
        if not (channel and channel.usable):
            if (channel or address not in self._channels) and self._has_channels and not self.draining(address):
                self._channels[address] = None
                self._channel_tasks.add(task := asyncio.create_task(self._keep_channel(address)))
                task.add_done_callback(self._channel_tasks.discard)
            return None
        message = msgpack.encode(request)
        if max(len(message), len(body)) > SMALL_MESSAGE:
            return None
        try:
            answer = await channel.call(name, message, body, timeout)
        except (aiohttp.ClientError, TimeoutError) as error:
            raise _unanswered(address, name, error) from error
        if answer.status != 200:
            raise _failure(address, answer.status, answer.message)
        return answer.message

    async def _keep_channel(self, address: str) -> None:
        channel = None
        try:
            url, tls = self._route(address, f"/rpc/{CHANNEL}")
            async with asyncio.timeout(CONNECT_TIMEOUT):
                socket = await self._session.ws_connect(
                    url,
                    ssl=tls,
                    headers={SIGNATURE_HEADER: sign(self.key, f"{CHANNEL}/open", b"")},
                    timeout=aiohttp.ClientWSTimeout(ws_close=0.1),
                    max_msg_size=0,
                )
            channel = self._channels[address] = Channel(socket, lambda: self.key)
            if self.draining(address):
                channel.retire()
            try:
                await channel.run()
            finally:
                with suppress(TimeoutError):
                    await asyncio.wait_for(socket.close(), 0.2)
        except (aiohttp.ClientError, TimeoutError):
            await asyncio.sleep(_REDIAL_SECONDS)
        finally:
            if self._channels.get(address) is channel:
                del self._channels[address]

    @asynccontextmanager
    async def _post(
        self,
        address: str,
        name: str,
        request: object,
        limits: aiohttp.ClientTimeout,
        body: Body | bytes | None = None,
        size: int | None = None,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        message = msgpack.encode(request)
        headers = signatures(self.key, name, message)
        if self.draining(address):
            headers["Connection"] = "close"
        if body is not None:
            headers[REQUEST_HEADER] = base64.b64encode(message).decode()
        if size:
            headers["Content-Length"] = str(size)
        data = message if body is None else body
        try:
            async with await self._send(address, f"/rpc/{name}", headers, data, limits) as response:
                if response.status != 200:
                    raise _failure(address, response.status, await response.read())
                yield response
        except (aiohttp.ClientError, TimeoutError) as error:
            raise _unanswered(address, name, error) from error

    async def _send(
        self, address: str, path: str, headers: Mapping[str, str], data: object, limits: aiohttp.ClientTimeout
    ) -> aiohttp.ClientResponse:
        url, tls = self._route(address, path)
        return await self._session.post(url, data=data, headers=headers, timeout=limits, ssl=tls)

    def _route(self, address: str, path: str) -> tuple[str, ssl.SSLContext | bool]:
        if "://" not in address:
            address = f"{'https' if self.encrypted else 'http'}://{address}"
        return address + path, address.startswith("http://") or client_context(self.key)


def _unanswered(address: str, name: str, error: Exception) -> StoreError:
    if isinstance(error.__cause__, ssl.SSLCertVerificationError):
        return AccessDenied(f"{address} was not asked {name}: {OTHER_KEY}")
    return ServiceUnavailable(f"{address} did not answer {name}: {str(error) or 'timed out'}")


def _failure(address: str, status: int, reply: bytes) -> StoreError:
    try:
        failure = msgpack.decode(reply, type=Failure)
    except DecodeError:
        return ServiceUnavailable(f"{address} answered HTTP {status}: {reply[:200].decode(errors='replace')}")
    return StoreError.of(failure.code, status, failure.message)
