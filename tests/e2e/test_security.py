"""Keys keep teams apart, and no part of Tierline has more rights than it needs."""

import json

import pytest

from tests.e2e.harness.cluster import SYSTEM, condition, eventually
from tests.e2e.harness.origin import Lake
from tests.e2e.harness.team import Team, resource, secret
from tierline.kube.daemon_proxy import secret_text

WRONG_SECRET = "a-secret-that-the-origin-refuses"
# Asks each of a team's ports for something, with the key in TRIED.
ASK_EVERY_PORT = """
    import asyncio, json, boto3, botocore
    from tierline.store import StoreError
    from tierline.messages import flusher, master, prefetcher, slave
    from tierline.rpc.client import RpcClient
    from tierline.rpc.calls import Empty

    async def ask(host, method, request):
        async with RpcClient(TRIED) as rpc:
            try:
                await rpc.call(f"{host}:9001", method, request)
            except StoreError as error:
                return error.status
            return 200

    def get():
        url = f"http://tierline.{TEAM}:9000"
        client = boto3.client("s3", endpoint_url=url, aws_access_key_id="pod", aws_secret_access_key=TRIED)
        try:
            return client.get_object(Bucket="data", Key="private")["ResponseMetadata"]["HTTPStatusCode"]
        except botocore.exceptions.ClientError as error:
            return error.response["ResponseMetadata"]["HTTPStatusCode"]

    print(json.dumps({
        "endpoint": get(),
        "peer": asyncio.run(ask(f"tierline-peers.{TEAM}", slave.LIST, slave.Listing("data"))),
        "master": asyncio.run(ask(f"tierline-master.{TEAM}", master.STATUS, master.StatusQuery())),
        "prefetcher": asyncio.run(ask(f"tierline-prefetcher.{TEAM}", prefetcher.STATUS, Empty())),
        "flusher": asyncio.run(ask(SHARD, flusher.STATUS, Empty())),
    }))
"""


@pytest.fixture(scope="module")
def lake(origin):
    with Lake(origin) as lake:
        lake.put("private", b"one team's data")
        yield lake


@pytest.fixture(scope="module")
def owner(cluster, lake):
    """Has every kind of pod that Tierline makes."""
    with Team(cluster) as team:
        yield team.start(
            lake,
            resource("CacheTier", "ssd", medium="SSD", capacity="64Mi"),
            resource("BurstBufferPool", "fast", mode="ALW", memory="64Mi", journal={"capacity": "1Gi"}),
            resource("Dataset", "output", **lake.spec("out/", access="ReadWrite", burstBufferPool="fast")),
        )


@pytest.fixture(scope="module")
def neighbour(cluster):
    with Team(cluster) as team:
        one_node = {"kubernetes.io/hostname": "tierline-worker"}
        team.apply(resource("CacheTier", "memory", medium="Memory", capacity="32Mi", nodeSelector=one_node))
        team.wait_ready()
        yield team


def may(cluster, namespace, account, *action):
    user = f"system:serviceaccount:{namespace}:{account}"
    answer = cluster.kubectl("auth", "can-i", f"--as={user}", *action, check=False).split()[0]
    return {"yes": True, "no": False}[answer]


def test_every_pod_runs_under_the_restricted_profile(cluster, owner):
    roles = {owner: ("cache-master", "cache-slave", "prefetcher", "burst-buffer"), cluster: ("operator", "scheduler")}
    for scope, components in roles.items():
        assert (
            scope.get(f"namespace/{scope.name}")["metadata"]["labels"]["pod-security.kubernetes.io/enforce"]
            == "restricted"
        )
        for component in components:
            assert {pod["status"]["phase"] for pod in scope.pods(component)} == {"Running"}


def test_the_releases_pull_secret_reaches_the_teams_pods(owner):
    for pod in owner.list("pods", "app.kubernetes.io/component"):
        [name] = [one["name"] for one in pod["spec"]["imagePullSecrets"]]
        assert "registry.example.com" in secret_text(owner.get(f"secret/{name}"), ".dockerconfigjson")


