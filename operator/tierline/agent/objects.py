"""Carries out a request about one object."""

import re
from functools import partial
from urllib.parse import quote

from tierline.agent.cache import Cache
from tierline.agent.changes import Changes, patiently
from tierline.agent.client import Unreachable
from tierline.agent.messages import Request, Response
from tierline.agent.reads import Reads
from tierline.agent.rights import Rights
from tierline.agent.routing import Route, at_origin, route_of, upload_id
from tierline.agent.upstream import Upstream
from tierline.api.names import DATASETS
from tierline.api.origin_names import Cover
from tierline.s3.xml_documents import escape, printable
from tierline.store.errors import NoSuchKey

_NAMES = re.compile(rb"<(Bucket|Key|Location|UploadId)>([^<]*)</\1>")


class Objects:
    def __init__(self, cache: Cache, upstream: Upstream) -> None:
        self.cache, self.upstream, self.rights = cache, upstream, Rights()
        self.reads, self.changes = Reads(cache, upstream, self.rights), Changes(cache, upstream, self.rights)

    def send(self, request: Request, route: Route | None = None) -> Response:
        table = self.cache.table
        cached, cover = route or route_of(table, request)
        if not cover:
            return self.to_slave(cached, [cached.key]) if cached else self.uncovered(request)
        if cached:
            # A slave may cut an object's parts elsewhere than the origin, so one download must not have both kinds.
            by_part = request.reads and "partNumber" in request.query
            spared = not by_part and table.origin_may_answer(request.bucket, request.key)
            try:
                if self.cache.answers or not spared:
                    return self._on_grant(request, cached, cover)
            except Unreachable:
                if not (spared and request.reads):
                    raise
        return self._as_pod(at_origin(request), cover)

    def to_slave(self, request: Request, keys: list[str]) -> Response:
        """One that has a slave's names already, and is about these keys."""
        if request.reads:
            return self.cache.send(request)
        with self.rights.changing([self.cache.table.at_origin(request.bucket, key) for key in keys]):
            return self.cache.send(request)

    def uncovered(self, request: Request) -> Response:
        # Hadoop asks whether a folder and its parents are files, and gives up on a refusal.
        table, folder = self.cache.table, request.key.removesuffix("/") + "/"
        if request.key and request.reads and not table.has_identity and table.leads_to_datasets(request.bucket, folder):
            raise NoSuchKey(f"{request.key} is a folder")
        if request.bucket not in table.withheld:
            return self.upstream.send(request)
        hint = f"if Tierline's {request.bucket} was meant, name it in the pod's annotation {DATASETS}"
        try:
            response = self.upstream.send(request)
        except Unreachable as error:
            raise Unreachable(f"{error} ({hint})") from error
        return response.explained(hint) if response.status in (400, 403, 404) else response

    def _on_grant(self, request: Request, cached: Request, cover: Cover) -> Response:
        response = self.to_slave(cached, [cached.key])
        if "uploads" in request.query or "uploadId" in request.query:
            return _with_origin_names(response, request, cover)
        if request.reads and response.status in (200, 206) and self.upstream.has_identity:
            response.resume = partial(self.reads.rest, request, response.lines, response.length or 0)
        return response

    def _as_pod(self, request: Request, cover: Cover) -> Response:
        if "uploads" in request.query or ("uploadId" in request.query and request.method != b"POST"):
            return self.upstream.send(request)  # only its completion changes the object
        if not (request.reads or "select" in request.query):
            return self.changes.send(request, [request.key])
        if cover.dataset not in self.cache.table.pooled:
            return self.reads.send(request, cover)
        self.cache.flush(request.bucket, [request.key])
        return self.upstream.send(request)


def _with_origin_names(response: Response, request: Request, cover: Cover) -> Response:
    names = {b"Bucket": request.bucket, b"Key": printable(request.key)}
    names[b"Location"] = f"{cover.endpoint}/{request.bucket}/{quote(request.key)}"

    def renamed(match: re.Match[bytes]) -> bytes:
        text = escape(names[match[1]]) if match[1] in names else upload_id(cover, match[2].decode())
        return b"<%s>%s</%s>" % (match[1], text.encode(), match[1])

    if response.length is None and not isinstance(response.body, bytes):
        response.body = patiently(response.body, partial(_NAMES.sub, renamed))
    elif response.length:
        response.body = _NAMES.sub(renamed, response.read())
        response.length = len(response.body)
    return response
