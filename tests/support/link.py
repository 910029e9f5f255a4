"""A TCP proxy that stands for the link to an origin: it counts, slows down and breaks."""

import asyncio
import re
import threading
import time

import uvloop

from tests.support.processes import free_port

_REQUEST_LINE = re.compile(rb"(GET|HEAD|PUT|POST|DELETE) (\S+) HTTP/1\.1\r\n")
_PIECE = 64 * 1024
_BURST_SECONDS = 0.02
_UNAVAILABLE = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


class _Pace:
    def __init__(self):
        self._free_at = 0.0

    def restart(self):
        self._free_at = time.monotonic()

    async def carry(self, size, rate):
        if rate:
            now = time.monotonic()
            self._free_at = max(self._free_at, now - _BURST_SECONDS) + size / rate
            await asyncio.sleep(self._free_at - now)


class Link:
    """These may be changed at any time:

    `rate`: bytes a second each way, shared by all connections. `connection_rate`: the same for each of them.
    `latency`: seconds before each request is passed on. `unavailable`: new requests get a 503. `down`: all are cut.
    `stall_after`: a reply that has carried this many bytes waits until that is lifted.
    """

    def __init__(self, port, rate=None, host="127.0.0.1"):
        self.rate, self.connection_rate, self.latency = rate, None, 0.0
        self.unavailable, self.stall_after = False, None
        self.refused = 0  # requests that got the 503
        self.most_connections = 0  # that were open at once
        self.stalled = 0  # replies that are waiting now
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.requests = []  # (method, target)
        self.body_bytes = 0  # of objects read; headers and listings do not count
        self._target, self._down = port, False
        self._up, self._back = _Pace(), _Pace()
        self._writers = set()
        self._loop = uvloop.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._server = self._run(asyncio.start_server(self._relay, host, self.port, backlog=1024))

    @property
    def down(self):
        return self._down

    @down.setter
    def down(self, down):
        self._down = down
        if down:
            self.reset()

    def reset(self):
        """Break every connection."""
        self._run(self._hang_up())

    def close(self):
        self._loop.call_soon_threadsafe(self._server.close)
        self.down = True
        self._run(self._end_relays())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _hang_up(self):
        for writer in list(self._writers):
            writer.transport.abort()

    async def _end_relays(self):
        while relays := asyncio.all_tasks() - {asyncio.current_task()}:
            await self._hang_up()
            for relay in relays:
                relay.cancel()
            await asyncio.gather(*relays, return_exceptions=True)

    async def _relay(self, from_client, to_client):
        try:
            if self._down:
                raise ConnectionError
            from_origin, to_origin = await asyncio.open_connection("127.0.0.1", self._target)
        except OSError:
            to_client.transport.abort()
            return
        reading_object = in_body = False
        carried, up, back = 0, _Pace(), _Pace()

        async def on_request(data):
            nonlocal reading_object, in_body, carried
            if line := _REQUEST_LINE.match(data):
                method, target = line[1].decode(), line[2].decode()
                self.requests.append((method, target))
                reading_object = method == "GET" and bool(re.match(r"/[^/?]+/[^?]", target))
                in_body, carried = False, 0
                if self.latency:
                    await asyncio.sleep(self.latency)
                if self.unavailable:
                    self.refused += 1
                    to_client.write(_UNAVAILABLE)
                    raise ConnectionError
                up.restart()
                back.restart()
            await up.carry(len(data), self.connection_rate)
            await self._up.carry(len(data), self.rate)

        async def on_reply(data):
            nonlocal reading_object, in_body, carried
            await self._stall(carried)
            carried += len(data)
            body = data
            if not in_body:
                reading_object = reading_object and not re.match(rb"HTTP/1\.1 [^2]", data)
                _, in_body, body = data.partition(b"\r\n\r\n")
            self.body_bytes += len(body) if reading_object else 0
            await back.carry(len(data), self.connection_rate)
            await self._back.carry(len(data), self.rate)

        self._writers |= {to_client, to_origin}
        self.most_connections = max(self.most_connections, len(self._writers) // 2)
        await asyncio.gather(
            self._pump(from_client, to_origin, on_request), self._pump(from_origin, to_client, on_reply)
        )
        self._writers -= {to_client, to_origin}

    async def _stall(self, carried):
        def held():
            return self.stall_after is not None and carried >= self.stall_after

        if held():
            self.stalled += 1
            while held():
                await asyncio.sleep(0.05)
            self.stalled -= 1

    async def _pump(self, reader, writer, admit):
        try:
            while (data := await reader.read(_PIECE)) and not self._down and not writer.is_closing():
                await admit(data)
                writer.write(data)
                await writer.drain()
        except (OSError, RuntimeError):  # uvloop raises the latter on a closed transport
            pass
        finally:
            writer.close()
