"""Starts the scheduler: its watches, its extender, and its rounds of the namespaces' daemons."""

import asyncio
import gc
import logging
import secrets
import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from tierline.api import names
from tierline.kube.client import Kube, connect
from tierline.kube.daemon_proxy import service_address
from tierline.rpc.address import listen
from tierline.rpc.server import RpcServer
from tierline.runtime.daemon import background, every
from tierline.scheduler import metrics
from tierline.scheduler.daemon_client import AddressOf, Daemons
from tierline.scheduler.extender import serve_extender
from tierline.scheduler.job_summaries import JobSummaries
from tierline.scheduler.kube_state import KubeState
from tierline.scheduler.placer import Placer
from tierline.scheduler.queues import QueuePrefetch
from tierline.scheduler.release import Releaser
from tierline.scheduler.workloads import Pod
from tierline.store import StoreError

log = logging.getLogger(__name__)

# A namespace's daemons hear from us this often when nothing happens, and at most this often when much does.
_IDLE_SECONDS, _BUSY_SECONDS = 2.0, 0.1
_PUSH_SECONDS = 5.0
_QUEUE_SECONDS = 1.0
# At a start, pods that were bound while we were away still get their Event. Older ones' would have expired.
_CATCH_UP_SECONDS = 600


@asynccontextmanager
async def run_scheduler(extender: str, probe_port: int) -> AsyncIterator[None]:
    gc.freeze()  # or every full collection would pause the extender to walk the imported libraries
    probes = RpcServer(secrets.token_hex)  # it has no calls, and no key opens it
    with listen(extender) as extender_socket, listen(f":{probe_port}") as probe_socket:
        async with probes.serving(probe_socket), connect() as kube, scheduling(kube, extender_socket):
            probes.ready = True
            yield


@asynccontextmanager
async def scheduling(
    kube: Kube, extender: socket.socket, address_of: AddressOf = service_address
) -> AsyncIterator[KubeState]:
    """Entered once the whole cluster has been listed."""
    cluster = KubeState(kube)
    daemons = Daemons(kube, cluster, address_of)
    summaries = JobSummaries(kube, daemons)
    cluster.job_listeners.append(summaries.notice)
    async with serve_extender(cluster, extender), background(*(informer.run() for informer in cluster.informers)):
        for informer in cluster.informers:
            await informer.synced.wait()
        async with background(_Rounds(kube, cluster, daemons).run(), every(1, summaries.publish)):
            yield cluster


class _Rounds:
    """Starts work for each pod that changes, and keeps in touch with each namespace."""

    def __init__(self, kube: Kube, cluster: KubeState, daemons: Daemons) -> None:
        self._kube, self._cluster, self._tasks = kube, cluster, asyncio.TaskGroup()
        self._placer = Placer(cluster, daemons, Releaser(kube), self._tasks)
        self._in_touch: set[str] = set()

    async def run(self) -> None:
        async with self._tasks:
            for pod in [pod for ns in self._cluster.namespaces.values() for pod in ns.pods.values()]:
                pod.announced = bool(pod.node) and time.time() - pod.gated_at > _CATCH_UP_SECONDS
                self._notice(pod)
            self._cluster.listeners.append(self._notice)
            try:
                while True:
                    self._cluster.forget_empty_namespaces()
                    namespaces = self._cluster.namespaces
                    metrics.GATED.set(sum(pod.gated for ns in namespaces.values() for pod in ns.pods.values()))
                    for namespace in namespaces.keys() - self._in_touch:
                        self._in_touch.add(namespace)
                        self._placer.start(self._serve(namespace))
                    await asyncio.sleep(1)
            finally:
                self._cluster.listeners.remove(self._notice)

    def _notice(self, pod: Pod) -> None:
        self._placer.notice(pod)
        if pod.node and not pod.announced:
            pod.announced = True
            self._placer.start(self._placer.releaser.announce(pod))

    async def _serve(self, namespace: str) -> None:
        queue = QueuePrefetch(self._kube, self._cluster, self._placer.daemons, self._placer.pod_sync, namespace)
        async with background(every(_QUEUE_SECONDS, queue.follow)):
            await self._keep_in_touch(namespace)

    async def _keep_in_touch(self, namespace: str) -> None:
        placer, last = self._placer, ""
        try:
            while ns := self._cluster.namespaces.get(namespace):
                ns.changed.clear()
                results = await asyncio.gather(
                    placer.pod_sync.push(namespace, _PUSH_SECONDS),
                    placer.prefetching.sync(namespace),
                    return_exceptions=True,
                )
                if (failures := [error for error in results if error]) and repr(failures) != last:
                    _log_failures(namespace, failures, bool(ns.daemons[names.MASTER]))
                last = repr(failures)
                # Each round sends all the namespace's pods, so a large namespace has fewer.
                await asyncio.sleep(_BUSY_SECONDS + len(ns.pods) / 2000)
                if not placer.prefetching.is_holding(namespace):
                    with suppress(TimeoutError):
                        async with asyncio.timeout(_IDLE_SECONDS):
                            await ns.changed.wait()
        finally:
            self._in_touch.remove(namespace)
            placer.pod_sync.forget(namespace)
            placer.prefetching.forget(namespace)
            await placer.daemons.close(namespace)


def _log_failures(namespace: str, failures: list[BaseException], has_master: bool) -> None:
    for error in failures:
        expected = isinstance(error, StoreError | TimeoutError)
        level = logging.WARNING if has_master or not expected else logging.INFO
        log.log(level, "in %s, %s", namespace, str(error) or "a call timed out", exc_info=None if expected else error)
