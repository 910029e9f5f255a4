"""On a network that does not prefer the own node's slave, as OpenShift's and Cilium's do not."""

import json

from tests.e2e.harness.cluster import WORKERS, eventually
from tierline.api import names

SIZE, READS = 1024 * 1024, 24
# Each on a connection of its own, which the Service sends where it likes.
READ_AT_ONCE = f"""
    import boto3
    bodies = [boto3.client("s3").get_object(Bucket="data", Key="a")["Body"] for _ in range({READS})]
    assert [len(body.read()) for body in bodies] == [{SIZE}] * {READS}
"""


def test_the_agent_finds_its_own_nodes_slave_and_doctor_names_a_pod_that_does_not(team, lake):
    lake.fill(["a"], SIZE)
    team.start(lake)
    # The operator would put trafficDistribution back, but this takes its place.
    team.kubectl("annotate", "service/tierline", "service.kubernetes.io/topology-mode=Auto")

    def has_no_node_hints():
        """Only a slice that is written anew loses them."""
        ours = "endpointslices", "--selector=kubernetes.io/service-name=tierline"
        if "forNodes" in (slices := team.kubectl("get", *ours, "-ojson")):
            team.kubectl("delete", *ours)
        return "addresses" in slices and "forNodes" not in slices

    eventually(has_no_node_hints)
    team.tierline("warm", "s3://data/a", "--node", WORKERS[0])

    def read_as(inject):
        team.patch("schedulingprofile/default", {"spec": {"inject": inject}})
        team.wait_ready("schedulingprofile/default")
        before = {pod["metadata"]["name"] for pod in team.list("pods")}
        team.shell(node=WORKERS[0])(READ_AT_ONCE)
        [made] = (
            pod["metadata"] for pod in team.list("pods", names.PROFILE_LABEL) if pod["metadata"]["name"] not in before
        )

        def counted():
            traffic = team.status([made["uid"]]).pods.get(made["uid"])
            return traffic and traffic.total == READS * SIZE and traffic

        return made["name"], eventually(counted)

    assert read_as("agent")[1].local_ratio == 1
    name, traffic = read_as("direct")
    assert traffic.peer

    findings = json.loads(team.tierline("doctor", "-o", "json", check=False))["findings"]
    assert [one["subject"] for one in findings if "another node's slave" in one["message"]] == [f"Pod {name}"]
