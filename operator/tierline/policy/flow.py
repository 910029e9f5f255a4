"""Minimum-cost flow that is exact for integer costs of any size.

OR-Tools works in 64 bits. Larger costs are solved by their leading bits first. That flow is nearly optimal, so
once costs are reduced by its node prices, every arc that is still far from zero is settled and its cost can be
clamped (Goldberg and Tarjan's arc fixing). The next round then has room for more of the low bits.
"""

from math import gcd

import numpy as np
from numpy.typing import NDArray
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

Integers = NDArray[np.int64]


class Network:
    """Vertices count from 0, in the order in which they are added. Supplies must add up to 0."""

    def __init__(self, supplies: list[int]) -> None:
        self.supplies = supplies
        # Tail, head, capacity and cost, for each arc in turn. A tuple for each would keep the garbage collector busy.
        self.arcs: list[int] = []

    def add_vertex(self) -> int:
        self.supplies.append(0)
        return len(self.supplies) - 1

    def solve(self) -> list[tuple[int, int, int]]:
        """The arcs that carry flow, as (tail, head, flow)."""
        tails, heads, capacities = (np.array(self.arcs[column::4], dtype=np.int64) for column in range(3))
        costs = self.arcs[3::4]
        flows = self._cheapest(tails, heads, capacities, np.array(costs, dtype=object) // (gcd(*costs) or 1))
        used = flows.nonzero()
        return list(zip(tails[used].tolist(), heads[used].tolist(), flows[used].tolist(), strict=True))

    def _cheapest(self, tails: Integers, heads: Integers, capacities: Integers, costs: NDArray[np.object_]) -> Integers:
        count = len(self.supplies)
        # The solver multiplies costs by the number of vertices, and its prices grow a few times beyond that.
        bits = 58 - count.bit_length()
        while True:
            shift = max(0, int(np.abs(costs).max()).bit_length() - bits)
            coarse = (costs >> shift).astype(np.int64)
            solver = SimpleMinCostFlow()
            arcs = solver.add_arcs_with_capacity_and_unit_cost(tails, heads, capacities, coarse)
            solver.set_nodes_supplies(np.arange(count), np.array(self.supplies))
            status = solver.solve()
            if status == solver.BAD_COST_RANGE and bits > count.bit_length() + 6:
                bits -= 3
                continue
            if status != solver.OPTIMAL:
                raise ValueError(f"the matching is too large to solve ({status.name})")
            flows: Integers = solver.flows(arcs)
            if not shift:
                return flows
            prices = _prices(count, tails, heads, coarse, forward=flows < capacities, backward=flows > 0)
            settled = 2 * count << shift
            costs = np.clip(costs + ((prices[tails] - prices[heads]).astype(object) << shift), -settled, settled)


def _prices(
    count: int,
    tails: Integers,
    heads: Integers,
    costs: Integers,
    forward: NDArray[np.bool_],
    backward: NDArray[np.bool_],
) -> Integers:
    """Shortest distances in the residual graph of an optimal flow, which OR-Tools keeps to itself."""
    starts = np.concatenate([tails[forward], heads[backward]])
    ends = np.concatenate([heads[forward], tails[backward]])
    lengths = np.concatenate([costs[forward], -costs[backward]])
    prices = np.zeros(count, dtype=np.int64)
    while True:
        offers = prices[starts] + lengths
        better = offers < prices[ends]
        if not better.any():
            return prices
        np.minimum.at(prices, ends[better], offers[better])
