"""Signed warm range reads from `tierline serve`, beside an nginx slice cache and `rclone serve s3`; then a cold read.

Each server has one core and wrk has another. All get the same requests: 2,000 different signed ranges of one
256 MiB object, over 8 connections. nginx checks no signature. Rounds take turns, and the median counts.
"""

import argparse
import os
import random
import subprocess
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import psutil

from benchmarks import read_servers
from benchmarks.client import Client
from benchmarks.cloud import directly
from benchmarks.read_servers import Server
from benchmarks.report import Row, report
from tests.support.origin import Lake, S3Server
from tests.support.processes import eventually
from tests.support.serve import Serve, origin_secret, resource

MIB = 1024 * 1024
SIZES = {"4 KiB": 4096, "1 MiB": MIB, "8 MiB": 8 * MIB}
OBJECT_SIZE = 256 * MIB
LINK_RATE = 50 * MIB


def warm(server: Server, data: bytes) -> None:
    client = Client(server.url, "/data")
    for _ in range(2):
        assert eventually(lambda: client.get("object")) == data, f"{server.name} is wrong"
    for size in SIZES.values():
        assert client.get("object", (size, 2 * size)) == data[size : 2 * size], f"{server.name} gives a wrong range"


def write_script(path: Path, server: Server, size: int) -> Path:
    choose = random.Random(size)
    starts = [choose.randrange(OBJECT_SIZE // size) * size for _ in range(2000)]
    return Client(server.url, "/data").script(path, [("object", (start, start + size)) for start in starts])


def family(server: Server) -> list[psutil.Process]:
    parent = psutil.Process(server.process.pid)
    return [parent, *parent.children(recursive=True)]


def load(server: Server, script: Path, seconds: int, cores: list[int]) -> tuple[float, float]:
    """Requests a second, and the server's CPU seconds for each."""

    def cpu() -> float:
        return sum(sum(process.cpu_times()[:2]) for process in family(server))

    for process in family(server):
        subprocess.run(["taskset", "-apc", str(cores[0]), str(process.pid)], check=True, capture_output=True)
    before = cpu()
    count, _, seconds = Client(server.url, "/data").wrk(script, 8, seconds, cores[-1])
    assert count, f"{server.name} finished no request; is the machine busy?"
    return count / seconds, (cpu() - before) / count


def origin_bytes(servers: list[Server]) -> float:
    ours = [server.process for server in servers if isinstance(server.process, Serve)]
    return sum(serve.metric("tierline_slave_origin_bytes_total") for serve in ours)


def warm_reads(folder: Path, seconds: int, rounds: int) -> list[Row]:
    root, data = folder / "root", b"".join(random.Random(n).randbytes(MIB) for n in range(OBJECT_SIZE // MIB))
    (root / "data").mkdir(parents=True)
    (root / "data" / "object").write_bytes(data)
    servers = [
        read_servers.tierline(folder / "memory", root, "Memory"),
        read_servers.tierline(folder / "disk", root, "SSD"),
        read_servers.nginx(folder / "nginx", root),
        read_servers.rclone(folder / "rclone", root),
    ]
    cores, runs = sorted(os.sched_getaffinity(0)), defaultdict(list)
    with ExitStack() as stack:
        for server in servers:
            stack.enter_context(server.process)
            warm(server, data)
        os.sync()
        fetched = origin_bytes(servers)
        for label, size in SIZES.items():
            print(f"Reading {label} ranges...", flush=True)
            scripts = [write_script(folder / f"{server.name}.lua", server, size) for server in servers]
            for _ in range(rounds):
                for server, script in zip(servers, scripts, strict=True):
                    runs[server.name, label].append(load(server, script, seconds, cores))
        assert origin_bytes(servers) == fetched, "some reads were not warm"
    rates = {run: median(rate for rate, _ in results) for run, results in runs.items()}
    costs = {run: median(cost for _, cost in results) for run, results in runs.items()}

    def ratio(tier: str, label: str, peer: str, target: float | None) -> Row:
        detail = f"{rates[tier, label]:,.0f} against {rates[peer, label]:,.0f} a second"
        measure = f"{tier.capitalize()} tier, {label} ranges, over {'the memory tier' if peer == 'memory' else peer}"
        return Row(measure, rates[tier, label] / rates[peer, label], "x", target and (">=", target), detail)

    rows = [ratio("memory", label, "nginx", 0.7 if label == "4 KiB" else 1.0) for label in SIZES]
    rows += [ratio("memory", label, "rclone", 3.0 if label == "4 KiB" else None) for label in SIZES]
    rows += [ratio("disk", label, "memory", 0.6) for label in SIZES]
    for (name, label), rate in rates.items():
        detail = f"{rate * SIZES[label] / MIB:,.0f} MiB/s; {costs[name, label] * 1e6:,.0f} us of server CPU each"
        rows.append(Row(f"{name}, {label}", rate, "/s", detail=detail))
    return rows


def cold_read(folder: Path, rounds: int) -> Row:
    print("Reading cold objects...", flush=True)
    data, seconds = random.Random(2).randbytes(128 * MIB), defaultdict(list)
    (folder / "origin").mkdir()
    with S3Server(folder / "origin") as server, Lake(server, LINK_RATE) as lake:
        tier = resource("CacheTier", "tier", medium="Memory", capacity="1Gi")
        with Serve(folder / "cold", tier, resource("Dataset", "data", **lake.spec()), origin_secret()) as serve:
            ways = {"direct": directly(lake), "cold": Client(serve.endpoint, "/data")}
            for number in range(rounds):
                lake.put(f"object-{number}", data)
                for way, client in ways.items():
                    seconds[way].append(client.read([f"object-{number}"], lambda _: data))
    cold, direct = (len(data) / MIB / median(seconds[way]) for way in ("cold", "direct"))
    detail = f"{cold:.1f} against {direct:.1f} MiB/s, on a link of {LINK_RATE // MIB} MiB/s"
    return Row("Cold read of 128 MiB, over reading the origin", cold / direct, "x", (">=", 0.9), detail)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=1, help="the length of one run of wrk")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", choices=["warm", "cold"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="reads-") as folder:
        rows = [] if options.only == "cold" else warm_reads(Path(folder), options.seconds, options.rounds)
        if options.only != "warm":
            rows.append(cold_read(Path(folder), min(options.rounds, 3)))
    report("reads", rows)


if __name__ == "__main__":
    main()
