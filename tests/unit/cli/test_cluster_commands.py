"""What status, locate and doctor make of a cluster's answers."""

import asyncio
import io
import json

import pytest
from rich.console import Console

from tests.support.processes import free_port, tierline
from tests.support.refusals import dataset, pool, profile, tier
from tierline.api import names
from tierline.api.resources import parse_resource
from tierline.api.status import Reason
from tierline.cli.cluster.doctor_facts import Facts, examine
from tierline.cli.cluster.doctor_findings import FIXES, diagnose
from tierline.cli.cluster.locate import places, print_places
from tierline.cli.cluster.overview import collect_all, overview
from tierline.cli.cluster.overview_tables import print_namespaces, print_overview
from tierline.controller.pods.variables import POD_UID, STAND_IN_KEYS
from tierline.controller.status.obstacles import refused
from tierline.kube import kinds
from tierline.kube.client import KubeError
from tierline.kube.clock import stamp
from tierline.messages import master
from tierline.messages.scratch import JobClass, ScratchStatus

MIB = 2**20
NOW = 2_000_000_000


def stored(document, reason="Ready", message="", generation=1, **figures):
    ready = {"type": "Ready", "status": str(reason == "Ready"), "reason": reason, "message": message}
    return document | {
        "metadata": document["metadata"] | {"generation": generation},
        "spec": parse_resource(document).spec.model_dump(),
        "status": {"conditions": [ready | {"observedGeneration": 1}], **figures},
    }


def printed(show, *args, encoding="utf-8"):
    file = io.TextIOWrapper(io.BytesIO(), encoding)
    show(Console(file=file, width=200, markup=False), *args)
    file.seek(0)
    return [" ".join(line.split()) for line in file]


RESOURCES = [
    stored(tier("ssd"), readyNodes=1, capacityBytes=20 * MIB, usedBytes=MIB, scratchBytes=0),
    stored(dataset("sales"), cachedBytes=MIB),
    stored(pool("fast"), shards=2, readyShards=2, unflushedBytes=3 * MIB),
]
TRAFFIC = master.Traffic(local={"ssd": 6 * MIB}, peer=MIB, origin=MIB)
CACHE = master.Status(
    [master.Slave("n1", "", {"ssd": master.TierRoom(15 * MIB, 10 * MIB, 5 * MIB)}, {})],
    {"ssd": master.TierStatus(1, 15 * MIB, 10 * MIB, 5 * MIB)},
    {"sales": master.DatasetStatus(10 * MIB, 2, {}, TRAFFIC, total_bytes=40 * MIB, counted=True)},
    traffic=TRAFFIC,
)


def test_status_at_a_glance():
    scratch = ScratchStatus(classes=[JobClass("[red]sort\x1b", "temporary", 9 * MIB, MIB, 0, 3, overridden=True)])
    seen = json.loads(json.dumps(overview("team", RESOURCES, CACHE, scratch)))
    lines = printed(print_overview, seen, False)
    assert lines[0] == "Namespace team: healthy. Read 8Mi: 75% from local ssd, 12% from other nodes, 12% from origins."
    assert f"ssd Ready SSD 1 {'█' * 10}{'▓' * 5}{'░' * 5} 10Mi 5Mi 20Mi" in lines
    assert "sales Ready 10Mi 40Mi 25% 8Mi 88% 75% -" in lines
    assert "fast Ready ALW 2/2 3Mi -" in lines
    assert r"[red]sort\x1b temporary (annotated) 9Mi 0 3" in lines
    assert any("##########+++++....." in line for line in printed(print_overview, seen, False, encoding="ascii"))


def test_status_without_the_master_shows_the_last_figures_and_says_so():
    seen = overview("team", [*RESOURCES, stored(profile("edited"), generation=2)], "no endpoints", None)
    assert (seen["healthy"], seen["datasets"][0]["cachedBytes"]) == (False, MIB)
    problems = "\n".join(printed(print_overview, seen, False)[-4:])
    assert "SchedulingProfile edited: the operator has not acted on it yet" in problems
    assert "no endpoints" in problems


