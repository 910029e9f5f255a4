"""A cold Indexed Job of several waves, with and without prefetching, on the cluster that `make cluster` started."""

import argparse
from statistics import mean

from benchmarks.report import Row, report
from tests.e2e.harness.cluster import Cluster
from tests.e2e.harness.origin import Lake, Origin
from tests.e2e.harness.team import Team, resource
from tests.e2e.waves import run_waves

MIB = 2**20


def measure(args):
    """Outcomes by profile. Each run starts on an empty cache, and the two take turns to go first."""
    outcomes = {"default": [], "plain": []}
    cluster = Cluster()
    with Origin(cluster) as origin:
        cluster.install()
        with Team(cluster) as team, Lake(origin) as lake:
            plain = resource("SchedulingProfile", "plain", prefetch={"enabled": False})
            team.start(lake, plain, capacity=f"{args.cache}Mi")
            lake.link.rate = args.rate * MIB
            job = args.waves * args.parallelism, args.parallelism, args.size * MIB, args.rounds
            for turn in range(args.repeat):
                for profile in sorted(outcomes, reverse=turn % 2):
                    outcomes[profile].append(run_waves(team, lake, profile, *job))
                    print(profile, outcomes[profile][-1], flush=True)
                    team.tierline("evict", "s3://data/")
    return outcomes["default"], outcomes["plain"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--waves", type=int, default=5, help="of pods")
    parser.add_argument("--parallelism", type=int, default=3, help="pods in a wave")
    parser.add_argument("--size", type=int, default=32, help="MiB that each pod reads")
    parser.add_argument("--rounds", type=int, default=5_000_000, help="of PBKDF2 that each pod then computes")
    parser.add_argument("--rate", type=int, default=25, help="MiB/s of the link to the origin")
    parser.add_argument("--cache", type=int, default=256, help="MiB of memory tier on each node")
    parser.add_argument("--repeat", type=int, default=1, help="runs of each kind")
    args = parser.parse_args()
    ahead, plain = measure(args)

    def both(field, unit="s", scale=1):
        on, off = (mean(getattr(run, field) for run in runs) / scale for runs in (ahead, plain))
        return on, off, f"{on:.1f} {unit} against {off:.1f} {unit}"

    on, off, lengths = both("seconds")
    reading, plain_reading, readings = both("reading")
    fetched, plain_fetched, origins = both("origin", "MiB", MIB)
    prefetched = sum(run.prefetched for run in ahead)
    if not prefetched:
        raise SystemExit("nothing was prefetched, so there is nothing to compare")
    wasted = sum(run.wasted for run in ahead) / prefetched
    shape = f"{args.waves} waves of {args.parallelism} x {args.size} MiB over a {args.rate} MiB/s link"
    rows = [
        Row("Job shorter with prefetch", 100 * (1 - on / off), "%", (">=", 15), f"{lengths}; {shape}"),
        Row("Prefetched bytes wasted", 100 * wasted, "%", ("<", 4), f"of {prefetched / MIB:.0f} MiB"),
        Row("A pod's reading time over none", reading / plain_reading, "x", None, f"{readings}"),
        Row("A pod's computing time", both("computing")[0], " s", None, both("computing")[2]),
        Row("Origin bytes over none", fetched / plain_fetched, "x", None, origins),
    ]
    report("prefetch_job", rows)


if __name__ == "__main__":
    main()
