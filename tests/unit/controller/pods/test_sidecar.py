import json
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kubernetes.utils import parse_quantity

from tests.unit.controller.pods.test_mutate import CIRCUMSTANCES, ENDPOINT, env_of, make_pod
from tierline.api import names
from tierline.controller.manifests.common import DISPOSABLE_VOLUMES
from tierline.controller.pods.mutate import admit
from tierline.controller.settings import Settings

AGENT = replace(CIRCUMSTANCES, inject="agent", settings=Settings("ours:1"))
URL = f"http://127.0.0.1:{names.AGENT_PORT}"
OWN = {"AWS_ACCESS_KEY_ID": "id", "AWS_SECRET_ACCESS_KEY": "secret", "AWS_ENDPOINT_URL": "http://all"}


def parts(pod, circumstances=AGENT):
    """The job's container and the agent."""
    spec = admit(pod, circumstances)[0]["spec"]
    return spec["containers"][0], spec["initContainers"][0]


def test_the_job_keeps_all_but_s3s_endpoint_and_the_agent_gets_what_the_job_had():
    own = OWN | {"HOST": "store", "AWS_ENDPOINT_URL_S3": "http://$(HOST)", "PYTHONPATH": "/job"}
    pod, warnings = admit(make_pod(env=own, initContainers=[{"name": "first"}]), AGENT)
    agent, first, job = *pod["spec"]["initContainers"], *pod["spec"]["containers"]
    assert not warnings
    assert (agent["image"], agent["restartPolicy"], first["name"]) == ("ours:1", "Always", "first")
    changes = {name: value for name, value in env_of(job).items() if own.get(name) != value and "TIERLINE" not in name}
    assert changes == {"AWS_ENDPOINT_URL_S3": URL, "S3_ENDPOINT_URL": URL, "AWS_ALLOW_HTTP": "true"}
    assert env_of(first)["AWS_ENDPOINT_URL_S3"] == URL
    env = env_of(agent)
    assert {name: env.get(name) for name in own} == own | {"PYTHONPATH": None}
    assert list(env).index("HOST") < list(env).index("AWS_ENDPOINT_URL_S3")
    assert (env["TIERLINE_ENDPOINT"], env.get("S3_ENDPOINT_URL")) == (ENDPOINT, None)


def test_only_the_agent_has_the_namespaces_key():
    job, agent = parts(make_pod(env=OWN))
    assert (names.KEY_SECRET in json.dumps(job), names.KEY_SECRET in json.dumps(agent)) == (False, True)
    assert {env_of(job)[f"TIERLINE_{name}"] for name in ("MASTER", "PREFETCHER")} == {URL}


def test_the_agent_keeps_its_table_where_the_job_cannot_change_it():
    pod, _ = admit(make_pod(env=OWN), AGENT)
    [agent], [job], [volume] = (pod["spec"][part] for part in ("initContainers", "containers", "volumes"))
    [mount] = agent["volumeMounts"]
    assert f"--state-dir={mount['mountPath']}" in agent["args"]
    assert (mount["name"], "emptyDir" in volume, job.get("volumeMounts")) == (volume["name"], True, None)
    assert pod["metadata"]["annotations"][DISPOSABLE_VOLUMES] == volume["name"]


@pytest.mark.parametrize(("annotation", "profile"), [("direct", "agent"), ("none", "agent"), ("agent", "direct")])
def test_the_annotation_wins_over_the_profile(annotation, profile):
    pod, _ = admit(make_pod({names.INJECT: annotation}), replace(AGENT, inject=profile))
    endpoint = env_of(pod["spec"]["containers"][0]).get("AWS_ENDPOINT_URL_S3")
    assert endpoint == {"agent": URL, "direct": ENDPOINT, "none": None}[annotation]
    assert ("initContainers" in pod["spec"]) == (annotation == "agent")


def test_stand_in_keys_give_way_to_a_role_from_a_later_webhook():
    pod, _ = admit(make_pod(env={"AWS_ENDPOINT_URL_S3": "http://store"}), AGENT)
    job, agent = pod["spec"]["containers"][0], pod["spec"]["initContainers"][0]
    assert ("AWS_ACCESS_KEY_ID" in env_of(job), "AWS_ACCESS_KEY_ID" in env_of(agent)) == (True, False)

    job["env"] += make_pod(env={"AWS_ROLE_ARN": "arn", "AWS_WEB_IDENTITY_TOKEN_FILE": "/eks/token"})["spec"][
        "containers"
    ][0]["env"]
    job["volumeMounts"] = [{"name": "token", "mountPath": "/eks"}, {"name": "data", "mountPath": "/e"}]
    job, agent = parts(pod)
    env, [mount, _] = env_of(agent), agent["volumeMounts"]
    assert "AWS_ACCESS_KEY_ID" not in env_of(job) | env
    assert (env["AWS_ROLE_ARN"], env["AWS_ENDPOINT_URL_S3"]) == ("arn", "http://store")
    assert (mount["name"], env["AWS_WEB_IDENTITY_TOKEN_FILE"]) == ("token", mount["mountPath"] + "/token")


