"""Saves what a slave holds before it is replaced by one with more memory, so that the origin need not send it again."""

import asyncio
from collections import defaultdict
from contextlib import suppress

from tierline.master.block_bitmap import bytes_in, first_blocks, indexes_in
from tierline.master.catalog import Entry
from tierline.master.nodes import Node, NodeTier
from tierline.master.state import CacheState
from tierline.messages.master import HAND_OVER_SECONDS, Renew
from tierline.messages.slave import FETCH, Fetch, Wanted
from tierline.rpc.calls import Empty
from tierline.rpc.client import RpcClient
from tierline.store import ObjectInfo, StoreError


class HandOver:
    """Blocks that no other node has go into free room in the same tier of the nodes that stay."""

    def __init__(self, state: CacheState, client: RpcClient) -> None:
        self._state, self._client = state, client
        self._leaving: set[Node] = set()

    async def run(self, request: Renew) -> Empty:
        node = self._state.nodes.get(request.node)
        if node and node.boot == request.boot:
            self._leaving = {other for other in self._leaving if other.alive} | {node}
            with suppress(TimeoutError):
                async with asyncio.timeout(HAND_OVER_SECONDS):
                    for source in node.by_speed:
                        if source.tier in self._state.config.growing:
                            await self._empty(source)
        return Empty()

    async def _empty(self, source: NodeTier) -> None:
        catalog = self._state.catalog
        for dataset in list(catalog.datasets):
            async for page in catalog.scan(dataset):
                shares = self._share_out(source, page)
                await asyncio.gather(*(self._send(target, dataset, share) for target, share in shares.items()))

    def _share_out(self, source: NodeTier, entries: list[Entry]) -> dict[NodeTier, list[Wanted]]:
        staying = {node for node in self._state.nodes.values() if node.responsive} - self._leaving
        cordoned = self._state.config.cordoned
        targets = [
            node.tiers[source.tier] for node in staying if source.tier in node.tiers and node.name not in cordoned
        ]
        free = {target: target.cache.free for target in targets}
        shares = defaultdict(list)
        for entry in entries:
            blocks = holding.present if (holding := entry.holding_in(source)) else 0
            for other in entry.holdings:
                on_host = other.node_tier.node is source.node and other.node_tier.spec.host_path
                if on_host or other.node_tier.node in staying:
                    blocks &= ~other.present
            while blocks and free:
                target = max(free, key=free.__getitem__)
                if not (taken := first_blocks(blocks, entry.size, free[target])):
                    break
                shares[target].append(Wanted(ObjectInfo(entry.key, entry.size, entry.etag, 0.0), indexes_in(taken)))
                free[target] -= bytes_in(taken, entry.size)
                blocks &= ~taken
        return shares

    async def _send(self, target: NodeTier, dataset: str, share: list[Wanted]) -> None:
        request = Fetch(dataset, share, target.tier, "replica", may_evict=False)
        with suppress(StoreError):
            await self._client.call(target.node.address, FETCH, request, HAND_OVER_SECONDS)
