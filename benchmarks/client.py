"""A light S3 client. It signs every request and compares every body; wrk, for rates, checks status and length."""

import json
import re
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection, HTTPResponse
from pathlib import Path
from urllib.parse import quote

from tests.support.serve import KEY_ID, SECRET
from tests.support.signing import signed_headers

MIB = 1024 * 1024
# A key, and the start and the end of a range of it.
Read = tuple[str, tuple[int, int] | None]
# The body that belongs to a key.
Content = Callable[[str], bytes | memoryview]

_SCRIPT = """
local all, turn = {%s}, 0
request = function() turn = turn %% #all + 1; return all[turn] end
done = function(s)
  local e = s.errors
  print("RESULT", s.requests, s.bytes, s.duration, e.connect + e.read + e.write + e.status)
end
"""


def _range(span: tuple[int, int] | None) -> dict[str, str]:
    return {"Range": f"bytes={span[0]}-{span[1] - 1}"} if span else {}


class Client:
    def __init__(self, url: str, bucket: str, keys: tuple[str, str] = (KEY_ID, SECRET), prefix: str = "") -> None:
        self._url, self._bucket, self._keys, self._prefix = url, bucket, keys, prefix
        self._host = url.removeprefix("http://")

    def get(self, key: str, span: tuple[int, int] | None = None) -> bytes:
        with self._connect() as connection:
            return self._send(connection, "GET", f"/{self._prefix}{key}", _range(span)).read()

    def write(self, keys: list[str], content: Content, connections: int = 8) -> None:
        def put(connection: HTTPConnection, key: str) -> None:
            self._send(connection, "PUT", f"/{self._prefix}{key}", body=bytes(content(key))).read()

        self._each(put, keys, connections)

    def read(self, keys: list[str], content: Content, connections: int = 1) -> float:
        """Seconds."""

        def check(connection: HTTPConnection, key: str) -> None:
            wanted, reply = memoryview(content(key)), self._send(connection, "GET", f"/{self._prefix}{key}")
            for at in range(0, len(wanted), MIB):
                assert reply.read(MIB) == bytes(wanted[at : at + MIB]), f"{key} is wrong at {at}"
            assert not reply.read(), f"{key} is too long"

        return self._each(check, keys, connections)

    def list_folder(self, folder: str, wanted: list[str]) -> float:
        """Seconds. The pages are searched, not parsed, so that the client costs little."""
        keys, token, started = [], "", time.perf_counter()
        query = f"delimiter=%2F&list-type=2&max-keys=1000&prefix={quote(f'{self._prefix}{folder}/', safe='')}"
        with self._connect() as connection:
            while True:
                page = self._send(connection, "GET", f"?{token}{query}").read().decode()
                keys += re.findall(rf"({folder}/[^<]+)</Key>", page.replace("%2F", "/"))
                if "<IsTruncated>true" not in page:
                    break
                token = f"continuation-token={quote(re.search('<NextContinuationToken>(.*?)<', page)[1], safe='')}&"
        seconds = time.perf_counter() - started
        assert keys == sorted(wanted), f"listed {len(keys)} keys"
        return seconds

    def script(self, path: Path, reads: list[Read]) -> Path:
        requests = []
        for key, span in reads:
            target = f"{self._bucket}/{key}"
            headers = signed_headers("GET", self._url + target, *self._keys, _range(span)) | {"Host": self._host}
            lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
            requests.append(json.dumps(f"GET {target} HTTP/1.1\r\n{lines}\r\n"))
        path.write_text(_SCRIPT % ",\n".join(requests))
        return path

    def wrk(self, script: Path, connections: int, seconds: int, core: int | None = None) -> tuple[int, int, float]:
        """Replies, bytes and seconds."""
        command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "30s", "-s", script, self._url]
        pinned = [] if core is None else ["taskset", "-c", str(core)]
        output = subprocess.run(pinned + command, check=True, capture_output=True, text=True).stdout
        replies, size, microseconds, errors = map(int, output.rpartition("RESULT")[2].split())
        assert not errors, output
        return replies, size, microseconds / 1e6

    def _connect(self) -> closing[HTTPConnection]:
        return closing(HTTPConnection(self._host, timeout=180))

    def _send(
        self, connection: HTTPConnection, method: str, tail: str, headers: dict | None = None, body: bytes = b""
    ) -> HTTPResponse:
        signed = signed_headers(method, self._url + self._bucket + tail, *self._keys, headers, body)
        connection.request(method, self._bucket + tail, body or None, signed)
        reply = connection.getresponse()
        assert reply.status in (200, 206), f"{method} {tail}: {reply.status} {reply.read()[:400]}"
        return reply

    def _each(self, action: Callable[[HTTPConnection, str], None], keys: list[str], connections: int) -> float:
        def work(first: int) -> None:
            with self._connect() as connection:
                for key in keys[first::connections]:
                    action(connection, key)

        started = time.perf_counter()
        with ThreadPoolExecutor(connections) as threads:
            list(threads.map(work, range(connections)))
        return time.perf_counter() - started
