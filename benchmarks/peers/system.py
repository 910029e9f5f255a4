"""What the benchmark needs of a cache, and Tierline as one."""

import re
import shutil
import subprocess
from abc import ABC, abstractmethod
from contextlib import ExitStack
from pathlib import Path

import psutil

from benchmarks.client import Client
from benchmarks.peers.data import KIB, MIB
from tests.support.mount import Mount, Mounted
from tests.support.origin import S3Server
from tests.support.processes import Process
from tests.support.serve import Serve, origin_secret, resource

# Where the peers are installed.
BUILD = Path(__file__).parents[2] / "build/peers"
MOUNT_SECONDS = 1800


class System(ABC):
    """It serves `s3://lake/data/` from 2 GiB of memory, and reaches the origin only at `link`."""

    # Seconds of each warm load before any is measured.
    warm_up = 1

    def __init__(self, folder: Path, origin: S3Server, link: str, exits: ExitStack) -> None:
        self.folder, self.origin, self.link, self._exits = folder, origin, link, exits
        self.processes: list[Process] = []
        self.point, self.ram = folder / "mount", folder / "ram"
        self.ram.mkdir(parents=True)
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=3g", "tmpfs", self.ram], check=True)
        exits.callback(subprocess.run, ["umount", "--lazy", self.ram])

    @staticmethod  # noqa: B027
    def install() -> None:
        """While there is still a network."""

    def prepare(self) -> None:  # noqa: B027
        """What is done once, and is not part of a start."""

    def after_filling(self) -> None:  # noqa: B027
        pass

    @abstractmethod
    def start(self) -> Client: ...

    @abstractmethod
    def mount(self) -> Mounted:
        """It keeps names and attributes for 10 minutes."""

    def run(self, process: Process) -> None:
        self.processes.append(self._exits.enter_context(process))

    def cpu(self) -> float:
        return sum(sum(process.cpu_times()[:2]) for process in self._family())

    def memory(self) -> float:
        """MiB resident, with a cache on tmpfs counted once."""
        status = "".join(Path(f"/proc/{process.pid}/status").read_text() for process in self._family())
        resident = sum(map(int, re.findall(r"Rss(?:Anon|File):\s+(\d+)", status))) * KIB
        return (resident + shutil.disk_usage(self.ram).used) / MIB

    def _family(self) -> list[psutil.Process]:
        parents = [psutil.Process(process.pid) for process in self.processes]
        return parents + [child for parent in parents for child in parent.children(recursive=True)]


class Tierline(System):
    def start(self) -> Client:
        s3 = {"endpoint": self.link, "bucket": "lake", "prefix": "data/", "secretName": "lake"}
        tier = resource("CacheTier", "memory", medium="Memory", capacity="2Gi")
        # The peers never look at the origin again, so neither does Tierline during the run.
        dataset = resource("Dataset", "data", origin={"s3": s3}, maxStaleness="1h", cacheListings=True)
        self._serve = Serve(self.folder, tier, dataset, origin_secret())
        self.run(self._serve)
        return Client(self._serve.endpoint, "/data")

    def mount(self) -> Mounted:
        return Mount(self._serve.endpoint, "s3://data", self.point, "--stat-cache=10m", limit=MOUNT_SECONDS)
