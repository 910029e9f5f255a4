"""Whole jobs on kind, from `kubectl apply` to Complete, with every link limited.

The origin answers after 60 ms and sends `--origin-rate` in all. Each worker sends 25 MiB/s to the others. The ways of
running a Job take turns, equally often, and the median counts. The Dataset has `maxStaleness: 1h`.

- placement: 12 pods, 6 at once, each read one object of 64 MiB, of which the cache has one copy. With the label
  alone, the Job has run once before.
- changing: 4 cold runs of 3 such pods with the label alone, each run reading other objects.
- epochs: a pod on each of 3 nodes reads its third of 3,000 files of 100 KiB, shuffled anew for each of three epochs,
  from 8 threads. The cache starts cold.
- gating: the first Job again, but it reads nothing. What is left is the cost of the webhook, the gate and the agent.
"""

import argparse
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from statistics import median

from benchmarks.report import Row, report
from tests.e2e.harness.cluster import WORKERS, Cluster
from tests.e2e.harness.origin import Lake, Origin
from tests.e2e.harness.team import Finished, Team, resource, secret
from tests.support.clients import metric_in
from tierline.api import names

KIB, MIB = 1024, 1024 * 1024
RATE, LATENCY = 25 * MIB, 0.06
PARTS, PART_SIZE, PARALLELISM = 12, 64 * MIB, 6
FILES, FILE_SIZE, EPOCHS = 3000, 100 * KIB, 3

READ_PART = """
    import os, boto3
    key = f"parts/{int(os.environ['JOB_COMPLETION_INDEX']) + int(os.environ['FIRST'])}"
    body = boto3.client("s3").get_object(Bucket=os.environ["BUCKET"], Key=key)["Body"]
    print(sum(map(len, body.iter_chunks(1 << 20))))
"""
TRAIN = f"""
    import json, os, random, time, boto3
    from concurrent.futures import ThreadPoolExecutor
    s3, bucket, rank = boto3.client("s3"), os.environ["BUCKET"], int(os.environ["JOB_COMPLETION_INDEX"])
    def read(number):
        return len(s3.get_object(Bucket=bucket, Key=f"files/{{number:05}}")["Body"].read())
    spans = []
    with ThreadPoolExecutor(8) as threads:
        for epoch in range({EPOCHS}):
            mine, started = random.Random(epoch).sample(range({FILES}), {FILES})[rank::{len(WORKERS)}], time.time()
            assert sum(threads.map(read, mine)) == len(mine) * {FILE_SIZE}
            spans.append(time.time() - started)
    print(json.dumps(spans))
"""


@contextmanager
def limited_links(cluster: Cluster) -> Iterator[None]:
    with ExitStack() as limits:
        for node in WORKERS:
            shape = ("tbf", "rate", f"{8 * RATE}bit", "burst", "256k", "latency", "50ms")
            cluster.on_node(node, "tc", "qdisc", "add", "dev", "eth0", "root", *shape)
            limits.callback(cluster.on_node, node, "tc", "qdisc", "del", "dev", "eth0", "root")
        yield


