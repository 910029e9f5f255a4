"""The CPU that `tierline serve` and its Memcached spend on large ALW writes, flush included.

Four boto3 clients put objects, and SeaweedFS is the origin. The unit is one MD5 of the same bytes, which no S3 server
can avoid. The median round counts.
"""

import argparse
import hashlib
import random
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

import psutil

from benchmarks.report import Row, report
from benchmarks.throughput import MIB, thread_seconds
from tests.support.origin import Lake, S3Server
from tests.support.processes import eventually
from tests.support.serve import Serve, origin_secret, resource

WRITERS = 4


def one_round(serve: Serve, lake: Lake, name: str, data: bytes) -> tuple[float, float]:
    """The CPU of all threads, and of the busiest."""
    began = time.thread_time()
    etag = hashlib.md5(data).hexdigest()
    unit = WRITERS * (time.thread_time() - began)
    pids, keys = [serve.pid, *(one.pid for one in psutil.Process(serve.pid).children())], range(WRITERS)
    before = thread_seconds(pids)
    with ThreadPoolExecutor(WRITERS) as writers:
        list(writers.map(lambda key: serve.s3.put_object(Bucket="out", Key=f"{name}/{key}", Body=data), keys))
    eventually(lambda: not serve.metric("tierline_buffer_unflushed_objects"), timeout=300, interval=0.5)
    spent = [seconds - before.get(task, 0) for task, seconds in thread_seconds(pids).items()]
    assert {lake.client.head_object(Bucket=lake.bucket, Key=f"{name}/{key}")["ETag"] for key in keys} == {f'"{etag}"'}
    return sum(spent) / unit, max(spent) / unit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--size", type=int, default=96, help="MiB in each object")
    options = parser.parse_args()
    data = random.Random(0).randbytes(options.size * MIB)
    with tempfile.TemporaryDirectory() as folder, S3Server(Path(folder)) as server, Lake(server) as lake:
        spec = lake.spec(access="ReadWrite", burstBufferPool="fast")
        spec["origin"]["s3"]["endpoint"] = server.url
        tier = resource("CacheTier", "tier", medium="Memory", capacity="256Mi")
        pool = resource("BurstBufferPool", "fast", mode="ALW", memory="128Mi")
        with Serve(Path(folder, "serve"), tier, pool, origin_secret(), resource("Dataset", "out", **spec)) as serve:
            rounds = [one_round(serve, lake, str(number), data) for number in range(options.rounds + 1)][1:]
    total, serial = map(median, zip(*rounds, strict=True))
    rows = [Row("CPU, in MD5s of the bytes", total, "", ("<=", 4.5))]
    report("large_writes", [*rows, Row("Of that, in the busiest thread", 100 * serial / total, "%", ("<=", 25))])


if __name__ == "__main__":
    main()
