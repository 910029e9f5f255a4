"""Plans replica counts and placement. The same problem always gets the same plan."""

from collections import defaultdict

from tierline.policy.replication.counts import replica_counts
from tierline.policy.replication.problem import Placement, Plan, Problem, remote_share
from tierline.policy.replication.search import Search
from tierline.policy.replication.start import Neighbours, first_placement

# The search's effort: steps for each replica, and at most this many looks at a dependency in all.
_STEPS = 1500
_WORK = 30_000_000
_STEP_OVERHEAD = 20
_HEAT = 0.2
# Below this many replicas a search is so short that several are run.
_TINY = 40
# A steady plan is changed only for this much less remote share or peak load.
_SHARE_GAIN = 0.03
_LOAD_GAIN = 0.1


def plan_replicas(problem: Problem) -> Plan:
    """Every strategy keeps to the same limits. Only DALM looks at dependencies, and Uniform makes no extra replica."""
    if not problem.sizes:
        return Plan([], 0.0, 0.0, [])
    neighbours = _neighbours(problem)
    start = _rate(problem, first_placement(problem, replica_counts(problem), neighbours))
    replicas, links = sum(map(len, start.placement)), sum(map(len, neighbours))
    if not replicas or not (links or start.overload):
        return start
    steps = min(_STEPS * replicas, _WORK // (_STEP_OVERHEAD + links // len(neighbours)))
    # A search that is cut short has no time to cool from a great heat.
    heat = _HEAT * (steps / (_STEPS * replicas)) ** 0.5
    heats = [heat] * (4 if replicas < _TINY else 1)
    if any(problem.current):  # a cold search finds what a few moves can do
        steps, heats = steps * 2 // 3, [0, *heats]
    _, placement = min(
        Search(problem, start.placement, neighbours, seed).run(steps if heat else steps // 2, heat)
        for seed, heat in enumerate(heats)
    )
    found = _rate(problem, placement)
    if problem.steady:
        relieved = start.peak_load - max(found.peak_load, 1) > _LOAD_GAIN
        closer = bool(links) and start.remote_share - found.remote_share > _SHARE_GAIN
        return found if relieved or closer else start
    return found


def _neighbours(problem: Problem) -> Neighbours:
    ties: list[defaultdict[int, float]] = [defaultdict(float) for _ in problem.sizes]
    total = sum(weight for _, _, weight in problem.dependencies)
    for a, b, weight in problem.dependencies if problem.strategy == "DALM" else ():
        if weight and a != b:
            ties[a][b] += weight / total
            ties[b][a] += weight / total
    return [list(tie.items()) for tie in ties]


def _rate(problem: Problem, placement: Placement) -> Plan:
    load = [0.0] * len(problem.capacities)
    for reads, nodes in zip(problem.popularity, placement, strict=True):
        for node in nodes:
            load[node] += reads / len(nodes)
    return Plan(
        [sorted(nodes) for nodes in placement],
        remote_share(placement, problem.dependencies),
        max(load) / (problem.load_limit or 1),
        [file for file, nodes in enumerate(placement) if len(nodes) < problem.min_replicas],
    )
