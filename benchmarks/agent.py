"""Reads through the agent, from a memory tier. Client, agent, slave and origin share the machine.

`origin`: against reading an origin that takes 30 ms a request and sends 50 MiB/s a connection. One connection reads,
and every byte is checked. Each round has a Dataset of its own, so that it starts cold.
`slave`: boto3 and pyarrow with a long `maxStaleness`, against the same reads straight from the slave.

The ways take turns in rounds, and each figure is the median of the rounds' ratios.
"""

import argparse
import io
import random
import socket
import statistics
import tempfile
import time
from functools import partial
from pathlib import Path

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow.fs import S3FileSystem

from benchmarks.client import Client
from benchmarks.cloud import directly, noise
from benchmarks.report import Row, report
from tests.integration.slave.helpers import add_dataset
from tests.support.agent import Agent
from tests.support.clients import read, s3_client
from tests.support.origin import Lake, S3Server
from tests.support.processes import eventually
from tests.support.stack import KEY, Stack

KIB, MIB = 1024, 1024 * 1024
SIZES = {"64 KiB": 64 * KIB, "1 MiB": MIB, "16 MiB": 16 * MIB}
TIERS = {"memory": {"medium": "Memory", "capacity": "512Mi"}}
# How many objects, their size, and the target when warm with the defaults.
WORKLOADS = {"100 KB": (60, 100_000, 0.95), "3 MB": (12, 3_000_000, 1), "64 MiB": (2, 64 * MIB, 5)}


def fill(lake) -> None:
    chance = random.Random(1)
    for size in SIZES.values():
        lake.put(f"sales/{size}", chance.randbytes(size))
    columns = {
        name: pa.Array.from_buffers(pa.int64(), MIB, [None, pa.py_buffer(chance.randbytes(8 * MIB))]) for name in "abcd"
    }
    pq.write_table(pa.table(columns), parquet := io.BytesIO(), row_group_size=MIB // 4)
    lake.put("sales/table", parquet.getvalue())


def readers(endpoint: str, bucket: str, prefix: str) -> dict:
    s3 = s3_client(endpoint, "pod", KEY)
    files = S3FileSystem(endpoint_override=endpoint, access_key="pod", secret_key=KEY, region="us-east-1")

    def whole(key: str) -> None:
        with files.open_input_file(f"{bucket}/{key}") as file:
            file.read_buffer()

    return {
        **{f"boto3, {name}": partial(read, s3, bucket, f"{prefix}{size}") for name, size in SIZES.items()},
        **{f"pyarrow, {name}": partial(whole, f"{prefix}{size}") for name, size in SIZES.items()},
        "pyarrow, a 32 MiB Parquet table": partial(pq.read_table, f"{bucket}/{prefix}table", filesystem=files),
    }


def rate(step, seconds: float) -> tuple[float, int]:
    began, count = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - began) < seconds:
        step()
        count += 1
    return count / elapsed, count


def compare(name: str, direct, through, agent: psutil.Process, rounds: int, seconds: float) -> Row:
    direct(), through()
    before = sum(agent.cpu_times()[:2])
    pairs = [(rate(direct, seconds), rate(through, seconds)) for _ in range(rounds)]
    cpu = (sum(agent.cpu_times()[:2]) - before) / sum(ours[1] for _, ours in pairs)
    theirs, ours = (statistics.median(pair[side][0] for pair in pairs) for side in (0, 1))
    detail = f"{ours:,.0f} against {theirs:,.0f} a second; {cpu * 1e6:,.0f} µs of the agent's CPU each"
    return Row(name, statistics.median(b[0] / a[0] for a, b in pairs), "x", (">=", 0.85), detail)


def against_origin(stack: Stack, lake: Lake, options: argparse.Namespace) -> list[Row]:
    rows, link = [], lake.link
    for name, (count, size, target) in WORKLOADS.items():
        keys, data = [f"origin/{size}/{n}" for n in range(count)], noise(size)
        for key in keys:
            lake.put(key, data(key))
        link.latency, link.connection_rate = 0.03, 50 * MIB
        for staleness in ("0s", "1h"):
            rounds = [a_round(stack, lake, staleness, keys, data) for _ in range(options.cold_rounds)]
            cold, warm, requests, body = map(statistics.median, zip(*rounds, strict=True))
            detail = f"{requests / count:.2f} origin requests each, and {body:,.0f} bytes of body in all"
            rows.append(Row(f"{name}, maxStaleness {staleness}, cold", cold, "x", (">=", 0.85)))
            rows.append(Row(f"{name}, maxStaleness {staleness}, warm", warm, "x", (">=", target), detail))
    link.latency, link.connection_rate = 0.0, None
    return rows


def a_round(stack: Stack, lake: Lake, staleness: str, keys: list[str], data) -> tuple[float, float, int, int]:
    """The cold and the warm ratio, and what the warm pass cost the origin."""
    add_dataset(stack, lake.dataset("origin/", maxStaleness=staleness))
    with Agent(stack.slaves[0], lake.link.url) as agent:
        client, link = Client(agent.endpoint, f"/{lake.bucket}"), lake.link
        direct, cold = directly(lake).read(keys, data), client.read(keys, data)
        eventually(lambda: not stack.slaves[0].metric("tierline_slave_transit_bytes"))
        requests, body = len(link.requests), link.body_bytes
        warm = client.read(keys, data)
        return direct / cold, direct / warm, len(link.requests) - requests, link.body_bytes - body


def against_slave(stack: Stack, lake: Lake, options: argparse.Namespace) -> list[Row]:
    fill(lake)
    bucket = add_dataset(stack, lake.dataset("sales/", maxStaleness="1h"))
    [slave], began = stack.slaves, time.perf_counter()
    agent = Agent(slave, lake.link.url).start(wait=False)
    try:
        eventually(lambda: not socket.create_connection(("127.0.0.1", agent.port)).close(), interval=0.01)
        agent.wait_ready()
        process = psutil.Process(agent.pid)
        started = f"{sum(process.cpu_times()[:2]):.2f} s of CPU"
        rows = [Row("From its start to its first answer", time.perf_counter() - began, " s", ("<", 1.5), started)]
        direct, through = readers(slave.endpoint, bucket, ""), readers(agent.endpoint, lake.bucket, "sales/")
        rows += [
            compare(name, direct[name], through[name], process, options.rounds, options.seconds) for name in direct
        ]
        return [*rows, Row("The agent's resident memory", process.memory_info().rss / MIB, " MiB", ("<", 64))]
    finally:
        agent.kill()


def main() -> None:
    cases = {"origin": against_origin, "slave": against_slave}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", choices=cases, action="append", help="default: both")
    parser.add_argument("--cold-rounds", type=int, default=3, help="of origin")
    parser.add_argument("--rounds", type=int, default=11, help="of slave")
    parser.add_argument("--seconds", type=float, default=0.3, help="of one way in one round of slave")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as scratch,
        S3Server(Path(scratch)) as server,
        Lake(server) as lake,
        Stack(Path(scratch, "stack"), tiers=TIERS) as stack,
    ):
        rows = [row for case in options.only or cases for row in cases[case](stack, lake, options)]
    report("agent", rows)


if __name__ == "__main__":
    main()
