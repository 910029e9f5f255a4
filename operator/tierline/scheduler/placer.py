"""Gathers each profile's gated pods into batches, and sees every one of them through its gate.

Two batches are never promised the same room. One lock is held from measuring the room until the pods have their
plans, and a pod with a plan counts against its node before it is bound. The master and the prefetcher are asked
outside that lock and with a time limit, so one that is slow costs its own namespace locality and holds up no other.
At its deadline, just before `maxWait`, a pod is released even if it has no node.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Coroutine, Mapping
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from tierline.api import names
from tierline.api.profile import SchedulingProfileSpec
from tierline.messages import prefetcher
from tierline.scheduler import metrics
from tierline.scheduler.batch import MAX_AHEAD, Batch, Member, known_waves, measure_room
from tierline.scheduler.daemon_client import Daemons
from tierline.scheduler.input_locations import InputLocations
from tierline.scheduler.kube_state import KubeState
from tierline.scheduler.learned_inputs import LearnedInputs
from tierline.scheduler.plan_annotation import Lesson, Plan
from tierline.scheduler.planner import Planner, Request
from tierline.scheduler.pod_sync import PodSync
from tierline.scheduler.prefetching import Prefetching
from tierline.scheduler.release import Releaser
from tierline.scheduler.workloads import Pod
from tierline.store import StoreError

log = logging.getLogger(__name__)

# A gate is lifted this long before `maxWait`, so that the write has landed by then.
_MARGIN = 0.5
# A longer window was set to gather several Jobs, and is waited out.
_BURST_WINDOW = SchedulingProfileSpec().batch_window
# How often pods that wait for room are matched again.
_RETRY = 0.25
# The longest that a gate waits for the master, and then for the prefetcher.
_ASK_SECONDS = 3.0
# Once gates are lifted, a slow origin has this long to say whether the inputs exist.
_CHECK_SECONDS = 30.0
_MAX_PROBLEMS, _MAX_PROBLEM_LENGTH = 3, 300


class Placer:
    """What the queues share. A queue exists while it has pods."""

    def __init__(self, cluster: KubeState, daemons: Daemons, releaser: Releaser, tasks: asyncio.TaskGroup) -> None:
        self.cluster, self.daemons, self.releaser, self._tasks = cluster, daemons, releaser, tasks
        self.pod_sync = PodSync(cluster, daemons)
        self.prefetching = Prefetching(cluster, daemons)
        # One batch at a time has the room, from measuring it until its pods have their plans.
        self.planning = asyncio.Lock()
        self._draining: set[tuple[str, str]] = set()

    def notice(self, pod: Pod) -> None:
        if pod.waiting and (key := (pod.namespace, pod.profile)) not in self._draining:
            self._draining.add(key)
            self.start(self._drain(*key))

    def start(self, work: Coroutine[Any, Any, None]) -> None:
        """Its failure is only logged: no namespace's pod may stop the placing of the others'."""

        async def guarded() -> None:
            try:
                await work
            except Exception:
                log.exception("%s failed", work)

        # Closed in any case, since a task that is cancelled early never gets to it.
        self._tasks.create_task(guarded()).add_done_callback(lambda _: work.close())

    async def _drain(self, namespace: str, profile: str) -> None:
        try:
            await _Queue(self, namespace, profile).drain()
        finally:
            self._draining.remove((namespace, profile))


def _prefetches(member: Member) -> bool:
    """Nobody knows which executor will read what."""
    return bool(member.to_prefetch) and not member.pod.executors


class _Queue:
    """The waiting pods of one namespace and profile. A slow master holds up no other queue."""

    def __init__(self, placer: Placer, namespace: str, profile: str) -> None:
        self._placer, self._cluster = placer, placer.cluster
        self._namespace, self._profile_name = namespace, profile
        self._locations = InputLocations(placer.daemons, namespace)
        self._learned = LearnedInputs(placer.daemons, namespace)

    async def drain(self) -> None:
        while waiting := self._waiting():
            started = time.time()
            if (pause := self._due(waiting) - started) > 0:
                await asyncio.sleep(min(pause, _RETRY))
                continue
            try:
                await self._place(waiting)
            except Exception:  # the operator lifts the gates if this goes on
                log.exception("cannot place the pods of %s", self._namespace)
                await asyncio.sleep(1)
            if left := [pod for pod in waiting if pod.waiting]:
                rest = max(_RETRY, time.time() - started)
                await asyncio.sleep(max(0.01, min(rest, self._deadline(left[0]) - time.time())))

    @property
    def _profile(self) -> SchedulingProfileSpec:
        return self._cluster.profile(self._namespace, self._profile_name)

    def _deadline(self, pod: Pod) -> float:
        return pod.gated_at + self._profile.max_wait - min(_MARGIN, self._profile.max_wait / 4)

    def _waiting(self) -> list[Pod]:
        pods = self._cluster.namespace(self._namespace).pods.values()
        mine = (pod for pod in pods if pod.waiting and pod.profile == self._profile_name)
        return sorted(mine, key=lambda pod: pod.gated_at)

    def _due(self, waiting: list[Pod]) -> float:
        """The window is for pods that are yet to come. A Job's need none if they can be matched before they exist."""
        ns, window = self._cluster.namespace(self._namespace), self._profile.batch_window
        known = {pod.job for pod in ns.pods.values() if pod.succeeded and pod.index is not None}
        if window <= _BURST_WINDOW:
            known |= known_waves(ns, waiting)
        if all(pod.job in known for pod in waiting):
            return 0
        return min(waiting[0].gated_at + window, self._deadline(waiting[0]) - _MARGIN)

    async def _place(self, waiting: list[Pod]) -> None:
        placer, locations, profile = self._placer, self._locations, self._profile
        ns = self._cluster.namespace(self._namespace)
        until = min(time.time() + _ASK_SECONDS, self._deadline(waiting[0]))

        def left() -> float:
            return max(_MARGIN, until - time.time())

        # What is known of these pods says whether their Jobs' next ones are worth matching with them.
        await self._learned.fill([Member.of(pod) for pod in waiting if not pod.inputs], left())
        batch = Batch(ns, waiting)
        if any(pod.has_learned for pod in waiting):
            await self._learned.fill(batch.members, left())
        inputs = {url: weight for member in batch.members for url, weight in member.weights.items()}
        await asyncio.gather(locations.refresh(inputs, left()), self._push(left()))

        async with placer.planning:
            now = time.time()
            room, overdue = measure_room(self._cluster, self._namespace, now)
            requests = [Request(pod.uid, pod.shape, overdue=True) for pod in overdue]
            requests += batch.requests(locations, placer.prefetching.target, profile.max_wait, now)
            planner = Planner(room, profile, locations.slaves, ns.nodes_of(names.SLAVE))
            with metrics.MATCH_SECONDS.time():
                plans = await asyncio.to_thread(planner.plan, requests)
            for pod in overdue:
                pod.passed_over = (pod.passed_over or now) if plans[pod.uid].node else None
            decided = [member for member in batch.members if self._decide(member, plans, planner)]
        if decided:
            placer.start(self._release(batch, decided, plans, planner))

    async def _push(self, seconds: float) -> None:
        with suppress(StoreError, TimeoutError):  # it is repeated every few seconds
            await self._placer.pod_sync.push(self._namespace, seconds)

    def _decide(self, member: Member, plans: Mapping[str, Plan], planner: Planner) -> bool:
        pod = member.pod
        if member.expected or not pod.waiting:
            return False
        plan = plans[member.name]
        # One that no node could ever hold goes on at once, for an autoscaler to see.
        may_wait = time.time() < self._deadline(pod) and not pod.shape.claims
        if plan.node is None and may_wait and planner.suitable(pod.shape):
            return False
        blind = "" if self._locations.knows(member.inputs) else self._locations.blind[:_MAX_PROBLEM_LENGTH]
        problems = self._problems(member)
        plan = replace(plan, inputs=len(member.inputs), devices=pod.shape.claims, blind=blind, problems=problems)
        pod.plan = replace(
            plan, learned=Lesson.of(pod.job_class, member.rank, member.learned) if member.learned else None
        )
        return True

    def _problems(self, member: Member) -> list[str]:
        if member.learned:  # a guess that is wrong is nobody's mistake
            return []
        problems = [member.problem] if member.problem else self._locations.problems(member.inputs)
        more = [f"and {len(problems) - _MAX_PROBLEMS} more"] if len(problems) > _MAX_PROBLEMS else []
        return [problem[:_MAX_PROBLEM_LENGTH] for problem in problems[:_MAX_PROBLEMS]] + more

    async def _release(self, batch: Batch, decided: list[Member], plans: Mapping[str, Plan], planner: Planner) -> None:
        async def release_job(pods: list[Pod]) -> None:
            if self._profile.prefetch.enabled:
                await self._prefetch(batch, pods[0], plans, planner.suitable(pods[0].shape))
            await asyncio.gather(*map(self._lift, pods))

        jobs = defaultdict(list)
        for member in decided:
            jobs[member.pod.job].append(member.pod)
        await asyncio.gather(*map(release_job, jobs.values()))
        declared = (url for member in decided if not member.learned for url in member.inputs)
        await self._locations.resolve(declared, _CHECK_SECONDS)
        for pod, problems in [(member.pod, self._problems(member)) for member in decided]:
            if problems:
                await self._placer.releaser.warn_of_inputs(pod, problems)

    async def _lift(self, pod: Pod) -> None:
        while self._placer.prefetching.holds(pod) and time.time() < self._deadline(pod):
            await asyncio.sleep(0.05)
        if pod.plan and pod.gated and not await self._placer.releaser.release(pod, pod.plan):
            await asyncio.sleep(1)
            if pod.gated:  # start over, with the pod as it now is
                pod.plan = None
                self._placer.notice(pod)

    async def _prefetch(self, batch: Batch, pod: Pod, plans: Mapping[str, Plan], suitable: set[str]) -> None:
        """Give the prefetcher all of the job of `pod`, unless it has it."""
        prefetching, ns = self._placer.prefetching, self._cluster.namespace(self._namespace)
        members, sent = batch.jobs[pod.job], prefetching.sent(pod)
        caches = sorted(suitable & ns.nodes_of(names.SLAVE))
        if not caches or all(member.task in sent for member in members if _prefetches(member)):
            return
        until = min(self._deadline(pod), time.time() + _ASK_SECONDS)
        nodes = {member.name: node for member in members if member.name in plans and (node := plans[member.name].node)}
        # As many run at once as there was room for.
        starting = len(members) if pod.shape.claims else len(nodes)
        wave = max(1, starting + sum(bool(sibling.node) for sibling in batch.siblings[pod.job] if sibling.live))
        later = batch.upcoming(pod, sum(member.expected for member in members), MAX_AHEAD)
        await self._learned.fill(later, (until - time.time()) / 2)
        nodes |= await self._plan_later_waves(later, wave, (until - time.time()) / 2)

        in_order = sorted(members + later, key=lambda member: int(member.task) if member.task.isdecimal() else 0)
        unbound = {member.task for member in members if member.pod.placed_by_others}
        tasks = [
            prefetcher.Task(member.task, member.to_prefetch, nodes.get(member.name), member.task in unbound)
            for member in filter(_prefetches, in_order)
        ]
        may_delay = self._profile.prefetch.delay and not unbound and all(one.gated for one in batch.siblings[pod.job])
        delay = max(0, self._deadline(pod) - time.time()) if may_delay else 0
        job = prefetcher.Job(pod.job, pod.job_class, tasks, wave, caches, delay, pod.inputs)
        await prefetching.submit(self._namespace, job, until - time.time())

    async def _plan_later_waves(self, later: list[Member], wave: int, seconds: float) -> dict[str, str]:
        if not later or seconds <= 0:
            return {}
        locations = InputLocations(self._placer.daemons, self._namespace)
        await locations.recall(list({url for member in later for url in member.inputs}), seconds)
        room, _ = measure_room(self._cluster, self._namespace, time.time(), without=later[0].pod.job)
        requests = [Request(member.name, member.pod.shape, locations.pieces(member.weights)) for member in later]
        return await asyncio.to_thread(Planner(room, self._profile, locations.slaves, set()).plan_waves, requests, wave)
