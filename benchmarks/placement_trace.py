"""Replays SWIM's Facebook trace on a simulated cluster, with the production matching and prefetch policies.

The cluster is that of the Trident paper: 10 nodes in one rack, each with 8 slots and 4 GB of memory. A block has
one copy on an SSD and one on an HDD. It starts with a third in memory if there is room, chosen at random. Under
every placement, a block that is read from a local disk moves up to memory, which evicts the least recently used.
"""

import argparse
import heapq
import random
import statistics
from collections import Counter, OrderedDict, defaultdict
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path

from benchmarks.report import Row, report
from tierline.policy import prefetch
from tierline.policy.job_model import Device
from tierline.policy.locality import Block, Costs, Node, Task
from tierline.policy.matching import match
from tierline.policy.timings import Timing

MB = 10**6
NODES = [f"n{number}" for number in range(10)]
SLOTS, MEMORY, BLOCK = 8, 4000 * MB, 128 * MB
JOBS, TOTAL = 1000, 92_000 * MB
BANDWIDTH = {"memory": 3200 * MB, "ssd": 400 * MB, "hdd": 160 * MB}
SCORES = {"memory": 1, "ssd": 8, "hdd": 20}
ARRIVING, NETWORK, MAX_WAIT = 30, 125 * MB, 10
# A pod starts in 3 s, and then computes for 10 s and 10 s more a block.
TIMING = Timing(3, 10, 10 / BLOCK)
TIERS = {name: prefetch.Tier(rate, MEMORY if name == "memory" else 0) for name, rate in BANDWIDTH.items()}
UNUSED_ORIGIN = Device("origin", NETWORK)


@dataclass(eq=False)
class Data:
    name: str
    size: int
    disks: dict[str, str]
    in_memory: str | None = None
    arriving: str | None = None

    @property
    def tiers(self):
        return self.disks | ({self.in_memory: "memory"} if self.in_memory else {})

    @property
    def scores(self):
        coming = {self.arriving: ARRIVING} if self.arriving else {}
        return coming | {node: SCORES[tier] for node, tier in self.tiers.items()}


def read_jobs(path, skip):
    """Each job's submit time, file and scaled size."""
    rows = (line.split("\t") for line in path.read_text(encoding="utf-8-sig").splitlines())
    usable = (row for row in rows if len(row) > 6 and row[6] and int(row[3]))
    jobs = [(int(row[1]), f"{row[6]}/{row[3]}", int(row[3])) for row in islice(usable, skip, skip + JOBS)]
    if len(jobs) < JOBS:
        raise SystemExit(f"{path} has too few jobs with an input")
    scale = TOTAL / sum(size for *_, size in jobs)
    return [(at, file, max(1, round(size * scale))) for at, file, size in jobs]


