from dataclasses import replace

import pytest

from tests.support.refusals import dataset, policy, pvc, tier
from tests.unit.controller.builders import make_state
from tierline.api import names
from tierline.api.status import Reason
from tierline.controller.manifests import namespace
from tierline.controller.manifests.slaves import slave_daemon_set
from tierline.controller.reconcile.namespace_state import PoolsPlan
from tierline.controller.reconcile.node_groups import Node, slave_groups
from tierline.controller.status import conditions
from tierline.controller.status.conditions import Observed
from tierline.controller.status.report import Report, Verdict, news, status_of
from tierline.controller.status.workloads import workload_verdict
from tierline.messages import master, prefetcher

MIB = 2**20
FINE = Verdict(True, Reason.READY)
MEMORY = tier("memory", medium="Memory", capacity="8Mi")


def running(workload, wanted, ready):
    counts = {"desiredNumberScheduled": wanted, "updatedNumberScheduled": wanted, "numberReady": ready}
    if workload["kind"] == "Deployment":
        counts = {"updatedReplicas": wanted, "readyReplicas": ready}
    metadata = workload["metadata"] | {"generation": 1}
    return workload | {"metadata": metadata, "status": {"observedGeneration": 1, **counts}}


def pod_of(workload, ready=True, **status):
    template = workload["spec"]["template"]
    conditions = [{"type": "Ready", "status": str(ready)}]
    return {
        "metadata": template["metadata"] | {"name": "p"},
        "spec": template["spec"],
        "status": {"conditions": conditions, **status},
    }


def observe(*documents, ready_slaves=2, rooms=(8 * MIB, 8 * MIB), **named):
    """Two nodes whose memory tiers each hold 2Mi."""
    state = make_state(*documents, **named)
    groups = slave_groups({name: one.spec for name, one in state.tiers.items()}, [Node("a", {}), Node("b", {})])
    workloads = [running(namespace.singleton(state, component)[1], 1, 1) for component in namespace.SINGLETONS]
    workloads += [running(slave_daemon_set(state, group), 2, ready_slaves) for group in groups]
    slaves = [
        master.Slave(f"n{at}", "", {"memory": master.TierRoom(room, 2 * MIB)}, {}) for at, room in enumerate(rooms)
    ]
    traffic = master.Traffic(local={"memory": 6 * MIB}, peer=MIB, origin=MIB)
    cached = master.DatasetStatus(4 * MIB, 2, {}, traffic, total_bytes=16 * MIB, total_objects=8, counted=True)
    return Observed(
        state,
        groups,
        workloads={one["metadata"]["name"]: one for one in workloads},
        pods=list(map(pod_of, workloads)),
        cache=master.Status(slaves, {}, {"x": cached}, {"hot": master.ReplicationStatus(2, 5, 4, 0.12345, 3 * MIB)}),
        origin_checks={"x": FINE},
    )


def dataset_report(seen, **changes):
    return conditions.dataset_report(seen.state.datasets["x"], replace(seen, **changes))


def tier_report(seen, **changes):
    return conditions.tier_report(seen.state.tiers["memory"], replace(seen, **changes))


def test_the_figures():
    seen = observe(MEMORY, dataset(replicationPolicy="hot"), policy("hot"))
    data, memory, hot = (
        dataset_report(seen),
        tier_report(seen),
        conditions.policy_report(seen.state.policies["hot"], seen),
    )
    assert data.ready == memory.ready == hot.ready == FINE
    assert (data.figures.cached, data.figures.cached_share, data.figures.hit_ratio) == ("4Mi", "25%", "88%")
    assert (memory.figures.ready_nodes, memory.figures.used, memory.figures.full) == (2, "4Mi", "25%")
    assert (hot.figures.planned_replicas, hot.figures.remote_share, hot.figures.moved) == (5, 0.123, "3Mi")


def test_no_figure_outlives_the_master():
    report = dataset_report(observe(MEMORY, dataset()), cache=None)
    assert not report.ready.holds
    assert report.figures.cached_bytes is None


NOT_READY = {
    "no tier": (lambda: observe(dataset()), Reason.NO_CACHE_TIER),
    "no Secret": (lambda: observe(MEMORY, dataset(), lake=None), Reason.SECRET_INVALID),
    "no such pool": (lambda: observe(MEMORY, dataset(burstBufferPool="p")), Reason.REFERENCE_MISSING),
    "no such policy": (lambda: observe(MEMORY, dataset(replicationPolicy="p")), Reason.REFERENCE_MISSING),
    "no slave": (lambda: observe(MEMORY, dataset(), ready_slaves=0), Reason.STARTING),
    "origin not tried": (lambda: replace(observe(MEMORY, dataset()), origin_checks={}), Reason.STARTING),
    "name taken": (lambda: replace(observe(MEMORY, dataset()), refusal="taken"), Reason.APPLY_FAILED),
    "claim not mounted yet": (lambda: replace(observe(MEMORY, pvc()), pods=observe(MEMORY).pods), Reason.UPDATING),
}