def test_only_a_teams_own_key_opens_its_ports(owner, neighbour):
    python = neighbour.shell(profile=None)
    shard = owner.pods("burst-buffer")[0]["status"]["podIP"]

    def answers(key):
        return json.loads(python(f"\n    TEAM, SHARD, TRIED = {owner.name!r}, {shard!r}, {key!r}{ASK_EVERY_PORT}"))

    ports = ["endpoint", "peer", "master", "prefetcher", "flusher"]
    assert answers(owner.key) == dict.fromkeys(ports, 200)
    assert answers(neighbour.key) == dict.fromkeys(ports, 403)

    memcached = f"""
        import socket
        from tierline.rpc.tls import client_context
        try:
            server = socket.create_connection(({shard!r}, 11211), timeout=10)
        except TimeoutError:
            print("dropped by the NetworkPolicy")
        else:
            server = client_context({owner.key!r}, "memcached").wrap_socket(server)
            server.sendall(b"get anything\\r\\n")
            print(server.recv(100).decode())
    """
    assert python(memcached) in ("CLIENT_ERROR unauthenticated", "dropped by the NetworkPolicy")


def test_a_read_only_dataset_refuses_writes_and_keys_stay_below_their_prefix(owner, lake):
    attempts = """
        def status(call, **arguments):
            try:
                return call(**arguments)["ResponseMetadata"]["HTTPStatusCode"]
            except s3.exceptions.ClientError as error:
                return error.response["ResponseMetadata"]["HTTPStatusCode"]

        print(status(s3.put_object, Bucket="data", Key="private", Body=b"changed"))
        print(status(s3.delete_object, Bucket="data", Key="private"))
        print(status(s3.get_object, Bucket="output", Key="../private"))
    """
    put, delete, climb = map(int, owner.shell()(attempts).split())
    assert put == delete == 403
    assert climb in (400, 404)
    assert lake.get("private") == b"one team's data"


def test_no_account_of_ours_may_change_a_node_or_list_secrets(cluster, owner, neighbour):
    daemons = {
        (owner.name, pod["spec"]["serviceAccountName"]) for pod in owner.list("pods", "app.kubernetes.io/component")
    }
    for account in [*daemons, (SYSTEM, "tierline-operator"), (SYSTEM, "tierline-scheduler")]:
        for verb in ("create", "update", "patch", "delete"):
            assert not may(cluster, *account, verb, "nodes")
        assert not may(cluster, *account, "patch", "nodes", "--subresource=status")
        assert not may(cluster, *account, "list", "secrets", "-n", neighbour.name)

    assert any(may(cluster, *account, "watch", "secrets/tierline-config", "-n", owner.name) for account in daemons)
    for account in daemons:
        for name in ("tierline-key", "tierline-config"):
            assert not may(cluster, *account, "get", f"secrets/{name}", "-n", neighbour.name)
        assert not may(cluster, *account, "get", "secrets/lake", "-n", owner.name)
    assert not may(cluster, SYSTEM, "tierline-scheduler", "get", "secrets/lake", "-n", owner.name)


def test_a_host_path_outside_the_admins_roots_is_not_mounted(neighbour):
    neighbour.apply(resource("CacheTier", "outside", medium="SSD", capacity="64Mi", volume={"hostPath": "/var/other"}))

    ready = eventually(lambda: condition(neighbour.get("cachetier/outside")))
    assert ready["status"] == "False"
    assert "hostPathRoots" in ready["message"]
    assert "/var/other" not in neighbour.kubectl("get", "daemonsets", "-ojson")


def test_no_key_shows_in_a_log_an_event_a_status_or_a_pod(cluster, owner, lake):
    refused = lake.spec()
    refused["origin"]["s3"]["secretName"] = "wrong"
    owner.apply(
        secret("wrong", lake.keys | {"AWS_SECRET_ACCESS_KEY": WRONG_SECRET}), resource("Dataset", "refused", **refused)
    )
    eventually(lambda: condition(owner.get("dataset/refused")).get("reason", "").startswith("Origin"))
    [job] = owner.run(
        """
        import boto3
        s3 = boto3.client("s3")
        s3.put_object(Bucket="output", Key="copy", Body=s3.get_object(Bucket="data", Key="private")["Body"].read())
        try:
            s3.get_object(Bucket="refused", Key="private")
        except s3.exceptions.ClientError as error:
            print(error.response)
        """,
        inputs="s3://data/private",
    )
    assert "Error" in job.log

    kinds = "tierline,events,pods,configmaps,deployments,daemonsets,statefulsets"
    seen = [text for scope in (owner, cluster) for text in (scope.logs(), scope.kubectl("get", kinds, "-ojson"))]
    seen += [owner.tierline("status", "-o", "json"), owner.tierline("doctor", check=False)]
    seen += [owner.metrics(pod["metadata"]["name"]) for pod in owner.list("pods", "app.kubernetes.io/component")]
    assert all(seen)
    for key in (owner.key, lake.keys["AWS_SECRET_ACCESS_KEY"], WRONG_SECRET):
        assert not [line for text in seen for line in text.splitlines() if key in line]
