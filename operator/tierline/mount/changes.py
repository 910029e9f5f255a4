"""Changes objects so that each change takes effect at most once, and is reported only if it is known to have.

A write is fenced by the state that it replaces, and carries a mark of its own in the object's metadata. After a lost
reply the key is looked up. With the mark there, the write is done. With the old state there, it is sent again behind
the same fence, so only one of the two can land. Another's mark may say which of the two came first.
Otherwise nobody can tell, and it fails. Every other change has an id, by which the slave knows it again.
"""

import errno
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from tierline.mount.bucket import FILE_CALL, Backoff, Bucket, refusal
from tierline.mount.errors import failure
from tierline.mount.http import FileRange, Response
from tierline.s3.file_messages import AnyChange, Remove, Stat
from tierline.s3.headers import bare_etag
from tierline.s3.limits import MAX_PARTS
from tierline.s3.messages import Headers
from tierline.s3.replies import parse_result
from tierline.s3.sigv4 import canonical_query
from tierline.s3.xml_documents import document, element
from tierline.store import Attributes, StoreError
from tierline.store.errors import OutcomeUnknown, ServiceUnavailable, may_pass
from tierline.store.files import MARK, Entry, IsAFolder
from tierline.store.marks import has_landed, same_write

T = TypeVar("T")
R = TypeVar("R")

MAX_SINGLE = 64 * 1024 * 1024
_PART = 16 * 1024 * 1024
_AT_ONCE = 8
_PUZZLES = 4
# In bytes a second. The slave is silent while the origin copies.
_SLOWEST_COPY = 10 * 1024 * 1024

# Sends the request that commits, with these conditions, and returns the new ETag.
Commit = Callable[[Headers], str]


class Overtaken(Exception):
    """Another writer came first, and nothing was written. Or this write `landed`, and another has built on it."""

    def __init__(self, current: Entry | None, landed: bool = False) -> None:
        self.current, self.landed = current, landed


