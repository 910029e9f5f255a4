"""Passes on the Python client's calls. The job has no key to sign them with, and may name only what it may list."""

from msgspec import DecodeError, Struct, msgpack

from tierline.agent.cache import Cache
from tierline.agent.messages import Request, Response
from tierline.agent.upstream import Upstream
from tierline.api.inputs import Input
from tierline.api.names import DATASETS
from tierline.messages.master import LOCATE
from tierline.messages.prefetcher import WARM, WARM_CANCEL, WARM_PROGRESS
from tierline.rpc import calls
from tierline.store import StoreError
from tierline.store.errors import AccessDenied, InvalidArgument

_SIGNATURE = calls.SIGNATURE_HEADER.lower().encode()
_TIMEOUT = 120


class _Inputs(Struct):
    inputs: list[str] = []


def is_call(request: Request) -> bool:
    return request.bucket == "rpc" and _SIGNATURE in request.headers


def pass_on(cache: Cache, upstream: Upstream, request: Request) -> Response:
    daemons = {LOCATE.name: cache.master} | {one.name: cache.prefetcher for one in (WARM, WARM_PROGRESS, WARM_CANCEL)}
    try:
        if request.key not in daemons:
            raise AccessDenied(f"the agent does not pass on {request.key}")
        message = request.document()
        try:
            inputs = [Input.parse(url) for url in msgpack.decode(message, type=_Inputs).inputs]
        except (DecodeError, ValueError) as error:
            raise InvalidArgument(str(error)) from None
        for bucket, folder in {(one.dataset, one.prefix[: one.prefix.rfind("/") + 1]) for one in inputs}:
            _check(cache, upstream, bucket, folder)
        return daemons[request.key].send(request.key, message, _TIMEOUT)
    except StoreError as error:
        failure = msgpack.encode(calls.Failure(error.code, str(error)))
        return Response(error.status, b"", len(failure), failure)


def _check(cache: Cache, upstream: Upstream, bucket: str, folder: str) -> None:
    """The answers name keys, so by the origin's URL it takes the right to list them."""
    table = cache.table
    cover = table.pools.find(bucket, folder) or table.names.find(bucket, folder)
    if not table.has_identity or bucket in table.own_names:
        return
    if cover and (cover.dataset in table.own_names or cover.dataset in table.pooled) and bucket not in table.withheld:
        return
    # The master would take a Dataset's name for the Dataset, and a bucket's for that at any endpoint.
    elsewhere = any(one.bucket == bucket and one.dataset not in table.pinned for one in table.routes.covers)
    is_its_bucket = cover is not None and (cover.dataset, cover.prefix) == (bucket, "")
    if elsewhere or (bucket in table.withheld and not is_its_bucket):
        raise AccessDenied(f"to use s3://{bucket}, name its Dataset in the pod's annotation {DATASETS}")
    if bucket in table.names:
        query = {"list-type": "2", "prefix": folder, "max-keys": "1"}
        upstream.send(Request(b"GET", bucket, "", query)).checked().read()
