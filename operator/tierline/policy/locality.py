"""What it costs to read a block from a node: the terms that matching and allocation share."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Costs(NamedTuple):
    rack: float = 40
    remote: float = 100


class Block(NamedTuple):
    size: float
    # The score of the fastest tier that holds it, by node.
    locations: Mapping[str, float]


class Task(NamedTuple):
    name: str
    blocks: Sequence[Block]
    # Paid wherever it runs, so it counts only in the choice of who waits.
    fixed_cost: float = 0


class Node(NamedTuple):
    """One with no slots is still worth listing: its rack can read what it holds."""

    name: str
    rack: str
    slots: int
    # How busy it is, in pods. It only ever decides between equal costs.
    load: float = 0


def best_by_rack(block: Block, racks: Mapping[str, str]) -> dict[str, float]:
    """The lowest score in each rack that holds the block. `racks` is by node."""
    best: dict[str, float] = {}
    for node, score in block.locations.items():
        rack = racks.get(node)
        if rack is not None and (rack not in best or score < best[rack]):
            best[rack] = score
    return best


def block_score(block: Block, node: str, racks: Mapping[str, str], costs: Costs) -> float:
    if node in block.locations:
        return block.locations[node]
    nearby = best_by_rack(block, racks).get(racks[node])
    return costs.remote if nearby is None else costs.rack + nearby


def task_cost(task: Task, node: str, racks: Mapping[str, str], costs: Costs) -> float:
    return task.fixed_cost + sum(block.size * block_score(block, node, racks, costs) for block in task.blocks)
