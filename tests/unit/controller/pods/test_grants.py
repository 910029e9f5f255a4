"""What the agent is told of Datasets, and what the pod's author is told of its buckets."""

from dataclasses import replace

import pytest
from msgspec import json

from tests.unit.controller.pods.test_mutate import make_pod
from tests.unit.controller.pods.test_sidecar import AGENT, OWN, parts
from tierline.api import names
from tierline.api.dataset import DatasetSpec
from tierline.controller.pods.mutate import admit
from tierline.messages.agent import Routes

STORE = "http://store.lake.svc:9000"


def on(bucket, prefix="", endpoint=STORE, **spec):
    s3 = {"endpoint": endpoint, "bucket": bucket, "prefix": prefix, "anonymous": True}
    return DatasetSpec.model_validate({"origin": {"s3": s3}, **spec})


KNOWN = replace(AGENT, datasets={"sales": on("lake", "sales/"), "logs": on("lake", "logs/")})


def flags(agent, name):
    return [one.partition("=")[2] for one in agent["args"] if one.startswith(f"--{name}=")]


def warnings(annotations=None, circumstances=KNOWN, **env):
    return admit(make_pod(annotations, OWN | {"AWS_ENDPOINT_URL": STORE} | env), circumstances)[1]


def test_inputs_mounts_and_the_annotation_grant_datasets():
    annotations = {
        names.INPUTS: "s3://sales/a, s3://day-{index}/",
        names.COMPLETION_INDEX: "7",
        names.MOUNT: "s3://logs=/logs",
        names.DATASETS: "scratch,\n sales",
    }
    assert flags(parts(make_pod(annotations, OWN), KNOWN)[1], "dataset") == ["day-7", "logs", "sales", "scratch"]
    assert flags(parts(make_pod(env=OWN), KNOWN)[1], "dataset") == []


def test_the_agent_is_told_which_prefixes_have_an_alw_pool_and_they_stay_text():
    out = on("lake", "$(HOME)/", access="ReadWrite", burstBufferPool="fast")
    circumstances = replace(KNOWN, datasets=KNOWN.datasets | {"out": out}, buffered=frozenset({"out"}))
    [table] = flags(parts(make_pod(env=OWN), circumstances)[1], "routes")
    routes = json.decode(table, type=Routes)
    assert (routes.buffered, [cover.prefix for cover in routes.covers]) == (["out"], ["$$(HOME)/"])


def test_a_table_that_no_process_could_be_given_refuses_the_pod():
    datasets = {f"out-{n}": on("lake", f"{n}/{'a' * 900}/") for n in range(150)}
    with pytest.raises(ValueError, match="so many Datasets"):
        warnings(circumstances=replace(AGENT, datasets=datasets, buffered=frozenset(datasets)))


@pytest.mark.parametrize("use", [{"INPUT": "s3a://sales/2026/"}, {"DATA_BUCKET": "sales"}])
def test_a_datasets_name_with_no_grant_is_warned_of(use):
    [warning] = warnings(**use)
    assert "s3://sales is the pod's own bucket" in warning
    assert not warnings({names.DATASETS: "sales"}, **use)


@pytest.mark.parametrize("annotations", [{names.INPUTS: "s3://lake/sales/"}, {}])
def test_a_bucket_that_matches_at_another_endpoint_is_warned_of(annotations):
    assert not warnings(annotations, AWS_ENDPOINT_URL="http://store.lake.svc.cluster.local:9000/")
    [warning] = warnings(annotations, AWS_ENDPOINT_URL="http://me:hush@gateway:9000")
    assert f"s3://lake goes past the cache, since the pod's endpoint is not {STORE}" in warning
    assert "hush" not in warning


def test_a_pod_that_calls_its_datasets_by_name_may_have_any_endpoint():
    assert not warnings({names.INPUTS: "s3://sales/"}, AWS_ENDPOINT_URL="http://gateway:9000")


@pytest.mark.parametrize("hiding", [on("lake", "old/"), on("other")])
def test_a_dataset_that_hides_a_bucket_from_a_pod_is_warned_of(hiding):
    circumstances = replace(KNOWN, datasets=KNOWN.datasets | {"lake": hiding})
    assert not warnings({}, circumstances)
    [warning] = warnings({names.INPUTS: "s3://lake/sales/"}, circumstances)
    assert "the Dataset lake hides the bucket lake" in warning
