"""Every interface at sizes from 4 KiB to 1 GiB, on both kinds of origin, in MiB/s through one connection.

The origins are SeaweedFS and a folder, with no delay, so these rates show Tierline's own costs. The tier is a disk,
and `maxStaleness` an hour. A cell is one pass over up to 200 new objects, or 64 MiB. Every read is checked.
"""

import argparse
import os
import random
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks.client import MIB, Client, Content
from benchmarks.cloud import noise
from benchmarks.report import print_table
from tests.support.agent import Agent
from tests.support.mount import Mount
from tests.support.origin import KEY_ID, SECRET, Lake, S3Server, folder_dataset
from tests.support.processes import eventually
from tests.support.serve import Serve, origin_secret, resource
from tests.support.stack import KEY, Stack
from tierline.api.units import format_size, parse_size
from tierline.client import Client as CacheClient
from tierline.messages import master

SIZES = ["4Ki", "70Ki", "600Ki", "3Mi", "21Mi", "1Gi"]
MODES = ("ALW", "ADW", "BLD")
SPEC = {"maxStaleness": "1h", "access": "ReadWrite"}


class Files:
    """As `Client`, for a folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def read(self, keys: list[str], content: Content) -> None:
        for key in keys:
            wanted = memoryview(content(key))
            with open(self._folder / key, "rb") as file:
                for at in range(0, len(wanted) + 1, MIB):
                    assert file.read(MIB) == bytes(wanted[at : at + MIB]), f"{key} is wrong at {at}"

    def write(self, keys: list[str], content: Content, connections: int = 1) -> None:
        for key in keys:
            (self._folder / key).parent.mkdir(parents=True, exist_ok=True)
            with open(self._folder / key, "wb") as file:
                file.write(content(key))
                file.flush()
                os.fsync(file.fileno())


class Site:
    """One origin, a slave with its agent and its mount, and `tierline serve` for the pools."""

    def __init__(self, exits: ExitStack, folder: Path, kind: str) -> None:
        server = exits.enter_context(S3Server(folder))
        lake = exits.enter_context(Lake(server))
        self.origin: Client | Files = Files(folder / "origin")
        dataset = folder_dataset(folder / "origin" / "data", **SPEC)
        places = {mode: {"path": str(folder / "origin" / mode)} for mode in MODES}
        for mode in MODES:
            (folder / "origin" / mode).mkdir()
        if kind == "S3":
            self.origin, dataset = (
                Client(server.url, f"/{lake.bucket}", (KEY_ID, SECRET)),
                lake.dataset("data/", **SPEC),
            )
            s3 = dataset["spec"]["origin"]["s3"] = dataset["spec"]["origin"]["s3"] | {"endpoint": server.url}
            places = {mode: {"s3": s3 | {"prefix": f"{mode}/"}} for mode in MODES}
        tier = {"medium": "SSD", "capacity": "4Gi"}
        self.stack = exits.enter_context(Stack(folder / "stack", 1, {"disk": tier}, True, datasets={"data": dataset}))
        [slave] = self.stack.slaves
        agent = exits.enter_context(Agent(slave, server.url, datasets=["data"]))
        keys = {"TIERLINE_ACCESS_KEY_ID": "pod", "TIERLINE_SECRET_ACCESS_KEY": KEY}
        mount = exits.enter_context(Mount(slave.endpoint, "s3://data", folder / "mount", keys=keys, limit=3600))
        self.ways = {
            "The endpoint": Client(slave.endpoint, "/data", ("pod", KEY)),
            "The agent": Client(agent.endpoint, f"/{lake.bucket}/data" if kind == "S3" else "/data"),
            "A mount": Files(mount.folder),
        }
        resources = [resource("CacheTier", "disk", **tier), origin_secret()]
        for mode in MODES:
            resources.append(resource("BurstBufferPool", name := mode.lower(), mode=mode, memory="256Mi"))
            resources.append(resource("Dataset", name, origin=places[mode], burstBufferPool=name, **SPEC))
        self.serve = exits.enter_context(Serve(folder / "serve", *resources))

    def steps(self, size: int) -> Iterator[tuple[str, Callable[[], object]]]:
        """What is done between them is not timed."""
        content = noise(size)

        def new_keys() -> list[str]:
            folder = random.randbytes(4).hex()
            return [f"{folder}/{number}" for number in range(count_of(size))]

        keys = new_keys()
        at_origin = [f"data/{key}" for key in keys]
        yield "The origin itself, write", partial(self.origin.write, at_origin, content, 1)
        yield "The origin itself, read", partial(self.origin.read, at_origin, content)
        for name, way in self.ways.items():
            yield f"{name}, cold", partial(way.read, keys, content)
            eventually(lambda: self._cached() >= size * len(keys))
            yield f"{name}, warm", partial(way.read, keys, content)
            self._empty()
        yield "`warm`", partial(self._warm, f"s3://data/{keys[0].removesuffix('0')}")
        for name, way in self.ways.items():
            yield f"{name}, write", partial(way.write, written := new_keys(), content, 1)
            self.origin.read([f"data/{written[-1]}"], content)
            self._empty()
        for mode in MODES:
            yield f"{mode}, write", partial(Client(self.serve.endpoint, f"/{mode.lower()}").write, keys, content, 1)
            eventually(lambda: not self.serve.metric("tierline_buffer_unflushed_objects"), timeout=300)
            self.origin.read([f"{mode}/{keys[-1]}"], content)

    def _warm(self, url: str) -> None:
        assert (
            CacheClient(self.stack.master.address, self.stack.prefetcher.address, KEY).prefetch(url).state == "Complete"
        )

    def _cached(self) -> int:
        return self.stack.master.call(master.STATUS, master.StatusQuery([])).tiers["disk"].used

    def _empty(self) -> None:
        def is_empty() -> bool:
            self.stack.master.call(master.EVICT, master.Evict(["s3://data/"]))
            return not self.stack.slaves[0].metric("tierline_slave_tier_blocks")

        eventually(is_empty)


def count_of(size: int) -> int:
    return max(1, min(200, 64 * MIB // size))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", default=SIZES)
    parser.add_argument("--origins", nargs="+", choices=["S3", "folder"], default=["S3", "folder"])
    options = parser.parse_args()
    for kind in options.origins:
        table: dict[str, dict[str, float]] = defaultdict(dict)
        with tempfile.TemporaryDirectory() as folder, ExitStack() as exits:
            site = Site(exits, Path(folder), kind)
            for size in map(parse_size, options.sizes):
                for row, step in site.steps(size):
                    began = time.perf_counter()
                    step()
                    table[row][format_size(size)] = count_of(size) * size / MIB / (time.perf_counter() - began)
        print_table(f"MiB/s, {kind}", table)


if __name__ == "__main__":
    main()
