"""The answering side of `rpc`, with the probes and metrics that need neither the key nor TLS."""

import asyncio
import base64
import logging
import socket
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager, suppress

from aiohttp import ClientError, WSMsgType, web
from aiohttp.http import HttpProcessingError
from msgspec import DecodeError, msgpack
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from tierline.rpc.calls import (
    LENGTH_HEADER,
    REQUEST_HEADER,
    SIGNATURE_HEADER,
    SMALL_MESSAGE,
    Call,
    Download,
    Failure,
    Reply,
    Request,
    Upload,
    is_length_signed,
    is_signed,
)
from tierline.rpc.channel import CHANNEL, MAX_BATCH, Answered, Asked, Outbox, open_calls
from tierline.rpc.port import accepting
from tierline.rpc.tls import server_context
from tierline.store import Body, Chunk, StoreError, body_of
from tierline.store.errors import AccessDenied, InvalidArgument, ServiceUnavailable

log = logging.getLogger(__name__)

MAX_MESSAGE = 32 * 1024 * 1024
_UNSIGNED = "the call is not signed with this namespace's key, or its clock is far off"
_PLAIN = "this daemon takes calls only over TLS; a caller that does not use it is of an older release"
_SHUTDOWN_SECONDS = 1
_TLS_HANDSHAKE = b"\x16"
_Route = Callable[[web.Request], Awaitable[web.StreamResponse]]


