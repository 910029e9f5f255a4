"""How fast the operator brings many Datasets to Ready, follows a rotated key, and whether it then rests.

It needs the cluster of `make cluster`.
"""

import argparse
import base64
import time

from benchmarks.report import Row, report
from tests.e2e.harness import operator
from tests.e2e.harness.cluster import Cluster, eventually
from tests.e2e.harness.origin import Lake, Origin
from tests.e2e.harness.team import Team, secret
from tierline.api import names

_IDLE_PASSES = 20
_ROTATIONS = 5


def rotation_seconds(team, lake, number):
    """From a change of the origin's Secret until the daemons' configuration has it."""
    key_id = f"rotated-{number}"
    lake.server.control.grant(key_id, key_id)
    team.apply(secret("lake", dict.fromkeys(lake.keys, key_id)))
    started = time.monotonic()
    config = f"secret/{names.CONFIG_SECRET}"
    eventually(lambda: key_id.encode() in base64.b64decode(team.get(config)["data"][names.CONFIG_FIELD]), interval=0.1)
    return time.monotonic() - started


def measure(cluster, team, lake, count):
    started = time.monotonic()
    operator.apply_datasets(team, lake, count)
    created = time.monotonic() - started
    operator.wait_datasets(team)
    ready = time.monotonic() - started
    operator.wait_settled(team)
    settled = time.monotonic() - started
    eventually(lambda: not operator.idle_writes(cluster, team, passes=1)[0])

    started, cpu = time.monotonic(), operator.total(cluster, "process_cpu_seconds_total")
    writes, changed = operator.idle_writes(cluster, team, _IDLE_PASSES)
    idle, cpu = time.monotonic() - started, operator.total(cluster, "process_cpu_seconds_total") - cpu
    rotation = max(rotation_seconds(team, lake, number) for number in range(_ROTATIONS))
    return [
        Row(f"{count} Datasets Ready", ready, " s", ("<=", 60), f"kubectl alone took {created:.1f} s to create them"),
        Row("Their sizes known too", settled, " s"),
        Row("Writes while idle", writes + len(changed), "", ("<=", 0), f"in {idle:.0f} s"),
        Row("The leader's CPU while idle", 100 * cpu / idle, "%", detail="of one core"),
        Row("The leader's memory", operator.total(cluster, "process_resident_memory_bytes") / 2**20, " MiB"),
        Row("A rotated key reaches the configuration", rotation, " s", ("<=", 3), f"the slowest of {_ROTATIONS}"),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=200, help="how many to apply (default: %(default)s)")
    count = parser.parse_args().datasets
    cluster = Cluster()
    with Origin(cluster) as origin:
        cluster.install()
        with Team(cluster) as team, Lake(origin) as lake:
            report("datasets", measure(cluster, team.start(lake), lake, count))


if __name__ == "__main__":
    main()
