"""The main path: install, apply, and a Job reads its data through the cache on the right node."""

import hashlib
import random

from tests.e2e.harness.cluster import ROOT, WORKERS, condition, eventually
from tests.e2e.harness.team import resource, secret

MIB = 1024 * 1024
WRITE_FILES = """
    import os, pathlib, random
    for name in ("part-0", "part-1"):
        pathlib.Path("/claim", name).write_bytes(random.Random(name).randbytes(int(os.environ["SIZE"])))
"""
DIGEST = """
    import boto3, hashlib, json, os
    bucket, key = os.environ["OBJECT"].format(os.environ["JOB_COMPLETION_INDEX"]).split("/", 1)
    print(json.dumps(hashlib.sha256(boto3.client("s3").get_object(Bucket=bucket, Key=key)["Body"].read()).hexdigest()))
"""


def test_the_release_installs_the_resources_and_kubectl_may_apply_them_too(cluster):
    found = cluster.kubectl("api-resources", "--categories=tierline", "-oname").split()
    kinds = ["burstbufferpools", "cachetiers", "datasets", "replicationpolicies", "schedulingprofiles"]
    assert sorted(found) == [f"{kind}.tierline.io" for kind in kinds]
    assert len(cluster.kubectl("apply", "--dry-run=server", "-f", ROOT / "crds").splitlines()) == len(kinds)


def test_both_kinds_of_origin_are_cached_and_a_node_with_no_slave_reads_them(team, lake):
    size = 5 * MIB + 1
    lake.fill(["part-0", "part-1"], size)
    team.shared_claim()
    team.run(WRITE_FILES, profile=None, claim="shared", env={"SIZE": size})
    rack_a = {"topology.kubernetes.io/zone": "rack-a"}
    team.apply(
        secret("lake", lake.keys),
        resource("CacheTier", "memory", medium="Memory", capacity="64Mi", nodeSelector=rack_a),
        resource("Dataset", "objects", **lake.spec()),
        resource("Dataset", "files", origin={"pvc": {"claimName": "shared"}}),
        resource("SchedulingProfile", "default"),
    )
    team.wait_ready(slaves=2)
    assert {pod["spec"]["nodeName"] for pod in team.pods("cache-slave")} == set(WORKERS[:2])
    wanted = [hashlib.sha256(random.Random(f"part-{n}").randbytes(size)).hexdigest() for n in range(2)]

    for bucket in ("objects", "files"):
        options = {"completions": 2, "env": {"OBJECT": bucket + "/part-{}"}, "inputs": f"s3://{bucket}/part-{{index}}"}
        far = team.run(DIGEST, node=WORKERS[2], **options)
        assert [pod.result for pod in far] == wanted
        eventually(lambda name=bucket: team.status().datasets[name].cached_bytes == 2 * size)

        near = team.run(DIGEST, **options)
        assert [pod.result for pod in near] == wanted
        uids = [pod.pod["metadata"]["uid"] for pod in near]
        traffic = eventually(lambda uids=uids: len(pods := team.status(uids).pods) == 2 and pods)
        assert [traffic[uid].local_ratio for uid in uids] == [1, 1]
        assert team.status().datasets[bucket].origin_bytes == 2 * size
        assert condition(team.get(f"dataset/{bucket}"))["status"] == "True"
    assert lake.link.body_bytes == 2 * size
