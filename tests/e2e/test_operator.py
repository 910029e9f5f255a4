"""One team's life with the operator. The tests share its daemons, and the last one deletes them."""

import json
from contextlib import contextmanager

import pytest

from tests.e2e.harness import operator
from tests.e2e.harness.cluster import WORKERS, CommandFailed, condition, eventually, is_ready, run
from tests.e2e.harness.origin import Lake
from tests.e2e.harness.team import Team, resource, secret
from tests.support.processes import BIN
from tierline.api import names
from tierline.kube.daemon_proxy import secret_text
from tierline.kube.gates import is_gated
from tierline.messages import slave
from tierline.store import StoreError

MIB = 2**20
ODD_PREFIX = "$(touch /tmp/x); `id` ..a/"
NO_PODS = {"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "none"}, "spec": {"hard": {"pods": 0}}}
READ_HALF_TWICE = """
    import boto3
    s3 = boto3.client("s3")
    print(sum(len(s3.get_object(Bucket="data", Key=key)["Body"].read()) for key in "abab"))
"""


@pytest.fixture(scope="module")
def lake(origin):
    with Lake(origin) as lake:
        lake.fill([ODD_PREFIX + key for key in "abcd"], MIB)
        yield lake


@pytest.fixture(scope="module")
def team(cluster, lake):
    with Team(cluster) as team:
        yield team.start(lake, capacity="32Mi", prefix=ODD_PREFIX)


@pytest.fixture(scope="module")
def reader(team):
    """The pod of a Job that came with keys and an endpoint of its own, and has read half of the Dataset twice."""
    own = {"AWS_ACCESS_KEY_ID": "own", "AWS_SECRET_ACCESS_KEY": "own", "AWS_ENDPOINT_URL_S3": "http://127.0.0.1:1"}
    team.apply(team.job("reader", READ_HALF_TWICE, annotations={names.INJECT: "direct"}, env=own))
    return team.finish("reader")[0]


def try_pod(team, **options):
    manifest = json.dumps(team.pod("trial", "pass", **options))
    return json.loads(team.kubectl("create", "--dry-run=server", "-f-", "-ojson", stdin=manifest))


def command(team, *args):
    return json.loads(team.tierline(*args, "-o", "json", check=False))


def problems(team):
    return {one["subject"]: one for one in command(team, "doctor")["findings"] if one["level"] == "problem"}


def test_a_job_whose_keys_are_replaced_reads_through_the_cache_and_is_told(team, reader):
    assert reader.result == 4 * MIB
    assert reader.pod["metadata"]["annotations"][names.JOB_CLASS] == "reader"
    told = eventually(lambda: dict(operator.events(team, "Job/reader")).get("EnvReplaced"))
    assert "AWS_ACCESS_KEY_ID, AWS_ENDPOINT_URL_S3, AWS_SECRET_ACCESS_KEY" in told


@pytest.mark.usefixtures("reader")
def test_status_is_true(team):
    def figures():
        status = team.get("dataset/data")["status"]
        assert [status.get(name) for name in ("cachedBytes", "totalBytes", "readBytes")] == [2 * MIB, 4 * MIB, 4 * MIB]
        return True

    eventually(figures)
    rows = {line.split()[0]: line.split()[1:-1] for line in team.kubectl("get", "tierline").splitlines() if line}
    assert rows["dataset.tierline.io/data"] == ["True", "Ready", "ReadOnly", "2Mi", "50%", "50%"]
    assert rows["cachetier.tierline.io/memory"] == ["True", "Ready", "Memory", "32Mi", "3", "2Mi", "2%"]
    assert ("Ready", "Ready is True") in operator.events(team, "Dataset/data")


def test_the_commands(team, reader):
    table = run(
        "env", f"PATH={BIN}:{run('printenv', 'PATH').strip()}", "kubectl", "tierline", "status", "-n", team.name
    )
    assert "healthy. Read 4Mi: 50% from local memory, 50% from origins." in table
    [data] = command(team, "status")["datasets"]
    assert (data["cachedBytes"], data["reads"]["hitRatio"]) == (2 * MIB, 0.5)

    found = command(team, "locate", "s3://data/")["objects"]
    where = {one["url"]: [copy["node"] for copy in one["copies"]] for one in found}
    assert where == {"s3://data/a": [reader.node], "s3://data/b": [reader.node], "s3://data/c": [], "s3://data/d": []}
    assert command(team, "evict", "s3://data/a") == {"objects": 1, "bytes": MIB, "pinnedObjects": 0}
    assert "1Mi of 4Mi in 4 objects is cached" in team.tierline("locate", "s3://data/*")
    with pytest.raises(CommandFailed, match="error: there is no Dataset dta"):
        team.tierline("evict", "s3://dta/")
    assert "ok       webhook" in team.tierline("doctor")


@pytest.mark.parametrize("way", ["pods/portforward", "services/proxy"])
def test_the_commands_need_only_one_way_to_the_daemons(team, way, tmp_path):
    """As a user whose first token the API server does not know."""
    user = way.replace("/", "-")
    team.kubectl("create", "serviceaccount", user)
    rules = [
        {"apiGroups": ["", names.GROUP], "resources": ["secrets", "datasets"], "verbs": ["get"]},
        {"apiGroups": [""], "resources": [way], "verbs": ["get", "create"]},
        {"apiGroups": [""], "resources": ["services", "pods"], "verbs": ["get", "list"]},
    ]
    team.apply(
        {"apiVersion": "rbac.authorization.k8s.io/v1", "kind": "Role", "metadata": {"name": user}, "rules": rules}
    )
    team.kubectl("create", "rolebinding", user, f"--role={user}", f"--serviceaccount={team.name}:{user}")
    version = "client.authentication.k8s.io/v1beta1"
    for file, token in {"now": "stale", "later": team.kubectl("create", "token", user).strip()}.items():
        credential = {"apiVersion": version, "kind": "ExecCredential", "status": {"token": token}}
        (tmp_path / file).write_text(json.dumps(credential))
    config = json.loads(team.kubectl("config", "view", "--raw", "--minify", "-ojson"))
    script = f"cd {tmp_path}; cat now; cp later now"
    config["users"][0]["user"] = {"exec": {"apiVersion": version, "command": "sh", "args": ["-c", script]}}
    (tmp_path / "config").write_text(json.dumps(config))

    assert "in 4 objects is cached" in team.tierline("locate", "s3://data/", "--kubeconfig", tmp_path / "config")


def test_a_dataset_says_what_is_wrong_with_it_and_recovers(team, lake):
    def reasons():
        return [condition(team.get(f"dataset/{name}")).get("reason") for name in ("keyless", "unmounted", "data")]

    keyless = lake.spec()
    keyless["origin"]["s3"]["secretName"] = "late"
    team.apply(
        resource("Dataset", "keyless", **keyless), resource("Dataset", "unmounted", origin={"pvc": {"claimName": "no"}})
    )
    eventually(lambda: reasons() == ["SecretInvalid", "ClaimUnusable", "Ready"])
    assert "create secret" in problems(team)["Dataset keyless"]["fix"]
    team.apply(secret("late", lake.keys | {"AWS_SECRET_ACCESS_KEY": "wrong"}))
    eventually(lambda: reasons()[0] == "OriginUnreadable")
    team.apply(secret("late", lake.keys))
    team.wait_ready("dataset/keyless")
    team.kubectl("delete", "dataset", "keyless", "unmounted")


def test_a_rotated_key_is_taken_up_without_a_restart(team, lake, origin):
    def starts():
        return {
            (pod["metadata"]["uid"], pod["status"]["containerStatuses"][0]["restartCount"])
            for pod in team.pods("cache-slave")
        }

    def reads_the_origin(pod):
        try:
            return team.call(slave.CHECK, slave.Check("data"), to=pod["metadata"]["name"]) is not None
        except StoreError:
            return False

    def rotate(key_id):
        origin.control.grant(key_id, key_id)
        team.apply(secret("lake", dict.fromkeys(lake.keys, key_id)))

    before = starts()
    rotate(f"old-{team.name}")
    origin.control.revoke(f"old-{team.name}")
    eventually(lambda: not any(map(reads_the_origin, team.pods("cache-slave"))))
    rotate(f"new-{team.name}")
    eventually(lambda: all(map(reads_the_origin, team.pods("cache-slave"))))
    team.wait_ready("dataset/data")
    assert starts() == before


def test_the_webhook_refuses_slips_and_keeps_text_as_text(team):
    for options, words in [
        ({"annotations": {"tierline.io/input": "s3://data/a"}}, "did you mean tierline.io/inputs"),
        ({"inputs": "s3://data/../other/a"}, names.INPUTS),
        ({"annotations": {names.SCRATCH: "/tmp/../etc"}}, "absolute path"),
        ({"profile": "defualt"}, "there is no SchedulingProfile 'defualt'"),
    ]:
        with pytest.raises(CommandFailed, match=words):
            try_pod(team, **options)
    pod = try_pod(team, inputs="s3://data/$(id);`id`", annotations={names.JOB_CLASS: "$(id)/.."})
    assert (is_gated(pod), pod["spec"]["schedulerName"]) == (True, names.SCHEDULER_NAME)
    assert "$(id)" not in json.dumps(pod["spec"])


def test_a_cron_jobs_pods_share_its_name_as_their_class(team):
    job = team.job("unused", "pass")["spec"] | {"suspend": True}
    spec = {"schedule": "0 0 1 1 *", "suspend": True, "jobTemplate": {"spec": job}}
    team.apply({"apiVersion": "batch/v1", "kind": "CronJob", "metadata": {"name": "nightly"}, "spec": spec})
    team.kubectl("create", "job", "tonight", "--from=cronjob/nightly")
    team.patch("job/tonight", {"spec": {"suspend": False}})
    [pod] = eventually(lambda: team.list("pods", "job-name=tonight"))
    assert pod["metadata"]["annotations"][names.JOB_CLASS] == "nightly"
    team.kubectl("delete", "cronjob/nightly", "--wait=false")


@contextmanager
def changed(cluster, what, path, value):
    """One field of one of the release's objects, for the length of the block."""

    def put(value):
        cluster.kubectl(
            "patch",
            what,
            "--type=json",
            "--field-manager=helm",
            "-p",
            json.dumps([{"op": "replace", "path": path, "value": value}]),
        )

    before = cluster.get(what)
    for step in path.strip("/").split("/"):
        before = before[int(step) if step.isdigit() else step]
    put(value)
    try:
        yield
    finally:
        put(before)


def refuses_opted_in(team):
    try:
        return not try_pod(team)
    except CommandFailed as error:
        return "failed calling webhook" in str(error)


def test_the_operator_replaces_a_lost_certificate_and_mends_the_registration(cluster, team):
    def registered():
        return cluster.get("mutatingwebhookconfiguration/tierline")["webhooks"][0]

    def served(pod):
        script = "import ssl; print(ssl.get_server_certificate(('127.0.0.1', 9443)))"
        return cluster.kubectl("exec", pod["metadata"]["name"], "--", "python", "-Sc", script).strip()

    old = cluster.get("secret/tierline-webhook")
    cluster.kubectl("delete", "secret/tierline-webhook")
    new = secret_text(eventually(lambda: cluster.get("secret/tierline-webhook")), "tls.crt")
    assert new != secret_text(old, "tls.crt")
    eventually(lambda: all(served(pod) == new for pod in cluster.pods(names.OPERATOR)))

    # As a sync by replacement leaves it, and an uninstall that died.
    never = {"name": "tierline.io/uninstalling", "expression": "false"}
    patch = [
        {"op": "remove", "path": "/webhooks/0/clientConfig/caBundle"},
        {"op": "add", "path": "/webhooks/0/matchConditions", "value": [never]},
    ]
    cluster.kubectl("patch", "mutatingwebhookconfiguration/tierline", "--type=json", "-p", json.dumps(patch))
    eventually(lambda: registered()["clientConfig"].get("caBundle") and not registered().get("matchConditions"))
    eventually(lambda: is_gated(try_pod(team, inputs="s3://data/a")))


def test_a_broken_webhook_stops_only_pods_that_opted_in(cluster, team):
    with changed(cluster, "mutatingwebhookconfiguration/tierline", "/webhooks/0/clientConfig/service/name", "gone"):
        eventually(lambda: refuses_opted_in(team))
        assert "TIERLINE" not in json.dumps(try_pod(team, profile=None))
        [old] = team.pods("prefetcher")
        team.kubectl("delete", "pod", old["metadata"]["name"], "--wait=false")
        eventually(lambda: [pod for pod in team.pods("prefetcher") if pod["metadata"]["uid"] != old["metadata"]["uid"]])
        assert "webhook" in problems(team)
    eventually(lambda: not refuses_opted_in(team))


def test_with_the_scheduler_away_the_operator_lifts_the_gate(cluster, team):
    team.apply(
        resource("SchedulingProfile", "hasty", maxWait="1s"), resource("SchedulingProfile", "patient", maxWait="10m")
    )
    with changed(cluster, "deployment/tierline-scheduler", "/spec/replicas", 0):
        eventually(lambda: not cluster.list("pods", f"{names.COMPONENT_LABEL}={names.SCHEDULER}"))
        eventually(lambda: condition(team.get("schedulingprofile/hasty")).get("reason") == "SchedulerAway")
        team.apply(team.pod("unplanned", "pass", profile="hasty", inputs="s3://data/b"))
        team.apply(team.pod("unlabelled", "pass", profile="patient", inputs="s3://data/b"))
        assert is_gated(team.get("pod/unlabelled"))
        team.kubectl("label", "pod/unlabelled", f"{names.PROFILE_LABEL}-")
        eventually(lambda: all(team.get(pod)["spec"].get("nodeName") for pod in ("pod/unplanned", "pod/unlabelled")))
        eventually(lambda: "GateOverdue" in dict(operator.events(team, "Pod/unplanned")))
    cluster.wait_rolled_out()


def test_what_is_deleted_or_edited_is_made_again(team):
    def alarms():
        return sum(reason == "Starting" for reason, _ in operator.events(team, "Dataset/data"))

    team.wait_ready()
    doomed = ["daemonset/tierline-slave", "deployment/tierline-master", "service/tierline", "secret/tierline-key"]
    key, before = team.key, alarms()
    team.kubectl("delete", *doomed)
    team.patch("role/tierline-daemon", {"rules": []})
    eventually(lambda: alarms() > before)
    team.wait_ready()
    assert all(map(team.get, doomed))
    assert team.get("role/tierline-daemon")["rules"]
    assert team.key == key


def test_the_standby_takes_over_while_the_webhook_goes_on(cluster, team):
    first = operator.leader(cluster)
    cluster.kubectl("delete", "pod", first, "--wait=false")

    def handed_over():
        admitted.append(not refuses_opted_in(team))
        return operator.leader(cluster) not in ("", first) and cluster.get(f"pod/{first}") is None

    admitted = []
    eventually(handed_over)
    assert all(admitted)
    team.apply(resource("ReplicationPolicy", "later"))
    team.wait_ready("replicationpolicy/later")
    cluster.wait_rolled_out()


def test_two_hundred_datasets_converge_and_then_cause_no_writes(cluster, team, lake):
    operator.apply_datasets(team, lake, 200)
    operator.wait_settled(team)
    # The last Events may still be on their way.
    eventually(lambda: not operator.idle_writes(cluster, team, passes=1)[0])
    assert operator.idle_writes(cluster, team, passes=6) == (0, set())
    team.kubectl(
        "delete",
        "--raw",
        f"/apis/tierline.io/v1alpha1/namespaces/{team.name}/datasets?fieldSelector=metadata.name!=data",
    )


def test_a_new_tier_and_a_new_user_never_give_a_node_two_slaves(cluster, team):
    def settled():
        pods = team.list("pods", f"{names.COMPONENT_LABEL}={names.SLAVE}")
        nodes = [pod["spec"]["nodeName"] for pod in pods if pod["status"]["phase"] == "Running"]
        crowded.extend(node for node in nodes if nodes.count(node) > 1)
        return all(is_ready(team.get(what)) for what in ("cachetier/ssd", "cachetier/memory", "dataset/private"))

    folder = team.shared_claim()
    cluster.on_node(WORKERS[0], "install", "-d", "-o", "4200", "-m", "0700", f"{folder}/private")
    eventually(lambda: team.get("persistentvolumeclaim/shared")["status"]["phase"] == "Bound")
    crowded, one_node = [], {"kubernetes.io/hostname": WORKERS[0]}
    team.apply(
        resource(
            "CacheTier",
            "ssd",
            medium="SSD",
            capacity="64Mi",
            nodeSelector=one_node,
            volume={"storageClassName": "standard"},
        ),
        # Only that user can read it, so it is not Ready with any other.
        resource(
            "Dataset", "private", origin={"pvc": {"claimName": "shared", "subPath": "private", "runAsUser": 4200}}
        ),
    )
    eventually(settled)
    assert not crowded
    tiers = {one.node: list(one.tiers) for one in team.status().slaves}
    assert tiers == {WORKERS[0]: ["memory", "ssd"], WORKERS[1]: ["memory"], WORKERS[2]: ["memory"]}


def test_a_teams_own_object_is_neither_taken_over_nor_deleted(cluster):
    service = {
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": {"name": "tierline"},
        "spec": {"ports": [{"port": 80}]},
    }
    with Team(cluster) as team:
        team.apply(NO_PODS, service)
        before = team.get("service/tierline")
        team.apply(resource("CacheTier", "memory", medium="Memory", capacity="8Mi"))
        eventually(lambda: condition(team.get("cachetier/memory")).get("reason") == "ApplyFailed")
        team.kubectl("delete", "cachetier", "memory")
        eventually(lambda: not team.get(f"secret/{names.KEY_SECRET}"))
        assert team.get("service/tierline") == before


def test_resources_go_in_any_order_with_the_daemons_dead_and_leave_nothing(team, lake):
    team.apply(NO_PODS)
    eventually(lambda: team.get("resourcequota/none").get("status"))
    team.kubectl("delete", "pods", "--all", "--now")
    spec = lake.spec(access="ReadWrite", burstBufferPool="fast", replicationPolicy="later")
    team.apply(resource("BurstBufferPool", "fast", mode="ADW", memory="16Mi"), resource("Dataset", "out", **spec))
    eventually(lambda: team.get("dataset/out")["metadata"].get("finalizers"))
    for what in (
        "secret/lake",
        "cachetiers",
        "burstbufferpools",
        "replicationpolicies",
        "datasets",
        "schedulingprofiles",
    ):
        team.kubectl("delete", what, *([] if "/" in what else ["--all"]), "--timeout=120s")
    made = "all,secrets,configmaps,serviceaccounts,roles,rolebindings,poddisruptionbudgets,networkpolicies"
    eventually(lambda: not team.list(made, names.MANAGED))
    assert lake.get(f"{ODD_PREFIX}a")
