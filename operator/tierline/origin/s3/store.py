"""An origin that is a prefix of an S3 bucket."""

import asyncio
import base64
import hashlib
import re
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, nullcontext, suppress
from functools import partial
from urllib.parse import quote
from weakref import WeakValueDictionary
from xml.etree.ElementTree import Element

from tierline.messages.config import DatasetConfig
from tierline.origin.base import UNGUARDED, Gate, Guard, Traits, open_gate
from tierline.origin.etags import completed_once
from tierline.origin.s3 import tags
from tierline.origin.s3.checksums import OriginChecksums, checksum_in
from tierline.origin.s3.conditions import Change, OriginConditions, Way
from tierline.origin.s3.copies import Copier, CopySource
from tierline.origin.s3.http import ATTEMPTS, Answer, Query, Response, SignedClient, back_off, body_of_reply
from tierline.origin.s3.listings import DOT_SEGMENT, OriginListings
from tierline.origin.s3.probe import PROBE_KEY, probe
from tierline.origin.s3.trailer import trailer_headers, with_trailer
from tierline.s3 import xml_documents
from tierline.s3.checksums import ALGORITHMS, Summed
from tierline.s3.errors import InvalidRange
from tierline.s3.headers import (
    PROPERTIES,
    STORAGE_CLASS,
    TAG_COUNT,
    TAGGING,
    VERSION_ID,
    attributes_in,
    bare_etag,
    parse_date,
)
from tierline.s3.limits import MAX_KEY
from tierline.s3.replies import parse_facts, parse_result
from tierline.s3.tagging import Tags
from tierline.store import (
    ALWAYS,
    Attributes,
    Body,
    Checksum,
    Chunk,
    Condition,
    ObjectInfo,
    OpenUpload,
    Page,
    Part,
    StoreError,
    body_of,
    exactly,
)
from tierline.store.errors import (
    InvalidArgument,
    NoSuchKey,
    NoSuchUpload,
    OutcomeUnknown,
    PreconditionFailed,
    ServiceUnavailable,
    SlowDown,
    VersionChanged,
)

# A body up to this size is held in memory, and sent with its MD5.
_SMALL = 256 * 1024
_CONTENT_RANGE = re.compile(r"bytes (\d+)-\d+/(\d+)")
_UNSAID = ((STORAGE_CLASS, "STANDARD"), (TAG_COUNT, "0"))
_MISSING_CHECKSUM = re.compile(r"MissingContentMD5|the origin says: .*(content-md5|checksum)", re.IGNORECASE)


