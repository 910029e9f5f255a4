import json
from dataclasses import replace

import kopf
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jsonpatch import apply_patch

from tierline.api import names
from tierline.controller.pods.mutate import Circumstances, admit, check_marks
from tierline.kube.clock import seconds_of
from tierline.kube.gates import gated_at, is_gated

CIRCUMSTANCES = Circumstances(
    "team", "2030-01-01T00:00:00.250000Z", own_scheduler=True, job_class="nightly", inject="direct"
)
ENDPOINT = "http://tierline.team.svc:9000"


def make_pod(annotations=None, env=None, **spec):
    container = {"name": "main", "env": [{"name": name, "value": value} for name, value in (env or {}).items()]}
    metadata = {"labels": {names.PROFILE_LABEL: "default"}} | ({"annotations": annotations} if annotations else {})
    return {"metadata": metadata, "spec": {"containers": [container], "schedulerName": "default-scheduler", **spec}}


def env_of(container):
    found = {one["name"]: one.get("valueFrom", one.get("value", "")) for one in container["env"]}
    assert len(found) == len(container["env"])
    return found


def test_every_container_is_pointed_at_the_endpoint_and_holds_no_key_in_its_spec():
    pod, warnings = admit(make_pod(initContainers=[{"name": "first"}]), CIRCUMSTANCES)
    assert not warnings
    for env in map(env_of, (*pod["spec"]["containers"], *pod["spec"]["initContainers"])):
        assert env["TIERLINE_ENDPOINT"] == env["AWS_ENDPOINT_URL"] == env["AWS_ENDPOINT_URL_S3"] == ENDPOINT
        assert env["AWS_ACCESS_KEY_ID"]["fieldRef"]["fieldPath"] == "metadata.uid"
        assert env["AWS_SECRET_ACCESS_KEY"] == env["TIERLINE_SECRET_ACCESS_KEY"]
        assert env["AWS_SECRET_ACCESS_KEY"]["secretKeyRef"]["name"] == names.KEY_SECRET


def test_a_pods_own_keys_are_replaced_together_with_a_warning():
    own = {
        "AWS_ACCESS_KEY_ID": "hush",
        "AWS_SESSION_TOKEN": "hush",
        "AWS_REGION": "eu-west-1",
        "URL": "$(TIERLINE_ENDPOINT)",
    }
    pod, [warning] = admit(make_pod(env=own), CIRCUMSTANCES)
    env = env_of(pod["spec"]["containers"][0])
    assert "AWS_ACCESS_KEY_ID, AWS_SESSION_TOKEN" in warning
    assert "hush" not in json.dumps([pod, warning])
    assert (env["AWS_REGION"], env.get("AWS_DEFAULT_REGION")) == ("eu-west-1", None)
    assert list(env).index("TIERLINE_ENDPOINT") < list(env).index("URL")


def test_a_token_that_could_come_from_env_from_is_blanked():
    given = make_pod()
    given["spec"]["containers"][0]["envFrom"] = [{"secretRef": {"name": "aws"}}]
    pod, [warning] = admit(given, CIRCUMSTANCES)
    assert env_of(pod["spec"]["containers"][0])["AWS_SESSION_TOKEN"] == ""
    assert "envFrom" in warning


def test_inject_none_leaves_aws_alone():
    pod, warnings = admit(make_pod({names.INJECT: "none"}, {"AWS_ACCESS_KEY_ID": "own"}), CIRCUMSTANCES)
    env = env_of(pod["spec"]["containers"][0])
    assert {name: value for name, value in env.items() if not name.startswith("TIERLINE_")} == {
        "AWS_ACCESS_KEY_ID": "own"
    }
    assert (env["TIERLINE_ENDPOINT"], warnings) == (ENDPOINT, [])


def test_a_role_from_a_later_webhook_is_warned_of_and_its_own_containers_are_left_alone():
    first, _ = admit(make_pod(env={"AWS_ACCESS_KEY_ID": "own"}), CIRCUMSTANCES)
    assert admit(first, CIRCUMSTANCES) == (first, [])
    first["spec"]["containers"][0]["env"].append({"name": "AWS_ROLE_ARN", "value": "arn:job"})
    first["spec"]["containers"].append({"name": "vault"})
    second, [warning] = admit(first, CIRCUMSTANCES)
    assert "the role in AWS_ROLE_ARN" in warning
    assert second["metadata"]["annotations"][names.REPLACED_ENV] == "AWS_ACCESS_KEY_ID, the role in AWS_ROLE_ARN"
    assert second["spec"] == first["spec"]


@pytest.mark.parametrize(("given", "wanted"), [("ClusterFirst", "ClusterFirstWithHostNet"), ("None", "None")])
def test_a_pod_on_the_hosts_network_can_resolve_the_endpoint(given, wanted):
    assert admit(make_pod(hostNetwork=True, dnsPolicy=given), CIRCUMSTANCES)[0]["spec"]["dnsPolicy"] == wanted


