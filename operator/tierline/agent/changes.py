"""Changes that the origin carries out itself, to keys that Datasets cover.

The invariant: no older write of a pool lands after such a change, and once the job has its answer, neither a slave nor
this agent answers from before it.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress

from tierline.agent.cache import Cache
from tierline.agent.messages import COPY_SOURCE, Request, Response
from tierline.agent.rights import Rights
from tierline.agent.upstream import Upstream
from tierline.messages.agent import WriteKind
from tierline.s3.markers import is_marker
from tierline.s3.messages import IDLE_PARAMETERS
from tierline.s3.xml_documents import error_document
from tierline.store import StoreError
from tierline.store.errors import ServiceUnavailable

PROLOG = re.compile(rb"\A\s*(<\?xml[^>]*>\s*)?")


class Changes:
    def __init__(self, cache: Cache, upstream: Upstream, rights: Rights) -> None:
        self._cache, self._upstream, self._rights = cache, upstream, rights

    def send(self, request: Request, keys: list[str]) -> Response:
        self._cache.flush(request.bucket, keys, _kind_of(request))
        if not self._cache.answers:
            self._cache.forget(request.bucket, keys)  # so as to make no change that the slaves cannot be told of
        refused = False

        def announce() -> None:
            try:
                if not refused:
                    self._cache.forget(request.bucket, keys)
            except StoreError as error:  # never a 4xx, which would say that nothing was changed
                raise ServiceUnavailable(f"the change may not be visible on every node: {error}") from error

        with ExitStack() as ending:
            ending.enter_context(self._rights.changing([(request.bucket, key) for key in keys]))
            ending.callback(announce)
            response = self._upstream.send(request)
            refused = 400 <= response.status < 500
            if response.length is not None or response.status != 200 or isinstance(response.body, bytes):
                response.read()
                return response
            ending.callback(response.close)
            return _held_back(response, ending.pop_all().close)


def _kind_of(request: Request) -> WriteKind:
    headers = request.headers
    is_put = request.method == b"PUT" and IDLE_PARAMETERS.issuperset(request.query)
    if not (is_put or (request.method == b"POST" and "uploadId" in request.query)):
        return "plain"
    if b"if-match" in headers or b"if-none-match" in headers:
        return "commit"
    has_no_body = request.length == 0 or headers.get(b"x-amz-decoded-content-length") == b"0"
    size = 0 if has_no_body and COPY_SOURCE not in headers else None
    return "marker" if is_marker(request.key, size) else "plain"


def _held_back(response: Response, end: Callable[[], None]) -> Response:
    """A copy or a completion is not done until its body has ended."""

    def finish(result: bytes) -> bytes:
        try:
            end()
        except StoreError as error:
            return error_document(error)
        return result

    def release() -> None:
        # A job that hangs up does not stop the change.
        with suppress(OSError):
            for _ in body:
                pass
        with suppress(StoreError):
            end()

    assert not isinstance(response.body, bytes)
    body = patiently(response.body, finish)
    return Response(response.status, response.lines, None, body, release)


def patiently(pieces: Iterable[bytes], finish: Callable[[bytes], bytes]) -> Iterator[bytes]:
    """Passes on the spaces that keep a client waiting, and then what `finish` makes of the result."""
    held = b""
    for piece in pieces:
        held += piece
        if (start := PROLOG.match(held)) and start.end():
            yield start[0]
            held = held[start.end() :]
    yield finish(held)
