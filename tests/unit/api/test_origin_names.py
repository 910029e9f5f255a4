import pytest

from tierline.api.dataset import DatasetSpec
from tierline.api.inputs import Input
from tierline.api.origin_names import OriginNames, same_server


def spec(prefix, endpoint="https://store", bucket="lake", **fields):
    s3 = {"endpoint": endpoint, "bucket": bucket, "prefix": prefix, "anonymous": True}
    return DatasetSpec.model_validate({"origin": {"s3": s3}, **fields})


NAMES = OriginNames.of({"sales": spec("sales"), "eu": spec("sales/eu/", "https://STORE:443/"), "logs": spec("x/logs")})
KEYS = ["sales/a.csv", "sales/eu/b.csv", "sales/eu/c.txt", "x/logs/d.csv"]
INPUTS = {
    "s3://lake/sales/a.csv": {("sales", "a.csv")},
    "s3://lake/sales/eu/b.csv": {("eu", "b.csv")},
    "s3://lake/sales/": {("sales", "a.csv"), ("eu", "b.csv"), ("eu", "c.txt")},
    "s3://lake/**/*.csv": {("sales", "a.csv"), ("eu", "b.csv"), ("logs", "d.csv")},
    "s3://lake/sales/e?/*.txt": {("eu", "c.txt")},
    "s3://sales/eu/*.csv": {("sales", "eu/b.csv")},
}


@pytest.mark.parametrize(("url", "want"), INPUTS.items())
def test_an_input_finds_each_object_in_one_dataset(url, want):
    held = [
        (name, key.removeprefix(one.prefix))
        for name, one in NAMES.covers.items()
        for key in KEYS
        if key.startswith(one.prefix)
    ]
    parts = NAMES.resolve(Input.parse(url))
    found = [
        (name, key)
        for name, key in held
        for part in parts
        if part.dataset == name and key.startswith(part.prefix) and part.matches(key)
    ]
    assert sorted(found) == sorted(want)


@pytest.mark.parametrize(
    ("url", "why"), [("s3://lake/sales-private/a", "no Dataset covers"), ("s3://pond/a", "no Dataset named pond")]
)
def test_an_input_outside_the_datasets_is_refused(url, why):
    with pytest.raises(ValueError, match=why):
        NAMES.resolve(Input.parse(url))


def test_two_endpoints_clash_only_where_their_prefixes_overlap():
    apart = {"one": spec("a/"), "two": spec("b/", "https://other")}
    assert OriginNames.of(apart).conflict("lake") is None
    assert "one and three" in OriginNames.of(apart | {"three": spec("a/b/", "https://other")}).conflict("lake")


def test_of_equal_prefixes_the_one_that_takes_writes_answers():
    names = OriginNames.of({"a": spec("p/"), "b": spec("p/", access="ReadWrite")})
    assert (names.find("lake", "p/key").dataset, [one.dataset for one in names.below("lake", "")]) == ("b", ["b"])


SAME = {
    ("", "https://s3.eu-west-1.amazonaws.com"): True,
    ("", "https://s3.amazonaws.com"): True,
    ("https://s3.dualstack.us-east-2.amazonaws.com", "https://s3-eu-west-1.amazonaws.com"): True,
    ("", "https://s3.cn-north-1.amazonaws.com.cn"): False,
    ("", "https://s3.us-gov-west-1.amazonaws.com"): False,
    ("https://s3-fips.us-east-2.amazonaws.com", "https://s3.us-east-2.amazonaws.com"): False,
    ("https://s3-fips.us-east-2.amazonaws.com", "https://s3-fips.us-east-1.amazonaws.com"): True,
    ("", "http://store:9000"): False,
    ("http://Store:80/", "http://store"): True,
    ("http://store:9000", "https://s3.amazonaws.com"): False,
    ("http://store.lake.svc.cluster.local:9000", "http://store.lake.svc:9000"): True,
    ("http://store.lake.svc.cluster.local.:9000/", "http://store.lake:9000"): True,
    ("http://store:9000", "http://store.team.svc:9000"): True,
    ("http://store:9000", "http://store.lake.svc:9000"): False,
    ("http://store.lake.svc:9000", "http://store.lake.svc:9001"): False,
    ("http://store.lake.svc.clusterset.local", "http://store.lake.svc"): False,
    ("http://localhost", "http://localhost.team"): False,
}


@pytest.mark.parametrize(("pods", "datasets"), SAME)
def test_which_endpoints_are_the_pods_upstream(pods, datasets):
    assert same_server(pods, datasets, "team") == SAME[pods, datasets]
