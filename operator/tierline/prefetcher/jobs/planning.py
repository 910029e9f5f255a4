"""Puts a job and the cache's present state before the planner, and turns its plan into fetches."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence

from tierline.messages import master
from tierline.policy import prefetch as policy
from tierline.policy.timings import Timing
from tierline.prefetcher import metrics
from tierline.prefetcher.cache_client import CacheClient
from tierline.prefetcher.estimates import Estimates
from tierline.prefetcher.jobs.state import JobState, PlannedFetch, TaskState
from tierline.store.errors import ServiceUnavailable

# A long job is planned again as it advances, with fresh locations and what it has taught so far.
WAVES_PLANNED = 3
MAX_TASKS_PLANNED = 4096
MAX_OBJECTS_PLANNED = 100_000
_INPUTS_PER_CALL = 1000
# Of the cache that is not pinned, for all the jobs that wait in a queue.
QUEUE_SHARE = 0.25

_Piece = tuple[master.Version, list[int]]


class Planner:
    def __init__(self, cache: CacheClient, estimates: Estimates) -> None:
        self._cache, self._estimates = cache, estimates
        # Of the slaves, by node.
        self.addresses: dict[str, str] = {}

    async def plan(self, job: JobState, max_delay: float) -> policy.Plan:
        tasks = job.waiting(WAVES_PLANNED)[:MAX_TASKS_PLANNED]
        objects, slaves = await self._locate(tasks)
        self.addresses = {one.node: one.address for one in slaves} or self.addresses
        cluster = {
            one.node: {
                name: policy.Tier(self._estimates.tier_bandwidth(name), room.capacity - one.pinned.get(name, 0))
                for name, room in one.tiers.items()
            }
            for one in slaves
        }
        pieces: dict[str, _Piece] = {}
        origins = {
            dataset: self._estimates.origin(dataset)
            for dataset in {one.version.bucket for located in objects.values() for one in located}
        }
        capacity = sum(tier.room for tiers in cluster.values() for tier in tiers.values())
        room = QUEUE_SHARE * capacity - job.queued.ahead if job.queued else math.inf
        planned = []
        for task in tasks:
            blocks = {}
            for one in (one for url in task.inputs for one in objects[url]):
                for extent in one.extents:
                    name = f"{one.version.bucket}/{one.version.key}:{extent.blocks[0]}"
                    if job.queued and name in pieces:
                        continue
                    if extent.size > room:
                        job.cut_short = True
                        continue
                    room -= extent.size
                    pieces[name] = one.version, extent.blocks
                    where = _fastest_copies(extent.copies, cluster)
                    blocks[name] = policy.Block(name, extent.size, origins[one.version.bucket], where)
            task.size = sum(block.size for block in blocks.values())
            task.cold = {one.dataset: one.asked for one in task.fetches if one.fetch.source.joinable}
            for block in blocks.values():
                if not block.locations:
                    dataset = pieces[block.name][0].bucket
                    task.cold[dataset] = task.cold.get(dataset, 0) + block.size
            planned.append(policy.Task(task.name, list(blocks.values()), _node_of(task, cluster)))

        timing = self._estimates.timing(job.job_class)
        problem = policy.Job(planned, _slots(job, timing, len(tasks)), timing, job.nodes, max_delay)
        with metrics.PLAN_SECONDS.time():
            plan = await asyncio.to_thread(
                policy.plan_everything if job.queued else policy.plan_prefetch, problem, cluster
            )
        job.degree = max(1, plan.degree)
        _assign(plan.fetches, tasks, pieces)
        return plan

    async def _locate(self, tasks: Sequence[TaskState]) -> tuple[dict[str, list[master.Located]], list[master.Slave]]:
        urls = list(dict.fromkeys(url for task in tasks for url in task.inputs))
        objects: dict[str, list[master.Located]] = {}
        slaves: list[master.Slave] = []
        for start in range(0, len(urls), _INPUTS_PER_CALL):
            query = master.Locate(urls[start : start + _INPUTS_PER_CALL], limit=MAX_OBJECTS_PLANNED // len(urls) + 1)
            found = await self._cache.ask_master(master.LOCATE, query)
            objects.update(zip(query.inputs, (location.objects for location in found.inputs), strict=True))
            slaves = found.slaves
            if not slaves or any(one.syncing for one in slaves):
                raise ServiceUnavailable("the cache-master does not yet know what is cached")
        return objects, slaves


def _fastest_copies(copies: Sequence[master.Copy], cluster: policy.Cluster) -> dict[str, str]:
    fastest: dict[str, str] = {}
    for copy in copies:
        tiers = cluster.get(copy.node, {})
        # A block on its way may not have a tier yet.
        tier = copy.tier if copy.tier in tiers else next(iter(tiers), None)
        if tier and (copy.node not in fastest or tiers[tier].bandwidth > tiers[fastest[copy.node]].bandwidth):
            fastest[copy.node] = tier
    return fastest


def _node_of(task: TaskState, cluster: policy.Cluster) -> str | None:
    """Where data has already gone; else the matching's choice; else the last plan's, which keeps waves spread."""
    begun = [planned.node for planned in task.fetches if planned.work]
    choices = (*begun, task.node, *(planned.node for planned in task.fetches))
    return next((node for node in choices if node in cluster), None)


def _slots(job: JobState, timing: Timing, waiting: int) -> list[float]:
    now, busy = time.time(), []
    for task in job.active():
        started = task.run.started if task.run and task.run.started else now + timing.startup
        busy.append(max(0.0, started + timing.cpu(task.size or 0) - now))
    return (sorted(busy) + [0.0] * min(waiting, job.parallelism))[: job.parallelism]


def _assign(fetches: Sequence[policy.Fetch], tasks: Sequence[TaskState], pieces: Mapping[str, _Piece]) -> None:
    """Replaces the fetches that have not begun."""
    by_task = defaultdict(list)
    for fetch in fetches:
        blocks: dict[master.Version, list[int]] = defaultdict(list)
        for block in fetch.blocks:
            version, indexes = pieces[block.name]
            blocks[version] += indexes
        by_task[fetch.task].append(PlannedFetch(fetch, dict(blocks), fetch.node))
    for task in tasks:
        begun = [planned for planned in task.fetches if planned.work]
        sources = {planned.fetch.source.name for planned in begun}
        task.fetches = begun + [planned for planned in by_task[task.name] if planned.fetch.source.name not in sources]
