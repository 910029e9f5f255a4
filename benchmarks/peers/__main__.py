"""Tierline beside Alluxio and JuiceFS: one origin, one client and the same data, one system at a time.

Each has 2 GiB of memory for its cache, and reaches SeaweedFS through a link with 60 ms a request and 10 MiB/s a
connection. Servers and client share all cores. Files are read with their pages dropped from the page cache.

It needs root and Java 17. Once the peers are installed in build/peers, it runs in namespaces of its own, so it
has only loopback, and no process or mount outlives it.
"""

import argparse
import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

from benchmarks.client import Client
from benchmarks.peers import data, measures
from benchmarks.peers.alluxio import Alluxio
from benchmarks.peers.juicefs import JuiceFS
from benchmarks.peers.link import cloud_link
from benchmarks.peers.system import System, Tierline
from benchmarks.report import print_table
from tests.support.origin import KEY_ID, SECRET, S3Server

SYSTEMS = {kind.__name__.lower(): kind for kind in (Tierline, Alluxio, JuiceFS)}
# By row, then by column.
Table = dict[str, dict[str, float]]


def compare(folder: Path, kinds: list[type[System]], with_cold: bool) -> Table:
    table: Table = defaultdict(dict)

    def note(column: str, rows: measures.Rows) -> None:
        for row, value in rows:
            table[row][column] = value
            print(f"{column}: {row}: {value:,.1f}", file=sys.stderr)

    with S3Server(folder) as origin, cloud_link(origin.port) as link:
        origin.client.create_bucket(Bucket="lake")
        origin.client.put_object(Bucket="lake", Key="data/ready", Body=b"ready")
        Client(origin.url, "/lake", (KEY_ID, SECRET), "data/").write(data.WARM + data.COLD * with_cold, data.content)
        os.sync()
        if with_cold:
            note("The origin", measures.cold(Client(link.address(), "/lake", (KEY_ID, SECRET), "data/"), link))
        for kind in kinds:
            with ExitStack() as exits:
                system = kind(folder / kind.__name__, origin, link.address(), exits)
                note(kind.__name__, measures.everything(system, link, with_cold))
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--no-cold", action="store_true", help="leave out the slow rows")
    options = parser.parse_args()
    kinds = [SYSTEMS[name] for name in options.only]
    if os.getpid() != 1:
        for kind in kinds:
            kind.install()
        env = {name: os.environ[name] for name in ("PATH", "LANG", "PYTHONPATH") if name in os.environ}
        env |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_REGION": "us-east-1"}
        unshare = ["unshare", "--net", "--mount", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]
        os.execvpe("unshare", [*unshare, sys.executable, "-m", "benchmarks.peers", *sys.argv[1:]], env)
    # The first process of a namespace has no default for it.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    socket.sethostname("localhost")
    with tempfile.TemporaryDirectory(prefix="peers-") as folder:
        os.environ["HOME"] = os.environ["TMPDIR"] = folder
        print_table("Measure", compare(Path(folder), kinds, not options.no_cold))


if __name__ == "__main__":
    main()
