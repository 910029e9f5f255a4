"""A burst of writes that fits the buffer, and reading it back on another node, at two origin rates.

The peers are writing straight to the origin, and `rclone serve s3` with its write-back cache, which keeps one copy
and does not sync it. One client sends the same objects to each, and every byte is checked at the origin.
"""

import argparse
import random
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from botocore.exceptions import BotoCoreError

from benchmarks.report import Row, report
from tests.support.clients import read, s3_client
from tests.support.origin import KEY_ID, SECRET, Lake, S3Server
from tests.support.pool import NAME, Pool
from tests.support.processes import BIN, Process, eventually, free_port
from tests.support.stack import Stack

MIB = 1024 * 1024
MODES = ("ALW", "ADW", "BLD")
TARGET_RATE = 25
WRITE_TARGETS = {"ALW": 3.0, "ADW": 0.85, "BLD": 0.85}
READ_TARGET = 8.0
SWEEP_SECONDS = 5


class Burst:
    def __init__(self, lake, objects, size, threads):
        self._lake, self._threads = lake, threads
        self._bodies = [random.Random(number).randbytes(size) for number in range(objects)]
        self._runs = 0

    def write(self, client, bucket):
        """MiB/s until the last acknowledgement, under keys that no earlier run has used."""
        self._runs += 1
        return self._timed(lambda key, body: client.put_object(Bucket=bucket, Key=key, Body=body))

    def read(self, client, bucket):
        def check(key, body):
            assert read(client, bucket, key) == body, f"{key} reads back wrong"

        return self._timed(check)

    def verify_and_delete(self):
        for key, body in self._objects():
            eventually(lambda key=key, body=body: self._lake.get(key) == body, timeout=300, interval=0.3)
            self._lake.delete(key)

    def _objects(self):
        return [(f"run-{self._runs}/{number}", body) for number, body in enumerate(self._bodies)]

    def _timed(self, action):
        with ThreadPoolExecutor(self._threads) as threads:
            began = time.perf_counter()
            list(threads.map(lambda pair: action(*pair), self._objects()))
            return sum(map(len, self._bodies)) / MIB / (time.perf_counter() - began)


def rclone(folder, lake):
    address = f"127.0.0.1:{free_port()}"
    command = [BIN / "rclone", "serve", "s3", "lake:", "--addr", address, "--auth-key", f"{KEY_ID},{SECRET}"]
    command += ["--config", folder / "rclone.conf", "--vfs-cache-mode", "writes", "--cache-dir", folder]
    remote = {"TYPE": "s3", "PROVIDER": "SeaweedFS", "ENDPOINT": lake.link.url, "REGION": "us-east-1"}
    remote |= {"ACCESS_KEY_ID": KEY_ID, "SECRET_ACCESS_KEY": SECRET}
    env = {f"RCLONE_CONFIG_LAKE_{name}": value for name, value in remote.items()}
    return Process([*command, "--vfs-write-back", "1s"], folder / "log", env=env), f"http://{address}"


def measure(options, folder, stack):
    """MiB/s by (origin rate, what, "write" or "read"), one figure a run."""
    size = options.objects * options.size * MIB
    (folder / "s3").mkdir()
    lake = stack.enter_context(Lake(stack.enter_context(S3Server(folder / "s3"))))
    tiers = {"memory": {"medium": "Memory", "capacity": 4 * size}, "ssd": {"medium": "SSD", "capacity": 4 * size}}
    datasets = {"out": lake.dataset(access="ReadWrite", burstBufferPool=NAME)}
    daemons = Stack(folder / "nodes", slaves=2, tiers=tiers, datasets=datasets)
    pool = Pool(daemons, most=2, memory=2 * size, ramThreshold=size // 2, sweepInterval=f"{SWEEP_SECONDS}s")
    peer, peer_url = rclone(folder / "rclone", lake)
    for part in (daemons, pool, peer):
        stack.enter_context(part)
    direct, cached = (s3_client(url, KEY_ID, SECRET) for url in (lake.link.url, peer_url))
    eventually(cached.list_buckets, retry=BotoCoreError)
    writer, reader = (slave.s3 for slave in daemons.slaves)
    burst, rates = Burst(lake, options.objects, options.size * MIB, options.threads), defaultdict(list)

    for rate in options.rates:
        lake.link.rate = rate * MIB
        rates[rate, "direct", "write"].append(burst.write(direct, lake.bucket))
        rates[rate, "direct", "read"].append(burst.read(direct, lake.bucket))
        burst.verify_and_delete()
        rates[rate, "rclone", "write"].append(burst.write(cached, lake.bucket))
        burst.verify_and_delete()
    for mode in MODES:
        pool.configure(mode=mode)
        pool.wait_steady([0, 1])
        eventually(lambda: not pool.summary().notes)
        for rate in options.rates * options.repeat:
            time.sleep(SWEEP_SECONDS + 0.5 if mode == "BLD" else 0)  # so that it sees a new burst, and spills half
            lake.link.rate = rate * MIB
            rates[rate, mode, "write"].append(burst.write(writer, "out"))
            rates[rate, mode, "read"].append(burst.read(reader, "out"))
            pool.wait_flushed(300)
            burst.verify_and_delete()
    return {what: median(figures) for what, figures in rates.items()}


def rows(rates, rate):
    def ratio(name, what, peer, way, target):
        ours, theirs = rates[rate, what, way], rates[rate, peer, way]
        bound = (">=", target) if target and rate == TARGET_RATE else None
        return Row(
            f"{name}, origin at {rate} MiB/s", ours / theirs, "x", bound, f"{ours:.0f} against {theirs:.0f} MiB/s"
        )

    return [
        *(ratio(f"{mode} write over direct", mode, "direct", "write", WRITE_TARGETS[mode]) for mode in MODES),
        ratio("rclone write-back over direct", "rclone", "direct", "write", None),
        ratio("ALW write over rclone write-back", "ALW", "rclone", "write", None),
        *(ratio(f"{mode} read from another node over direct", mode, "direct", "read", READ_TARGET) for mode in MODES),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=16)
    parser.add_argument("--size", type=int, default=8, help="of each object, in MiB")
    parser.add_argument("--threads", type=int, default=4, help="of the client")
    parser.add_argument("--rates", type=int, nargs="+", default=[TARGET_RATE, 200], help="of the origin, in MiB/s")
    parser.add_argument("--repeat", type=int, default=3, help="runs of each mode, of which the median counts")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        rates = measure(options, Path(folder), stack)
    report("burst", [row for rate in options.rates for row in rows(rates, rate)])


if __name__ == "__main__":
    main()
