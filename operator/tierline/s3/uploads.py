"""Multipart uploads."""

import base64
import re
from collections.abc import Callable
from contextlib import aclosing
from urllib.parse import quote

from tierline.s3.checksums import ALGORITHMS, Digested, checksum_fields
from tierline.s3.completion import Completion, checksum_type, part_number
from tierline.s3.context import Call
from tierline.s3.errors import EntityTooLarge
from tierline.s3.limits import MAX_PAGE, MAX_PUT
from tierline.s3.messages import Reply, header_line, whole_number
from tierline.s3.part_digests import Declared, Measured, UploadName
from tierline.s3.payload import Payload
from tierline.s3.reads import on_newest_version
from tierline.s3.writes import (
    Outcome,
    attributes_of,
    condition_of,
    copy_source,
    property_lines,
    reply_with_keepalive,
    source_version_line,
)
from tierline.s3.xml_documents import document, element, fields, parse, printable, timestamp, xml_reply
from tierline.store import Body, Part, StoreError
from tierline.store.errors import InvalidArgument, NoSuchUpload

_COPY_RANGE = re.compile(r"bytes=([0-9]{1,19})-([0-9]{1,19})")


async def begin_upload(call: Call) -> Reply:
    algorithm = (call.request.text(b"x-amz-checksum-algorithm") or "").upper()
    declared = Declared(algorithm if algorithm in ALGORITHMS else "", checksum_type(call.request))
    upload = await call.bucket.begin_upload(call.key, attributes_of(call.request))
    call.notes.note_begun(UploadName(call.name, call.key, upload), declared)
    about = fields(Bucket=call.name, Key=printable(call.key), UploadId=upload)
    reply = xml_reply(document("InitiateMultipartUploadResult", about))
    for name, value in zip(("x-amz-checksum-algorithm", "x-amz-checksum-type"), declared, strict=True):
        reply.headers += header_line(name, value) if value else b""
    return reply


async def upload_part(call: Call) -> Reply:
    number = part_number(call.query.get("partNumber", ""))
    payload = Payload(call.request, call.signer.key)
    part, _ = await _put_part(call, number, payload, payload.size, payload.digests)
    return Reply(headers=header_line("ETag", f'"{part.etag}"') + payload.echo())


async def copy_part(call: Call) -> Reply:
    number = part_number(call.query.get("partNumber", ""))
    upload = _upload_of(call)

    async def attempt() -> Outcome:
        source = await copy_source(call)
        start, stop = _copy_range(call.request.text(b"x-amz-copy-source-range"), source.info.size)
        if stop - start > MAX_PUT:
            raise EntityTooLarge("a part may have at most 5 GiB")
        part: Part | None = None
        checksum: dict[str, str] = {}
        if not (await call.notes.declared(upload)).algorithm:  # else the bytes are needed here, for their checksum
            part = await source.copy_part_at_origin(start, stop, call.bucket, call.key, upload.id, number)
        if not part:
            async with aclosing(source.read(start, stop)) as body:
                part, checksum = await _put_part(call, number, body, stop - start)
        about = fields(LastModified=timestamp(part.modified), ETag=f'"{part.etag}"', **checksum)
        return document("CopyPartResult", about), source_version_line(source.info)

    return await reply_with_keepalive(call, on_newest_version(attempt))


async def list_parts(call: Call) -> Reply:
    upload = call.query["uploadId"]
    after = whole_number(call.query.get("part-number-marker") or "0", "part-number-marker")
    limit = min(whole_number(call.query.get("max-parts", str(MAX_PAGE)), "max-parts"), MAX_PAGE)
    parts = [part for part in await call.bucket.list_parts(call.key, upload) if part.number > after]
    shown = sorted(parts, key=lambda part: part.number)[:limit]
    content = [
        fields(Bucket=call.name, Key=printable(call.key), UploadId=upload, StorageClass="STANDARD", MaxParts=limit),
        fields(PartNumberMarker=after, NextPartNumberMarker=shown[-1].number if shown else after),
        fields(IsTruncated=len(shown) < len(parts)),
    ]
    for part in shown:
        modified = timestamp(part.modified)
        content.append(
            element("Part", PartNumber=part.number, LastModified=modified, ETag=f'"{part.etag}"', Size=part.size)
        )
    return xml_reply(document("ListPartsResult", *content))


async def complete_upload(call: Call) -> Reply:
    # Here these headers describe the whole object, not this body.
    payload = Payload(call.request, call.signer.key, ignore=b"x-amz-checksum-")
    completion = Completion(call.request, parse(await payload.document(), "CompleteMultipartUpload"))
    upload, condition = _upload_of(call), condition_of(call.request)

    async def complete() -> Outcome:
        checksum = await completion.check(upload, call.notes, call.bucket)
        info = await call.bucket.complete_upload(call.key, upload.id, completion.parts, condition, checksum=checksum)
        call.notes.note_ended(upload)
        location = f"http://{call.request.text(b'host')}/{call.name}/{quote(call.key)}"
        about = fields(Location=location, Bucket=call.name, Key=printable(call.key), ETag=f'"{info.etag}"')
        return document("CompleteMultipartUploadResult", about, fields(**checksum_fields(checksum))), property_lines(
            info
        )

    return await reply_with_keepalive(call, complete())


async def abort_upload(call: Call) -> Reply:
    try:  # some origins say that they have aborted any id
        await call.bucket.list_parts(call.key, call.query["uploadId"])
    except NoSuchUpload:
        raise
    except StoreError:  # listing takes a right of its own
        pass
    await call.bucket.abort_upload(call.key, call.query["uploadId"])
    call.notes.note_ended(_upload_of(call))
    return Reply(204)


def _upload_of(call: Call) -> UploadName:
    return UploadName(call.name, call.key, call.query["uploadId"])


async def _put_part(
    call: Call, number: int, body: Body, size: int, sent: Callable[[], dict[str, bytes]] = dict
) -> tuple[Part, dict[str, str]]:
    """Store a part and note its digests, `sent` being those that the body works out itself.

    Also returns the XML field with its checksum by the upload's own algorithm, if there is one.
    """
    upload = _upload_of(call)
    algorithm = (await call.notes.declared(upload)).algorithm
    # A completion may bring any CRC. CRC32 costs ten times the others, so it is left out if another was chosen.
    digested = Digested(body, {algorithm or "CRC32", "CRC32C", "CRC64NVME"} - sent().keys())
    part = await call.bucket.put_part(call.key, upload.id, number, digested, size)
    digests = digested.digests() | sent()
    call.notes.note_part(upload, part, Measured(size, digests))
    return part, {f"Checksum{algorithm}": base64.b64encode(digests[algorithm]).decode()} if algorithm else {}


def _copy_range(header: str | None, size: int) -> tuple[int, int]:
    if header is None:
        return 0, size
    match = _COPY_RANGE.fullmatch(header)
    if not match or not int(match[1]) <= int(match[2]) < size:
        raise InvalidArgument(f"x-amz-copy-source-range must be bytes=FIRST-LAST within the source's {size} bytes")
    return int(match[1]), int(match[2]) + 1
