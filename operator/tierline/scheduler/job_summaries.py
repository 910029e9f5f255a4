"""Gives each opted-in Job one Event when it ends, which says what the cache did for it."""

import asyncio
import time
from collections import defaultdict
from contextlib import suppress

from tierline.api import names
from tierline.api.units import format_size
from tierline.kube import kinds
from tierline.kube.client import Kube
from tierline.kube.clock import seconds_of
from tierline.kube.conditions import condition
from tierline.kube.events import record_event
from tierline.kube.kinds import Manifest
from tierline.messages.master import JOB_SUMMARY, JobQuery, JobStatus
from tierline.scheduler.daemon_client import Daemons
from tierline.store import StoreError

# By then the slaves have reported the last reads.
_SETTLE_SECONDS = 1.5
# How long after its end a Job may still get its Event, if the master or the scheduler was away. The API server keeps
# an Event for an hour, and for that long refuses a second of its name.
_PATIENCE_SECONDS = 1800
_CALL_SECONDS = 5.0
_SOURCE = "tierline-scheduler"


def describe(job: JobStatus) -> str:
    traffic, use = job.traffic, job.origin
    sizes = {f"from local {tier}": size for tier, size in traffic.local.items()}
    sizes |= {"from other nodes": traffic.peer, "from buffers": traffic.buffer, "from the origin": traffic.origin}
    sizes["past the cache"] = use.bypassed_bytes
    sources = ", ".join(f"{format_size(size)} {where}" for where, size in sizes.items() if size)
    text = f"Read {format_size(sum(sizes.values()))}: {sources}." if sources else "No reads were recorded."
    text += f" Requests to the origin: {use.requests:,}, with {use.wait_seconds:,.2f} s of waiting."
    if job.is_held_up_by_checks:
        text += (
            f" {min(1, use.check_seconds / use.wait_seconds):.0%} of that was for checks that found no change;"
            " if objects are not replaced at the origin, raise the Dataset's maxStaleness."
        )
    return text


def _ended_at(job: Manifest) -> float | None:
    for kind in ("Complete", "Failed"):
        if (found := condition(job, kind)).get("status") == "True":
            return seconds_of(found["lastTransitionTime"]) if found.get("lastTransitionTime") else time.time()
    return None


class JobSummaries:
    """It keeps what it needs of a Job, which may be deleted the moment that it ends."""

    def __init__(self, kube: Kube, daemons: Daemons) -> None:
        self._kube, self._daemons = kube, daemons
        # By UID: when each was first seen to have ended, and the metadata of those that have no Event yet.
        self._seen: dict[str, float] = {}
        self._waiting: dict[str, Manifest] = {}

    def notice(self, job: Manifest) -> None:
        uid, ended = job["metadata"]["uid"], _ended_at(job)
        if ended and time.time() - ended < _PATIENCE_SECONDS and uid not in self._seen:
            self._seen[uid], self._waiting[uid] = time.monotonic(), job["metadata"]

    async def publish(self) -> None:
        now, due = time.monotonic(), defaultdict(list)
        for uid, seen in list(self._seen.items()):
            if now - seen > _PATIENCE_SECONDS:
                del self._seen[uid]
                self._waiting.pop(uid, None)
            elif uid in self._waiting and now - seen > _SETTLE_SECONDS:
                due[self._waiting[uid]["namespace"]].append(self._waiting[uid])
        await asyncio.gather(*(self._publish(namespace, jobs) for namespace, jobs in due.items()))

    async def _publish(self, namespace: str, jobs: list[Manifest]) -> None:
        with suppress(StoreError):  # the next round tries again
            for meta in jobs:
                uid = meta["uid"]
                job = await self._daemons.call(namespace, names.MASTER, JOB_SUMMARY, JobQuery(uid), _CALL_SECONDS)
                about = {"apiVersion": kinds.JOB.api_version, "kind": kinds.JOB.name, "metadata": meta}
                name = f"tierline-summary-{uid}"
                if not await record_event(self._kube, about, "CacheSummary", describe(job), source=_SOURCE, name=name):
                    return
                del self._waiting[uid]
