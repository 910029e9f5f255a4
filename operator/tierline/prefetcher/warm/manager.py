"""Runs the warm-ups: those that someone asks for, once, and those in `Dataset.spec.warm`, for as long as they stand.

A refresh replaces an entry's warm-up with a new one, so that nothing which was listed earlier can make it complete.
"""

import asyncio
import logging
import math
import secrets
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from msgspec.structs import replace

from tierline.api.dataset import Origin, Warm
from tierline.api.inputs import MAX_INPUTS, Input
from tierline.messages import master
from tierline.messages.config import Config
from tierline.messages.prefetcher import WarmId, WarmProgress, WarmRequest
from tierline.prefetcher import metrics
from tierline.prefetcher.cache_client import CacheClient
from tierline.prefetcher.warm.listing import Selection
from tierline.prefetcher.warm.warmup import Warmup
from tierline.rpc.calls import Empty
from tierline.runtime.tasks import Tasks
from tierline.store import StoreError
from tierline.store.errors import InvalidArgument, NoSuchBucket, NoSuchKey, ServiceUnavailable, SlowDown

log = logging.getLogger(__name__)

MAX_RUNNING = 32
MAX_REMEMBERED = 256
# Declared warm-ups that work at once.
MAX_DECLARED_RUNS = 4
# How long a warm-up waits for a daemon or an origin that is away before it counts as failed.
READY_TIMEOUT_SECONDS = 20.0
# A declared warm-up rests this many times as long as its last check took, so a huge prefix is seldom listed.
REST_FACTOR = 10
MAX_REST = 3600.0
# With no staleness allowed each read is checked anyway, so a late check costs only a miss.
RECHECK_SECONDS = 60.0


class _Asked(NamedTuple):
    request: WarmRequest
    warmup: Warmup
    task: asyncio.Task[None]


class _Declared(NamedTuple):
    warmup: Warmup
    task: asyncio.Task[None]
    # Set when the cache has changed in a way that may matter to it.
    doubt: asyncio.Event
    # The Dataset's origin and `warmRevision` when it began.
    source: tuple[Origin, str | None]
    # When its schedule next asks for a refresh, in Unix seconds.
    due: float


