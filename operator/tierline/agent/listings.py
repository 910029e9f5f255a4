"""ListObjects on a bucket that Datasets cover. Upstream lists all but what a pool or `cacheListings` keeps."""

import base64
import heapq
import time
import zlib
from contextlib import suppress
from functools import partial
from xml.etree.ElementTree import tostring

from msgspec import DecodeError, Struct, msgpack
from msgspec.structs import replace

from tierline.agent.client import Unreachable
from tierline.agent.merge import Batch, Entry, Place, Source, merged
from tierline.agent.messages import Request, Response, xml_response
from tierline.agent.objects import Objects
from tierline.agent.reads import insists_on_origin
from tierline.agent.routing import MARK
from tierline.api.origin_names import Cover, OriginNames
from tierline.messages.agent import LIST_PINNED, pinned_name
from tierline.messages.slave import Listing
from tierline.s3.list_objects import ListQuery, described
from tierline.s3.merging import common_prefix
from tierline.s3.messages import IDLE_PARAMETERS
from tierline.s3.replies import parse_entries
from tierline.store import StoreError
from tierline.store.errors import InvalidArgument, ServiceUnavailable

PARAMETERS = IDLE_PARAMETERS | {
    *("prefix", "delimiter", "max-keys", "encoding-type", "marker"),
    *("list-type", "continuation-token", "start-after", "fetch-owner"),
}
# After a folder's name, this sorts behind what is in the folder.
_LAST = "\U0010ffff"


class _Token(Struct, array_like=True):
    last: str
    # A digest of the sources' names, and the greatest name so far: not every server sorts as S3 does.
    of: int | None = None
    furthest: str = ""
    # Of the sources that have begun and not ended: by Dataset, and under "" for what lies around them.
    places: dict[str, Place] = {}


def list_objects(objects: Objects, request: Request) -> Response:
    token = request.query.get("continuation-token", "")
    if token and not token.startswith(MARK):
        return objects.upstream.send(request)  # it began there
    table = objects.cache.table
    base, inner = _from_slaves(objects, request)
    may_skip = table.has_identity and table.buffered.isdisjoint(one.dataset for one in (base, *inner) if one)
    may_skip = may_skip and table.origin_may_answer(request.bucket, request.query.get("prefix", "") + "/")
    try:
        if (base or inner) and (objects.cache.answers or not may_skip):
            return _Listing(objects, request, base, inner).page()
    except Unreachable:
        if not may_skip:
            raise
    return _Listing(objects, request, None, []).page() if token else objects.upstream.send(request)


def _from_slaves(objects: Objects, request: Request) -> tuple[Cover | None, list[Cover]]:
    """The Dataset that lists the prefix in place of upstream, if any, and those further in that list their own keys."""
    table, bucket, prefix = objects.cache.table, request.bucket, request.query.get("prefix", "")
    if pool := table.pools.find(bucket, prefix):
        return pool, []  # its slave merges the pools further in
    base, pools = table.names.find(bucket, prefix), table.pools.below(bucket, prefix)
    if not (base and base.dataset in table.cached_listings):
        return None if table.has_identity else base, pools
    # Those further in may ask for fresher listings.
    inner = table.names.below(bucket, prefix)
    if not table.has_identity:
        return base, inner
    return base if not inner and _may_list(objects, request, base) else None, pools


def _may_list(objects: Objects, request: Request, cover: Cover) -> bool:
    """The origin decides, once for each folder in `maxStaleness`."""
    query, asked = request.query, time.monotonic()
    if insists_on_origin(request.headers) or query.get("fetch-owner") == "true" or not objects.cache.answers:
        return False
    folder = request.bucket, query.get("prefix", ""), query.get("delimiter", "")
    if objects.rights.may_list(*folder, objects.cache.table.routes.max_staleness.get(cover.dataset, 0)):
        return True
    query = {name: value for name, value in query.items() if name != "continuation-token"} | {"max-keys": "1"}
    trial = objects.upstream.send(replace(request, query=query))
    trial.read()
    if trial.status == 200:
        objects.rights.note_listing(*folder, asked)
    return trial.status == 200


