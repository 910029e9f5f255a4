from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from tests.support.refusals import ACCEPTED, LOCAL_PATH, REFUSED, document, s3, tier
from tierline.api import generate
from tierline.api.resources import parse_resource, unwrap
from tierline.api.texts import RELATIVE_PATH
from tierline.api.units import format_share
from tierline.cli.files import describe_invalid

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize(("resource", "field"), REFUSED.values(), ids=list(REFUSED))
def test_a_bad_resource_is_refused_by_its_field(resource, field):
    with pytest.raises(ValidationError) as refusal:
        parse_resource(resource)
    assert describe_invalid(refusal.value).startswith(field)


@pytest.mark.parametrize("resource", [*ACCEPTED, LOCAL_PATH], ids=lambda one: one["metadata"]["name"])
def test_a_good_spec_survives_the_way_to_the_daemons(resource):
    spec = parse_resource(resource).spec
    assert type(spec).model_validate_json(spec.model_dump_json(exclude_none=True)) == spec


def test_a_slip_of_unit_gets_a_suggestion():
    with pytest.raises(ValidationError, match="did you mean 256Mi"):
        parse_resource(tier(capacity="256m"))


def test_a_prefix_is_always_a_folder():
    prefixes = [parse_resource(s3(prefix=prefix)).spec.origin.s3.prefix for prefix in ("", "sales", "sales/")]
    assert prefixes == ["", "sales/", "sales/"]


def test_a_list_from_kubectl_is_opened_and_its_bookkeeping_ignored():
    stored = tier() | {"status": {"later": 1}}
    stored["metadata"] |= {"uid": "u", "generation": 2, "managedFields": [{}], "creationTimestamp": None}
    other = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "lake"}}
    found = [parse_resource(one) for one in unwrap([{"apiVersion": "v1", "kind": "List", "items": [stored, other]}])]
    assert (found[0].spec.capacity, found[1]) == (2**30, None)


@pytest.mark.parametrize(
    ("resource", "words"),
    [
        (document("DataSet"), "did you mean Dataset"),
        (tier() | {"apiVersion": "tierline.io/v1"}, "apiVersion"),
        (tier() | {"metadata": {"name": "x", "lables": {}}}, "lables"),
        ("just text", "must be a Kubernetes object"),
    ],
)
def test_a_mistyped_envelope_is_refused(resource, words):
    with pytest.raises(ValueError, match=words):
        [parse_resource(one) for one in unwrap([resource])]


@given(st.text("a./", max_size=8))
def test_a_path_is_taken_unless_it_could_leave_its_folder(path):
    assert RELATIVE_PATH.accepts(path) == (not path.startswith("/") and not {".", ".."} & set(path.split("/")))


def test_a_percentage_is_never_rounded_to_all_or_nothing():
    assert list(map(format_share, (0, 0.001, 0.5, 0.999, 1, None))) == ["0%", "1%", "50%", "99%", "100%", None]


def test_the_generated_files_are_up_to_date():
    assert {name: (ROOT / name).read_text() for name in generate.outputs()} == generate.outputs(), "run make generate"


@pytest.mark.parametrize("spoilt", ["crds/datasets.yaml", "crds/stray.yaml", "docs/reference/api.md"])
def test_the_check_finds_a_stale_file(tmp_path, spoilt):
    root = ["--root", str(tmp_path)]
    generate.main(root)
    generate.main([*root, "--check"])
    (tmp_path / spoilt).write_text("edited")
    with pytest.raises(SystemExit, match=spoilt):
        generate.main([*root, "--check"])
    assert (tmp_path / spoilt).read_text() == "edited"