class S3Origin:
    def __init__(self, dataset: DatasetConfig) -> None:
        self._client = SignedClient(dataset)
        self._prefix = self._client.spec.prefix
        self._listings = OriginListings(self._client)
        self._demands_checksums: bool | None = None
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._probing = asyncio.Lock()
        self._checksums = OriginChecksums()
        self._conditions = OriginConditions(self)
        self._copier = Copier(self._client)
        # Keeps other daemons from the key meanwhile. A pool's shard needs none, since it has its keys to itself.
        self.lease: Callable[[str], AbstractAsyncContextManager[object]] = nullcontext

    def reconfigure(self, dataset: DatasetConfig) -> None:
        self._client.reconfigure(dataset)

    def check_key(self, key: str) -> None:
        whole = self._prefix + key
        if not key or DOT_SEGMENT.search(whole):
            raise InvalidArgument("a key cannot be empty, or have . or .. between its slashes")
        if len(whole.encode()) > MAX_KEY:
            raise InvalidArgument(f"with the origin's prefix, the key has over {MAX_KEY} bytes")

    async def check(self) -> None:
        await self.list_page("", "/", "", 1)

    async def probe(self, name: str) -> Traits:
        return await probe(self, name)

    async def demands_checksums(self) -> bool:
        """Found out with a part of an upload that is then aborted, so no object comes of it."""
        async with self._probing:
            if self._demands_checksums is None:
                try:
                    upload = await self.begin_upload(PROBE_KEY, {})
                    try:
                        await self._send_bare(self._part_query(PROBE_KEY, upload, 1), b"?")
                    finally:
                        await self.abort_upload(PROBE_KEY, upload)
                except (ServiceUnavailable, SlowDown):
                    if self._demands_checksums is None:
                        raise
                except StoreError:  # a real write will tell, then
                    pass
                self._demands_checksums = bool(self._demands_checksums)
            return self._demands_checksums

    async def close(self) -> None:
        await self._client.close()

    async def head(self, key: str, version: str = "") -> ObjectInfo:
        return await self._look_up("HEAD", key, self._client.ask, version)

    @asynccontextmanager
    async def open(self, key: str) -> AsyncIterator[tuple[ObjectInfo, Body]]:
        """What `head` gives and the bytes of that version, from one request, which is not retried."""
        async with AsyncExitStack() as connection:
            replies: list[Response] = []

            async def send(query: Query) -> Answer:
                replies.append(await connection.enter_async_context(self._client.open(query)))
                return Answer(replies[-1].headers, b"")

            yield await self._look_up("GET", key, send), body_of_reply(replies[-1])

    async def _look_up(
        self, method: str, key: str, send: Callable[[Query], Awaitable[Answer]], version: str = ""
    ) -> ObjectInfo:
        headers = (await self._checksums.head(self._query(method, key, _of(version)), send)).headers
        # Google sends a large gzip-encoded object in chunks.
        if not (size := headers.get("Content-Length") or headers.get("x-goog-stored-content-length", "")).isdecimal():
            raise ServiceUnavailable("the origin does not give the object's size")
        readable = ((name, value.encode(errors="replace").decode()) for name, value in headers.items())
        modified = parse_date(headers.get("Last-Modified", "")) or 0.0
        return ObjectInfo(
            key,
            int(size),
            _etag(headers),
            modified,
            attributes_in(readable) | _properties(headers),
            checksum_in(headers),
        )

    async def read(
        self, info: ObjectInfo, start: int, stop: int, version: str = "", *, into: memoryview | None = None
    ) -> AsyncGenerator[Chunk, None]:
        failures = 0
        while start < stop:
            headers = {"range": f"bytes={start}-{stop - 1}", "if-match": f'"{info.etag}"'}
            query = self._query("GET", info.key, _of(version), headers)._replace(threaded=into is not None)
            try:
                async with self._client.open(query) as response:
                    at = _offset_of(response, info, start)
                    async for piece in body_of_reply(response, into[start - stop :] if into and at == start else None):
                        whole = at == start and at + len(piece) <= stop
                        chunk = piece if whole else piece[max(start - at, 0) : stop - at]
                        at += len(piece)
                        if chunk:
                            start, failures = start + len(chunk), 0
                            yield chunk
                        if start == stop:
                            return
                raise ServiceUnavailable("the origin's reply ends early")
            except (NoSuchKey, PreconditionFailed, InvalidRange) as error:
                raise VersionChanged(f"{info.key} has changed at the origin") from error
            except (ServiceUnavailable, SlowDown):
                failures += 1
                if failures == ATTEMPTS:
                    raise
                await back_off(failures)

    async def list_page(self, prefix: str, delimiter: str, after: str, limit: int) -> Page:
        return await self._listings.list_page(prefix, delimiter, after, limit)

    async def put(
        self,
        key: str,
        body: Body,
        size: int,
        attributes: Attributes,
        condition: Condition = ALWAYS,
        guard: Guard = UNGUARDED,
        md5: str | None = None,
        *,
        checksum: Checksum = "",
    ) -> ObjectInfo:
        async with self._demanding("put", key, condition, guard) as demands:
            query = self._query("PUT", key, headers=_written(attributes) | demands)
            headers = (await self._send(query, body, size, md5, guard.gate, checksum)).headers
        modified = parse_date(headers.get("Date", "")) or time.time()
        return ObjectInfo(key, size, _etag(headers), modified, attributes | _properties(headers), checksum_in(headers))

    def address_of(self, key: str, version: str = "") -> str:
        """How a copy names its source."""
        self.check_key(key)
        return quote(f"/{self._client.spec.bucket}/{self._prefix}{key}") + (
            f"?versionId={quote(version, safe='')}" if version else ""
        )

    async def copy(
        self, source: CopySource, key: str, attributes: Attributes, condition: Condition = ALWAYS, algorithm: str = ""
    ) -> ObjectInfo:
        """Of at most 5 GiB. It keeps the source's tags unless `attributes` has some."""
        headers = _written(attributes) | {"x-amz-metadata-directive": "REPLACE"}
        headers |= {"x-amz-tagging-directive": "REPLACE"} if TAGGING in attributes else {}
        headers |= {"x-amz-checksum-algorithm": algorithm} if algorithm else {}
        async with self._demanding("copy", key, condition, UNGUARDED) as demands:
            answer = await self._copier.send(source, self._query("PUT", key, headers=headers | demands))
        result = _result_of(answer)
        etag, _, modified = parse_facts(result)
        sums = (f"{name}:{value}" for name in ALGORITHMS if (value := result.findtext(f"Checksum{name}")))
        return ObjectInfo(key, source.size, etag, modified, attributes | _properties(answer.headers), next(sums, ""))

    async def copy_part(self, source: CopySource, start: int, stop: int, key: str, upload: str, number: int) -> Part:
        span = {"x-amz-copy-source-range": f"bytes={start}-{stop - 1}"} if stop - start < source.size else {}
        answer = await self._copier.send(source, self._part_query(key, upload, number)._replace(headers=span))
        etag, _, modified = parse_facts(_result_of(answer))
        return Part(number, etag, stop - start, modified)

    async def get_tags(self, key: str, version: str = "") -> Tags:
        return await tags.get_tags(self._client, self._query("GET", key, _of(version)))

    async def set_tags(self, key: str, new: Tags, version: str = "") -> None:
        await tags.set_tags(self._client, self._query("PUT", key, _of(version)), new)

    async def try_change(self, change: Change, key: str, headers: dict[str, str]) -> str:
        if change == "put":
            return _etag((await self._send(self._query("PUT", key, headers=headers), body_of(b"?"), 1, None)).headers)
        if change == "copy":
            headers = headers | {"x-amz-copy-source": self.address_of(key), "x-amz-metadata-directive": "REPLACE"}
            return parse_facts(_result_of(await self._client.change(self._query("PUT", key, headers=headers))))[0]
        upload = await self.begin_upload(key, {})
        try:
            return await self._complete(key, upload, [await self.put_part(key, upload, 1, body_of(b"?"), 1)], headers)
        except StoreError:
            with suppress(StoreError):
                await self.abort_upload(key, upload)
            raise

    async def delete(self, key: str, guard: Guard = UNGUARDED) -> None:
        with suppress(NoSuchKey):
            await self._client.change(self._query("DELETE", key, headers=Way().headers(guard.fence)), gate=guard.gate)

    async def begin_upload(self, key: str, attributes: Attributes) -> str:
        answer = await self._client.ask(self._query("POST", key, {"uploads": ""}, _written(attributes)))
        if not (upload := _parsed(answer).findtext("UploadId")):
            raise ServiceUnavailable("the origin gave no upload id")
        return upload

    async def put_part(self, key: str, upload: str, number: int, body: Body, size: int, md5: str | None = None) -> Part:
        answer = await self._send(self._part_query(key, upload, number), body, size, md5)
        return Part(number, _etag(answer.headers), size, time.time())

    async def list_parts(self, key: str, upload: str) -> list[Part]:
        parts: list[Part] = []
        while True:
            after = {"part-number-marker": str(parts[-1].number)} if parts else {}
            listing = _parsed(await self._client.ask(self._query("GET", key, _naming(upload) | after)))
            page = [Part(int(one.findtext("PartNumber", "0")), *parse_facts(one)) for one in listing.findall("Part")]
            page = [part for part in page if not parts or part.number > parts[-1].number]
            parts += page
            if not page or listing.findtext("IsTruncated") != "true":
                # Some servers also list the parts that were replaced.
                return list({part.number: part for part in sorted(parts, key=_age)}.values())

    async def list_uploads(self, prefix: str) -> list[OpenUpload]:
        return await self._listings.list_uploads(prefix)

    async def complete_upload(
        self,
        key: str,
        upload: str,
        parts: Sequence[Part],
        condition: Condition = ALWAYS,
        guard: Guard = UNGUARDED,
        *,
        checksum: Checksum = "",
    ) -> ObjectInfo:
        """`checksum` is not kept: S3 takes one only if the upload's beginning and every part foretold it."""

        async def complete() -> ObjectInfo:
            async with self._demanding("complete", key, condition, guard) as demands:
                etag = await self._complete(key, upload, parts, demands, guard.gate)
            try:
                now = await self.head(key)
            except StoreError:  # it is done, whatever has happened since
                now = ObjectInfo(key, sum(part.size for part in parts), etag, time.time())
            ours = etag in ("", now.etag)
            return ObjectInfo(key, now.size, etag or now.etag, now.modified, now.attributes if ours else {})

        return await completed_once(self, key, upload, parts, complete())

    async def abort_upload(self, key: str, upload: str) -> None:
        await self._client.ask(self._query("DELETE", key, _naming(upload)))

    def _query(
        self, method: str, key: str, parameters: dict[str, str] | None = None, headers: dict[str, str] | None = None
    ) -> Query:
        self.check_key(key)
        return Query(method, self._prefix + key, parameters or {}, headers or {})

    def _part_query(self, key: str, upload: str, number: int) -> Query:
        return self._query("PUT", key, _naming(upload) | {"partNumber": str(number)})

    async def _complete(
        self, key: str, upload: str, parts: Sequence[Part], headers: dict[str, str], gate: Gate = open_gate
    ) -> str:
        named = (xml_documents.element("Part", PartNumber=part.number, ETag=f'"{part.etag}"') for part in parts)
        document = xml_documents.document("CompleteMultipartUpload", *named)
        answer = await self._client.change(self._query("POST", key, _naming(upload), headers), document, gate)
        return bare_etag(_result_of(answer).findtext("ETag", ""))

    async def _send(
        self, query: Query, body: Body, size: int, md5: str | None, gate: Gate = open_gate, checksum: Checksum = ""
    ) -> Answer:
        body = exactly(body, size)
        if size <= _SMALL:
            summed = Summed(body, checksum)
            whole = b"".join([chunk async for chunk in summed])
            query = _with_md5(query, bytes.fromhex(md5) if md5 else hashlib.md5(whole, usedforsecurity=False).digest())
            send = partial(self._client.change, body=whole, gate=gate)
            return await self._checksums.put(query, summed.checksum, send, streamed=False)
        query = query._replace(headers={**query.headers, "content-length": str(size)})
        if md5:
            send = partial(self._client.change, body=body, gate=gate)
            return await self._checksums.put(_with_md5(query, bytes.fromhex(md5)), checksum, send, streamed=True)
        if await self.demands_checksums():  # only then, since some origins refuse trailers
            query = query._replace(headers=trailer_headers(query.headers, size))
            return await self._client.change(query, with_trailer(body, size), gate)
        return await self._checksums.put(query, checksum, partial(self._send_bare, body=body, gate=gate), streamed=True)

    async def _send_bare(self, query: Query, body: bytes | Body, gate: Gate = open_gate) -> Answer:
        try:
            return await self._client.change(query, body, gate)
        except StoreError as error:
            said, summed = f"{error.code} {error}", any(name.startswith("x-amz-checksum-") for name in query.headers)
            # A complaint about a checksum that was sent is no demand for one.
            if error.status == 400 and _MISSING_CHECKSUM.search(said) and (not summed or "md5" in said.lower()):
                self._demands_checksums = True
                raise SlowDown("the origin now wants a checksum with each write; send it again") from error
            raise

    @asynccontextmanager
    async def _demanding(
        self, change: Change, key: str, condition: Condition, guard: Guard
    ) -> AsyncIterator[dict[str, str]]:
        """The headers for a condition. Not every server heeds them, so it is also checked here, one write at a time."""
        if condition == ALWAYS:
            yield Way().headers(guard.fence)
            return
        assert guard == UNGUARDED, "a gate takes the key's lock, which must never be waited for under this one"

        async def checked() -> Condition:
            current = None
            with suppress(NoSuchKey):
                current = await self.head(key)
            condition.check(key, current)
            return Condition.still(current)

        if not self._conditions.are_known:
            await checked()  # a write that fails anyway is not worth a trial
        ways = await self._conditions.ways()
        # A write that the origin would stop must still not slip in between another's check and its commit.
        lease = nullcontext() if all(way.enforced for way in ways.values()) else self.lease(key)
        async with self._turns.setdefault(key, asyncio.Lock()), lease:
            yield ways[change].headers(await checked())