def test_status_shows_what_a_job_asked_of_the_origin():
    checking = master.JobStatus("1", "thumbnails", TRAFFIC, master.OriginUse(1200, MIB, 30.0, 29.0))
    fetching = master.JobStatus("2", "scan", TRAFFIC, master.OriginUse(3, 0, 2.0, 0.5))
    seen = overview("team", RESOURCES, master.Status([], {}, {}, jobs=[checking, fetching]), None)
    assert printed(print_overview, seen, False)[-3:] == [
        "thumbnails 8Mi 88% 75% 1Mi 1,200 30.0s",
        "scan 8Mi 88% 75% 0 3 2.0s",
        "thumbnails waited mostly for checks that found no change; see maxStaleness.",
    ]


async def test_status_of_all_namespaces_goes_on_past_one_whose_master_cannot_be_asked():
    class Cluster:
        async def find(self, kind, namespace):
            found = {"a": stored(profile("p")), "b": RESOURCES[0]}
            placed = (one | {"metadata": one["metadata"] | {"namespace": name}} for name, one in found.items())
            return [one for one in placed if one["kind"] == kind.name and namespace is None]

        async def get(self, *_):
            raise KubeError(403, "forbidden")

    seen = await collect_all(Cluster())
    assert (seen["healthy"], [one["healthy"] for one in seen["namespaces"]]) == (False, [True, False])
    lines = printed(print_namespaces, seen, False)
    assert lines[2:4] == ["a healthy 0 0 - - 0 - - -", "b 1 not in order 0 0 1Mi 20Mi 0 - - -"]
    assert lines[-1].startswith("b the master cannot be asked")


def test_locate_counts_an_object_once_and_no_block_that_is_still_on_its_way():
    here, arriving = master.Copy("n1", "ssd"), master.Copy("n2", "memory", arriving=True)
    extents = [master.Extent([0], 4 * MIB, [here]), master.Extent([1], 4 * MIB, [arriving])]
    half = master.Located(master.Version("sales", "a", "e", 8 * MIB), extents)
    inputs = [
        master.Location(url, found)
        for url, found in (("s3://sales/a", [half]), ("s3://sales/", [half]), ("s3://sales/z", []))
    ]
    seen = places(master.Locations(inputs, []))
    assert (seen["bytes"], seen["cachedBytes"], seen["problems"]) == (
        8 * MIB,
        4 * MIB,
        ["s3://sales/z: no object matches"],
    )
    assert printed(print_places, seen)[-1] == "s3://sales/a 8Mi 50% n1:ssd 4Mi, n2:memory 4Mi (arriving)"


def pod(name, opted_in=True, age=600, **spec):
    marks = {"labels": {names.PROFILE_LABEL: "default"}} if opted_in else {"annotations": {names.INPUTS: "s3://a/"}}
    return {
        "kind": "Pod",
        "metadata": {"name": name, "creationTimestamp": stamp(NOW - age), **marks},
        "spec": {
            "containers": [{"name": "proxy"}, {"name": "main", "env": [POD_UID]}],
            "schedulerName": "default-scheduler",
            **spec,
        },
        "status": {},
    }


GATED = {"schedulingGates": [{"name": names.GATE}]}
MISLABELLED = {"kind": "Job", "metadata": pod("j")["metadata"], "spec": {"template": {"metadata": {}}}}
AILMENTS = {
    "no CRDs": ({"definitions": False}, "CRDs", "helm install"),
    "no release": ({"release": ""}, "release", "helm install"),
    "old cluster": ({"version": (1, 30)}, "Kubernetes", "1.34"),
    "bad certificate": ({"admission": "x509"}, "webhook", "tierline-webhook"),
    "master away": ({"cache": "no endpoints"}, "master", "logs deployment/tierline-master"),
    "no Secret": ({"resources": [stored(dataset(), "SecretInvalid")]}, "Dataset x", "-n team create secret"),
    "quota": (
        {"resources": [stored(tier(), "PodRefused", refused("a", "exceeded quota"))]},
        "CacheTier x",
        "raise the",
    ),
    "operator stuck": ({"resources": [stored(tier(), generation=2)]}, "CacheTier x", "operator's log"),
    "label forgotten": ({"pods": [pod("a", False), pod("b", False)]}, "Pod a and 1 more", "add the label"),
    "label on the Job": ({"jobs": [MISLABELLED]}, "Job j", "spec.template.metadata"),
    "gate forgotten": ({"pods": [pod("new", age=5, **GATED), pod("old", **GATED)]}, "Pod old", "lifts the gate"),
    "scheduler gone": ({"pods": [pod("a", schedulerName="tierline")]}, "Pod a", "start the scheduler"),
}


