"""Pools on one machine, for `tierline serve`: the flushers in this process, and this process as their operator."""

import asyncio
import json
import logging
import shutil
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from pathlib import Path
from typing import Literal

from pydantic import ValidationError

from tierline.api.base import Model
from tierline.api.layout import Layout
from tierline.api.pool import BurstBufferPoolSpec
from tierline.api.units import format_size
from tierline.burstbuffer.dataset_drain import held_back
from tierline.burstbuffer.membership import is_steady, next_layout, shard_count
from tierline.burstbuffer.shard_status import Summary
from tierline.cli.standalone.memcached import run_memcached
from tierline.flusher.journal.files import make_folder
from tierline.flusher.journal.local import Journal
from tierline.flusher.run import drain, run_shard
from tierline.flusher.shard import Shard
from tierline.flusher.status import Metrics, status_of
from tierline.messages.config import Config, DatasetConfig, LiveConfig, PoolConfig
from tierline.messages.config import Shard as ShardAddress
from tierline.runtime.daemon import background, every, open_daemon
from tierline.runtime.files import replace_file
from tierline.runtime.learned_state import FolderState
from tierline.runtime.metrics import exported

log = logging.getLogger(__name__)

_STATE = "pool.json"
_START_SECONDS = 60


class _Saved(Model):
    """All that flushing a pool's journals needs, should the pool be gone from the YAML at the next start."""

    version: Literal[1] = 1
    spec: BurstBufferPoolSpec
    layout: Layout
    datasets: dict[str, DatasetConfig]


@asynccontextmanager
async def local_pools(config: LiveConfig, folder: Path) -> AsyncIterator[None]:
    """Run the configuration's pools, and any earlier one in `folder` that still has writes to flush."""
    names = sorted({*config.current.pools, *(path.parent.name for path in folder.glob(f"*/{_STATE}"))})
    pools = [_LocalPool(config, name, folder / name) for name in names]
    async with AsyncExitStack() as stack:
        metrics = stack.enter_context(exported(Metrics()))
        if pools:
            make_folder(folder, 0o700)  # it holds the origins' keys
        # Every pool claims its Datasets before any pool can flush or save.
        pools = [pool for pool in pools if await pool.recover(stack)]
        for pool in pools:
            await pool.start(stack, metrics)
        await asyncio.gather(*(pool.until_serving() for pool in pools))
        async with background(*(every(1, pool.arbitrate) for pool in pools)):
            yield
            await asyncio.gather(*(drain(shard) for pool in pools for shard in pool.shards))


