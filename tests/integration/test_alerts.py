"""The chart's monitoring objects, and its alert rules as promtool evaluates them."""

import json
import subprocess

import pytest
import yaml

from tests.integration.test_chart import CHART, render

ALL_ON = [f"--set=monitoring.{part}.enabled=true" for part in ("podMonitor", "rules", "dashboard")]
REQUESTS = 'tierline_s3_requests_total{{operation="{}", status="{}"}}'.format
AGENT = 'tierline_slave_agent_requests_total{{outcome="{}"}}'.format
JOURNAL, CAPACITY = "tierline_buffer_journal_bytes", "tierline_buffer_journal_capacity_bytes"

# For each alert, half an hour of series on which it must stay quiet, and half an hour after which it must fire.
CASES = {
    "TierlineOperatorHasNoLeader": ({"tierline_operator_leader": "1x27 0x2"}, {"tierline_operator_leader": "0x30"}),
    "TierlineDaemonDown": (
        {'up{job="tierline"}': "1x25 0x4", 'up{job="other"}': "0x30"},
        {'up{job="tierline"}': "0x30"},
    ),
    "TierlineResourcesNotReady": (
        {'tierline_operator_resources{ready="true"}': "5x30", 'tierline_operator_resources{ready="false"}': "0x25 1x4"},
        {'tierline_operator_resources{ready="false"}': "1x30"},
    ),
    "TierlineRequestsFailing": (
        {
            REQUESTS("GetObject", 200): "0+100x30",
            REQUESTS("GetObject", 503): "0+2x30",
            REQUESTS("Other", 501): "0+100x30",
            REQUESTS("Probe", 503): "0+100x30",
        },
        {REQUESTS("GetObject", 200): "0+100x30", REQUESTS("PutObject", 503): "0+10x30"},
    ),
    "TierlineSlaveHasNoLease": ({"tierline_slave_lease_held": "1x27 0x2"}, {"tierline_slave_lease_held": "0x30"}),
    "TierlineTierErrors": (
        {"tierline_slave_tier_errors_total": "0x2 4x27"},
        {"tierline_slave_tier_errors_total": "0x25 1x4"},
    ),
    "TierlineFlushIsBehind": (
        {"tierline_buffer_oldest_unflushed_seconds": "600x30"},
        {"tierline_buffer_oldest_unflushed_seconds": "0+60x30"},
    ),
    "TierlineOriginRefusesObjects": (
        {"tierline_buffer_refused_objects": "0x25 3x4"},
        {"tierline_buffer_refused_objects": "1x30"},
    ),
    "TierlineUnflushedDataHasOneCopy": (
        {"tierline_buffer_single_copy_objects": "0x27 3x2"},
        {"tierline_buffer_single_copy_objects": "1x30"},
    ),
    "TierlineJournalNearlyFull": (
        {JOURNAL: "80x30", CAPACITY: "100x30", JOURNAL + '{shard="1"}': "1x30", CAPACITY + '{shard="1"}': "0x30"},
        {JOURNAL: "95x30", CAPACITY: "100x30"},
    ),
    "TierlineAgentRequestsFailing": (
        {AGENT("upstream"): "0+100x30", AGENT("failed"): "0x22 9x7"},
        {AGENT("failed"): "0+1x30"},
    ),
    "TierlineMountsAborted": ({"tierline_csi_aborts_total": "0x2 1x27"}, {"tierline_csi_aborts_total": "0x25 1x4"}),
    "TierlineGatesOverdue": (
        {"tierline_operator_overdue_gates_total": "0x22 9x7"},
        {"tierline_operator_overdue_gates_total": "0+1x30"},
    ),
}


@pytest.fixture(scope="module")
def objects():
    return render(*ALL_ON, "--set=monitoring.rules.labels.release=1")


def test_monitoring_is_optional(objects):
    added = {("PodMonitor", "tierline"), ("PrometheusRule", "tierline"), ("ConfigMap", "tierline-dashboard")}
    assert objects.keys() - render().keys() == added
    assert objects["PrometheusRule", "tierline"]["metadata"]["labels"]["release"] == "1"
    dashboard = objects["ConfigMap", "tierline-dashboard"]["data"]["tierline.json"]
    assert json.loads(dashboard) == json.loads((CHART / "monitoring/dashboard.json").read_text())


def test_each_alert_fires_when_it_should_and_only_then(objects, tmp_path):
    rules = objects["PrometheusRule", "tierline"]["spec"]
    assert {rule["alert"] for group in rules["groups"] for rule in group["rules"]} == CASES.keys()

    def case(alert, series, fires):
        check = {
            "expr": f'count(ALERTS{{alertname="{alert}", alertstate="firing"}})',
            "eval_time": "30m",
            "exp_samples": [{"labels": "{}", "value": 1}] if fires else [],
        }
        inputs = [{"series": name, "values": values} for name, values in series.items()]
        return {"name": alert, "interval": "1m", "input_series": inputs, "promql_expr_test": [check]}

    tests = [case(alert, series, fires) for alert, pair in CASES.items() for fires, series in enumerate(pair)]
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(rules))
    (tmp_path / "tests.yaml").write_text(yaml.safe_dump({"rule_files": ["rules.yaml"], "tests": tests}))
    for command in (["check", "rules", "rules.yaml"], ["test", "rules", "tests.yaml"]):
        done = subprocess.run(["promtool", *command], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
