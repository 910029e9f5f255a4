"""What is known of one job: which tasks have begun, and what is planned for those that have not."""

import asyncio
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, islice

from tierline.messages import master
from tierline.messages.prefetcher import Job, JobProgress, TaskRun
from tierline.policy.prefetch import Fetch


@dataclass(eq=False)
class PlannedFetch:
    """One planned fetch."""

    fetch: Fetch
    # The blocks to bring, by object.
    blocks: dict[master.Version, list[int]]
    node: str
    work: asyncio.Task[None] | None = None
    # Bytes that the slave has been asked for so far.
    asked: int = 0
    done: bool = False

    @property
    def dataset(self) -> str:
        return next(iter(self.blocks)).bucket

    def keys(self, limit: int) -> Iterator[tuple[str, list[str]]]:
        """At most `limit` at a time, each lot with its Dataset."""
        for dataset, versions in groupby(self.blocks, key=lambda version: version.bucket):
            while keys := [version.key for version in islice(versions, limit)]:
                yield dataset, keys


@dataclass(eq=False, slots=True)
class TaskState:
    name: str
    inputs: list[str]
    node: str | None
    unbound: bool = False
    run: TaskRun | None = None
    # Its pod came and went unseen.
    passed: bool = False
    # None until it has been planned.
    size: int | None = None
    # The bytes that only an origin has, by Dataset.
    cold: dict[str, int] = field(default_factory=dict)
    fetches: list[PlannedFetch] = field(default_factory=list)

    @property
    def released(self) -> bool:
        return self.begun or (self.run is not None and self.run.released is not None)

    @property
    def begun(self) -> bool:
        return self.passed or (self.run is not None and (self.run.started or self.run.ended) is not None)

    @property
    def ended(self) -> bool:
        return self.passed or (self.run is not None and self.run.ended is not None)


class JobState:
    def __init__(self, job: Job) -> None:
        self.tasks: dict[str, TaskState] = {}
        # In starting order, those that have not ended.
        self._open: dict[str, TaskState] = {}
        # Any of its pods, by which the master knows the job.
        self.pod = job.queued.uid if job.queued else ""
        self.queued, self.cut_short = job.queued, False
        self.degree = 1
        self.planning = asyncio.Lock()
        self.plan_after = 0.0
        self.update(job)

    def update(self, job: Job) -> None:
        self.id, self.job_class, self.set_name = job.id, job.job_class, job.inputs
        self.parallelism, self.nodes = job.parallelism, job.nodes
        self.announced = self.heard = time.monotonic()
        for task in job.tasks:
            if known := self.tasks.get(task.name):
                known.node = task.node or known.node
            else:
                self.tasks[task.name] = self._open[task.name] = TaskState(
                    task.name, task.inputs, task.node, task.unbound
                )

    def observe(self, runs: list[TaskRun]) -> tuple[list[TaskState], list[TaskState]]:
        """Returns the tasks that have just begun, and those whose pod has just ended."""
        self.heard = time.monotonic()
        begun, ended = [], []
        for run in runs:
            task = self.tasks.get(run.name)
            if task is None or run == task.run:
                continue
            had_begun, had_ended = task.begun, task.ended and task.run is not None and task.run.pod == run.pod
            task.run, task.passed, self.pod = run, False, run.pod
            self._open.setdefault(task.name, task)
            if task.begun and not had_begun:
                begun.append(task)
            if task.ended and not had_ended:
                ended.append(task)
        # Pods are made in order, so a task with none that comes before one that has started is over.
        named = {run.name for run in runs}
        tasks = list(self._open.values())
        last = max((position for position, task in enumerate(tasks) if task.begun), default=-1)
        for task in tasks[: last + 1]:
            task.passed = task.passed or task.name not in named
            if task.ended:
                del self._open[task.name]
        return begun, ended

    def active(self) -> list[TaskState]:
        """The tasks that hold a slot."""
        return [task for task in self._front() if task.released]

    def waiting(self, waves: int) -> list[TaskState]:
        """The next tasks to be released."""
        return list(islice((task for task in self._open.values() if not task.released), waves * self.parallelism))

    def due(self) -> list[TaskState]:
        """The tasks to prefetch for now: those about to start, and one wave beyond."""
        tasks = [task for task in self.active() if not task.begun] + self.waiting(1)
        return [task for task in tasks if not task.unbound or (task.run and task.run.node)]

    def progress(self) -> JobProgress:
        progress = JobProgress({}, {})
        for task in self._front():
            if task.fetches and not (task.released or task.unbound):
                ready = all(planned.done for planned in task.fetches)
                (progress.ready if ready else progress.under_way)[task.name] = task.fetches[0].node
        return progress

    def _front(self) -> Iterator[TaskState]:
        """The far end of a long job has neither pods nor plans."""
        return islice(self._open.values(), 5 * self.parallelism)
