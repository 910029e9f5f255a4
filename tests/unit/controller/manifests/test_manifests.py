import json
import os
import subprocess
from dataclasses import replace

import pytest

from tests.support.refusals import S3, dataset, pvc, tier
from tests.unit.controller.builders import KEYS, SETTINGS, claim, make_state, secret
from tierline.api import names
from tierline.api.status import Reason
from tierline.api.units import parse_size
from tierline.controller.manifests import namespace
from tierline.controller.manifests.slaves import growing_tiers, slave_daemon_set, within_limits
from tierline.controller.reconcile.namespace_state import PoolsPlan
from tierline.controller.reconcile.node_groups import Node, slave_groups
from tierline.controller.status.report import Verdict
from tierline.kube.daemon_proxy import secret_text
from tierline.messages.config import Config

MEMORY = tier("memory", medium="Memory", capacity="2Gi")


def slave_template(state):
    [group] = slave_groups({name: one.spec for name, one in state.tiers.items()}, [Node("a", {})])
    return slave_daemon_set(state, group)["spec"]["template"]


def slave_pod(state):
    return slave_template(state)["spec"]


@pytest.mark.parametrize(
    ("capacity", "objects", "memory"),
    [
        ("512Mi", 200_000, ["256Mi", "1024Mi"]),
        ("1Gi", 423_696, ["256Mi", "1280Mi"]),
        ("6Gi", 1_500_000, ["256Mi", "2560Mi"]),
        ("20Gi", 1_500_000, ["256Mi", "2560Mi"]),
        ("100Gi", 1_500_000, ["1280Mi", "2560Mi"]),
        ("4Ti", 1_500_000, ["2816Mi", "3584Mi"]),
    ],
)
def test_a_slave_has_memory_for_the_index_of_a_disk(capacity, objects, memory):
    [slave] = slave_pod(make_state(tier("ssd", capacity=capacity)))["containers"]
    assert [slave["resources"][which]["memory"] for which in ("requests", "limits")] == memory
    assert f"--small-blocks=ssd={objects}" in slave["args"]


def test_a_slave_has_memory_for_its_memory_tiers_and_not_for_the_bytes_on_its_disks():
    [slave] = slave_pod(make_state(MEMORY, tier("ssd", capacity="700Mi")))["containers"]
    request, limit = (parse_size(slave["resources"][which]["memory"]) for which in ("requests", "limits"))
    assert parse_size("2Gi") < request < parse_size("2.4Gi") < limit < parse_size("3.5Gi")
    assert {"memory", "ssd=/var/lib/tierline/tiers/ssd"} < set(slave["args"])


@pytest.mark.parametrize(
    ("sized_for", "ready", "allowed"), [("1Gi", True, "1Gi"), ("1Gi", False, "2Gi"), ("4Gi", True, "2Gi")]
)
def test_a_memory_tier_does_not_outgrow_a_slave_that_has_yet_to_be_replaced(sized_for, ready, allowed):
    pod = slave_template(make_state(tier("memory", medium="Memory", capacity=sized_for)))
    pod["status"] = {"conditions": [{"type": "Ready", "status": str(ready)}]}
    tiers = within_limits({"memory": make_state(MEMORY).tiers["memory"].spec}, [pod])
    assert tiers["memory"].capacity == parse_size(allowed)
    growing = growing_tiers({"memory": make_state(MEMORY).tiers["memory"].spec}, [pod])
    assert growing == ["memory"] * (parse_size(sized_for) < parse_size("2Gi"))


@pytest.mark.parametrize(
    ("spec", "cordoned"),
    [
        ({"unschedulable": True}, True),
        ({"taints": [{"key": "karpenter.sh/disrupted", "effect": "NoSchedule"}]}, True),
        ({"taints": [{"key": "nvidia.com/gpu", "effect": "NoSchedule"}]}, False),
    ],
)
def test_a_node_is_cordoned_by_kubectl_or_by_an_autoscaler(spec, cordoned):
    assert Node.of({"metadata": {"name": "a"}, "spec": spec}).cordoned == cordoned


def test_a_new_dataset_or_key_restarts_no_slave():
    rotated = secret(KEYS | {"AWS_SECRET_ACCESS_KEY": "new"})
    assert slave_pod(make_state(MEMORY)) == slave_pod(make_state(MEMORY, dataset(), lake=rotated))


