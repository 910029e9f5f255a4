"""Turns waiting pods, and what their Jobs will do next, into a problem for the planner."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

from tierline.api.inputs import uses_index
from tierline.messages.learned_inputs import Learned
from tierline.messages.master import BLOCK_SIZE, Copy
from tierline.remote.location_costs import Piece
from tierline.scheduler.input_locations import InputLocations
from tierline.scheduler.kube_state import KubeState, Namespace
from tierline.scheduler.planner import LocalityWait, Request, Room
from tierline.scheduler.workloads import Pod, expand

# The most indexes of one Job that are planned before they have a pod.
MAX_AHEAD = 10_000
# A wider Job takes seconds to create, and would be matched whole again for each new pod.
_MAX_UNBATCHED = 100
# Longer than kube-scheduler's back-off. A pod that leaves room unused for so long cannot have it, for some
# reason that is not modelled here.
_STUCK_SECONDS = 15.0
# Stands for an input whose size the origin has not told in time.
_UNKNOWN = Piece(BLOCK_SIZE, frozenset())


@dataclass
class Member:
    """A waiting pod, or one that its Job will create from the same template."""

    name: str
    task: str
    # Itself, or a sibling that stands for it.
    pod: Pod
    rank: str
    inputs: list[str] = field(default_factory=list)
    problem: str | None = None
    # Where `inputs` came from, unless they are declared.
    learned: Learned | None = None

    @property
    def expected(self) -> bool:
        return self.name != self.pod.uid

    @property
    def to_prefetch(self) -> list[str]:
        return [one.url for one in self.learned.inputs if one.prefetch] if self.learned else self.inputs

    @property
    def weights(self) -> dict[str, int | None]:
        """Its inputs, each with the bytes of it that will be read, if that is known."""
        return {one.url: one.read for one in self.learned.inputs} if self.learned else dict.fromkeys(self.inputs)

    @staticmethod
    def of(pod: Pod, index: int | None = None) -> "Member":
        name, task = (pod.uid, pod.task) if index is None else (f"{pod.job}/{index}", str(index))
        # The pods of a Job that is not Indexed have numbers only here.
        rank = pod.rank(None if pod.index is None else index)
        try:
            return Member(name, task, pod, rank, expand(pod.inputs, pod.number(index)))
        except ValueError as error:
            return Member(name, task, pod, rank, problem=str(error))


class Batch:
    def __init__(self, ns: Namespace, waiting: list[Pod]) -> None:
        self._ns = ns
        self.siblings = ns.pods_by_job()
        self.members = [Member.of(pod) for pod in waiting]
        for job, pod in {pod.job: pod for pod in waiting}.items():
            if job in ns.jobs:
                # A Job creates its pods in bursts of 1, 2, 4...
                missing = ns.jobs[job].parallelism - sum(sibling.live for sibling in self.siblings[job])
                self.members += self.upcoming(pod, 0, min(max(0, missing), MAX_AHEAD))
        self.jobs: dict[str, list[Member]] = defaultdict(list)
        for member in self.members:
            self.jobs[member.pod.job].append(member)

    def upcoming(self, pod: Pod, start: int, end: int) -> list[Member]:
        """Some of the pods that the Job of `pod` has yet to create."""
        job = None if pod.steered else self._ns.jobs.get(pod.job)
        if job and job.indexes and (uses_index(pod.inputs) or pod.has_learned):
            return [Member.of(pod, index) for index in islice(job.upcoming(self.siblings[pod.job]), start, end)]
        if job and pod.executors:
            return [Member.of(pod, number) for number in range(start, min(end, job.parallelism))]
        return []

    def requests(
        self, locations: InputLocations, target_of: Callable[[Pod, str], str | None], max_wait: float, now: float
    ) -> list[Request]:
        """`target_of` gives the node to which the input of a job's task is being prefetched."""
        shared: dict[str | None, dict[str, int | None]] = {member.pod.executors: {} for member in self.members}
        for member in self.members:
            shared[member.pod.executors] |= member.weights
        endings = {job: _endings(self.siblings[job]) for job in self.jobs}
        requests = []
        for member in self.members:
            pod, locality_wait = member.pod, LocalityWait()
            pieces = locations.pieces(shared[pod.executors] if pod.executors else member.weights)
            if target := target_of(pod, member.task):
                arriving = {Copy(target, "", arriving=True)}
                pieces = [Piece(size, copies | arriving) for size, copies in pieces or [_UNKNOWN]]
            typical, ends = endings[pod.job]
            if ends and not member.expected and not pod.executors:
                soon = [(node, end - pod.gated_at) for node, end in ends]
                locality_wait = LocalityWait(soon, now - pod.gated_at, typical / 2, max_wait)
            requests.append(
                Request(member.name, pod.shape, pieces, member.expected, False, pod.executors, locality_wait)
            )
        return requests


def known_waves(ns: Namespace, waiting: list[Pod]) -> set[str]:
    """The Jobs of these pods whose first wave is all there, or can be told from its indexes."""
    live = Counter(pod.job for pod in ns.pods.values() if pod.live)
    return {
        job.uid
        for pod in {pod.job: pod for pod in waiting}.values()
        if (job := ns.jobs.get(pod.job)) and job.parallelism <= _MAX_UNBATCHED
        if live[job.uid] >= job.parallelism or pod.executors or (job.indexes and _varies(pod))
    }


def _varies(pod: Pod) -> bool:
    """Whether each index has inputs of its own, declared or learned."""
    return uses_index(pod.inputs) or not pod.inputs


def _endings(siblings: list[Pod]) -> tuple[float, list[tuple[str, float]]]:
    """How long a Job's pods hold their room, and when each node should next get some back."""
    spans = [pod.ended - pod.released for pod in siblings if pod.succeeded and pod.ended and pod.released]
    typical = statistics.median(spans) if spans else 0
    ends: dict[str, float] = {}
    for pod in siblings if typical else ():
        if pod.live and pod.node and pod.released:
            ends[pod.node] = min(pod.released + typical, ends.get(pod.node, float("inf")))
    return typical, sorted(ends.items(), key=lambda ending: ending[1])


def measure_room(cluster: KubeState, namespace: str, now: float, without: str = "") -> tuple[Room, list[Pod]]:
    """A copy of the room that is left once planned pods have theirs, and the pending pods that have none.

    The room of the job `without` counts as free.
    """
    room = Room(dict(cluster.nodes), {node: Counter(used) for node, used in cluster.used.items()})
    overdue = []
    for pod in (pod for ns in cluster.namespaces.values() for pod in ns.pods.values() if pod.live):
        if pod.job == without:
            if pod.node:
                room.used[pod.node].subtract(pod.shape.requests)
        elif node := pod.destination:
            if pod.node:
                room.load[node] += 1
            elif not pod.blocked:
                room.take(node, pod.shape)
            if pod.executors and pod.namespace == namespace:
                room.executors[pod.executors].append(node)
        elif not (pod.waiting or pod.blocked or pod.shape.claims or now - (pod.passed_over or now) > _STUCK_SECONDS):
            overdue.append(pod)
    return room, sorted(overdue, key=lambda pod: pod.gated_at)
