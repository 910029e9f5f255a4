"""The long form of the crash test: writers on two nodes, an ALW pool of three shards, and many `kill -9`.

Flushers, Memcached servers, slaves and the master are killed, the origin drops out, and now and then a flusher
loses its journal too. In the end the origin must hold each key's last acknowledged value, or a later attempt.
A kill takes a few seconds, so the default run is long.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from rich.progress import Progress

from benchmarks.report import Row, report
from tests.support.crashes import run_crashes
from tests.support.origin import Lake, S3Server
from tests.support.pool import NAME, Pool
from tests.support.stack import Stack


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--replicas", type=int, default=3)
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        S3Server(Path(folder)) as server,
        Lake(server, rate=4 * 1024 * 1024) as lake,
    ):
        datasets = {"out": lake.dataset(access="ReadWrite", burstBufferPool=NAME)}
        stack = Stack(Path(folder, "nodes"), slaves=2, datasets=datasets)
        pool = Pool(stack, most=options.replicas, replicas=options.replicas)
        with stack, pool, Progress(transient=True) as bar:
            task = bar.add_task("Killing", total=options.kills)
            outcome = run_crashes(
                pool, lake, "out", options.kills, options.seed, lose_journals=True, killed=lambda: bar.advance(task)
            )
    kinds = ", ".join(f"{count} {kind}" for kind, count in outcome.kills.most_common())
    rows = [
        Row("Kills", outcome.kills.total(), detail=kinds),
        Row(
            "Acknowledged writes", outcome.counts["acknowledged"], detail=f"{outcome.counts['failed']} requests failed"
        ),
        Row("Reads checked meanwhile", outcome.counts["reads"]),
        Row(
            "Writes lost or undone", len(outcome.violations), target=("<=", 0), detail="; ".join(outcome.violations[:3])
        ),
    ]
    report("crashes", rows)
    sys.exit(bool(outcome.violations))


if __name__ == "__main__":
    main()