class Warmer:
    def __init__(self, cache: CacheClient, tasks: Tasks) -> None:
        self._cache, self._tasks = cache, tasks
        self._asked: dict[str, _Asked] = {}
        self._declared: dict[tuple[str, Warm], _Declared] = {}
        self._turns = asyncio.Semaphore(MAX_DECLARED_RUNS)
        self._seen = master.Status([], {}, {})
        # The tiers of each node that can be warmed, as last heard from the master.
        self._places: set[tuple[str, str]] | None = None

    async def start(self, request: WarmRequest) -> WarmProgress:
        running = [asked for asked in self._asked.values() if not asked.task.done()]
        for asked in running:
            if asked.request == request:
                return asked.warmup.progress
        if not 0 < len(request.inputs) <= MAX_INPUTS:
            raise InvalidArgument(f"name 1 to {MAX_INPUTS} inputs; a prefix or a glob covers any number of objects")
        try:
            inputs = [Input.parse(url) for url in request.inputs]
        except ValueError as error:
            raise InvalidArgument(str(error)) from error
        names = self._cache.config.current.origin_names()
        try:
            selections = Selection.of_inputs(
                [part for one in inputs for part in (names.resolve(one) if one.dataset in names else [one])]
            )
        except ValueError as error:
            raise NoSuchBucket(str(error)) from error
        name = secrets.token_hex(8)
        warmup = Warmup(
            self._cache, name, ",".join(request.inputs), selections, request.tier, request.nodes, request.every_node
        )
        warmup.check()
        if len(running) >= MAX_RUNNING:
            raise SlowDown(f"{MAX_RUNNING} warm-ups are running; wait for one to end")
        if len(self._asked) >= MAX_REMEMBERED:
            del self._asked[next(name for name, asked in self._asked.items() if asked.task.done())]
        self._asked[name] = _Asked(request, warmup, self._tasks.spawn(self._run_once(warmup)))
        return warmup.progress

    async def progress(self, request: WarmId) -> WarmProgress:
        if request.id not in self._asked:
            raise NoSuchKey("the prefetcher does not know this warm-up; it may have restarted")
        return self._asked[request.id].warmup.progress

    async def cancel(self, request: WarmId) -> Empty:
        if (asked := self._asked.get(request.id)) and asked.task.cancel():
            _fail(asked.warmup, "cancelled")
        return Empty()

    def declared(self) -> dict[str, list[WarmProgress]]:
        self._reconcile(self._cache.config.current)
        return {
            name: [self._declared[name, entry].warmup.progress for entry in dataset.spec.warm]
            for name, dataset in self._cache.config.current.datasets.items()
            if dataset.spec.warm
        }

    async def follow_config(self) -> None:
        before = self._cache.config.current
        async for config in self._cache.config.versions():
            self._reconcile(config)
            for (name, _), declared in self._declared.items():
                moved = (config.tiers, config.cordoned) != (before.tiers, before.cordoned)
                if moved or config.datasets[name] != before.datasets.get(name):
                    declared.doubt.set()
            before = config

    async def watch_cache(self) -> None:
        """Notices lost data and new room from the master's totals, which cost far less than a listing."""
        metrics.WARM_MISSING_BYTES.clear()
        for name, entries in self.declared().items():
            metrics.WARM_MISSING_BYTES.labels(name).set(sum(entry.bytes - entry.cached_bytes for entry in entries))
        if not self._declared:
            self._places = None
            return
        status = master.Status([], {}, {})
        claimed = {key: declared.warmup.progress for key, declared in self._declared.items()}
        with suppress(ServiceUnavailable):  # the warm-ups will find the cause, and report it
            status = await self._cache.status()
            self._welcome(status.slaves)
        moved = _layout(status) != _layout(self._seen)
        for (name, entry), declared in self._declared.items():
            progress, (now, copies) = declared.warmup.progress, _cached(status, name)
            before, copies_before = _cached(self._seen, name)
            lost = copies < copies_before if entry.every_node else now < before
            if progress is claimed.get((name, entry)) and progress.state == "Complete" and now < progress.cached_bytes:
                declared.warmup.progress = replace(progress, state="Warming", cached_bytes=now)
                declared.doubt.set()
            elif lost or moved:
                declared.doubt.set()
        self._seen = status

    def _welcome(self, slaves: list[master.Slave]) -> None:
        """An entry that is for every node is not complete from the moment that there is one more."""
        cordoned, known = self._cache.config.current.cordoned, self._places
        self._places = {(one.node, tier) for one in slaves if one.node not in cordoned for tier in one.tiers}
        grown = set() if known is None else {tier for _, tier in self._places - known}
        for name, entry in list(self._declared):
            if entry.every_node and any(entry.tier in (None, tier) for tier in grown):
                self._declared.pop((name, entry)).task.cancel()
        self._reconcile(self._cache.config.current)

    def _reconcile(self, config: Config) -> None:
        wanted = [(name, entry) for name, dataset in config.datasets.items() for entry in dataset.spec.warm]
        for gone in self._declared.keys() - wanted:
            self._declared.pop(gone).task.cancel()
        for name, entry in wanted:
            spec = config.datasets[name].spec
            source = spec.origin, spec.warm_revision
            if old := self._declared.get((name, entry)):
                # The schedule waits its turn, or a warm-up that outlasts its period would never end.
                if old.source == source and (time.time() < old.due or old.warmup.progress.state == "Warming"):
                    continue
                old.task.cancel()
            self._declared[name, entry] = self._begin(name, entry, source)
            self._declared[name, entry].warmup.doubts_all = old is not None

    def _begin(self, dataset: str, entry: Warm, source: tuple[Origin, str | None]) -> _Declared:
        selection, doubt = Selection.of_prefix(dataset, entry.prefix), asyncio.Event()
        url = selection.patterns[0].url
        warmup = Warmup(self._cache, entry.prefix, url, [selection], entry.tier, every_node=entry.every_node)
        pinned = master.Prefix(dataset, entry.prefix) if entry.pin else None
        try:
            due, work = next_refresh(entry.schedule, time.time()), self._keep_warm(warmup, pinned, doubt)
        except ValueError as error:
            _fail(warmup, str(error))
            due, work = math.inf, asyncio.sleep(0)
        return _Declared(warmup, self._tasks.spawn(work), doubt, source, due)

    async def _run_once(self, warmup: Warmup) -> None:
        away_since, reached = None, 0
        while error := await _attempt(warmup, may_evict=True):
            if away_since is None or warmup.progress.origin_bytes > reached:
                away_since, reached = time.monotonic(), warmup.progress.origin_bytes
            if error.status < 500 or time.monotonic() - away_since > READY_TIMEOUT_SECONDS:
                return _fail(warmup, str(error))
            warmup.progress = replace(warmup.progress, message=str(error))
            await asyncio.sleep(0.5)

    async def _keep_warm(self, warmup: Warmup, pinned: master.Prefix | None, doubt: asyncio.Event) -> None:
        # Unless it is pinned, data that lost its place to busier data comes back only into free room.
        # Otherwise the warm-up and the eviction policy would undo each other's work for ever.
        may_evict = True
        away_since = None
        while True:
            async with self._turns:
                doubt.clear()
                began, fetched = time.monotonic(), warmup.progress.origin_bytes
                error = await _attempt(warmup, may_evict, pinned)
            if error:
                away_since = away_since or began
                if error.status < 500 or time.monotonic() - away_since > READY_TIMEOUT_SECONDS:
                    _fail(warmup, str(error))
                else:
                    warmup.progress = replace(warmup.progress, state="Warming", message=str(error))
                rest, recheck_seconds = 1.0, min(30.0, time.monotonic() - away_since)
            else:
                away_since = None
                may_evict = pinned is not None or (may_evict and bool(warmup.error))
                only_checked = warmup.progress.origin_bytes == fetched
                rest = min(MAX_REST, max(1.0, REST_FACTOR * (time.monotonic() - began) * only_checked))
                dataset = self._cache.config.current.datasets.get(warmup.datasets[0])
                recheck_seconds = (
                    (dataset.spec.max_staleness or RECHECK_SECONDS) if dataset and not warmup.error else 5.0
                )
            await asyncio.sleep(rest)
            with suppress(TimeoutError):
                await asyncio.wait_for(doubt.wait(), max(1.0, recheck_seconds - rest))


