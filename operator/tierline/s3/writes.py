"""PutObject, CopyObject and the two deletes."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Coroutine
from itertools import groupby
from typing import Any

from msgspec.structs import replace

from tierline.s3.backend import at_origin, look_up, version_at_origin
from tierline.s3.batch_delete import parse_batch
from tierline.s3.checksums import ALGORITHMS, checksum_fields
from tierline.s3.context import Call
from tierline.s3.copies import Source, copy
from tierline.s3.errors import EntityTooLarge, InvalidRequest, not_implemented
from tierline.s3.headers import (
    ENCRYPTION,
    PROPERTIES,
    STORAGE_CLASS,
    TAGGING,
    USER_ATTRIBUTE,
    VERSION_ID,
    attributes_in,
    bare_etag,
    is_modified,
)
from tierline.s3.limits import MAX_ATTRIBUTES, MAX_METADATA, MAX_PUT
from tierline.s3.messages import Reply, Request, check_key_length, header_line, parse_query, split_path
from tierline.s3.payload import Payload
from tierline.s3.reads import on_newest_version
from tierline.s3.tagging import tags_in
from tierline.s3.wants import Want, etags_in
from tierline.s3.xml_documents import (
    DECLARATION,
    XML_TYPE,
    document,
    error_document,
    fields,
    parse,
    timestamp,
    xml_reply,
)
from tierline.store import Attributes, Checksum, Chunk, Condition, ObjectInfo, StoreError
from tierline.store.errors import InvalidArgument, PreconditionFailed

_DELETES_AT_ONCE = 16
# A document, and the header lines that go with it unless the reply has begun.
Outcome = tuple[bytes, bytes]


async def put_object(call: Call) -> Reply:
    payload = Payload(call.request, call.signer.key)
    size, attributes, condition = payload.size, attributes_of(call.request), condition_of(call.request)
    info = await call.bucket.put(call.key, payload, size, attributes, condition, checksum=payload.checksum)
    return Reply(headers=header_line("ETag", f'"{info.etag}"') + property_lines(info) + payload.echo())


async def copy_object(call: Call) -> Reply:
    request = call.request
    own_attributes, own_tags = (_replaces(request, what) for what in ("metadata", "tagging"))
    if not (own_attributes or request.text(STORAGE_CLASS.encode())) and _source_of(request) == (
        call.name,
        call.key,
        "",
    ):
        raise InvalidRequest("an object can be copied onto itself only to replace its metadata")

    async def attempt() -> Outcome:
        bucket, info, version = await copy_source(call)
        if info.size > MAX_PUT:
            raise EntityTooLarge("one copy may have at most 5 GiB; copy in parts")
        asked = attributes_of(request)
        attributes = attributes_in((asked if own_attributes else info.attributes).items())
        attributes |= {STORAGE_CLASS: asked[STORAGE_CLASS]} if STORAGE_CLASS in asked else {}
        attributes |= {TAGGING: asked.get(TAGGING, "")} if own_tags else {}
        condition, checksum = condition_of(request), _checksum_of_copy(request, info)
        made = await copy(
            bucket, info, call.bucket, call.key, attributes, condition, checksum=checksum, version=version
        )
        about = fields(LastModified=timestamp(made.modified), ETag=f'"{made.etag}"', **checksum_fields(made.checksum))
        return document("CopyObjectResult", about), property_lines(made) + source_version_line(info)

    return await reply_with_keepalive(call, on_newest_version(attempt))


async def put_tags(call: Call) -> Reply:
    """PutObjectTagging, and DeleteObjectTagging."""
    if not (target := at_origin(call.bucket, call.key, call.query.get("versionId", ""), writing=True)):
        raise not_implemented("tags on this kind of origin")
    if call.request.method == b"DELETE":
        await target.set_tags([])
        return Reply(204)
    await target.set_tags(tags_in(parse(await Payload(call.request, call.signer.key).document(), "Tagging")))
    return Reply()


async def delete_object(call: Call) -> Reply:
    if any(name.startswith((b"if-match", b"x-amz-if-match")) for name in call.request.headers):
        raise not_implemented("conditional deletes")
    await call.bucket.delete(call.key)
    return Reply(204)


async def delete_objects(call: Call) -> Reply:
    batch = parse_batch(await Payload(call.request, call.signer.key).document())
    if any(name != "Key" and text not in ("", "null") for one in batch.objects for name, text in one.items()):
        raise not_implemented("deleting by version or on a condition")
    turns = asyncio.Semaphore(_DELETES_AT_ONCE)

    async def delete(key: str) -> str:
        try:
            check_key_length(key)
            async with turns:
                await call.bucket.delete(key)
        except StoreError as error:
            return batch.outcome(key, error)
        return batch.outcome(key)

    # An origin with real folders keeps a folder's marker for as long as anything is in it.
    results: list[str] = []
    for _, keys in groupby(sorted((one["Key"] for one in batch.objects), key=_contents_first), _contents_first):
        results += await asyncio.gather(*map(delete, keys))
    return xml_reply(document("DeleteResult", *results))


def _contents_first(key: str) -> tuple[bool, int]:
    return (True, -key.count("/")) if key.endswith("/") else (False, 0)


def attributes_of(request: Request) -> Attributes:
    names = attributes_in((name.decode(), "") for name in request.headers)
    attributes = {name: request.text(name.encode()) or "" for name in names}
    own = (name.removeprefix(USER_ATTRIBUTE) + attributes[name] for name in names if name.startswith(USER_ATTRIBUTE))
    if len("".join(own).encode()) > MAX_METADATA or len("".join(attributes.values())) > MAX_ATTRIBUTES:
        message = f"user metadata may have at most {MAX_METADATA} bytes, and all stored headers {MAX_ATTRIBUTES}"
        raise StoreError.of("MetadataTooLarge", 400, message)
    codings = attributes.pop("content-encoding", "").split(",")
    if kept := ",".join(coding for coding in codings if coding.strip() != "aws-chunked").strip():
        attributes["content-encoding"] = kept
    # The router has refused these unless the origin is there to judge them.
    for name in (STORAGE_CLASS, TAGGING, *ENCRYPTION):
        if (value := request.text(name.encode())) and value != "STANDARD":
            attributes[name] = value
    return attributes


def condition_of(request: Request) -> Condition:
    absent, etag = request.text(b"if-none-match"), request.text(b"if-match")
    if absent not in (None, "*"):
        raise not_implemented("If-None-Match on a write with any value but *")
    return Condition(absent is not None, None if etag is None else bare_etag(etag))


async def copy_source(call: Call) -> Source:
    name, key, version = _source_of(call.request)
    bucket = call.backend.bucket(name, call.signer.caller)
    if named := version_at_origin(bucket, key, version):
        info = replace(await named.head(), key=key)
    else:
        info = await look_up(bucket, key, Want(etags=etags_in(call.request.headers.get(b"x-amz-copy-source-if-match"))))
    if not is_modified(call.request.headers, info, b"x-amz-copy-source-"):
        raise PreconditionFailed(f"{key} does not meet the copy's condition")
    return Source(bucket, info, version if named else "")


def property_lines(made: ObjectInfo) -> bytes:
    """What the origin said of a write."""
    return b"".join(header_line(name, made.attributes[name]) for name in PROPERTIES if name in made.attributes)


def source_version_line(source: ObjectInfo) -> bytes:
    version = source.attributes.get(VERSION_ID)
    return header_line("x-amz-copy-source-version-id", version) if version else b""


async def reply_with_keepalive(call: Call, work: Coroutine[Any, Any, Outcome]) -> Reply:
    """Answer with the document that `work` makes. If that takes long, do as S3 does to keep the client waiting:
    send 200 and spaces, and then the result or the error."""
    task = asyncio.create_task(work)

    async def spaces() -> AsyncIterator[bytes]:
        while not (await asyncio.wait([task], timeout=call.timeouts.silence))[0]:
            yield b" "

    async def rest() -> AsyncGenerator[Chunk, None]:
        try:
            async for space in spaces():
                yield space
            yield task.result()[0]
        except StoreError as error:
            yield error_document(error, call.request.id)
        finally:
            await asyncio.wait([task])  # a write goes on to its end even if the client has left
            if not task.cancelled():
                task.exception()  # or asyncio would report a refusal that nobody waits for

    await asyncio.wait([task], timeout=call.timeouts.silence)
    if not task.done():
        return Reply(200, XML_TYPE, None, [DECLARATION], rest())
    result, lines = task.result()
    reply = xml_reply(result)
    reply.headers += lines
    return reply


def _checksum_of_copy(request: Request, source: ObjectInfo) -> Checksum:
    """A copy is one part, so a composite checksum does not carry over."""
    own, _, value = source.checksum.partition(":")
    algorithm = (request.text(b"x-amz-checksum-algorithm") or own).upper()
    if algorithm not in ALGORITHMS:
        return ""
    return source.checksum if algorithm == own and "-" not in value else algorithm


def _replaces(request: Request, what: str) -> bool:
    directive = request.text(f"x-amz-{what}-directive".encode()) or "COPY"
    if directive not in ("COPY", "REPLACE"):
        raise InvalidArgument(f"x-amz-{what}-directive must be COPY or REPLACE")
    return directive == "REPLACE"


def _source_of(request: Request) -> tuple[str, str, str]:
    """Bucket, key and version id."""
    path, _, text = request.headers[b"x-amz-copy-source"].partition(b"?")
    name, key = split_path(b"/" + path.removeprefix(b"/").removeprefix(b"%2F"))
    query = parse_query(text.replace(b"+", b"%2B"))
    if not (name and key and query.keys() <= {"versionId"}):
        raise InvalidArgument("x-amz-copy-source must be bucket/key, and may end in ?versionId=ID")
    return name, key, query.get("versionId", "")
