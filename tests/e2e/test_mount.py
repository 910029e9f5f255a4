"""`tierline.io/mount` under a real kubelet. tests/integration/csi has all that needs none."""

import json
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.e2e.harness.cluster import PLUGIN, ROOT, WORKERS, CommandFailed, Scope, eventually, is_ready, run
from tests.e2e.harness.origin import Lake
from tests.e2e.harness.team import Team, resource
from tests.support import mount_load
from tests.support.mount_load import SIZE, content, progress, said
from tests.support.processes import BIN, Process
from tierline.api import names

MOUNTS = {names.MOUNT: "s3://data=/data, s3://out=/out"}
HOME, _, FAR = WORKERS
AGENT = "tierline-agent"
# More than the agent's memory limit, in MiB.
LARGE = 600


@pytest.fixture(scope="module")
def lakes(origin):
    with Lake(origin) as data, Lake(origin) as out:
        data.fill(["large", "part/0", "part/1", "part/2"], SIZE)
        yield data, out


@pytest.fixture(scope="module")
def team(cluster, lakes):
    with Team(cluster) as team:
        yield team.start(lakes[0], resource("Dataset", "out", **lakes[1].spec(access="ReadWrite")))


@pytest.fixture(scope="module")
def plugin(cluster, team):
    with cluster.with_plugin():
        yield Scope(PLUGIN)
        # Their volumes can be torn down only while the plugin is there.
        team.kubectl("delete", "jobs", "--all", "--wait=false")
        team.kubectl("delete", "pods", "--selector", names.PROFILE_LABEL, "--timeout=2m")


def refusal(team, mounts):
    pod = team.pod("refused", "pass", annotations={names.MOUNT: mounts})
    with pytest.raises(CommandFailed) as caught:
        team.kubectl("create", "--dry-run=server", "-f-", stdin=json.dumps(pod))
    return str(caught.value)


def restarts(scope, pod, container):
    status = scope.get(f"pod/{pod['metadata']['name']}")["status"]
    statuses = [*status.get("initContainerStatuses", []), *status["containerStatuses"]]
    return next(one["restartCount"] for one in statuses if one["name"] == container)


def load_pod(team, name):
    script, env = Path(mount_load.__file__).read_text(), {"READ": "/data", "WRITE": "/out"}
    return team.pod(name, script, node=HOME, annotations=MOUNTS, env=env)


@contextmanager
def under_load(team, lake, name):
    """Yields a function that gives the pod's log. The pod is deleted as it works, and all that it closed is there."""
    team.apply(load_pod(team, name))
    eventually(progress(lambda: team.log(name)))
    (file := ROOT / f"build/e2e/{name}.log").unlink(missing_ok=True)
    with Process(["kubectl", "-n", team.name, "logs", "--follow", name, "-c", "main"], file) as log:
        eventually(progress(log.output))
        yield log.output
        eventually(progress(log.output))
        team.kubectl("delete", "pod", name, "--timeout=2m")
    assert not said(log.output(), "wrong")
    assert [key for key in said(log.output(), "closed") if lake.get(key) != content(key)] == []


def test_a_pod_is_refused_with_the_cause_until_the_plugin_can_run(cluster, team):
    assert "mount.enabled=true" in refusal(team, "s3://data=/data")
    # The release's own namespace is restricted.
    cluster.install("--set=mount.enabled=true")
    eventually(lambda: "must allow privileged" in refusal(team, "s3://data=/data"))


def test_a_bad_value_is_refused_with_the_cause(team, plugin):
    assert "is not s3://DATASET[/PREFIX]=/PATH" in refusal(team, "s3://data=data")
    assert "there is no Dataset nothing" in refusal(team, "s3://nothing=/data")


