"""Chooses what to prefetch for a job, how much at once, and whether to delay it: Trident's Algorithms 6 and 7."""

import math
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from msgspec import Struct

from tierline.policy.job_model import Device, Outcome, Read, Workload, least_seconds, simulate
from tierline.policy.timings import Timing

# Prefetching evicts other data, so it must save at least this share of the time.
MIN_GAIN = 0.01
# Objects are prefetched whole, which mostly wastes bandwidth on a job that reads only a few columns of each.
MIN_READ_SHARE = 0.5
_UNHURRIED_DEGREE = 2


@dataclass(frozen=True, slots=True)
class Tier:
    bandwidth: float
    # The bytes that prefetched and running tasks' input may take at once.
    room: float


@dataclass(frozen=True, slots=True)
class Block:
    name: str
    size: int
    origin: Device
    # The fastest tier that holds it, by node.
    locations: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Task:
    name: str
    blocks: Sequence[Block]
    node: str | None = None


@dataclass(frozen=True, slots=True)
class Job:
    # In the order in which they start.
    tasks: Sequence[Task]
    # When each of the job's slots is next free, in seconds from now.
    slots: Sequence[float]
    timing: Timing
    # Where a task without a node may go. Empty: anywhere.
    nodes: Collection[str] = ()
    max_delay: float = 0.0
    fetch_startup: float = 0.05


class Fetch(Struct, frozen=True):
    task: str
    blocks: Sequence[Block]
    source: Device
    node: str
    tier: str
    # Seconds from now.
    ready: float


@dataclass(frozen=True, slots=True)
class Plan:
    # In the order in which to start them, at most `source.limit(degree)` at once from each source.
    fetches: list[Fetch]
    degree: int
    delay: float
    seconds: float
    baseline_seconds: float


Cluster = Mapping[str, Mapping[str, Tier]]


class _Choice(NamedTuple):
    outcome: Outcome
    degree: int = 0
    delay: float = 0.0


def plan_prefetch(job: Job, cluster: Cluster) -> Plan:
    """Raise the parallelism on each device until the job stops getting shorter."""
    selection = _Selection(job, cluster)
    cpu = [job.timing.cpu(sum(block.size for block in task.blocks)) for task in job.tasks]
    workload = Workload(selection.reads, cpu, job.slots, job.timing.startup, job.fetch_startup)
    baseline = best = _Choice(simulate(workload))
    candidates = selection.targets if job.timing.read_share >= MIN_READ_SHARE else {}
    queued = Counter(read.device for read in candidates)
    # A delay moves all of this later, unless some slots are busy anyway.
    least, degree = least_seconds(workload) - max(job.slots, default=0.0), 1
    while candidates:
        before = best
        for delay in _delays(workload, candidates, degree, job.max_delay):
            if least + delay < best.outcome.seconds * (1 - MIN_GAIN) or best is baseline:
                outcome = simulate(workload, candidates, degree, delay)
                if _is_shorter(outcome, best.outcome):
                    best = _Choice(outcome, degree, delay)
        if best is before or all(device.limit(degree) >= reads for device, reads in queued.items()):
            break
        degree *= 2
    ready = best.outcome.ready
    fetches = [
        Fetch(job.tasks[read.task].name, selection.blocks[read], read.device, node, tier, ready[read])
        for read, (node, tier) in candidates.items()
        if read in ready
    ]
    return Plan(fetches, best.degree, best.delay, best.outcome.seconds, baseline.outcome.seconds)


def plan_everything(job: Job, cluster: Cluster) -> Plan:
    """For a job that will not start for a while, when all that can be fetched is worth it."""
    selection = _Selection(job, cluster)
    fetches = [
        Fetch(job.tasks[read.task].name, selection.blocks[read], read.device, node, tier, 0.0)
        for read, (node, tier) in selection.targets.items()
    ]
    return Plan(fetches if job.timing.read_share >= MIN_READ_SHARE else [], _UNHURRIED_DEGREE, 0.0, 0.0, 0.0)