def test_only_a_host_path_brings_root_and_only_a_provisioned_volume_brings_fs_group():
    plain = slave_pod(make_state(tier(), pvc()))
    assert "initContainers" not in plain
    assert "fsGroup" not in plain["securityContext"]
    provisioned = slave_pod(make_state(tier(volume={"storageClassName": "nvme"})))
    assert provisioned["securityContext"]["fsGroup"] == provisioned["securityContext"]["runAsGroup"]
    assert provisioned["volumes"][-1]["ephemeral"]["volumeClaimTemplate"]["spec"]["storageClassName"] == "nvme"


def test_a_host_path_reaches_no_command(tmp_path):
    pod = slave_pod(make_state(tier("ssd", volume={"hostPath": "/mnt/$(id); x"})))
    assert pod["volumes"][-1]["hostPath"]["path"] == "/mnt/$(id); x/team/ssd.tier"
    assert "$(id)" not in json.dumps([pod["containers"], pod["initContainers"]])
    script = pod["initContainers"][0]["command"][:3]
    assert subprocess.run([*script, f"{os.getuid()}:{os.getgid()}", tmp_path]).returncode == 0
    assert subprocess.run([*script, "1:1", tmp_path / "absent"], capture_output=True).returncode != 0


def test_a_claim_is_writable_only_for_a_dataset_that_writes():
    writes = dataset("b", origin={"pvc": {"claimName": "out"}}, access="ReadWrite")
    pod = slave_pod(make_state(MEMORY, pvc("a"), writes, out=claim()))
    mounts = {
        mount["mountPath"].rpartition("/")[2]: mount.get("readOnly") for mount in pod["containers"][0]["volumeMounts"]
    }
    assert (mounts["lustre"], mounts["out"]) == (True, False)


CLAIMS = {
    "missing": (None, "ReadOnly", "does not exist"),
    "pending": (claim(phase="Pending"), "ReadOnly", "not Bound"),
    "for one node": (claim("ReadWriteOnce"), "ReadOnly", "many nodes"),
    "read-only but written": (claim("ReadOnlyMany"), "ReadWrite", "need ReadWriteMany"),
    "on its way out": (claim() | {"metadata": {"deletionTimestamp": "now"}}, "ReadOnly", "being deleted"),
}


@pytest.mark.parametrize(("found", "access", "why"), CLAIMS.values(), ids=list(CLAIMS))
def test_a_claim_that_cannot_be_mounted_stops_only_its_dataset(found, access, why):
    state = make_state(MEMORY, pvc("good"), dataset("bad", origin={"pvc": {"claimName": "c"}}, access=access), c=found)
    assert list(state.origins.problems) == ["bad"]
    assert why in state.origins.datasets["bad"].problem
    assert slave_pod(state) == slave_pod(make_state(MEMORY, pvc("good")))


def test_the_older_dataset_decides_the_user():
    older, newer = pvc("z", runAsUser=1000, supplementalGroups=[7]), pvc("a", runAsUser=2000, supplementalGroups=[9])
    older["metadata"]["creationTimestamp"] = "2001-09-09T01:46:40Z"
    newer["metadata"]["creationTimestamp"] = "2002-01-01T00:00:00Z"
    state = make_state(MEMORY, newer, older, pvc("m", runAsGroup=50, supplementalGroups=[3]))
    context = slave_pod(state)["securityContext"]
    assert (context["runAsUser"], context["runAsGroup"], context["supplementalGroups"]) == (1000, 50, [3, 7])
    assert {name: one.reason for name, one in state.origins.problems.items()} == {"a": Reason.USER_CONFLICT}
    assert state.origins.datasets["z"].created == 1_000_000_000


def test_flushers_keep_their_user_while_the_claim_that_they_flush_to_is_being_deleted():
    origin = {"pvc": {"claimName": "lustre", "runAsUser": 1000, "supplementalGroups": [7]}}
    pooled = dataset(origin=origin, access="ReadWrite", burstBufferPool="fast")
    origins = make_state(pooled, lustre=CLAIMS["on its way out"][0]).origins
    assert (origins.user, origins.groups, origins.claims) == (1000, (7,), {})
    assert origins.problems["x"].reason == Reason.CLAIM_UNUSABLE


