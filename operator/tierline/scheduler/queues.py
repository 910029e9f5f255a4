"""Prefetches for the work that waits in a queue, such as Kueue's, so that it finds its input once it is admitted."""

import logging
import math
import time
from dataclasses import dataclass
from itertools import count, islice

from tierline.api import names
from tierline.kube import kinds
from tierline.kube.client import Kube, KubeError
from tierline.kube.kinds import Kind
from tierline.kube.workloads import PRIORITY_CLASS_LABEL, is_queued
from tierline.messages import prefetcher
from tierline.scheduler.batch import Member
from tierline.scheduler.daemon_client import Daemons
from tierline.scheduler.kube_state import KubeState, Namespace
from tierline.scheduler.learned_inputs import LearnedInputs
from tierline.scheduler.pod_sync import PodSync
from tierline.scheduler.prefetching import queued_id
from tierline.scheduler.workloads import Pod
from tierline.store import StoreError

log = logging.getLogger(__name__)

# From the head of the queue, and of each one's first wave.
_MAX_JOBS, _MAX_TASKS = 100, 1000
# Jobs of which nothing fits. Each costs a listing at the origin.
_MAX_PASSED_OVER = 3
# What was evicted or has changed at the origin meanwhile is fetched again after this long.
_REFRESH_SECONDS = 30.0
_CALL_SECONDS, _RETRY_SECONDS = 10.0, 3.0


@dataclass(frozen=True)
class _Waiting:
    """A suspended Job, or the pods of one owner that are behind the queue's gate."""

    pods: list[Pod]
    # For a Job, the completion indexes of its first wave, for which its template stands.
    indexes: list[int]

    def members(self) -> list[Member]:
        return [Member.of(self.pods[0], index) for index in self.indexes] or list(map(Member.of, self.pods))


class QueuePrefetch:
    """For one namespace."""

    def __init__(self, kube: Kube, cluster: KubeState, daemons: Daemons, pod_sync: PodSync, namespace: str) -> None:
        self._kube, self._cluster, self._daemons, self._pod_sync = kube, cluster, daemons, pod_sync
        self._namespace, self._learned = namespace, LearnedInputs(daemons, namespace)
        self._sent: set[str] = set()
        self._due = math.inf

    async def follow(self) -> None:
        ns = self._cluster.namespace(self._namespace)
        queue = self._queue(ns)
        pods = {pod.uid for waiting in queue for pod in waiting.pods}
        if not self._cluster.current or (pods == self._sent and time.time() < self._due):
            return
        self._sent, self._due = pods, time.time() + _RETRY_SECONDS
        try:
            await self._send(ns, (await self._in_order(queue))[:_MAX_JOBS])
        except (StoreError, TimeoutError) as error:
            log.debug("no prefetch for the queue of %s: %s", self._namespace, error)
        else:
            self._due = time.time() + _REFRESH_SECONDS if pods else math.inf

    def _queue(self, ns: Namespace) -> list[_Waiting]:
        queue, pods = [], ns.pods_by_job()
        for job in ns.jobs.values():
            if job.template and not job.finished:
                indexes = islice(job.upcoming(pods[job.uid]), min(job.parallelism, _MAX_TASKS))
                queue.append(_Waiting([job.template], list(indexes)))
        for siblings in pods.values():
            if held := [pod for pod in siblings if pod.live and pod.held_by_others and is_queued(pod.manifest)]:
                queue.append(_Waiting(held[:_MAX_TASKS], []))
        return [one for one in queue if self._cluster.profile(self._namespace, one.pods[0].profile).prefetch.enabled]

    async def _in_order(self, queue: list[_Waiting]) -> list[_Waiting]:
        """As Kueue has it: by priority, and then oldest first."""
        values = {source: await self._value_of(*source) for source in {_priority_of(one.pods[0]) for one in queue}}
        return sorted(queue, key=lambda one: (-values[_priority_of(one.pods[0])], one.pods[0].gated_at))

    async def _value_of(self, kind: Kind, name: str) -> int:
        try:
            found = await self._kube.get(kind, None, name) if name else None
        except KubeError as error:
            log.warning("taking the %s %r to be 0: %s", kind.name, name, error)
            return 0
        return int(found["value"]) if found else 0

    async def _send(self, ns: Namespace, queue: list[_Waiting]) -> None:
        # The master must know that they are queued before any of them takes room.
        ns.queued = {one.pods[0].job: one.pods[0].inputs or one.pods[0].job for one in queue}
        await self._pod_sync.push(self._namespace, _CALL_SECONDS)
        taken, passed_over, served, turns = 0, 0, set(), count()
        for position, waiting in enumerate(queue, 1):
            pod = waiting.pods[0]
            nodes = (self._cluster.nodes.get(name) for name in sorted(ns.nodes_of(names.SLAVE)))
            caches = [node.name for node in nodes if node and pod.shape.suits(node) and pod.shape.slots(node, {})]
            if not caches or not (inputs := await self._inputs(waiting)):
                continue
            # Nobody knows yet which nodes will be free, so they take turns.
            tasks = [prefetcher.Task(str(n), urls, caches[next(turns) % len(caches)]) for n, urls in enumerate(inputs)]
            job = prefetcher.Job(
                queued_id(pod.job),
                pod.job_class,
                tasks,
                len(tasks),
                inputs=ns.queued[pod.job],
                queued=prefetcher.Queued(pod.job, position, taken),
            )
            plan = await self._daemons.call(self._namespace, names.PREFETCHER, prefetcher.PLAN, job, _CALL_SECONDS)
            taken += plan.size
            served.add(pod.job)
            passed_over += plan.cut_short
            if plan.cut_short and (plan.size or passed_over > _MAX_PASSED_OVER):
                break
        ns.queued = {job: name for job, name in ns.queued.items() if job in served}

    async def _inputs(self, waiting: _Waiting) -> list[list[str]]:
        """Those of each pod. An input that executors share is spread instead."""
        members = waiting.members()
        await self._learned.fill(members, _CALL_SECONDS)
        if waiting.pods[0].executors:
            return [[url] for url in dict.fromkeys(url for one in members for url in one.to_prefetch)][:_MAX_TASKS]
        return [one.to_prefetch for one in members if one.to_prefetch]


def _priority_of(pod: Pod) -> tuple[Kind, str]:
    if name := pod.manifest["metadata"].get("labels", {}).get(PRIORITY_CLASS_LABEL):
        return kinds.WORKLOAD_PRIORITY_CLASS, name
    return kinds.PRIORITY_CLASS, pod.manifest["spec"].get("priorityClassName", "")
