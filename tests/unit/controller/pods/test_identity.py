"""Whom the agent acts as, in the pods that other systems make, and when it must keep out."""

from dataclasses import replace

import pytest

from tests.unit.controller.pods.test_mutate import env_of, make_pod
from tests.unit.controller.pods.test_sidecar import AGENT, OWN, URL
from tierline.api import names
from tierline.controller.pods.mutate import admit
from tierline.controller.pods.sidecar import CONTAINER

DEFAULT = "kubectl.kubernetes.io/default-container"
OTHER = OWN | {"AWS_ACCESS_KEY_ID": "other"}


def container(name, env=None, **more):
    return make_pod(env=env)["spec"]["containers"][0] | {"name": name, **more}


def admitted(containers, init=(), annotations=None, circumstances=AGENT):
    """The variables by container, and the warnings."""
    pod, warnings = admit(make_pod(annotations, containers=containers, initContainers=list(init)), circumstances)
    return {one["name"]: env_of(one) for one in pod["spec"]["containers"] + pod["spec"]["initContainers"]}, warnings


def without_ours(env):
    return {name: value for name, value in env.items() if not name.startswith("TIERLINE_")}


SHAPES = {
    "Argo": ([container("wait"), container("main", OWN)], [container("init")], {DEFAULT: "main"}),
    "Linkerd": ([container("linkerd-proxy"), container("main", OWN)], [container("linkerd-init")], {}),
    "KServe": ([container("kserve-container")], [container("storage-initializer", OWN)], {}),
    "KServe in a mesh": ([container("server")], [container("storage-initializer", OWN)], {DEFAULT: "server"}),
    "the same keys twice": ([container("a", OWN), container("b", OWN)], [], {}),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=list(SHAPES))
def test_the_agent_takes_the_identity_wherever_it_is(shape):
    env, warnings = admitted(*shape)
    assert (without_ours(env.pop(CONTAINER)), warnings) == (OWN, [])
    assert {one["AWS_ENDPOINT_URL_S3"] for one in env.values()} == {URL}


def test_only_kserves_downloader_loses_its_endpoint_for_all_services():
    env, _ = admitted([container("main", OWN)], [container("storage-initializer", OWN)])
    assert (env["storage-initializer"]["AWS_ENDPOINT_URL"], env["main"]["AWS_ENDPOINT_URL"]) == (URL, "http://all")


@pytest.mark.parametrize("theirs", [OTHER, OWN | {"AWS_ENDPOINT_URL": "http://elsewhere"}])
@pytest.mark.parametrize("annotations", [{DEFAULT: "main"}, {DEFAULT: "wait", names.IDENTITY_FROM: "main"}])
def test_a_container_that_differs_keeps_its_s3_and_is_warned_of(theirs, annotations):
    env, [warning] = admitted([container("wait", theirs), container("main", OWN)], annotations=annotations)
    assert (without_ours(env[CONTAINER]), without_ours(env["wait"])) == (OWN, theirs)
    assert env["main"]["AWS_ENDPOINT_URL_S3"] == URL
    assert "of wait go past the cache" in warning
    assert names.IDENTITY_FROM in warning


def test_the_same_keys_by_way_of_a_secret_are_the_same_identity():
    by_key = [{"name": name, "valueFrom": {"secretKeyRef": {"name": "aws", "key": name}}} for name in OWN]
    containers = [container("a", envFrom=[{"secretRef": {"name": "aws"}}]), {"name": "b", "env": by_key}]
    env, warnings = admitted(containers, circumstances=replace(AGENT, sources={("secret", "aws"): OWN}))
    assert (env["b"]["AWS_ENDPOINT_URL_S3"], warnings) == (URL, [])


def test_identity_from_must_name_a_container():
    with pytest.raises(ValueError, match="must be one of main, not 'mian'"):
        admit(make_pod({names.IDENTITY_FROM: "mian"}), AGENT)