@pytest.mark.parametrize(("seen", "reason"), NOT_READY.values(), ids=list(NOT_READY))
def test_why_a_dataset_is_not_ready(seen, reason):
    ready = dataset_report(seen()).ready
    assert (ready.holds, ready.reason) == (False, reason)


def on_s3(name, bucket, prefix="", endpoint="https://store"):
    document = dataset()
    origin = {"s3": {"endpoint": endpoint, "bucket": bucket, "prefix": prefix, "anonymous": True}}
    return document | {"metadata": document["metadata"] | {"name": name}, "spec": {"origin": origin}}


@pytest.mark.parametrize(
    ("datasets", "words"),
    [
        ([on_s3("x", "lake", "a/"), on_s3("y", "lake", "a/b/")], ""),
        ([on_s3("x", "x")], ""),
        ([on_s3("x", "lake", "a/"), on_s3("lake", "lake")], ""),
        ([on_s3("x", "x", "a/")], "the prefix is added to every key"),
        ([on_s3("x", "lake"), on_s3("lake", "pond")], "s3://lake is taken"),
        ([on_s3("x", "lake"), on_s3("y", "lake", "a/", "https://other")], "at different endpoints"),
    ],
)
def test_a_dataset_says_when_its_origins_urls_do_not_work(datasets, words):
    trouble = dataset_report(observe(MEMORY, *datasets)).others.get("OriginName")
    assert words in trouble.message if words else trouble is None


def test_a_lost_slave_shows_on_the_tier_while_datasets_stay_ready():
    seen = observe(MEMORY, dataset(), ready_slaves=1)
    assert "1 of 2 pods ready" in tier_report(seen).ready.message
    assert dataset_report(seen).ready.holds


def test_a_failed_disk_is_named():
    report = tier_report(observe(MEMORY, rooms=(8 * MIB, 0)))
    assert (report.ready.reason, report.figures.ready_nodes) == (Reason.TIER_FAILED, 1)
    assert "n1" in report.ready.message


def test_zoning_says_that_it_needs_a_host_path():
    report = tier_report(observe(tier("memory", medium="HDD", zoned=True)))
    assert (report.ready, report.others["Zoned"].reason) == (FINE, Reason.NEEDS_HOST_PATH)


def test_a_deleted_dataset_says_what_it_waits_for():
    seen, waiting = observe(MEMORY, dataset()), Verdict(False, Reason.UNFLUSHED, "3Mi left")
    pools = PoolsPlan(held={"x": waiting}, unflushed={"x": 3 * MIB})
    report = conditions.dataset_report(seen.state.datasets["x"].as_deleted(), replace(seen, pools=pools))
    assert (report.ready, report.held, report.figures.unflushed) == (waiting, True, "3Mi")


@pytest.mark.parametrize(
    ("before", "state", "reason"),
    [
        ({}, "Complete", Reason.WARM),
        ({}, "Partial", Reason.WARM_INCOMPLETE),
        ({"warm": [{"prefix": "old/"}]}, "Complete", Reason.WARMING),
        ({"warm": [{"prefix": "a/", "everyNode": True}]}, "Complete", Reason.WARMING),
        ({"warmRevision": "yesterday"}, "Complete", Reason.WARMING),
    ],
)
def test_warmed_is_of_the_spec_as_it_is_now(before, state, reason):
    told = observe(MEMORY, dataset(**{"warm": [{"prefix": "a/"}]} | before)).state.datasets["x"].spec
    progress, digests = {"x": [prefetcher.WarmProgress("a/", state)]}, {"x": prefetcher.warm_digest(told)}
    warming = prefetcher.Status(progress, prefetcher.PrefetchBytes(), 0, digests)
    warmed = dataset_report(observe(MEMORY, dataset(warm=[{"prefix": "a/"}])), warming=warming).others["Warmed"]
    assert (warmed.holds, warmed.reason) == (reason == Reason.WARM, reason)


def test_a_crash_loop_keeps_one_wording():
    workload = running(namespace.singleton(make_state(), names.MASTER)[1], 1, 0)
    killed = {"terminated": {"reason": "OOMKilled", "exitCode": 137}}
    phases = [{"state": killed}, {"state": {"waiting": {"reason": "CrashLoopBackOff"}}, "lastState": killed}]
    pods = [pod_of(workload, False, containerStatuses=[{"name": "m", "ready": False, **phase}]) for phase in phases]
    [message] = {workload_verdict(workload, [pod], "master").message for pod in pods}
    assert "OOMKilled" in message


def test_a_status_changes_only_with_what_it_says():
    starting, slow = (Report(Verdict(False, Reason.STARTING, text)) for text in ("0 of 2", "1 of 2"))
    first = status_of(starting, {}, 1, "t1")
    assert status_of(starting, first, 1, "t2") == first
    second = status_of(slow, first, 2, "t2")
    third = status_of(Report(FINE), second, 2, "t3")
    assert [one["conditions"][0]["lastTransitionTime"] for one in (second, third)] == ["t1", "t3"]
    assert [len(news(*turn)) for turn in (({}, first), (first, second), (second, third), (third, first))] == [
        0,
        0,
        1,
        1,
    ]
