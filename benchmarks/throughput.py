"""Bytes for each CPU second of all the daemons, beside an nginx slice cache and JuiceFS: cold, warm, and from a peer.

The origin is nginx over TLS, whose own CPU is not counted. Eight clients read whole objects by presigned URL and check
each one's CRC. Tierline is a master and two slaves with a disk tier each, and `maxStaleness` is an hour. Of the two
nginx, the second reads from the first over TLS. JuiceFS's gateway has no peers, and reads the same origin once the data
is there in its format. Rounds take turns, with new keys, and the median counts.
"""

import argparse
import getpass
import os
import random
import shutil
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path
from statistics import median
from typing import NamedTuple
from urllib.parse import urlsplit

import psutil
from awscrt.checksums import crc32c
from botocore.exceptions import BotoCoreError, ClientError

from benchmarks.peers import juicefs
from benchmarks.read_servers import Nginx
from benchmarks.report import Row, report
from tests.support.clients import NO_RETRIES, s3_client
from tests.support.identity import certificate
from tests.support.processes import eventually, free_port
from tests.support.serve import KEY_ID, SECRET
from tests.support.stack import Stack
from tierline.messages import master
from tierline.slave.read.in_flight import USUAL_MEMORY

MIB = 1024 * 1024
CLIENTS = 8
PATHS = ("cold", "warm", "from a peer")
TARGETS = {"large": (1.2, 0.9, 0.8), "small": (0.2, 0.3, 0.5)}

_NGINX = """
daemon off; user {user}; worker_processes 1; pid {state}/pid; error_log stderr;
events {{ worker_connections 1024; }}
http {{
  access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000;
  client_body_temp_path {state}/1; proxy_temp_path {state}/2; fastcgi_temp_path {state}/3;
  uwsgi_temp_path {state}/4; scgi_temp_path {state}/5;
  ssl_certificate {folder}/tls.crt; ssl_certificate_key {folder}/tls.key; ssl_protocols TLSv1.3;
  proxy_cache_path {state}/cache keys_zone=slices:16m use_temp_path=off;
  upstream below {{ server 127.0.0.1:{below}; keepalive 64; keepalive_requests 100000000; }}
  server {{
    listen 127.0.0.1:{port}; listen 127.0.0.1:{tls_port} ssl;
    location = /ready {{ return 200; }}
    location / {{ {serve} }}
  }}
}}
"""
_PROXY = """proxy_pass https://below; proxy_http_version 1.1; proxy_set_header Connection "";
  proxy_ssl_protocols TLSv1.3; proxy_buffer_size 64k; proxy_buffers 16 64k; proxy_max_temp_file_size 0;"""
_SLICES = """slice 1m; proxy_set_header Range $slice_range;
  proxy_cache slices; proxy_cache_key $uri$slice_range; proxy_cache_valid 200 206 1h;"""
# JuiceFS's gateway stores its settings there.
_TAKES_WRITES = "dav_methods PUT DELETE; create_full_put_path on;"


class Cache(NamedTuple):
    name: str
    pids: list[int]
    # Takes a node's number and a key.
    url: Callable[[int, str], str]
    # Returns once the first node has stored that many bytes, and the second could find them.
    settle: Callable[[int], object]
    empty: Callable[[], object]
    # Takes a folder of the origin, before it is read.
    prepare: Callable[[Path], object] = lambda _: None
    paths: tuple[str, ...] = PATHS


class Cost(NamedTuple):
    cpu: float
    # Of the busiest thread.
    thread: float
    wall: float


def start_nginx(exits: ExitStack, state: Path, serve: str, below: int = 1) -> tuple[Nginx, int, int]:
    """The process, its plain port and its TLS port."""
    port, tls_port = free_port(), free_port()
    places = {"state": state, "folder": state.parent, "port": port, "tls_port": tls_port, "below": below}
    settings = _NGINX.format(user=getpass.getuser(), serve=serve, **places)
    return exits.enter_context(Nginx(state, settings, port)), port, tls_port


