"""Carries out a request about one object."""

import re
from collections.abc import Iterable, Iterator
from urllib.parse import quote

from msgspec.structs import replace

from tierline.agent.cache import Cache
from tierline.agent.client import Unreachable
from tierline.agent.keepalive import with_keepalive
from tierline.agent.messages import COPY_SOURCE, Request, Response
from tierline.agent.routing import Route, route_of, upload_id
from tierline.agent.upstream import Upstream
from tierline.api.origin_names import Cover
from tierline.s3.xml_documents import DECLARATION, escape, printable
from tierline.store.errors import NoSuchKey

_NAMES = re.compile(rb"<(Bucket|Key|Location|UploadId)>([^<]*)</\1>")


class Objects:
    def __init__(self, cache: Cache, upstream: Upstream) -> None:
        self.cache, self.upstream = cache, upstream

    def send(self, request: Request, route: Route | None = None) -> Response:
        cached, cover = route or route_of(self.cache.table, request)
        if not cover:
            return self.cache.send(cached) if cached else self._uncovered(request)
        if not cached:
            return self._past_cache(request)
        if "uploads" in request.query or "uploadId" in request.query:
            return _with_origin_names(self.cache.send(cached), request, cover)
        # A slave may cut an object's parts elsewhere than the origin, so one download must not have both kinds.
        if not request.reads or "partNumber" in request.query:
            return self.cache.send(cached)
        if self.cache.answers or not self.origin_may_answer([cover]):
            try:
                return self.cache.send(cached)
            except Unreachable:
                if not self.origin_may_answer([cover]):
                    raise
        return self.upstream.send(request)

    def origin_may_answer(self, covers: Iterable[Cover]) -> bool:
        """While no slave does. The origin of any other Dataset may lack acknowledged writes."""
        table = self.cache.table
        names = {cover.dataset for cover in covers}
        return self.upstream.has_identity and names.isdisjoint(table.writable) and names.isdisjoint(table.buffered)

    def _uncovered(self, request: Request) -> Response:
        # Hadoop asks whether a folder and its parents are files, and gives up on a refusal.
        table, folder = self.cache.table, request.key.removesuffix("/") + "/"
        if request.reads and not table.has_identity and table.leads_to_datasets(request.bucket, folder):
            raise NoSuchKey(f"{request.key} is a folder")
        return self.upstream.send(request)

    def _past_cache(self, request: Request) -> Response:
        if "uploads" in request.query or ("uploadId" in request.query and request.method != b"POST"):
            return self.upstream.send(request)  # only its completion changes the object
        if request.reads or "select" in request.query:
            self.cache.flush(request.bucket, [request.key])
            return self.upstream.send(request)
        if "uploadId" not in request.query and COPY_SOURCE not in request.headers:
            return self._change_upstream(request)
        if not isinstance(request.body, bytes):  # before any reply begins; an iterator's chunks are still signed anew
            request = replace(request, body=iter([request.document()]))
        return with_keepalive(lambda: self._change_upstream(request))

    def _change_upstream(self, request: Request) -> Response:
        with self.cache.bypassed(request.bucket, [request.key]):
            response = self.upstream.send(request)
            response.read()  # a copy or a completion is not done until its body has ended
        return response


def _with_origin_names(response: Response, request: Request, cover: Cover) -> Response:
    names = {b"Bucket": request.bucket, b"Key": printable(request.key)}
    names[b"Location"] = f"{cover.endpoint}/{request.bucket}/{quote(request.key)}"

    def renamed(match: re.Match[bytes]) -> bytes:
        text = escape(names[match[1]]) if match[1] in names else upload_id(cover, match[2].decode())
        return b"<%s>%s</%s>" % (match[1], text.encode(), match[1])

    def patiently(pieces: Iterable[bytes]) -> Iterator[bytes]:
        """The spaces that keep a client waiting for a long completion must not be held back."""
        held = b""
        for piece in pieces:
            if held or piece.removeprefix(DECLARATION).strip():
                held += piece
            else:
                yield piece
        yield _NAMES.sub(renamed, held)

    if response.length is None and not isinstance(response.body, bytes):
        response.body = patiently(response.body)
    elif response.length:
        response.body = _NAMES.sub(renamed, response.read())
        response.length = len(response.body)
    return response
