"""Matches tasks to nodes: as many as fit, at the least total cost.

A task has few distinct costs: one for each node that holds its data, one for each of their racks, and one for
anywhere else. So it gets an arc to each such node, and one to a hub for each group of nodes that cost the same.
The graph stays sparse and, unlike pruning a dense one, loses no optimum.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from math import lcm

from tierline.policy.flow import Network
from tierline.policy.locality import Costs, Node, Task

# Nodes from the first position up to the second, in an order that keeps each rack together.
_Span = tuple[int, int]
# Loads are told apart down to this part of a pod.
_LOAD_GRAIN = 16


def match(tasks: Sequence[Task], nodes: Sequence[Node], costs: Costs, spread: bool = False) -> dict[str, str]:
    """The node of each task that fits, by name. With `spread`, equal costs go to the node with the least load."""
    open_nodes = sorted((node for node in nodes if node.slots > 0), key=lambda node: node.rack)
    if not tasks or not open_nodes:
        return {}
    graph = _Graph(open_nodes, len(tasks), spread)
    pricing = _Pricing(tasks, nodes, costs, graph.cost_unit)
    for number, task in enumerate(tasks):
        graph.add_task(number, *pricing.price(task))
    return {tasks[number].name: node for number, node in sorted(graph.solve())}


def _as_integers(numbers: Iterable[float]) -> dict[float, int]:
    """All of them times one factor. A float stands for the decimal that it prints as."""
    exact = {number: number if isinstance(number, int) else Fraction(str(number)) for number in set(numbers)}
    factor = lcm(*{value.denominator for value in exact.values()})
    return {number: int(value * factor) for number, value in exact.items()}


class _Pricing:
    """`locality.task_cost` for all nodes at once, in whole multiples of `unit`."""

    def __init__(self, tasks: Sequence[Task], nodes: Sequence[Node], costs: Costs, unit: int) -> None:
        blocks = [block for task in tasks for block in task.blocks]
        self._sizes = _as_integers([block.size for block in blocks] + [task.fixed_cost for task in tasks])
        scores = _as_integers([1, *costs, *{score for block in blocks for score in block.locations.values()}])
        self._scores = {score: whole * unit for score, whole in scores.items()}
        self._rack_cost, self._remote_cost = self._scores[costs.rack], self._scores[costs.remote]
        self._racks = {node.name: node.rack for node in nodes}

    def price(self, task: Task) -> tuple[int, dict[str, int], dict[str, int]]:
        """Its cost anywhere, what each rack adds to that, and what each node adds to its rack's."""
        racks, scores = self._racks, self._scores
        anywhere = self._sizes[task.fixed_cost] * scores[1]
        by_rack: dict[str, int] = {}
        by_node: dict[str, int] = {}
        for block in task.blocks:
            size = self._sizes[block.size]
            anywhere += size * self._remote_cost
            nearby: dict[str, int] = {}
            # Fastest first, so the first holder in a rack sets that rack's cost.
            for score, node in sorted([(scores[s], n) for n, s in block.locations.items() if n in racks]):
                rack = racks[node]
                if rack not in nearby:
                    nearby[rack] = self._rack_cost + score
                    by_rack[rack] = by_rack.get(rack, 0) + size * (nearby[rack] - self._remote_cost)
                by_node[node] = by_node.get(node, 0) + size * (score - nearby[rack])
        return anywhere, by_rack, by_node


class _Graph:
    """Vertices are the nodes, the tasks, a sink, a place for the tasks that do not fit, and then hubs."""

    def __init__(self, nodes: Sequence[Node], task_count: int, spread: bool) -> None:
        self._nodes, self._task_count = nodes, task_count
        self._positions = {node.name: position for position, node in enumerate(nodes)}
        self._racks: dict[str, _Span] = {}
        for position, node in enumerate(nodes):
            self._racks[node.rack] = self._racks.get(node.rack, (position,))[0], position + 1
        self._hubs: dict[_Span, int] = {}
        self._sink = len(nodes) + task_count
        self._left_out = self._sink + 1
        self._network = Network([0] * len(nodes) + [1] * task_count + [-task_count, 0])
        arcs = self._network.arcs
        for position, node in enumerate(nodes):
            slots = min(node.slots, task_count)
            steps = _load_steps(node.load, slots, len(nodes)) if spread else [(slots, 0)]
            for capacity, cost in steps:
                arcs += position, self._sink, capacity, cost
        # A cycle passes the sink only once, so load can never outweigh one unit of real cost.
        self.cost_unit = max(arcs[3::4]) + 1
        if (excess := task_count - sum(node.slots for node in nodes)) > 0:
            arcs += self._left_out, self._sink, excess, 0
            for task in range(len(nodes), self._sink):
                arcs += task, self._left_out, 1, 0

    def add_task(self, number: int, anywhere: int, by_rack: dict[str, int], by_node: dict[str, int]) -> None:
        """Flow takes the cheapest way to a node, so a hub must leave out any node that costs more than it does."""
        task, arcs = len(self._nodes) + number, self._network.arcs
        dear: list[_Span] = []
        dear_in_rack: dict[str, list[_Span]] = {}
        for node, extra in by_node.items():
            if (position := self._positions.get(node)) is not None:
                rack = self._nodes[position].rack
                arcs += task, position, 1, anywhere + by_rack[rack] + extra
                if extra > 0:
                    dear_in_rack.setdefault(rack, []).append((position, position + 1))
                if by_rack[rack] + extra > 0:
                    dear.append((position, position + 1))
        for rack, extra in by_rack.items():
            if span := self._racks.get(rack):
                self._link(task, span, dear_in_rack.get(rack), anywhere + extra)
                if extra > 0:
                    dear.append(span)
        self._link(task, (0, len(self._nodes)), dear, anywhere)

    def solve(self) -> Iterator[tuple[int, str]]:
        """Each placed task's number, with its node."""
        first_task = len(self._nodes)
        flows = self._network.solve()
        exits: dict[int, list[int]] = defaultdict(list)
        for tail, head, flow in flows:
            if tail > self._left_out:
                exits[tail] += [head] * flow
        for tail, head, _ in flows:
            if first_task <= tail < self._sink and head != self._left_out:
                yield tail - first_task, self._nodes[head if head < first_task else exits[head].pop()].name

    def _link(self, task: int, span: _Span, without: list[_Span] | None, cost: int) -> None:
        """Halving gives all tasks the same few hubs to choose from, whichever nodes each leaves out."""
        start, end = span
        gaps = without and [gap for gap in without if gap[0] < end and start < gap[1]]
        if not gaps:
            self._network.arcs.extend((task, self._hubs.get(span) or self._add_hub(span), 1, cost))
        elif not any(gap[0] <= start and end <= gap[1] for gap in gaps):
            middle = (start + end) // 2
            self._link(task, (start, middle), gaps, cost)
            self._link(task, (middle, end), gaps, cost)

    def _add_hub(self, span: _Span) -> int:
        hub = self._hubs[span] = self._network.add_vertex()
        for position in range(*span):
            self._network.arcs += hub, position, self._task_count, 0
        return hub


def _load_steps(load: float, slots: int, node_count: int) -> Iterator[tuple[int, int]]:
    """Runs of slots with the load at which each begins. On large clusters they lengthen, to keep the arcs few."""
    taken = 0
    while taken < slots:
        step = min(1 + taken * node_count // 4096, slots - taken)
        yield step, int((load + taken) * _LOAD_GRAIN)
        taken += step
