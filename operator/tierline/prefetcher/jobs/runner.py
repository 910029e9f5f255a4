"""Follows jobs and runs their planned fetches: in task order, a wave ahead, and behind the pods' own reads."""

import logging
import time
from contextlib import suppress
from typing import NamedTuple

from tierline.messages import slave
from tierline.messages.prefetcher import JOB_TIMEOUT, MAX_TASKS, Job, JobPlan, Sync, Synced, TaskRun
from tierline.policy.job_model import Device
from tierline.prefetcher import metrics
from tierline.prefetcher.cache_client import BATCH_OBJECTS, CacheClient, batch_size, batches, version_of
from tierline.prefetcher.estimates import Estimates
from tierline.prefetcher.jobs.planning import MAX_TASKS_PLANNED, Planner
from tierline.prefetcher.jobs.state import JobState, PlannedFetch, TaskState
from tierline.prefetcher.jobs.timing_learner import Ended, TimingLearner
from tierline.runtime.tasks import Tasks
from tierline.store import StoreError
from tierline.store.errors import InvalidArgument, ServiceUnavailable, SlowDown

log = logging.getLogger(__name__)

TICK = 0.25
MAX_TASKS_IN_ALL = 3 * MAX_TASKS
# A `Sync` made just before a job was announced may arrive just after.
GRACE = 1.0


class _ColdReader(NamedTuple):
    """A pod that began before its input was fetched, and so is taken to be reading from the origin itself."""

    task: TaskState
    dataset: str
    size: int
    since: float


