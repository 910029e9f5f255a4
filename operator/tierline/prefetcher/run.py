"""Puts the prefetcher together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from tierline.prefetcher.cache import Cache
from tierline.prefetcher.dispatcher import TICK, Dispatcher
from tierline.prefetcher.learned import Learned
from tierline.prefetcher.lessons import Lessons
from tierline.prefetcher.warmer import Warmer
from tierline.store import StoreError
from tierline.wire import master, prefetcher
from tierline.wire.daemon import Daemon, background, every
from tierline.wire.rpc import Empty
from tierline.wire.tasks import Tasks

SAVE_SECONDS = 5.0
NOTEBOOK_TIMEOUT = 3.0


@asynccontextmanager
async def run_prefetcher(daemon: Daemon) -> AsyncIterator[None]:
    learned = Learned(daemon.config, daemon.notebook)
    cache = Cache(daemon, learned)
    lessons, tasks = Lessons(cache, learned), Tasks()
    dispatcher, warmer = Dispatcher(cache, learned, lessons, tasks), Warmer(cache, tasks)

    async def status(_: Empty) -> prefetcher.Status:
        counts = master.Prefetched()
        with suppress(StoreError):  # the warm-ups' states are still worth having
            answer = await daemon.client.call(daemon.config.current.master, master.STATUS, master.StatusQuery(), 2)
            counts = answer.prefetched
        totals = prefetcher.PrefetchBytes(counts.fetched, counts.used, counts.wasted)
        return prefetcher.Status(warmer.declared(), totals, len(dispatcher.jobs))

    async def try_notebook() -> None:
        with suppress(StoreError, OSError):  # it holds only estimates, which must not hold up a start or a stop
            await asyncio.wait_for(learned.keep(), NOTEBOOK_TIMEOUT)

    await try_notebook()
    daemon.server.on_call(prefetcher.PLAN, dispatcher.plan)
    daemon.server.on_call(prefetcher.SYNC, dispatcher.sync)
    daemon.server.on_call(prefetcher.WARM, warmer.start)
    daemon.server.on_call(prefetcher.WARM_PROGRESS, warmer.progress)
    daemon.server.on_call(prefetcher.WARM_CANCEL, warmer.cancel)
    daemon.server.on_call(prefetcher.STATUS, status)
    try:
        async with background(
            every(SAVE_SECONDS, learned.keep),
            every(TICK, dispatcher.tick),
            every(2 * TICK, lessons.learn),
            every(1.0, warmer.watch_cache),
            warmer.follow_config(),
        ):
            yield
    finally:
        await tasks.close()
    await try_notebook()
