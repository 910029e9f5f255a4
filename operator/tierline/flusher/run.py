"""The flusher: the sidecar that makes a Memcached server a shard of a burst buffer."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from pathlib import Path

from tierline.burstbuffer.shard_status import Summary, ask_shards
from tierline.flusher.flush_delay import SAMPLE_SECONDS
from tierline.flusher.journal.local import Journal
from tierline.flusher.memcached_sweeper import Sweeper
from tierline.flusher.shard import ReadConfig, Shard
from tierline.flusher.status import Metrics, status_of
from tierline.messages.flusher import STATUS, ShardStatus
from tierline.rpc.calls import Empty
from tierline.runtime.daemon import Daemon, background, every
from tierline.runtime.metrics import exported

log = logging.getLogger(__name__)

# How long a shard that is asked to stop goes on flushing. What is left stays in the journals.
DRAIN_SECONDS = 20.0


@asynccontextmanager
async def run_flusher(
    daemon: Daemon, pool: str, ordinal: int, folder: Path, durable: bool, read_config: ReadConfig
) -> AsyncIterator[None]:
    """`durable` says that `folder` outlives the pod."""
    with exported(Metrics()) as metrics:
        async with (
            aclosing(await asyncio.to_thread(Journal, folder)) as journal,
            run_shard(Shard(daemon, pool, ordinal, journal, read_config), durable, metrics) as shard,
        ):
            yield
            await drain(shard)


@asynccontextmanager
async def run_shard(shard: Shard, durable: bool, metrics: Metrics) -> AsyncIterator[Shard]:
    async def status(_: Empty) -> ShardStatus:
        return status_of(shard, durable)

    async def sweep() -> None:
        metrics.shards[shard] = await sweeper.step()

    async def keep_house() -> None:
        shard.journal.expire()
        shard.origins.retire_unused()
        if shard.term:
            await shard.term.uploads.expire()

    async def look_around() -> None:
        shard.pace_flushes()
        # A rolling update goes on to the next pod only once this one has its keys back.
        shard.daemon.server.ready = shard.term is not None and not shard.stopping
        for name in shard.buffered_datasets():
            shard.origins.probe(name)
            shard.origins.read_clock(name)

    async with AsyncExitStack() as stack:
        stack.push_async_callback(shard.origins.close)
        sweeper = Sweeper(shard)
        stack.callback(sweeper.close)
        metrics.shards[shard] = {}
        stack.callback(metrics.shards.pop, shard)
        shard.answer()
        shard.daemon.server.on_call(STATUS, status)
        async with background(
            shard.follow(),
            shard.attachments.follow_config(),
            shard.attachments.keep_telling(),
            every(1, sweep),
            every(2, keep_house),
            every(SAMPLE_SECONDS, look_around),
        ):
            yield shard


async def drain(shard: Shard) -> None:
    """Flush what this journal holds, for as long as that is going well."""
    shard.stopping = True
    deadline = time.monotonic() + DRAIN_SECONDS
    held = {name for name, record in shard.journal.records.items() if not record.upload}
    while shard.pool and ((held := held & shard.journal.records.keys()) or _awaits_release(shard)):
        reports = await ask_shards(shard.daemon.client, [one.flusher for one in shard.pool.shards], 1)
        summary = Summary(shard.layout, reports)
        if time.monotonic() > deadline or summary.refused or not summary.certain:
            if held:
                log.warning("stopping with %d unflushed writes, which the journal keeps", len(held))
            return
        await asyncio.sleep(0.2)


def _awaits_release(shard: Shard) -> bool:
    """A closing pool goes only when every shard says that it is empty, and in a deleted namespace none comes back."""
    return bool(shard.pool and shard.pool.closing and any(member.durable for member in shard.layout.members))
