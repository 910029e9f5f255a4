"""A disk tier that is larger than the kubelet's disk, for which a small tmpfs stands in."""

import os
import shutil

import pytest
from botocore.exceptions import ClientError

from tests.support.clients import NO_RETRIES, read
from tests.support.origin import folder_dataset
from tests.support.processes import eventually
from tests.support.stack import Stack
from tests.support.volumes import mounted
from tierline.slave.tiers.node_disk import NodeDisk

MIB = 2**20


def test_a_tier_leaves_the_kubelet_its_share_whoever_fills_the_disk(tmp_path):
    def free():
        return shutil.disk_usage(disk).free / MIB

    def read_all():
        assert all(read(slave.s3, "data", name) == body for name, body in objects.items())

    objects = {str(number): os.urandom(MIB) for number in range(48)}
    datasets = {"data": folder_dataset(tmp_path / "origin")}
    for name, body in objects.items():
        (tmp_path / "origin" / name).write_bytes(body)
    stack = Stack(tmp_path, tiers={"ssd": {"medium": "SSD", "capacity": "1Gi", "policy": "LRU"}}, datasets=datasets)
    [slave] = stack.slaves
    disk = slave.folders["ssd"]
    slave.command += [f"--node-disk={disk}", "--min-free-percent=50"]
    with mounted(disk, "-t", "tmpfs", "-o", "size=64m", "tmpfs"), stack:
        read_all()
        eventually(lambda: 32 <= free() < 36)

        (disk / "a-job").write_bytes(bytes(24 * MIB))
        eventually(lambda: free() >= 32)
        read_all()
        with pytest.raises(ClientError, match="the node's disk can spare only"):
            slave.client(**NO_RETRIES).put_object(Bucket="scratch", Key="large", Body=bytes(12 * MIB))

        (disk / "a-job").unlink()
        eventually(lambda: read_all() or free() < 36)
        assert NodeDisk(tmp_path, 50).headroom(disk) is None


def test_inodes_count_too(tmp_path):
    with mounted(tmp_path, "-t", "tmpfs", "-o", "size=64m,nr_inodes=100", "tmpfs"):
        disk = NodeDisk(tmp_path, 20)
        assert disk.headroom(tmp_path) > 50 * MIB
        for number in range(95):
            (tmp_path / str(number)).touch()
        assert disk.headroom(tmp_path) < 0
