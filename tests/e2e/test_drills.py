"""Failures, each under a running load that checks every byte that it reads and writes."""

import json
import time
from contextlib import contextmanager

import pytest

from tests.e2e.harness import load_pod
from tests.e2e.harness.cluster import CHART, HOST_PATH_ROOT, WORKERS, CommandFailed, eventually, is_ready
from tests.e2e.harness.load import Load
from tests.e2e.harness.operator import leader
from tests.e2e.harness.origin import Lake
from tests.e2e.harness.team import Team, resource
from tierline.api import names

# The load runs on HOME, which stays up.
HOME, *OTHERS = WORKERS
UNBUFFERED = ["read data", "write plain", "upload plain"]
WORK = [*UNBUFFERED, "write buffered", "upload buffered"]


@pytest.fixture(scope="module")
def lakes(origin):
    with Lake(origin) as data, Lake(origin) as plain, Lake(origin) as buffered:
        data.fill(load_pod.OBJECTS, load_pod.OBJECT_SIZE)
        yield {"data": data, "plain": plain, "buffered": buffered}


@pytest.fixture(scope="module")
def team(cluster, lakes):
    with Team(cluster, security="privileged") as team:
        team.start(
            lakes["data"],
            resource("CacheTier", "ssd", medium="SSD", capacity="512Mi", volume={"hostPath": HOST_PATH_ROOT}),
            resource("BurstBufferPool", "fast", mode="ALW", memory="128Mi", journal={"capacity": "1Gi"}),
            resource("Dataset", "plain", **lakes["plain"].spec(access="ReadWrite")),
            resource("Dataset", "buffered", **lakes["buffered"].spec(access="ReadWrite", burstBufferPool="fast")),
            capacity="32Mi",
        )
        # On disk and spread over the nodes, so that most reads need a peer.
        team.tierline("warm", "s3://data/", "--tier", "ssd")
        yield team


@contextmanager
def under_load(team, lakes):
    """Afterwards all must work again unaided, and the origin must hold every write that was acknowledged."""
    team.wait_ready(slaves=len(WORKERS))
    load = Load(team, HOME, WORK)
    try:
        yield load
        load.goes_on()
    finally:
        load.stop()
    assert load.tally()["done"]["seen elsewhere"]
    team.wait_ready(slaves=len(WORKERS))
    team.tierline("flush", "--timeout=3m")
    assert load.lost(lakes) == {}


def kill_and_await(cluster, scope, pod, container=None):
    def restarts(found):
        return sum(one["restartCount"] for one in found["status"]["containerStatuses"])

    def is_back():
        now = scope.get(f"pod/{pod['metadata']['name']}")
        return restarts(now) > restarts(pod) and is_ready(now)

    cluster.kill(pod, container)
    eventually(is_back)


def a_new_pod_is_placed(team):
    [done] = team.run("print('ran')", inputs="s3://data/part-0")
    assert done.log == "ran\n"


def the_operator_acts(team, name):
    team.apply(resource("ReplicationPolicy", name))
    team.wait_ready(f"replicationpolicy/{name}")


def test_each_role_is_killed_in_turn(cluster, team, lakes):
    with under_load(team, lakes) as load:
        slaves = {pod["spec"]["nodeName"]: pod for pod in team.pods("cache-slave")}
        for pod in [*team.pods("cache-master"), *team.pods("prefetcher"), slaves[OTHERS[0]], slaves[HOME]]:
            kill_and_await(cluster, team, pod)
            load.goes_on()
        for pod, container in zip(team.pods("burst-buffer"), ("memcached", "flusher"), strict=True):
            kill_and_await(cluster, team, pod, container)
            load.goes_on()
        for container in ("extender", "kube-scheduler"):
            kill_and_await(cluster, cluster, *cluster.pods("scheduler"), container)
        a_new_pod_is_placed(team)


def test_the_operator_fails_over_and_the_api_server_restarts(cluster, origin, team, lakes):
    with under_load(team, lakes) as load:
        first = leader(cluster)
        [standby] = {pod["metadata"]["name"] for pod in cluster.pods("operator")} - {first}
        # Silent, so that it neither gives the Lease up nor comes straight back for it.
        frozen = cluster.get(f"pod/{first}")
        cluster.kill(frozen, signal="SIGSTOP")
        try:
            eventually(lambda: leader(cluster) == standby)
            the_operator_acts(team, "after-failover")
        finally:
            cluster.kill(frozen)
        cluster.wait_rolled_out()

        cluster.restart_api_server()
        origin.reconnect()
        load.goes_on()
        the_operator_acts(team, "after-restart")
        cluster.wait_rolled_out()
        a_new_pod_is_placed(team)
    assert not load.tally()["errors"], load.tally()["last_errors"]


def test_a_rolling_update_of_the_slaves_gives_clients_no_error(team, lakes):
    with under_load(team, lakes) as load:
        before = {pod["metadata"]["uid"] for pod in team.pods("cache-slave")}
        team.kubectl("rollout", "restart", "daemonsets")
        team.wait_rolled_out()
        assert before.isdisjoint(pod["metadata"]["uid"] for pod in team.pods("cache-slave"))
    assert not load.tally()["errors"], load.tally()["last_errors"]


def busiest_other(team):
    """A node that has a shard of the pool, and the master if that is not on the load's node."""
    held = [pod["spec"]["nodeName"] for pod in team.pods("burst-buffer") * 2 + team.pods("cache-master")]
    return max(OTHERS, key=held.count)


