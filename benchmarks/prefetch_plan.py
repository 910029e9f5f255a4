"""Times the prefetch planner on 1,024 blocks and 1,024 nodes. The job lengths that it prints are simulated."""

import argparse
import random
import statistics
import time

from benchmarks.report import Row, report
from tierline.policy.job_model import Device
from tierline.policy.prefetch import Block, Job, Task, Tier, plan_prefetch
from tierline.policy.timings import Timing

MIB = 2**20
TIERS = {"memory": Tier(3200 * MIB, 4096 * MIB), "ssd": Tier(400 * MIB, 0), "hdd": Tier(32 * MIB, 0)}
ORIGIN = Device("origin", 4096 * MIB, 64 * MIB, joinable=True)
# The share of blocks that only the origin has, and the job's waves.
CASES = {"on disks, 1 wave": (0, 1), "on disks, 4 waves": (0, 4), "mixed, 4 waves": (0.5, 4), "cold, 8 waves": (1, 8)}


def make_job(size, cold, waves, seed):
    chance = random.Random(seed)
    nodes = [f"n{number}" for number in range(size)]
    tasks = []
    for number in range(size):
        holders = [] if chance.random() < cold else chance.sample(nodes, 3)
        block = Block(f"b{number}", chance.randint(64, 128) * MIB, ORIGIN, dict.fromkeys(holders, "hdd"))
        tasks.append(Task(f"t{number}", [block]))
    job = Job(tasks, [0.0] * (size // waves), Timing(3, 1, 2 / (128 * MIB)), max_delay=10, fetch_startup=1)
    return job, dict.fromkeys(nodes, TIERS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1024, help="blocks, and nodes (at least 8)")
    parser.add_argument("--seeds", type=int, default=7)
    args = parser.parse_args()
    rows = []
    for name, (cold, waves) in CASES.items():
        times, shares = [], []
        for seed in range(args.seeds):
            job, cluster = make_job(args.size, cold, waves, seed)
            start = time.process_time()
            plan = plan_prefetch(job, cluster)
            times.append((time.process_time() - start) * 1000)
            shares.append(1 - plan.seconds / plan.baseline_seconds)
        detail = f"median CPU time; slowest {max(times):.0f} ms; simulated job {statistics.mean(shares):.0%} shorter"
        target = ("<", 100) if args.size == 1024 else None
        rows.append(Row(f"{args.size:,} blocks {name}", statistics.median(times), " ms", target, detail))
    report("prefetch_plan", rows)


if __name__ == "__main__":
    main()
