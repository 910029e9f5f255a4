"""Improves a placement by simulated annealing: one replica moves, or two trade nodes."""

import math
import random

from tierline.policy.replication.problem import Placement, Problem
from tierline.policy.replication.start import Neighbours

# Copying every replica once must take this much off the remote share.
MOVE_COST = 0.1
_STAGES = 40
# In the last stages nothing may add to an overload. Before, it may at a price, which lets the search out of corners.
_STRICT_STAGES = 8
_EPSILON = 1e-12


class Search:
    """The state is flat lists and bit masks of nodes, since one run takes a million steps."""

    def __init__(self, problem: Problem, placement: Placement, neighbours: Neighbours, seed: int) -> None:
        self._problem, self._neighbours = problem, neighbours
        self._random = random.Random(seed).random
        # By replica.
        self._file = [file for file, nodes in enumerate(placement) for _ in nodes]
        self._node = [node for nodes in placement for node in nodes]
        self._slot = [0] * len(self._file)
        # By file. A load is a share of the limit.
        limit = problem.load_limit or 1
        self._mask = [sum(1 << node for node in nodes) for nodes in placement]
        self._share = [
            reads / max(len(nodes), 1) / limit for reads, nodes in zip(problem.popularity, placement, strict=True)
        ]
        self._replicas: list[list[int]] = [[] for _ in placement]
        self._today = [sum(1 << node for node in nodes) for nodes in problem.current] or [0] * len(placement)
        stored = sum(problem.sizes[file] for file in self._file) or 1
        self._price = [MOVE_COST * size / stored for size in problem.sizes]
        # By node.
        self._free = list(problem.capacities)
        self._load = [0.0] * len(self._free)
        self._members: list[list[int]] = [[] for _ in self._free]
        for replica, (file, node) in enumerate(zip(self._file, self._node, strict=True)):
            self._replicas[file].append(replica)
            self._enter(replica, node)
        # Relative to the start.
        self._cost = 0.0

    def run(self, steps: int, heat: float) -> tuple[tuple[float, float], Placement]:
        """The best placement met, and its overload and cost. `heat` is in replicas' worth of dependency."""
        best = (self._score(), list(self._node))
        unit = 1 / len(self._file)
        for stage in range(_STAGES):
            left = _STAGES - _STRICT_STAGES - stage
            temperature = heat * unit * 0.02 ** (stage / _STAGES) * (stage < _STAGES - 2)
            penalty = 1e9 if left <= 0 or not heat else 4 * 1.15**stage / len(self._free)
            self._stage(steps // _STAGES, temperature, penalty)
            if (score := self._score()) < best[0]:
                best = (score, list(self._node))
        return best[0], [sorted(best[1][replica] for replica in replicas) for replicas in self._replicas]

    def _score(self) -> tuple[float, float]:
        return round(sum(map(_excess, self._load)), 11), round(self._cost, 11)

    def _stage(self, steps: int, temperature: float, penalty: float) -> None:
        chance, files, nodes, members, load = self._random, self._file, self._node, self._members, self._load
        masks, shares, sizes, free = self._mask, self._share, self._problem.sizes, self._free
        busy = [node for node, share in enumerate(load) if share > 1]
        for _ in range(steps):
            crowd = members[busy[int(chance() * len(busy))]] if busy and chance() < 0.2 else None
            one = crowd[int(chance() * len(crowd))] if crowd else int(chance() * len(files))
            file, source = files[one], nodes[one]
            target = self._target(file)
            if masks[file] >> target & 1:
                continue
            size, share, other = sizes[file], shares[file], -1
            if members[target] and (size > free[target] or chance() < (0.7 if load[target] + share > 1 else 0.1)):
                other = members[target][int(chance() * len(members[target]))]
                if masks[files[other]] >> source & 1:
                    continue
                size, share = size - sizes[files[other]], share - shares[files[other]]
            if size > free[target] or -size > free[source]:
                continue
            from_load, to_load = load[source], load[target]
            overload = _excess(from_load - share) + _excess(to_load + share) - _excess(from_load) - _excess(to_load)
            allowed = -temperature * math.log(1 - chance()) - penalty * overload * (abs(overload) > _EPSILON)
            if allowed < -1:
                continue
            flip = 1 << source | 1 << target
            change = self._flip(file, flip)
            if other >= 0:
                change += self._flip(files[other], flip)
            if change <= allowed:
                self._cost += change
                self._shift(one, target)
                if other >= 0:
                    self._shift(other, source)
            else:
                masks[file] ^= flip
                if other >= 0:
                    masks[files[other]] ^= flip

    def _target(self, file: int) -> int:
        """Mostly a node that holds something the file depends on, as few others can be a gain."""
        chance, near = self._random, self._neighbours[file]
        if near and chance() < 0.8 and (replicas := self._replicas[near[int(chance() * len(near))][0]]):
            return self._node[replicas[int(chance() * len(replicas))]]
        return int(chance() * len(self._free))

    def _flip(self, file: int, flip: int) -> float:
        """Change the file's mask, and return what that adds to the cost."""
        masks = self._mask
        old = masks[file]
        new = masks[file] = old ^ flip
        today = self._today[file]
        change = self._price[file] * ((old & today).bit_count() - (new & today).bit_count())
        for other, weight in self._neighbours[file]:
            mask = masks[other]
            if mask & flip:
                if not mask & new:
                    change += weight
                elif not mask & old:
                    change -= weight
        return change

    def _shift(self, replica: int, target: int) -> None:
        file, source = self._file[replica], self._node[replica]
        last = self._members[source].pop()
        if last != replica:
            self._members[source][self._slot[replica]] = last
            self._slot[last] = self._slot[replica]
        self._free[source] += self._problem.sizes[file]
        self._load[source] -= self._share[file]
        self._enter(replica, target)

    def _enter(self, replica: int, node: int) -> None:
        file = self._file[replica]
        self._node[replica], self._slot[replica] = node, len(self._members[node])
        self._members[node].append(replica)
        self._free[node] -= self._problem.sizes[file]
        self._load[node] += self._share[file]


def _excess(load: float) -> float:
    """It grows ever faster, so that an overload that cannot be avoided is spread."""
    return (load - 1) * load if load > 1 else 0.0
