"""DeleteObjects on a bucket that Datasets cover: split by destination, and answered as one."""

import base64
import hashlib
from collections import defaultdict
from xml.etree.ElementTree import Element

from msgspec.structs import replace

from tierline.agent.messages import Request, Response, xml_response
from tierline.agent.objects import Objects
from tierline.agent.routing import route_of
from tierline.s3.batch_delete import parse_batch
from tierline.s3.chunked import ChunkDecoder
from tierline.s3.errors import BadDigest
from tierline.s3.replies import parse_result
from tierline.s3.signer import PAYLOAD_HASH
from tierline.s3.sigv4 import sha256_hex
from tierline.s3.xml_documents import document, element, fields
from tierline.store import StoreError

_ABOUT_BODY = (b"content-", b"x-amz-checksum-", b"x-amz-sdk-checksum-", b"x-amz-trailer", b"x-amz-decoded-")

# The fields of one key in a request or a result.
_Entry = dict[str, str]


def delete_objects(objects: Objects, request: Request) -> Response:
    table, text = objects.cache.table, request.document()
    wanted = parse_batch(_decoded(request, text))
    entries = wanted.objects
    # By the name at the slave and what the keys lose there. None is upstream.
    batches: defaultdict[tuple[str, str] | None, list[_Entry]] = defaultdict(list)
    for entry in entries:
        details = {name: text for name, text in entry.items() if name != "Key"}
        single = Request(b"DELETE", request.bucket, entry["Key"], details, request.headers)
        cached, cover = route_of(table, single)
        if cover and not objects.cache.answers and table.origin_may_answer(request.bucket, entry["Key"]):
            cached = None
        batches[(cached.bucket, cover.prefix if cover else "") if cached else None].append(entry)
    if batches.keys() == {None}:
        as_it_came = replace(request, body=iter([text]), expects_continue=False)  # its chunks are still signed anew
        return objects.changes.send(as_it_came, [entry["Key"] for entry in entries])
    results: list[str] = []
    for place, batch in batches.items():
        try:
            results += _delete(objects, request, place, batch, wanted.quiet)
        except StoreError as error:
            if len(batches) == 1:
                raise
            results += (wanted.outcome(entry["Key"], error) for entry in batch)
    return xml_response(document("DeleteResult", *results))


def _delete(
    objects: Objects, request: Request, place: tuple[str, str] | None, batch: list[_Entry], quiet: bool
) -> list[str]:
    bucket, prefix = place or (request.bucket, "")
    listed = (element("Object", **entry | {"Key": entry["Key"].removeprefix(prefix)}) for entry in batch)
    text = document("Delete", *listed, fields(Quiet=quiet))
    headers = {name: value for name, value in request.headers.items() if not name.startswith(_ABOUT_BODY)}
    headers |= {PAYLOAD_HASH: sha256_hex(text), b"content-md5": _md5(text), b"content-type": b"application/xml"}
    headers.pop(b"accept-encoding", None)
    part = Request(b"POST", bucket, "", {"delete": ""}, headers, text, len(text), region=request.region)
    keys = [entry["Key"].removeprefix(prefix) for entry in batch]
    answer = (objects.to_slave(part, keys) if place else objects.changes.send(part, keys)).checked().read()
    results = parse_result(answer, "DeleteResult")
    return [element(one.tag, **_entry(one) | {"Key": prefix + one.findtext("Key", "")}) for one in results]


def _decoded(request: Request, text: bytes) -> bytes:
    if request.headers.get(PAYLOAD_HASH, b"").startswith(b"STREAMING-"):
        decoder = ChunkDecoder()
        text = b"".join(decoder.feed(text))
        decoder.finish()
    if request.headers.get(b"content-md5", _md5(text)) != _md5(text):
        raise BadDigest("the body does not match its content-md5")
    return text


def _entry(node: Element) -> _Entry:
    return {field.tag: field.text or "" for field in node}


def _md5(text: bytes) -> bytes:
    return base64.b64encode(hashlib.md5(text).digest())