SCHEDULERS = {
    "ours when it is ready": ("default-scheduler", True, "tierline"),
    "the default when it is not": ("default-scheduler", False, "default-scheduler"),
    "the pod's own": ("volcano", True, "volcano"),
    "not ours while it is away, even if named": ("tierline", False, "default-scheduler"),
}


@pytest.mark.parametrize(("named", "ready", "chosen"), SCHEDULERS.values(), ids=list(SCHEDULERS))
def test_the_scheduler(named, ready, chosen):
    given = make_pod(schedulerName=named, schedulingGates=[{"name": "kueue"}])
    spec = admit(given, replace(CIRCUMSTANCES, own_scheduler=ready))[0]["spec"]
    assert (spec["schedulerName"], spec["schedulingGates"]) == (chosen, [{"name": "kueue"}, {"name": names.GATE}])


def test_a_pod_that_names_its_node_is_not_gated():
    pod, _ = admit(make_pod(nodeName="a"), CIRCUMSTANCES)
    assert not is_gated(pod)
    assert pod["spec"]["schedulerName"] == "default-scheduler"


def test_the_job_class_defaults_to_the_owner():
    classes = [
        admit(make_pod(own), CIRCUMSTANCES)[0]["metadata"]["annotations"][names.JOB_CLASS]
        for own in ({}, {names.JOB_CLASS: "$(id)/.."})
    ]
    assert classes == ["nightly", "$(id)/.."]


def test_a_copy_of_an_admitted_pod_starts_afresh():
    first, _ = admit(make_pod(env={"AWS_ACCESS_KEY_ID": "own"}), CIRCUMSTANCES)
    first["metadata"]["annotations"][names.PLAN] = "{}"
    check_marks(first)
    second, warnings = admit(first, replace(CIRCUMSTANCES, now="later"))
    assert second["metadata"]["annotations"] == {names.JOB_CLASS: "nightly", names.GATED_AT: "later"}
    assert env_of(second["spec"]["containers"][0]) == env_of(first["spec"]["containers"][0])
    assert (second["spec"]["schedulingGates"], warnings) == ([{"name": names.GATE}], [])


@pytest.mark.parametrize(("stamp", "late"), [(CIRCUMSTANCES.now, 0.25), ("2099-01-01T00:00:00Z", 1), ("soon", 0)])
def test_an_edited_stamp_cannot_keep_a_pod_gated(stamp, late):
    created = "2030-01-01T00:00:00Z"
    pod = {"metadata": {"creationTimestamp": created, "annotations": {names.GATED_AT: stamp}}}
    assert gated_at(pod) == seconds_of(created) + late


MISTYPED = {
    "tierline.io/input": ("s3://a/b", "did you mean tierline.io/inputs"),
    "tierline/inputs": ("s3://a/b", "did you mean tierline.io/inputs"),
    "tierline.io/colour": ("red", "the known ones are"),
    names.INPUTS: ("s3://a/{index}", "index"),
    names.DATASETS: ("sales, s3://logs", "'s3://logs' is no Dataset's name"),
    names.ROLE: ("worker", "must be executor"),
    names.INJECT: ("false", "must be agent or direct or none"),
    names.DISK_USE: ("Temporary", "temporary or permanent"),
    names.SCRATCH: ("/scratch/../etc", "absolute path"),
    names.JOB_CLASS: ("a\nb", "one line"),
}


@pytest.mark.parametrize("name", MISTYPED)
def test_a_mistyped_annotation_is_refused(name):
    value, words = MISTYPED[name]
    with pytest.raises(ValueError, match=words):
        check_marks(make_pod({name: value, "example.com/inputs": "theirs"}))


def test_an_annotation_given_as_a_label_is_refused():
    pod = make_pod()
    pod["metadata"]["labels"][names.ROLE] = "executor"
    with pytest.raises(ValueError, match="must be an annotation"):
        check_marks(pod)


VARIABLES = ["A", "B", "AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN", "AWS_REGION", "AWS_ALLOW_HTTP", "TIERLINE_ENDPOINT"]


@given(
    st.lists(
        st.dictionaries(st.sampled_from(VARIABLES), st.sampled_from(["true", "x", ENDPOINT])), min_size=1, max_size=3
    )
)
def test_kopfs_patch_arrives_at_the_admitted_pod(envs):
    pod = make_pod(containers=[make_pod(env=env)["spec"]["containers"][0] for env in envs])
    admitted, _ = admit(pod, CIRCUMSTANCES)
    patch = kopf.Patch(body=kopf.Body(pod), fns=[lambda draft: draft.update(admitted)])
    assert apply_patch(pod, patch.as_json_patch()) == admitted
