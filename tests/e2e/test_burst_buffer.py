"""An ALW pool on the cluster. The tests share one pool and run in order."""

import json

import pytest

from tests.e2e.harness.cluster import WORKERS, CommandFailed, condition, eventually, is_ready
from tests.e2e.harness.origin import Lake
from tests.e2e.harness.team import Team, resource

POOL = "burstbufferpool/fast"
COUNT, SIZE = 8, 100_000


@pytest.fixture(scope="module")
def lake(origin):
    with Lake(origin) as lake:
        yield lake


@pytest.fixture(scope="module")
def team(cluster, lake):
    with Team(cluster) as team:
        pool = resource("BurstBufferPool", "fast", mode="ALW", memory="32Mi", replicas=3, journal={"capacity": "64Mi"})
        try:
            yield team.start(lake, pool, capacity="32Mi", access="ReadWrite", burstBufferPool="fast")
        finally:
            for volume in team.list("pv"):
                if volume["spec"].get("claimRef", {}).get("namespace") == team.name:
                    team.patch(
                        f"pv/{volume['metadata']['name']}", {"spec": {"persistentVolumeReclaimPolicy": "Delete"}}
                    )


@pytest.fixture(scope="module")
def safe_node(team):
    """That of the master, which the tests leave running."""
    return team.pods("cache-master")[0]["spec"]["nodeName"]


@pytest.fixture(scope="module")
def python(team, safe_node):
    return team.shell(node=safe_node)


def body(key):
    return key.encode().ljust(SIZE, b".")


def write_unflushed(team, python, lake, prefix):
    eventually(lambda: condition(team.get(POOL), "Buffering").get("status") == "True")
    lake.link.down = True
    keys = [f"{prefix}/{number}" for number in range(COUNT)]
    python(f"for key in {keys}: s3.put_object(Bucket='data', Key=key, Body=key.encode().ljust({SIZE}, b'.'))")
    eventually(lambda: team.get(POOL)["status"].get("unflushedBytes") == COUNT * SIZE)
    return keys


def layout(team):
    return json.loads(team.get(POOL)["metadata"]["annotations"]["tierline.io/layout"])["layout"]


def shards(team):
    return sorted(team.pods("burst-buffer"), key=lambda pod: pod["metadata"]["name"])


def journal_volumes(team):
    return [team.get(f"pv/{claim['spec']['volumeName']}") for claim in team.list("pvc")]


def assert_at_origin(lake, keys):
    assert [key for key in keys if lake.get(key) != body(key)] == []


def test_shards_are_spread_and_their_journals_outlive_the_namespace(team):
    assert sorted(pod["spec"]["nodeName"] for pod in shards(team)) == sorted(WORKERS)
    eventually(
        lambda: [one["spec"]["persistentVolumeReclaimPolicy"] for one in journal_volumes(team)] == ["Retain"] * 3
    )
    assert team.get("networkpolicy/tierline-buffer-fast")
    assert "tierline_memcached_limit_bytes" in team.kubectl(
        "get", "--raw", f"/api/v1/namespaces/{team.name}/pods/tierline-buffer-fast-0:9001/proxy/-/metrics"
    )


def test_a_new_pods_agent_is_told_of_the_pool(team):
    pod = json.loads(team.kubectl("create", "--dry-run=server", "-f-", "-ojson", stdin=json.dumps(team.pod("a", ""))))
    flags = dict(flag.split("=", 1) for flag in pod["spec"]["initContainers"][0]["args"][1:])
    assert json.loads(flags["--routes"])["buffered"] == ["data"]


def test_killed_containers_and_a_stopped_node_lose_nothing(cluster, team, lake, python, safe_node):
    keys = write_unflushed(team, python, lake, "crash")
    survivor = next(pod for pod in shards(team) if pod["spec"]["nodeName"] == safe_node)
    for container in ("flusher", "memcached"):
        cluster.kill(survivor, container)
    eventually(lambda: team.get("pdb/tierline-buffer-fast")["spec"]["maxUnavailable"] == 0)
    with pytest.raises(CommandFailed, match="still unflushed"):
        team.tierline("flush", "--timeout", "1s")

    leader = cluster.get("lease/tierline-operator")["spec"]["holderIdentity"]
    leading = [pod["spec"]["nodeName"] for pod in cluster.pods("operator") if pod["metadata"]["name"] in leader]
    busy = {safe_node, *leading}
    with cluster.stopped(next(node for node in WORKERS if node not in busy)):
        eventually(lambda: len((now := layout(team))["members"]) == 2 and now["protected"])
        lake.link.down = False
        assert json.loads(team.tierline("flush", "--timeout", "2m", "-o", "json"))["unflushedBytes"] == 0
        assert_at_origin(lake, keys)
    eventually(lambda: len(layout(team)["members"]) == 3 and is_ready(team.get(POOL)))


