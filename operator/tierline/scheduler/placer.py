"""Gathers each profile's gated pods into batches, and sees every one of them through its gate."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress

from msgspec.structs import replace

from tierline.api import names
from tierline.api.profile import SchedulingProfileSpec
from tierline.scheduler import metrics
from tierline.scheduler.batch import MAX_AHEAD, Batch, Member, measure_room
from tierline.scheduler.cluster import Cluster
from tierline.scheduler.daemons import Daemons
from tierline.scheduler.plan import Plan
from tierline.scheduler.planner import Planner, Request
from tierline.scheduler.prefetching import Prefetching
from tierline.scheduler.release import Releaser
from tierline.scheduler.reports import Reports
from tierline.scheduler.survey import Survey
from tierline.scheduler.workloads import Pod
from tierline.store import StoreError
from tierline.wire import prefetcher

log = logging.getLogger(__name__)

# A gate is lifted this long before `maxWait`, so that the write has landed by then.
_MARGIN = 0.5
# How often pods that wait for room are matched again.
_RETRY = 0.25
_ASK_SECONDS = 3.0
_MAX_PROBLEMS, _MAX_PROBLEM_LENGTH = 3, 300


class Queue:
    """The waiting pods of one namespace and profile. A slow master holds up no other queue."""

    def __init__(self, placer: "Placer", namespace: str, profile: str) -> None:
        self._placer, self._namespace, self._profile = placer, namespace, profile
        self._cluster = placer.cluster
        self._survey = Survey()

    @property
    def profile(self) -> SchedulingProfileSpec:
        return self._cluster.profile(self._namespace, self._profile)

    def deadline(self, pod: Pod) -> float:
        return pod.gated_at + self.profile.max_wait - min(_MARGIN, self.profile.max_wait / 4)

    async def drain(self) -> None:
        while waiting := self._waiting():
            if (pause := self._due(waiting) - time.time()) > 0:
                await asyncio.sleep(min(pause, _RETRY))
                continue
            started = time.time()
            try:
                await self._place(waiting)
            except Exception:  # the operator lifts the gates if this goes on
                log.exception("cannot place the pods of %s", self._namespace)
                await asyncio.sleep(1)
            if left := [pod for pod in waiting if pod.waiting]:
                rest = max(_RETRY, time.time() - started)
                await asyncio.sleep(max(0.01, min(rest, self.deadline(left[0]) - time.time())))

    def _waiting(self) -> list[Pod]:
        pods = self._cluster.team(self._namespace).pods.values()
        return sorted((pod for pod in pods if pod.waiting and pod.profile == self._profile), key=lambda p: p.gated_at)

    def _due(self, waiting: list[Pod]) -> float:
        """A Job's later pods have no burst to wait for: those that come next are matched with them anyway."""
        team = self._cluster.team(self._namespace)
        under_way = {pod.job for pod in team.pods.values() if pod.succeeded and pod.index is not None}
        if all(pod.job in under_way for pod in waiting):
            return 0
        return min(waiting[0].gated_at + self.profile.batch_window, self.deadline(waiting[0]) - _MARGIN)

    async def _place(self, waiting: list[Pod]) -> None:
        placer, survey, profile = self._placer, self._survey, self.profile
        team = self._cluster.team(self._namespace)
        batch = Batch(team, waiting)
        seconds = min(_ASK_SECONDS, max(_MARGIN, self.deadline(waiting[0]) - time.time()))
        inputs = [url for member in batch.members for url in member.inputs]
        await asyncio.gather(survey.refresh(placer.daemons, self._namespace, inputs, seconds), self._push(seconds))

        # One batch at a time has the room, from measuring it until its pods have their plans.
        async with placer.planning:
            now = time.time()
            room, overdue = measure_room(self._cluster, self._namespace, now)
            requests = [Request(pod.uid, pod.shape, overdue=True) for pod in overdue]
            requests += batch.requests(survey, self._target, profile.max_wait, now)
            planner = Planner(room, profile, survey.slaves, team.nodes_of(names.SLAVE))
            with metrics.MATCH_SECONDS.time():
                plans = await asyncio.to_thread(planner.plan, requests)
            for pod in overdue:
                pod.passed_over = (pod.passed_over or now) if plans[pod.uid].node else None
            decided = [member for member in batch.members if self._decide(member, plans, planner)]
        if decided:
            placer.tasks.create_task(self._release(batch, decided, plans, planner))

    def _target(self, member: Member) -> str | None:
        return self._placer.prefetching.target(member.pod, member.task)

    async def _push(self, seconds: float) -> None:
        with suppress(StoreError, TimeoutError):  # it is repeated every few seconds
            await self._placer.reports.push(self._namespace, seconds)

    def _decide(self, member: Member, plans: Mapping[str, Plan], planner: Planner) -> bool:
        pod = member.pod
        if member.expected or not pod.waiting:
            return False
        plan = plans[member.name]
        # One that no node could ever hold goes on at once, for an autoscaler to see.
        if plan.node is None and time.time() < self.deadline(pod) and planner.suitable(pod.shape):
            return False
        problems = [member.problem] if member.problem else self._survey.problems(member.inputs)
        shown = [problem[:_MAX_PROBLEM_LENGTH] for problem in problems[:_MAX_PROBLEMS]]
        if len(problems) > len(shown):
            shown.append(f"and {len(problems) - len(shown)} more")
        blind = "" if self._survey.knows(member.inputs) else self._survey.blind[:_MAX_PROBLEM_LENGTH]
        pod.plan = replace(plan, blind=blind, problems=shown)
        return True

    async def _release(self, batch: Batch, decided: list[Member], plans: Mapping[str, Plan], planner: Planner) -> None:
        if self.profile.prefetch.enabled:
            try:
                await self._prefetch(batch, decided, plans, planner)
            except Exception:
                log.exception("cannot plan prefetches in %s", self._namespace)
        await asyncio.gather(*(self._lift(member.pod) for member in decided))

    async def _lift(self, pod: Pod) -> None:
        while self._placer.prefetching.holds(pod) and time.time() < self.deadline(pod):
            await asyncio.sleep(0.05)
        if (plan := pod.plan) and pod.gated and await self._placer.releaser.release(pod, plan):
            await self._placer.releaser.warn_of_inputs(pod, plan)
            return
        await asyncio.sleep(1)
        if pod.gated:  # start over, with the pod as it now is
            pod.plan = None
            self._placer.notice(pod)

    async def _prefetch(self, batch: Batch, decided: list[Member], plans: Mapping[str, Plan], planner: Planner) -> None:
        prefetching, jobs = self._placer.prefetching, defaultdict(list)
        for member in batch.members:
            if member.inputs and not member.pod.executors:
                jobs[member.pod.job].append(member)
        until = min(self.deadline(decided[0].pod), time.time() + _ASK_SECONDS)
        for pod in {member.pod.job: member.pod for member in reversed(decided) if member.pod.job in jobs}.values():
            sent = prefetching.sent(pod)
            if all(member.task in sent for member in jobs[pod.job]):
                continue
            nodes = {member.name: plans[member.name].node for member in jobs[pod.job] if member.name in plans}
            later = batch.upcoming(pod, sum(member.expected for member in jobs[pod.job]), MAX_AHEAD)
            owner = self._cluster.team(self._namespace).jobs.get(pod.job)
            wave = max(1, owner.parallelism if owner else len(jobs[pod.job]))
            nodes |= await self._plan_later_waves(later, wave, (until - time.time()) / 2)
            members = sorted(jobs[pod.job] + later, key=lambda member: int(member.task) if pod.index is not None else 0)
            first_wave = all(sibling.gated for sibling in batch.siblings[pod.job])
            delay = self.deadline(pod) - time.time() if first_wave and self.profile.prefetch.delay else 0
            tasks = [prefetcher.Task(member.task, member.inputs, nodes.get(member.name)) for member in members]
            suitable = planner.suitable(pod.shape) & self._cluster.team(self._namespace).nodes_of(names.SLAVE)
            if suitable:
                job = prefetcher.Job(pod.job, pod.job_class, tasks, wave, sorted(suitable), max(0, delay))
                job = replace(job, inputs=pod.inputs)
                await prefetching.submit(self._namespace, job, until - time.time())

    async def _plan_later_waves(self, later: list[Member], wave: int, seconds: float) -> dict[str, str]:
        if not later or seconds <= 0:
            return {}
        survey = Survey()
        inputs = [url for member in later for url in member.inputs]
        await survey.ask(self._placer.daemons, self._namespace, inputs, seconds, resolve=False)
        room, _ = measure_room(self._cluster, self._namespace, time.time(), without=later[0].pod.job)
        requests = [Request(member.name, member.pod.shape, survey.pieces(member.inputs)) for member in later]
        return await asyncio.to_thread(Planner(room, self.profile, survey.slaves, set()).plan_waves, requests, wave)


class Placer:
    """What the queues share. A queue exists while it has pods."""

    def __init__(self, cluster: Cluster, daemons: Daemons, releaser: Releaser, tasks: asyncio.TaskGroup) -> None:
        self.cluster, self.daemons, self.releaser, self.tasks = cluster, daemons, releaser, tasks
        self.reports = Reports(cluster, daemons)
        self.prefetching = Prefetching(cluster, daemons)
        self.planning = asyncio.Lock()
        self._draining: set[tuple[str, str]] = set()

    def notice(self, pod: Pod) -> None:
        if pod.waiting and (key := (pod.namespace, pod.profile)) not in self._draining:
            self._draining.add(key)
            self.tasks.create_task(self._drain(*key))

    async def _drain(self, namespace: str, profile: str) -> None:
        try:
            await Queue(self, namespace, profile).drain()
        finally:
            self._draining.remove((namespace, profile))
