"""Changes objects so that each change takes effect at most once, and is reported only if it is known to have.

Every write is fenced by the state that it replaces, and carries a mark of its own in the object's metadata. After a
lost reply the key is looked up. With the mark there, the write is done. With the old state there, it is sent again
behind the same fence, so only one of the two can land. With anything else there, nobody can tell, and it fails.
"""

import time
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from tierline.mount.bucket import Backoff, Bucket, refusal
from tierline.mount.http import FileRange, Response
from tierline.s3.headers import bare_etag
from tierline.s3.limits import MAX_PARTS
from tierline.s3.messages import Headers
from tierline.s3.sigv4 import canonical_query
from tierline.s3.xml_documents import document, element, parse
from tierline.store import Attributes, ObjectInfo, StoreError
from tierline.store.errors import OutcomeUnknown, PreconditionFailed, ServiceUnavailable

T = TypeVar("T")
R = TypeVar("R")

MARK = "x-amz-meta-tierline-write"
MAX_SINGLE = 64 * 1024 * 1024
_PART = 16 * 1024 * 1024
_AT_ONCE = 8
_ACCESS_SECONDS = 5
_PUZZLES = 4

# Sends the request that commits, with these conditions, and returns the new ETag.
Commit = Callable[[Headers], str]


class Changes:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        self._writable_until = 0.0

    def writable(self) -> bool:
        """Asks with a batch delete of nothing, which a ReadOnly Dataset denies and any other finds malformed."""
        if time.monotonic() > self._writable_until:
            try:
                self._bucket.patiently(lambda: self._send(b"POST", "", {"delete": ""}))
            except StoreError as error:
                if error.code == "AccessDenied":
                    return False
                if error.status != 400:
                    raise
            self._writable_until = time.monotonic() + _ACCESS_SECONDS
        return True

    def write(
        self, key: str, source: FileRange | ObjectInfo, attributes: Attributes, replaces: str | None, force: bool
    ) -> str:
        """Store a file, or a copy of an object, and return the ETag.

        `replaces` is the ETag that the key has, or None if it is absent. If that is wrong the write fails with
        `PreconditionFailed`, unless it is forced.
        """
        mark = uuid.uuid4().hex
        stored = {
            name.encode(): text.encode(errors="surrogateescape") for name, text in (attributes | {MARK: mark}).items()
        }
        size = source.stop if isinstance(source, FileRange) else source.size
        if size <= MAX_SINGLE:
            return self._commit(key, mark, replaces, force, lambda fence: self._put(key, {}, stored | fence, source))
        begun = self._bucket.patiently(lambda: self._send(b"POST", key, {"uploads": ""}, stored))
        upload = {"uploadId": _field(begun, "UploadId")}
        try:
            return self._commit(key, mark, replaces, force, self._put_parts(key, upload, source, size))
        except StoreError:
            with suppress(StoreError):
                self._send(b"DELETE", key, upload)
            raise

    def mark_folder(self, prefix: str) -> None:
        self._bucket.patiently(lambda: self._send(b"PUT", prefix, {}))

    def delete(self, key: str, etag: str | None = None) -> None:
        """Delete that version, or else the present one. S3 has no fence for this, so each attempt looks first."""
        backoff = Backoff(self._bucket.patience)
        while (current := self._current(key) if etag else self._bucket.head(key)) and etag in (None, current.etag):
            etag = current.etag
            try:
                self._send(b"DELETE", key, {})
                return
            except StoreError as error:
                backoff.wait(error)

    def _commit(self, key: str, mark: str, replaces: str | None, force: bool, commit: Commit) -> str:
        backoff, in_doubt, puzzles = Backoff(self._bucket.patience), False, 0
        while True:
            try:
                return commit({b"if-match": f'"{replaces}"'.encode()} if replaces else {b"if-none-match": b"*"})
            except StoreError as error:
                failure = error
            in_doubt = in_doubt or isinstance(failure, OutcomeUnknown)
            if not in_doubt and failure.status not in (404, 409, 412):
                backoff.wait(failure)
                continue
            current = self._current(key)
            if in_doubt and (seen := self._bucket.head(key, attributes=True)) and seen.attributes.get(MARK) == mark:
                return seen.etag
            if (etag := current.etag if current else None) == replaces:
                # The fence still holds, so a refusal met a state that came and went, or it has another cause.
                puzzles += failure.status < 500
                backoff.wait(ServiceUnavailable(str(failure)) if puzzles < _PUZZLES else failure)
            elif in_doubt:
                raise OutcomeUnknown(f"a write of {key} got no answer, and the key has changed since") from failure
            elif force:
                replaces = etag
                backoff.wait(ServiceUnavailable(f"{key} keeps changing"))
            else:
                raise PreconditionFailed(f"{key} was changed by another writer") from failure

    def _current(self, key: str) -> ObjectInfo | None:
        """From a listing, since a look-up can miss a change at the origin that a condition does not."""
        return next((info for info in self._bucket.list_page(key, "", None, 1).objects if info.key == key), None)

    def _put_parts(self, key: str, upload: dict[str, str], source: FileRange | ObjectInfo, size: int) -> Commit:
        step = max(_PART, -(-size // MAX_PARTS))

        def put_part(start: int) -> str:
            number, span = start // step + 1, (start, min(start + step, size))
            query = upload | {"partNumber": str(number)}
            etag = self._bucket.patiently(lambda: self._put(key, query, {}, source, span))
            return element("Part", PartNumber=number, ETag=f'"{etag}"')

        listed = document("CompleteMultipartUpload", *in_parallel(put_part, range(0, size, step)))
        return lambda fence: bare_etag(_field(self._send(b"POST", key, upload, fence, listed), "ETag"))

    def _put(
        self,
        key: str,
        query: dict[str, str],
        headers: Headers,
        source: FileRange | ObjectInfo,
        span: tuple[int, int] | None = None,
    ) -> str:
        if isinstance(source, FileRange):
            body = FileRange(source.descriptor, *span) if span else source
            return bare_etag(self._send(b"PUT", key, query, headers, body).header(b"etag"))
        copy = {
            b"x-amz-copy-source": self._bucket.path(source.key),
            b"x-amz-copy-source-if-match": f'"{source.etag}"'.encode(),
        }
        if span:
            copy[b"x-amz-copy-source-range"] = b"bytes=%d-%d" % (span[0], span[1] - 1)
        else:
            copy[b"x-amz-metadata-directive"] = b"REPLACE"
        return bare_etag(_field(self._send(b"PUT", key, query, {**headers, **copy}), "ETag"))

    def _send(
        self,
        method: bytes,
        key: str,
        query: dict[str, str],
        headers: Headers | None = None,
        body: bytes | FileRange = b"",
    ) -> Response:
        path = self._bucket.path(key)
        response = self._bucket.endpoint.change(method, path, canonical_query(query.items()), headers or {}, body)
        if response.status < 300 and b"<Error>" not in bytes(response.body or b""):
            return response
        error = refusal(response)
        raise OutcomeUnknown(str(error)) if error.status >= 500 and error.status != 501 else error


def in_parallel(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """After a failure nothing more is begun, and what is under way ends before it is raised."""
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        return list(threads.map(work, items))


def _field(response: Response, name: str) -> str:
    if text := parse(bytes(response.body or b"")).findtext(name):
        return text
    raise OutcomeUnknown(f"the endpoint's reply has no {name}")
