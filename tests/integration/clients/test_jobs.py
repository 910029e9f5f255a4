"""Real clients with only the variables that the webhook gives a pod, on the origin's own URLs."""

import os
import sys

import pytest

from tests.integration.clients import jobs
from tests.integration.clients.island import SERVICE, Island
from tests.support.processes import BIN
from tests.support.stack import KEY
from tierline.api import names
from tierline.controller.pods.mutate import Circumstances, admit
from tierline.kube.daemon_proxy import service_address


@pytest.fixture(scope="module")
def island(tmp_path_factory):
    with Island(tmp_path_factory.mktemp("island")) as island:
        yield island


def variables_of_a_pod(inject, facts):
    pod = {"metadata": {"annotations": {names.INJECT: inject}}, "spec": {"containers": [{"name": "job"}]}}
    admitted, _ = admit(pod, Circumstances("team", "", own_scheduler=False))
    service = service_address(names.ENDPOINT_SERVICE, "team", names.S3_PORT)
    slave = facts["slave"].replace("http://127.0.0.1", SERVICE)

    def value_of(variable):
        if source := variable.get("valueFrom"):
            return KEY if "secretKeyRef" in source else "pod"
        return variable["value"].replace(service, slave).replace(f"http://127.0.0.1:{names.AGENT_PORT}", facts["agent"])

    return {variable["name"]: value_of(variable) for variable in admitted["spec"]["containers"][0]["env"]}


@pytest.mark.parametrize("inject", ["direct", "agent"])
@pytest.mark.parametrize("client", jobs.JOBS)
def test_a_job(island, client, inject, tmp_path):
    env = variables_of_a_pod(inject, island.facts)
    assert {"AWS_ACCESS_KEY_ID", "AWS_REGION", "AWS_EC2_METADATA_DISABLED"} <= env.keys()
    env |= {"HOME": str(tmp_path), "PATH": f"{BIN}:{os.defpath}"}
    url = f"s3://{island.facts['bucket']}/sales/{client}-{inject}"
    done = island.run([sys.executable, jobs.__file__, client, url], env)
    assert done.returncode == 0, done.stderr[-3000:]


def test_duckdb_finds_serve_by_the_lines_that_it_prints(island, tmp_path):
    script = """
        mkdir sales; mkfifo exports
        tierline serve sales >exports &
        trap "kill $!; wait" EXIT
        eval "$(sed /TIERLINE_STATE/q exports)"
        "$@"
    """
    env = {"HOME": str(tmp_path), "PATH": f"{BIN}:{os.defpath}", "AWS_EC2_METADATA_DISABLED": "true"}
    done = island.run(["bash", "-ec", script, "-", sys.executable, jobs.__file__, "duckdb", "s3://sales"], env)
    assert done.returncode == 0, done.stderr[-3000:]
    assert (tmp_path / "sales/rows.csv").read_text().startswith("value,day")
