import pytest

from tierline.controller.pools.recover import journals_among


def volume(name, claim, namespace="team"):
    return {"metadata": {"name": name}, "spec": {"claimRef": {"namespace": namespace, "name": claim}}}


VOLUMES = [
    volume("one", "journal-tierline-buffer-fast-1"),
    volume("zero", "journal-tierline-buffer-fast-0"),
    volume("of-fast-2", "journal-tierline-buffer-fast-2-0"),
    volume("foreign", "journal-tierline-buffer-fast-2", "others"),
    {"metadata": {"name": "unbound"}, "spec": {}},
]
TWIN = volume("twin", "journal-tierline-buffer-fast-0")


def names(volumes, pool="fast", only=()):
    return [one["metadata"]["name"] for one in journals_among(volumes, "team", pool, list(only)).values()]


def test_only_that_pools_volumes_in_that_namespace_are_taken():
    assert names(VOLUMES) == ["zero", "one"]
    assert names([*VOLUMES, TWIN], only=["twin", "one"]) == ["twin", "one"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "zero and twin were both"), ({"only": ["foreign"]}, "foreign is no journal"), ({"pool": "x"}, "no volume")],
)
def test_a_doubtful_choice_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        names([*VOLUMES, TWIN], **options)