class Changes:
    def __init__(self, bucket: Bucket, guard: Callable[[], None] = lambda: None) -> None:
        """`guard` raises if nothing may be changed now."""
        self._bucket, self._guard = bucket, guard

    def check_writable(self) -> None:
        if not self._bucket.volume(recent=True).writable:
            raise failure(errno.EROFS)

    def write(self, key: str, source: FileRange, attributes: Attributes, replaces: str | None, force: bool) -> str:
        """Store a file, and return the ETag.

        `replaces` is the ETag that the key has, or None if it is absent. If that is wrong the write is `Overtaken`,
        unless it is forced.
        """
        stored = _headers(attributes)
        if source.stop <= MAX_SINGLE:
            return self._commit(
                key, attributes, replaces, force, lambda fence: self._put(key, {}, stored | fence, source)
            )
        begun = self._bucket.patiently(lambda: self._send(b"POST", key, {"uploads": ""}, stored))
        upload = {"uploadId": _field(begun, "UploadId")}
        try:
            return self._commit(key, attributes, replaces, force, self._put_parts(key, upload, source))
        except Exception:
            with suppress(StoreError):
                self._send(b"DELETE", key, upload)
            raise

    def restamp(self, marker: Entry, attributes: Attributes) -> None:
        """Give a folder's marker other metadata, but never bring back one that has gone."""
        headers = _headers(attributes) | _fence(marker.etag)
        try:
            self._bucket.patiently(lambda: self._send(b"PUT", marker.key + "/", {}, headers))
        except StoreError as error:
            if error.status not in (404, 409, 412):
                raise

    def make(self, change: AnyChange, size: int = 0, landed: Callable[[], Entry | None] = lambda: None) -> Entry:
        """A change that leaves an entry, and may copy `size` bytes.

        A slave that has restarted knows no ids, and may refuse what it did itself. `landed` then finds the result.
        """
        return msgspec.json.decode(self._call(change, size, landed), type=Entry)

    def remove(self, change: AnyChange) -> None:
        self._call(change, 0, lambda: None)

    def _call(self, change: AnyChange, size: int, landed: Callable[[], Entry | None]) -> bytes:
        body = msgspec.json.encode(replace(change, id=uuid.uuid4().hex))
        backoff, in_doubt = Backoff(self._bucket.patience + size / _SLOWEST_COPY), False
        while True:
            self._guard()
            try:
                return bytes(self._exchange(b"POST", "", FILE_CALL, {}, body).body or b"")
            except StoreError as error:
                if in_doubt and error.status in (404, 409) and (entry := landed()):
                    return msgspec.json.encode(entry)
                if in_doubt and error.status == 412 and isinstance(change, Remove):
                    raise OutcomeUnknown(f"a delete of {change.key} got no answer, and it has changed since") from error
                in_doubt = in_doubt or isinstance(error, OutcomeUnknown)
                backoff.wait(error)

    def _commit(self, key: str, attributes: Attributes, replaces: str | None, force: bool, commit: Commit) -> str:
        backoff, in_doubt, puzzles = Backoff(self._bucket.patience), False, 0
        # A pool would have to ask the origin about a fence, and it is there for when the origin is slow or down.
        unfenced = force and self._bucket.volume().buffered
        while True:
            self._guard()
            try:
                return commit({} if unfenced else _fence(replaces))
            except StoreError as error:
                failed = error
            in_doubt = in_doubt or isinstance(failed, OutcomeUnknown)
            if not in_doubt and failed.status not in (404, 409, 412):
                backoff.wait(failed)
                continue
            try:
                current = self._bucket.endpoint.finish(self._bucket.stat_steps(Stat(key, "file", True), not unfenced))
            except StoreError as error:
                if not (unfenced and may_pass(error)):
                    raise
                backoff.wait(failed)
                continue
            if current and current.kind == "folder":
                raise IsAFolder(f"{key} has become a folder") from failed
            if current and same_write(attributes, current.attributes):
                return current.etag
            etag, found = (current.etag, current.attributes.get(MARK, "")) if current else (None, "")
            if etag == replaces:
                # The fence still holds, so a refusal met a state that came and went, or it has another cause.
                puzzles += failed.status < 500
                backoff.wait(ServiceUnavailable(str(failed)) if puzzles < _PUZZLES else failed)
            elif (landed := has_landed(attributes.get(MARK, ""), found, not (replaces or force))) is not None:
                raise Overtaken(current, landed) from failed
            elif in_doubt:
                raise OutcomeUnknown(f"a write of {key} got no answer, and the key has changed since") from failed
            elif force:
                replaces = etag
                backoff.wait(ServiceUnavailable(f"{key} keeps changing"))
            else:
                raise Overtaken(current) from failed

    def _put_parts(self, key: str, upload: dict[str, str], source: FileRange) -> Commit:
        step = max(_PART, -(-source.stop // MAX_PARTS))

        def put_part(start: int) -> str:
            number, part = start // step + 1, FileRange(source.descriptor, start, min(start + step, source.stop))
            etag = self._bucket.patiently(lambda: self._put(key, upload | {"partNumber": str(number)}, {}, part))
            return element("Part", PartNumber=number, ETag=f'"{etag}"')

        listed = document("CompleteMultipartUpload", *in_parallel(put_part, range(0, source.stop, step)))
        return lambda fence: bare_etag(_field(self._send(b"POST", key, upload, fence, listed), "ETag"))

    def _put(self, key: str, query: dict[str, str], headers: Headers, body: FileRange) -> str:
        return bare_etag(self._send(b"PUT", key, query, headers, body).header(b"etag"))

    def _send(
        self,
        method: bytes,
        key: str,
        query: dict[str, str],
        headers: Headers | None = None,
        body: bytes | FileRange = b"",
    ) -> Response:
        return self._exchange(method, key, canonical_query(query.items()), headers or {}, body)

    def _exchange(self, method: bytes, key: str, query: bytes, headers: Headers, body: bytes | FileRange) -> Response:
        response = self._bucket.endpoint.change(method, self._bucket.path(key), query, headers, body)
        if not (error := refusal(response)):
            return response
        raise OutcomeUnknown(str(error)) if may_pass(error) else error


def in_parallel(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """After a failure nothing more is begun, and what is under way ends before it is raised."""
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        return list(threads.map(work, items))


def _headers(attributes: Attributes) -> Headers:
    return {name.encode(): text.encode(errors="surrogateescape") for name, text in attributes.items()}


def _fence(etag: str | None) -> Headers:
    return {b"if-match": f'"{etag}"'.encode()} if etag else {b"if-none-match": b"*"}


def _field(response: Response, name: str) -> str:
    if text := parse_result(bytes(response.body or b"")).findtext(name):
        return text
    raise OutcomeUnknown(f"the endpoint's reply has no {name}")
