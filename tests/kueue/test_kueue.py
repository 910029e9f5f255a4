import json
import time
from contextlib import contextmanager

import pytest

from tests.e2e.harness.cluster import WORKERS, eventually
from tests.e2e.harness.team import Team, resource
from tests.kueue.conftest import kueue_resource
from tierline.api import names
from tierline.controller.pods.overdue_gates import GRACE_SECONDS
from tierline.messages import master
from tierline.scheduler.plan_annotation import Plan

SIZE = 8 * 2**20
QUEUE = "kueue.x-k8s.io/queue-name"
MAX_WAIT = 2
SMALL = {"cpu": "100m"}
READ = """
    import os, boto3
    key = "part-" + os.environ["JOB_COMPLETION_INDEX"]
    print(len(boto3.client("s3").get_object(Bucket="data", Key=key)["Body"].read()))
"""


@pytest.fixture
def team(cluster, kueue, lake):
    lake.fill([f"part-{index}" for index in range(3)], SIZE)
    queues = [kueue_resource("LocalQueue", name, clusterQueue=name) for name in ("plain", "by-host")]
    with Team(cluster) as team:
        team.apply(*queues)
        yield team.start(lake, resource("SchedulingProfile", "hasty", maxWait=f"{MAX_WAIT}s"))


def queued(manifest, queue="plain", **labels):
    manifest["metadata"].setdefault("labels", {}).update({QUEUE: queue, **labels})
    return manifest


@contextmanager
def queue_full(team):
    team.apply(queued(team.job("ahead", "import signal; signal.pause()", profile=None, requests={"cpu": "1"})))
    eventually(lambda: not team.get("job/ahead")["spec"]["suspend"])
    yield
    team.kubectl("delete", "job/ahead")


def cached_bytes(team):
    [found] = team.call(master.LOCATE, master.Locate(["s3://data/"], resolve=False)).inputs
    extents = [extent for one in found.objects for extent in one.extents]
    return sum(extent.size for extent in extents if any(not copy.arriving for copy in extent.copies))


def test_a_cold_job_that_waited_its_turn_takes_no_bytes_from_the_origin(team, lake):
    before = lake.link.body_bytes
    with queue_full(team):
        team.apply(queued(team.job("cold", READ, 3, inputs="s3://data/part-{index}", requests=SMALL)))
        eventually(lambda: cached_bytes(team) == 3 * SIZE)
        assert team.get("job/cold")["spec"]["suspend"]
        assert lake.link.body_bytes - before == 3 * SIZE
    done = team.finish("cold")
    assert [pod.result for pod in done] == [SIZE] * 3
    assert lake.link.body_bytes - before == 3 * SIZE
    reads = eventually(lambda: json.loads(team.tierline("explain", done[0].name, "-o", "json"))["reads"])
    assert (reads["peer"], reads["origin"]) == (0, 0)


def test_a_pod_of_a_group_goes_where_its_data_is_when_it_is_admitted(team):
    first, second, _ = WORKERS
    options = {"annotations": {"kueue.x-k8s.io/pod-group-total-count": "2"}, "requests": SMALL}
    pods = [
        team.pod(f"member-{n}", "pass", profile="hasty", inputs="s3://data/part-{index}", **options) for n in (0, 1)
    ]
    for number, pod in enumerate(pods):
        queued(pod, **{"kueue.x-k8s.io/pod-group-name": "group", "kueue.x-k8s.io/pod-group-pod-index": str(number)})
    team.tierline("warm", f"--node={first}", "s3://data/part-0", "s3://data/part-1")
    with queue_full(team):
        team.apply(*pods)
        time.sleep(MAX_WAIT + GRACE_SECONDS + 1)
        assert "Held at another gate" in team.tierline("explain", "member-1")
        team.tierline("evict", "s3://data/part-1")
        team.tierline("warm", f"--node={second}", "s3://data/part-1")
    nodes = [eventually(lambda n=n: team.get(f"pod/member-{n}")["spec"].get("nodeName")) for n in (0, 1)]
    assert nodes == [first, second]


def test_a_pod_is_planned_for_the_node_that_topology_scheduling_chose(team):
    alone = {"kueue.x-k8s.io/podset-required-topology": "kubernetes.io/hostname"}
    job = team.job("close", READ, 2, inputs="s3://data/part-{index}", annotations=alone, requests=SMALL)
    team.apply(queued(job, "by-host"))
    for pod in team.finish("close"):
        planned = Plan.of(pod.pod["metadata"]["annotations"]).node
        assert planned == pod.node == pod.pod["spec"]["nodeSelector"]["kubernetes.io/hostname"]
        assert (pod.result, pod.pod["metadata"]["annotations"][names.JOB_CLASS]) == (SIZE, "close")
