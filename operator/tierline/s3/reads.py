"""GetObject, HeadObject and GetObjectTagging."""

from collections.abc import Awaitable, Callable
from email.utils import formatdate
from functools import lru_cache
from typing import TypeVar

from tierline.s3.backend import Bucket, at_origin, lend, look_up, version_at_origin
from tierline.s3.checksums import checksum_lines
from tierline.s3.completion import part_number
from tierline.s3.context import Call
from tierline.s3.errors import InvalidRange, InvalidRequest
from tierline.s3.headers import CONDITIONS, STANDARD_ATTRIBUTES, TAGGING, is_modified, parse_range, range_applies
from tierline.s3.messages import Reply, Request, header_line
from tierline.s3.parts import layout_of
from tierline.s3.tagging import tagging_document
from tierline.s3.wants import want_of
from tierline.s3.xml_documents import error_reply, printable, xml_reply
from tierline.store import Attributes, Chunk, ObjectInfo, StoreError
from tierline.store.errors import PreconditionFailed, VersionChanged
from tierline.store.loans import Lending, Loan

OVERRIDES = {f"response-{name}": name for name in STANDARD_ATTRIBUTES}
# Larger replies are streamed, so that a slow reader holds little memory.
MAX_IMMEDIATE = 1024 * 1024
_FIRST_CHUNK = 32 * 1024
_ATTEMPTS = 4
_REMEMBERED = 4096

Result = TypeVar("Result")


class HitReader:
    """Answers from the cache without waiting for anything."""

    def __init__(self) -> None:
        # No BoundedMap: hits on many keys add to it at every request, and emptying it when full costs them least.
        self._described: dict[str, tuple[ObjectInfo, bytes]] = {}

    def answer(self, request: Request, bucket: Bucket, key: str) -> Reply | None:
        info = bucket.head_now(key, want_of(request))
        if info is None:
            return None
        described = self._described.get(key)
        if described is None or (described[0] is not info and described[0] != info):
            if len(self._described) >= _REMEMBERED:
                self._described.clear()
            described = self._described[key] = info, _describe(info, info.attributes)
        reply, start, stop = _plan(request, info, described[1])
        if start < stop and request.method == b"GET":
            chunks = bucket.read_now(info, start, stop) if stop - start <= MAX_IMMEDIATE else None
            if chunks is None:
                return None
            reply.chunks = chunks
        return reply


async def get_object(call: Call) -> Reply:
    overrides = {name: call.query[parameter] for parameter, name in OVERRIDES.items() if parameter in call.query}
    number = part_number(call.query["partNumber"]) if "partNumber" in call.query else 0
    if number and b"range" in call.request.headers:
        raise InvalidRequest("a read cannot give both Range and partNumber")
    want, version = want_of(call.request), version_at_origin(call.bucket, call.key, call.query.get("versionId", ""))

    async def attempt() -> Reply:
        info = await (version.head() if version else look_up(call.bucket, call.key, want, _wants_all(call)))
        description = _describe(info, info.attributes | overrides)
        if number:
            reply, start, stop = _plan_part(call.request, info, description, number)
        else:
            reply, start, stop = _plan(call.request, info, description)
        if start < stop and call.request.method == b"GET":
            # The status waits for the first chunk: until then a failure can still be told.
            rest = version.read(info, start, stop) if version else lend(call.bucket, info, start, stop)
            reply.chunks, reply.rest = [await _first_chunk(rest)], rest
        return reply

    if not want.named:
        return await on_newest_version(attempt)
    try:
        return await attempt()
    except VersionChanged as error:
        raise PreconditionFailed(f"that version of {call.key} is gone") from error


async def get_tags(call: Call) -> Reply:
    """Only S3 has any, but the AWS CLI asks for them before it copies in parts."""
    version = version_at_origin(call.bucket, call.key, call.query.get("versionId", ""))
    if found := version or at_origin(call.bucket, call.key):
        return xml_reply(tagging_document(await found.get_tags()))
    await call.bucket.head(call.key)
    return xml_reply(tagging_document([]))


async def on_newest_version(attempt: Callable[[], Awaitable[Result]]) -> Result:
    """Start over if the object is replaced between its look-up and its reading."""
    for _ in range(_ATTEMPTS - 1):
        try:
            return await attempt()
        except VersionChanged:
            continue
    return await attempt()


async def _first_chunk(stream: Lending) -> Chunk:
    async for piece in stream:
        if chunk := piece.copy(_FIRST_CHUNK) if isinstance(piece, Loan) else piece:
            return chunk
    return b""


def _wants_all(call: Call) -> bool:
    headers = call.request.headers
    whole = b"range" not in headers and "partNumber" not in call.query
    return call.request.method == b"GET" and whole and CONDITIONS.isdisjoint(headers)


def _describe(info: ObjectInfo, attributes: Attributes) -> bytes:
    lines = [header_line("ETag", f'"{info.etag}"'), _date_line(int(info.modified)), b"Accept-Ranges: bytes\r\n"]
    if "content-type" not in attributes:
        lines.append(b"content-type: binary/octet-stream\r\n")
    lines += (header_line(name, value) for name, value in attributes.items() if name != TAGGING)
    return b"".join(lines)


_checksum_lines = lru_cache(maxsize=_REMEMBERED)(checksum_lines)


@lru_cache(maxsize=_REMEMBERED)
def _date_line(seconds: int) -> bytes:
    return header_line("Last-Modified", formatdate(seconds, usegmt=True))


def _plan(request: Request, info: ObjectInfo, description: bytes) -> tuple[Reply, int, int]:
    """The reply without its body, and the range that belongs in it."""
    headers = request.headers
    wanted, size = headers.get(b"range"), info.size
    if not CONDITIONS.isdisjoint(headers):
        if not is_modified(headers, info):
            return Reply(304, description), 0, 0
        if not range_applies(headers, info):
            wanted = None
    try:
        span = parse_range(wanted, size) if wanted else None
    except InvalidRange as error:
        asked = printable(headers[b"range"].decode("latin-1").strip())
        reply = error_reply(error, request.id, RangeRequested=asked, ActualObjectSize=size)
        reply.headers += b"Content-Range: bytes */%d\r\n" % size
        return reply, 0, 0
    if span is None:
        if info.checksum and headers.get(b"x-amz-checksum-mode") == b"ENABLED":
            description += _checksum_lines(info.checksum)
        return Reply(200, description, size), 0, size
    start, stop = span
    lines = b"%sContent-Range: bytes %d-%d/%d\r\n" % (description, start, stop - 1, size)
    return Reply(206, lines, stop - start), start, stop


def _plan_part(request: Request, info: ObjectInfo, description: bytes, number: int) -> tuple[Reply, int, int]:
    if not is_modified(request.headers, info):
        return Reply(304, description), 0, 0
    step, count = layout_of(info)
    if number > (count or 1):
        error = StoreError.of("InvalidPartNumber", 416, f"the object has no part {number}")
        return error_reply(error, request.id, PartNumberRequested=number, ActualPartCount=count or 1), 0, 0
    if count:
        description += b"x-amz-mp-parts-count: %d\r\n" % count
    if not info.size:  # no range can name an empty part
        return Reply(200, description), 0, 0
    start, stop = (number - 1) * step, min(number * step, info.size)
    description += b"Content-Range: bytes %d-%d/%d\r\n" % (start, stop - 1, info.size)
    return Reply(206, description, stop - start), start, stop
