"""The API server refuses what pydantic refuses, and fills in the same defaults."""

import json

import pytest

from tests.e2e.harness.cluster import CommandFailed, Scope
from tests.support.refusals import ACCEPTED, LOCAL_PATH, REFUSED
from tierline.api.resources import parse_resource

CASES = {**REFUSED, "local path": (LOCAL_PATH, "spec.origin.path")}


def try_applying(resource):
    return json.loads(
        Scope("default").kubectl("apply", "--dry-run=server", "-f-", "-ojson", stdin=json.dumps(resource))
    )


@pytest.mark.usefixtures("cluster")
@pytest.mark.parametrize(("resource", "field"), CASES.values(), ids=list(CASES))
def test_apply_refuses_a_bad_resource_by_its_field(resource, field):
    with pytest.raises(CommandFailed) as refusal:
        try_applying(resource)
    # After the spec that kubectl may quote.
    assert field in str(refusal.value).splitlines()[-1] or f"* {field}" in str(refusal.value)


@pytest.mark.usefixtures("cluster")
@pytest.mark.parametrize("resource", ACCEPTED, ids=lambda one: one["metadata"]["name"])
def test_apply_takes_a_good_resource_as_pydantic_does(resource):
    assert parse_resource(try_applying(resource)).spec == parse_resource(resource).spec
