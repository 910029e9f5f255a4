"""The slave's answers to the agents in pods."""

import asyncio

from tierline.messages.agent import INVALIDATE, LIST_PINNED, ROUTES, SETTLE, Routes, Tally, Written
from tierline.messages.config import Config, LiveConfig
from tierline.messages.slave import Listing
from tierline.rpc.calls import Empty
from tierline.rpc.server import RpcServer
from tierline.slave.assembly import Slave
from tierline.slave.pinned_names import PinnedNames
from tierline.slave.rpc_handlers import MAX_KEYS
from tierline.store import Page


class AgentHandlers:
    def __init__(self, slave: Slave, config: LiveConfig) -> None:
        self._slave, self._config = slave, config
        self._routes: tuple[Config, Routes] | None = None

    def register(self, server: RpcServer) -> None:
        server.on_call(ROUTES, self.routes)
        server.on_call(LIST_PINNED, self.list_pinned)
        server.on_call(SETTLE, self.settle)
        server.on_call(INVALIDATE, self.invalidate)

    async def routes(self, tally: Tally) -> Routes:
        self._slave.agents.upstream += tally.upstream
        self._slave.agents.failed += tally.failed
        config = self._config.current
        if not self._routes or self._routes[0] is not config:  # each agent asks every second
            specs = {name: dataset.spec for name, dataset in config.datasets.items()}
            buffered = {name for name, spec in specs.items() if spec.burst_buffer_pool}
            routes = Routes.of(config.namespace, specs, buffered)
            self._routes = config, routes
        return self._routes[1]

    async def list_pinned(self, request: Listing) -> Page:
        dataset = self._slave.datasets.get(PinnedNames(self._slave.backend).dataset_of(request.dataset))
        return await dataset.list_for_client(
            request.prefix, request.delimiter, request.after, min(request.limit, MAX_KEYS)
        )

    async def settle(self, request: Written) -> Empty:
        config = self._config.current.datasets.get(request.dataset)
        if config and config.spec.burst_buffer_pool and (pool := self._slave.datasets.get(request.dataset).pool):
            await asyncio.gather(*map(pool.settle, request.keys))
        return Empty()

    async def invalidate(self, request: Written) -> Empty:
        await self._slave.backend.forget_everywhere(request.dataset, request.keys)
        return Empty()
