"""Looks up, reads and lists the objects of one bucket, and waits out a slave that is away."""

import time
from collections.abc import Callable
from typing import Literal, TypeVar

import msgspec

from tierline.mount.http import Endpoint, Relay, Response
from tierline.mount.workers import Steps
from tierline.s3.file_messages import PARAMETER, Describe, FileRequest, List, Stat, Volume
from tierline.s3.headers import KNOWN_SIZE, OPEN, UNCHECKED, attributes_in, bare_etag, parse_date
from tierline.s3.replies import parse_error
from tierline.s3.signer import canonical_path
from tierline.store import Chunk, ObjectInfo, StoreError
from tierline.store.errors import NoSuchKey, VersionChanged, may_pass
from tierline.store.files import Entries, Entry

T = TypeVar("T")

FILE_CALL = f"{PARAMETER}=".encode()
_VOLUME_SECONDS = 5
_BY_NAME = b'%s: 1\r\n%s: 1\r\n%s: %%d\r\nIf-Match: "%%s"\r\n' % (UNCHECKED, OPEN, KNOWN_SIZE)
_RANGE_BY_NAME = _BY_NAME + b"Range: bytes=%d-%d\r\n"


class Backoff:
    """Pauses between attempts, until `seconds` after the first failure."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._pause, self._deadline = seconds, 0.0, 0.0

    def wait(self, error: StoreError) -> None:
        """Raises the error if it is a refusal, or if the time is up."""
        self._deadline = self._deadline or time.monotonic() + self._seconds
        if not may_pass(error) or time.monotonic() >= self._deadline:
            raise error
        time.sleep(self._pause)
        self._pause = min(2 * self._pause + 0.01, 0.5)


class Bucket:
    def __init__(self, endpoint: Endpoint, name: str, prefix: str = "", patience: float | None = None) -> None:
        """`prefix` is the part of it that is mounted."""
        self.endpoint, self.name, self._prefix = endpoint, name, prefix
        # For how many seconds a request that fails is tried again.
        self.patience = patience or endpoint.timeout
        self._volume: Volume | None = None
        self._volume_until = 0.0

    def path(self, key: str) -> bytes:
        return canonical_path(f"/{self.name}/{key}")

    def patiently(self, attempt: Callable[[], T]) -> T:
        """For what may be done twice."""
        backoff = Backoff(self.patience)
        while True:
            try:
                return attempt()
            except StoreError as error:
                backoff.wait(error)

    def volume(self, recent: bool = False) -> Volume:
        """As it was last seen, unless it must be `recent`."""
        if not self._volume or (recent and time.monotonic() > self._volume_until):
            self._volume = self.endpoint.finish(self.ask(Describe(self._prefix.removesuffix("/")), Volume))
            self._volume_until = time.monotonic() + _VOLUME_SECONDS
        return self._volume

    def stat(self, key: str, expect: Literal["", "file", "folder"] = "", fresh: bool = False) -> Entry | None:
        return self.endpoint.finish(self.stat_steps(Stat(key, expect, fresh)))

    def stat_steps(self, request: Stat, patient: bool = True) -> Steps[Entry | None]:
        try:
            return (yield from self.ask(request, Entry, patient))
        except StoreError as error:
            if error.code in (NoSuchKey.code, "NotAFolder"):
                return None
            raise

    def list_page(self, key: str, after: str = "", limit: int = 1000) -> Entries:
        return self.endpoint.finish(self.ask(List(key, after, limit), Entries))

    def ask(self, request: FileRequest, kind: type[T], patient: bool = True) -> Steps[T]:
        """A call that may be made twice."""
        backoff = Backoff(self.patience if patient else 0)
        while True:
            try:
                response = yield from self.endpoint.ask(self.path(""), FILE_CALL, msgspec.json.encode(request))
                if refused := refusal(response):
                    raise refused
                return msgspec.json.decode(response.body or b"", type=kind)
            except StoreError as error:
                backoff.wait(error)

    def check(self, key: str, etag: str, fetch: int) -> Steps[Response | None]:
        """Unless another version is the current one. With its first `fetch` bytes."""
        if fetch:
            lines = b'If-Match: "%s"\r\nRange: bytes=0-%d\r\n' % (etag.encode(), fetch - 1)
            response = yield from self._get(b"GET", key, lines, fetch)
            return response if response.status < 300 and response.length == fetch else None
        response = yield from self._get(b"HEAD", key, b"")
        return response if response.status == 200 and bare_etag(response.header(b"etag")) == etag else None

    def read(
        self, key: str, etag: str, size: int, start: int, stop: int, relay: Relay | None = None
    ) -> Steps[Chunk | None]:
        """Those bytes of that version, even if it has been replaced, or `VersionChanged`. None if they were relayed."""
        lines = _RANGE_BY_NAME % (size, etag.encode(), start, stop - 1)
        response = yield from self._get(b"GET", key, lines, stop - start, relay)
        if response.status >= 400 or (response.body is not None and len(response.body) != stop - start):
            raise VersionChanged(f"{key} has been replaced or deleted")
        return response.body

    def keep_open(self, key: str, etag: str, size: int) -> None:
        """Have the cache evict that version last, for a while."""
        self.endpoint.finish(self.endpoint.read(b"HEAD", self.path(key), b"", _BY_NAME % (size, etag.encode())))

    def _get(self, method: bytes, key: str, lines: bytes, size: int = 0, relay: Relay | None = None) -> Steps[Response]:
        backoff = None
        while True:
            try:
                response = yield from self.endpoint.read(method, self.path(key), b"", lines, size, relay)
                if response.status >= 300 and response.status not in (404, 412, 416) and (refused := refusal(response)):
                    raise refused
                return response
            except StoreError as error:
                backoff = backoff or Backoff(self.patience)
                backoff.wait(error)


def info_in(response: Response, key: str, size: int) -> ObjectInfo:
    modified = parse_date(response.header(b"last-modified")) or 0
    return ObjectInfo(key, size, bare_etag(response.header(b"etag")), modified, attributes_in(response.headers()))


def refusal(response: Response) -> StoreError | None:
    """A slow completion gives its error inside a 200."""
    found = parse_error(response.status, bytes(response.body or b""))
    return found.error() if found else None
