from dataclasses import replace

import pytest
from pydantic import ValidationError

from tests.support.refusals import pool, pvc, tier
from tests.unit.controller.builders import SETTINGS, make_state
from tierline.controller.daemon_values import DaemonValues
from tierline.controller.manifests import common
from tierline.controller.manifests.namespace import SINGLETONS, singleton
from tierline.controller.manifests.pool import journal_claim, stateful_set
from tierline.controller.manifests.slaves import slave_daemon_set, with_tolerations
from tierline.controller.reconcile.node_groups import Node, slave_groups
from tierline.slave.read.in_flight import MEMORY as MEMORY_IN_TRANSIT
from tierline.slave.read.in_flight import USUAL_MEMORY

MEMORY, SSD = tier("memory", medium="Memory", capacity="1Gi"), tier("ssd", capacity="10Gi")
NVME = tier("nvme", volume={"hostPath": "/mnt"})


def render(*documents, mode="ALW", taints=(), **values):
    """The workloads by role, as a pass makes them."""
    settings = replace(SETTINGS, daemons=DaemonValues.model_validate(values), priority_class="tierline-cache")
    state = make_state(*(documents or (MEMORY, SSD, NVME)), pool(mode=mode, memory="100Mi"), settings=settings)
    tiers = {name: one.spec for name, one in state.tiers.items()}
    [group] = slave_groups(with_tolerations(state, tiers), [Node("a", {}, taints)])
    buffer = state.pools["x"]
    return {
        **{role: singleton(state, component)[1] for component, (_, role) in SINGLETONS.items()},
        "slave": slave_daemon_set(state, group),
        "buffer": stateful_set(state, buffer, 2, journal_claim(buffer) if mode == "ALW" else None, []),
    }


def specs(workloads):
    return {role: one["spec"]["template"]["spec"] for role, one in workloads.items()}


def resources(workloads):
    pods = specs(workloads).values()
    return {one["name"]: one["resources"] for pod in pods for one in pod["containers"] + pod.get("initContainers", [])}


def classes(workloads):
    return {role: pod.get("priorityClassName") for role, pod in specs(workloads).items()}


def test_the_defaults_are_fit_for_a_busy_node():
    made = render()
    assert resources(made)["cache-slave"]["requests"] == {
        "cpu": "500m",
        "memory": "1280Mi",
        "ephemeral-storage": "10240Mi",
    }
    assert set(classes(made).values()) == {"tierline-cache"}


def test_a_preset_is_the_releases_unless_the_namespace_has_its_own():
    def cpu(**values):
        return {one["requests"]["cpu"] for one in resources(render(**values)).values()}

    assert cpu(preset="small") == cpu(namespaces={"team": {"preset": "small"}}) == {"20m"}
    assert cpu(preset="small", namespaces={"team": {"labels": {"a": "b"}}}) == {"20m"}
    assert cpu(namespaces={"other": {"preset": "small"}}) == cpu() != {"20m"}


def test_a_disk_gets_memory_for_its_index():
    slave = specs(render(tier("ssd", capacity="11Gi")))["slave"]["containers"][0]
    assert "--small-blocks=ssd=1500000" in slave["args"]
    assert slave["resources"]["limits"]["memory"] == "2560Mi"


@pytest.mark.parametrize(
    ("values", "memory"),
    [
        ({"preset": "small"}, MEMORY_IN_TRANSIT),
        ({}, USUAL_MEMORY),
        ({"preset": "large"}, 1872 * 2**20),
        ({"slave": {"resources": {"limits": {"memory": "300Mi"}}}}, MEMORY_IN_TRANSIT),
        ({"slave": {"resources": {"limits": {"memory": "2Gi"}}}}, 848 * 2**20),
    ],
)
def test_a_slave_with_more_memory_has_more_bytes_in_flight(values, memory):
    assert f"--transit-memory={memory >> 20}Mi" in specs(render(**values))["slave"]["containers"][0]["args"]


