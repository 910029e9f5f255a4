"""Multipart uploads."""

import re
from contextlib import aclosing
from itertools import pairwise
from urllib.parse import quote

from tierline.s3.call import Call
from tierline.s3.documents import document, element, fields, parse, printable, timestamp, xml_reply
from tierline.s3.errors import EntityTooLarge, MalformedXML
from tierline.s3.headers import bare_etag
from tierline.s3.limits import MAX_PAGE, MAX_PARTS, MAX_PUT
from tierline.s3.messages import Reply, header_line, whole_number
from tierline.s3.payload import Payload
from tierline.s3.reads import on_newest_version
from tierline.s3.writes import attributes_of, condition_of, copied, copy_source, patiently
from tierline.store import Part, StoreError
from tierline.store.errors import InvalidArgument

_COPY_RANGE = re.compile(r"bytes=([0-9]{1,19})-([0-9]{1,19})")


async def begin_upload(call: Call) -> Reply:
    upload = await call.bucket.begin_upload(call.key, attributes_of(call.request))
    about = fields(Bucket=call.name, Key=printable(call.key), UploadId=upload)
    return xml_reply(document("InitiateMultipartUploadResult", about))


async def upload_part(call: Call) -> Reply:
    number = _part_number(call.query.get("partNumber", ""))
    payload = Payload(call.request, call.signer.key)
    part = await call.bucket.put_part(call.key, call.query["uploadId"], number, payload, payload.size)
    return Reply(headers=header_line("ETag", f'"{part.etag}"') + payload.echo())


async def copy_part(call: Call) -> Reply:
    number = _part_number(call.query.get("partNumber", ""))

    async def attempt() -> bytes:
        source, info = await copy_source(call)
        start, stop = _copy_range(call.request.text(b"x-amz-copy-source-range"), info.size)
        if stop - start > MAX_PUT:
            raise EntityTooLarge("a part may have at most 5 GiB")
        async with aclosing(copied(source, info, start, stop)) as body:
            part = await call.bucket.put_part(call.key, call.query["uploadId"], number, body, stop - start)
        return document("CopyPartResult", fields(LastModified=timestamp(part.modified), ETag=f'"{part.etag}"'))

    return await patiently(call, on_newest_version(attempt))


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
    # Here these headers describe the whole object, whose parts were each checked as they came.
    payload = Payload(call.request, call.signer.key, ignore=b"x-amz-checksum-")
    parts = [
        Part(_part_number(part.findtext("PartNumber", "").strip()), bare_etag(part.findtext("ETag", "")))
        for part in parse(await payload.document(), "CompleteMultipartUpload").findall("Part")
    ]
    if not parts:
        raise MalformedXML("a completion must name at least one part")
    if any(one.number >= following.number for one, following in pairwise(parts)):
        raise StoreError.of("InvalidPartOrder", 400, "the parts must be listed in ascending order")

    async def complete() -> bytes:
        info = await call.bucket.complete_upload(call.key, call.query["uploadId"], parts, condition_of(call.request))
        location = f"http://{call.request.text(b'host')}/{call.name}/{quote(call.key)}"
        about = fields(Location=location, Bucket=call.name, Key=printable(call.key), ETag=f'"{info.etag}"')
        return document("CompleteMultipartUploadResult", about)

    return await patiently(call, complete())


async def abort_upload(call: Call) -> Reply:
    await call.bucket.abort_upload(call.key, call.query["uploadId"])
    return Reply(204)


def _part_number(text: str) -> int:
    number = whole_number(text, "the part number")
    if not 1 <= number <= MAX_PARTS:
        raise InvalidArgument(f"the part number must be from 1 to {MAX_PARTS}")
    return number


def _copy_range(header: str | None, size: int) -> tuple[int, int]:
    if header is None:
        return 0, size
    match = _COPY_RANGE.fullmatch(header)
    if not match or not int(match[1]) <= int(match[2]) < size:
        raise InvalidArgument(f"x-amz-copy-source-range must be bytes=FIRST-LAST within the source's {size} bytes")
    return int(match[1]), int(match[2]) + 1