def test_scaling_down_flushes_first(team, lake, python):
    keys = write_unflushed(team, python, lake, "scale")
    team.patch(POOL, {"spec": {"replicas": 1}})
    eventually(lambda: "781.2Ki" in condition(team.get(POOL)).get("message", ""))
    assert team.get("statefulset/tierline-buffer-fast")["spec"]["replicas"] == 3
    read = f"print(all(s3.get_object(Bucket='data', Key=k)['Body'].read().startswith(k.encode()) for k in {keys}))"
    assert python(read) == "True"
    lake.link.down = False
    eventually(lambda: len(shards(team)) == len(team.list("pvc")) == 1)
    assert_at_origin(lake, keys)
    eventually(lambda: condition(team.get(POOL), "Buffering").get("reason") == "NoSecondCopy")


def test_a_mode_without_journals_gives_the_claims_back(team, lake, python):
    team.patch(POOL, {"spec": {"mode": "ADW", "replicas": 2}})
    eventually(lambda: not team.list("pvc") and is_ready(team.get(POOL)))
    python(f"s3.put_object(Bucket='data', Key='adw', Body=b'adw'.ljust({SIZE}, b'.'))")
    assert_at_origin(lake, ["adw"])
    team.patch(POOL, {"spec": {"mode": "ALW"}})
    team.wait_ready(POOL)


def test_deleting_the_writer_the_secret_the_dataset_and_the_pool_flushes_first(team, lake, python):
    keys = write_unflushed(team, python, lake, "delete")
    volumes = [volume["metadata"]["name"] for volume in journal_volumes(team)]
    team.kubectl("delete", "pods", "--selector=tierline.io/profile", "--grace-period=1", "--wait=false")
    team.kubectl("delete", "secret/lake", "dataset/data", POOL, "--wait=false")
    for waiting in ("dataset/data", POOL):
        eventually(lambda waiting=waiting: "781.2Ki" in condition(team.get(waiting)).get("message", ""))
    lake.link.down = False
    eventually(lambda: not team.list("burstbufferpools,datasets"))
    assert_at_origin(lake, keys)
    eventually(lambda: not any(team.get(f"pv/{volume}") for volume in volumes))


def test_a_pool_that_cannot_confirm_waits_until_it_is_abandoned_and_keeps_its_volume(cluster, team):
    team.apply(resource("BurstBufferPool", "fast", mode="ALW", memory="32Mi", replicas=1))
    team.wait_ready(POOL)
    eventually(lambda: journal_volumes(team)[0]["spec"]["persistentVolumeReclaimPolicy"] == "Retain")
    volume = f"pv/{journal_volumes(team)[0]['metadata']['name']}"
    (frozen,) = shards(team)
    cluster.kill(frozen, "flusher", signal="SIGSTOP")
    team.kubectl("delete", POOL, "--wait=false")
    eventually(lambda: "abandon-unflushed" in condition(team.get(POOL)).get("message", ""))
    team.kubectl("annotate", POOL, "tierline.io/abandon-unflushed=true")
    eventually(lambda: not team.list("burstbufferpools,statefulsets"))
    cluster.kill(frozen, "flusher")
    eventually(lambda: team.get(volume)["status"]["phase"] == "Released")
    assert team.get(volume)["spec"]["persistentVolumeReclaimPolicy"] == "Retain"


def test_abandoned_journals_are_recovered_by_the_command_and_never_in_part(cluster, lake):
    def pool(replicas, mode="ALW"):
        journal = {"capacity": "64Mi"}
        return resource("BurstBufferPool", "fast", mode=mode, memory="32Mi", replicas=replicas, journal=journal)

    with Team(cluster) as team:
        team.start(lake, pool(2), capacity="32Mi", access="ReadWrite", burstBufferPool="fast")
        keys = write_unflushed(team, team.shell(), lake, "abandoned")
        volumes = [volume["metadata"]["name"] for volume in journal_volumes(team)]
        team.kubectl("annotate", POOL, "tierline.io/abandon-unflushed=true")
        team.kubectl("delete", POOL)
        team.kubectl("delete", "pods", "--selector=app.kubernetes.io/component=burst-buffer", "--now")
        eventually(lambda: all(team.get(f"pv/{volume}")["status"]["phase"] == "Released" for volume in volumes))
        lake.link.down = False
        assert lake.get(keys[0]) is None

        said = team.tierline("recover", "fast")
        assert all(volume in said for volume in volumes)
        assert "mode ALW and 2 replicas" in said
        for unfit in (pool(2, "BLD"), pool(1)):
            team.apply(unfit)
            eventually(lambda: "mode ALW and 2 replicas" in condition(team.get(POOL)).get("message", ""))
        team.apply(pool(2))
        team.wait_ready(POOL)
        team.tierline("flush", "fast")
        assert_at_origin(lake, keys)
        team.kubectl("delete", POOL)
        eventually(lambda: not any(team.get(f"pv/{volume}") for volume in volumes))
