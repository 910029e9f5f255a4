"""One client's HTTP/1.1 connection.

A cache hit is answered inside the parser's callback. Any other request joins a queue that one task works
through in order. That task is never cancelled because the client left: it finds out when it next reads or
writes, so a write that has all of its body always runs to its end.
"""

import asyncio
import logging
import secrets
from collections import deque
from collections.abc import Iterator
from contextlib import aclosing
from dataclasses import dataclass, field
from itertools import count
from time import perf_counter
from typing import cast

from httptools import HttpParserCallbackError, HttpParserError, HttpParserUpgrade, HttpRequestParser

from tierline.s3.errors import IncompleteBody, InvalidRequest
from tierline.s3.limits import MAX_HEAD, Timeouts
from tierline.s3.messages import Headers, Reply, Request
from tierline.s3.metrics import Metrics
from tierline.s3.reply_writer import ReplyWriter
from tierline.s3.request_buffer import RequestBuffer
from tierline.s3.router import Router
from tierline.s3.xml_documents import error_reply
from tierline.store import StoreError
from tierline.store.errors import SlowDown

log = logging.getLogger(__name__)

# Seconds for which input is discarded after the last reply. Closing at once would reset a client
# that is still sending, before it has read why it was refused.
_LINGER = 10


@dataclass
class ServerContext:
    """What the connections of one endpoint share."""

    api: Router
    timeouts: Timeouts
    connections: set["Connection"]
    metrics: Metrics
    date_line: bytes = b""
    draining: bool = False
    # Sixteen hexadecimal digits, from a start that no other endpoint is likely to come near.
    request_ids: Iterator[int] = field(default_factory=lambda: count(2**60 + secrets.randbits(62)))


