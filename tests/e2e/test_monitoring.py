"""The dashboard's and the alerts' queries, on what a real Prometheus scrapes from every role."""

import json
import math
import re
import textwrap
from urllib.parse import urlencode

import pytest
import yaml

from tests.e2e.harness.cluster import CHART, PLUGIN, WORKERS, Scope, eventually, run
from tests.e2e.harness.team import resource
from tests.support.processes import BIN, Process, free_port, http_get

ROLES = {"operator", "scheduler", "cache-master", "cache-slave", "prefetcher", "burst-buffer", "csi-plugin"}
TRAFFIC = """
    import boto3
    s3 = boto3.client("s3")
    s3.put_object(Bucket="data", Key="written", Body=bytes(100_000))
    for _ in range(5):
        s3.get_object(Bucket="data", Key="input")["Body"].read()
"""
# The agent reports once a second.
PAST_THE_CACHE = "s3.list_buckets(); import time; time.sleep(2)"


def targets(cluster, team, proxy):
    """The pods that the chart's PodMonitor selects, labelled as the Prometheus Operator would label them."""
    flags = "--set=image.repository=any", "--set=monitoring.podMonitor.enabled=true", "--kube-version=1.36.0"
    monitor = yaml.safe_load(cluster.helm("template", CHART, *flags, "--show-only=templates/monitoring.yaml"))["spec"]
    (endpoint,) = monitor["podMetricsEndpoints"]
    selector = ",".join(f"{name}={value}" for name, value in monitor["selector"]["matchLabels"].items())
    for scope in (cluster, team, Scope(PLUGIN)):
        for pod in scope.list("pods", selector):
            name, labels = pod["metadata"]["name"], pod["metadata"]["labels"]
            ports = (port for container in pod["spec"]["containers"] for port in container.get("ports", []))
            for port in (port["containerPort"] for port in ports if port["name"] == endpoint["port"]):
                found = {f"__meta_kubernetes_pod_label_{re.sub('[^a-z]', '_', key)}": labels[key] for key in labels}
                found["__meta_kubernetes_pod_node_name"] = pod["spec"]["nodeName"]
                added = {rule["targetLabel"]: found[rule["sourceLabels"][0]] for rule in endpoint["relabelings"]}
                path = f"/api/v1/namespaces/{scope.name}/pods/{name}:{port}/proxy{endpoint['path']}"
                own = {"namespace": scope.name, "pod": name, "job": labels[monitor["jobLabel"]]}
                yield {"targets": [proxy], "labels": own | added | {"__metrics_path__": path}}


@pytest.fixture
def plugin(cluster):
    with cluster.with_plugin(nodes={"kubernetes.io/hostname": WORKERS[0]}):
        yield


def test_every_query_finds_data(cluster, plugin, team, lake, tmp_path):
    lake.put("input", bytes(100_000))
    more = resource("BurstBufferPool", "fast", mode="ALW", memory="64Mi"), resource("ReplicationPolicy", "hot")
    team.start(lake, *more, access="ReadWrite", burstBufferPool="fast", replicationPolicy="hot")
    team.run(TRAFFIC, inputs="s3://data/input")

    proxy_port, address = free_port(), f"127.0.0.1:{free_port()}"
    scraped = list(targets(cluster, team, f"127.0.0.1:{proxy_port}"))
    assert {target["labels"]["component"] for target in scraped} == ROLES
    alerts = CHART / "monitoring/alerts.yaml"
    scrape = {"job_name": "pods", "scrape_interval": "4s", "static_configs": scraped}
    (tmp_path / "prometheus.yaml").write_text(json.dumps({"scrape_configs": [scrape]}))
    proxy = ["kubectl", "proxy", f"--port={proxy_port}", "--accept-paths=/proxy/-/metrics$"]
    prometheus = ["prometheus", f"--config.file={tmp_path}/prometheus.yaml", f"--storage.tsdb.path={tmp_path}/data"]
    prometheus.append(f"--web.listen-address={address}")

    def has_data(query):
        query = query.replace("$namespace", team.name).replace("$__rate_interval", "10m")
        reply = json.loads(http_get(f"http://{address}/api/v1/query?{urlencode({'query': query})}"))
        return any(math.isfinite(float(series["value"][1])) for series in reply["data"]["result"])

    dashboard = json.loads((CHART / "monitoring/dashboard.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel.get("targets", [])]
    # A healthy system makes no alert fire, so of these it is each metric that must be there.
    queries += re.findall(r'tierline_\w+(?:\{ready="false"\})?', alerts.read_text() + str(dashboard["templating"]))

    def all_have_data():
        assert [query for query in queries if not has_data(query)] == []
        return True

    with (
        Process(proxy, tmp_path / "proxy.log"),
        Process(prometheus, tmp_path / "prometheus.log", f"http://{address}/-/ready"),
    ):
        eventually(lambda: has_data(f'sum(up{{job="tierline"}}) == {len(scraped)}'))
        (last,) = team.run(textwrap.dedent(TRAFFIC) + PAST_THE_CACHE, inputs="s3://data/input", env=lake.env)
        eventually(all_have_data, timeout=90, interval=2)
        eventually(lambda: has_data('sum(tierline_slave_agent_requests_total{outcome="upstream"}) > 0'))

    job = last.pod["metadata"]["labels"]["job-name"]
    events = "get", "events", f"--field-selector=reason=CacheSummary,involvedObject.name={job}", "-ojson"
    (event,) = eventually(lambda: json.loads(team.kubectl(*events))["items"])
    assert event["message"].startswith("Read 488.3Ki: ")
    assert job in team.get("configmap/tierline-learned")["data"]["jobs"]
    everywhere = json.loads(run(BIN / "tierline", "status", "-A", "-ojson"))["namespaces"]
    (ours,) = (seen for seen in everywhere if seen["namespace"] == team.name)
    assert next(one["originRequests"] for one in ours["jobs"] if one["name"] == job) > 0
    assert "s3://data/input#" in team.tierline("trace")
