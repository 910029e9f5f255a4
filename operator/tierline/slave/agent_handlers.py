"""The slave's answers to the agents in pods."""

import asyncio

from msgspec.structs import replace

from tierline.api.origin_names import Cover
from tierline.burstbuffer.places import places_of
from tierline.messages.agent import INVALIDATE, LIST_PINNED, PIN, ROUTES, SETTLE, Routes, Tally, Written
from tierline.messages.config import Config, LiveConfig
from tierline.messages.places import Place
from tierline.messages.slave import Listing
from tierline.rpc.calls import Empty
from tierline.rpc.server import RpcServer
from tierline.slave.assembly import Slave
from tierline.slave.pinned_names import PinnedNames
from tierline.slave.rpc_handlers import MAX_KEYS
from tierline.store import Page

_BARRED = f"{PIN}barred"


class AgentHandlers:
    def __init__(self, slave: Slave, config: LiveConfig) -> None:
        self._slave, self._config, self._routing = slave, config, slave.lease.routing
        self._routes: tuple[Config, Routes] | None = None

    def register(self, server: RpcServer) -> None:
        server.on_call(ROUTES, self.routes)
        server.on_call(LIST_PINNED, self.list_pinned)
        server.on_call(SETTLE, self.settle)
        server.on_call(INVALIDATE, self.invalidate)

    async def routes(self, tally: Tally) -> Routes:
        self._slave.agents.upstream += tally.upstream
        self._slave.agents.failed += tally.failed
        routing = self._routing
        await routing.hear_news()
        if not self._routes or self._routes[0] is not routing.config:  # each agent asks every second
            self._routes = routing.config, _routes_of(routing.config)
        return replace(_barring(self._routes[1], routing.unknown), lease=routing.lend())

    async def list_pinned(self, request: Listing) -> Page:
        datasets = self._slave.datasets
        dataset = datasets.get(PinnedNames(self._slave.backend).dataset_of(request.dataset))
        nested, limit = datasets.nested_in(dataset, request.prefix), min(request.limit, MAX_KEYS)
        return await dataset.list_for_client(request.prefix, request.delimiter, request.after, limit, nested)

    async def settle(self, request: Written) -> Empty:
        await self._routing.check(name := request.dataset.removesuffix(_BARRED))
        config = self._config.current.datasets.get(name)
        if config and config.spec.burst_buffer_pool and (pool := self._slave.datasets.get(name).pool):
            await asyncio.gather(*map(pool.settle, request.keys))
            if request.kind != "plain":
                await pool.let_earlier_go_first(request.keys[0] if request.kind == "marker" else None)
        return Empty()

    async def invalidate(self, request: Written) -> Empty:
        await self._slave.backend.forget_everywhere(request.dataset.removesuffix(_BARRED), request.keys)
        return Empty()


def _routes_of(config: Config) -> Routes:
    """A Dataset around one with a pool is not named: that would lend its identity for keys that no pool has."""
    specs = {name: dataset.spec for name, dataset in config.datasets.items()}
    return Routes.of(config.namespace, specs, {place.dataset for place in places_of(config)})


def _barring(routes: Routes, unknown: list[Place]) -> Routes:
    """With the pools that only others know of. Their keys are led here under a name that is refused."""
    covers = []
    for place in unknown:
        endpoint, _, bucket = place.store.rpartition("/")
        if endpoint:
            covers.append(Cover(place.dataset + _BARRED, endpoint, bucket, place.prefix))
    names = [cover.dataset for cover in covers]
    return replace(
        routes,
        covers=covers + routes.covers,
        writable=names + routes.writable,
        pooled=names + routes.pooled,
        buffered=names + routes.buffered,
    )