def findings(**facts):
    return diagnose(Facts("team", NOW, **({"resources": RESOURCES, "cache": CACHE, "admission": ""} | facts)))


@pytest.mark.parametrize(("facts", "subject", "fix"), AILMENTS.values(), ids=list(AILMENTS))
def test_doctor_names_the_problem_and_the_fix(facts, subject, fix):
    [problem] = (one for one in findings(**facts) if one.level == "problem")
    assert problem.subject == subject
    assert fix in problem.fix


def test_doctor_finds_nothing_wrong_with_a_healthy_namespace_that_may_not_see_the_release():
    found = findings(denied={"the release": "forbidden"}, pods=[pod("a", nodeName="n1")])
    assert [one.level for one in found] == ["ok", "ok", "ok", "skipped"]


def warnings(**facts):
    return {one.subject: f"{one.message}; {one.fix}" for one in findings(**facts) if one.level == "warning"}


def test_doctor_names_what_still_has_the_former_defaults():
    former = [dataset("a", maxStaleness="60s"), dataset("b", maxStaleness="1m"), profile("old", inject="direct")]
    chosen = [dataset("c", maxStaleness="1h"), profile("new", inject="none")]
    found = warnings(resources=[*RESOURCES, *map(stored, former + chosen)])
    assert list(found) == ["Dataset a and 1 more", "SchedulingProfile old"]
    assert "maxStaleness: 0s" in found["Dataset a and 1 more"]


KEYS = [{"name": "AWS_ACCESS_KEY_ID", "value": "own"}]
GRANTS = {
    "with keys": (KEYS, {}, True),
    "with keys that were replaced": ([], {names.REPLACED_ENV: "AWS_ACCESS_KEY_ID"}, True),
    "with no identity": (STAND_IN_KEYS, {}, False),
    "granted": (KEYS, {names.DATASETS: "sales"}, False),
    "granted by its inputs": (KEYS, {names.INPUTS: "s3://sales/{index}"}, False),
    "with the namespace's key": (KEYS, {names.INJECT: "direct"}, False),
}


@pytest.mark.parametrize(("env", "annotations", "named"), GRANTS.values(), ids=list(GRANTS))
def test_doctor_names_a_pod_that_uses_a_datasets_name_with_no_grant(env, annotations, named):
    reader = pod("a", nodeName="n1", containers=[{"name": "main", "args": ["s3://sales/a"], "env": [POD_UID, *env]}])
    reader["metadata"]["annotations"] = annotations
    assert (f'{names.DATASETS}: "sales"' in warnings(pods=[reader]).get("Pod a", "")) == named


def test_doctor_repeats_what_admission_told_a_pods_controller():
    pods = [pod(name, nodeName="n1") for name in "ab"]
    for one in pods:
        one["metadata"]["annotations"] = {names.WARNINGS: "s3://lake goes past the cache"}
    assert warnings(pods=pods) == {"Pod a and 1 more": "s3://lake goes past the cache; "}


def test_doctor_quotes_the_refusal_of_the_releases_own_pods():
    failure = {"type": "ReplicaFailure", "message": 'pods "tierline-operator-x" is forbidden: exceeded quota: compute'}
    deployment = {"metadata": {"name": "tierline-operator"}, "status": {"conditions": [failure]}}
    found = {one.subject: one.message for one in findings(release_pods=[], release_deployments=[deployment])}
    assert found["operator"] == "the API server refuses its pods: exceeded quota: compute"


def mounting(name, phase="Pending", **spec):
    found = pod(name, **spec) | {"status": {"phase": phase}}
    found["metadata"]["annotations"] = {names.MOUNT: "s3://sales=/data"}
    return found


def plugin(node, ready=True):
    status = {"conditions": [{"type": "Ready", "status": str(ready)}]}
    return {"metadata": {"name": f"plugin-{node}"}, "spec": {"nodeName": node}, "status": status}


