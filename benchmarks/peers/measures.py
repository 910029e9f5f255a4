"""The measures, each of which yields rows for one system. A figure is the median of its rounds."""

import random
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.client import HTTPException
from pathlib import Path
from statistics import median

from benchmarks import mount
from benchmarks.client import Client, Read
from benchmarks.peers.data import (
    COLD_LARGE,
    COLD_SIZE,
    COLD_SMALL,
    KIB,
    LARGE,
    LARGE_SIZE,
    MIB,
    ROUNDS,
    SMALL,
    SMALL_SIZE,
    content,
)
from benchmarks.peers.link import CloudLink
from benchmarks.peers.system import System
from tests.support.processes import eventually

Rows = Iterator[tuple[str, float]]
_MOUNTED_SMALL, _THREADS = SMALL[:1000], 8


def _ranges(size: int) -> list[Read]:
    choose = random.Random(size)
    starts = [choose.randrange(LARGE_SIZE // size) * size for _ in range(2000)]
    return [(choose.choice(LARGE), (start, start + size)) for start in starts]


# What is read, the size of a reply, and the connections.
_WARM_LOADS = {
    "Warm 4 KiB ranges, a second": (_ranges(4 * KIB), 4 * KIB, 8),
    "Warm 100 KiB objects, a second": ([(key, None) for key in SMALL], SMALL_SIZE, 8),
    "Warm 1 MiB ranges, MiB/s": (_ranges(MIB), MIB, 8),
    "Warm 128 MiB objects, MiB/s": ([(key, None) for key in LARGE], LARGE_SIZE, 2),
}


def everything(system: System, link: CloudLink, with_cold: bool) -> Rows:
    def serves() -> bool:
        return all(process.wait_ready() for process in system.processes) and client.get("ready") == b"ready"

    def is_filled() -> bool:
        """JuiceFS skips blocks that come faster than it can store them."""
        before = link.settled_bytes()
        client.read(LARGE, content, 2)
        client.read(SMALL, content, 32)
        return link.settled_bytes() == before

    link.slow(False)
    system.prepare()
    started, client = time.perf_counter(), system.start()
    eventually(serves, timeout=400, retry=(AssertionError, OSError, HTTPException))
    yield "From its start to the first object, s", time.perf_counter() - started
    yield "Memory then, MiB", system.memory()
    # This also warms the code that reads cold.
    client.list_folder("small", SMALL)
    eventually(is_filled, timeout=400, retry=())
    if with_cold:
        yield from cold(client, link)
    system.after_filling()
    eventually(serves, timeout=400, retry=(AssertionError, OSError, HTTPException))
    yield from _warm(system, client, link)
    yield "Memory with all of it cached, MiB", system.memory()
    with system.mount() as mounted:
        yield from _files(mounted.folder, system.warm_up, link)


def cold(client: Client, link: CloudLink) -> Rows:
    def seconds(keys: list[str], connections: int) -> float:
        link.settled_bytes()
        return client.read(keys, content, connections)

    link.slow(True)
    yield "Cold 256 MiB in one GET, MiB/s", COLD_SIZE / MIB / median(seconds([key], 1) for key in COLD_LARGE)
    yield "Cold 100 KiB objects, 8 at once, a second", median(len(keys) / seconds(keys, 8) for keys in COLD_SMALL)
    yield "A second listing of 5,000 keys, ms", 1000 * median(client.list_folder("small", SMALL) for _ in range(ROUNDS))


@contextmanager
def _from_the_cache(link: CloudLink) -> Iterator[None]:
    before = link.settled_bytes()
    yield
    assert (fetched := link.settled_bytes() - before) < SMALL_SIZE, f"warm reads took {fetched} bytes from the origin"


def _warm(system: System, client: Client, link: CloudLink) -> Rows:
    for row, (reads, size, connections) in _WARM_LOADS.items():
        script, rates, costs = client.script(system.folder / "reads.lua", reads), [], []
        client.wrk(script, connections, system.warm_up if size <= MIB else 1)
        with _from_the_cache(link):
            for _ in range(ROUNDS):
                before = system.cpu()
                replies, received, seconds = client.wrk(script, connections, 2)
                assert 0 < replies * size <= received <= (replies + connections) * (size + 2 * KIB), "wrong lengths"
                rates.append((replies if size < MIB else received / MIB) / seconds)
                costs.append((system.cpu() - before) / replies)
            key, span = reads[-1]
            assert client.get(key, span) == bytes(content(key)[slice(*span or (None,))]), f"{key} is wrong"
        yield row, median(rates)
        if size == 4 * KIB:
            yield "The servers' CPU for each, µs", 1e6 * median(costs)


def _files(folder: Path, warm_up: int, link: CloudLink) -> Rows:
    def sequential(key: str) -> float:
        started = time.perf_counter()
        return mount.read(folder / key, bytearray(MIB)) / MIB / (time.perf_counter() - started)

    for key in (*LARGE, *_MOUNTED_SMALL):
        assert (folder / key).read_bytes() == bytes(content(key)), f"the file {key} is wrong"
    _small_files(folder, warm_up)
    with _from_the_cache(link):
        rates = median(map(sequential, LARGE * ROUNDS)), median(_small_files(folder, 2) for _ in range(ROUNDS))
    yield "Mounted, warm, in order, MiB/s", rates[0]
    yield "Mounted, warm, 100 KiB files, 8 threads, a second", rates[1]


def _small_files(folder: Path, seconds: int) -> float:
    def work(first: int) -> int:
        keys, buffer, count = _MOUNTED_SMALL[first::_THREADS], bytearray(128 * KIB), 0
        while time.perf_counter() < started + seconds:
            assert mount.read(folder / keys[count % len(keys)], buffer) == SMALL_SIZE
            count += 1
        return count

    started = time.perf_counter()
    with ThreadPoolExecutor(_THREADS) as threads:
        return sum(threads.map(work, range(_THREADS))) / (time.perf_counter() - started)
