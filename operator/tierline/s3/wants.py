"""Which version of an object a read will take, as its headers say."""

from msgspec import Struct

from tierline.s3.headers import KNOWN_SIZE, OPEN, UNCHECKED, bare_etag
from tierline.s3.messages import Request, whole_number
from tierline.store import ObjectInfo

_TELLING = frozenset([UNCHECKED, b"if-match", b"cache-control"])
_SMALL_FILE = 4 * 1024 * 1024


class Want(Struct, frozen=True, gc=False):
    # The caller checks the version itself.
    unchecked: bool = False
    no_cache: bool = False
    # Those of If-Match, unless any will do.
    etags: tuple[str, ...] = ()
    size: int | None = None
    # A mount reads it as an open file, and so does not claim that it is current.
    is_open: bool = False
    # It is to be evicted last. A small file that is read in one go and closed need not be.
    holds_on: bool = False

    @property
    def named(self) -> bool:
        """That version is to be served even if it has been replaced."""
        return self.unchecked and len(self.etags) == 1

    def accepts(self, info: ObjectInfo) -> bool:
        return (not self.etags or info.etag in self.etags) and self.size in (None, info.size)


CURRENT, _ANY = Want(), Want(unchecked=True)


def want_of(request: Request) -> Want:
    headers = request.headers
    if _TELLING.isdisjoint(headers):
        return CURRENT
    etags = etags_in(headers.get(b"if-match"))
    if headers.get(UNCHECKED) != b"1":
        return Want(no_cache=b"no-cache" in headers.get(b"cache-control", b"").lower(), etags=etags)
    if not etags:
        return _ANY
    stated, is_open = request.text(KNOWN_SIZE), OPEN in headers
    size = None if stated is None else whole_number(stated, KNOWN_SIZE.decode())
    holds_on = is_open and (request.method == b"HEAD" or size is None or size > _SMALL_FILE)
    return Want(unchecked=True, etags=etags, size=size, is_open=is_open, holds_on=holds_on)


def etags_in(if_match: bytes | None) -> tuple[str, ...]:
    etags = tuple(map(bare_etag, if_match.decode("latin-1").split(","))) if if_match else ()
    return () if "*" in etags else etags
