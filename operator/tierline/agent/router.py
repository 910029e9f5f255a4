"""Hands each request to the part that knows its kind."""

from msgspec.structs import replace

from tierline.agent import listings
from tierline.agent.cache import Rerouted
from tierline.agent.client_calls import is_call, pass_on
from tierline.agent.copies import copy
from tierline.agent.deletes import delete_objects
from tierline.agent.messages import COPY_SOURCE, Request, Response
from tierline.agent.objects import Objects
from tierline.agent.table import Table
from tierline.agent.uploads import list_uploads
from tierline.s3.messages import IDLE_PARAMETERS
from tierline.store.errors import AccessDenied


class Router:
    def __init__(self, objects: Objects) -> None:
        self._cache, self._upstream, self._objects = objects.cache, objects.upstream, objects

    def answer(self, request: Request) -> Response:
        try:
            return self._hand_on(request)
        except Rerouted:
            if not isinstance(request.body, bytes):
                raise  # some of it may be gone
        return self._hand_on(request)

    def _hand_on(self, request: Request) -> Response:
        if request.bucket == "-" and request.key == "live":
            return Response(200)
        table = self._cache.table
        if request.bucket == "-" and request.key == "ready":
            return Response(200)
        if is_call(request):
            return pass_on(self._cache, self._upstream, request)
        if not request.signed:
            return self._unsigned(table, request)
        if not request.key:
            return self._about_bucket(table, request)
        if request.method == b"PUT" and COPY_SOURCE in request.headers:
            return copy(self._objects, request)
        return self._objects.send(request)

    def _unsigned(self, table: Table, request: Request) -> Response:
        """The agent lends it neither the pod's identity nor the namespace's key."""
        name = request.key or request.query.get("prefix", "")
        if request.bucket in table.own_names and not table.names.find(request.bucket, name):
            raise AccessDenied(f"{request.bucket} is a Dataset, and the request is not signed")
        if request.key and table.cover_of(request.bucket, request.key):
            return self._objects.send(request)
        return self._upstream.send(request)

    def _about_bucket(self, table: Table, request: Request) -> Response:
        bucket, query, anonymous = request.bucket, request.query, not self._upstream.has_identity
        if request.method == b"POST" and "delete" in query and (bucket in table.names or bucket in table.own_names):
            return delete_objects(self._objects, request)
        if bucket not in table.names:
            is_cached = bucket in table.own_names or (anonymous and not bucket)
            return self._cache.send(request) if is_cached else self._objects.uncovered(request)
        cover = table.pools.find(bucket, query.get("prefix", "")) or table.names.find(bucket, query.get("prefix", ""))
        if bucket in table.own_names and not cover:
            return self._cache.send(request)
        if request.method == b"GET" and "uploads" in query and cover and (anonymous or cover.dataset in table.pooled):
            return list_uploads(self._cache, request, cover)
        if request.method == b"GET" and listings.PARAMETERS.issuperset(query):
            # So short a listing asks whether a folder exists, which a slave knows of those above its Datasets.
            is_probe = query.get("max-keys") in ("1", "2") and query.get("delimiter") == "/"
            if anonymous and is_probe and not cover and table.leads_to_datasets(bucket, query.get("prefix", "")):
                return self._cache.send(request)
            return listings.list_objects(self._objects, request)
        # Clients make sure of a bucket before they use it.
        if anonymous and request.method in (b"HEAD", b"GET", b"PUT") and query.keys() <= IDLE_PARAMETERS | {"location"}:
            dataset = next(cover.dataset for cover in table.names.covers.values() if cover.bucket == bucket)
            return self._cache.send(replace(request, bucket=dataset))
        return self._upstream.send(request)
