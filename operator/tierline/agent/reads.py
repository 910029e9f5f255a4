"""Reads with the pod's own rights: the origin decides, and the cache brings the bytes.

The invariant: no byte reaches the job before the origin has allowed the read, and each is of the version that the
origin named. Whatever is unusual, and whatever the slave fails to bring, is read from the origin as the job asked.
"""

import re
import time
from contextlib import closing, suppress
from functools import partial

from msgspec.structs import replace

from tierline.agent.cache import Cache
from tierline.agent.messages import Request, Response
from tierline.agent.pending import Pending, Unanswered
from tierline.agent.rights import Rights, Version
from tierline.agent.routing import is_ordinary_read, path_at_slave
from tierline.agent.upstream import Upstream
from tierline.api.origin_names import Cover
from tierline.blocking_http.bodies import BodyBroke
from tierline.blocking_http.connection import header_lines, parse_headers
from tierline.messages.master import OriginUse
from tierline.s3.errors import InvalidRange
from tierline.s3.headers import CONDITIONS, KNOWN_SIZE, UNCHECKED, bare_etag, parse_range
from tierline.s3.messages import Headers
from tierline.store import StoreError

# How long a slave may be silent before the origin takes over.
PATIENCE_SECONDS = 10
_FOR_SLAVE = CONDITIONS | {b"range", b"x-amz-checksum-mode"}
_OTHER_CONDITIONS = CONDITIONS - {b"if-match"}
# A HEAD tests neither the right to a KMS key, nor whether the object is archived.
_needs_trial = re.compile(
    rb"^x-amz-(server-side-encryption: *aws:kms|archive-status|storage-class:.*(archive|glacier(?!_ir)))", re.I | re.M
).search
_OF_WHOLE_OBJECT = re.compile(rb"^(x-amz-checksum-[-\w]+|content-md5):.*\n", re.I | re.M)
_is_encoded = re.compile(rb"^content-encoding:", re.I | re.M).search
_range_start = re.compile(rb"bytes (\d+)-").match


