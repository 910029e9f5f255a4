"""DeleteObjects on a bucket that Datasets cover: split by destination, and answered as one."""

import base64
import hashlib
from collections import defaultdict
from xml.etree.ElementTree import Element

from tierline.agent.messages import Request, Response, xml_response
from tierline.agent.objects import Objects
from tierline.agent.routing import route_of
from tierline.blocking_http.signer import PAYLOAD_HASH
from tierline.s3.chunked import ChunkDecoder
from tierline.s3.errors import BadDigest, MalformedXML
from tierline.s3.limits import MAX_PAGE
from tierline.s3.sigv4 import sha256_hex
from tierline.s3.xml_documents import document, element, fields, parse
from tierline.store import StoreError

_ABOUT_BODY = (b"content-", b"x-amz-checksum-", b"x-amz-sdk-checksum-", b"x-amz-trailer", b"x-amz-decoded-")

# The fields of one key in a request or a result.
_Entry = dict[str, str]


def delete_objects(objects: Objects, request: Request) -> Response:
    wanted = parse(_document(request), "Delete")
    entries = [_entry(one) for one in wanted.findall("Object")]
    if not 0 < len(entries) <= MAX_PAGE or not all(entry.get("Key") for entry in entries):
        raise MalformedXML(f"a batch delete names from 1 to {MAX_PAGE} keys")
    # By the name at the slave and what the keys lose there. None is upstream.
    batches: defaultdict[tuple[str, str] | None, list[_Entry]] = defaultdict(list)
    for entry in entries:
        details = {name: text for name, text in entry.items() if name != "Key"}
        single = Request(b"DELETE", request.bucket, entry["Key"], details, request.headers)
        cached, cover = route_of(objects.cache.table, single)
        batches[(cached.bucket, cover.prefix if cover else "") if cached else None].append(entry)
    quiet = wanted.findtext("Quiet", "").strip().lower() == "true"
    results: list[str] = []
    for place, batch in batches.items():
        try:
            results += _delete(objects, request, place, batch, quiet)
        except StoreError as error:
            if len(batches) == 1:
                raise
            results += (element("Error", Key=entry["Key"], Code=error.code, Message=str(error)) for entry in batch)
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
    if place:
        answer = objects.cache.send(part).checked().read()
    else:
        with objects.cache.bypassed(bucket, [entry["Key"] for entry in batch]):
            answer = objects.upstream.send(part).checked().read()
    try:
        results = parse(answer, "DeleteResult")
    except MalformedXML as error:  # not the client's fault, and the keys may be gone
        raise StoreError(f"the result of the batch delete cannot be read: {error}") from error
    return [element(one.tag, **_entry(one) | {"Key": prefix + one.findtext("Key", "")}) for one in results]


def _document(request: Request) -> bytes:
    text = request.document()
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