def start_rival(exits: ExitStack, folder: Path, origin: int) -> Cache:
    """The second keeps nothing, as a slave keeps nothing of what it reads from a peer for the first time."""
    first, first_port, between = start_nginx(exits, folder / "first", _PROXY + _SLICES, origin)
    second, second_port, _ = start_nginx(exits, folder / "second", _PROXY, between)
    children = [child for one in (first, second) for child in psutil.Process(one.pid).children()]
    return Cache(
        "nginx",
        [child.pid for child in children if "worker" in " ".join(child.cmdline())],
        lambda node, key: f"http://127.0.0.1:{(first_port, second_port)[node]}/data/{key}",
        lambda _: None,
        lambda: [path.unlink() for path in (folder / "first" / "cache").iterdir()],
    )


def start_tierline(exits: ExitStack, folder: Path, origin: int, ca: str, medium: str) -> Cache:
    s3 = {"endpoint": f"https://127.0.0.1:{origin}", "bucket": "data", "secretName": "lake"}
    keys = {"accessKeyId": "unchecked", "secretAccessKey": "unchecked"}
    dataset = {"spec": {"origin": {"s3": s3}, "maxStaleness": "1h"}, "credentials": keys, "ca": ca}
    tiers = {"tier": {"medium": medium, "capacity": "4Gi"}}
    stack = Stack(folder / "stack", 2, tiers, datasets={"data": dataset})
    for slave in stack.slaves:
        slave.command.append(f"--transit-memory={USUAL_MEMORY}")
    exits.enter_context(stack)
    signers = [slave.client(signature_version="s3v4") for slave in stack.slaves]

    def used() -> int:
        return sum(tier.used for tier in stack.master.call(master.STATUS, master.StatusQuery([])).tiers.values())

    def empty() -> None:
        stack.master.call(master.EVICT, master.Evict(["s3://data/"]))
        eventually(lambda: not any(slave.metric("tierline_slave_tier_blocks") for slave in stack.slaves))

    return Cache(
        "Tierline",
        [role.pid for role in stack.roles],
        lambda node, key: signers[node].generate_presigned_url("get_object", {"Bucket": "data", "Key": key}),
        lambda size: eventually(lambda: used() >= size, interval=0.25),
        empty,
    )


def start_juicefs(exits: ExitStack, folder: Path, origin: int) -> Cache:
    juicefs.JuiceFS.install()
    volume, address, cache = f"sqlite3://{folder}/meta.db", f"127.0.0.1:{free_port()}", folder / "juicefs-cache"
    juicefs.run("format", "--storage", "file", "--bucket", f"{folder}/root/juicefs/", volume, "data")
    options = ["--storage", "minio", "--bucket", f"https://127.0.0.1:{origin}/juicefs", "--cache-dir", cache]
    gateway = juicefs.gateway([*options, "--free-space-ratio", "0.01"], volume, address, folder / "juicefs.log")
    gateway.env |= {"SSL_CERT_FILE": str(folder / "tls.crt"), "AWS_REGION": "us-east-1"}
    signer = s3_client(f"http://{address}", KEY_ID, SECRET, signature_version="s3v4", **NO_RETRIES)
    exits.enter_context(gateway)
    eventually(lambda: gateway.wait_ready() and signer.list_buckets(), timeout=20, retry=(BotoCoreError, ClientError))

    def blocks() -> list[Path]:
        return [path for path in cache.glob("*/raw/chunks/*/*/*") if path.suffix != ".tmp"]

    def settle(_: int) -> None:
        """It skips blocks that come faster than it can store them, and its warm reads then fetch those."""
        before = -1
        while before != (before := len(blocks())):
            time.sleep(0.25)

    return Cache(
        "JuiceFS",
        [gateway.pid],
        lambda _, key: signer.generate_presigned_url("get_object", {"Bucket": "data", "Key": key}),
        settle,
        lambda: [path.unlink() for path in blocks()],
        lambda source: juicefs.run("sync", "--inplace", f"{source}/", f"jfs://VOLUME/{source.name}/", VOLUME=volume),
        PATHS[:2],
    )


def thread_seconds(pids: list[int]) -> dict[Path, float]:
    tasks = [task for pid in pids for task in Path(f"/proc/{pid}/task").iterdir()]
    return {task: int((task / "schedstat").read_text().split()[0]) / 1e9 for task in tasks}