def test_a_pod_with_no_identity_is_told_how_to_keep_its_nodes_role():
    [warning] = admit(make_pod(), AGENT)[1]
    assert f"{names.INJECT}: none" in warning
    assert not admit(make_pod({names.DATASETS: "sales"}), AGENT)[1]


OBSTACLES = {
    "hostNetwork": ({}, {"hostNetwork": True}),
    "dnsPolicy": ({}, {"dnsPolicy": "Default"}),
    "Windows": ({}, {"os": {"name": "windows"}}),
    "the port 29000": ({}, {"initContainers": [{"name": "a", "ports": [{"containerPort": names.AGENT_PORT}]}]}),
    "AWS_USE_FIPS_ENDPOINT": ({"AWS_USE_FIPS_ENDPOINT": "True"}, {}),
    "AWS_USE_DUALSTACK_ENDPOINT": ({"AWS_USE_DUALSTACK_ENDPOINT": "true"}, {}),
    "S3_VERIFY_SSL": ({"S3_VERIFY_SSL": "0"}, {}),
    "STORAGE_CONFIG": ({"STORAGE_CONFIG": '{\n"type": "s3"}'}, {}),
    "access point": ({"INPUT": "s3://arn:aws:s3:us-east-1:123456789012:accesspoint/sales/a"}, {}),
    "CA bundle": ({"AWS_CA_BUNDLE": "/etc/ssl/ours.pem"}, {}),
    "AWS_SHARED_CREDENTIALS_FILE": ({"AWS_SHARED_CREDENTIALS_FILE": "/opt/keys"}, {}),
    "AWS_PROFILE": ({"AWS_PROFILE": "lake"}, {}),
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_a_pod_that_cannot_have_an_agent_keeps_its_s3_and_is_told_why(cause):
    more, spec = OBSTACLES[cause]
    pod, [warning] = admit(make_pod(env=OWN | more, **spec), AGENT)
    assert cause in warning
    assert pod["metadata"]["annotations"][names.WARNINGS] == warning
    assert without_ours(env_of(pod["spec"]["containers"][0])) == OWN | more
    assert CONTAINER not in str(pod["spec"])
    assert names.KEY_SECRET not in str(pod["spec"])
    assert pod["spec"].get("dnsPolicy") == spec.get("dnsPolicy")


def test_a_pod_waits_for_no_key_that_its_namespace_lacks():
    pod, [warning] = admit(make_pod(env=OWN), replace(AGENT, has_cache=False))
    assert ("no CacheTier" in warning, names.KEY_SECRET in str(pod["spec"])) == (True, False)


def test_an_obstacle_from_a_later_webhook_gives_the_pod_its_own_variables_back():
    own = OWN | {"AWS_ENDPOINT_URL_S3": "http://store", "AWS_ALLOW_HTTP": "false"}
    pod, _ = admit(make_pod(env=own), AGENT)
    pod["spec"]["containers"][0]["env"].append({"name": "AWS_USE_FIPS_ENDPOINT", "value": "true"})
    spec = admit(pod, AGENT)[0]["spec"]
    assert without_ours(env_of(spec["containers"][0])) == own | {"AWS_USE_FIPS_ENDPOINT": "true"}
    assert spec["initContainers"] == spec["volumes"] == []


@pytest.mark.parametrize("variable", ["AWS_CA_BUNDLE", "REQUESTS_CA_BUNDLE"])
def test_a_mounted_ca_bundle_reaches_the_agent(variable):
    job = container("main", OWN | {"CERTS": "/certs", variable: "$(CERTS)/ca.pem"})
    job["volumeMounts"] = [{"name": "ca", "mountPath": "/certs"}]
    [agent] = admit(make_pod(containers=[job]), AGENT)[0]["spec"]["initContainers"]
    [folder] = (mount["mountPath"] for mount in agent["volumeMounts"] if mount["name"] == "ca")
    assert env_of(agent)["AWS_CA_BUNDLE"] == f"{folder}/ca.pem"
