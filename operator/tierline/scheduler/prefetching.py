"""The scheduler's half of prefetching: it sends each job's tasks, and follows where their inputs go."""

import asyncio
import logging
import time
from collections import defaultdict
from dataclasses import dataclass, field

from msgspec.structs import replace

from tierline.api.names import PREFETCHER
from tierline.messages.prefetcher import PLAN, SYNC, Job, Sync, TaskRun
from tierline.scheduler.daemon_client import Daemons
from tierline.scheduler.kube_state import KubeState
from tierline.scheduler.pod_sync import live_jobs
from tierline.scheduler.workloads import Pod
from tierline.store import StoreError

log = logging.getLogger(__name__)

_CALL_SECONDS = 2.0
# The most jobs that one round sends again.
_MAX_RESENT = 20


@dataclass
class _Followed:
    # Sent again if the prefetcher restarts.
    job: Job
    # These two are by task.
    targets: dict[str, str] = field(default_factory=dict)
    ready: set[str] = field(default_factory=set)
    hold_until: float = 0
    sending: bool = False


class Prefetching:
    def __init__(self, cluster: KubeState, daemons: Daemons) -> None:
        self._cluster, self._daemons = cluster, daemons
        self._jobs: dict[str, dict[str, _Followed]] = defaultdict(dict)

    def sent(self, pod: Pod) -> set[str]:
        """The tasks of its job that the prefetcher has been given."""
        followed = self._followed(pod)
        return {task.name for task in followed.job.tasks} if followed else set()

    def target(self, pod: Pod, task: str) -> str | None:
        followed = self._followed(pod)
        return followed.targets.get(task) if followed else None

    def holds(self, pod: Pod) -> bool:
        """Whether its job ends sooner if this pod starts later."""
        followed = self._followed(pod)
        if followed is None or time.time() >= followed.hold_until:
            return False
        return pod.task in followed.targets and pod.task not in followed.ready

    async def submit(self, namespace: str, job: Job, seconds: float) -> None:
        """If this fails, the job is sent again at the next `sync`, and its pods do not wait."""
        followed = self._jobs[namespace].setdefault(job.id, _Followed(job))
        ns = self._cluster.namespace(namespace)
        kept = [task for task in followed.job.tasks if task.name.isdecimal() or task.name in ns.pods]
        tasks = {task.name: task for task in (*kept, *job.tasks)}
        followed.job = replace(job, tasks=list(tasks.values()), max_delay=0)
        if seconds <= 0:
            return
        followed.sending = True
        try:
            plan = await self._daemons.call(namespace, PREFETCHER, PLAN, job, min(seconds, _CALL_SECONDS))
        except StoreError as error:
            log.debug("no prefetch for %s/%s: %s", namespace, job.job_class, error)
        else:
            followed.targets |= plan.targets
            followed.hold_until = max(followed.hold_until, time.time() + min(plan.delay, job.max_delay))
            ns.changed.set()
        finally:
            followed.sending = False

    async def sync(self, namespace: str) -> None:
        if not self._cluster.current:
            return
        ns, followed = self._cluster.namespace(namespace), self._jobs[namespace]
        live, pods = live_jobs(ns), ns.pods_by_job()
        # A job that has just ended is named once more, so that its timings are learned.
        runs = {job: _runs(pods[job]) for job in live | followed.keys()}
        runs |= {queued_id(job): [] for job in ns.queued}
        for job in followed.keys() - live:
            del followed[job]
        asked = {job: one for job, one in followed.items() if not one.sending}
        try:
            reply = await self._daemons.call(namespace, PREFETCHER, SYNC, Sync(runs), _CALL_SECONDS)
        except StoreError:
            for one in followed.values():
                one.hold_until = 0
            raise
        for job, one in asked.items():
            if progress := reply.jobs.get(job):
                one.targets |= progress.under_way | progress.ready
                one.ready = set(progress.ready)
        lost = [one for job, one in asked.items() if job not in reply.jobs][:_MAX_RESENT]
        for one in lost:
            done = {pod.task for pod in pods[one.job.id] if pod.succeeded}
            one.job = replace(one.job, tasks=[task for task in one.job.tasks if task.name not in done])
        await asyncio.gather(*(self.submit(namespace, one.job, _CALL_SECONDS) for one in lost if one.job.tasks))

    def is_holding(self, namespace: str) -> bool:
        return any(time.time() < one.hold_until for one in self._jobs.get(namespace, {}).values())

    def forget(self, namespace: str) -> None:
        self._jobs.pop(namespace, None)

    def _followed(self, pod: Pod) -> _Followed | None:
        return self._jobs.get(pod.namespace, {}).get(pod.job)


def queued_id(job: str) -> str:
    """To the prefetcher a job that waits is another than the one that then runs."""
    return f"{job}/queued"


def _runs(pods: list[Pod]) -> list[TaskRun]:
    newest = {pod.task: pod for pod in sorted(pods, key=lambda pod: pod.gated_at) if pod.inputs or pod.has_learned}
    nodes = {task: pod.node if pod.placed_by_others else pod.destination for task, pod in newest.items()}
    return [
        TaskRun(task, pod.uid, nodes[task], pod.released, pod.started, pod.ended, pod.succeeded)
        for task, pod in newest.items()
    ]
