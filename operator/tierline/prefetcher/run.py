"""Puts the prefetcher together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from tierline.messages import master, prefetcher
from tierline.prefetcher.cache_client import CacheClient
from tierline.prefetcher.estimates import Estimates
from tierline.prefetcher.jobs.runner import TICK, JobRunner
from tierline.prefetcher.jobs.timing_learner import TimingLearner
from tierline.prefetcher.warm.manager import Warmer
from tierline.rpc.calls import Empty
from tierline.runtime.daemon import Daemon, background, every
from tierline.runtime.tasks import Tasks
from tierline.store import StoreError

SAVE_SECONDS = 5.0
LEARNED_STATE_TIMEOUT = 3.0


@asynccontextmanager
async def run_prefetcher(daemon: Daemon) -> AsyncIterator[None]:
    estimates = Estimates(daemon.config, daemon.learned_state)
    cache = CacheClient(daemon, estimates)
    learner, tasks = TimingLearner(cache, estimates), Tasks()
    runner, warmer = JobRunner(cache, estimates, learner, tasks), Warmer(cache, tasks)

    async def status(_: Empty) -> prefetcher.Status:
        counts = master.Prefetched()
        with suppress(StoreError):  # the warm-ups' states are still worth having
            answer = await daemon.client.call(daemon.config.current.master, master.STATUS, master.StatusQuery(), 2)
            counts = answer.prefetched
        totals = prefetcher.PrefetchBytes(counts.fetched, counts.used, counts.wasted)
        warm, datasets = warmer.declared(), daemon.config.current.datasets
        digests = {name: prefetcher.warm_digest(datasets[name].spec) for name in warm}
        return prefetcher.Status(warm, totals, len(runner.jobs), digests)

    async def try_to_keep_estimates() -> None:
        with suppress(StoreError, OSError):  # it holds only estimates, which must not hold up a start or a stop
            await asyncio.wait_for(estimates.keep(), LEARNED_STATE_TIMEOUT)

    await try_to_keep_estimates()
    daemon.server.on_call(prefetcher.PLAN, runner.plan)
    daemon.server.on_call(prefetcher.SYNC, runner.sync)
    daemon.server.on_call(prefetcher.WARM, warmer.start)
    daemon.server.on_call(prefetcher.WARM_PROGRESS, warmer.progress)
    daemon.server.on_call(prefetcher.WARM_CANCEL, warmer.cancel)
    daemon.server.on_call(prefetcher.STATUS, status)
    try:
        async with background(
            every(SAVE_SECONDS, estimates.keep),
            every(TICK, runner.tick),
            every(2 * TICK, learner.learn),
            every(1.0, warmer.watch_cache),
            warmer.follow_config(),
        ):
            yield
    finally:
        await tasks.close()
    await try_to_keep_estimates()
