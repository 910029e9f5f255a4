from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.unit.controller.pods.test_mutate import CIRCUMSTANCES, env_of, make_pod
from tierline.api import names
from tierline.api.dataset import DatasetSpec
from tierline.api.mounts import parse_mounts, parse_url
from tierline.controller.pods.mutate import admit, check_marks


def dataset(prefix, **spec):
    s3 = {"endpoint": "http://store", "bucket": "lake", "prefix": prefix, "secretName": "lake"}
    return DatasetSpec.model_validate({"origin": {"s3": s3}, **spec})


KNOWN = replace(CIRCUMSTANCES, datasets={"sales": dataset("sales/"), "results": dataset("out/", access="ReadWrite")})
TWO = {names.MOUNT: "s3://sales/year=2026/=/data, s3://results=/out/"}


def test_every_container_gets_the_mounts_and_the_agent_only_their_sockets():
    pod, warnings = admit(make_pod(TWO | {names.MOUNT_STAGING: "1Gi"}, initContainers=[{"name": "first"}]), KNOWN)
    agent, *others = *pod["spec"]["initContainers"], *pod["spec"]["containers"]
    volumes = {volume.pop("name"): volume for volume in pod["spec"]["volumes"]}

    assert not warnings
    for container in others:
        assert {mount["mountPath"]: volumes[mount["name"]] for mount in container["volumeMounts"]} == {
            "/data": {"csi": {"driver": names.CSI_DRIVER, "volumeAttributes": {"access": "ReadOnly"}}},
            "/out": {"csi": {"driver": names.CSI_DRIVER}},
        }
    assert [volumes[mount["name"]] for mount in agent["volumeMounts"]] == [{"emptyDir": {"sizeLimit": "1088Mi"}}]
    assert agent["args"][-3:] == [f"--staging-size={2**30}", "--mount=s3://sales/year=2026/", "--mount=s3://results/"]


@pytest.mark.parametrize("inject", ["direct", "none", "agent"])
def test_a_mount_leaves_the_injection_alone_and_admission_can_be_repeated(inject):
    circumstances, own = replace(KNOWN, inject=inject), {"AWS_ACCESS_KEY_ID": "id"}
    plain, mounted = (admit(make_pod(annotations, own), circumstances)[0] for annotations in ({}, TWO))
    [agent] = mounted["spec"]["initContainers"]

    assert env_of(mounted["spec"]["containers"][0]) == env_of(plain["spec"]["containers"][0])
    assert ("--no-s3" in agent["args"]) == ("AWS_ACCESS_KEY_ID" not in env_of(agent)) == (inject != "agent")
    assert admit(mounted, circumstances)[0] == mounted

    del mounted["metadata"]["annotations"][names.MOUNT]
    assert "tierline-mount" not in str(admit(mounted, circumstances)[0]["spec"])


def test_the_agent_is_never_given_a_file_of_a_mount_that_it_serves():
    pod, _ = admit(make_pod(TWO, {"AWS_CONFIG_FILE": "/data/config"}), replace(KNOWN, inject="agent"))
    [agent] = pod["spec"]["initContainers"]
    assert ("--no-s3" in agent["args"], len(agent["volumeMounts"])) == (True, 1)
    assert admit(pod, replace(KNOWN, inject="agent"))[0] == pod


def test_a_host_network_pod_may_have_a_mount_and_a_prefix_stays_text():
    pod, _ = admit(make_pod({names.MOUNT: "s3://lake/sales/$(TIERLINE_NODE); x=/data"}, hostNetwork=True), KNOWN)
    assert pod["spec"]["initContainers"][0]["args"][-1] == "--mount=s3://lake/sales/$$(TIERLINE_NODE); x/"
    assert pod["spec"]["dnsPolicy"] == "ClusterFirstWithHostNet"


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (" , ", "list 1 to 16 mounts"),
        (",".join(f"s3://sales=/{number}" for number in range(17)), "not 17"),
        ("s3://sales", "=/PATH"),
        ("s3://sales=data", "=/PATH"),
        ("s3://sales=/a s3://results=/b", "put a comma"),
        ("s3://sales/a\0=/data", "=/PATH"),
        ("sales=/data", "is not s3://DATASET"),
        ("s3://sales/../out=/data", "is not a folder's path"),
        ("s3://sales/*.csv=/data", "wildcard"),
        ("s3://sales/{index}=/data", "{index}"),
        ("s3://sales=/data/../etc", "'..'"),
        ("s3://sales=/", "absolute path"),
        ("s3://sales=//", "needs its own /;"),
        ("s3://sales=//proc/x", "needs its own /proc/x"),
        ("s3://sales=/data, s3://results=/data/", "overlap"),
        ("s3://sales=/data/in\ns3://results=/data", "overlap"),
        ("s3://sale=/data", "no Dataset sale"),
        ("s3://lake=/data", "nor one that covers s3://lake/"),
        ("s3://sales=/var", "already mounts a volume at /var/cache/"),
    ],
)
def test_a_bad_mount_is_refused_with_the_cause(value, cause):
    pod = make_pod({names.MOUNT: value})
    pod["spec"]["containers"][0]["volumeMounts"] = [{"name": "cache", "mountPath": "/var/cache/"}]
    with pytest.raises(ValueError, match=f"^{names.MOUNT}: ") as caught:
        admit(pod, KNOWN)
    assert cause in str(caught.value)


def test_what_cannot_go_with_a_mount_is_refused():
    for size in ("0", "10GB", "2Pi"):
        with pytest.raises(ValueError, match=names.MOUNT_STAGING):
            check_marks(make_pod(TWO | {names.MOUNT_STAGING: size}))
    with pytest.raises(ValueError, match="hostUsers"):
        admit(make_pod(TWO, hostUsers=False), KNOWN)


PIECES = st.lists(st.sampled_from(["a", "b", "/", "/", "=", "..", ".", " ", "é", "proc"]), max_size=6).map("".join)


@given(st.lists(st.tuples(PIECES, PIECES), min_size=1, max_size=2))
def test_what_is_accepted_stays_below_its_root_and_reads_back(entries):
    try:
        mounts = parse_mounts(", ".join(f"s3://data/{prefix}=/{path}" for prefix, path in entries))
    except ValueError:
        return
    for mount in mounts:
        assert (mount.path.root, ".." in (*mount.path.parts, *mount.prefix.split("/"))) == ("/", False)
        assert parse_url(mount.url) == ("data", mount.prefix)
