"""What each job read and what it asked of origins, kept across restarts."""

import asyncio
import logging
from contextlib import suppress
from itertools import islice

from msgspec import DecodeError, Struct, json

from tierline.bounded_map import BoundedMap
from tierline.master.pods import PodTable
from tierline.messages.master import JobStatus
from tierline.runtime.learned_state import LearnedState
from tierline.store import StoreError

log = logging.getLogger(__name__)

SAVE_SECONDS = 10.0
_PAGE, _VERSION = "jobs", 1
_MAX_JOBS = 10_000
_SHOWN_JOBS = 50
# About 35 KB of the learned state.
_SAVED_JOBS = 100
_LAST_SAVE_SECONDS = 3.0


class _Page(Struct):
    version: int
    # Newest first.
    jobs: list[JobStatus]


class JobLedger:
    """A reader that is no known pod is a job with no name, until the scheduler says whose pod it is."""

    def __init__(self, pods: PodTable) -> None:
        self._pods = pods
        self._jobs: BoundedMap[str, JobStatus] = BoundedMap(_MAX_JOBS)
        pods.listeners.append(self._adopt)

    def of_pod(self, uid: str) -> JobStatus:
        """Its job's account, to add to."""
        pod = self._pods.get(uid)
        return self._open(pod.job, pod.job_name or pod.name) if pod else self._open(uid, "")

    def of_job(self, uid: str) -> JobStatus:
        return self._jobs.get(uid) or JobStatus(uid, "")

    def recent(self) -> list[JobStatus]:
        return list(islice(reversed(self._jobs.values()), _SHOWN_JOBS))

    def lasting(self) -> list[JobStatus]:
        return list(islice((job for job in reversed(self._jobs.values()) if job.name), _SAVED_JOBS))

    def restore(self, jobs: list[JobStatus]) -> None:
        """An earlier master's, newest first. Some may have gone on reading since."""
        for earlier in jobs:
            if earlier.uid in self._jobs:
                _add(self._open(earlier.uid, earlier.name), earlier)
            else:
                self._jobs.put(earlier.uid, earlier)
                self._jobs.move_to_end(earlier.uid, last=False)

    def _open(self, uid: str, name: str) -> JobStatus:
        job = self._jobs.get(uid) or JobStatus(uid, name)
        if name and not job.name:
            job = JobStatus(uid, name, job.traffic, job.origin)
        self._jobs.put(uid, job)
        return job

    def _adopt(self) -> None:
        for uid in self._pods.pods.keys() & self._jobs.keys():
            if not (early := self._jobs[uid]).name:
                self._jobs.pop(uid)
                _add(self.of_pod(uid), early)


def _add(job: JobStatus, more: JobStatus) -> None:
    job.traffic.add(more.traffic)
    job.origin.add(more.origin)


class LedgerKeeper:
    def __init__(self, ledger: JobLedger, learned: LearnedState) -> None:
        self._ledger, self._learned = ledger, learned
        # None until the page has been read, since saving before that would lose it.
        self._saved: str | None = None
        self._turn = asyncio.Lock()

    async def keep(self) -> None:
        async with self._turn:
            if self._saved is None:
                self._saved = await self._learned.load(_PAGE) or ""
                self._ledger.restore(_read(self._saved))
            jobs = self._ledger.lasting()
            if jobs and (text := json.encode(_Page(_VERSION, jobs)).decode()) != self._saved:
                await self._learned.save(_PAGE, text)
                self._saved = text

    async def try_to_keep(self) -> None:
        with suppress(StoreError, OSError):  # figures must not hold up a stop
            await asyncio.wait_for(self.keep(), _LAST_SAVE_SECONDS)


def _read(text: str) -> list[JobStatus]:
    if not text:
        return []
    with suppress(DecodeError):
        if (page := json.decode(text, type=_Page)).version == _VERSION:
            return page.jobs
    log.warning("the saved figures of jobs cannot be read; starting afresh")
    return []
