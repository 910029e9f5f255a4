"""A ReplicationPolicy on real processes, from the first read to the loss of a node."""

import itertools
import time

from tests.integration.master.helpers import MIB, fill, places, run_pod, status, wait_for_slaves
from tests.support.origin import folder_dataset
from tests.support.processes import eventually
from tests.support.stack import Stack
from tierline.messages.master import EVICT, Evict

SIZE = MIB // 4
TIERS = {"memory": {"medium": "Memory", "capacity": "8Mi", "policy": "LRU"}}
POLICY = {"minReplicas": 1, "maxReplicas": 3, "extraStorage": 0, "interval": "2s"}


def test_related_files_are_brought_together_and_kept_there(tmp_path):
    origin, pods = tmp_path / "origin", (f"pod-{number}" for number in itertools.count())
    datasets = {"data": folder_dataset(origin, replicationPolicy="hot"), "other": folder_dataset(tmp_path / "other")}
    families = [fill(origin, [f"{family}{member}" for member in range(3)], SIZE) for family in "abc"]
    with Stack(tmp_path, 3, TIERS, datasets=datasets, replication={"hot": POLICY | {"interval": "1h"}}) as stack:
        wait_for_slaves(stack)

        def policy():
            return status(stack).replication["hot"]

        def nodes_of_families():
            found = places(stack, "s3://data/")
            return [{node for key in family for node, _ in found.get(key, ())} for family in families]

        def run_job():
            for family in families:
                run_pod(stack, stack.slaves[0], next(pods), family)

        def settled(replicas):
            now, copies = policy(), sum(map(len, places(stack, "s3://data/").values()))
            return now.planned_replicas == now.present_replicas == copies == replicas and now.remote_share == 0

        # Each family starts out spread over the three nodes.
        for family in families:
            for slave, key in zip(stack.slaves, family, strict=True):
                run_pod(stack, slave, next(pods), [key])
        for _ in range(3):
            run_job()
        stack.configure(replication={"hot": POLICY})
        eventually(lambda: settled(9))
        together = nodes_of_families()
        assert sorted(map(sorted, together)) == [["n1"], ["n2"], ["n3"]]
        eventually(lambda: policy().moved_bytes == 6 * SIZE)

        # Neither more of the same nor a scan that overflows every node moves a replica.
        scan = fill(tmp_path / "other", [f"{number}" for number in range(30)])
        for number, slave in enumerate(stack.slaves):
            plans = stack.master.metric("tierline_replication_plans_total")
            run_pod(stack, slave, next(pods), scan[number::3], "other")
            run_job()
            eventually(lambda plans=plans: stack.master.metric("tierline_replication_plans_total") > plans)
        eventually(lambda: 0 < len(places(stack, "s3://other/")) < len(scan))
        assert (nodes_of_families(), policy().moved_bytes) == (together, 6 * SIZE)

        # Nine more replicas over three nodes, at two files a second each: none can be done within a second.
        began = time.monotonic()
        stack.configure(replication={"hot": POLICY | {"minReplicas": 2, "moveRate": "512Ki"}})
        eventually(lambda: settled(18))
        assert time.monotonic() - began >= 1
        assert status(stack).datasets["data"].origin_bytes == 9 * SIZE

        stack.configure(replication={"hot": POLICY | {"minReplicas": 2}})
        stack.slaves[2].kill()
        eventually(lambda: nodes_of_families() == [{"n1", "n2"}] * 3 and settled(18))

        (origin / "c2").unlink()
        stack.slaves[1].stop()
        stack.slaves[1].start()
        eventually(lambda: policy().files == 8 and policy().present_replicas == 16)

        stack.master.call(EVICT, Evict(["s3://data/a*"]))
        assert policy().files == 5
