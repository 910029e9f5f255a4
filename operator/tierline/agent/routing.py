"""Decides where a request about one object goes.

An origin's name comes first, then a Dataset's own, and all else goes upstream. A slave acts with the Dataset's
identity, so it is left to decide only on a grant: a Dataset's own name, a pod with no identity, or a pool.
"""

from functools import lru_cache
from typing import NamedTuple

from msgspec.structs import replace

from tierline.agent.messages import COPY_SOURCE, Request
from tierline.agent.table import Table
from tierline.api.origin_names import Cover
from tierline.s3.headers import ORIGIN_FEATURES, STANDARD_ATTRIBUTES
from tierline.s3.messages import IDLE_PARAMETERS
from tierline.s3.signer import canonical_path
from tierline.store.errors import NoSuchUpload

# Starts the upload ids and listing tokens that the agent hands out. They hold all that it needs, so any agent can go
# on with them.
MARK = "tierline~"
_READ_PARAMETERS = IDLE_PARAMETERS | {"partNumber", *(f"response-{name}" for name in STANDARD_ATTRIBUTES)}
_ORIGIN_ONLY = (*ORIGIN_FEATURES, b"x-amz-bypass-governance-retention", b"x-amz-if-match", b"x-amz-mfa")
_DEFAULTS = (b"", b"private", b"STANDARD", b"COPY", b"REPLACE")


class Route(NamedTuple):
    # As the slave is to get it. None if the origin is to decide.
    cached: Request | None
    # The Dataset that has the key, if the request uses its origin's names.
    cover: Cover | None


def route_of(table: Table, request: Request) -> Route:
    if (upload := request.query.get("uploadId", "")).startswith(MARK):
        return _continued(table, request, upload)
    if not (cover := table.cover_of(request.bucket, request.key)):
        return Route(request if request.bucket in table.own_names or _keeps_a_folder(table, request) else None, None)
    # Under a pool the job must lose nothing, so the slave gets only what it carries out as the origin would.
    fits_pool = cover.dataset in table.pooled and (request.reads or cover.dataset in table.writable)
    if request.signed and (not table.has_identity or (fits_pool and _slave_can(request))):
        return Route(_renamed(table, request, cover), cover)
    return Route(None, cover)


def is_ordinary_read(request: Request) -> bool:
    """Of the current version, or of one range of it."""
    plain = request.reads and IDLE_PARAMETERS.issuperset(request.query) and request.length == 0
    return plain and b"if-range" not in request.headers and _slave_can(request)


def path_at_slave(table: Table, cover: Cover, key: str) -> bytes:
    return canonical_path(f"/{table.pinned[cover.dataset]}/{key[len(cover.prefix) :]}")


def at_origin(request: Request) -> Request:
    """With the origin's own id for an upload that began at a slave. It knows none that a pool holds."""
    if (upload := request.query.get("uploadId", "")).startswith(MARK):
        return replace(request, query=request.query | {"uploadId": upload.removeprefix(MARK).partition("~")[2]})
    return request


def upload_id(cover: Cover, at_slave: str) -> str:
    return f"{MARK}{cover.dataset}~{at_slave}"


def _continued(table: Table, request: Request, upload: str) -> Route:
    """An upload stays at the slave for as long as its grant lasts. One that began upstream has a plain id."""
    dataset = upload.removeprefix(MARK).partition("~")[0]
    cover = table.names.covers.get(dataset)
    if not (cover and cover.bucket == request.bucket and request.key[:-1].startswith(cover.prefix)):
        raise NoSuchUpload
    granted = request.signed and (not table.has_identity or table.pools.find(request.bucket, request.key[:-1]))
    return Route(_renamed(table, at_origin(request), cover) if granted else None, cover)


def _keeps_a_folder(table: Table, request: Request) -> bool:
    """Writers make and remove the markers on the way to a Dataset. A slave lets them, where upstream could not."""
    if table.has_identity or request.method not in (b"PUT", b"DELETE") or COPY_SOURCE in request.headers:
        return False
    return table.leads_to_datasets(request.bucket, request.key)


def _renamed(table: Table, request: Request, cover: Cover) -> Request:
    return replace(request, bucket=table.pinned[cover.dataset], key=request.key[len(cover.prefix) :])


@lru_cache(maxsize=64)
def _origin_only(*names: bytes) -> list[bytes]:
    return [name for name in names if name.startswith(_ORIGIN_ONLY)]


def _slave_can(request: Request) -> bool:
    headers, method = request.headers, request.method
    for name in _origin_only(*headers):
        if headers[name] not in _DEFAULTS:
            return False
    if "." in request.key and not {".", ".."}.isdisjoint(request.key.split("/")):
        return False
    if request.reads:
        return _READ_PARAMETERS.issuperset(request.query)
    asked = request.query.keys() - IDLE_PARAMETERS
    if method == b"PUT":
        stated = request.length is not None or b"x-amz-decoded-content-length" in headers or COPY_SOURCE in headers
        return not asked and stated and headers.get(b"if-none-match", b"*") == b"*"
    if method == b"DELETE":
        return not asked and b"if-match" not in headers
    return method == b"POST" and asked == {"uploads"}
