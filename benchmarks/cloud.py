"""Cold reads from an origin that behaves like a cloud's: 60 ms a request, and a rate limit on each connection.

One client reads SeaweedFS through that link, directly and through one slave in turn, equally often, and checks every
byte. Each figure is a median. Every round reads through a Dataset of its own, so the cache is cold.
"""

import argparse
import random
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.client import HTTPException
from pathlib import Path
from statistics import median

from benchmarks.client import Client, Content
from benchmarks.report import Row, report
from tests.integration.slave.helpers import KIB, MIB, add_dataset, content
from tests.support.origin import KEY_ID, SECRET, Lake, S3Server, folder_dataset
from tests.support.processes import eventually
from tests.support.stack import KEY, Stack

LATENCY = 0.06
NOISE = content(4 * MIB)


def noise(size: int) -> Content:
    """The same bytes for every key."""
    data = (NOISE * -(-size // len(NOISE)))[:size]
    return lambda _: data


def through(stack: Stack, bucket: str, node: int = 0) -> Client:
    return Client(stack.slaves[node].endpoint, f"/{bucket}", ("pod", KEY))


def directly(lake: Lake) -> Client:
    return Client(lake.link.url, f"/{lake.bucket}", (KEY_ID, SECRET))


class Cloud:
    def __init__(self, stack: Stack, lake: Lake, options: argparse.Namespace) -> None:
        self._stack, self._lake, self._link, self._options = stack, lake, lake.link, options
        self._direct = directly(lake)
        self._link.latency = LATENCY

    def outage(self) -> list[Row]:
        """Only new requests are refused, so a direct read, which is one request, goes on. The client never retries."""
        (keys, data), seconds = self._fill("outage", 1, 96 * MIB), 30

        def survives(client: Client) -> list[float]:
            timers = [
                threading.Timer(after, setattr, (self._link, "unavailable", value))
                for after, value in ((0.5, True), (0.5 + seconds, False))
            ]
            for timer in timers:
                timer.start()
            try:
                client.read(keys, data)
            except (AssertionError, HTTPException, OSError):
                return [0]
            finally:
                for timer in timers:
                    timer.cancel()
                self._link.unavailable = False
            return [1]

        [direct], [ours] = self._compare(survives, 10 * MIB)
        return [
            Row(f"Long reads that outlast {seconds} s of 503s", 100 * ours, "%", (">=", 100), f"direct: {direct:.0%}")
        ]

    def crowd(self) -> list[Row]:
        large, small = self._fill("crowd", 48, 4 * MIB), self._fill("behind", 1, 100 * KIB)

        def seconds(client: Client) -> list[float]:
            with ThreadPoolExecutor(1) as thread:
                crowd = thread.submit(client.read, *large, 48)
                time.sleep(1)
                behind = client.read(*small)
                return [crowd.result(), behind]

        direct, ours = self._compare(seconds, MIB)
        details = [f"{mine:.2f} s against {theirs:.2f} s" for mine, theirs in zip(ours, direct, strict=True)]
        return [
            Row("48 readers of 4 MiB at 1 MiB/s each, over direct", direct[0] / ours[0], "x", (">=", 0.85), details[0]),
            Row("The time of a small read behind them, over direct", ours[1] / direct[1], "x", ("<=", 2), details[1]),
        ]

    def stream(self) -> list[Row]:
        size = self._options.stream * MIB
        keys, data = self._fill("stream", 1, size)
        [direct], [ours] = self._compare(lambda client: [size / MIB / client.read(keys, data)], 10 * MIB)
        detail = f"{ours:.1f} against {direct:.1f} MiB/s, over {size // MIB} MiB"
        return [Row("One stream at 10 MiB/s a connection, over direct", ours / direct, "x", (">=", 16), detail)]

    def scattered(self) -> list[Row]:
        """The object is a sparse file, and the origin its folder. Going direct takes just the bytes that are read."""
        folder, size, reads, ratios = self._stack.folder / "sparse", 100 * 1024 * MIB, 40, []
        dataset, [slave] = folder_dataset(folder), self._stack.slaves
        with (folder / "huge").open("wb") as file:
            file.truncate(size)
        for number in range(self._options.rounds):
            bucket = add_dataset(self._stack, dataset)
            for page in random.Random(number).sample(range(size // (4 * KIB)), reads):
                span = page * 4 * KIB, (page + 1) * 4 * KIB
                assert through(self._stack, bucket).get("huge", span) == bytes(4 * KIB)
            self._settle()
            ratios.append(slave.metric("tierline_slave_origin_bytes_total", dataset=bucket) / (reads * 4 * KIB))
        return [Row("Origin bytes for 40 scattered 4 KiB reads, over direct", median(ratios), "x", ("<=", 32))]

    def small(self) -> list[Row]:
        keys, data = self._fill("small", 400, 100 * KIB)

        def measure(client: Client) -> list[float]:
            before, seconds = len(self._link.requests), client.read(keys, data, 4)
            asked = [target for _, target in self._link.requests[before:] if "/small/" in target]
            return [len(keys) / seconds, len(asked) / len(keys)]

        direct, ours = self._compare(measure, 10 * MIB)
        detail = f"{ours[0]:.1f} against {direct[0]:.1f} a second, on 4 connections"
        return [
            Row("100 KiB objects, over direct", ours[0] / direct[0], "x", (">=", 0.9), detail),
            Row("Origin requests for each", ours[1], "", None, f"direct: {direct[1]:g}; the first few cost two"),
        ]

    def _fill(self, name: str, count: int, size: int) -> tuple[list[str], Content]:
        keys, data = [f"{name}/{number}" for number in range(count)], noise(size)
        for key in keys:
            self._lake.put(key, data(key))
        return keys, data

    def _compare(self, measure: Callable[[Client], list[float]], connection_rate: int) -> list[list[float]]:
        """The medians of going direct, and those of going through the cache."""
        self._link.connection_rate = connection_rate
        direct, ours = [], []
        for _ in range(self._options.rounds):
            direct.append(measure(self._direct))
            bucket = add_dataset(self._stack, self._lake.dataset())
            ours.append(measure(through(self._stack, bucket)))
            self._settle()
        return [[median(figures) for figures in zip(*runs, strict=True)] for runs in (direct, ours)]

    def _settle(self) -> None:
        eventually(lambda: not self._stack.slaves[0].metric("tierline_slave_transit_bytes"))


def main() -> None:
    cases = ["outage", "crowd", "stream", "scattered", "small"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=cases, action="append", help="default: all; may be repeated")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--stream", type=int, default=512, help="MiB in the one stream")
    parser.add_argument("--medium", choices=["Memory", "SSD"], default="Memory", help="of the slave's one tier")
    parser.add_argument("--capacity", default="1Gi", help="of that tier")
    parser.add_argument("--transit-memory", default="336Mi", help="the slave's; the default is the standard preset's")
    options = parser.parse_args()
    with ExitStack() as exits:
        folder = Path(exits.enter_context(tempfile.TemporaryDirectory()))
        (folder / "s3").mkdir()
        lake = exits.enter_context(Lake(exits.enter_context(S3Server(folder / "s3"))))
        tiers = {options.medium.lower(): {"medium": options.medium, "capacity": options.capacity}}
        stack = Stack(folder / "stack", tiers=tiers)
        stack.slaves[0].command.append(f"--transit-memory={options.transit_memory}")
        cloud = Cloud(exits.enter_context(stack), lake, options)
        rows = [row for case in options.only or cases for row in getattr(cloud, case)()]
    report("cloud", rows)


if __name__ == "__main__":
    main()