class _LocalPool:
    def __init__(self, config: LiveConfig, name: str, folder: Path) -> None:
        self.shards: list[Shard] = []
        self._config, self._name, self._folder = config, name, folder
        self._journals: list[Journal] = []
        self._saved = _load(folder / _STATE)
        # What each Dataset that is held back becomes once it is flushed; None if it goes.
        self._successors: dict[str, DatasetConfig | None] = {}

    @property
    def _pool(self) -> PoolConfig:
        return self._config.current.pools[self._name]

    async def recover(self, stack: AsyncExitStack) -> bool:
        """Open the journals. False if the pool is no longer wanted and has left nothing behind."""
        wanted, saved = self._config.current.pools.get(self._name), self._saved
        source = wanted or saved
        assert source
        layout = saved.layout if saved else Layout()
        for ordinal in range(shard_count(layout, source.spec)):
            journal = await asyncio.to_thread(Journal, self._folder / str(ordinal))
            self._journals.append(await stack.enter_async_context(aclosing(journal)))
        records = [record for journal in self._journals for record in journal.records.values()]
        unflushed = {record.dataset for record in records if not record.upload}
        if not (wanted or unflushed or any(self._folder.glob("*/damaged"))):
            await asyncio.to_thread(shutil.rmtree, self._folder)
            return False
        for name, old in saved.datasets.items() if saved else ():
            new = self._config.current.datasets.get(name)
            if name in unflushed and (kept := held_back(old, new)):
                log.warning("%s has changed, but takes no writes until those from before are flushed", name)
                self._successors[name] = new
                self._set_dataset(name, kept)
        self._set_pool(PoolConfig(spec=source.spec, shards=[], layout=layout, closing=not wanted))
        return True

    async def start(self, stack: AsyncExitStack, metrics: Metrics) -> None:
        async def read_config() -> Config:
            return self._config.current

        pool, addresses = self._pool, []
        for ordinal, journal in enumerate(self._journals):
            learned_state = FolderState(self._folder)
            daemon = await stack.enter_async_context(
                open_daemon(self._config, learned_state, f"local-{ordinal}", "127.0.0.1:0")
            )
            memcached = ""
            if ordinal < pool.spec.replicas and not pool.closing:
                memcached = await stack.enter_async_context(run_memcached(self._config.current.key, pool.spec.memory))
            addresses.append(ShardAddress(flusher=daemon.address, memcached=memcached))
            self.shards.append(Shard(daemon, self._name, ordinal, journal, read_config))
        self._set_pool(pool.model_copy(update={"shards": addresses}))
        for shard in self.shards:
            await stack.enter_async_context(run_shard(shard, True, metrics))
        if pool.spec.mode == "ALW" and pool.spec.replicas > 1:
            log.warning(
                "both copies of each write to the ALW pool %s share this machine, in %s: they survive a crash, "
                "but not the loss of that disk",
                self._name,
                self._folder,
            )
        elif pool.spec.mode == "ALW":
            log.warning("the ALW pool %s has one replica and so no second copy; writes wait for the origin", self._name)

    async def until_serving(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while True:
            await self.arbitrate()
            if is_steady(self._pool.layout, self._summary().reports):
                break
            if time.monotonic() > deadline:
                raise OSError(f"the journals in {self._folder} do not belong together; they are untouched")
            await asyncio.sleep(0.02)
        if (backlog := self._summary().backlog()).objects:
            log.info("%s recovered %d unflushed writes (%s)", self._name, backlog.objects, format_size(backlog.bytes))
        # So that the first write is buffered even if the origin has gone away by then.
        buffering = [shard.origins for shard in self.shards if shard.wants_buffering]
        await asyncio.gather(*(one.probed_traits(name) for one in buffering for name in one.accepting()))

    async def arbitrate(self) -> None:
        pool, summary = self._pool, self._summary()
        # A journal that was replaced is not coming back, and no former process can still be running.
        layout = next_layout(pool.layout, pool.spec, summary.reports, silent=set(), abandon=True)
        layout = layout.model_copy(update={"fenced": False})
        for name in [name for name in self._successors if summary.drained(name)]:
            log.info("the earlier writes of %s are flushed", name)
            self._set_dataset(name, self._successors.pop(name))
        datasets = self._config.current.datasets
        own = {name: dataset for name, dataset in datasets.items() if dataset.spec.burst_buffer_pool == self._name}
        if (saved := _Saved(spec=pool.spec, layout=layout, datasets=own)) != self._saved:
            await asyncio.to_thread(replace_file, self._folder / _STATE, saved.model_dump_json().encode())
            self._saved = saved
        self._set_pool(pool.model_copy(update={"layout": layout}))

    def _summary(self) -> Summary:
        return Summary(self._pool.layout, {shard.ordinal: status_of(shard, durable=True) for shard in self.shards})

    def _set_pool(self, pool: PoolConfig) -> None:
        current = self._config.current
        self._config.set(current.model_copy(update={"pools": {**current.pools, self._name: pool}}))

    def _set_dataset(self, name: str, dataset: DatasetConfig | None) -> None:
        current = self._config.current
        datasets = {other: one for other, one in {**current.datasets, name: dataset}.items() if one}
        self._config.set(current.model_copy(update={"datasets": datasets}))


def _load(path: Path) -> _Saved | None:
    try:
        return _Saved.model_validate(json.loads(path.read_bytes()))
    except FileNotFoundError:
        return None
    except (ValidationError, ValueError) as error:
        raise ValueError(f"{path} is damaged or from a newer release; its journals are untouched") from error
