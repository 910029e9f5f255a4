"""Changes to the Helm release itself. The usual release is put back after the last."""

import shutil

import pytest

from tests.e2e.harness.cluster import CHART, HOST_PATH_ROOT, ROOT, condition, eventually, is_ready, run
from tests.e2e.harness.origin import Lake
from tests.e2e.harness.policies import PICKED, picking_users
from tests.e2e.harness.team import Team, resource, secret
from tests.support.released import RELEASES, unpack
from tierline.api import names

MIB = 2**20
WRITE = """
    import boto3
    boto3.client("s3").put_object(Bucket="buffered", Key="early", Body=b"precious")
"""
READ = f"""
    import boto3, random
    s3 = boto3.client("s3")
    assert s3.get_object(Bucket="buffered", Key="early")["Body"].read() == b"precious"
    for key in "ab":
        assert s3.get_object(Bucket="data", Key=key)["Body"].read() == random.Random(key).randbytes({5 * MIB})
"""


@pytest.fixture(scope="module", autouse=True)
def _usual_release(cluster):
    yield
    cluster.install()


def certificate(cluster):
    return cluster.get("secret/tierline-webhook")["data"]


def test_the_release_works_as_a_picked_user_and_on_the_kubelets_port(cluster, team):
    before = certificate(cluster)
    with picking_users(cluster, cluster):
        cluster.install("--set=clusterPicksUser=true,webhook.port=10250")
        ours = cluster.pods(names.OPERATOR) + cluster.pods(names.SCHEDULER)
        assert {pod["spec"]["securityContext"]["runAsUser"] for pod in ours} == {PICKED}
        assert {"name": "webhook", "containerPort": 10250, "protocol": "TCP"} in ours[0]["spec"]["containers"][0][
            "ports"
        ]
        assert certificate(cluster) == before
        team.apply(resource("SchedulingProfile", "default"))
        [done] = team.run("import os; print(os.environ['TIERLINE_NODE'])")
        assert done.log.strip() == done.node
        cluster.helm("uninstall", "tierline")


def load_image(cluster, tree):
    """The release's wheel, by its own Dockerfile. Today's layer of dependencies saves minutes of building."""
    shutil.copytree(ROOT / "hack", tree / "hack", dirs_exist_ok=True)
    for path in ("requirements/runtime.txt", "images/dependencies.Dockerfile"):
        shutil.copy(ROOT / path, tree / path)
    image = run(tree / "hack/images", "build").strip()
    run(ROOT / "hack/cluster/cluster", "load", image)
    assert image != cluster.image
    return image


def test_an_upgrade_keeps_resources_host_path_caches_and_unflushed_writes(cluster, origin, tmp_path):
    """From the last release's chart and volumes. tests/integration/test_upgrade.py opens every release's files."""
    tree = unpack(RELEASES[-1], tmp_path)
    old = load_image(cluster, tree)
    cluster.helm("uninstall", "tierline", "--ignore-not-found")
    eventually(lambda: not cluster.get("secret/tierline-webhook"))

    def kept():
        stored = {one["metadata"]["uid"]: one["spec"] for one in team.list("tierline,pvc")}
        return stored, certificate(cluster), team.key

    def upgraded():
        pods = team.list("pods", names.MANAGED)
        return len(pods) == count and all(is_ready(pod) and old not in str(pod["spec"]) for pod in pods)

    with Lake(origin) as data, Lake(origin) as buffered, Team(cluster, "privileged") as team:
        values = {"hostPathRoots": [HOST_PATH_ROOT], "daemons": {"preset": "small", "minFreePercent": 1}}
        cluster.install(chart=tree / "charts/tierline", image=old, values=values)
        data.fill("ab", 5 * MIB)
        team.apply(
            secret("lake", data.keys),
            resource("CacheTier", "nvme", medium="SSD", capacity="64Mi", volume={"hostPath": HOST_PATH_ROOT}),
            resource("BurstBufferPool", "fast", mode="ALW", memory="64Mi", journal={"capacity": "1Gi"}),
            resource("Dataset", "data", **data.spec()),
            resource("Dataset", "buffered", **buffered.spec(access="ReadWrite", burstBufferPool="fast")),
            resource("SchedulingProfile", "default"),
        )
        # Today's messages need not suit the old daemons, so only the resources are asked.
        team.wait_ready("cachetier/nvme", "burstbufferpool/fast", "dataset/data", "dataset/buffered")
        eventually(lambda: condition(team.get("burstbufferpool/fast"), "Buffering").get("status") == "True")
        buffered.link.down = True
        team.run(WRITE + READ)
        before, count, fetched = kept(), len(team.list("pods", names.MANAGED)), data.link.body_bytes

        # As docs/tasks/install.md has it.
        tag = cluster.image.split(":")[1]
        cluster.helm("upgrade", "tierline", CHART, "--reset-then-reuse-values", f"--set=image.tag={tag}")
        eventually(upgraded, timeout=300)
        team.wait_ready("cachetier/nvme", "burstbufferpool/fast")
        assert kept() == before
        assert {pod["spec"]["preemptionPolicy"] for pod in team.list("pods", names.MANAGED)} == {"Never"}
        findings = team.tierline("doctor", check=False)
        assert "has maxStaleness: 60s" in findings
        assert "has inject: direct" in findings

        assert buffered.get("early") is None
        team.run(READ)
        assert data.link.body_bytes == fetched
        buffered.link.down = False
        team.tierline("flush", "--timeout=3m")
        assert buffered.get("early") == b"precious"