class JobRunner:
    def __init__(self, cache: CacheClient, estimates: Estimates, learner: TimingLearner, tasks: Tasks) -> None:
        self.jobs: dict[str, JobState] = {}
        self._cache, self._estimates, self._learner, self._tasks = cache, estimates, learner, tasks
        self._planner = Planner(cache, estimates)
        self._cold_readers: list[_ColdReader] = []
        # After a restart a job is synced before it is announced again. Its past must not be prefetched.
        self._last_sync: dict[str, list[TaskRun]] = {}

    async def plan(self, request: Job) -> JobPlan:
        if request.parallelism < 1 or len(request.tasks) > MAX_TASKS:
            raise InvalidArgument(f"a job has a parallelism of at least 1, and at most {MAX_TASKS} tasks")
        if request.queued:
            self.jobs.pop(request.id, None)
        job = self.jobs.get(request.id)
        new = sum(not job or task.name not in job.tasks for task in request.tasks)
        if new + sum(len(other.tasks) for other in self.jobs.values()) > MAX_TASKS_IN_ALL:
            raise SlowDown(f"the prefetcher follows at most {MAX_TASKS_IN_ALL} tasks at once")
        if job:
            job.update(request)
        else:
            job = self.jobs[request.id] = JobState(request)
            job.observe(self._last_sync.get(job.id, []))
        async with job.planning:
            plan = await self._planner.plan(job, 0.0 if job.active() else request.max_delay)
        self._dispatch()
        metrics.DELAY_SECONDS.inc(plan.delay)
        progress = job.progress()
        targets, size = progress.under_way | progress.ready, sum(task.size or 0 for task in job.tasks.values())
        return JobPlan(plan.delay, targets, plan.seconds, plan.baseline_seconds, size, job.cut_short)

    async def sync(self, request: Sync) -> Synced:
        self._last_sync = request.jobs
        for job in list(self.jobs.values()):
            if job.id in request.jobs:
                begun, ended = job.observe(request.jobs[job.id])
                for task in begun:
                    self._note_cold_reads(task)
                for task in ended:
                    self._note_end(job, task)
            elif time.monotonic() - job.announced > GRACE:
                del self.jobs[job.id]
        await self.tick()
        return Synced({name: job.progress() for name, job in self.jobs.items() if name in request.jobs})

    async def tick(self) -> None:
        now = time.monotonic()
        for job in list(self.jobs.values()):
            unplanned = any(task.size is None for task in job.waiting(2)[:MAX_TASKS_PLANNED])
            if now - job.heard > JOB_TIMEOUT:
                del self.jobs[job.id]
            elif unplanned and now >= job.plan_after and not job.planning.locked():
                job.plan_after = now + 2 * TICK
                self._tasks.spawn(self._plan_further(job))
        metrics.JOBS.set(len(self.jobs))
        self._expire_cold_readers(now)
        self._dispatch()

    async def _plan_further(self, job: JobState) -> None:
        with suppress(StoreError):  # the next tick tries again
            async with job.planning:
                await self._planner.plan(job, 0.0)
            self._dispatch()

    def _note_cold_reads(self, task: TaskState) -> None:
        asked = {planned.fetch.source.name: planned.asked for planned in task.fetches}
        for dataset, size in task.cold.items():
            origin = self._estimates.origin(dataset).name
            if (left := size - asked.get(origin, 0)) > 0:
                self._cache.count_user(origin, 1)
                self._cold_readers.append(_ColdReader(task, dataset, left, time.monotonic()))

    def _expire_cold_readers(self, now: float) -> None:
        readers, self._cold_readers = self._cold_readers, []
        for reader in readers:
            origin = self._estimates.origin(reader.dataset)
            if reader.task.ended or (now - reader.since) * _share(origin, self._cache.users(origin.name)) > reader.size:
                self._cache.count_user(origin.name, -1)
            else:
                self._cold_readers.append(reader)

    def _note_end(self, job: JobState, task: TaskState) -> None:
        if task.run and task.size is not None:
            rates = [_share(self._estimates.origin(dataset), job.parallelism) for dataset in task.cold]
            self._learner.add(Ended(job.job_class, task.run, task.size, min(rates, default=float("inf"))))
        task.fetches = []

    def _dispatch(self) -> None:
        for job in sorted(self.jobs.values(), key=lambda job: job.queued.position if job.queued else 0):
            for task in job.due():
                for planned in task.fetches:
                    if not planned.work and self._has_turn(planned, job.degree):
                        self._cache.count_user(planned.fetch.source.name, 1)
                        planned.work = self._tasks.spawn(self._run(job, task, planned))
                        self.jobs[job.id] = self.jobs.pop(job.id)  # to the back, so that jobs take turns

    def _has_turn(self, planned: PlannedFetch, degree: int) -> bool:
        source = planned.fetch.source
        if source.joinable:  # an origin, which may have been measured since the plan
            source = self._estimates.origin(planned.dataset)
        return self._cache.users(source.name) < source.limit(degree)

    async def _run(self, job: JobState, task: TaskState, planned: PlannedFetch) -> None:
        try:
            planned.done = await self._fetch(job, task, planned)
        except StoreError as error:
            log.warning("a prefetch to %s failed, so its pod will read for itself: %s", planned.node, error)
        finally:
            self._cache.count_user(planned.fetch.source.name, -1)
        if not planned.done and planned in task.fetches:
            task.fetches.remove(planned)
        self._dispatch()

    async def _fetch(self, job: JobState, task: TaskState, planned: PlannedFetch) -> bool:
        source, tier = planned.fetch.source, planned.fetch.tier
        if task.run and task.run.node and task.run.node != planned.node:  # the pod went elsewhere
            if not source.joinable or task.run.node not in self._planner.addresses:
                return False
            planned.node, tier = task.run.node, ""
        if not (address := self._planner.addresses.get(planned.node)):
            raise ServiceUnavailable("its cache-slave is gone")
        for dataset, keys in planned.keys(BATCH_OBJECTS):
            # Asking the slave that will serve the pod also spares the pod that look-up.
            found = await self._cache.client.call(address, slave.HEAD, slave.Head(dataset, keys))
            for batch in batches((info, planned.blocks.get(version_of(dataset, info), [])) for info in found.objects):
                # A pod that has begun may be further on already, and what it has read would be fetched in vain.
                if self.jobs.get(job.id) is not job or task.begun:
                    return False
                planned.asked += batch_size(batch)
                request = slave.Fetch(dataset, batch, tier or None, "prefetch", job.set_name or job.id, job.pod)
                fetched = await self._cache.fetch(address, request, source.name)
                if fetched.failed:
                    raise ServiceUnavailable(fetched.error)
                if fetched.refused:
                    return False
        return True


def _share(origin: Device, users: int) -> float:
    return min(origin.stream, origin.bandwidth / max(1, users))
