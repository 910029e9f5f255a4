"""Kueue on the cluster of the end-to-end tests. `make test-kueue` runs these, and `make test` does not."""

import json

import pytest

from tests.e2e.conftest import _session, cluster, lake, origin, pytest_runtest_makereport  # noqa: F401
from tests.e2e.harness.cluster import ROOT, CommandFailed, eventually, run

API = "kueue.x-k8s.io/v1beta2"
CONFIGURATION = {
    "apiVersion": f"config.{API}",
    "kind": "Configuration",
    "health": {"healthProbeBindAddress": ":8081"},
    "webhook": {"port": 9443},
    "leaderElection": {"leaderElect": False},
    "integrations": {"frameworks": ["batch/job", "pod"]},
}


def kueue_resource(kind, name, **spec):
    return {"apiVersion": API, "kind": kind, "metadata": {"name": name}, "spec": spec}


def cluster_queue(name):
    """It has room for one core."""
    flavor = {
        "name": name,
        "resources": [{"name": "cpu", "nominalQuota": 1}, {"name": "memory", "nominalQuota": "4Gi"}],
    }
    groups = [{"coveredResources": ["cpu", "memory"], "flavors": [flavor]}]
    return kueue_resource("ClusterQueue", name, namespaceSelector={}, resourceGroups=groups)


QUEUES = (
    kueue_resource("Topology", "hosts", levels=[{"nodeLabel": "kubernetes.io/hostname"}]),
    kueue_resource("ResourceFlavor", "plain"),
    kueue_resource("ResourceFlavor", "by-host", topologyName="hosts", nodeLabels={"kubernetes.io/os": "linux"}),
    cluster_queue("plain"),
    cluster_queue("by-host"),
)


@pytest.fixture(scope="session")
def kueue(cluster):  # noqa: F811
    image, chart = run(ROOT / "hack/images", "kueue", timeout=3600).split()
    repository, tag = image.split(":")
    manager = {"image": {"repository": repository, "tag": tag, "pullPolicy": "Never"}, "resources": None}
    values = {
        "controllerManager": {"manager": manager},
        "managerConfig": {"controllerManagerConfigYaml": json.dumps(CONFIGURATION)},
    }
    helm = ("helm", "--namespace=kueue-system")
    try:
        run(*helm, "upgrade", "--install", "kueue", chart, "--create-namespace", "--values=-", stdin=json.dumps(values))
        eventually(lambda: cluster.apply(*QUEUES) or True, timeout=240, interval=2, retry=(CommandFailed,))
        yield
        cluster.kubectl("delete", "clusterqueues,resourceflavors,topologies", "--all", "--timeout=120s")
    finally:
        run(*helm, "uninstall", "kueue", "--ignore-not-found")
