"""Where pods land, with the real webhook, kube-schedulers and cache."""

import json
from collections import Counter
from contextlib import contextmanager

import pytest

from tests.e2e.harness.cluster import WORKERS, CommandFailed, eventually, is_ready
from tests.e2e.harness.origin import Lake
from tests.e2e.harness.team import Team, resource
from tierline.api import names

A, B, FAR = WORKERS
# Where each object is warm. No round-robin would give this order.
HOMES = dict(enumerate([FAR, FAR, A, B, B, A]))
SIZE = 2**20
ZONE = "topology.kubernetes.io/zone"
SLAVES = f"{names.COMPONENT_LABEL}={names.SLAVE}"
EXIT = "pass"


@pytest.fixture(scope="module")
def team(cluster, origin):
    profiles = (
        resource("SchedulingProfile", "affinity", placement="Affinity"),
        resource("SchedulingProfile", "hasty", maxWait="3s"),
    )
    with Team(cluster) as team, Lake(origin) as lake:
        lake.fill([f"part-{index}" for index in HOMES], SIZE)
        team.start(lake, *profiles)
        for node in WORKERS:
            team.tierline("warm", f"--node={node}", *(f"s3://data/part-{n}" for n in HOMES if HOMES[n] == node))
        yield team


@contextmanager
def filled(team, *nodes):
    """Pods that have not opted in take most of these nodes' memory. Yields requests that fit only elsewhere."""
    allocatable = int(team.get(f"node/{A}")["status"]["allocatable"]["memory"].removesuffix("Ki"))
    most = {"memory": f"{allocatable * 55 // 100}Ki"}
    fillers = [f"filler-{node}" for node in nodes]
    for name, node in zip(fillers, nodes, strict=True):
        team.apply(team.pod(name, "import signal; signal.pause()", profile=None, node=node, requests=most))
    try:
        assert [bound(team, name) for name in fillers] == list(nodes)
        yield most
    finally:
        team.kubectl("delete", "pods", *fillers, "--now", "--ignore-not-found")


def bound(team, name):
    return eventually(lambda: team.get(f"pod/{name}")["spec"].get("nodeName"))


def event(team, name, reason):
    query = ("get", "events", f"--field-selector=involvedObject.name={name},reason={reason}", "-ojson")
    (found,) = eventually(lambda: json.loads(team.kubectl(*query))["items"])
    return found["message"]


@pytest.mark.parametrize(("profile", "scheduler"), [("default", "tierline"), ("affinity", "default-scheduler")])
def test_a_pod_goes_to_the_warm_node_and_to_its_rack_when_that_is_full(team, profile, scheduler):
    first, second = f"{profile}-first", f"{profile}-second"
    team.apply(team.pod(first, EXIT, profile=profile, inputs="s3://data/part-3"))
    assert bound(team, first) == B
    assert team.get(f"pod/{first}")["spec"]["schedulerName"] == scheduler
    assert "100% is in the node's memory tier" in event(team, first, "Placed")

    with filled(team, B) as requests:
        team.apply(team.pod(second, EXIT, profile=profile, inputs="s3://data/part-3", requests=requests))
        assert bound(team, second) == A
        assert f"{B} would have been best" in event(team, second, "Placed")
        assert "it had no room" in team.tierline("explain", second)


def test_a_job_of_several_waves_reads_all_from_its_own_nodes(team):
    script = """
        import os, boto3
        boto3.client("s3").get_object(Bucket="data", Key="part-" + os.environ["JOB_COMPLETION_INDEX"])["Body"].read()
    """
    done = team.run(script, completions=len(HOMES), parallelism=2, inputs="s3://data/part-{index}")
    assert [pod.node for pod in done] == list(HOMES.values())
    reads = eventually(lambda: json.loads(team.tierline("explain", done[-1].name, "-o", "json"))["reads"])
    assert (reads["local"], reads["peer"], reads["origin"]) == ({"memory": SIZE}, 0, 0)


