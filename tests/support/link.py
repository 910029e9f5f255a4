"""A relay on loopback that stands for the link to an origin: it counts, slows down and breaks."""

import asyncio
import re
import threading
import time

import uvloop

from tests.support.processes import free_port

_REQUEST_LINE = re.compile(rb"(GET|HEAD|PUT|POST|DELETE) (\S+) HTTP/1\.1\r\n")
_PIECE = 64 * 1024
_BURST_SECONDS = 0.02


class Link:
    """`rate` (bytes a second each way, shared by all connections) and `down` may be changed at any time."""

    def __init__(self, port, rate=None, host="127.0.0.1"):
        self.rate = rate
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.requests = []  # (method, target)
        self.body_bytes = 0  # of objects read; headers and listings do not count
        self._target, self._down = port, False
        self._free_at = {"up": 0.0, "down": 0.0}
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
        relays = asyncio.all_tasks() - {asyncio.current_task()}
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

        def on_request(data):
            nonlocal reading_object, in_body
            if line := _REQUEST_LINE.match(data):
                method, target = line[1].decode(), line[2].decode()
                self.requests.append((method, target))
                reading_object = method == "GET" and bool(re.match(r"/[^/?]+/[^?]", target))
                in_body = False

        def on_reply(data):
            nonlocal reading_object, in_body
            if not in_body:
                reading_object = reading_object and not re.match(rb"HTTP/1\.1 [^2]", data)
                _, in_body, data = data.partition(b"\r\n\r\n")
            self.body_bytes += len(data) if reading_object else 0

        self._writers |= {to_client, to_origin}
        await asyncio.gather(
            self._pump(from_client, to_origin, "up", on_request), self._pump(from_origin, to_client, "down", on_reply)
        )
        self._writers -= {to_client, to_origin}

    async def _pump(self, reader, writer, direction, observe):
        try:
            while (data := await reader.read(_PIECE)) and not self._down and not writer.is_closing():
                observe(data)
                if self.rate:
                    now = time.monotonic()
                    self._free_at[direction] = (
                        max(self._free_at[direction], now - _BURST_SECONDS) + len(data) / self.rate
                    )
                    await asyncio.sleep(self._free_at[direction] - now)
                writer.write(data)
                await writer.drain()
        except (OSError, RuntimeError):  # uvloop raises the latter on a closed transport
            pass
        finally:
            writer.close()
