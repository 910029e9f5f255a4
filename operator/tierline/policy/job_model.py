"""Predicts how a job runs with a given set of prefetches: Trident's Algorithms 4 and 5 as one simulation.

The paper models prefetches and tasks apart. Here they run together, because a task's own reads and the
prefetches compete for the same device, and on an origin that competition is most of a job's time.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import count
from typing import Any

_BYTE_SLACK = 1e-3


@dataclass(frozen=True, slots=True, eq=False)
class Device:
    """A node's tier or an origin. Its readers share `bandwidth` equally, and none gets more than `stream`."""

    name: str
    bandwidth: float
    stream: float = math.inf
    # A task joins a prefetch that is under way. From a disk it reads for itself, and the prefetch is wasted.
    joinable: bool = False

    def limit(self, degree: int) -> int:
        """The prefetches that may run at once. One degree is as many as it takes to keep the device busy."""
        return degree * max(1, round(self.bandwidth / self.stream))


@dataclass(slots=True, eq=False)
class Read:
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


class _Channel:
    """A device's transfers. All advance alike, so one count of the bytes served to each tracks them all."""

    __slots__ = ("at", "device", "epoch", "limit", "queue", "rate", "served", "transfers", "users")

    def __init__(self, device: Device, degree: int) -> None:
        self.device, self.limit = device, device.limit(degree)
        self.at = self.served = self.rate = 0.0
        self.users = self.epoch = 0
        self.queue: deque[Read] = deque()
        self.transfers: list[tuple[float, int, Read, bool]] = []


class _Simulation:
    def __init__(self, workload: Workload, prefetch: Collection[Read], degree: int) -> None:
        tasks = len(workload.reads)
        self._workload, self._prefetch, self._degree = workload, prefetch, degree
        self._outcome = Outcome([math.inf] * tasks, [math.inf] * tasks)
        self._now = 0.0
        self._events: list[tuple[float, int, Callable[[Any], None], Any]] = []
        self._order = count()
        self._channels: dict[Device, _Channel] = {}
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

    def _channel(self, device: Device) -> _Channel:
        channel = self._channels.get(device)
        if channel is None:
            channel = self._channels[device] = _Channel(device, self._degree)
        return channel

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
                channel = self._channel(read.device)
                channel.queue.append(read)
                self._order_prefetches(channel)

    def _order_prefetches(self, channel: _Channel) -> None:
        # Tasks' own reads count as users, so prefetches give way to them.
        while channel.queue and channel.users < channel.limit:
            read = channel.queue.popleft()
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
            channel = self._channel(read.device)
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
            channel.rate = min(channel.device.stream, channel.device.bandwidth / len(transfers))
            left = max(0.0, transfers[0][0] - channel.served)
            self._at(self._now + left / channel.rate, self._finish, (channel, channel.epoch))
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
