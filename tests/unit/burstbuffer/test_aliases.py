import pytest

from tierline.burstbuffer.places import Places
from tierline.messages.config import Config


def on_s3(prefix, endpoint="http://store"):
    return {"spec": {"origin": {"s3": {"endpoint": endpoint, "bucket": "lake", "prefix": prefix, "anonymous": True}}}}


def on_a_claim(sub_path):
    return {"spec": {"origin": {"pvc": {"claimName": "shared", "subPath": sub_path}}}, "root": "/shared"}


@pytest.mark.parametrize(
    ("outer", "inner"),
    [
        (on_s3("sales/"), on_s3("sales/eu/", "http://store.team.svc.cluster.local")),
        (on_a_claim("sales"), on_a_claim("sales/eu")),
    ],
    ids=["one Service in two spellings", "one claim"],
)
def test_an_object_has_a_name_in_each_dataset_that_covers_it(outer, inner):
    datasets = {"sales": outer, "eu": inner, "elsewhere": on_s3("sales/", "http://other")}
    places = Places(
        Config.model_validate({"namespace": "team", "key": "k" * 32, "master": "m:1", "datasets": datasets})
    )
    assert places.aliases("eu", "b") == [("sales", "eu/b")]
    assert places.aliases("sales", "eu/b") == [("eu", "b")]
    assert places.aliases("sales", "a") == places.aliases("sales", "eu/") == places.aliases("scratch", "a") == []