class Simulation:
    def __init__(self, jobs, place, prefetching, seed):
        self.chance, self.place, self.prefetching = random.Random(seed), place, prefetching
        self.free, self.pending, self.bytes = dict.fromkeys(NODES, SLOTS), {}, Counter()
        self.memory, self.memory_used = {node: OrderedDict() for node in NODES}, Counter()
        self.busy_until, self.events, self.order, self.now = defaultdict(float), [], count(), 0
        self.files = {file: self.write(file, size) for _, file, size in jobs}
        blocks = [block for file in self.files.values() for block in file]
        for block in self.chance.sample(blocks, len(blocks)):
            node = self.chance.choice([node for node in NODES if node not in block.disks])
            if self.memory_used[node] + block.size <= MEMORY:
                self.promote(block, node)
        for at, file, _ in jobs:
            self.at(at, self.submit, file)

    def write(self, file, size):
        def disks():
            return dict(zip(self.chance.sample(NODES, 2), ("ssd", "hdd"), strict=True))

        return [Data(f"{file}@{start}", min(BLOCK, size - start), disks()) for start in range(0, size, BLOCK)]

    def run(self):
        while self.events:
            self.now, _, action, args = heapq.heappop(self.events)
            action(*args)
        return self.bytes

    def at(self, when, action, *args):
        heapq.heappush(self.events, (when, next(self.order), action, args))

    def submit(self, file):
        tasks = {f"task{next(self.order)}": block for block in self.files[file]}
        self.pending |= tasks
        placed = self.place(self)
        self.launch(placed, self.plan_prefetch(tasks, placed) if self.prefetching else 0)

    def plan_prefetch(self, tasks, placed):
        wanted = [
            prefetch.Task(name, [prefetch.Block(block.name, block.size, UNUSED_ORIGIN, block.tiers)], placed.get(name))
            for name, block in sorted(tasks.items(), key=lambda item: item[0] not in placed)
        ]
        slots = [0.0] * max(1, len(placed.keys() & tasks.keys()))
        plan = prefetch.plan_prefetch(prefetch.Job(wanted, slots, TIMING, (), MAX_WAIT), dict.fromkeys(NODES, TIERS))
        for fetch in plan.fetches:
            block = tasks[fetch.task]
            block.arriving = fetch.node
            self.at(self.now + max(0, fetch.ready - block.size / fetch.source.bandwidth), self.fetch, block, fetch.node)
        return plan.delay

    def fetch(self, block, node):
        self.at(self.transfer(block, node), self.promote, block, node)

    def launch(self, placed, delay=0):
        for name, node in placed.items():
            self.free[node] -= 1
            self.at(self.now + delay + TIMING.startup, self.read, self.pending.pop(name), node)

    def read(self, block, node):
        tier = block.tiers.get(node, "remote")
        self.bytes[tier] += block.size
        done = self.transfer(block, node)
        if tier == "memory":
            self.memory[node].move_to_end(block)
        elif tier != "remote" and not block.in_memory:
            self.at(done, self.promote, block, node)
        self.at(done + TIMING.cpu(block.size), self.finish, node)

    def transfer(self, block, node):
        """When it ends. A device serves all jobs' transfers in turn, whatever a job's own plan expected."""
        tiers = block.tiers
        source = node if node in tiers else min(tiers, key=lambda holder: SCORES[tiers[holder]])
        device, rate = (source, tiers[source]), BANDWIDTH[tiers[source]]
        self.busy_until[device] = max(self.now, self.busy_until[device]) + block.size / rate
        return self.busy_until[device] + (0 if source == node else block.size / NETWORK)

    def promote(self, block, node):
        if block.in_memory:
            self.evict(block)
        while self.memory_used[node] + block.size > MEMORY:
            self.evict(next(iter(self.memory[node])))
        self.memory[node][block], block.in_memory, block.arriving = None, node, None
        self.memory_used[node] += block.size

    def evict(self, block):
        del self.memory[block.in_memory][block]
        self.memory_used[block.in_memory] -= block.size
        block.in_memory = None

    def finish(self, node):
        self.free[node] += 1
        self.launch(self.place(self))


def matched(cluster):
    if not cluster.pending:
        return {}
    tasks = [Task(name, [Block(block.size, block.scores)]) for name, block in cluster.pending.items()]
    return match(tasks, [Node(name, "", free, SLOTS - free) for name, free in cluster.free.items()], Costs(), True)


def one_by_one(prefer):
    """Each pod in turn goes to a random one of the nodes with room for which `prefer` is largest."""

    def place(cluster):
        free, placed = dict(cluster.free), {}
        for name, block in islice(cluster.pending.items(), sum(free.values())):
            nodes = [node for node in cluster.chance.sample(NODES, len(NODES)) if free[node]]
            placed[name] = max(nodes, key=lambda node: prefer(block, node, free[node]))
            free[placed[name]] -= 1
        return placed

    return place


PLACEMENTS = {
    "Data-blind (least busy node)": (one_by_one(lambda block, node, free: free), False),
    "Any node that runs a cache (here, all)": (one_by_one(lambda block, node, free: 0), False),
    "Any node with a copy, tier-blind": (one_by_one(lambda block, node, free: node in block.tiers), False),
    "Tierline's matching alone": (matched, False),
    "Tierline": (matched, True),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", type=Path, help="SWIM's FB-2010 samples with input paths, as TSV")
    parser.add_argument("--windows", type=int, default=5, help="how many runs, each on the next 1,000 jobs")
    args = parser.parse_args()
    windows = [read_jobs(args.trace, number * JOBS) for number in range(args.windows)]
    rows = []
    for name, (place, prefetching) in PLACEMENTS.items():
        runs = [Simulation(jobs, place, prefetching, seed).run() for seed, jobs in enumerate(windows)]
        for measure, tiers, target in (("local", SCORES, 95), ("from local memory", ["memory"], 85)):
            shares = [100 * sum(run[tier] for tier in tiers) / run.total() for run in runs]
            detail = f"simulated; mean of {len(runs)} windows, from {min(shares):.1f} to {max(shares):.1f}"
            wanted = (">=", target) if prefetching else None
            rows.append(Row(f"{name}: bytes {measure}", statistics.mean(shares), "%", wanted, detail))
    report("placement_trace", rows)


if __name__ == "__main__":
    main()