def test_with_the_label_alone_the_second_run_is_placed_even_after_a_restart_of_the_master(team):
    script = """
        import os, boto3
        key = f"part-{2 * int(os.environ['JOB_COMPLETION_INDEX'])}"
        boto3.client("s3").get_object(Bucket="data", Key=key)["Body"].read()
    """
    nightly = {"completions": 3, "annotations": {names.JOB_CLASS: "nightly"}}
    first = team.run(script, **nightly)
    eventually(lambda: len(team.status([one.pod["metadata"]["uid"] for one in first]).pods) == 3)
    team.kubectl("delete", "pods", f"--selector={names.COMPONENT_LABEL}={names.MASTER}")
    eventually(lambda: any(map(is_ready, team.pods(names.MASTER))))
    team.wait_ready()
    second = team.run(script, **nightly)
    assert [pod.node for pod in second] == [FAR, A, B]
    explained = team.tierline("explain", second[1].name)
    assert f"rank 1 of nightly read in the run {first[0].pod['metadata']['labels']['job-name']}" in explained
    assert "Learned: 's3://data/part-2'" in explained


def test_a_stateful_sets_ordinal_is_its_index(team):
    template = team.job("servers", "import signal; signal.pause()", inputs="s3://data/part-{index}")["spec"]["template"]
    template["metadata"]["labels"]["app"], template["spec"]["restartPolicy"] = "servers", "Always"
    spec = {"replicas": 2, "ordinals": {"start": 2}, "podManagementPolicy": "Parallel", "template": template}
    spec["selector"] = {"matchLabels": {"app": "servers"}}
    team.apply({"apiVersion": "apps/v1", "kind": "StatefulSet", "metadata": {"name": "servers"}, "spec": spec})
    eventually(lambda: len(team.list("pods", "app=servers")) == 2)
    assert [bound(team, f"servers-{ordinal}") for ordinal in (2, 3)] == [A, B]
    team.kubectl("delete", "statefulset/servers", "--cascade=foreground")


def test_a_pod_that_claims_a_device_goes_to_the_best_node_that_has_one(team):
    """The data is on A, in the rack of B. No driver runs, so the pod is bound and never starts."""

    def dra(kind, name, **spec):
        return {"apiVersion": "resource.k8s.io/v1", "kind": kind, "metadata": {"name": name}, "spec": spec}

    def device_on(node):
        pool = {"name": node, "generation": 1, "resourceSliceCount": 1}
        fields = {"driver": "gpu.example.com", "nodeName": node, "pool": pool, "devices": [{"name": "gpu"}]}
        return dra("ResourceSlice", f"{team.name}-{node}", **fields)

    request = {"name": "gpu", "exactly": {"deviceClassName": team.name}}
    pod = team.pod("gpu", EXIT, inputs="s3://data/part-2")
    pod["spec"]["resourceClaims"] = [{"name": "gpu", "resourceClaimName": "gpu"}]
    team.apply(dra("DeviceClass", team.name), device_on(B), device_on(FAR))
    try:
        team.apply(dra("ResourceClaim", "gpu", devices={"requests": [request]}), pod)
        assert bound(team, "gpu") == B
        assert "the devices it claims" in event(team, "gpu", "Placed")
    finally:
        slices = (f"resourceslice/{team.name}-{node}" for node in (B, FAR))
        team.kubectl("delete", "pod/gpu", f"deviceclass/{team.name}", *slices, "--force", "--ignore-not-found")


def test_a_planned_node_that_is_not_offered_gives_way_to_the_next_best(team):
    team.apply(team.pod("rival", "import signal; signal.pause()", profile=None, node=A))
    team.kubectl("label", "pod/rival", "rival=yes")
    bound(team, "rival")
    pod = team.pod("shy", EXIT, inputs="s3://data/part-2")
    apart = {"labelSelector": {"matchLabels": {"rival": "yes"}}, "topologyKey": "kubernetes.io/hostname"}
    pod["spec"]["affinity"] = {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [apart]}}
    team.apply(pod)
    assert bound(team, "shy") == B
    assert f"planned for {A}, which kube-scheduler did not offer" in event(team, "shy", "Placed")
    team.kubectl("delete", "pod/rival", "--now", "--wait=false")


def test_with_no_room_the_gate_lifts_at_max_wait_and_the_pod_runs_when_there_is_some(team):
    with filled(team, FAR) as requests:
        team.apply(team.pod("late", EXIT, profile="hasty", inputs="s3://data/part-0", node=FAR, requests=requests))
        eventually(lambda: "Insufficient memory" in team.tierline("explain", "late"))
    assert bound(team, "late") == FAR


