"""CopyObject and UploadPartCopy. Where no one server can make the copy, the bytes pass through the agent."""

import time
from contextlib import closing

from msgspec.structs import replace

from tierline.agent.keepalive import with_keepalive
from tierline.agent.messages import COPY_SOURCE, Request, Response, xml_response
from tierline.agent.objects import Objects
from tierline.agent.routing import Route, route_of
from tierline.agent.table import Table
from tierline.blocking_http.bodies import BodyBroke
from tierline.s3.checksums import ALGORITHMS
from tierline.s3.errors import EntityTooLarge
from tierline.s3.headers import STANDARD_ATTRIBUTES, USER_ATTRIBUTE
from tierline.s3.limits import MAX_PUT
from tierline.s3.messages import Headers, decode, parse_query
from tierline.s3.signer import PAYLOAD_HASH
from tierline.s3.tagging import tagging_header, tags_in
from tierline.s3.xml_documents import document, fields, parse, timestamp
from tierline.store.errors import InvalidArgument, PreconditionFailed, ServiceUnavailable, SlowDown

_ABOUT_SOURCE = COPY_SOURCE + b"-"
_ABOUT_COPYING = (
    COPY_SOURCE,
    PAYLOAD_HASH,
    b"content-md5",
    b"x-amz-checksum-",
    b"x-amz-sdk-checksum-",
    b"x-amz-source-",
)


def copy(objects: Objects, request: Request) -> Response:
    table, source = objects.cache.table, _source_of(request)
    here, there = route_of(table, source), route_of(table, request)
    # An upload that a slave holds takes no part from the origin.
    at_origin = _origin_knows(table, here) and _origin_knows(table, there)
    at_origin = at_origin and not (there.cached and "uploadId" in request.query)
    if here.cached and there.cached and (objects.cache.answers or not at_origin):
        named = here.cached.path + b"".join(request.headers[COPY_SOURCE].partition(b"?")[1:])
        return objects.to_slave(
            replace(there.cached, headers=request.headers | {COPY_SOURCE: named}), [there.cached.key]
        )
    if at_origin or not (here.cached or there.cached):
        # Onto itself, a copy changes only the storage class or the like, which carrying it would not do.
        may_carry = bool(here.cached or there.cached) and (source.bucket, source.key) != (request.bucket, request.key)
        try:
            objects.cache.flush(source.bucket, [source.key])
            response = objects.send(request, Route(None, there.cover))
            if not (may_carry and response.status == 403):  # a pool lends the Dataset's rights
                return response
            response.close()
        except SlowDown:  # a pool cannot flush just now
            if not may_carry:
                raise
    return with_keepalive(lambda: xml_response(_carry(objects, source, request)))


def _origin_knows(table: Table, route: Route) -> bool:
    """Whether the pod can ask upstream for the key by this name."""
    return not route.cached or bool(table.has_identity and route.cover)


def _source_of(request: Request) -> Request:
    """The read that a copy amounts to."""
    path, _, query = request.headers[COPY_SOURCE].partition(b"?")
    bucket, _, key = decode(path).removeprefix("/").partition("/")
    if not (bucket and key):
        raise InvalidArgument("x-amz-copy-source must be bucket/key")
    headers = {name: value for name, value in request.headers.items() if name == b"x-amz-request-payer"}
    for name, value in request.headers.items():
        if name.startswith(_ABOUT_SOURCE):
            name = name.removeprefix(_ABOUT_SOURCE)
            headers[b"x-amz-" + name if name.startswith(b"server-side") else name] = value
    return Request(b"GET", bucket, key, parse_query(query), headers, region=request.region)


def _carry(objects: Objects, source: Request, request: Request) -> bytes:
    is_part = "uploadId" in request.query
    directive = request.headers.get(b"x-amz-metadata-directive", b"COPY")
    if directive not in (b"COPY", b"REPLACE"):
        raise InvalidArgument("x-amz-metadata-directive must be COPY or REPLACE")
    with closing(objects.send(source)) as found:
        if found.status == 304:
            raise PreconditionFailed(f"{source.key} does not meet the copy's condition")
        if found.checked().length is None:
            raise ServiceUnavailable("the copy's source does not state its length")
        if b"range" in source.headers:
            span = source.headers[b"range"].replace(b"=", b" ", 1)
            if not found.headers.get(b"content-range", b"").startswith(span + b"/"):
                raise InvalidArgument("x-amz-copy-source-range must be bytes=FIRST-LAST within the source")
        if (found.length or 0) > MAX_PUT:
            raise EntityTooLarge("one copy may have at most 5 GiB; copy in parts")
        headers = {
            name: value
            for name, value in request.headers.items()
            if not (name.startswith(_ABOUT_COPYING) or name.endswith(b"-directive"))
        }
        if directive == b"COPY" and not is_part:
            headers = _attributes(headers, False) | _attributes(found.headers, True)
        if request.headers.get(b"x-amz-tagging-directive", b"COPY") == b"COPY" and not is_part:
            headers.pop(b"x-amz-tagging", None)
            if found.headers.get(b"x-amz-tagging-count", b"0") != b"0":
                headers[b"x-amz-tagging"] = _tags_of(objects, source)
        query = {name: value for name, value in request.query.items() if name != "x-id"}
        put = replace(
            request, query=query, headers=headers, body=found.body, length=found.length, expects_continue=False
        )
        try:
            made = objects.send(put).checked()
        except BodyBroke as error:
            raise ServiceUnavailable(f"the copy's source cannot be read: {error}") from error
        made.read()
    told = {"ETag": b"etag"} | {f"Checksum{name}": header for name, header in ALGORITHMS.items()}
    about = {name: made.headers[header].decode() for name, header in told.items() if header in made.headers}
    root = "CopyPartResult" if is_part else "CopyObjectResult"
    return document(root, fields(LastModified=timestamp(time.time()), **about))


def _tags_of(objects: Objects, source: Request) -> bytes:
    payer = {name: value for name, value in source.headers.items() if name == b"x-amz-request-payer"}
    asked = replace(source, query=source.query | {"tagging": ""}, headers=payer)
    return tagging_header(tags_in(parse(objects.send(asked).checked().read(), "Tagging"))).encode()


def _attributes(headers: Headers, wanted: bool) -> Headers:
    """The headers that are stored with an object, or else the others."""

    def is_stored(name: str) -> bool:
        return name in STANDARD_ATTRIBUTES or name.startswith(USER_ATTRIBUTE)

    return {name: value for name, value in headers.items() if is_stored(name.decode()) == wanted}