SOURCES = {
    "with keys": ({"AWS_ACCESS_KEY_ID": "id"}, {}, False),
    "with none": ({"COLOUR": "red", "AWS_ACCESS_KEY_ID": ""}, {}, True),
    "with keys by a prefix": ({"ACCESS_KEY_ID": "id"}, {"prefix": "AWS_"}, False),
    "not made yet": (None, {}, False),
}


@pytest.mark.parametrize(("keys", "more", "stand_ins"), SOURCES.values(), ids=list(SOURCES))
def test_an_identity_in_env_from_is_kept(keys, more, stand_ins):
    pod = make_pod()
    sources = pod["spec"]["containers"][0]["envFrom"] = [{"secretRef": {"name": "aws"}, **more}]
    job, agent = parts(pod, replace(AGENT, sources={("secret", "aws"): keys} if keys else {}))
    assert ("AWS_ACCESS_KEY_ID" in env_of(job), agent["envFrom"], env_of(agent)["PYTHONPATH"]) == (
        stand_ins,
        sources,
        "",
    )


def test_a_mounted_aws_folder_is_an_identity_and_the_agent_is_never_root():
    pod = make_pod(securityContext={"runAsUser": 0})
    pod["spec"]["containers"][0]["volumeMounts"] = [{"name": "aws", "mountPath": "/root/.aws/"}]
    job, agent = parts(pod)
    assert "AWS_ACCESS_KEY_ID" not in env_of(job)
    assert env_of(agent)["AWS_SHARED_CREDENTIALS_FILE"] == agent["volumeMounts"][0]["mountPath"] + "/credentials"
    assert agent["securityContext"]["runAsUser"] > 0


def test_a_jobs_proxy_is_not_asked_for_the_agent():
    job, agent = parts(make_pod(env={"HTTP_PROXY": "http://proxy", "NO_PROXY": ".svc"}))
    assert (env_of(job)["NO_PROXY"], env_of(agent)["HTTP_PROXY"]) == (".svc,127.0.0.1", "http://proxy")


def test_a_guaranteed_pod_stays_so():
    pod = make_pod()
    pod["spec"]["containers"][0]["resources"] = dict.fromkeys(("requests", "limits"), {"cpu": "4", "memory": "1Gi"})  # noqa: RUF024
    resources = parts(pod)[1]["resources"]
    assert (resources["requests"], set(resources["limits"])) == (resources["limits"], {"cpu", "memory"})


@pytest.mark.parametrize(("jobs", "agents"), [("4", "1"), ("250m", "250m"), ("10m", "20m")])
def test_a_cpu_limit_is_within_the_jobs(jobs, agents):
    pod = make_pod()
    pod["spec"]["containers"][0]["resources"] = {"limits": {"cpu": jobs}}
    assert parts(pod)[1]["resources"]["limits"]["cpu"] == agents


BUDGETS = {
    "guaranteed": {"requests": {"cpu": "2", "memory": "1Gi"}, "limits": {"cpu": "2", "memory": "1Gi"}},
    "burstable": {"requests": {"cpu": "100m", "memory": "64Mi"}, "limits": {"cpu": "1", "memory": "64Mi"}},
    "requests alone": {"requests": {"memory": "1G"}},
}


@pytest.mark.parametrize("budget", BUDGETS.values(), ids=list(BUDGETS))
def test_pod_level_resources_grow_once_by_the_agents_share(budget):
    once, _ = admit(make_pod(env=OWN, resources=budget), AGENT)
    grown, [agent] = once["spec"]["resources"], once["spec"]["initContainers"]
    for name, before in budget["requests"].items():
        added = parse_quantity(grown["requests"][name]) - parse_quantity(before)
        assert added == parse_quantity(agent["resources"]["requests"][name])
    if "limits" in budget:
        added = parse_quantity(grown["limits"]["memory"]) - parse_quantity(budget["limits"]["memory"])
        assert added == parse_quantity(agent["resources"]["limits"]["memory"])
    assert (grown["requests"] == grown.get("limits")) == (budget["requests"] == budget.get("limits"))
    agent["resources"]["limits"].setdefault("cpu", "3")  # as a LimitRange would
    assert admit(once, AGENT)[0]["spec"]["resources"] == grown


VARIABLES = [
    "A",
    "AWS_ACCESS_KEY_ID",
    "AWS_REGION",
    "AWS_ROLE_ARN",
    "AWS_CA_BUNDLE",
    "http_proxy",
    "NO_PROXY",
    *names.ENDPOINT_VARIABLES,
]


ENV = st.dictionaries(st.sampled_from(VARIABLES), st.sampled_from(["x", "", "$(A)"]))


@given(ENV, ENV, st.sampled_from(["agent", "direct", "none"]), st.booleans())
def test_a_second_admission_changes_nothing(env, other, inject, env_from):
    first = make_pod(env=other)["spec"]["containers"][0] | {"name": "first"}
    pod = make_pod({names.INJECT: inject}, env, initContainers=[first])
    if env_from:
        pod["spec"]["containers"][0]["envFrom"] = [{"configMapRef": {"name": "settings", "optional": True}}]
    circumstances = replace(AGENT, settings=Settings("ours:1", pull_secrets=("registry",)))
    once, _ = admit(pod, circumstances)
    assert admit(once, circumstances) == (once, [])
