"""The daemons under quotas, taints and a cluster that picks their user. The last test deletes the tuned team."""

import json

import pytest

from tests.e2e.harness import operator
from tests.e2e.harness.cluster import HOST_PATH_ROOT, REFUSED_TEAM, TUNED_TEAM, WORKERS, condition, eventually, is_ready
from tests.e2e.harness.origin import Lake
from tests.e2e.harness.policies import GPU_TOLERATION, PICKED, gpu_taint, picking_users, set_quota
from tests.e2e.harness.team import Team, resource
from tierline.api import names

MIB = 2**20
ZONE = "topology.kubernetes.io/zone"
CPU_QUOTA = {"limits.cpu": "20"}
POOL = resource("BurstBufferPool", "fast", mode="ALW", memory="16Mi", journal={"capacity": "64Mi"})


@pytest.fixture(scope="module")
def lake(origin):
    with Lake(origin) as lake:
        lake.fill("abcd", MIB)
        yield lake


@pytest.fixture(scope="module")
def tuned(cluster, lake):
    def disk(name, zone, **spec):
        return resource("CacheTier", name, medium="SSD", capacity="64Mi", nodeSelector={ZONE: zone}, **spec)

    with Team(cluster, security="privileged", name=TUNED_TEAM) as team, picking_users(cluster, team):
        set_quota(team, CPU_QUOTA)
        nvme = disk("nvme", "rack-a", volume={"hostPath": HOST_PATH_ROOT}, tolerations=[GPU_TOLERATION])
        tiers = nvme, disk("ssd", "rack-b")
        yield team.start(lake, POOL, *tiers, capacity="16Mi", access="ReadWrite", burstBufferPool="fast")


def slave_on(team, node):
    return next(pod for pod in team.pods(names.SLAVE) if pod["spec"].get("nodeName") == node)


def test_the_refusals_of_a_quota_and_of_pod_security_are_quoted_with_their_fixes(cluster):
    with Team(cluster, name=REFUSED_TEAM) as team:
        set_quota(team, CPU_QUOTA)
        team.apply(resource("CacheTier", "memory", medium="Memory", capacity="8Mi"), POOL)
        eventually(lambda: [condition(one).get("reason") for one in team.list("tierline")] == ["PodRefused"] * 2)
        findings = json.loads(team.tierline("doctor", "-o", "json", check=False))["findings"]
    pool, tier = sorted((one for one in findings if "refuses" in one["message"]), key=lambda one: one["subject"])
    assert tier["message"].endswith("tierline-master: failed quota: compute: must specify limits.cpu for: cache-master")
    assert "daemons.resources.limits.cpu" in tier["fix"]
    assert 'tierline-buffer-fast: violates PodSecurity "restricted:latest": forbidden AppArmor' in pool["message"]
    assert "annotation" in pool["fix"]


def test_a_namespace_runs_with_its_own_values_and_the_clusters_user(tuned):
    for pod in tuned.list("pods", names.MANAGED):
        meta, spec = pod["metadata"], pod["spec"]
        assert (meta["labels"]["cost-center"], meta["annotations"]["example.com/note"]) == ("42", "$(POD_NAME)")
        assert spec["priorityClassName"] == "tierline-cache"
        assert spec["securityContext"]["runAsUser"] == (65532 if "initContainers" in spec else PICKED)
    requests = slave_on(tuned, WORKERS[2])["spec"]["containers"][0]["resources"]["requests"]
    assert requests == {"cpu": "500m", "memory": "272Mi", "ephemeral-storage": "64Mi"}


def test_a_tainted_node_changes_daemon_sets_and_keeps_its_cache_while_a_huge_tier_says_why_it_waits(cluster, tuned):
    def regrouped():
        pods = tuned.list("pods", f"{names.COMPONENT_LABEL}={names.SLAVE}")
        here = [pod for pod in pods if pod["spec"].get("nodeName") == node]
        # A pod whose containers have ended is listed for a moment more, beside its successor.
        most.append(sum(pod["status"]["phase"] not in ("Succeeded", "Failed") for pod in here))
        return any(is_ready(pod) and "memory" not in pod["spec"]["containers"][0]["args"] for pod in here)

    def cached():
        return next(one.tiers["nvme"].used for one in tuned.status().slaves if one.node == node and len(one.tiers) == 1)

    tuned.tierline("warm", "s3://data/", "--tier", "nvme")
    used = eventually(
        lambda: {one.node: room.used for one in tuned.status().slaves if (room := one.tiers.get("nvme")) and room.used}
    )
    node, most = max(used, key=used.get), []
    [other] = set(WORKERS[:2]) - {node}
    old, untouched = slave_on(tuned, node)["metadata"], slave_on(tuned, other)["metadata"]
    tuned.patch("cachetier/ssd", {"spec": {"capacity": "900Ti"}})
    tuned.apply(resource("CacheTier", "later", medium="Memory", capacity="8Mi", nodeSelector={ZONE: "rack-c"}))
    with gpu_taint(cluster, node):
        eventually(regrouped)
        assert max(most) == 1
        eventually(lambda: cached() >= used[node], retry=(Exception,))
        # Its successor's DaemonSet stopped it, in the course of a rolling update.
        owner = slave_on(tuned, node)["metadata"]["ownerReferences"][0]["name"]
        assert ("SuccessfulDelete", f"Deleted pod: {old['name']}") in operator.events(tuned, f"DaemonSet/{owner}")
        assert slave_on(tuned, other)["metadata"]["uid"] == untouched["uid"]
        wanted = [one["status"]["desiredNumberScheduled"] for one in tuned.list("daemonsets")]
        assert sorted(wanted) == [0, 0, 1, 1, 1]
        assert condition(tuned.get("cachetier/later"))["reason"] == "NoNodes"
        eventually(lambda: condition(tuned.get("cachetier/ssd")).get("reason") == "Unschedulable")
        assert "Insufficient ephemeral-storage" in condition(tuned.get("cachetier/ssd"))["message"]


def test_a_namespace_with_nothing_unflushed_goes_by_itself(tuned):
    volumes = [f"pv/{claim['spec']['volumeName']}" for claim in tuned.list("pvc")]
    assert [tuned.get(one)["spec"]["persistentVolumeReclaimPolicy"] for one in volumes] == ["Retain"] * 2
    tuned.kubectl("delete", "namespace", tuned.name, "--wait=false")
    eventually(lambda: not tuned.list("tierline"))
    eventually(lambda: not any(map(tuned.get, volumes)))
