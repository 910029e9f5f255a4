"""Bursts of writes that fit the buffer, beside writing straight to the origin.

`large`: objects of some MiB, read back on another node, at each of several origin rates. A second peer is `rclone
serve s3` with its write-back cache, which keeps one copy and does not sync it.
`small`: 15 KiB objects from 32 writers under ALW, with an origin that takes 100 ms for each request.

One client sends the same objects each way in turn, equally often, and every byte is checked at the origin. Each figure
is a median. CPU time is that of the master, the slaves, the flushers and Memcached, until the burst is flushed.
"""

import argparse
import math
import random
import tempfile
import time
import uuid
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from statistics import median

import psutil
from botocore.exceptions import BotoCoreError

from benchmarks.report import Row, report
from tests.support.clients import read, s3_client
from tests.support.origin import KEY_ID, SECRET, Lake, S3Server
from tests.support.pool import NAME, Pool
from tests.support.processes import BIN, Process, eventually, free_port
from tests.support.stack import Stack

KIB, MIB = 1024, 1024 * 1024
MODES = ("ALW", "ADW", "BLD")
# By the origin's rate in MiB/s.
WRITE_TARGETS = {25: {"ALW": 3.0, "ADW": 0.85, "BLD": 0.85}, 200: {"ALW": 0.7}}
READ_TARGETS = {25: 8.0}
SWEEP_SECONDS = 5
SMALL_SIZE, SMALL_WRITERS, SMALL_LATENCY = 15 * KIB, 32, 0.1


class Burst:
    def __init__(self, lake, objects, size, threads):
        self._lake, self._threads = lake, threads
        self._bodies = [random.Random(number).randbytes(size) for number in range(objects)]
        self._name = ""

    def write(self, client, bucket):
        """Seconds until the last acknowledgement, under keys that no earlier run has used."""
        self._name = uuid.uuid4().hex
        return self._timed(lambda key, body: client.put_object(Bucket=bucket, Key=key, Body=body))

    def read(self, client, bucket):
        def check(key, body):
            assert read(client, bucket, key) == body, f"{key} reads back wrong"

        return self._timed(check)

    def verify_and_delete(self):
        for key, body in self._objects():
            eventually(lambda key=key, body=body: self._lake.get(key) == body, timeout=300, interval=0.3)
        for at in range(0, len(self._bodies), 1000):
            doomed = [{"Key": key} for key, _ in self._objects()[at : at + 1000]]
            self._lake.client.delete_objects(Bucket=self._lake.bucket, Delete={"Objects": doomed, "Quiet": True})

    def _objects(self):
        return [(f"{self._name}/{number}", body) for number, body in enumerate(self._bodies)]

    def _timed(self, action):
        with ThreadPoolExecutor(self._threads) as threads:
            began = time.perf_counter()
            list(threads.map(lambda pair: action(*pair), self._objects()))
            return time.perf_counter() - began


def rclone(folder, lake):
    address = f"127.0.0.1:{free_port()}"
    command = [BIN / "rclone", "serve", "s3", "lake:", "--addr", address, "--auth-key", f"{KEY_ID},{SECRET}"]
    command += ["--config", folder / "rclone.conf", "--vfs-cache-mode", "writes", "--cache-dir", folder]
    remote = {"TYPE": "s3", "PROVIDER": "SeaweedFS", "ENDPOINT": lake.link.url, "REGION": "us-east-1"}
    remote |= {"ACCESS_KEY_ID": KEY_ID, "SECRET_ACCESS_KEY": SECRET}
    env = {f"RCLONE_CONFIG_LAKE_{name}": value for name, value in remote.items()}
    return Process([*command, "--vfs-write-back", "1s"], folder / "log", env=env), f"http://{address}"


