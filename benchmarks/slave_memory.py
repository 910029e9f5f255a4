"""A slave's memory outside its memory tier: idle, and with many cached objects and many slow readers.

The figures are the process's resident memory less the bytes that its memory tier holds. The page cache is not
counted, since the kernel takes it back.
"""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

from benchmarks.report import Row, report
from tests.integration.slave.helpers import KIB, MIB, load, send_get
from tests.support.origin import folder_dataset
from tests.support.stack import Stack

OBJECT_SIZE = KIB
# Each reader has its own stretch of one sparse file, so that they share nothing.
STRETCH = 64 * MIB


def outside_tier(slave) -> float:
    held = slave.metric("tierline_slave_tier_used_bytes", tier="memory")
    return (psutil.Process(slave.pid).memory_info().rss - held) / MIB


def make_origin(folder: Path, objects: int, readers: int) -> list[str]:
    keys = [f"images/class-{number // 1000:04d}/sample-{number:08d}.jpg" for number in range(objects)]
    for key in keys[::1000]:
        (folder / key).parent.mkdir(parents=True)
    for key in keys:
        (folder / key).write_bytes(key.encode().ljust(OBJECT_SIZE))
    with (folder / "huge").open("wb") as file:
        file.truncate(readers * STRETCH)
    return keys


def peak_with_readers(slave, readers: int, seconds: float) -> float:
    """Each reader takes 64 KiB ten times a second at most."""
    ranges = [f"bytes={number * STRETCH}-{(number + 1) * STRETCH - 1}" for number in range(readers)]
    connections = [send_get(slave, "data", "huge", {"Range": wanted}, receive_buffer=64 * KIB) for wanted in ranges]
    deadline, peak = time.monotonic() + seconds, 0.0

    def read_slowly(connection) -> None:
        reply = connection.getresponse()
        assert reply.status == 206
        while time.monotonic() < deadline and reply.read(64 * KIB):
            time.sleep(0.1)

    with ThreadPoolExecutor(readers) as threads:
        reading = [threads.submit(read_slowly, connection) for connection in connections]
        while not all(future.done() for future in reading):
            peak = max(peak, outside_tier(slave))
            time.sleep(0.1)
    for future in reading:
        future.result()
    return peak


def measure(folder: Path, keys: list[str], tier: str, medium: str, options: argparse.Namespace) -> list[Row]:
    tiers = {tier: {"medium": medium, "capacity": options.capacity}}
    # Pinned, so that the readers cannot push the small objects out; never stale, so that all metadata stays too.
    dataset = folder_dataset(folder / "origin", maxStaleness="1h", warm=[{"prefix": "images/", "pin": True}])
    with Stack(folder / tier, tiers=tiers, datasets={"data": dataset}) as stack:
        [slave] = stack.slaves
        idle = outside_tier(slave)
        for start in range(0, len(keys), 1000):
            load(slave, "data", *keys[start : start + 1000], tier=tier)
        cached, filled = slave.metric("tierline_slave_tier_blocks"), outside_tier(slave)
        if cached != len(keys):
            raise SystemExit(f"only {cached:,.0f} objects fit; raise --capacity")
        peak = peak_with_readers(slave, options.readers, options.seconds)
    busy = f"{len(keys):,} objects and {options.readers} readers"
    return [
        Row(f"{medium} tier, idle", idle, " MiB", ("<", 150)),
        Row(f"{medium} tier, {busy}", peak, " MiB", ("<", 400), f"peak; {filled:.0f} MiB before the readers came"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=100_000)
    parser.add_argument("--readers", type=int, default=300)
    parser.add_argument("--seconds", type=float, default=15, help="how long the readers read")
    parser.add_argument("--capacity", default="512Mi", help="of the tier")
    parser.add_argument("--medium", choices=["Memory", "SSD"], action="append", help="default: Memory; may be repeated")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        keys = make_origin(folder / "origin", options.objects, options.readers)
        media = dict.fromkeys(options.medium or ["Memory"])
        rows = [row for medium in media for row in measure(folder, keys, medium.lower(), medium, options)]
    report("slave_memory", rows)


if __name__ == "__main__":
    main()