class _Listing:
    def __init__(self, objects: Objects, request: Request, base: Cover | None, inner: list[Cover]) -> None:
        self._objects, self._request, self._table = objects, request, objects.cache.table
        self._asked = asked = ListQuery(request.query)
        self._prefix, self._delimiter, self._limit = asked.prefix, asked.delimiter, asked.limit
        self._start = _decoded(asked.token) if asked.token else _Token(asked.after)
        self._base, self._covers = base, OriginNames([base, *inner] if base else inner)

    def page(self) -> Response:
        # With where each begins, so that one is not asked before the listing has come that far.
        fetchers = {one.dataset: (one.prefix, partial(self._owned, one)) for one in self._covers.covers.values()}
        fetchers[""] = "", partial(self._marker, self._base) if self._base else partial(self._owned, None)
        start, of = self._start, zlib.crc32(" ".join(sorted(fetchers)).encode())
        sources = {}
        for name, (first, fetch) in fetchers.items():
            first = self._folder(first) or first
            # On the first page, or if the Datasets have changed, all start from the last name.
            begun = start.of == of and first <= start.furthest
            place = start.places.get(name) if begun else Place(start.last)
            sources[name] = Source(fetch, place, first)
        entries = merged(sources.values(), self._limit)
        following = None
        if entries and any(source.place for source in sources.values()):
            furthest = max(start.furthest if start.of == of else "", *(entry.name for entry in entries))
            places = {name: one.place for name, one in sources.items() if one.place and one.first <= furthest}
            token = msgpack.encode(_Token(entries[-1].name, of, furthest, places))
            following = entries[-1].name, MARK + base64.urlsafe_b64encode(token).decode()
        objects, prefixes = [one for one in entries if one.about], [one.name for one in entries if not one.about]
        return xml_response(self._asked.document(self._request.bucket, objects, prefixes, following))

    def _folder(self, name: str) -> str:
        """The common prefix that it is rolled up into, if any."""
        return common_prefix(name, self._prefix, self._delimiter)

    def _owner(self, name: str) -> Cover | None:
        return self._covers.find(self._request.bucket, name[:-1])

    def _owned(self, source: Cover | None, place: Place) -> Batch:
        if source and (folder := self._folder(source.prefix)):
            return [Entry(folder)] if folder != place.after and self._from_cache(source, place, 1)[0] else [], None
        entries, following = (
            self._from_cache(source, place, self._limit) if source else self._from_upstream(place, self._limit)
        )
        owner = self._owner(entries[-1].name) if entries and following else None
        if owner and owner != source and entries[-1].name < owner.prefix + _LAST:
            following = Place(owner.prefix + _LAST)  # the rest of that Dataset need not be listed twice
        return [one for one in entries if one.name != place.after and self._owner(one.name) == source], following

    def _marker(self, base: Cover, place: Place) -> Batch:
        """That of the Dataset's own folder, which the Dataset cannot show. It is not worth failing for."""
        if self._prefix == base.prefix > place.after:
            with suppress(StoreError):
                outer = self._table.cover_of(base.bucket, base.prefix)
                first, _ = self._from_cache(outer, Place(""), 1) if outer else self._from_upstream(Place(""), 1)
                return [entry for entry in first if entry.name == base.prefix], None
        return [], None

    def _from_cache(self, cover: Cover, place: Place, limit: int) -> Batch:
        root, after = cover.prefix, place.after
        if after > root and not after.startswith(root):
            return [], None
        after = after[len(root) :] if after > root else ""
        asked = Listing(pinned_name(cover), self._prefix[len(root) :], self._delimiter, after, limit)
        page = self._objects.cache.call(LIST_PINNED, asked)
        objects = (Entry(root + info.key, described(info)) for info in page.objects)
        entries = heapq.merge(objects, (Entry(root + common) for common in page.prefixes))
        return list(entries), None if page.last is None else Place(root + page.last)

    def _from_upstream(self, place: Place, limit: int) -> Batch:
        request = self._request
        query = {"list-type": "2", "encoding-type": "url", "max-keys": str(limit)}
        query |= {"delimiter": self._delimiter, "fetch-owner": request.query.get("fetch-owner", "")}
        query |= {"continuation-token": place.token} if place.token else {"start-after": place.after}
        query = {name: value for name, value in query.items() if value} | {"prefix": self._prefix}
        headers = {name: value for name, value in request.headers.items() if name != b"accept-encoding"}
        asked = Request(b"GET", request.bucket, "", query, headers, region=request.region)
        found, prefixes, token = parse_entries(self._objects.upstream.send(asked).checked().read())
        objects = (
            Entry(key, "".join(tostring(field, "unicode") for field in one if field.tag != "Key")) for key, one in found
        )
        entries = list(heapq.merge(objects, map(Entry, prefixes)))
        if token == place.token:
            raise ServiceUnavailable("the pod's endpoint does not page its listings as ListObjectsV2 does")
        return entries, Place(entries[-1].name if entries else place.after, token) if token else None


def _decoded(token: str) -> _Token:
    try:
        return msgpack.decode(base64.b64decode(token.removeprefix(MARK), b"-_", validate=True), type=_Token)
    except (ValueError, DecodeError):
        raise InvalidArgument("the continuation token is not one that a listing gave") from None
