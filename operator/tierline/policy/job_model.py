"""Predicts how a job runs with a given set of prefetches: Trident's Algorithms 4 and 5 as one simulation.

The paper models prefetches and tasks apart. Here they run together, because a task's own reads and the
prefetches compete for the same device, and on an origin that competition is most of a job's time.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush, heapreplace
from itertools import count
from typing import Any

from msgspec import Struct

_BYTE_SLACK = 1e-3


class Device(Struct, frozen=True, eq=False, gc=False):
    """A node's tier or an origin. Its readers share `bandwidth` equally, and none gets more than `stream`."""

    name: str
    bandwidth: float
    stream: float = math.inf
    # A task joins a prefetch that is under way. From a disk it reads for itself, and the prefetch is wasted.
    joinable: bool = False

    def limit(self, degree: int) -> int:
        """The prefetches that may run at once. One degree is as many as it takes to keep the device busy."""
        return degree * (round(self.bandwidth / self.stream) or 1)


class Read(Struct, eq=False, gc=False):
    """All that one task needs from one device."""

    task: int
    device: Device
    size: float = 0
    # The bandwidth of the tier that a prefetch would fill.
    prefetched_bandwidth: float = math.inf


@dataclass(frozen=True, slots=True)
class Workload:
    # For each task, in the order in which they start.
    reads: Sequence[Sequence[Read]]
    cpu: Sequence[float]
    # When each slot is free for its first task.
    slots: Sequence[float]
    # Seconds from a task's release to its start, and from a prefetch's order to its first byte.
    startup: float
    fetch_startup: float


@dataclass(slots=True)
class Outcome:
    starts: list[float]
    ends: list[float]
    # When each prefetch that its task made use of was done.
    ready: dict[Read, float] = field(default_factory=dict)

    @property
    def seconds(self) -> float:
        return max(self.ends, default=0.0)


def simulate(workload: Workload, prefetch: Collection[Read] = (), degree: int = 1, delay: float = 0.0) -> Outcome:
    """Prefetches go in task order, at most a wave ahead. With an infinite delay only the first wave's run."""
    return _Simulation(workload, prefetch, degree).run(delay)


def least_seconds(workload: Workload) -> float:
    """The job's length if reading took no time."""
    slots = sorted(workload.slots)
    last = 0.0
    for cpu in workload.cpu:
        end = slots[0] + workload.startup + cpu
        heapreplace(slots, end)
        last = max(last, end)
    return last


class _Channel(Struct, eq=False, gc=False):
    """A device's transfers. All advance alike, so one count of the bytes served to each tracks them all."""

    device: Device
    # A heap, by the value of `served` at which each ends.
    transfers: list[tuple[float, int, Read, bool]] = []
    served: float = 0.0
    at: float = 0.0
    rate: float = 0.0
    # Tells the finish that is due from those that a later transfer has put off.
    epoch: int = 0
    users: int = 0
    # Of prefetches; the first `ordered` have left it.
    queue: list[Read] = []
    ordered: int = 0
    limit: int = 0