def test_a_role_overrides_all_roles_and_a_namespace_the_release():
    made = render(
        priorityClassName="all",
        labels={"a": "all", "b": "all", "app.kubernetes.io/component": "mine"},
        slave={"priorityClassName": "slaves", "labels": {"a": "slaves"}, "resources": {"requests": {"cpu": 2}}},
        master={"priorityClassName": ""},
        namespaces={"team": {"labels": {"b": "team"}, "slave": {"resources": {"requests": {"memory": "1Gi"}}}}},
    )
    assert classes(made) == {"master": None, "prefetcher": "all", "slave": "slaves", "buffer": "all"}
    for labels in (made["slave"]["metadata"]["labels"], made["slave"]["spec"]["template"]["metadata"]["labels"]):
        assert (labels["a"], labels["b"], labels["app.kubernetes.io/component"]) == ("slaves", "team", "cache-slave")
    assert "a" not in made["slave"]["spec"]["selector"]["matchLabels"]
    slave = resources(made)["cache-slave"]
    assert (slave["requests"]["cpu"], slave["requests"]["memory"], slave["limits"]) == (
        "2",
        "2048Mi",
        {"memory": "3892Mi"},
    )


def test_one_value_limits_the_cpu_of_every_container_and_no_request_exceeds_it():
    found = resources(render(resources={"limits": {"cpu": 0.3}}))
    assert {one["limits"]["cpu"] for one in found.values()} == {"0.3"}
    assert (found["cache-slave"]["requests"]["cpu"], found["cache-master"]["requests"]["cpu"]) == ("0.3", "250m")


def test_tolerations_reach_every_pod_and_every_tier():
    batch = {"key": "batch", "operator": "Exists"}
    made = specs(render(tolerations=[batch], taints=(("batch", "", "NoSchedule"),)))
    assert all(batch in pod["tolerations"] for pod in made.values())
    assert made["slave"]["containers"] == specs(render())["slave"]["containers"]


@pytest.mark.parametrize(
    "values",
    [
        {"labels": {"tierline.io/profile": "x"}},
        {"resources": {"limits": {"cpu": "two"}}},
        {"namespaces": {"a": {"slaves": {}}}},
    ],
)
def test_bad_values(values):
    with pytest.raises(ValidationError):
        DaemonValues.model_validate(values)


def test_a_cluster_may_pick_the_user_unless_a_dataset_or_a_host_path_needs_one():
    def ids(*documents, **values):
        contexts = {role: pod["securityContext"] for role, pod in specs(render(*documents, **values)).items()}
        return {role: tuple(map(one.get, ("runAsUser", "runAsGroup", "fsGroup"))) for role, one in contexts.items()}

    provisioned = tier(volume={"storageClassName": "nvme"})
    assert set(ids(provisioned, clusterPicksUser=True).values()) == {(None, None, None)}
    assert ids(provisioned)["buffer"] == (65532, 65532, 65532)
    assert ids(NVME, clusterPicksUser=True)["slave"] == (65532, 65532, None)
    asked = ids(SSD, pvc(runAsUser=4200), clusterPicksUser=True)
    assert (asked["slave"][0], asked["buffer"][0], asked["master"][0]) == (4200, 4200, None)


@pytest.mark.parametrize(("mode", "kept"), [("ALW", {"buffer"}), ("ADW", set())])
def test_cluster_autoscaler_keeps_only_the_nodes_of_journals(mode, kept):
    def keeps_node(pod):
        notes = pod["metadata"]["annotations"]
        local = {one["name"] for one in pod["spec"]["volumes"] if one.keys() & {"emptyDir", "hostPath"}}
        blocking = local - set(notes.get(common.DISPOSABLE_VOLUMES, "").split(","))
        return {"true": False, "false": True}.get(notes.get(common.SAFE_TO_EVICT), bool(blocking))

    for values in ({}, {"annotations": {common.SAFE_TO_EVICT: "true"}}):
        pods = {role: one["spec"]["template"] for role, one in render(mode=mode, **values).items() if role != "slave"}
        assert {role for role, pod in pods.items() if keeps_node(pod)} == kept