def _naming(upload: str) -> dict[str, str]:
    # Without an id, a server would take the request for one on the object itself.
    if not upload or DOT_SEGMENT.search(upload):
        raise NoSuchUpload("that is no upload id")
    return {"uploadId": upload}


def _of(version: str) -> dict[str, str]:
    return {"versionId": version} if version else {}


def _properties(headers: Mapping[str, str]) -> Attributes:
    found = {name: value for name in PROPERTIES if (value := headers.get(name))}
    return {name: value for name, value in found.items() if (name, value) not in _UNSAID}


def _written(attributes: Attributes) -> Attributes:
    """What a look-up gave may be written again, apart from what only the origin decides."""
    return {name: value for name, value in attributes.items() if name not in (VERSION_ID, TAG_COUNT)}


def _with_md5(query: Query, digest: bytes) -> Query:
    return query._replace(headers={**query.headers, "content-md5": base64.b64encode(digest).decode()})


def _age(part: Part) -> tuple[int, float]:
    return part.number, part.modified


def _etag(headers: Mapping[str, str]) -> str:
    if not (etag := bare_etag(headers.get("etag", ""))):
        raise StoreError("the origin gives no ETag, so one version of an object cannot be told from another")
    return etag


def _result_of(answer: Answer) -> Element:
    """That of a change, which may have been carried out even if it cannot be read."""
    try:
        return _parsed(answer)
    except ServiceUnavailable as error:
        raise OutcomeUnknown(str(error)) from error


def _parsed(answer: Answer) -> Element:
    return parse_result(answer.body)


def _offset_of(response: Response, info: ObjectInfo, start: int) -> int:
    """Where in the object a reply's body begins. A server may have ignored If-Match, or Range."""
    offset, size = 0, response.content_length
    if response.status == 206 or "content-range" in response.headers:  # rclone sends a range with status 200
        match = _CONTENT_RANGE.fullmatch(response.headers.get("content-range", ""))
        if not match or int(match[1]) > start:
            raise ServiceUnavailable("the origin sent another range than was asked for")
        offset, size = int(match[1]), int(match[2])
    if _etag(response.headers) != info.etag or size not in (None, info.size):
        raise VersionChanged(f"{info.key} has changed at the origin")
    return offset
