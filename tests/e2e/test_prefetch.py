import json

import pytest

from tests.e2e.harness.cluster import WORKERS, eventually
from tests.e2e.harness.origin import Lake
from tests.e2e.harness.team import Team, resource
from tests.e2e.waves import run_waves

MIB = 2**20


@pytest.fixture(scope="module")
def lake(origin):
    with Lake(origin) as lake:
        yield lake


@pytest.fixture(scope="module")
def team(cluster, lake):
    with Team(cluster) as team:
        yield team.start(lake, resource("SchedulingProfile", "plain", prefetch={"enabled": False}), capacity="64Mi")


def test_later_waves_find_their_input_on_their_node(team, lake):
    lake.link.rate = 25 * MIB
    outcome = run_waves(team, lake, "default", pods=6, parallelism=2, size=8 * MIB, rounds=1)
    assert outcome.origin == 48 * MIB
    assert min(outcome.prefetched, outcome.local) >= 32 * MIB
    assert outcome.wasted == 0
    eventually(lambda: "waves-" in team.get("configmap/tierline-learned").get("data", {}).get("prefetch", ""))


def test_a_profile_can_turn_prefetching_off(team, lake):
    assert run_waves(team, lake, "plain", pods=2, parallelism=1, size=8 * MIB, rounds=1).prefetched == 0


def test_the_warm_command_succeeds_only_if_everything_fits(team, lake):
    lake.link.rate = None
    lake.fill([f"fits/{n}" for n in range(6)], 4 * MIB)
    lake.fill([f"too-much/{n}" for n in range(13)], 16 * MIB)
    done = json.loads(team.tierline("warm", "s3://data/fits/", "-o", "json"))
    assert (done["state"], done["cachedObjects"], done["originBytes"]) == ("Complete", 6, 24 * MIB)
    with pytest.raises(AssertionError, match=r"of 13 objects lack .* no room is left in the cache"):
        team.tierline("warm", "s3://data/too-much/")


def test_a_model_is_kept_on_every_node_for_one_read_of_the_origin(cluster, team, lake):
    def warmed():
        team.kubectl("wait", "--for=condition=Warmed", "--timeout=60s", "dataset/data")
        (warm,) = team.get("dataset/data")["status"]["warm"]
        return warm["cachedObjects"]

    def holders():
        objects = json.loads(team.tierline("locate", "s3://data/model/", "-o", "json"))["objects"]
        return set.intersection(*({copy["node"] for copy in one["copies"] if not copy["arriving"]} for one in objects))

    lake.fill([f"model/{n}" for n in range(3)], 4 * MIB)
    before = lake.link.body_bytes
    entry = {"prefix": "model/", "tier": "memory", "pin": True, "everyNode": True, "schedule": "30 5 * * *"}
    cluster.kubectl("cordon", WORKERS[2])
    try:
        team.apply(resource("Dataset", "data", **lake.spec(warm=[entry], maxStaleness="24h")))
        assert (warmed(), holders()) == (3, set(WORKERS[:2]))
    finally:
        cluster.kubectl("uncordon", WORKERS[2])
    eventually(lambda: holders() == set(WORKERS))

    lake.fill(["model/new"], 4 * MIB)
    team.kubectl("patch", "dataset/data", "--type=merge", "-p", '{"spec": {"warmRevision": "2"}}')
    assert (warmed(), holders()) == (4, set(WORKERS))

    team.apply(resource("CacheTier", "memory", medium="Memory", capacity="96Mi"))
    eventually(lambda: team.status().tiers["memory"].capacity == 3 * 96 * MIB, timeout=180)
    eventually(lambda: holders() == set(WORKERS))
    assert lake.link.body_bytes - before == 16 * MIB
