"""Replication problems, and ways to judge a plan that share no code with the planner."""

import itertools
import random

from ortools.sat.python import cp_model

from tierline.policy.replication.problem import Problem

DEFAULTS = {"strategy": "DALM", "extra_storage": 0.2, "load_imbalance": 0.2}


def paper_problem(seed, files=50, nodes=10, min_replicas=3, max_replicas=5, capacity=20):
    """The paper's simulation: Pareto popularity, and each pair's dependency up to the lesser of the two."""
    chance = random.Random(seed)
    popularity = [chance.paretovariate(4) for _ in range(files)]
    pairs = itertools.combinations(range(files), 2)
    return Problem(
        **DEFAULTS,
        min_replicas=min_replicas,
        max_replicas=max_replicas,
        capacities=[capacity] * nodes,
        sizes=[1] * files,
        popularity=popularity,
        dependencies=[(a, b, chance.uniform(0, min(popularity[a], popularity[b]))) for a, b in pairs],
    )


def community_problem(seed, files, dependencies, nodes, community=25):
    """Files of mixed sizes, with nine dependencies in ten inside a community."""
    chance = random.Random(seed)
    names = chance.sample(range(files), files)
    pairs = set()
    while len(pairs) < dependencies:
        a = chance.randrange(files)
        b = a - a % community + chance.randrange(community) if chance.random() < 0.9 else chance.randrange(files)
        if a != b and b < files:
            pairs.add((names[min(a, b)], names[max(a, b)]))
    sizes = [chance.randint(1, 8) for _ in range(files)]
    return Problem(
        **DEFAULTS,
        min_replicas=2,
        max_replicas=4,
        capacities=[3 * sum(sizes) // nodes] * nodes,
        sizes=sizes,
        popularity=[chance.paretovariate(2.5) for _ in range(files)],
        dependencies=[(a, b, chance.random()) for a, b in sorted(pairs)],
    )


def violations(problem, placement):
    """The names of the paper's constraints that the placement breaks."""
    files = list(zip(placement, problem.sizes, problem.popularity, strict=True))
    stored, load = [0] * len(problem.capacities), [0] * len(problem.capacities)
    for nodes, size, popularity in files:
        for node in nodes:
            stored[node] += size
            load[node] += popularity / len(nodes)
    extra = sum((len(nodes) - problem.min_replicas) * size for nodes, size, _ in files)
    holds = {
        "distinct": all(len(set(nodes)) == len(nodes) for nodes in placement),
        "count": all(problem.min_replicas <= len(nodes) <= problem.max_replicas for nodes in placement),
        "budget": extra <= problem.extra_storage * problem.min_replicas * sum(problem.sizes) + 1e-9,
        "capacity": all(used <= capacity for used, capacity in zip(stored, problem.capacities, strict=True)),
        "load": max(load) <= (1 + problem.load_imbalance) * sum(load) / len(load) * (1 + 1e-9),
    }
    return [name for name, held in holds.items() if not held]


def share_apart(problem, placement):
    apart = sum(weight for a, b, weight in problem.dependencies if set(placement[a]).isdisjoint(placement[b]))
    return apart / (sum(weight for *_, weight in problem.dependencies) or 1)


def exact_placement(problem, counts):
    """A proven optimum for these replica counts, or None if no placement meets the limits."""
    model, scale = cp_model.CpModel(), 10**7
    nodes = range(len(problem.capacities))
    on = [[model.new_bool_var("") for _ in nodes] for _ in counts]
    for row, count in zip(on, counts, strict=True):
        model.add(sum(row) == count)
    limit = (1 + problem.load_imbalance) * sum(problem.popularity) / len(nodes)
    shares = [round(scale * reads / count) for reads, count in zip(problem.popularity, counts, strict=True)]
    for node in nodes:
        model.add(
            sum(row[node] * size for row, size in zip(on, problem.sizes, strict=True)) <= problem.capacities[node]
        )
        model.add(sum(row[node] * share for row, share in zip(on, shares, strict=True)) <= int(scale * limit))
    local = []
    for a, b, weight in problem.dependencies:
        both, together = [model.new_bool_var("") for _ in nodes], model.new_bool_var("")
        for node in nodes:
            model.add_bool_and(on[a][node], on[b][node]).only_enforce_if(both[node])
        model.add_bool_or(both).only_enforce_if(together)
        local.append(round(scale * weight) * together)
    model.maximize(sum(local))
    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1
    solver.parameters.linearization_level = 0
    outcome = solver.solve(model)
    if outcome == cp_model.INFEASIBLE:
        return None
    assert outcome == cp_model.OPTIMAL
    return [[node for node in nodes if solver.value(row[node])] for row in on]