def next_refresh(schedule: str | None, now: float) -> float:
    if schedule is None:
        return math.inf
    from cronsim import CronSim, CronSimError

    try:
        return next(CronSim(schedule, datetime.fromtimestamp(now, UTC))).timestamp()
    except (CronSimError, StopIteration) as error:
        raise ValueError(f"the schedule {schedule!r} names no time: {str(error).lower() or 'it never comes'}") from None


def _cached(status: master.Status, name: str) -> tuple[int, int]:
    """A Dataset's bytes: each once, and with every copy."""
    dataset = status.datasets.get(name)
    return (dataset.cached_bytes, sum(dataset.tiers.values())) if dataset else (0, 0)


def _layout(status: master.Status) -> dict[str, list[str]]:
    return {one.address: list(one.tiers) for one in status.slaves}


async def _attempt(warmup: Warmup, may_evict: bool, pinned: master.Prefix | None = None) -> StoreError | None:
    try:
        await warmup.run(may_evict, pinned)
    except StoreError as error:
        return error
    except Exception as error:  # a warm-up that died unseen would say Warming for ever
        log.exception("a warm-up failed")
        return StoreError(f"internal error: {error!r}")
    return None


def _fail(warmup: Warmup, why: str) -> None:
    warmup.progress = replace(warmup.progress, state="Failed", message=why)
