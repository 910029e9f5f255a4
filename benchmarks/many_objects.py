"""Very many small objects in one node's disk tier: a cold pass, a shuffled one, a crash, and a third pass.

The origin makes its objects up, each of its own key over and over, and counts requests. Every byte is checked. The
slave has the flags and is held against the memory limit that the operator would give it. The default needs 6 GiB and
1.3 million inodes in the temporary folder.
"""

import argparse
import asyncio
import json
import multiprocessing
import random
import tempfile
import time
from bisect import bisect_right
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

import psutil
import uvloop
from aiohttp import web

from benchmarks.report import Row, report
from tests.integration.slave.helpers import KIB, MIB, peak_memory, status, wait_for_room
from tests.support.processes import eventually, free_port, http_get
from tests.support.refusals import tier
from tests.support.stack import KEY, Stack
from tests.unit.controller.builders import make_state
from tierline.api.units import parse_size
from tierline.controller.manifests.slaves import slave_daemon_set
from tierline.controller.reconcile.node_groups import Node, slave_groups
from tierline.s3.signer import Keys, Signer

SIZE = KIB
CONNECTIONS = 16


def key_of(number: int) -> str:
    return f"train/class-{number // 1000:04d}/sample-{number:08d}.jpg"


def body_of(key: str) -> bytes:
    return (key.encode() * (SIZE // len(key) + 1))[:SIZE]


def serve_origin(port: int, count: int) -> None:
    requests: Counter[str] = Counter()

    def first_after(name: str) -> int:
        return bisect_right(range(count), name, key=key_of)

    async def answer(request: web.BaseRequest) -> web.Response:
        key, query = request.path.removeprefix("/lake").removeprefix("/"), request.query
        if key == "requests":
            return web.json_response(requests)
        if key:
            requests[request.method] += 1
            headers = {"ETag": f'"{key[-12:-4] * 4}"', "Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT"}
            return web.Response(body=body_of(key), headers=headers, content_type="image/jpeg")
        prefix = query.get("prefix", "")
        requests["LIST"] += bool(prefix)  # the master counts a Dataset's objects from its root
        first = first_after(max(prefix, query.get("continuation-token") or query.get("start-after", "")))
        end = first_after(prefix + "~")
        keys = [key_of(number) for number in range(first, min(end, first + int(query["max-keys"])))]
        facts = f"<Size>{SIZE}</Size><LastModified>2026-01-01T00:00:00.000Z</LastModified>"
        page = "".join(f'<Contents><Key>{key}</Key><ETag>"{key[-12:-4] * 4}"</ETag>{facts}</Contents>' for key in keys)
        if first + len(keys) < end:
            page += f"<IsTruncated>true</IsTruncated><NextContinuationToken>{keys[-1]}</NextContinuationToken>"
        return web.Response(text=f"<ListBucketResult>{page}</ListBucketResult>")

    async def serve() -> None:
        await asyncio.get_running_loop().create_server(web.Server(answer, access_log=None), "127.0.0.1", port)
        await asyncio.Event().wait()

    uvloop.run(serve())


async def read_all(address: str, count: int, seed: int) -> None:
    """It does HTTP by hand, or the client would take more of the two cores than the slave."""
    order = map(key_of, random.Random(seed).sample(range(count), count))
    signer = Signer(Keys("pod", KEY), "us-east-1", host := address.encode())

    async def reader() -> None:
        replies, requests = await asyncio.open_connection(*address.split(":"))
        with closing(requests):
            for key in order:
                path = f"/data/{key}".encode()
                lines = signer.sign_read(b"GET", path, b"", b"")
                requests.write(b"GET %s HTTP/1.1\r\nHost: %s\r\n%s\r\n" % (path, host, lines))
                head = await replies.readuntil(b"\r\n\r\n")
                if not head.startswith(b"HTTP/1.1 200") or await replies.readexactly(SIZE) != body_of(key):
                    raise ValueError(f"{key} is wrong: {head!r}")

    await asyncio.gather(*(reader() for _ in range(CONNECTIONS)))


def slave_container(capacity: str) -> dict:
    state = make_state(tier("ssd", capacity=capacity))
    [group] = slave_groups({name: one.spec for name, one in state.tiers.items()}, [Node("n1", {})])
    return slave_daemon_set(state, group)["spec"]["template"]["spec"]["containers"][0]


def measure(stack: Stack, origin: str, memory_limit: float, count: int) -> list[Row]:
    [slave], seeds = stack.slaves, iter(range(3))

    def requests() -> Counter[str]:
        return Counter(json.loads(http_get(f"{origin}/lake/requests")))

    def one_pass() -> tuple[Counter[str], str]:
        before, began, cpu = requests(), time.monotonic(), sum(psutil.Process(slave.pid).cpu_times()[:2])
        uvloop.run(read_all(slave.endpoint.removeprefix("http://"), count, next(seeds)))
        rate, cpu = count / (time.monotonic() - began), sum(psutil.Process(slave.pid).cpu_times()[:2]) - cpu
        asked = requests() - before
        detail = f"{rate:,.0f} a second, {1000 * cpu / count:.2f} ms of CPU each; at the origin {dict(asked)}"
        print(detail, flush=True)
        return asked, detail

    idle = peak_memory(slave) / MIB
    _, cold = one_pass()
    eventually(lambda: not slave.metric("tierline_slave_transit_bytes"))
    second, warm = one_pass()
    peak = peak_memory(slave) / MIB
    slave.kill()
    began = time.monotonic()
    slave.start()
    ready, cpu = time.monotonic() - began, sum(psutil.Process(slave.pid).cpu_times()[:2])
    eventually(lambda: not status(stack).syncing, timeout=900, interval=1)
    known = time.monotonic() - began
    third, restarted = one_pass()
    peak = max(peak, peak_memory(slave) / MIB)
    return [
        Row("Objects, read cold", count, detail=cold),
        Row("Misses in a second pass", second["GET"], "", ("<=", 0), warm),
        Row("Its origin requests for 100 reads", 100 * second.total() / count, "", ("<=", 5)),
        Row(
            "Ready after a crash", ready, " s", ("<=", 30), f"{cpu:.1f} s of CPU; the master knew all at {known:.0f} s"
        ),
        Row("Misses in the pass after that", third["GET"], "", ("<=", 0), restarted),
        Row("The slave's peak memory", peak, " MiB", ("<", memory_limit), f"{(peak - idle) * MIB / count:.0f} B each"),
        Row("The master's", peak_memory(stack.master) / MIB, " MiB", ("<", 2048)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=1_300_000, help="of 1 KiB")
    parser.add_argument("--capacity", default="8Gi", help="of the tier")
    parser.add_argument("--max-staleness", default="60s")
    options = parser.parse_args()
    port, container = free_port(), slave_container(options.capacity)
    origin = f"http://127.0.0.1:{port}"
    with ExitStack() as exits:
        server = multiprocessing.Process(target=serve_origin, args=(port, options.objects))
        server.start()
        exits.callback(server.kill)
        eventually(lambda: http_get(f"{origin}/lake/requests"))
        s3 = {"endpoint": origin, "bucket": "lake", "anonymous": True}
        stack = Stack(
            Path(exits.enter_context(tempfile.TemporaryDirectory())),
            tiers={"ssd": {"medium": "SSD", "capacity": options.capacity}},
            datasets={"data": {"spec": {"origin": {"s3": s3}, "maxStaleness": options.max_staleness}}},
        )
        stack.slaves[0].command += [flag for flag in container["args"] if flag.startswith("--small-blocks")]
        wait_for_room(exits.enter_context(stack))
        rows = measure(stack, origin, parse_size(container["resources"]["limits"]["memory"]) / MIB, options.objects)
    report("many_objects", rows)


if __name__ == "__main__":
    main()
