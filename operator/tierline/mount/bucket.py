"""Looks up, reads and lists the objects of one bucket, and waits out a slave that is away."""

import time
from collections.abc import Callable
from datetime import datetime
from functools import lru_cache
from typing import TypeVar
from urllib.parse import unquote_plus

from tierline.blocking_http.signer import canonical_path
from tierline.mount.http import Endpoint, Relay, Response
from tierline.mount.workers import Steps
from tierline.s3.errors import MalformedXML
from tierline.s3.headers import attributes_in, bare_etag, parse_date
from tierline.s3.limits import MAX_PAGE
from tierline.s3.sigv4 import canonical_query
from tierline.s3.xml_documents import parse
from tierline.store import Chunk, ObjectInfo, Page, StoreError
from tierline.store.errors import VersionChanged

T = TypeVar("T")

_parse_date = lru_cache(maxsize=1024)(parse_date)


class Backoff:
    """Pauses between attempts, until `seconds` after the first failure."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._pause, self._deadline = seconds, 0.0, 0.0

    def wait(self, error: StoreError) -> None:
        """Raises the error if it is a refusal, or if the time is up."""
        self._deadline = self._deadline or time.monotonic() + self._seconds
        if error.status < 500 or error.status == 501 or time.monotonic() >= self._deadline:
            raise error
        time.sleep(self._pause)
        self._pause = min(2 * self._pause + 0.01, 0.5)


class Bucket:
    def __init__(self, endpoint: Endpoint, name: str, patience: float | None = None) -> None:
        self.endpoint, self.name = endpoint, name
        # For how many seconds a request that fails is tried again.
        self.patience = patience or endpoint.timeout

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

    def head(self, key: str, attributes: bool = False) -> ObjectInfo | None:
        return self.endpoint.finish(self.head_steps(key, attributes))

    def head_steps(self, key: str, attributes: bool = False) -> Steps[ObjectInfo | None]:
        response = yield from self._get(b"HEAD", self.path(key), b"", b"")
        if response.status == 404:
            return None
        if response.length is None:
            raise StoreError(f"the endpoint does not state the size of {key}")
        return ObjectInfo(
            key,
            response.length,
            bare_etag(response.header(b"etag")),
            _parse_date(response.header(b"last-modified")) or 0,
            attributes_in(response.headers()) if attributes else {},
        )

    def read(self, key: str, etag: str, start: int, stop: int, relay: Relay | None = None) -> Chunk | None:
        """Those bytes of that version, or `VersionChanged`. None if they were relayed."""
        return self.endpoint.finish(self.read_steps(key, etag, start, stop, relay))

    def read_steps(self, key: str, etag: str, start: int, stop: int, relay: Relay | None = None) -> Steps[Chunk | None]:
        lines = b'If-Match: "%s"\r\nRange: bytes=%d-%d\r\n' % (etag.encode(), start, stop - 1)
        response = yield from self._get(b"GET", self.path(key), b"", lines, stop - start, relay)
        if response.status >= 400 or (response.body is not None and len(response.body) != stop - start):
            raise VersionChanged(f"{key} has been replaced or deleted")
        return response.body

    def list_page(self, prefix: str, delimiter: str = "", token: str | None = None, limit: int = MAX_PAGE) -> Page:
        """The page's `last` is the token for the next."""
        query = {"list-type": "2", "encoding-type": "url", "prefix": prefix, "max-keys": str(limit)}
        query |= {name: value for name, value in [("delimiter", delimiter), ("continuation-token", token)] if value}
        response = self.endpoint.finish(self._get(b"GET", self.path(""), canonical_query(query.items()), b""))
        if response.status != 200:
            raise refusal(response)
        tree = parse(bytes(response.body or b""))
        objects = [
            ObjectInfo(
                unquote_plus(one.findtext("Key", "")),
                int(one.findtext("Size", "")),
                bare_etag(one.findtext("ETag", "")),
                datetime.fromisoformat(one.findtext("LastModified", "")).timestamp(),
            )
            for one in tree.findall("Contents")
        ]
        prefixes = [unquote_plus(one.findtext("Prefix", "")) for one in tree.findall("CommonPrefixes")]
        return Page(objects, prefixes, tree.findtext("NextContinuationToken"))

    def first_names(self, prefix: str, count: int) -> list[str]:
        """At least `count` of the keys and prefixes directly in a folder, its marker included, or else all."""
        names: list[str] = []
        token = None
        while len(names) < count:
            page = self.list_page(prefix, "/", token, count)
            names += [info.key for info in page.objects] + page.prefixes
            if not (token := page.last):
                break
        return names

    def _get(
        self, method: bytes, path: bytes, query: bytes, lines: bytes, size: int = 0, relay: Relay | None = None
    ) -> Steps[Response]:
        backoff = None
        while True:
            try:
                response = yield from self.endpoint.read(method, path, query, lines, size, relay)
                if response.status < 300 or response.status in (404, 412, 416):
                    return response
                raise refusal(response)
            except StoreError as error:
                backoff = backoff or Backoff(self.patience)
                backoff.wait(error)


def refusal(response: Response) -> StoreError:
    code, message = "", f"the endpoint answered {response.status}"
    try:
        tree = parse(bytes(response.body or b""), "Error")
        code, message = tree.findtext("Code", code), tree.findtext("Message", message)
    except MalformedXML:
        pass
    # A slow copy or completion gives its error inside a 200.
    inner = {"PreconditionFailed": 412, "NoSuchKey": 404, "NoSuchUpload": 404, "AccessDenied": 403}.get(code, 500)
    return StoreError.of(code, response.status if response.status >= 300 else inner, message)
