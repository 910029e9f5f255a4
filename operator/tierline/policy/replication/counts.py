"""How many replicas each file gets: the paper's equation 5, in whole numbers."""

from heapq import heapify, heappop, heapreplace

from tierline.policy.replication.problem import Problem

# What changing a steady plan by one replica must gain, in squared replicas of error. It stops two files that
# are about as popular from trading a replica back and forth.
_INERTIA = 1.0
_TOTALS_TRIED = 24


def replica_counts(problem: Problem) -> list[int]:
    """Make each file's share of the replicas as near as can be to its share of the reads, within the budget."""
    least = [problem.min_replicas] * len(problem.sizes)
    if problem.strategy == "Uniform" or not any(problem.popularity):
        return least
    counter = _Counter(problem)
    # The total is itself a variable. Try a spread of totals, then a finer one about the best.
    low, high = sum(least), sum(counter.share_out(len(least) * counter.most))
    tried: dict[int, list[int]] = {}
    while True:
        step = max(1, -(-(high - low) // _TOTALS_TRIED))
        tried |= {total: counter.share_out(total) for total in (*range(low, high, step), high) if total not in tried}
        best = min(tried, key=lambda total: (counter.error(tried[total]), total))
        if step == 1:
            return tried[best]
        low, high = max(low, best - step), min(high, best + step)


class _Counter:
    def __init__(self, problem: Problem) -> None:
        self._sizes, self._least = problem.sizes, problem.min_replicas
        self.most = min(problem.max_replicas, len(problem.capacities))
        reads, base = sum(problem.popularity), problem.min_replicas * sum(problem.sizes)
        self._shares = [popularity / reads for popularity in problem.popularity]
        self._budget = min(problem.extra_storage * base, sum(problem.capacities) - base) * (1 + 1e-12)
        self._had = [len(nodes) for nodes in problem.current] if problem.steady else [0] * len(problem.sizes)
        self._inertia = _INERTIA * problem.steady

    def share_out(self, total: int) -> list[int]:
        """Give each further replica to the file that is furthest below its share of `total`."""
        counts, budget = [self._least] * len(self._sizes), self._budget

        def surplus(file: int) -> tuple[float, int]:
            kept = counts[file] < self._had[file]
            return counts[file] - total * self._shares[file] - self._inertia * kept, file

        queue = [surplus(file) for file in range(len(counts))]
        heapify(queue)
        left = total - sum(counts)
        while queue and left > 0:
            file = queue[0][1]
            if counts[file] >= self.most or self._sizes[file] > budget:
                heappop(queue)
            else:
                counts[file] += 1
                budget, left = budget - self._sizes[file], left - 1
                heapreplace(queue, surplus(file))
        return counts

    def error(self, counts: list[int]) -> float:
        total = sum(counts)
        error = sum((count / total - share) ** 2 for count, share in zip(counts, self._shares, strict=True))
        if self._inertia:
            before = [max(had, self._least) for had in self._had]
            changes = sum(abs(count - had) for count, had in zip(counts, before, strict=True))
            error += self._inertia * changes / sum(before) ** 2
        return error
