"""Places executors: pods that share one input and choose their tasks later (Trident's Algorithm 3).

In the paper a container runs one task, so preference maps count tasks. An executor lives on and reads its share
of the input, so here they count bytes, and each container stands for one share. With as many equal blocks as
containers, the two are the same.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

from tierline.policy.locality import Block, Costs, Node, best_by_rack

# Bytes by score.
_Preferences = Mapping[float, float]


def allocate(
    blocks: Sequence[Block], nodes: Sequence[Node], wanted: int, costs: Costs, running: Sequence[str] = ()
) -> list[str]:
    """Nodes for up to `wanted` more executors, cheapest first. `running` has the nodes of those already placed."""
    racks = {node.name: node.rack for node in nodes}
    by_node: dict[str, dict[float, float]] = defaultdict(lambda: defaultdict(float))
    by_rack: dict[str, dict[float, float]] = defaultdict(lambda: defaultdict(float))
    for block in blocks:
        for holder, score in block.locations.items():
            by_node[holder][score] += block.size
        for rack, score in best_by_rack(block, racks).items():
            by_rack[rack][score] += block.size
    share = sum(block.size for block in blocks) / max(1, wanted + len(running)) or 1
    placed = Counter(running)

    def containers(node: Node) -> Iterator[tuple[float, float, str]]:
        shares = _share_scores(by_node[node.name], by_rack[node.rack], share, costs)
        taken = placed[node.name]
        for more, score in enumerate(islice(shares, taken, taken + max(0, node.slots))):
            yield round(score, 6), node.load + more, node.name

    return [name for *_, name in islice(heapq.merge(*map(containers, nodes)), wanted)]


def _share_scores(own: _Preferences, rack: _Preferences, share: float, costs: Costs) -> Iterator[float]:
    """The mean score of each next share that a node reads: its own tiers first, then its rack's, then the rest."""
    runs = sorted(own.items())
    counted = sum(own.values())
    for score, size in sorted(rack.items()):
        if size > counted:
            runs.append((costs.rack + score, size - counted))
        counted = max(0, counted - size)
    runs.append((costs.remote, float("inf")))
    total, missing = 0.0, share
    for score, size in runs:
        while size >= missing:
            yield (total + score * missing) / share
            total, missing, size = 0.0, share, size - missing
        total, missing = total + score * size, missing - size