class Cluster:
    """`plugins` is None if the plugin is not installed, or else its pods or a refusal to list them."""

    def __init__(self, items, plugins):
        self.items, self.plugins = items, plugins

    async def request(self, *_):
        return {"major": "1", "minor": "34"}

    async def get(self, kind, *_):
        driver = {"metadata": {"annotations": {names.PLUGIN_NAMESPACE: "kube-system"}}}
        return driver if kind == kinds.CSI_DRIVER and self.plugins is not None else None

    async def find(self, kind, namespace, *_):
        if namespace == "team":
            return [one for one in self.items if one["kind"] == kind.name]
        assert (kind, namespace) == (kinds.POD, "kube-system")
        if isinstance(self.plugins, KubeError):
            raise self.plugins
        return self.plugins


MOUNTING_JOB = {"kind": "Job", "metadata": {"name": "j"}, "spec": {"template": mounting("")}}
ON_N1 = [mounting("a", nodeName="n1"), mounting("b", nodeName="n1")]
PLUGINS = {
    "not needed": ([pod("a", nodeName="n1"), mounting("done", "Succeeded")], None, None),
    "not installed": ([MOUNTING_JOB], None, ("problem", "for Job j", "mount.enabled=true")),
    "its pods refused": ([MOUNTING_JOB], [], ("problem", "has no pods", "privileged")),
    "ready nowhere": ([MOUNTING_JOB], [plugin("n1", False)], ("problem", "plugin-n1 is not ready", "describe")),
    "not on the node": (
        ON_N1,
        [plugin("n2")],
        ("problem", "n1, so there is no new mount for Pod a and 1", "tolerations"),
    ),
    "not ready there": (ON_N1, [plugin("n1", False), plugin("n2")], ("problem", "not ready", "logs plugin-n1")),
    "not ready elsewhere": (ON_N1, [plugin("n1"), plugin("n2", False)], ("ok", "1 of 2", "")),
    "not to be seen": (ON_N1, KubeError(403, "forbidden"), ("skipped", "forbidden", "")),
}


@pytest.mark.parametrize(("items", "plugins", "expected"), PLUGINS.values(), ids=list(PLUGINS))
def test_doctor_checks_the_csi_plugin_where_mounts_are_asked_for(items, plugins, expected):
    facts = asyncio.run(examine(Cluster(items, plugins), "team"))
    found = [one for one in diagnose(facts) if "CSI plugin" in one.subject]
    assert [one.level for one in found] == ([expected[0]] if expected else [])
    assert all(expected[1] in one.message and expected[2] in one.fix for one in found)


def test_doctor_has_a_fix_for_every_reason_that_needs_one():
    assert set(Reason) - set(FIXES) == {Reason.READY, Reason.WARM, Reason.WARMING, Reason.SCHEDULER_AWAY}


def kubeconfig(server):
    return json.dumps(
        {
            "current-context": "a",
            "contexts": [{"name": "a", "context": {"cluster": "a", "user": "a"}}],
            "clusters": [{"name": "a", "cluster": {"server": server}}],
            "users": [{"name": "a", "user": {"token": "t"}}],
        }
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "no kubeconfig"),
        ("a: [", "cannot use the kubeconfig"),
        (kubeconfig("http://127.0.0.1:PORT"), "did not answer"),
    ],
    ids=["missing", "broken", "unreachable"],
)
def test_no_cluster_is_one_line(tmp_path, monkeypatch, text, words):
    if text:
        (tmp_path / "config").write_text(text.replace("PORT", str(free_port())))
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "config"))
    done = tierline("status")
    [line] = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (1, "")
    assert words in line


STRAYS = {
    "on a node with no slave": ({"nodeName": "n2"}, "CacheTier's nodeSelector"),
    "with an agent": ({"nodeName": "n1", "initContainers": [{"name": "tierline-agent", "args": []}]}, "logs POD"),
    "with none": ({"nodeName": "n1"}, "set inject: agent"),
}


@pytest.mark.parametrize(("spec", "fix"), STRAYS.values(), ids=list(STRAYS))
def test_doctor_names_the_running_pods_that_read_from_another_nodes_slave(spec, fix):
    pods = [pod(name, **spec) for name in ("ended", "near", "far")]
    for one in pods:
        one["metadata"]["uid"] = one["metadata"]["name"]
    pods[0]["status"]["phase"] = "Succeeded"
    found = warnings(pods=pods, cache=master.Status(CACHE.slaves, {}, {}, strays=["ended", "far"]))
    assert list(found) == ["Pod far"]
    assert fix in found["Pod far"]