class Bench:
    def __init__(self, options, folder, exits):
        self._options, self._folder, self._exits = options, folder, exits
        self._bld_ended = 0.0
        size = options.objects * options.size * MIB
        (folder / "s3").mkdir()
        self._lake = lake = exits.enter_context(Lake(exits.enter_context(S3Server(folder / "s3"))))
        tiers = {"memory": {"medium": "Memory", "capacity": 4 * size}, "ssd": {"medium": "SSD", "capacity": 4 * size}}
        datasets = {"out": lake.dataset(access="ReadWrite", burstBufferPool=NAME)}
        stack = Stack(folder / "nodes", slaves=2, tiers=tiers, datasets=datasets)
        self._pool = Pool(stack, most=2, memory=2 * size, ramThreshold=size // 2, sweepInterval=f"{SWEEP_SECONDS}s")
        for part in (stack, self._pool):
            exits.enter_context(part)
        self._daemons = [*stack.roles, *self._pool.flushers, *self._pool.memcached]
        self._direct = s3_client(lake.link.url, KEY_ID, SECRET, max_pool_connections=SMALL_WRITERS)
        self._writer, self._reader = (slave.client(max_pool_connections=SMALL_WRITERS) for slave in stack.slaves)

    def large(self):
        options, lake, runs = self._options, self._lake, defaultdict(list)
        burst, mib = Burst(lake, options.objects, options.size * MIB, options.threads), options.objects * options.size
        peer, url = rclone(self._folder / "rclone", lake)
        self._exits.enter_context(peer)
        cached = s3_client(url, KEY_ID, SECRET)
        eventually(cached.list_buckets, retry=BotoCoreError)
        for rate in options.rates * options.repeat:
            lake.link.rate = rate * MIB
            runs[rate, "direct", "write"].append(mib / burst.write(self._direct, lake.bucket))
            runs[rate, "direct", "read"].append(mib / burst.read(self._direct, lake.bucket))
            burst.verify_and_delete()
            for mode in options.modes:
                self._enter(mode)
                before, began = self._cpu(), time.perf_counter()
                runs[rate, mode, "write"].append(mib / burst.write(self._writer, "out"))
                self._bld_ended = time.monotonic() if mode == "BLD" else self._bld_ended
                runs[rate, mode, "read"].append(mib / burst.read(self._reader, "out"))
                self._pool.wait_flushed(300)
                runs[rate, f"{mode} flushed", "write"].append(mib / (time.perf_counter() - began))
                runs[rate, mode, "cpu"].append((self._cpu() - before) / mib)
                burst.verify_and_delete()
            runs[rate, "rclone", "write"].append(mib / burst.write(cached, lake.bucket))
            burst.verify_and_delete()
        lake.link.rate = None
        figures = {what: median(values) for what, values in runs.items()}
        rows = [row for rate in options.rates for row in large_rows(figures, rate, options.modes)]
        return rows + (break_even(figures, options.rates) if "ALW" in options.modes else [])

    def small(self):
        count, lake, runs = self._options.small_objects, self._lake, []
        burst = Burst(lake, count, SMALL_SIZE, SMALL_WRITERS)
        self._enter("ALW")
        lake.link.latency = SMALL_LATENCY
        for _ in range(self._options.repeat):
            direct = burst.write(self._direct, lake.bucket)
            burst.verify_and_delete()
            before, began = self._cpu(), time.perf_counter()
            acknowledged = burst.write(self._writer, "out")
            self._pool.wait_flushed(300)
            runs.append((direct, acknowledged, time.perf_counter() - began, self._cpu() - before))
            burst.verify_and_delete()
        lake.link.latency = 0
        direct, acknowledged, flushed, cpu = map(median, zip(*runs, strict=True))

        def ratio(name, seconds, target):
            detail = f"{count / seconds:.0f} against {count / direct:.0f} a second"
            return Row(f"15 KiB PUTs {name}, over direct", direct / seconds, "x", target, detail)

        return [
            ratio("acknowledged", acknowledged, (">=", 0.9)),
            ratio("at the origin", flushed, None),
            Row("CPU time for each", cpu / count * 1000, " ms", ("<=", 3)),
        ]

    def _enter(self, mode):
        self._pool.configure(mode=mode)
        self._pool.wait_steady([0, 1])
        eventually(lambda: not self._pool.summary().notes)
        # The slaves read their configuration twice a second. BLD must see a new burst, so that it spills half.
        time.sleep(max(1, self._bld_ended + SWEEP_SECONDS + 0.5 - time.monotonic() if mode == "BLD" else 0))

    def _cpu(self):
        return sum(sum(psutil.Process(daemon.pid).cpu_times()[:2]) for daemon in self._daemons)


def large_rows(figures, rate, modes):
    def ratio(name, what, peer, way, target=None):
        ours, theirs = figures[rate, what, way], figures[rate, peer, way]
        detail = f"{ours:.0f} against {theirs:.0f} MiB/s"
        return Row(f"{name}, origin at {rate} MiB/s", ours / theirs, "x", target and (">=", target), detail)

    targets = WRITE_TARGETS.get(rate, {})
    rows = [ratio(f"{mode} write over direct", mode, "direct", "write", targets.get(mode)) for mode in modes]
    rows.append(ratio("rclone write-back over direct", "rclone", "direct", "write"))
    if "ALW" in modes:
        rows.append(
            ratio("ALW written, read back and at the origin, over a direct write", "ALW flushed", "direct", "write")
        )
        rows.append(ratio("ALW write over rclone write-back", "ALW", "rclone", "write"))
        cpu = figures[rate, "ALW", "cpu"] * 1000
        rows.append(Row(f"ALW's CPU time to write and read a MiB, origin at {rate} MiB/s", cpu, " ms"))
    target = READ_TARGETS.get(rate)
    return rows + [
        ratio(f"{mode} read from another node over direct", mode, "direct", "read", target) for mode in modes
    ]


def break_even(figures, rates):
    """Where ALW's ratio crosses 1, on a straight line between the logarithms of two measured rates."""
    direct = {rate: figures[rate, "direct", "write"] for rate in sorted(rates)}
    gains = [(speed, math.log(figures[rate, "ALW", "write"] / speed)) for rate, speed in direct.items()]
    for (slow, won), (fast, lost) in pairwise(gains):
        if won > 0 >= lost:
            detail = f"interpolated between direct writes at {slow:.0f} and {fast:.0f} MiB/s"
            crossing = slow * (fast / slow) ** (won / (won - lost))
            return [Row("ALW pays while the origin takes less than", crossing, " MiB/s", detail=detail)]
    return []


def main():
    cases = ["large", "small"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", choices=cases, action="append", help="default: both")
    parser.add_argument("--objects", type=int, default=16, help="in a large burst")
    parser.add_argument("--size", type=int, default=8, help="of each, in MiB")
    parser.add_argument("--threads", type=int, default=4, help="that write them")
    parser.add_argument("--rates", type=int, nargs="+", default=[25, 200], help="of the origin, in MiB/s")
    parser.add_argument("--modes", choices=MODES, nargs="+", default=MODES)
    parser.add_argument("--small-objects", type=int, default=1500)
    parser.add_argument("--repeat", type=int, default=3, help="runs of each way, of which the median counts")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as exits:
        bench = Bench(options, Path(folder), exits)
        rows = [row for case in options.only or cases for row in getattr(bench, case)()]
    report("burst", rows)


if __name__ == "__main__":
    main()