class _Simulation:
    def __init__(self, workload: Workload, prefetch: Collection[Read], degree: int) -> None:
        tasks = len(workload.reads)
        self._workload, self._prefetch, self._degree = workload, prefetch, degree
        self._outcome = Outcome([math.inf] * tasks, [math.inf] * tasks)
        self._now = 0.0
        self._events: list[tuple[float, int, Callable[[Any], None], Any]] = []
        self._order = count()
        self._channels = {read.device: _Channel(read.device) for reads in workload.reads for read in reads}
        self._under_way: set[Read] = set()
        self._wasted: set[Read] = set()
        self._first_starts: list[float] = []
        self._awaited = [0] * tasks
        self._after_reads = list(workload.cpu)
        self._released = 0

    def run(self, delay: float) -> Outcome:
        slots = self._workload.slots
        self._first_starts = sorted(max(free, delay) + self._workload.startup for free in slots)
        for task in range(min(len(slots), len(self._awaited))):
            self._offer(task)
        if delay < math.inf:
            for free in slots:
                self._at(max(free, delay), self._release, None)
        events = self._events
        while events:
            self._now, _, step, subject = heappop(events)
            step(subject)
        return self._outcome

    def _at(self, time: float, step: Callable[[Any], None], subject: object) -> None:
        heappush(self._events, (time, next(self._order), step, subject))

    def _release(self, _: None) -> None:
        task, tasks = self._released, len(self._awaited)
        if task < tasks:
            self._released += 1
            self._at(self._now + self._workload.startup, self._start, task)
            if (ahead := task + len(self._workload.slots)) < tasks:
                self._offer(ahead)

    def _offer(self, task: int) -> None:
        for read in self._workload.reads[task]:
            if read in self._prefetch:
                channel = self._channels[read.device]
                channel.limit = channel.limit or read.device.limit(self._degree)
                channel.queue.append(read)
                self._order_prefetches(channel)

    def _order_prefetches(self, channel: _Channel) -> None:
        # Tasks' own reads count as users, so prefetches give way to them.
        while channel.users < channel.limit and channel.ordered < len(channel.queue):
            read = channel.queue[channel.ordered]
            channel.ordered += 1
            if self._outcome.starts[read.task] == math.inf and not self._is_hopeless(read):
                channel.users += 1
                self._under_way.add(read)
                self._at(self._now + self._workload.fetch_startup, self._begin_prefetch, read)

    def _is_hopeless(self, read: Read) -> bool:
        """The first wave's start is known, so a prefetch that must miss it need not be tried."""
        if read.device.joinable or read.task >= len(self._first_starts):
            return False
        earliest = self._now + self._workload.fetch_startup + read.size / read.device.bandwidth
        return earliest > self._first_starts[read.task]

    def _begin_prefetch(self, read: Read) -> None:
        self._transfer(self._channels[read.device], read, prefetch=True)

    def _start(self, task: int) -> None:
        self._outcome.starts[task] = self._now
        for read in self._workload.reads[task]:
            if read in self._outcome.ready:
                self._after_reads[task] += read.size / read.prefetched_bandwidth
                continue
            self._awaited[task] += 1
            if read in self._under_way:
                if read.device.joinable:
                    continue
                self._wasted.add(read)
            channel = self._channels[read.device]
            channel.users += 1
            self._transfer(channel, read, prefetch=False)
        if not self._awaited[task]:
            self._compute(task)

    def _compute(self, task: int) -> None:
        end = self._outcome.ends[task] = self._now + self._after_reads[task]
        if self._released < len(self._awaited):
            self._at(end, self._release, None)

    def _transfer(self, channel: _Channel, read: Read, prefetch: bool) -> None:
        channel.served += (self._now - channel.at) * channel.rate
        heappush(channel.transfers, (channel.served + read.size, next(self._order), read, prefetch))
        self._share(channel)

    def _share(self, channel: _Channel) -> None:
        channel.at = self._now
        channel.epoch += 1
        if transfers := channel.transfers:
            device, left = channel.device, transfers[0][0] - channel.served
            share = device.bandwidth / len(transfers)
            channel.rate = share if share < device.stream else device.stream
            self._at(self._now + (left / channel.rate if left > 0 else 0), self._finish, (channel, channel.epoch))
        else:
            channel.served = channel.rate = 0.0

    def _finish(self, due: tuple[_Channel, int]) -> None:
        channel, epoch = due
        if epoch != channel.epoch:
            return
        transfers = channel.transfers
        channel.served = transfers[0][0]
        while transfers and transfers[0][0] <= channel.served + _BYTE_SLACK:
            _, _, read, prefetch = heappop(transfers)
            channel.users -= 1
            if prefetch:
                self._under_way.remove(read)
                if read in self._wasted:
                    continue
                self._outcome.ready[read] = self._now
                if self._outcome.starts[read.task] == math.inf:
                    continue
            self._awaited[read.task] -= 1
            if not self._awaited[read.task]:
                self._compute(read.task)
        self._share(channel)
        self._order_prefetches(channel)
