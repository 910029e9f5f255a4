"""Keeps each master told of its namespace's pods."""

import asyncio
from collections import defaultdict

from tierline.api import names
from tierline.messages import master
from tierline.scheduler.daemon_client import Daemons
from tierline.scheduler.kube_state import KubeState, Namespace


def live_jobs(ns: Namespace) -> set[str]:
    """Those with a pod that runs or waits, and the Jobs that may yet start another."""
    return {pod.job for pod in ns.pods.values() if not pod.finished} | {
        job.uid for job in ns.jobs.values() if not job.finished
    }


def describe_pods(ns: Namespace) -> master.Pods:
    pods = [
        master.Pod(
            uid=pod.uid,
            name=pod.name,
            job=pod.job,
            job_name=pod.job_name,
            job_class=pod.job_class,
            node=pod.node or "",
            finished=pod.finished,
            inputs=pod.inputs,
            disk_use=pod.annotations.get(names.DISK_USE, ""),
            scratch=pod.annotations.get(names.SCRATCH, ""),
            run=pod.run,
            rank=pod.rank(),
        )
        for pod in ns.pods.values()
    ]
    return master.Pods(pods, sorted(live_jobs(ns)), ns.queued)


class PodSync:
    def __init__(self, cluster: KubeState, daemons: Daemons) -> None:
        self._cluster, self._daemons = cluster, daemons
        # One push at a time, so that an older list never overtakes a newer one.
        self._turns: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def push(self, namespace: str, seconds: float) -> None:
        """A job that is left out loses its scratch, so nothing is sent while a watch may be behind."""
        async with asyncio.timeout(seconds), self._turns[namespace]:
            if self._cluster.current:
                pods = describe_pods(self._cluster.namespace(namespace))
                await self._daemons.call(namespace, names.MASTER, master.PUSH_PODS, pods, seconds)

    def forget(self, namespace: str) -> None:
        self._turns.pop(namespace, None)
