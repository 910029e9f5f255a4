import pytest
from hypothesis import given
from hypothesis import strategies as st

from tierline.api.inputs import MAX_INPUTS, Input, check_inputs, parse_inputs, uses_index

READ = {
    "one key": ("s3://a/x", None, ["s3://a/x"]),
    "commas and new lines": (" s3://a/x ,s3://b/y/\r\n\n s3://a/z*,\n", None, ["s3://a/x", "s3://b/y/", "s3://a/z*"]),
    "repeats": ("s3://a/x,s3://a/x", None, ["s3://a/x"]),
    "nothing": (" \n", None, []),
    "a whole Dataset": ("s3://a", None, ["s3://a/"]),
    "padded index": ("s3://a/part-{index:05d}.parquet", 7, ["s3://a/part-00007.parquet"]),
    "plain indexes": ("s3://a/{index}/{index:d}/{index:02}", 3, ["s3://a/3/3/03"]),
    "index in the Dataset": ("s3://shard-{index}/", 0, ["s3://shard-0/"]),
    "quoted comma and braces": ("s3://a/x[,][{]y[}]", None, ["s3://a/x[,][{]y[}]"]),
    "shell syntax is text": ("s3://a/$(id); `b` é%20", None, ["s3://a/$(id); `b` é%20"]),
}


@pytest.mark.parametrize(("text", "index", "want"), READ.values(), ids=list(READ))
def test_reads(text, index, want):
    assert [one.url for one in parse_inputs(text, index)] == want


REFUSED = {
    "sales/x": "must start with s3://",
    "s3:/sales/x": "must start with s3://",
    "s3://a/x,y": "'y' is not a valid input",
    "s3:///x": "Dataset's name",
    "s3://Sales/x": "Dataset's name",
    "s3://a/{idx}": "'{idx}' is not a placeholder",
    "s3://a/{index.__class__}": "not a placeholder",
    "s3://a/{index:5d}": "not a placeholder",
    "s3://a/{x,y}": "'{x,y}' is not a placeholder",
    "s3://a/{index": "not a placeholder",
    "s3://a/{index:099d}": "at most 20 digits",
    "s3://a/../b": "'..'",
    "s3://a/[x": "not closed",
    "s3://a/**.csv": "whole path segment",
    "s3://a/x s3://a/y": "comma or a new line",
    "s3://a/x\0": "control character",
    "s3://a/" + "x" * 1020 + "{index}": "at most 1024 bytes",
    "s3://a/x," * (MAX_INPUTS + 1): "limit is 1000",
    "[" * 70_000: "longer than 64 KiB",
}


@pytest.mark.parametrize(("text", "why"), REFUSED.items(), ids=[text[:30] for text in REFUSED])
def test_refuses(text, why):
    with pytest.raises(ValueError, match=r"input") as refusal:
        check_inputs(text, indexed=True)
    assert why in str(refusal.value)


def test_index_needs_an_indexed_job():
    assert uses_index("s3://a/{index:03d}")
    assert not uses_index("s3://a/index")
    with pytest.raises(ValueError, match="completionMode: Indexed"):
        check_inputs("s3://a/{index}", indexed=False)


@pytest.mark.parametrize(
    ("pattern", "kind", "prefix", "matching", "others"),
    [
        ("a/b", "key", "a/b", ["a/b"], ["a/bc", "a/b/c"]),
        ("a[*]", "key", "a*", ["a*"], ["ab"]),
        ("a/", "prefix", "a/", ["a/b", "a/b/c"], ["ab"]),
        ("", "prefix", "", ["a", "a/b"], []),
        ("a/p-*.csv", "glob", "a/p-", ["a/p-.csv", "a/p-1.csv"], ["a/p-1/2.csv", "a/p-1.csvx"]),
        ("p[0-2]?", "glob", "p", ["p1x"], ["p3x", "p1"]),
        ("p[!0]", "glob", "p", ["p1"], ["p0"]),
        ("a/**/x", "glob", "a/", ["a/x", "a/b/c/x"], ["a/bx"]),
        ("a/**", "glob", "a/", ["a/x", "a/b/x"], ["a"]),
        ("y=*/", "glob", "y=", ["y=1/a", "y=1/a/b"], ["y=1"]),
        ("*a" * 100 + "b", "glob", "", ["a" * 200 + "b"], ["a" * 1000]),
    ],
    ids=lambda value: str(value)[:12],
)
def test_matching(pattern, kind, prefix, matching, others):
    parsed = Input.parse(f"s3://data/{pattern}")
    assert (parsed.kind, parsed.prefix) == (kind, prefix)
    assert [key for key in matching + others if parsed.matches(key)] == matching


@given(st.text("ab*?[]{},!-/é", min_size=1).filter(lambda key: not key.endswith("/")))
def test_any_key_can_be_quoted(key):
    (parsed,) = parse_inputs(Input.literal("data", key).url)
    assert (parsed.kind, parsed.prefix) == ("key", key)


@given(st.lists(st.sampled_from(["s3://a/", "{index}", *"{}[]*?!-,\n/.z\\^"])).map("".join))
def test_any_text_is_refused_or_survives_the_wire(text):
    try:
        inputs = parse_inputs("s3://a/" + text, 1)
    except ValueError as error:
        assert "is not a valid input" in str(error)  # noqa: PT017
    else:
        assert inputs
        for one in inputs:
            assert Input.parse(one.url) == one
            assert one.matches(one.prefix) or one.kind == "glob"
            # A listing of the prefix must find every match.
            assert all(key.startswith(one.prefix) for key in ("z", "zz", "z/z", "1", ".z", "-") if one.matches(key))