class Connection(asyncio.Protocol):
    def __init__(self, context: ServerContext) -> None:
        self._context = context
        self._parser = HttpRequestParser(self)
        self._url = b""
        self._headers: Headers = {}
        self._unparsed = 0
        self._request_buffer: RequestBuffer | None = None
        self._queue: deque[Request | StoreError] = deque()
        self._task: asyncio.Task[None] | None = None
        self._owes_continue = False
        self._deaf = False
        self._input_ended = False
        self._lingering = False
        self._lost = False
        self._waited = 0
        self._unsent = 0

    # The transport's callbacks.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        # TLS cannot close one direction alone.
        self._half_closes = self._transport.can_write_eof()
        context = self._context
        self._reply_writer = ReplyWriter(self._transport, context.metrics)
        context.connections.add(self)
        if len(context.connections) > context.timeouts.connections:
            context.metrics.dropped["limit"] += 1
            self._refuse(SlowDown(f"this endpoint takes at most {context.timeouts.connections} connections"))

    def data_received(self, data: bytes) -> None:
        if self._deaf:
            return
        self._unparsed += len(data)
        try:
            self._parser.feed_data(data)
        except HttpParserUpgrade:
            self._refuse(InvalidRequest("this endpoint speaks only HTTP/1.1"))
        except HttpParserCallbackError:
            log.exception("a request failed")
            self._transport.abort()
        except HttpParserError as error:
            self._refuse(InvalidRequest(f"the request is not valid HTTP: {error}"))
        if self._unparsed > MAX_HEAD:
            self._refuse(_head_too_large())

    def eof_received(self) -> bool:
        self._input_ended = True
        self._stop_input(IncompleteBody("the client left before the end of its body"))
        return self._task is not None and self._half_closes

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = True
        self.eof_received()
        self.resume_writing()
        del self._parser  # it refers back to this connection, which would leave both to the garbage collector
        if not self._task:
            self._context.connections.discard(self)

    def pause_writing(self) -> None:
        self._reply_writer.block()

    def resume_writing(self) -> None:
        self._waited = 0
        self._reply_writer.unblock()

    # The parser's callbacks.

    def on_url(self, url: bytes) -> None:
        self._url += url

    def on_header(self, name: bytes, value: bytes) -> None:
        name, headers = name.lower(), self._headers
        headers[name] = headers[name] + b"," + value if name in headers else value

    def on_headers_complete(self) -> None:
        started = perf_counter()
        url, headers, parser = self._url, self._headers, self._parser
        self._url, self._headers, self._waited = b"", {}, 0
        if self._unparsed > MAX_HEAD and len(url) + sum(len(n) + len(v) + 4 for n, v in headers.items()) > MAX_HEAD:
            self._refuse(_head_too_large())
        self._unparsed = 0
        if self._deaf:
            return
        path, _, query = url.partition(b"?")
        context = self._context
        keep_alive, number = parser.should_keep_alive(), next(context.request_ids)
        request = Request(parser.get_method(), path, query, headers, keep_alive, None, "Other", number)
        if b"connection" in headers and (parser.should_upgrade() or parser.get_http_version() == "1.0"):
            request.keep_alive = False
        if headers.get(b"content-length", b"0") != b"0" or b"transfer-encoding" in headers:
            if parser.should_upgrade():  # the parser would skip its body
                return
            request.body = self._request_buffer = RequestBuffer(self._ask_for_body)
        elif not (self._task or self._reply_writer.blocked) and (reply := context.api.answer_now(request)):
            if not self._begin(request, reply, started):
                self._finish()
            return
        self._enqueue(request)

    def on_body(self, piece: bytes) -> None:
        self._unparsed = self._waited = 0
        self._context.metrics.received += len(piece)
        if self._request_buffer:
            self._request_buffer.add(piece)
            if self._request_buffer.full:
                self._transport.pause_reading()

    def on_message_complete(self) -> None:
        if self._request_buffer:
            self._request_buffer.end()
            self._request_buffer, self._headers = None, {}  # HTTP trailers are not the next request's headers

    # What the server calls.

    def tick(self) -> None:
        """Called each second, to drop a client that has kept the endpoint waiting for too long."""
        if self._lost:
            return
        unsent, timeouts = self._reply_writer.unsent, self._context.timeouts
        working = self._task and not unsent and not (self._request_buffer and self._request_buffer.waiting)
        self._waited = 0 if working or unsent != self._unsent else self._waited + 1
        self._unsent = unsent
        if self._waited <= (timeouts.stalled if unsent else _LINGER if self._lingering else timeouts.idle):
            return
        if unsent or self._task:
            self._context.metrics.dropped["stalled"] += 1
        if self._task and not unsent:
            self._stop_input(StoreError.of("RequestTimeout", 400, f"no more of the body came for {timeouts.idle} s"))
        else:
            self._transport.abort()

    def close_if_idle(self) -> None:
        if not (self._task or self._url):
            self._transport.close()

    def abort(self) -> asyncio.Task[None] | None:
        """The task that was cancelled, if any."""
        self._transport.abort()
        if self._task:
            self._task.cancel()
        return self._task

    # Answering.

    def _enqueue(self, item: Request | StoreError) -> None:
        self._queue.append(item)
        if self._task:
            self._transport.pause_reading()
        else:
            self._task = asyncio.create_task(self._work())

    def _refuse(self, error: StoreError) -> None:
        """Read no further, and end with this error once the earlier requests have their replies."""
        if not self._deaf:
            self._stop_input(error)
            self._enqueue(error)

    def _stop_input(self, error: StoreError) -> None:
        self._deaf = True
        if self._request_buffer:
            self._request_buffer.end(error)
            self._request_buffer = None

    def _ask_for_body(self) -> None:
        if not self._transport.is_closing():
            if self._owes_continue:
                self._owes_continue = False
                self._transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            self._transport.resume_reading()

    async def _work(self) -> None:
        reusable = False
        try:
            while self._queue:
                reusable = await self._serve(self._queue.popleft())
                if not reusable:
                    break
        except Exception as error:
            # Only a broken connection tells the client that what it got is not the whole object.
            self._transport.abort()
            if not isinstance(error, ConnectionError):
                self._context.metrics.dropped["broken_reply"] += 1
                log.warning("a reply broke off: %s", error, exc_info=not isinstance(error, StoreError))
        finally:
            self._task = None
            if self._lost:
                self._context.connections.discard(self)
            elif not reusable or self._deaf:
                self._finish()
            elif not self._transport.is_closing():
                self._transport.resume_reading()

    async def _serve(self, request: Request | StoreError) -> bool:
        """Whether the connection can take another request."""
        started = perf_counter()
        await self._reply_writer.room()
        if isinstance(request, StoreError):
            unread = Request(b"GET", b"", b"", {}, keep_alive=False, id=next(self._context.request_ids))
            return self._begin(unread, error_reply(request, unread.id), started)
        reply = await self._answer(request)
        if self._owes_continue or (isinstance(request.body, RequestBuffer) and not request.body.complete):
            request.keep_alive = False
        if reply.rest is None:
            return self._begin(request, reply, started)
        async with aclosing(reply.rest):
            reusable = self._begin(request, reply, started)
            await self._reply_writer.stream(reply, reply.rest)
        return reusable

    async def _answer(self, request: Request) -> Reply:
        self._owes_continue = request.headers.get(b"expect", b"").lower() == b"100-continue"
        if self._owes_continue and (not isinstance(request.body, RequestBuffer) or request.body.complete):
            self._ask_for_body()  # botocore misreads its next reply if this one comes without
        try:
            return await self._context.api.answer(request)
        except StoreError as error:
            return error_reply(error, request.id)
        except Exception:
            log.exception("%s %X failed", request.operation, request.id)
            return error_reply(StoreError("the request failed; the cache-slave's log says why"), request.id)

    def _begin(self, request: Request, reply: Reply, started: float) -> bool:
        """Whether the connection stays open after this reply."""
        context = self._context
        context.metrics.count(request.operation, reply.status, perf_counter() - started)
        if self._transport.is_closing():
            return False
        reusable = request.keep_alive and not context.draining
        date = context.date_line
        self._reply_writer.begin(request, reply, date if reusable else date + b"Connection: close\r\n")
        return reusable

    def _finish(self) -> None:
        self._stop_input(IncompleteBody("the request has been answered"))
        self._queue.clear()
        self._lingering, self._waited = True, 0
        if self._input_ended or len(self._context.connections) > self._context.timeouts.connections + 256:
            self._transport.close()
        elif not self._transport.is_closing():
            if self._half_closes:
                self._transport.write_eof()
            self._transport.resume_reading()


def _head_too_large() -> StoreError:
    return StoreError.of("RequestHeaderSectionTooLarge", 400, f"a request's head may have at most {MAX_HEAD} bytes")