class Reads:
    def __init__(self, cache: Cache, upstream: Upstream, rights: Rights) -> None:
        self._cache, self._upstream, self._rights = cache, upstream, rights

    def send(self, request: Request, cover: Cover) -> Response:
        if self._cache.answers and is_ordinary_read(request):
            with suppress(Unanswered):
                if response := self._through_cache(request, cover):
                    return response
        return self._upstream.send(request)

    def rest(self, request: Request, lines: bytes, length: int, left: int) -> Response:
        """From the origin, the last `left` bytes of a reply with these header lines, which the slave has broken off."""
        began = parse_headers(lines[:-2])
        stop = length + (int(found[1]) if (found := _range_start(began.get(b"content-range", b""))) else 0)
        etag = began.get(b"etag", b"")
        try:
            rest = self._upstream.send(_range_of(request, etag, stop - left, stop))
        except StoreError as error:
            raise BodyBroke(f"neither the slave nor the origin sent the rest: {error}") from error
        if rest.status >= 300 or rest.length != left or not _same(rest.headers.get(b"etag", b""), etag):
            rest.close()
            raise BodyBroke(f"the origin answered HTTP {rest.status} for the rest")
        return rest

    def _through_cache(self, request: Request, cover: Cover) -> Response | None:
        headers, name, table = request.headers, (request.bucket, request.key), self._cache.table
        path, staleness = path_at_slave(table, cover, request.key), table.routes.max_staleness.get(cover.dataset, 0)
        if request.signed and not insists_on_origin(headers):
            if self._rights.may_read_beside(name, staleness):
                return self._by_slaves_note(request, path)
            if (version := self._rights.version(name)) and _is_further_range(request, version):
                return self._bring(request, path, version)
        if request.method == b"HEAD":
            return None if b"range" in headers else self._ask_origin(request)[0]
        # Where later reads go by the slave's note, this one must bring it up to date.
        manner = {UNCHECKED: b"1"} if not staleness else {}
        wanted = {name: headers[name] for name in (b"range", b"if-match") if name in headers}
        early = None if b"if-none-match" in headers else self._begin(b"GET", path, wanted | manner)
        try:
            head, version = self._ask_origin(request)
            if not version:
                return head if head.status == 304 else None
            return self._bring(request, path, version, early, trusting=bool(staleness))
        finally:
            if early:
                early.abandon()

    def _ask_origin(self, request: Request) -> tuple[Response, Version | None]:
        """Its answer to the request as a HEAD, and the version if it simply allows the read."""
        asked, name, version = time.monotonic(), (request.bucket, request.key), None
        head = self._upstream.send(_for_origin(request, b"HEAD") if request.method == b"GET" else request)
        waited = time.monotonic() - asked
        etag = head.headers.get(b"etag", b"W/")
        if head.status == 200 and head.length is not None and not _is_encoded(head.lines) and etag[:2] != b"W/":
            version = Version(etag, head.length, head.lines)
        if version or head.status == 304:
            self._upstream.meter.add(OriginUse(check_seconds=waited))
        if version and _needs_trial(head.lines) and not (request.method == b"GET" and self._can_get(request, etag)):
            version = None
        if request.signed and not _names_an_account(request.headers):
            self._rights.note_read(name, version, asked)
        return head, version

    def _can_get(self, request: Request, etag: bytes) -> bool:
        with closing(self._upstream.send(_range_of(request, etag, 0, 1))) as trial:
            return trial.status == 206

    def _bring(
        self, request: Request, path: bytes, version: Version, early: Pending | None = None, trusting: bool = False
    ) -> Response | None:
        """The origin's status and headers, with the slave's bytes. `early` may have asked for those already."""
        status, lines, length, wanted, extent = 200, version.lines, version.size, {}, b""
        if b"range" in request.headers:
            try:
                span = parse_range(request.headers[b"range"], version.size)
            except InvalidRange:
                span = None
            if not span:
                return None
            extent = b"bytes %d-%d/%d" % (span[0], span[1] - 1, version.size)
            status, length, wanted = 206, span[1] - span[0], {b"range": request.headers[b"range"]}
            lines = _OF_WHOLE_OBJECT.sub(b"", lines) + b"Content-Range: %s\r\n" % extent

        manner = {} if trusting else {UNCHECKED: b"1", KNOWN_SIZE: b"%d" % version.size}
        by_name = partial(self._ask, b"GET", path, wanted | manner | {b"if-match": version.etag})
        for ask in (early.reply, by_name) if early else (by_name,):
            reply = ask()
            headers = reply.headers
            got = reply.status, reply.length, headers.get(b"content-range", b"")
            if got == (status, length, extent) and _same(headers.get(b"etag", b""), version.etag):
                resume = partial(self.rest, request, lines, length)
                return Response(status, lines, length, reply.body, reply.release, resume)
            reply.close()
        return None

    def _by_slaves_note(self, request: Request, path: bytes) -> Response | None:
        wanted = {name: value for name, value in request.headers.items() if name in _FOR_SLAVE}
        reply = self._ask(request.method, path, wanted)
        if not is_as_at_origin(reply):
            reply.close()
            return None
        reply.resume = partial(self.rest, request, reply.lines, reply.length or 0)
        return reply

    def _begin(self, method: bytes, path: bytes, headers: Headers) -> Pending:
        client = self._cache.client
        path = client.base + path
        lines = self._cache.signer.sign_read(method, path, b"", header_lines(headers))
        return Pending(client, method, path, lines, PATIENCE_SECONDS)

    def _ask(self, method: bytes, path: bytes, headers: Headers) -> Response:
        return self._begin(method, path, headers).reply()


def is_as_at_origin(reply: Response) -> bool:
    """Whether a slave's reply can stand for the origin's. Some origins undo a `Content-Encoding` for some clients."""
    return reply.status in (200, 206, 304, 404, 412, 416) and not _is_encoded(reply.lines)


def _is_further_range(request: Request, version: Version) -> bool:
    headers = request.headers
    names_it = _same(headers.get(b"if-match", b""), version.etag) and _OTHER_CONDITIONS.isdisjoint(headers)
    return request.method == b"GET" and b"range" in headers and names_it


def _names_an_account(headers: Headers) -> bool:
    """The origin's answer then depends on more than the pod and the key."""
    return b"x-amz-expected-bucket-owner" in headers or b"x-amz-request-payer" in headers


def insists_on_origin(headers: Headers) -> bool:
    return b"no-cache" in headers.get(b"cache-control", b"").lower() or _names_an_account(headers)


def _for_origin(request: Request, method: bytes) -> Request:
    """Origins differ on a HEAD with a range. `x-amz-te` would have a digest added to the body."""
    headers = {name: value for name, value in request.headers.items() if name not in (b"range", b"x-amz-te")}
    query = {name: value for name, value in request.query.items() if name != "x-id"}
    return replace(request, method=method, query=query, headers=headers)


def _range_of(request: Request, etag: bytes, start: int, stop: int) -> Request:
    plain = _for_origin(request, b"GET")
    headers = {name: value for name, value in plain.headers.items() if name not in CONDITIONS}
    return replace(plain, headers=headers | {b"if-match": etag, b"range": b"bytes=%d-%d" % (start, stop - 1)})


def _same(one: bytes, other: bytes) -> bool:
    return bool(one) and bare_etag(one.decode("latin-1")) == bare_etag(other.decode("latin-1"))
