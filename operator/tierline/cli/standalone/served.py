"""Shows a running `tierline serve` to the other commands as if it were a namespace of a cluster."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from tierline.api.base import Model
from tierline.api.dataset import DatasetStatus
from tierline.api.resources import BurstBufferPool
from tierline.api.status import Reason
from tierline.api.tier import CacheTierStatus
from tierline.cli.standalone.describe import DESCRIBE
from tierline.cli.standalone.state import STATE_VARIABLE, running_in
from tierline.controller.pools.query import query_pools
from tierline.controller.pools.state import ANNOTATION, PoolState, pod_name
from tierline.controller.status import pool as pool_status
from tierline.controller.status.report import FINE, Report, Verdict, status_of
from tierline.kube import kinds
from tierline.kube.daemon_proxy import Daemons
from tierline.kube.kinds import Kind, Manifest
from tierline.messages.config import Config
from tierline.messages.slave import CHECK, Check
from tierline.rpc.calls import Empty
from tierline.rpc.client import RpcClient
from tierline.store import StoreError


class _Resources:
    def __init__(self, config: Config) -> None:
        self.all = [
            *(_manifest(kinds.TIER, name, spec) for name, spec in config.tiers.items()),
            *(_manifest(kinds.DATASET, name, one.spec) for name, one in config.datasets.items()),
            *(_manifest(kinds.POLICY, name, spec) for name, spec in config.replication.items()),
        ]
        for name, pool in config.pools.items():
            self.all.append(_manifest(kinds.POOL, name, pool.spec))
            state = PoolState(uid="", layout=pool.layout)
            self.all[-1]["metadata"]["annotations"] = {ANNOTATION: state.model_dump_json()}

    async def find(self, kind: Kind, namespace: str | None) -> list[Manifest]:
        return [one for one in self.all if one["kind"] == kind.name]

    async def get(self, kind: Kind, namespace: str | None, name: str) -> Manifest | None:
        return next((one for one in await self.find(kind, namespace) if one["metadata"]["name"] == name), None)


@dataclass(frozen=True)
class Served(Daemons):
    config: Config

    def pod(self, name: str) -> str:
        shards = {
            pod_name(pool, ordinal): shard.flusher
            for pool, one in self.config.pools.items()
            for ordinal, shard in enumerate(one.shards)
        }
        return shards[name]

    def _service(self, name: str) -> str:
        return self.config.master

    async def resources(self) -> list[Manifest]:
        """With the status that an operator would have written."""
        pools = await query_pools(self)

        async def report(one: Manifest) -> Report:
            name = one["metadata"]["name"]
            if one["kind"] == kinds.TIER.name:
                return Report(FINE, CacheTierStatus(ready_nodes=1, capacity_bytes=self.config.tiers[name].capacity))
            if one["kind"] == kinds.POOL.name:
                return pool_status.report(BurstBufferPool.model_validate(one), pools[name], FINE)
            if one["kind"] == kinds.DATASET.name:
                pool = pools.get(self.config.datasets[name].spec.burst_buffer_pool or "")
                unflushed = pool.backlog(name).bytes if pool else None
                return Report(await self._check(name), DatasetStatus(unflushed_bytes=unflushed))
            return Report(FINE)

        found = _Resources(self.config).all
        reports = await asyncio.gather(*map(report, found))
        return [one | {"status": status_of(its, {}, 0, "")} for one, its in zip(found, reports, strict=True)]

    async def _check(self, dataset: str) -> Verdict:
        try:
            await self.rpc.call(self.any_slave, CHECK, Check(dataset))
        except StoreError as error:
            return Verdict(False, Reason.ORIGIN_UNREADABLE, str(error))
        return FINE


@asynccontextmanager
async def reach_served(state: Path) -> AsyncIterator[Served]:
    if (running := running_in(state)) is None:
        raise OSError(f"no tierline serve is running in {state}; for a cluster, pass -n or unset {STATE_VARIABLE}")
    async with RpcClient(running.secret, encrypted=False) as rpc:
        config = Config.model_validate_json(await rpc.call(running.rpc, DESCRIBE, Empty()), extra="ignore")
        yield Served(_Resources(config), config.namespace, rpc, config)


def _manifest(kind: Kind, name: str, spec: Model) -> Manifest:
    fields = spec.model_dump(mode="json", exclude_none=True)
    return {
        "apiVersion": kind.api_version,
        "kind": kind.name,
        "metadata": {"name": name, "generation": 0},
        "spec": fields,
    }