def fetch(urls: list[str], size: int, crc: int) -> None:
    buffer = memoryview(bytearray(MIB))
    with closing(HTTPConnection(urlsplit(urls[0]).netloc, timeout=120)) as connection:
        for url in urls:
            connection.request("GET", "/" + url.split("/", 3)[3])
            reply, seen, running = connection.getresponse(), 0, 0
            while count := reply.readinto(buffer):
                seen, running = seen + count, crc32c(buffer[:count], running)
            assert (reply.status, seen, running) == (200, size, crc), f"{url} is wrong"


def measure(cache: Cache, path: str, keys: list[str], data: bytes) -> Cost:
    urls, crc = [cache.url(path == "from a peer", key) for key in keys], crc32c(data)
    before, began = thread_seconds(cache.pids), time.perf_counter()
    with ThreadPoolExecutor(CLIENTS) as clients:
        list(clients.map(lambda first: fetch(urls[first::CLIENTS], len(data), crc), range(CLIENTS)))
    wall = time.perf_counter() - began
    if path == "cold":
        cache.settle(len(keys) * len(data))
    spent = [seconds - before.get(task, 0) for task, seconds in thread_seconds(cache.pids).items()]
    return Cost(sum(spent), max(spent), wall)


def compare(caches: list[Cache], root: Path, kind: str, size: int, count: int, rounds: int) -> list[Row]:
    """The first cache is Tierline."""
    data, costs = random.Random(size).randbytes(size), defaultdict(list)
    (root / kind).write_bytes(data)
    for number in range(rounds + 1):  # the first opens connections, and does not count
        print(f"Round {number} of {kind} objects...", flush=True)
        (folder := root / f"{kind}-{number}").mkdir()
        keys = [f"{folder.name}/{index:05}" for index in range(count)]
        for key in keys:
            os.link(root / kind, root / key)
        for cache in caches[:: 1 if number % 2 else -1]:
            cache.prepare(folder)
            for path in cache.paths:
                costs[cache.name, path].append(measure(cache, path, keys, data))
            cache.empty()
    rows, total, label = [], count * size / MIB, f"{size // MIB} MiB" if size >= MIB else f"{size // 1000} KB"
    medians = {name: Cost(*map(median, zip(*found[1:], strict=True))) for name, found in costs.items()}
    for rival in caches[1:]:
        for path, target in zip(rival.paths, TARGETS[kind], strict=False):
            ours, theirs = medians[caches[0].name, path], medians[rival.name, path]
            detail = (
                f"{total / ours.cpu:,.0f} against {total / theirs.cpu:,.0f} MiB a CPU second; "
                f"{total / ours.wall:,.0f} against {total / theirs.wall:,.0f} MiB/s; "
                f"{ours.thread / ours.cpu:.0%} in the busiest thread"
            )
            goal = ">=", target if rival.name == "nginx" else 1
            rows.append(Row(f"{label} objects, {path}, over {rival.name}", theirs.cpu / ours.cpu, "x", goal, detail))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(TARGETS))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--size", type=int, default=96, help="MiB in each of the eight large objects")
    parser.add_argument("--count", type=int, default=600, help="of the small objects")
    parser.add_argument("--medium", choices=["SSD", "Memory"], default="SSD", help="of the slaves' tier")
    parser.add_argument("--no-juicefs", action="store_true")
    options = parser.parse_args()
    shapes = {"large": (options.size * MIB, CLIENTS), "small": (100_000, options.count)}
    with ExitStack() as exits:
        folder = Path(tempfile.mkdtemp(prefix="throughput-"))
        exits.callback(shutil.rmtree, folder)
        (root := folder / "root" / "data").mkdir(parents=True)
        ca = certificate(folder, "tls", "-addext", "subjectAltName=IP:127.0.0.1")
        _, _, origin = start_nginx(exits, folder / "origin", f"root {root.parent}; {_TAKES_WRITES}")
        caches = [start_tierline(exits, folder, origin, ca, options.medium), start_rival(exits, folder, origin)]
        if not options.no_juicefs:
            caches.append(start_juicefs(exits, folder, origin))
        kinds = [options.only] if options.only else shapes
        rows = [row for kind in kinds for row in compare(caches, root, kind, *shapes[kind], options.rounds)]
    report("throughput", rows)


if __name__ == "__main__":
    main()