def test_a_file_that_one_pod_has_closed_is_read_whole_on_another_node(team, plugin):
    reader = team.shell(node=FAR, annotations={names.MOUNT: "s3://out/run=/mnt/run"})
    writer = team.shell(node=HOME, annotations=MOUNTS | {names.INJECT: "direct"})
    for size in (5_000_000, 70_000):
        wrote = writer(f"""
            import os, random, zlib
            os.makedirs("/out/run", exist_ok=True)
            with open("/out/run/model.tmp", "wb") as file:
                file.write(data := random.randbytes({size}))
            os.replace("/out/run/model.tmp", "/out/run/model")
            print(zlib.crc32(data))
        """)
        assert reader("import zlib; print(zlib.crc32(open('/mnt/run/model', 'rb').read()))") == wrote

    seen = writer(f"""
        import json, os
        with open("/out/staged", "wb") as file:
            for _ in range({LARGE}):
                file.write(bytes(1 << 20))
            os.unlink("/out/staged")
        mounts = [line.split() for line in open("/proc/self/mountinfo") if "fuse.tierline" in line]
        print(json.dumps([{{one[4]: one[5].split(",")[:3] for one in mounts}}, os.environ["AWS_ENDPOINT_URL"]]))
    """)
    options = {"/data": ["ro", "nosuid", "nodev"], "/out": ["rw", "nosuid", "nodev"]}
    assert json.loads(seen) == [options, f"http://tierline.{team.name}.svc:9000"]


def test_a_job_that_reads_files_is_placed_on_them_and_its_reads_count(team, plugin):
    team.tierline("warm", "s3://data/part/")
    script = """
        import os, random
        key = "part/" + os.environ["JOB_COMPLETION_INDEX"]
        data = open("/data/" + key, "rb").read()
        assert data == random.Random(key).randbytes(len(data))
    """
    pods = team.run(
        script, completions=3, inputs="s3://data/part/{index}", annotations={names.MOUNT: "s3://data=/data"}
    )
    uids = [pod.pod["metadata"]["uid"] for pod in pods]

    def counted():
        traffic = team.status(uids).pods
        assert [(traffic[uid].total, traffic[uid].local_ratio) for uid in traffic] == [(SIZE, 1)] * 3
        return True

    eventually(counted)


def test_open_files_outlive_updates_of_the_slaves_and_the_plugin_and_the_pod_outlives_kills(
    cluster, team, lakes, plugin
):
    def plugin_pod():
        return next(pod for pod in plugin.pods("csi-plugin") if pod["spec"]["nodeName"] == HOME)

    with under_load(team, lakes[1], "load") as log:
        before = {pod["metadata"]["uid"] for pod in [*team.pods("cache-slave"), plugin_pod()]}
        team.kubectl("rollout", "restart", "daemonsets")
        plugin.kubectl("rollout", "restart", f"daemonset/{names.CSI_DAEMON_SET}")
        team.wait_rolled_out()
        plugin.kubectl("rollout", "status", f"daemonset/{names.CSI_DAEMON_SET}", "--timeout=240s")
        assert before.isdisjoint(pod["metadata"]["uid"] for pod in [*team.pods("cache-slave"), plugin_pod()])
        eventually(progress(log))
        assert said(log(), "error") == []

        def layers():
            return team.kubectl("exec", "load", "-c", "main", "--", "cat", "/proc/self/mountinfo").count(" /out ")

        with pytest.raises(CommandFailed, match=f"have mounts; delete them first: .*{team.name}/load"):
            run(BIN / "tierline", "uninstall", "--image=unused")

        # The new plugin has been handed the mounts, and hands them on.
        cluster.kill(pod := team.get("pod/load"), AGENT)
        eventually(lambda: restarts(team, pod, AGENT) == 1)
        eventually(progress(log))
        assert layers() == 1

        # With both gone the mounts are aborted, and new ones reach the running container.
        cluster.kill(pod := team.get("pod/load"), AGENT, "SIGSTOP")
        cluster.kill(plugin_pod())
        cluster.kill(pod, AGENT)
        eventually(lambda: restarts(team, pod, AGENT) == 2)
        eventually(progress(log))
        assert layers() == 2


def test_init_containers_read_a_mount_and_do_so_again_after_the_node_restarts(cluster, team, plugin):
    pod = load_pod(team, "survivor")
    [main] = pod["spec"]["containers"]
    first = main | {"name": "first", "command": ["sh", "-c", "cat /data/large | wc -c | tee -a /out/seen-by-init"]}
    pod["spec"] |= {"restartPolicy": "Always", "initContainers": [first]}
    team.apply(pod)
    eventually(progress(lambda: team.log("survivor")))

    with cluster.stopped(HOME):
        pass
    eventually(lambda: restarts(team, pod, "main") and is_ready(team.get("pod/survivor")), timeout=300)
    eventually(progress(lambda: team.log("survivor")))
    seen = team.kubectl("exec", "survivor", "-c", "main", "--", "cat", "/out/seen-by-init")
    assert seen.split() == [str(SIZE)] * 2
    team.wait_ready(slaves=len(WORKERS))
    cluster.wait_rolled_out()