def _delays(workload: Workload, candidates: Collection[Read], degree: int, max_delay: float) -> list[float]:
    """Those worth a try: none, and the one that lets the first wave find its input ready."""
    if max_delay <= 0:
        return [0.0]
    first_wave = replace(workload, reads=workload.reads[: len(workload.slots)])
    ready = simulate(first_wave, candidates, degree, math.inf).ready
    last_start = max(workload.slots) + workload.startup
    in_time = any(read.device.joinable or at <= last_start for read, at in ready.items())
    delays = [0.0] if in_time or len(workload.reads) > len(workload.slots) else []
    if (needed := max(ready.values(), default=0.0) - workload.startup) > 0:
        # A hair more, so that the last prefetch ends before its task starts and not with it.
        delays.append(min(needed + 1e-6, max_delay))
    return delays


def _is_shorter(new: Outcome, old: Outcome) -> bool:
    """One slow task can set a job's length. Then it still counts that the others free their slots sooner."""
    enough = 1 - MIN_GAIN
    return new.seconds < old.seconds * enough or (new.seconds <= old.seconds and sum(new.ends) < sum(old.ends) * enough)


class _Selection:
    """Gives each task a node, each of its blocks a source, and each read that can be sped up a faster tier."""

    def __init__(self, job: Job, cluster: Cluster) -> None:
        self.reads: list[list[Read]] = []
        self.blocks: dict[Read, list[Block]] = defaultdict(list)
        self.targets: dict[Read, tuple[str, str]] = {}
        self._cluster = cluster
        self._devices: dict[tuple[str, str], Device] = {}
        self._seen: set[str] = set()
        self._taken: dict[tuple[str, str], float] = defaultdict(float)
        self._load = Counter(task.node for task in job.tasks)
        rooms = {
            node: sum(tier.room for tier in cluster[node].values()) for node in job.nodes or cluster if node in cluster
        }
        # The nodes that a task may go to, the one that has waited longest for a task first.
        self._turns = OrderedDict.fromkeys(sorted(rooms, key=lambda node: (self._load[node], -rooms[node], node)))

        # Two waves hold room at a time: the one that runs and the one being prefetched.
        holding: deque[Read] = deque()
        for index, task in enumerate(job.tasks):
            while holding and holding[0].task <= index - 2 * len(job.slots):
                done = holding.popleft()
                self._taken[self.targets[done]] -= done.size
            holding += self._add(index, task)

    def _add(self, index: int, task: Task) -> list[Read]:
        node = task.node or self._choose_node(task)
        if node is not None and node in self._turns:
            self._turns.move_to_end(node)
            self._load[node] += task.node is None
        reads: dict[Device, Read] = {}
        movable: dict[Read, None] = {}
        for block in task.blocks:
            if block.name in self._seen:  # an earlier task has brought it into the cache
                continue
            self._seen.add(block.name)
            device = self._source(block, node)
            read = reads.get(device) or reads.setdefault(device, Read(index, device))
            read.size += block.size
            self.blocks[read].append(block)
            if not block.locations or node in block.locations:  # a peer's copy is read where it lies
                movable[read] = None
        self.reads.append(list(reads.values()))
        return [read for read in movable if node and read.size and self._reserve(read, node)]

    def _choose_node(self, task: Task) -> str | None:
        """As the matching would: where most of it is, on the fastest tier. Else the next node in turn."""
        held: dict[str, tuple[int, float]] = {}
        for block in task.blocks:
            for node, tier in block.locations.items():
                if node in self._turns:
                    size, seconds = held.get(node, (0, 0.0))
                    held[node] = size + block.size, seconds + block.size / self._cluster[node][tier].bandwidth
        if held:
            return min(held, key=lambda node: (-held[node][0], held[node][1], self._load[node], node))
        return next(iter(self._turns), None)

    def _source(self, block: Block, node: str | None) -> Device:
        if not block.locations:
            return block.origin
        if node is None or node not in block.locations:
            node = max(block.locations, key=lambda peer: self._cluster[peer][block.locations[peer]].bandwidth)
        place = node, block.locations[node]
        if place not in self._devices:
            self._devices[place] = Device("/".join(place), self._cluster[node][place[1]].bandwidth)
        return self._devices[place]

    def _reserve(self, read: Read, node: str) -> bool:
        """Take room in the node's fastest tier that has it, if that is faster than the source."""
        best, bandwidth = None, min(read.device.bandwidth, read.device.stream)
        for name, tier in self._cluster.get(node, {}).items():
            if tier.bandwidth > bandwidth and self._taken[node, name] + read.size <= tier.room:
                best, bandwidth = name, tier.bandwidth
        if best is None:
            return False
        self._taken[node, best] += read.size
        self.targets[read] = node, best
        read.prefetched_bandwidth = bandwidth
        return True
