"""A Job whose pods each read related files, under DALM and under Popularity."""

from tests.e2e.harness.cluster import eventually
from tests.e2e.harness.team import resource, secret

MIB = 1024 * 1024
PODS, PARTS = 6, 3
KEYS = ["common", *(f"shard-{pod}/{part}" for pod in range(PODS) for part in range(PARTS))]
STRATEGIES = {"dalm": "DALM", "popularity": "Popularity"}
READ_SHARD = f"""
    import boto3, os, random
    s3, shard = boto3.client("s3"), os.environ["JOB_COMPLETION_INDEX"]
    for key in ["common", *(f"shard-{{shard}}/{{part}}" for part in range({PARTS}))]:
        data = s3.get_object(Bucket=os.environ["DATASET"], Key=key)["Body"].read()
        assert data == random.Random(key).randbytes({MIB})
"""


def test_dalm_moves_fewer_bytes_between_nodes_than_popularity(team, lake):
    lake.fill(KEYS, MIB)
    team.apply(
        secret("lake", lake.keys),
        resource("CacheTier", "memory", medium="Memory", capacity="128Mi"),
        # A prefetch would move the same bytes, only before the pod asks for them.
        resource("SchedulingProfile", "default", prefetch={"enabled": False}),
        *(resource("ReplicationPolicy", name, strategy=one, interval="2s") for name, one in STRATEGIES.items()),
        *(resource("Dataset", name, **lake.spec(replicationPolicy=name)) for name in STRATEGIES),
    )
    team.wait_ready()

    def run_job(name, runs):
        """Bytes that all its runs so far have read from other nodes."""
        inputs = f"s3://{name}/common, s3://{name}/shard-{{index}}/"
        team.run(READ_SHARD, completions=PODS, inputs=inputs, env={"DATASET": name})
        total = runs * PODS * (PARTS + 1) * MIB
        return eventually(lambda: (traffic := team.status().datasets[name].traffic).total == total and traffic).peer

    def plan_in_place(name):
        policy = team.status().replication[name]
        return policy.files == len(KEYS) and policy.present_replicas == policy.planned_replicas

    remote = {}
    for name in STRATEGIES:
        # A warm-up spreads the files over the nodes, knowing nothing of who reads what.
        team.tierline("warm", f"s3://{name}/")
        learning = run_job(name, 1)
        eventually(lambda name=name: plan_in_place(name))
        remote[name] = run_job(name, 2) - learning
        print(f"{name}: pods read {learning} bytes from peers, then {remote[name]}; {team.status().replication[name]}")

    assert remote["popularity"] > 0
    assert remote["dalm"] <= 0.65 * remote["popularity"]

    def status_is_true():
        shown, policy = team.get("replicationpolicy/dalm")["status"], team.status().replication["dalm"]
        assert shown.get("plannedReplicas") == shown.get("presentReplicas") == policy.planned_replicas
        return shown["movedBytes"] == policy.moved_bytes > 0 and shown["remoteShare"] < 0.2

    eventually(status_is_true)
