"""A link to an origin that passes whole requests, so that a rule can refuse one, lose its reply or make it late."""

import asyncio
import re
import time
from collections import defaultdict
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import parse_qs, unquote, urlsplit

from tests.support.link import Link
from tests.support.processes import eventually

BUSY = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n"
# However busy the machine is, a request that was passed on is not overtaken by one that follows this much later.
LATE_SECONDS = 0.5


@dataclass
class Request:
    method: str
    target: str
    head: bytes = field(repr=False)
    body: bytes = field(repr=False)  # as it was sent, with any chunk framing
    status: int | None = None  # the origin's, once it has answered

    @property
    def key(self):
        return unquote(urlsplit(self.target).path)[1:].partition("/")[2]

    def header(self, name):
        """In lower case, and empty if there is none."""
        return _header(self.head, name.encode()).decode()

    @property
    def change(self):
        """`put`, `complete` or `delete` if this is the request that changes an object, and otherwise None."""
        if "uploadId" in parse_qs(urlsplit(self.target).query):
            return "complete" if self.method == "POST" else None
        return {"PUT": "put", "DELETE": "delete"}.get(self.method) if self.key else None


class Relay(Link):
    """`down`, `delay` (seconds a round trip) and `rule` may be changed at any time. It neither paces nor counts.

    `rule(request)` returns None to let a request pass, or an action: `async action(forward)`, which returns the bytes
    of a reply, or None to hang up. `forward(after=0)` has the origin carry the request out, and can be awaited for its
    reply. Rules and actions run on the relay's thread.

    The changes of one key reach the origin one at a time. That makes their conditions atomic, as they are on S3:
    SeaweedFS by itself lets a conditional completion win beside another conditional write.
    """

    def __init__(self, port):
        self.delay, self.rule = 0.0, None
        self._forwarded = {}  # task: (key, when it is due)
        self._turns = defaultdict(asyncio.Lock)  # by key
        super().__init__(port)

    def wait_idle(self):
        """Until the origin has answered all that was passed on, late requests included."""
        eventually(lambda: not self._forwarded, interval=0.02)

    async def _relay(self, reader, writer):
        self._writers.add(writer)
        with suppress(OSError, EOFError, RuntimeError, asyncio.CancelledError), closing(writer):
            try:
                while not self.down and (reply := await self._answer(reader, writer)) and not writer.is_closing():
                    writer.write(reply)
                    await writer.drain()
            finally:
                self._writers.remove(writer)

    async def _answer(self, reader, writer):
        head = await reader.readuntil(b"\r\n\r\n")
        if _header(head, b"expect") == b"100-continue":
            writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        method, target, _ = head.decode("latin-1").split(" ", 2)
        request, rule, delay = Request(method, target, head, await _read_body(reader, head)), self.rule, self.delay
        if action := rule and rule(request):
            return await action(partial(self._forward, request))
        await asyncio.sleep(delay / 2)
        # A slow link must not deliver for a sender that is gone: only a rule makes a request late.
        if self.down or (delay and (reader.at_eof() or writer.is_closing())):
            return None
        reply = await self._forward(request)
        await asyncio.sleep(delay / 2)
        return reply

    def _forward(self, request, after=0.0):
        now = time.monotonic()
        overdue = [task for task, (key, due) in self._forwarded.items() if key and key == request.key and due <= now]
        task = asyncio.create_task(self._in_turn(request, after, overdue))
        self._forwarded[task] = request.change and request.key, now + max(after, LATE_SECONDS)
        task.add_done_callback(self._forwarded.pop)
        return task

    async def _in_turn(self, request, after, overdue):
        await asyncio.gather(asyncio.sleep(after), *overdue)
        async with self._turns[request.key] if request.change else nullcontext():
            return await self._exchange(request)

    async def _exchange(self, request):
        with suppress(OSError, EOFError):
            reader, writer = await asyncio.open_connection("127.0.0.1", self._target)
            with closing(writer):
                writer.write(request.head + request.body)
                status = 100
                while status == 100:
                    head = await reader.readuntil(b"\r\n\r\n")
                    status = int(head.split()[1])
                body = b"" if request.method == "HEAD" or status in (204, 304) else await _read_body(reader, head)
                request.status = status
                return head + body


async def refuse(forward):
    """An action: 503, and the origin never sees the request."""
    return BUSY


async def lose_reply(forward):
    """An action: the origin carries the request out, and then the connection closes."""
    await forward()


def late(seconds=LATE_SECONDS):
    """An action: the connection closes, and then the origin carries the request out."""

    async def action(forward):
        forward(after=seconds)

    return action


async def until(event):
    """Lets an action wait for a `threading.Event`."""
    while not event.is_set():
        await asyncio.sleep(0.01)


def _header(head, name):
    return found[1].strip().lower() if (found := re.search(rb"(?i)\r\n%b:([^\r]*)" % name, head)) else b""


async def _read_body(reader, head):
    if b"chunked" not in _header(head, b"transfer-encoding"):
        return await reader.readexactly(int(_header(head, b"content-length") or 0))
    pieces = [await reader.readuntil(b"\r\n")]
    while size := int(pieces[-1].partition(b";")[0], 16):
        pieces += [await reader.readexactly(size + 2), await reader.readuntil(b"\r\n")]
    while pieces[-1] != b"\r\n":  # trailers, up to an empty line
        pieces.append(await reader.readuntil(b"\r\n"))
    return b"".join(pieces)
