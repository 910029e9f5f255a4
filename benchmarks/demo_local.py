"""The demo's job with no cluster: a master, three slaves and their agents, and a real S3 server behind a slow link."""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

from benchmarks.demo_report import LINK_RATE, PARALLELISM, QUERY, Run, by_source, say, show, tier_sizes
from tests.support.agent import Agent
from tests.support.origin import KEY_ID, SECRET, Lake, S3Server
from tests.support.processes import BIN, eventually
from tests.support.stack import KEY, Stack
from tierline.client import Client, Task, Worker
from tierline.messages import master

NODES = 3


def generate(lake: Lake, scale: float, parts: int) -> int:
    def write(part: int) -> int:
        options = [f"--scale-factor={scale}", f"--parts={parts}", f"--part={part + 1}"]
        data = subprocess.check_output([BIN / "tpchgen-cli", "parquet", "--tables=lineitem", "--stdout", *options])
        lake.put(key_of(part), data)
        return len(data)

    say(f"write TPC-H lineitem at scale {scale:g} to the origin, as {parts} Parquet files")
    with ThreadPoolExecutor(2) as threads:
        return sum(threads.map(write, range(parts)))


def key_of(part: int) -> str:
    return f"lineitem/part-{part:05d}.parquet"


def run_job(title: str, lake: Lake, endpoints: list[str]) -> Run:
    """One process for each file, which reads it at its own endpoint."""

    def read(part: int) -> dict:
        env = {name: value for name, value in os.environ.items() if not name.upper().endswith("_PROXY")}
        env = {name: value for name, value in env.items() if not name.startswith("AWS_")} | {
            "AWS_ENDPOINT_URL": endpoints[part],
            "AWS_ACCESS_KEY_ID": KEY_ID,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "BUCKET": lake.bucket,
            "JOB_COMPLETION_INDEX": str(part),
        }
        return json.loads(subprocess.check_output([sys.executable, QUERY], env=env))

    say(f"run the job: {title}")
    before, started = lake.link.body_bytes, time.monotonic()
    with ThreadPoolExecutor(PARALLELISM) as threads:
        results = list(threads.map(read, range(len(endpoints))))
    wall, served = time.monotonic() - started, Counter(origin=sum(one["bytes"] for one in results))
    return Run(title, wall, results, served, lake.link.body_bytes - before)


def cached_runs(stack: Stack, endpoints: dict[str, str], lake: Lake, parts: int) -> list[Run]:
    def served() -> Counter[str]:
        return by_source(stack.master.call(master.STATUS, master.StatusQuery()).traffic)

    def run_on(title: str, nodes: list[str]) -> Run:
        before = served()
        run = run_job(title, lake, [endpoints[node] for node in nodes])
        eventually(lambda: (served() - before).total() >= run.served.total())  # slaves report a moment later
        run.served = served() - before
        return run

    client = Client(stack.master.address, stack.prefetcher.address, KEY)
    eventually(lambda: len(stack.master.call(master.STATUS, master.StatusQuery()).slaves) == NODES)
    say("warm the cache")
    if (warmed := client.prefetch(f"s3://{lake.bucket}/lineitem/")).state != "Complete":
        sys.exit(f"The cache could not be warmed: {warmed.message}")
    tasks = [Task(str(part), [f"s3://{lake.bucket}/{key_of(part)}"]) for part in range(parts)]
    plan = client.assign(tasks, [Worker(node, node, slots=-(-parts // NODES)) for node in endpoints])
    # This one runs first, since the other may move data.
    placed = run_on("Cache, Tierline's placement", [plan[task.name] for task in tasks])
    blind = random.Random(0).sample([list(endpoints)[part % NODES] for part in range(parts)], parts)
    return [run_on("Cache, any node", blind), placed]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="TPC-H scale factor; 1 is about 220 MiB")
    parser.add_argument("--parts", type=int, default=6, help="files, and processes in the job")
    options = parser.parse_args()
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the children are ended too
    say("start an S3 server")
    with ExitStack() as exits:
        folder = Path(exits.enter_context(tempfile.TemporaryDirectory(prefix="tierline-demo-")))
        exits.enter_context(redirect_stdout(None))  # the stack would print its daemons' logs
        (folder / "s3").mkdir()
        lake = exits.enter_context(Lake(exits.enter_context(S3Server(folder / "s3"))))
        size = generate(lake, options.scale, options.parts)
        lake.link.rate = LINK_RATE
        direct = run_job("Origin", lake, [lake.link.url] * options.parts)
        memory, ssd = tier_sizes(size)
        tiers = {"memory": {"medium": "Memory", "capacity": memory}, "ssd": {"medium": "SSD", "capacity": ssd}}
        stack = Stack(folder / "cache", NODES, tiers, prefetcher=True, datasets={"tpch": lake.dataset()})
        slaves = exits.enter_context(stack).slaves
        agents = {slave.node: exits.enter_context(Agent(slave, lake.link.url)).endpoint for slave in slaves}
        runs = [direct, *cached_runs(stack, agents, lake, options.parts)]
    show(runs, size, "These nodes share one machine, so another node is hardly slower than one's own.")


if __name__ == "__main__":
    main()