class Jobs:
    def __init__(self, cluster: Cluster, team: Team, lake: Lake, rounds: int, origin_rate: int) -> None:
        self._team, self._lake, self._rounds, self._origin_rate = team, lake, rounds, origin_rate
        self._cluster, self._url = cluster, f"s3://{lake.bucket}/"
        self._inputs = self._url + "parts/{index}"
        team.apply(
            secret("lake", lake.keys),
            resource("CacheTier", "memory", medium="Memory", capacity="1Gi"),
            resource("Dataset", "data", **lake.spec(maxStaleness="1h")),
        )
        team.wait_ready(slaves=len(WORKERS))
        lake.fill([f"parts/{number}" for number in range(PARTS)], PART_SIZE)

    def placement(self) -> list[Row]:
        def run(warm: bool, **options: object) -> float:
            if warm:
                self._cache_one_copy()
            self._slow_origin(True)
            before = self._lake.link.body_bytes
            seconds, pods = self._run(READ_PART, PARTS, PARALLELISM, **options)
            assert [pod.result for pod in pods] == [PART_SIZE] * PARTS
            assert not warm or self._lake.link.body_bytes == before, "the cache was not warm"
            return seconds

        nightly = {"annotations": {names.JOB_CLASS: "nightly"}}
        run(True, **nightly)
        return self._compare(
            "12 x 64 MiB",
            {
                "from the origin": lambda: run(False, profile=None),
                "cached": lambda: run(True),
                "cached and placed": lambda: run(True, inputs=self._inputs),
                "cached, with the label alone": lambda: run(True, **nightly),
            },
        )

    def changing(self) -> list[Row]:
        self._slow_origin(True)
        before = self._team.status().prefetched
        for first in range(0, PARTS, 3):
            self._team.tierline("evict", self._url)
            self._run(READ_PART, 3, 3, first=first, annotations={names.JOB_CLASS: "changing"})
        after = self._team.status().prefetched
        unread = (after.fetched - before.fetched) - (after.used - before.used)
        return [Row("Prefetched and not read, of the bytes read", 100 * unread / (PARTS * PART_SIZE), "%")]

    def epochs(self) -> list[Row]:
        self._lake.fill([f"files/{number:05}" for number in range(FILES)], FILE_SIZE)
        self._slow_origin(True)
        spans = defaultdict(list)

        def run(way: str, **options: object) -> float:
            self._team.tierline("evict", self._url)
            seconds, pods = self._run(TRAIN, len(WORKERS), len(WORKERS), **options)
            spans[way].append([max(epoch) for epoch in zip(*(pod.result for pod in pods), strict=True)])
            return seconds

        ways = {"from the origin": {"profile": None}, "through Tierline": {}}
        rows = self._compare("Three epochs", {way: lambda way=way: run(way, **ways[way]) for way in ways})
        for way, rounds in spans.items():
            for number, seconds in enumerate(zip(*rounds, strict=True), 1):
                rows.append(Row(f"Epoch {number}, {way}", median(seconds), " s"))
        return rows

    def gating(self) -> list[Row]:
        self._cache_one_copy()
        before = self._gated()
        rows = self._compare(
            "A Job that does nothing",
            {
                "not opted in": lambda: self._run("pass", PARTS, PARALLELISM, profile=None)[0],
                "opted in": lambda: self._run("pass", PARTS, PARALLELISM, inputs=self._inputs)[0],
            },
        )
        seconds, pods = (now - then for now, then in zip(self._gated(), before, strict=True))
        return [*rows, Row("A pod's mean wait at the gate", seconds / pods, " s")]

    def _gated(self) -> list[float]:
        """The seconds that pods have waited at the gate, and how many they are."""
        [scheduler] = self._cluster.pods("scheduler")
        page = self._cluster.metrics(scheduler["metadata"]["name"])
        return [metric_in(page, f"tierline_scheduler_gate_seconds_{part}") for part in ("sum", "count")]

    def _compare(self, title: str, ways: dict[str, Callable[[], float]]) -> list[Row]:
        times = defaultdict(list)
        for _ in range(self._rounds):
            for way, run in ways.items():
                times[way].append(run())
        return [
            Row(f"{title}, {way}", median(seconds), " s", detail=", ".join(f"{one:.1f}" for one in seconds))
            for way, seconds in times.items()
        ]

    def _run(self, script: str, *size: int, first: int = 0, **options: object) -> tuple[float, list[Finished]]:
        name, env = f"job-{uuid.uuid4().hex[:6]}", self._lake.env | {"BUCKET": self._lake.bucket, "FIRST": first}
        started = time.monotonic()
        self._team.apply(self._team.job(name, script, *size, env=env, **options))
        # A watch, since polling would take its share of the two cores.
        self._team.kubectl("wait", f"job/{name}", "--for=condition=Complete", "--timeout=300s")
        seconds, pods = time.monotonic() - started, self._team.finish(name)
        self._team.kubectl("delete", f"job/{name}", "--cascade=foreground")
        return seconds, pods

    def _cache_one_copy(self) -> None:
        self._slow_origin(False)
        self._team.tierline("evict", self._url)
        self._team.tierline("warm", self._url + "parts/")

    def _slow_origin(self, slow: bool) -> None:
        self._lake.link.rate, self._lake.link.latency = (self._origin_rate, LATENCY) if slow else (None, 0.0)


def main() -> None:
    cases = ["gating", "placement", "changing", "epochs"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=cases, default=cases)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--origin-rate", type=int, default=25, help="in MiB/s")
    options, cluster = parser.parse_args(), Cluster()
    with Origin(cluster) as origin:
        cluster.install()
        with Team(cluster) as team, Lake(origin) as lake, limited_links(cluster):
            jobs = Jobs(cluster, team, lake, options.rounds, options.origin_rate * MIB)
            rows = [row for case in options.only for row in getattr(jobs, case)()]
    report("jobs", rows)


if __name__ == "__main__":
    main()
