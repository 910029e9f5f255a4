"""What the operator does, seen from outside."""

import json

from tests.e2e.harness.cluster import eventually, is_ready
from tests.e2e.harness.team import resource
from tests.support.clients import metric_in
from tierline.api import names

_OWNED = "tierline,daemonsets,deployments,services,secrets,serviceaccounts,roles,rolebindings"


def leader(cluster):
    return cluster.get(f"lease/{names.OPERATOR_LEASE}")["spec"]["holderIdentity"]


def total(cluster, metric):
    """On the leader, over all labels."""
    page = cluster.metrics(leader(cluster))
    assert f"\n{metric}" in page, f"the operator has no metric {metric}"
    return metric_in(page, metric)


def events(team, about):
    """Of `Kind/name`: each Event's reason and message."""
    kind, name = about.split("/")
    found = team.kubectl(
        "get", "events", f"--field-selector=involvedObject.kind={kind},involvedObject.name={name}", "-ojson"
    )
    return [(event["reason"], event["message"]) for event in json.loads(found)["items"]]


def apply_datasets(team, lake, count):
    """Returns their names. They differ in their prefix."""
    made = {f"many-{number}": lake.spec(f"many-{number}/") for number in range(count)}
    items = [resource("Dataset", name, **spec) for name, spec in made.items()]
    team.kubectl("create", "-f-", stdin=json.dumps({"apiVersion": "v1", "kind": "List", "items": items}))
    return list(made)


def wait_datasets(team, check=is_ready):
    def all_are():
        waiting = [one for one in team.list("datasets") if not check(one)]
        assert not waiting, (len(waiting), waiting[0]["metadata"]["name"], waiting[0].get("status"))
        return True

    eventually(all_are, timeout=300, interval=1.5)


def wait_settled(team):
    """Until each Dataset is ready and the master has found its size."""
    wait_datasets(team, lambda one: is_ready(one) and "totalBytes" in one["status"])


def idle_writes(cluster, team, passes):
    """Over that many passes: the writes that the operator counted, and the team's objects that changed."""

    def state():
        versions = {
            (one["kind"], one["metadata"]["name"], one["metadata"]["resourceVersion"]) for one in team.list(_OWNED)
        }
        return total(cluster, "tierline_operator_writes_total"), versions

    writes, versions = state()
    first = total(cluster, "tierline_operator_reconcile_seconds_count")
    eventually(lambda: total(cluster, "tierline_operator_reconcile_seconds_count") >= first + passes, interval=1.5)
    later_writes, later_versions = state()
    return later_writes - writes, later_versions - versions