class RpcServer:
    """Handlers may be added while it runs. One goes on to its end even if its caller hangs up."""

    def __init__(self, key: Callable[[], str], encrypted: Callable[[], bool] = lambda: True) -> None:
        """TLS is taken even if not `encrypted`, so that only the daemons need to know the setting."""
        self.ready = False
        self._key, self._encrypted = key, encrypted
        self._streams: dict[bytes, Callable[[socket.socket], Awaitable[object]]] = {}
        self._routes: dict[str, _Route] = {}
        # The same handlers, for calls that come on a channel.
        self._handlers: dict[str, Callable[[Asked], Awaitable[object]]] = {}
        self._channels: dict[asyncio.Transport, Outbox[Answered]] = {}
        self._answering: set[asyncio.Task[None]] = set()

    def on_call(self, method: Call[Request, Reply], handler: Callable[[Request], Awaitable[Reply]]) -> None:
        async def route(http: web.Request) -> web.StreamResponse:
            request = await self._receive(http, method.request)
            return web.Response(body=msgpack.encode(await handler(request)))

        self._routes[method.name] = route
        self._handlers[method.name] = lambda asked: handler(_decoded(asked.message, method.request))

    def on_download(self, method: Download[Request], handler: Callable[[Request], AsyncGenerator[Chunk, None]]) -> None:
        async def route(http: web.Request) -> web.StreamResponse:
            async with aclosing(handler(await self._receive(http, method.request))) as chunks:
                first = await anext(chunks, b"")  # a failure this early can still be told to the caller
                response = web.StreamResponse()
                try:
                    await response.prepare(http)
                    await response.write(first)
                    async for chunk in chunks:
                        await response.write(chunk)
                except Exception as error:
                    if not isinstance(error, StoreError | ConnectionError):
                        log.exception("%s failed", method.name)
                    if http.transport:
                        http.transport.abort()
                return response

        self._routes[method.name] = route

    def on_upload(self, method: Upload[Request, Reply], handler: Callable[[Request, Body], Awaitable[Reply]]) -> None:
        async def route(http: web.Request) -> web.StreamResponse:
            try:
                message = base64.b64decode(http.headers.get(REQUEST_HEADER, ""))
            except ValueError:
                message = b""
            request = self._open(http, method.request, message)
            return web.Response(body=msgpack.encode(await handler(request, _body(http))))

        self._routes[method.name] = route
        self._handlers[method.name] = lambda asked: handler(
            _decoded(asked.message, method.request), body_of(asked.body)
        )

    def on_stream(self, mark: bytes, handler: Callable[[socket.socket], Awaitable[object]]) -> None:
        """Hand over each connection that begins with this byte. Encrypting and checking the rest is up to `handler`."""
        self._streams[mark] = handler

    async def secure(self, sock: socket.socket, protocol: Callable[[], asyncio.Protocol]) -> None:
        """Run `protocol` over TLS, as the key is now."""
        await asyncio.get_running_loop().connect_accepted_socket(protocol, sock, ssl=server_context(self._key()))

    @asynccontextmanager
    async def serving(self, listener: socket.socket) -> AsyncIterator[None]:
        if self._encrypted():
            server_context(self._key())  # or the first call would wait for its imports
        app = web.Application(client_max_size=MAX_MESSAGE)
        app.router.add_post("/rpc/{name}", self._dispatch)
        app.router.add_get(f"/rpc/{CHANNEL}", self._serve_channel)
        app.on_shutdown.append(self._close_channels)
        app.router.add_get("/-/{probe:live|ready|metrics}", self._probe)
        runner = web.AppRunner(
            app,
            access_log=None,
            shutdown_timeout=_SHUTDOWN_SECONDS,
            max_field_size=65536,
            read_bufsize=256 * 1024,
            auto_decompress=False,  # or a body could be far longer than its Content-Length
        )
        await runner.setup()
        http = runner.server
        assert http

        async def take(first: bytes, sock: socket.socket) -> None:
            if handler := self._streams.get(first):
                sock.recv(1)
                await handler(sock)
            elif first == _TLS_HANDSHAKE:
                await self.secure(sock, http)
            else:
                await asyncio.get_running_loop().connect_accepted_socket(http, sock)

        try:
            async with accepting(listener, take):
                yield
        finally:
            await runner.cleanup()

    async def _receive(self, http: web.Request, kind: type[Request]) -> Request:
        length = http.content_length
        if length is None:
            raise AccessDenied("a call needs a Content-Length")
        if length > MAX_MESSAGE:
            raise web.HTTPRequestEntityTooLarge(MAX_MESSAGE, length)
        # Only a caller that has shown the key may fill memory.
        if length > SMALL_MESSAGE and not is_length_signed(
            self._key(), http.match_info["name"], length, http.headers.get(LENGTH_HEADER, "")
        ):
            raise AccessDenied(_UNSIGNED)
        return self._open(http, kind, await http.read())

    def _open(self, http: web.Request, kind: type[Request], message: bytes) -> Request:
        if not is_signed(self._key(), http.match_info["name"], message, http.headers.get(SIGNATURE_HEADER, "")):
            raise AccessDenied(_UNSIGNED)
        return _decoded(message, kind)

    async def _dispatch(self, http: web.Request) -> web.StreamResponse:
        name = http.match_info["name"]
        try:
            if self._encrypted() and not http.secure:
                raise ServiceUnavailable(_PLAIN)
            if name not in self._routes:
                raise ServiceUnavailable(f"nothing here answers {name}")
            return await self._routes[name](http)
        except StoreError as error:
            return web.Response(status=error.status, body=_encoded(error))

    async def _serve_channel(self, http: web.Request) -> web.StreamResponse:
        if self._encrypted() and not http.secure:
            return web.Response(status=503, body=_encoded(ServiceUnavailable(_PLAIN)))
        if not is_signed(self._key(), f"{CHANNEL}/open", b"", http.headers.get(SIGNATURE_HEADER, "")):
            return web.Response(status=403, body=_encoded(AccessDenied(_UNSIGNED)))
        channel = web.WebSocketResponse(timeout=0.1, compress=False, max_msg_size=MAX_BATCH)
        if not (transport := http.transport):
            return web.Response(status=503)
        try:
            await channel.prepare(http)
        except ConnectionError:  # the caller has left
            return web.Response(status=503)
        outbox = self._channels[transport] = Outbox(channel, msgpack.encode)
        try:
            with suppress(AccessDenied, DecodeError):  # the caller falls back on HTTP, and is told the cause there
                while (message := await channel.receive()).type is WSMsgType.BINARY:
                    if self._encrypted() and not http.secure:
                        break
                    for asked in open_calls(self._key(), message.data):
                        self._answering.add(task := asyncio.create_task(self._answer(asked, outbox)))
                        task.add_done_callback(self._answering.discard)
        finally:
            del self._channels[transport]
        return channel

    async def _answer(self, asked: Asked, outbox: Outbox[Answered]) -> None:
        status, message = 500, b"the call failed"
        try:
            if asked.name not in self._handlers:
                raise ServiceUnavailable(f"nothing here answers {asked.name}")
            status, message = 200, msgpack.encode(await self._handlers[asked.name](asked))
        except StoreError as error:
            status, message = error.status, _encoded(error)
        except Exception:
            log.exception("%s failed", asked.name)
        finally:
            outbox.add(Answered(asked.id, status, message), len(message))

    async def _close_channels(self, _: web.Application) -> None:
        if self._answering:
            for task in (await asyncio.wait(self._answering, timeout=_SHUTDOWN_SECONDS))[1]:
                task.cancel()
            await asyncio.gather(*self._answering, return_exceptions=True)
        if sending := [outbox.sending for outbox in self._channels.values() if outbox.sending]:
            await asyncio.wait(sending, timeout=0.1)
        for transport in list(self._channels):
            transport.close()

    async def _probe(self, http: web.Request) -> web.Response:
        if http.match_info["probe"] == "metrics":
            return web.Response(body=generate_latest(), headers={"Content-Type": CONTENT_TYPE_LATEST})
        if http.match_info["probe"] == "ready" and not self.ready:
            return web.Response(status=503, text="not ready\n")
        return web.Response(text="ok\n")


def _decoded(message: bytes, kind: type[Request]) -> Request:
    try:
        return msgpack.decode(message, type=kind)
    except DecodeError as error:
        raise InvalidArgument(f"bad request: {error}") from error


def _encoded(error: StoreError) -> bytes:
    return msgpack.encode(Failure(error.code, str(error)))


async def _body(http: web.Request) -> AsyncIterator[bytes]:
    try:
        async for chunk in http.content.iter_any():
            yield chunk
    except (ConnectionError, ClientError, HttpProcessingError, web.RequestPayloadError) as error:
        raise ServiceUnavailable("the upload broke off") from error