def test_keys_lose_the_line_ends_that_files_give_them():
    saved = secret({"AWS_ACCESS_KEY_ID": "\ufeffid\r\n", "AWS_SECRET_ACCESS_KEY": "key\n", "AWS_SESSION_TOKEN": "t"})
    credentials = make_state(dataset(), lake=saved).origins.datasets["x"].credentials
    assert (credentials.access_key_id, credentials.secret_access_key, credentials.session_token) == ("id", "key", "t")


def test_a_secret_that_lacks_a_key_is_named_without_its_contents():
    state = make_state(dataset(), lake=secret({"AWS_SECRET_ACCESS_KEY": "hush"}))
    assert state.origins.datasets["x"].problem == "the Secret lake has no AWS_ACCESS_KEY_ID"


# Never edit this: after an upgrade, the operator reads what the release before it published.
FIRST_RELEASE = """{"namespace":"team","key":"k","master":"m:9001","prefetcher":"p:9001","peers":["s:9001"],
"tiers":{"ssd":{"medium":"SSD","capacity":1073741824,"volume":{"hostPath":"/mnt"},"nodeSelector":{},"tolerations":[],
"policy":"Adaptive","scratch":{"reserved":0.1,"pool":0.5,"guard":0.5},"zoned":false}},
"datasets":{"sales":{"spec":{"origin":{"s3":{"endpoint":"http://store:9000","bucket":"lake","prefix":"sales/",
"region":"us-east-1","secretName":"lake","anonymous":false}},"access":"ReadWrite","maxStaleness":"60.000s",
"burstBufferPool":"fast","warm":[]},"credentials":{"accessKeyId":"id","secretAccessKey":"s"},"closing":true}},
"pools":{},"replication":{}}"""


def test_the_first_releases_configuration_still_opens():
    config = Config.model_validate_json(FIRST_RELEASE)
    sales = config.datasets["sales"]
    assert (sales.spec.burst_buffer_pool, sales.credentials.access_key_id, sales.closing) == ("fast", "id", True)
    assert (config.key, config.tiers["ssd"].capacity, sales.spec.max_staleness) == ("k", 2**30, 60)


def test_the_daemons_can_read_their_configuration():
    state = make_state(MEMORY, dataset(), pvc("y"))
    config = namespace.daemons_config(state, {"memory": state.tiers["memory"].spec}, PoolsPlan())
    assert Config.model_validate_json(secret_text(namespace.config_secret(state, config), names.CONFIG_FIELD)) == config
    assert config.datasets["x"].credentials.secret_access_key == KEYS["AWS_SECRET_ACCESS_KEY"]


@pytest.mark.parametrize(
    ("unflushed", "endpoint", "kept"),
    [(True, S3["endpoint"], True), (False, S3["endpoint"], False), (True, "http://other", False)],
)
def test_a_deleted_secret_lives_on_only_to_flush_to_the_same_origin(unflushed, endpoint, kept):
    published = namespace.daemons_config(make_state(dataset()), {}, PoolsPlan())
    state = make_state(dataset(origin={"s3": S3 | {"endpoint": endpoint}}), lake=None, published=published)
    plan = PoolsPlan(held={"x": Verdict(False, Reason.UNFLUSHED)} if unflushed else {})
    config = namespace.daemons_config(state, {}, plan).datasets["x"]
    assert config.problem
    assert (config.credentials is not None) == kept


def test_pull_secrets_are_merged_and_used():
    state = make_state(MEMORY, settings=replace(SETTINGS, pull_secrets=("a", "gone", "b")))
    a, b = (
        secret({".dockerconfigjson": json.dumps({"auths": {host: {"auth": "x"}}})})
        for host in ("a.example", "b.example")
    )
    merged = namespace.pull_secret(state, [a, None, b])
    assert set(json.loads(secret_text(merged, ".dockerconfigjson"))["auths"]) == {"a.example", "b.example"}
    for pod in (slave_pod(state), namespace.singleton(state, names.MASTER)[1]["spec"]["template"]["spec"]):
        assert pod["imagePullSecrets"] == [{"name": merged["metadata"]["name"]}]
