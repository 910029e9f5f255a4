"""The replication planner beside popularity alone, the paper's k-medoids and an exact optimum. All simulated."""

import argparse
import csv
import random
import time
from collections import Counter
from pathlib import Path
from statistics import mean

from msgspec.structs import replace

from benchmarks.report import Row, report
from tests.support.replication import (
    DEFAULTS,
    community_problem,
    exact_placement,
    paper_problem,
    share_apart,
    violations,
)
from tierline.policy.replication.counts import replica_counts
from tierline.policy.replication.planner import plan_replicas
from tierline.policy.replication.problem import Problem


def email_problem(edges: Path, departments: Path):
    """A department is a file of size 1, as popular as it has edge ends, on 8 nodes with 2 to 4 replicas."""
    with departments.open() as people, edges.open() as mails:
        department = {person: int(number) for person, number in list(csv.reader(people))[1:]}
        ends = [sorted((department[a], department[b])) for a, b in list(csv.reader(mails))[1:]]
    files, popularity = max(department.values()) + 1, Counter(end for pair in ends for end in pair)
    return Problem(
        **DEFAULTS,
        min_replicas=2,
        max_replicas=4,
        capacities=[14] * 8,  # a tenth more than the replicas need, as in the paper's simulation here
        sizes=[1] * files,
        popularity=[popularity[file] for file in range(files)],
        dependencies=[(a, b, count) for (a, b), count in Counter(map(tuple, ends)).items() if a != b],
    )


def k_medoids(problem, seed=0):
    """The paper's Algorithm 1: swap a medoid for another replica, assign the rest again, keep what is better."""
    chance, counts, nodes = random.Random(seed), replica_counts(problem), range(len(problem.capacities))
    shares = [reads / count for reads, count in zip(problem.popularity, counts, strict=True)]
    ties = [[0] * len(counts) for _ in counts]
    for a, b, weight in problem.dependencies:
        ties[a][b] = ties[b][a] = weight
    # The paper gives no order. With the most popular last, they seldom find a node within the load limit.
    replicas = sorted((file for file, count in enumerate(counts) for _ in range(count)), key=lambda f: -shares[f])
    limit = problem.load_limit

    def assign(medoids):
        placement, pull = [[] for _ in counts], [[0] * len(counts) for _ in nodes]
        load, free = [0] * len(nodes), list(problem.capacities)
        for turn, replica in enumerate([*medoids, *(one for one in range(len(replicas)) if one not in medoids)]):
            file = replicas[replica]
            fit = [
                node
                for node in ([turn] if turn < len(medoids) else nodes)
                if node not in placement[file]
                and problem.sizes[file] <= free[node]
                and load[node] + shares[file] <= limit
            ]
            if not fit:
                return 2 - turn / len(replicas), None
            node = max(fit, key=lambda node: pull[node][file])
            placement[file].append(node)
            load[node], free[node] = load[node] + shares[file], free[node] - problem.sizes[file]
            pull[node] = [was + tie for was, tie in zip(pull[node], ties[file], strict=True)]
        return share_apart(problem, placement), placement

    medoids = chance.sample(range(len(replicas)), len(nodes))
    best, improved = assign(medoids), True
    while improved:
        improved = False
        for node in nodes:
            for replica in set(range(len(replicas))) - set(medoids):
                trial = [*medoids[:node], replica, *medoids[node + 1 :]]
                if (result := assign(trial))[0] < best[0]:
                    best, medoids, improved = result, trial, True
    return best[1]


def checked_share(problem, placement):
    if broken := violations(problem, placement):
        raise SystemExit(f"a {problem.strategy} plan breaks these constraints: {broken}")
    return share_apart(problem, placement)


def planned_share(problem, strategy):
    problem = replace(problem, strategy=strategy)
    return checked_share(problem, plan_replicas(problem).placement)


def compare(name, problems, target):
    shares = {
        one: mean(planned_share(problem, one) for problem in problems) for one in ("DALM", "Popularity", "Uniform")
    }
    detail = ", ".join(f"{strategy} {share:.3f}" for strategy, share in shares.items())
    yield Row(
        f"{name}: less remote than Popularity",
        100 * (1 - shares["DALM"] / shares["Popularity"]),
        "%",
        (">=", target),
        detail,
    )
    found = [(problem, placement) for problem in problems if (placement := k_medoids(problem))]
    if found:
        share = mean(checked_share(*pair) for pair in found)
        blind = mean(planned_share(problem, "Popularity") for problem, _ in found)
        detail = f"remoteShare {share:.3f}; it met the constraints on {len(found)} of {len(problems)}"
        yield Row(f"{name}: the paper's k-medoids alone", 100 * (1 - share / blind), "%", None, detail)


def against_optimum(cases):
    gaps = []
    for seed in range(cases):
        problem = paper_problem(seed, files=8, nodes=4, min_replicas=1, max_replicas=3, capacity=3)
        placement = plan_replicas(problem).placement
        if best := exact_placement(problem, [len(nodes) for nodes in placement]):
            gaps.append(checked_share(problem, placement) - share_apart(problem, best))
    detail = f"{len(gaps)} cases of 8 files on 4 nodes; the largest gap in remoteShare is {max(gaps):.4f}"
    return Row("Small cases at the exact optimum", 100 * mean(gap < 1e-6 for gap in gaps), "%", None, detail)


def at_scale():
    problem, began = community_problem(0, 10_000, 100_000, 100), time.perf_counter()
    placement = plan_replicas(problem).placement
    seconds = time.perf_counter() - began
    detail = (
        f"remoteShare {checked_share(problem, placement):.3f}, Popularity {planned_share(problem, 'Popularity'):.3f}"
    )
    return Row("10,000 files, 100,000 dependencies, 100 nodes", seconds, " s", ("<", 30), detail)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--email", nargs=2, type=Path, metavar=("EDGES", "DEPARTMENTS"), help="SNAP email-Eu-core, as CSV"
    )
    parser.add_argument("--seeds", type=int, default=5, help="of the paper's simulation")
    options = parser.parse_args()
    rows = list(compare("Paper's simulation", [paper_problem(seed) for seed in range(options.seeds)], 60))
    if options.email:
        rows += compare("E-mail graph", [email_problem(*options.email)], 50)
    report("replication", [*rows, against_optimum(20), at_scale()])


if __name__ == "__main__":
    main()
