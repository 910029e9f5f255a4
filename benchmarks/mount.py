"""Warm reads through `tierline mount`, beside `rclone mount` on the same endpoint.

The files are in the memory tier of `tierline serve`, and each one's pages are dropped from the page cache as it is
opened. One reader takes a 128 MiB file in order; eight threads take 1,000 files of 100 KiB. Tierline's mount has its
defaults, so every open asks the endpoint. rclone keeps names and attributes for 10 minutes, and no data. Rounds take
turns, and the median counts.

Then `find` takes the size of 100,000 files in one folder. The folder is renamed at the origin and searched again, until
the mount has been shown three times as many names as it remembers.
"""

import argparse
import os
import random
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import psutil

from benchmarks import read_servers
from benchmarks.report import Row, report
from tests.support.mount import Mount, Mounted
from tests.support.processes import BIN
from tests.support.serve import KEY_ID, SECRET

KIB, MIB = 1024, 1024 * 1024
LARGE, LARGE_SIZE = "large", 128 * MIB
SMALL, SMALL_SIZE = [f"small/{number:04}" for number in range(1000)], 100 * KIB
THREADS = 8
NAMES, SEARCHES = 100_000, 4


def rclone(endpoint: str, folder: Path) -> Mounted:
    remote = {"TYPE": "s3", "PROVIDER": "Other", "ENDPOINT": endpoint, "REGION": "us-east-1"}
    remote |= {"ACCESS_KEY_ID": KEY_ID, "SECRET_ACCESS_KEY": SECRET}
    command = [BIN / "rclone", "mount", "cache:data", folder, "--config", folder.with_suffix(".conf"), "--read-only"]
    command += ["--vfs-cache-mode", "off", "--cache-dir", folder.with_suffix(".cache"), "--use-server-modtime"]
    command += ["--dir-cache-time", "10m", "--attr-timeout", "10m", "--no-checksum"]
    return Mounted(command, folder, {f"RCLONE_CONFIG_CACHE_{name}": value for name, value in remote.items()}, 1800)


def read(path: Path, buffer: bytearray) -> int:
    with open(path, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        size = sum(iter(lambda: file.readinto(buffer), 0))
        # Or the next open would pay for dropping them.
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return size


def sequential(folder: Path) -> float:
    return sum(read(folder / LARGE, bytearray(MIB)) for _ in range(2)) / MIB


def small_files(folder: Path) -> float:
    def work(names: list[str]) -> int:
        buffer = bytearray(128 * KIB)
        return sum(read(folder / name, buffer) for name in names * 2)

    with ThreadPoolExecutor(THREADS) as threads:
        return sum(threads.map(work, [SMALL[first::THREADS] for first in range(THREADS)])) / SMALL_SIZE


# For each: the work, which returns how much it read, its unit, and that unit's bytes.
WORKLOADS: dict[str, tuple[Callable[[Path], float], str, int]] = {
    "Sequential": (sequential, "MiB", MIB),
    "100 KiB files": (small_files, "files", SMALL_SIZE),
}


def cpu(pid: int) -> float:
    return sum(psutil.Process(pid).cpu_times()[:2])


def measure(folder: Path, rounds: int) -> list[Row]:
    origin = folder / "root/data"
    (origin / "small").mkdir(parents=True)
    (origin / LARGE).write_bytes(b"".join(random.Random(n).randbytes(MIB) for n in range(LARGE_SIZE // MIB)))
    for name in SMALL:
        (origin / name).write_bytes(random.Random(name).randbytes(SMALL_SIZE))
    runs = defaultdict(list)
    with ExitStack() as stack:
        serve = stack.enter_context(read_servers.tierline(folder / "serve", origin.parent, "Memory").process)
        mounts = {
            "tierline": stack.enter_context(Mount(serve.endpoint, "s3://data", folder / "tierline", limit=1800)),
            "rclone": stack.enter_context(rclone(serve.endpoint, folder / "rclone")),
        }
        for who, mount in mounts.items():
            for name in (LARGE, *SMALL):
                assert (mount / name).read_bytes() == (origin / name).read_bytes(), f"{who} gives a wrong {name}"
        fetched = serve.metric("tierline_slave_origin_bytes_total")
        for label, (work, _, unit_bytes) in WORKLOADS.items():
            for _ in range(rounds):
                for who, mount in mounts.items():
                    sent, used = serve.metric("tierline_s3_sent_bytes_total"), (cpu(mount.pid), cpu(serve.pid))
                    started, amount = time.perf_counter(), work(mount.folder)
                    rate = amount / (time.perf_counter() - started)
                    runs[label, who].append(
                        (rate, (cpu(mount.pid) - used[0]) / amount, (cpu(serve.pid) - used[1]) / amount)
                    )
                    sent = serve.metric("tierline_s3_sent_bytes_total") - sent
                    assert sent >= amount * unit_bytes, f"some of {who}'s reads came from the page cache"
        assert serve.metric("tierline_slave_origin_bytes_total") == fetched, "some reads were not warm"

    rows = []
    for label, (_, unit, _) in WORKLOADS.items():
        ours, theirs = ([median(column) for column in zip(*runs[label, who], strict=True)] for who in mounts)
        detail = f"{ours[0]:,.0f} against {theirs[0]:,.0f} {unit} a second"
        rows.append(Row(f"{label}, over rclone mount", ours[0] / theirs[0], "x", (">=", 2), detail))
        costs = (f"{1e6 * cost[1]:,.0f} + {1e6 * cost[2]:,.0f}" for cost in (ours, theirs))
        detail = f"{' against '.join(costs)} us in the mount + the slave, for each of the {unit}"
        rows.append(Row(f"{label}, rclone's CPU over ours", sum(theirs[1:]) / sum(ours[1:]), "x", detail=detail))
    return rows


def measure_names(folder: Path) -> list[Row]:
    (origin := folder / "root/data/0").mkdir(parents=True)
    for number in range(NAMES):
        (origin / f"{number:06}.jpg").write_bytes(b"x")

    def requests() -> float:
        kinds = ("GetObject", "HeadObject", "FileCall")
        return sum(serve.metric("tierline_s3_requests_total", operation=kind) for kind in kinds)

    costs, resident = [], []
    with (
        read_servers.tierline(folder / "serve", folder / "root", "Memory").process as serve,
        Mount(serve.endpoint, "s3://data", folder / "tierline", limit=1800) as mount,
    ):
        for search in range(SEARCHES):
            origin, before = origin.rename(origin.with_name(str(search))), requests()
            found = subprocess.check_output(["find", mount / origin.name, "-type", "f", "-size", "1c", "-printf", "."])
            assert len(found) == NAMES
            costs.append(requests() - before)
            resident.append(psutil.Process(mount.pid).memory_info().rss / MIB)
    counts = ", ".join(f"{cost:,.0f}" for cost in costs)
    memory = f"{', '.join(f'{size:.0f}' for size in resident)} MiB after each {NAMES:,} names"
    return [
        Row("find, requests for 1,000 names", 1000 * max(costs) / NAMES, "", ("<=", 1.1), f"{counts} requests"),
        Row("Memory, last search over second", resident[-1] / resident[1], "x", ("<=", 1.1), memory),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", choices=["reads", "names"])
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory(prefix="mount-") as folder:
        if options.only != "names":
            rows += measure(Path(folder, "reads"), options.rounds)
        if options.only != "reads":
            rows += measure_names(Path(folder, "names"))
    report("mount", rows)


if __name__ == "__main__":
    main()
