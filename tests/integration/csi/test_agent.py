"""The agent's part: whose reads they are, and the bound on staging."""

import errno
import os

from tests.integration.master.helpers import MIB, content, fill, status
from tests.integration.mount.test_semantics import fails
from tests.support.processes import eventually, free_port
from tierline.messages import slave


def test_reads_count_for_the_pod_for_prefetch_and_for_replication(stack, new_pod):
    keys = fill(stack.folder / "data", ["counted/large"], 5 * MIB) + fill(stack.folder / "data", ["counted/small"], 999)
    size, before = 5 * MIB + 999, status(stack)
    found = stack.slaves[0].call(slave.HEAD, slave.Head("data", keys)).objects
    stack.slaves[0].call(slave.FETCH, slave.Fetch("data", list(map(slave.Wanted, found)), "memory", "prefetch"))
    with new_pod("s3://data/counted") as pod:
        assert sum(len(path.read_bytes()) for path in pod.start_agent().mounts[0].iterdir()) == size

    def counted():
        now = status(stack, pod.uid)
        assert [traffic.local for traffic in now.pods.values()] == [{"memory": size}]
        assert now.prefetched.used - before.prefetched.used == size
        assert now.replication["hot"].files >= 2
        assert now.replication["hot"].remote_share == 0
        return True

    eventually(counted)


def test_a_mount_uses_another_nodes_slave_over_tls(stack, new_pod):
    bodies = {"tiny": content("tiny", 999), "small": content("small", 100_000), "large": content("large", 9 * MIB)}
    with new_pod("s3://out/far", flags=[f"--slave-rpc={stack.slaves[0].address}"]) as pod:
        # Nothing listens at the plain endpoint.
        pod.agent.env |= {"TIERLINE_NODE": "elsewhere", "TIERLINE_ENDPOINT": f"http://127.0.0.1:{free_port()}"}
        [mount] = pod.start_agent().mounts
        for name, body in bodies.items():
            (mount / name).write_bytes(body)
            (stack.folder / "out/far" / f"{name}-direct").write_bytes(body)
        assert {name: (mount / f"{name}-direct").read_bytes() for name in bodies} == bodies
    assert {name: (stack.folder / "out/far" / name).read_bytes() for name in bodies} == bodies


def test_a_pods_mounts_share_one_bound_on_staging(stack, new_pod):
    with new_pod("s3://out/a", "s3://out/b", flags=["--staging-size=1Mi"]) as pod:
        one, other = pod.start_agent().mounts
        with open(one / "fits", "wb", buffering=0) as file:
            file.write(bytes(MIB))
            with fails(errno.ENOSPC):
                (other / "too-much").write_bytes(b"x")
        eventually(lambda: os.statvfs(other).f_bfree == 256)
    assert (stack.folder / "out/a/fits").stat().st_size == MIB
    assert not (stack.folder / "out/b/too-much").exists()
