"""Jobs that were not written for Tierline, with only the label added. The last test takes the slaves away."""

import hashlib
import json
import random

import pytest

from tests.e2e.harness import operator
from tests.e2e.harness.cluster import WORKERS, CommandFailed, eventually, is_ready
from tests.e2e.harness.origin import Lake
from tests.e2e.harness.team import Team, resource, secret
from tests.support.clients import read
from tierline.api import names

SIZE = 3 * 1024 * 1024
DIGEST = hashlib.sha256(random.Random("sales/p0").randbytes(SIZE)).hexdigest()
KEYS = [{"secretRef": {"name": "lake"}}]
JOB = """
    import boto3, hashlib, json, os
    s3 = boto3.client("s3")
    data = s3.get_object(Bucket=os.environ["LAKE"], Key="sales/p0")["Body"].read()
    s3.put_object(Bucket=os.environ["REPORTS"], Key=os.uname().nodename, Body=hashlib.sha256(data).hexdigest())
    print(json.dumps([os.environ["AWS_ACCESS_KEY_ID"], boto3.client("sts").meta.endpoint_url]))
"""
DOWNLOAD = """
    import boto3, os
    for name in ("config", "weights"):
        boto3.client("s3").download_file(os.environ["LAKE"], f"models/{name}", f"/tmp/{name}")
"""
SERVE = """
    import signal
    print(*(set(open(f"/tmp/{name}").read()) for name in ("config", "weights")), flush=True)
    signal.pause()
"""


@pytest.fixture(scope="module")
def lake(origin):
    with Lake(origin) as lake:
        lake.fill(["sales/p0"], SIZE)
        lake.client.create_bucket(Bucket=f"{lake.bucket}-reports")
        yield lake


@pytest.fixture(scope="module")
def team(cluster, lake):
    with Team(cluster) as team:
        team.apply(
            secret("lake", lake.keys),
            resource("CacheTier", "memory", medium="Memory", capacity="64Mi"),
            *(resource("Dataset", name, **lake.spec(f"{name}/")) for name in ("sales", "models")),
        )
        team.wait_ready()
        yield team


def env_of(lake):
    """Its endpoint is the Datasets' Service, in another spelling."""
    endpoint = lake.link.url.replace(".cluster.local", "")
    return {"LAKE": lake.bucket, "REPORTS": f"{lake.bucket}-reports", "AWS_ENDPOINT_URL": endpoint}


def run_job(team, lake, name, env=None, **options):
    env = env_of(lake) | (env or {})
    job = team.job(name, JOB, env=env, **options)
    job["spec"]["template"]["spec"]["containers"][0]["envFrom"] = KEYS
    team.apply(job)
    [done] = team.finish(name)
    assert read(lake.client, env["REPORTS"], done.pod["spec"]["hostname"]).decode() == DIGEST
    assert done.result == [lake.keys["AWS_ACCESS_KEY_ID"], env["AWS_ENDPOINT_URL"]]
    return done.pod


def test_a_job_that_cannot_have_an_agent_runs_and_is_told(team, lake):
    pod = run_job(team, lake, "own-ca", {"AWS_CA_BUNDLE": "/etc/ssl/certs/ca-certificates.crt"})
    assert "initContainers" not in pod["spec"]
    assert "CA bundle" in eventually(lambda: dict(operator.events(team, "Job/own-ca")).get("AdmissionWarning"))


def test_a_job_keeps_its_urls_its_other_bucket_and_its_identity(team, lake):
    assert not team.status().datasets["sales"].cached_bytes
    pod = run_job(team, lake, "opted-in")
    assert names.WARNINGS not in pod["metadata"]["annotations"]
    assert names.KEY_SECRET not in json.dumps(pod["spec"]["containers"])
    assert eventually(lambda: team.status().datasets["sales"].cached_bytes) == SIZE


def test_a_deployment_that_is_rolled_loads_the_model_that_was_just_republished(team, lake):
    """As under KServe, only an init container has keys. The pod has no room to spare for an agent."""

    def publish(version):
        lake.put("models/weights", version * SIZE)
        lake.put("models/config", version)

    def loaded():
        team.kubectl("rollout", "status", "deployment/model", "--timeout=240s")
        pods = [pod["metadata"]["name"] for pod in team.list("pods", "app=model") if is_ready(pod)]
        return [eventually(lambda pod=pod: team.log(pod)) for pod in pods]

    pod, budget = team.pod("model", SERVE, requests={"memory": "256Mi"}), {"memory": "256Mi"}
    [download] = team.pod("download", DOWNLOAD, env=env_of(lake))["spec"]["containers"]
    download |= {"name": "download", "envFrom": KEYS}
    labels = pod["metadata"]["labels"] | {"app": "model"}
    more = {"initContainers": [download], "restartPolicy": "Always", "resources": {"limits": budget}}
    template = {"metadata": {"labels": labels}, "spec": pod["spec"] | more}
    spec = {"replicas": 2, "selector": {"matchLabels": labels}, "template": template}
    spec["strategy"] = {"rollingUpdate": {"maxSurge": "100%"}}

    publish(b"1")
    team.apply({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": "model"}, "spec": spec})
    assert loaded() == ["{'1'} {'1'}\n"] * 2
    eventually(lambda: team.status().datasets["models"].cached_bytes >= SIZE)
    publish(b"2")
    team.kubectl("rollout", "restart", "deployment/model")
    assert loaded() == ["{'2'} {'2'}\n"] * 2
    team.kubectl("delete", "deployment/model", "--wait=false")


def test_a_pod_has_only_its_grants_and_jobs_go_on_with_no_slave(team, lake):
    def size_of(bucket, key):
        return int(python(f"print(len(s3.get_object(Bucket={bucket!r}, Key={key!r})['Body'].read()))"))

    python = team.shell(node=WORKERS[0], env=env_of(lake) | lake.keys, annotations={names.DATASETS: "sales"})
    assert size_of("sales", "p0") == SIZE
    with pytest.raises(CommandFailed, match=names.DATASETS):
        size_of("models", "config")

    team.kubectl("delete", "cachetier/memory")
    eventually(lambda: not team.list("pods", f"{names.COMPONENT_LABEL}={names.SLAVE}"))
    assert size_of(lake.bucket, "sales/p0") == SIZE
    assert run_job(team, lake, "no-slave")["spec"]["initContainers"]