def test_a_missing_input_gives_an_event_and_the_pod_runs(team):
    team.apply(team.pod("missing", EXIT, inputs="s3://data/part-0, s3://data/nothing-*"))
    assert "s3://data/nothing-*: nothing matches" in event(team, "missing", "InputNotFound")
    eventually(lambda: team.get("pod/missing")["status"]["phase"] == "Succeeded")
    assert bound(team, "missing") == FAR


@pytest.mark.parametrize(
    ("annotations", "why"),
    [
        ({names.INPUTS: "s3://data/part-{idx}"}, "'{idx}' is not a placeholder"),
        ({names.INPUTS: "s3://data/part-{index}"}, "completionMode: Indexed"),
        ({"tierline.io/input": "s3://data/part-0"}, names.INPUTS),
    ],
)
def test_a_mistyped_annotation_is_refused(team, annotations, why):
    with pytest.raises(CommandFailed) as refusal:
        team.apply(team.pod("mistyped", EXIT, annotations=annotations))
    assert why in str(refusal.value)


DASK_SCHEDULER = """
    import json, os, distributed
    from tierline.client import Client
    from tierline.client.dask import map_near_data

    def read(url):
        import boto3, os
        key = url.removeprefix("s3://data/")
        size = len(boto3.session.Session().client("s3").get_object(Bucket="data", Key=key)["Body"].read())
        return os.environ["TIERLINE_NODE"], size

    cluster = distributed.LocalCluster(n_workers=0, host="0.0.0.0", scheduler_port=8786, dashboard_address=None)
    with distributed.Client(cluster) as dask:
        dask.wait_for_workers(3, timeout=240)
        urls = [one.input for one in Client().locate("s3://data/part-*")]
        results = dask.gather(map_near_data(dask, read, sorted(urls), allow_other_workers=False))
        print(json.dumps(results), flush=True)
        dask.shutdown()
    os._exit(0)
"""
DASK_WORKER = """
    import asyncio, os, distributed

    async def work():
        async with distributed.Worker(os.environ["SCHEDULER"], nthreads=1, dashboard=False) as worker:
            await worker.finished()

    asyncio.run(work())
"""


def test_dask_workers_are_placed_by_their_shared_input_and_read_locally(team):
    team.apply(team.pod("dask", DASK_SCHEDULER))
    eventually(lambda: is_ready(team.get("pod/dask")))
    options = {
        "inputs": "s3://data/",
        "annotations": {names.ROLE: "executor"},
        "env": {"SCHEDULER": f"tcp://{team.get('pod/dask')['status']['podIP']}:8786"},
    }
    team.apply(team.job("workers", DASK_WORKER, completions=3, **options))
    eventually(lambda: team.get("pod/dask")["status"]["phase"] != "Running", timeout=300)
    log = team.kubectl("logs", "dask")
    results = [line for line in log.splitlines() if line.startswith("[[")]
    assert results, log
    assert json.loads(results[0]) == [[node, SIZE] for node in HOMES.values()]
    workers = team.list("pods", "job-name=workers")
    assert Counter(pod["spec"]["nodeName"] for pod in workers) == Counter(WORKERS)
    assert "share of the executors' input" in event(team, workers[0]["metadata"]["name"], "Placed")


def test_pods_with_nothing_cached_spread_over_the_nodes_that_have_a_slave(team):
    """The last test, since it leaves the tier on one rack only."""
    rack = team.get(f"node/{A}")["metadata"]["labels"][ZONE]
    team.patch("cachetier/memory", {"spec": {"nodeSelector": {ZONE: rack}}})
    eventually(lambda: {pod["spec"].get("nodeName") for pod in team.list("pods", SLAVES) if is_ready(pod)} == {A, B})
    team.wait_rolled_out()
    team.wait_ready(slaves=2)
    team.kubectl("delete", "pods", f"--selector={names.PROFILE_LABEL}", "--now")
    pods = [f"idle-{number}" for number in range(4)]
    team.apply(*(team.pod(name, "import signal; signal.pause()") for name in pods))
    assert Counter(bound(team, name) for name in pods) == {A: 2, B: 2}
