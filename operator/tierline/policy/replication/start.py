"""A first placement: what is there today, completed by the assignment step of the paper's k-medoids."""

import random
from collections import defaultdict
from collections.abc import Callable, Iterator
from heapq import heappop, heappush

from tierline.policy.replication.problem import Placement, Problem

# For each file, the files that it depends on, and their share of all dependency.
Neighbours = list[list[tuple[int, float]]]
# The node with the lowest value is taken.
_Preference = Callable[[int], tuple[float, ...]]


def first_placement(problem: Problem, counts: list[int], neighbours: Neighbours) -> Placement:
    """Within every capacity. A file gets fewer than its count only if no way of packing found it room."""
    largest_first = sorted(range(len(counts)), key=lambda file: -problem.sizes[file])
    attempts: list[tuple[bool, list[int], Callable[[_Packing, int], _Preference]]] = [
        (True, list(_closest_first(problem, neighbours)), _Packing.by_dependency),
        (True, largest_first, _Packing.by_most_room),
        (False, largest_first, _Packing.by_most_room),
        (False, largest_first, _Packing.by_least_room),
    ]
    results = []
    for from_today, order, preference in attempts:
        packing = _Packing(problem, counts, neighbours)
        if from_today:
            packing.keep_current()
        # Every file's minimum comes before any file's extras.
        for wanted in ([problem.min_replicas] * len(counts), counts):
            for file in order:
                while len(packing.placement[file]) < wanted[file] and packing.add(file, preference(packing, file)):
                    pass
        sizes = [len(nodes) for nodes in packing.placement]
        if sizes == counts or (problem.steady and min(sizes) >= problem.min_replicas):
            return packing.placement
        results.append((sum(min(size, problem.min_replicas) for size in sizes), sum(sizes), packing.placement))
    return max(results, key=lambda result: result[:2])[2]


def _closest_first(problem: Problem, neighbours: Neighbours) -> Iterator[int]:
    """Each next file is the one most tied to those before it, so that a community is placed in one go."""
    pull, done = [0.0] * len(neighbours), set()
    for seed in sorted(range(len(neighbours)), key=lambda file: -problem.popularity[file]):
        queue = [(0.0, seed)]
        while queue:
            _, file = heappop(queue)
            if file not in done:
                done.add(file)
                yield file
                for other, weight in neighbours[file]:
                    if other not in done:
                        pull[other] += weight
                        heappush(queue, (-pull[other], other))


class _Packing:
    def __init__(self, problem: Problem, counts: list[int], neighbours: Neighbours) -> None:
        self._problem, self._counts, self._neighbours = problem, counts, neighbours
        self._limit, self._random = problem.load_limit, random.Random(0)
        self._free = list(problem.capacities)
        self._load = [0.0] * len(self._free)
        self.placement: Placement = [[] for _ in counts]

    def keep_current(self) -> None:
        for file, nodes in enumerate(self._problem.current):
            nodes = [node for node in nodes if self._problem.sizes[file] <= self._free[node]]
            if len(nodes) > self._counts[file]:
                near = self._near(file, self._problem.current)
                nodes.sort(key=lambda node: (-near[node], self._load[node]))
            for node in nodes[: self._counts[file]]:
                self._put(file, node)

    def add(self, file: int, preference: _Preference) -> bool:
        size, taken = self._problem.sizes[file], self.placement[file]
        nodes = [node for node, free in enumerate(self._free) if size <= free and node not in taken]
        if nodes:
            self._put(file, min(nodes, key=preference))
        return bool(nodes)

    def by_dependency(self, file: int) -> _Preference:
        near, load = self._near(file, self.placement), self._load
        most = self._limit - self._problem.popularity[file] / self._counts[file]
        return lambda node: (1, load[node], 0) if load[node] > most else (0, -near.get(node, 0), self._lot(node))

    def by_most_room(self, file: int) -> _Preference:
        return lambda node: (-self._free[node], self._random.random())

    def by_least_room(self, file: int) -> _Preference:
        return lambda node: (self._free[node],)

    def _lot(self, node: int) -> float:
        """A random rank that favours the nodes with the most room.

        Always taking the emptiest would split the nodes into groups that share no file, which is worse than chance.
        """
        return -self._random.random() * self._free[node] / (self._problem.capacities[node] or 1)

    def _near(self, file: int, placement: Placement) -> defaultdict[int, float]:
        """By node, the dependency that a replica there would make local."""
        near: defaultdict[int, float] = defaultdict(float)
        taken = set(self.placement[file])
        for other, weight in self._neighbours[file]:
            if taken.isdisjoint(placement[other]):
                for node in placement[other]:
                    near[node] += weight
        return near

    def _put(self, file: int, node: int) -> None:
        self.placement[file].append(node)
        self._free[node] -= self._problem.sizes[file]
        self._load[node] += self._problem.popularity[file] / self._counts[file]
