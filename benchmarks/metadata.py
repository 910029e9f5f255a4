"""What small objects cost once they are cached, in front of an origin that takes 60 ms a request.

SeaweedFS is read through two slaves, and every byte is checked. Requests are counted on the link to the origin.
"""

import argparse
import random
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import psutil

from benchmarks.cloud import LATENCY, NOISE, directly, noise, through
from benchmarks.report import Row, report
from tests.integration.slave.helpers import KIB, add_dataset, outlast_drift, status
from tests.support.origin import Lake, S3Server
from tests.support.processes import eventually
from tests.support.stack import Role, Stack
from tierline.messages.master import REPORT_SECONDS

SIZE = 100 * KIB
CONNECTIONS = 16


class SmallObjects:
    def __init__(self, stack: Stack, lake: Lake, count: int) -> None:
        self._stack, self._lake = stack, lake
        self._keys = [f"small/{number}" for number in range(count)]
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(lambda key: lake.put(key, NOISE[:SIZE]), self._keys))
        lake.link.latency = LATENCY

    def again(self) -> list[Row]:
        staleness = 5
        bucket = add_dataset(self._stack, self._lake.dataset(maxStaleness=f"{staleness}s"))
        self._epoch(0, bucket)
        time.sleep(staleness)
        requests, seconds = self._epoch(0, bucket)
        detail = f"{len(self._keys) / seconds:,.0f} objects a second, on {CONNECTIONS} connections"
        share = 100 * requests / len(self._keys)
        return [Row("Origin requests for 100 shuffled reads after maxStaleness", share, "", ("<=", 5), detail)]

    def peer(self) -> list[Row]:
        """Each object is read once, since a node that comes back for one gets a copy of its own."""
        stack, count = self._stack, len(self._keys)
        bucket = add_dataset(stack, self._lake.dataset(maxStaleness="1h"))
        outlast_drift()
        self._epoch(0, bucket)
        eventually(
            lambda: status(stack).datasets[bucket].cached_objects == count and status(stack).datasets[bucket].counted
        )
        before = [_cpu_seconds(role) for role in stack.roles]
        requests, seconds = self._epoch(1, bucket)
        time.sleep(2 * REPORT_SECONDS)  # the master counts the reads too
        master, *slaves = (
            1000 * (_cpu_seconds(role) - was) / count for role, was in zip(stack.roles, before, strict=True)
        )
        if (lent := status(stack).datasets[bucket].traffic.peer) != count * SIZE:
            raise SystemExit(f"only {lent:,} bytes came from the peer")
        return [
            Row(
                "Origin requests for objects on a peer",
                requests,
                "",
                ("<=", 0),
                f"{count / seconds:,.0f} objects a second",
            ),
            Row("The master's CPU for each", master, " ms", ("<=", 0.05), "with its idle work"),
            Row(
                "Both slaves' CPU for each",
                sum(slaves),
                " ms",
                ("<=", 0.8),
                f"{slaves[0]:.2f} ms of it is the holder's",
            ),
        ]

    def listing(self) -> list[Row]:
        bucket = add_dataset(self._stack, self._lake.dataset(maxStaleness="1h", cacheListings=True))
        through(self._stack, bucket).list_folder("small", self._keys)
        direct, ours, requests = [], [], 0
        for _ in range(3):
            direct.append(directly(self._lake).list_folder("small", self._keys))
            before = self._requests()
            ours.append(through(self._stack, bucket).list_folder("small", self._keys))
            requests += self._requests() - before
        detail = f"{len(self._keys) / median(ours):,.0f} against {len(self._keys) / median(direct):,.0f} keys a second"
        return [
            Row("Origin requests for later listings, with cacheListings", requests, "", ("<=", 0)),
            Row("Their speed, over direct", median(direct) / median(ours), "x", None, detail),
        ]

    def _epoch(self, node: int, bucket: str) -> tuple[int, float]:
        """The origin requests and the seconds for reading every object once."""
        client, before = through(self._stack, bucket, node), self._requests()
        seconds = client.read(random.sample(self._keys, len(self._keys)), noise(SIZE), CONNECTIONS)
        return self._requests() - before, seconds

    def _requests(self) -> int:
        """Without those of the master, which counts a new Dataset's objects from its root."""
        return sum("/small/" in target or "prefix=small" in target for _, target in self._lake.link.requests)


def _cpu_seconds(role: Role) -> float:
    return sum(psutil.Process(role.pid).cpu_times()[:2])


def main() -> None:
    cases = ["again", "peer", "listing"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=cases, action="append", help="default: all; may be repeated")
    parser.add_argument("--objects", type=int, default=3000, help="of 100 KiB")
    options = parser.parse_args()
    random.seed(0)
    with ExitStack() as exits:
        folder = Path(exits.enter_context(tempfile.TemporaryDirectory()))
        (folder / "s3").mkdir()
        lake = exits.enter_context(Lake(exits.enter_context(S3Server(folder / "s3"))))
        tiers = {"memory": {"medium": "Memory", "capacity": options.objects * SIZE * 2}}
        stack = exits.enter_context(Stack(folder / "stack", slaves=2, tiers=tiers))
        objects = SmallObjects(stack, lake, options.objects)
        rows = [row for case in options.only or cases for row in getattr(objects, case)()]
    report("metadata", rows)


if __name__ == "__main__":
    main()
