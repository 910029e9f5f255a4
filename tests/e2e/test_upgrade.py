"""Changes to the Helm release itself. The usual release is put back after the last."""

import json
import shutil

import pytest
from kubernetes.utils import parse_quantity

from tests.e2e.harness import load_pod
from tests.e2e.harness.cluster import CHART, HOST_PATH_ROOT, ROOT, WORKERS, condition, eventually, is_ready, run
from tests.e2e.harness.load import Load
from tests.e2e.harness.origin import Lake
from tests.e2e.harness.policies import GPU_TOLERATION, PICKED, gpu_taint, picking_users, set_quota
from tests.e2e.harness.team import Team, resource
from tests.support.released import RELEASES, unpack
from tierline.api import names

MIB = 2**20
HOME, _, GPU = WORKERS
COLD = ["cold/a", "cold/b"]
COUNTED = ("requests.cpu", "requests.memory", "limits.memory", "requests.ephemeral-storage", "pods")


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
        [done] = team.run("import os; print(os.environ['TIERLINE_ENDPOINT'])")
        assert team.name in done.log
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


def resources(plain, buffered):
    def disk(name, **spec):
        return resource("CacheTier", name, medium="SSD", capacity="64Mi", **spec)

    gpus = {"nodeSelector": {"topology.kubernetes.io/zone": "rack-b"}, "tolerations": [GPU_TOLERATION]}
    return [
        disk("spill"),
        disk("nvme", volume={"hostPath": HOST_PATH_ROOT}, **gpus),
        resource("BurstBufferPool", "fast", mode="ALW", memory="64Mi", journal={"capacity": "1Gi"}),
        resource("Dataset", "plain", **plain.spec(access="ReadWrite")),
        resource("Dataset", "buffered", **buffered.spec(access="ReadWrite", burstBufferPool="fast")),
    ]


def fill_quota(team):
    """A quota with no room for one more millicore, byte or pod."""
    set_quota(team, dict.fromkeys(COUNTED, "1T"))
    set_quota(team, team.get("resourcequota/compute")["status"]["used"])


def queue_for_the_slaves_room(rival, node):
    """A job that fits on the node only while its slave is away."""
    pods = json.loads(rival.kubectl("get", "pods", "-A", f"--field-selector=spec.nodeName={node}", "-ojson"))["items"]
    running = [one for pod in pods if pod["status"]["phase"] == "Running" for one in pod["spec"]["containers"]]
    taken = sum(parse_quantity(one["resources"].get("requests", {}).get("cpu", 0)) for one in running)
    free = parse_quantity(rival.get(f"node/{node}")["status"]["allocatable"]["cpu"]) - taken
    job = rival.pod(
        "queued", "import signal; signal.pause()", profile=None, node=node, requests={"cpu": f"{free * 1000 + 1:.0f}m"}
    )
    job["spec"]["tolerations"] = [GPU_TOLERATION]
    rival.apply(job)
    eventually(lambda: "Insufficient cpu" in condition(rival.get("pod/queued"), "PodScheduled").get("message", ""))


@pytest.mark.parametrize("release", RELEASES)
def test_an_upgrade_under_load_and_a_full_quota_keeps_caches_and_unflushed_writes(cluster, origin, release, tmp_path):
    tree = unpack(release, tmp_path)
    old = load_image(cluster, tree)
    cluster.helm("uninstall", "tierline", "--ignore-not-found")
    eventually(lambda: not cluster.get("secret/tierline-webhook"))

    def kept():
        return {one["metadata"]["uid"] for one in team.list("tierline,pvc")}, certificate(cluster), team.key

    def asked():
        return {
            (pod["metadata"]["labels"][names.COMPONENT_LABEL], str(one["resources"]))
            for pod in team.list("pods", names.MANAGED)
            for one in pod["spec"]["containers"] + pod["spec"].get("initContainers", [])
        }

    def upgraded():
        pods = team.list("pods", names.MANAGED)
        mixes.add(frozenset(pod["spec"]["containers"][0]["image"] for pod in pods if is_ready(pod)))
        return len(pods) == count and all(is_ready(pod) and old not in str(pod["spec"]) for pod in pods)

    with (
        gpu_taint(cluster, GPU),
        Lake(origin) as data,
        Lake(origin) as plain,
        Lake(origin) as buffered,
        Team(cluster, "privileged") as team,
        Team(cluster) as rival,
    ):
        cluster.install(chart=tree / "charts/tierline", image=old, values={"hostPathRoots": [HOST_PATH_ROOT]})
        data.fill(load_pod.OBJECTS, load_pod.OBJECT_SIZE)
        data.fill(COLD, 5 * MIB)
        team.start(data, *resources(plain, buffered), capacity="32Mi")
        team.tierline("warm", "s3://data/cold/", "--tier", "nvme")
        python = team.shell(node=HOME)
        load = Load(team, HOME, ["read data", "write plain", "write buffered", "upload buffered"])
        buffered.link.down = True
        python("s3.put_object(Bucket='buffered', Key='early', Body=b'precious')")
        fill_quota(team)
        queue_for_the_slaves_room(rival, GPU)
        before, count, mixes = (kept(), asked()), len(team.list("pods", names.MANAGED)), set()
        assert "matchFields" in str(team.list("daemonsets"))

        # As docs/tasks/install.md has it. The machine's own disk may be nearly full.
        values = "--set=image.tag={},daemons.minFreePercent=1".format(cluster.image.split(":")[1])
        cluster.helm("upgrade", "tierline", CHART, "--reset-then-reuse-values", values)
        eventually(upgraded, timeout=300)
        team.wait_ready("cachetier/nvme", "cachetier/spill", "burstbufferpool/fast")
        assert {old, cluster.image} in mixes
        assert (kept(), asked()) == before
        assert "matchFields" not in str(team.list("daemonsets"))
        assert buffered.get("early") is None
        assert python("print(s3.get_object(Bucket='buffered', Key='early')['Body'].read())") == "b'precious'"

        buffered.link.down = False
        load.goes_on()
        load.stop()
        team.tierline("flush", "--timeout=3m")
        assert buffered.get("early") == b"precious"
        assert load.lost({"plain": plain, "buffered": buffered}) == {}
        fetched = data.link.body_bytes
        python(f"for key in {COLD}: s3.get_object(Bucket='data', Key=key)['Body'].read()")
        assert data.link.body_bytes == fetched
        # Only the new CRD has this field.
        team.patch("schedulingprofile/default", {"spec": {"inject": "none"}})
        assert team.get("schedulingprofile/default")["spec"]["inject"] == "none"