@pytest.mark.parametrize("fault", ["stopped", "cut_off"])
def test_a_node_goes_silent(cluster, team, lakes, fault):
    with under_load(team, lakes) as load:
        node = busiest_other(team)
        # With the master gone too, a write needs every slave's word, and is rightly refused.
        has_master = node == team.pods("cache-master")[0]["spec"]["nodeName"]
        with getattr(cluster, fault)(node):
            load.goes_on(["read data"] if has_master else UNBUFFERED)
            time.sleep(10)  # the outage itself, which outlasts every lease
        cluster.wait_rolled_out()


def test_a_node_is_drained(cluster, team, lakes):
    with under_load(team, lakes) as load:
        node = busiest_other(team)
        try:
            cluster.kubectl("drain", node, "--ignore-daemonsets", "--delete-emptydir-data", "--force", "--timeout=240s")
            load.goes_on(UNBUFFERED)
        finally:
            cluster.kubectl("uncordon", node)
        cluster.wait_rolled_out()


def test_uninstalling_flushes_first_or_fails_and_leaves_no_pod_waiting_or_cut_off(cluster, team, lakes):
    lake, data = lakes["buffered"], lakes["data"]
    # Only the hook changes, so no pod is replaced.
    cluster.helm(
        "upgrade", "tierline", CHART, "--reuse-values", "--force-conflicts", "--set=uninstall.timeoutSeconds=10"
    )
    team.wait_ready(slaves=len(WORKERS))
    load = Load(team, HOME, ["read data", "write buffered"])
    python = team.shell(node=HOME, env=data.env, annotations={names.DATASETS: "buffered"})
    try:
        try:
            lake.link.down = True
            python("s3.put_object(Bucket='buffered', Key='before-uninstall', Body=b'precious')")
            assert lake.get("before-uninstall") is None
            with pytest.raises(CommandFailed, match="tierline-uninstall"):
                cluster.helm("uninstall", "tierline")
            assert "fast" in cluster.kubectl("logs", "job/tierline-uninstall")
            cluster.helm("rollback", "tierline", "--force-conflicts")
            load.goes_on()

            team.apply(resource("SchedulingProfile", "patient", maxWait="10m"))
            cluster.kubectl("scale", "deployment/tierline-scheduler", "--replicas=0")
            eventually(lambda: not cluster.list("pods", f"{names.COMPONENT_LABEL}=scheduler"))
            team.apply(team.pod("gated", "print('ran')", profile="patient", inputs="s3://data/part-0"))
            assert team.get("pod/gated")["spec"]["schedulingGates"]
        finally:
            lake.link.down = False
        cluster.helm("uninstall", "tierline")

        assert lake.get("before-uninstall") == b"precious"
        assert load.lost(lakes) == {}
        eventually(lambda: team.get("pod/gated")["spec"].get("nodeName"))
        eventually(lambda: not team.list("pods", names.MANAGED))
        copy = f"s3.get_object(Bucket='{data.bucket}', Key='part-0')['Body'].read()"
        python(f"s3.put_object(Bucket='{data.bucket}', Key='after-uninstall', Body={copy})")
        assert data.get("after-uninstall") == data.get("part-0")
        assert team.get("dataset/buffered")
        team.kubectl("delete", "tierline", "--all", "--timeout=60s")
        assert lake.get("before-uninstall") == b"precious"
    finally:
        team.kubectl("delete", "pod", load.pod, "--now")
        cluster.install()


def test_an_uninstall_that_fails_late_leaves_pods_admitted(cluster):
    """A policy keeps it from freeing a pod, which it tries after it has turned the webhook off."""
    with Team(cluster) as team:
        head = {"apiVersion": "admissionregistration.k8s.io/v1", "metadata": {"name": team.name}}
        rule = {"apiGroups": [""], "apiVersions": ["v1"], "operations": ["UPDATE"]}
        scope = {
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": team.name}},
            "resourceRules": [rule | {"resources": ["pods", "serviceaccounts"]}],
        }
        refusal = {"expression": "false", "reason": "Forbidden", "message": "frozen"}
        policy = {"kind": "ValidatingAdmissionPolicy", "spec": {"matchConstraints": scope, "validations": [refusal]}}
        binding = {"policyName": team.name, "validationActions": ["Deny"]}
        cluster.apply(head | policy, head | {"kind": "ValidatingAdmissionPolicyBinding", "spec": binding})

        def is_admitted():
            pod = json.dumps(team.pod("trial", "pass"))
            return names.GATE in team.kubectl("create", "--dry-run=server", "-f-", "-ojson", stdin=pod)

        try:
            eventually(is_admitted)
            eventually(lambda: not team.kubectl("label", "sa/default", "a=b", "--dry-run=server", check=False))
            team.apply(team.pod("held", "pass"))
            with pytest.raises(CommandFailed, match="tierline-uninstall"):
                cluster.helm("uninstall", "tierline")
            assert "frozen" in cluster.kubectl("logs", "job/tierline-uninstall")
            eventually(is_admitted)
        finally:
            cluster.kubectl("delete", "validatingadmissionpolicy,validatingadmissionpolicybinding", team.name)
            cluster.kubectl("delete", "job/tierline-uninstall", "--ignore-not-found")
            cluster.install()
