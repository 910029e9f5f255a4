"""Plans one batch, shape by shape in order of priority. It does no I/O and shares nothing, so it runs in a thread."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain

from tierline.api.profile import SchedulingProfileSpec
from tierline.api.tier import DEFAULT_BANDWIDTH
from tierline.messages.master import Slave
from tierline.policy.allocation import allocate
from tierline.policy.locality import Costs, Node, Task, best_by_rack, task_cost
from tierline.policy.matching import match
from tierline.remote.location_costs import Piece, Scoring
from tierline.scheduler.node_fit import Machine, Shape
from tierline.scheduler.plan_annotation import VERSION, Option, Plan

# Among equal costs, these count as so many running pods.
_NO_CACHE_LOAD, _AVOIDED_LOAD = 256, 512
_MAX_OPTIONS, _MAX_RACKS = 6, 3
_COST_PER_SECOND = DEFAULT_BANDWIDTH["Memory"]


@dataclass(frozen=True)
class LocalityWait:
    """Pods of the same Job that should end soon, which may be worth waiting for."""

    # Each one's node, and when it should end, in seconds after the waiting pod was gated.
    endings: Sequence[tuple[str, float]] = ()
    waited: float = 0
    # The wait that any gain is worth, and the longest that the largest gain is.
    least: float = 0
    most: float = 0


@dataclass(frozen=True)
class Request:
    name: str
    shape: Shape
    pieces: Sequence[Piece] = ()
    # A pod that its Job has yet to create. It is matched only as far as there is room beside the real ones.
    expected: bool = False
    # Past its gate and still pending. It comes first, so that newer pods cannot starve it.
    overdue: bool = False
    # The group of executors that it belongs to.
    executors: str | None = None
    locality_wait: LocalityWait = LocalityWait()


@dataclass
class Room:
    nodes: Mapping[str, Machine]
    used: dict[str, Counter[str]]
    # Opted-in pods, by node.
    load: Counter[str] = field(default_factory=Counter)
    # The nodes of those already placed, by group of executors.
    executors: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def take(self, node: str, shape: Shape) -> None:
        self.used.setdefault(node, Counter()).update(shape.requests)
        self.load[node] += 1


class Planner:
    def __init__(
        self, room: Room, profile: SchedulingProfileSpec, slaves: Mapping[str, Slave], caches: set[str]
    ) -> None:
        """`caches` are the nodes that have a slave, which is known even with the master away."""
        self._room, self._rack_label = room, profile.rack_label
        self._costs = Costs(profile.rack_cost, profile.remote_cost)
        self._scoring = Scoring(slaves.values(), profile.rack_cost)
        self._caches = caches | slaves.keys()
        # A node with no slave reads through any other, so it is in no rack. No label's value holds a space.
        self._racks = {
            name: node.labels.get(self._rack_label, "") if name in self._caches else "no cache"
            for name, node in room.nodes.items()
        }
        # Less than one pod: on idle nodes, cold data goes to the emptiest cache.
        by_fill = sorted(slaves, key=lambda name: sum(tier.used for tier in slaves[name].tiers.values()))
        self._fill = {name: rank / len(by_fill) for rank, name in enumerate(by_fill)}
        self._suitable: dict[Shape, set[str]] = {}
        self._awaited: set[str] = set()

    def plan(self, requests: Sequence[Request]) -> dict[str, Plan]:
        """A plan for each request, with no node for one that should wait. Give them oldest first."""
        groups = defaultdict(list)
        for request in requests:
            groups[-request.shape.priority, not request.overdue, request.shape, request.executors].append(request)
        plans = {}
        for (*_, shape, executors), group in sorted(groups.items(), key=lambda item: item[0][:2]):
            nodes = self._nodes(shape)
            real = [request for request in group if not request.expected]
            spare = max(0, sum(node.slots for node in nodes) - len(real))
            group = real + [request for request in group if request.expected][:spare]
            tasks = {request.name: self._task(request) for request in group}
            if shape.claims:  # the options still rank the nodes that kube-scheduler finds devices on
                chosen = {}
            elif executors is None:
                chosen = match(list(tasks.values()), nodes, self._costs, spread=True)
            else:
                running = self._room.executors[executors]
                blocks = tasks[group[0].name].blocks
                chosen = dict(zip(tasks, allocate(blocks, nodes, len(group), self._costs, running), strict=False))
            slots = {node.name: node.slots for node in nodes}
            for request in group:
                task, node = tasks[request.name], chosen.get(request.name)
                if node and self._better_to_wait(request, task, node):
                    node = None
                if node:
                    self._room.take(node, shape)
                plans[request.name] = self._describe(request, task, node, slots, len(group))
        return plans

    def plan_waves(self, requests: Sequence[Request], wave: int) -> dict[str, str]:
        """Nodes for a Job's later pods, which reuse the room of earlier ones. Cold pods are left open."""
        tasks = [self._task(request) for request in requests if any(piece.copies for piece in request.pieces)]
        if not tasks:
            return {}
        waves = -(-len(requests) // wave)
        nodes = [node._replace(slots=min(node.slots, wave) * waves) for node in self._nodes(requests[0].shape)]
        return match(tasks, nodes, self._costs, spread=True)

    def suitable(self, shape: Shape) -> set[str]:
        """The nodes that could hold such a pod, were they empty."""
        if shape not in self._suitable:
            nodes = self._room.nodes.values()
            self._suitable[shape] = {node.name for node in nodes if shape.suits(node) and shape.slots(node, {})}
        return self._suitable[shape]

    def _nodes(self, shape: Shape) -> list[Node]:
        room, suitable, nodes = self._room, self.suitable(shape), []
        for name, node in room.nodes.items():
            if name in suitable:
                load = room.load[name] + self._fill.get(name, 0) + _AVOIDED_LOAD * shape.avoids(node)
                load += 0 if name in self._caches else _NO_CACHE_LOAD
                nodes.append(Node(name, self._racks[name], shape.slots(node, room.used.get(name, {})), load))
            elif name in self._caches:
                nodes.append(Node(name, self._racks[name], 0))
        return nodes

    def _task(self, request: Request) -> Task:
        return Task(request.name, [self._scoring.block(piece) for piece in request.pieces])

    def _better_to_wait(self, request: Request, task: Task, node: str) -> bool:
        locality_wait = request.locality_wait
        for other, ends in locality_wait.endings:
            if other in self._racks and other not in self._awaited:
                here, there = (task_cost(task, name, self._racks, self._costs) for name in (node, other))
                worth = min(locality_wait.most, max(locality_wait.least, (here - there) / _COST_PER_SECOND))
                if there < 0.8 * here and max(ends, locality_wait.waited) < worth:
                    self._awaited.add(other)
                    return True
        return False

    def _describe(self, request: Request, task: Task, node: str | None, slots: Mapping[str, int], batch: int) -> Plan:
        total = sum(piece.size for piece in request.pieces)
        if request.expected or request.overdue or not total:
            return Plan(VERSION, node, batch=batch, executor=request.executors is not None)

        # One pass over the copies, since a large input may have pieces on every node.
        near: dict[str, int] = Counter()
        rack_cost: dict[str, float] = defaultdict(lambda: total * self._costs.remote)
        held: dict[str, Counter[str]] = defaultdict(Counter)
        saved: dict[str, float] = defaultdict(float)
        for piece, block in zip(request.pieces, task.blocks, strict=True):
            best = best_by_rack(block, self._racks)
            for rack, score in best.items():
                near[rack] += piece.size
                rack_cost[rack] += piece.size * (self._costs.rack + score - self._costs.remote)
            fastest = self._scoring.fastest(piece)
            for name in fastest.keys() & self._racks.keys():
                held[name]["" if fastest[name].arriving else fastest[name].tier] += piece.size
                saved[name] += piece.size * (self._costs.rack + best[self._racks[name]] - block.locations[name])

        def rank(name: str) -> tuple[float, bool, str]:
            return round((rack_cost[self._racks[name]] - saved[name]) / total, 2), name != node, name

        def option(name: str) -> Option:
            tiers = dict(held[name])
            in_rack, arriving = near[self._racks[name]] - sum(tiers.values()), tiers.pop("", 0)
            suits = name in self.suitable(request.shape)
            obstacle = "" if slots.get(name) else "it had no room" if suits else "the pod cannot run there"
            return Option(name, rank(name)[0], tiers, arriving, in_rack, obstacle)

        racks = heapq.nsmallest(_MAX_RACKS, near, key=lambda rack: (rack_cost[rack], rack))
        names = set(chain(heapq.nsmallest(_MAX_OPTIONS, held, key=rank), [node] if node else []))
        return Plan(
            VERSION,
            node,
            input_bytes=total,
            options=[option(name) for name in sorted(names, key=rank)],
            racks={rack: round(rack_cost[rack] / total, 2) for rack in racks},
            rack_label=self._rack_label if racks else "",
            batch=batch,
            executor=request.executors is not None,
        )
