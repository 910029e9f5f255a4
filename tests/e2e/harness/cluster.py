"""The running test cluster: kubectl, helm, and the nodes themselves."""

import functools
import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.e2e.harness import api
from tests.support import processes

ROOT = Path(__file__).parents[3]
CHART = ROOT / "charts/tierline"
SYSTEM = "tierline-system"
# Where the CSI plugin goes, since the release's namespace is restricted.
PLUGIN = "kube-system"
CONTROL_PLANE = "tierline-control-plane"
# The first two share a rack.
WORKERS = ("tierline-worker", "tierline-worker2", "tierline-worker3")
# In the pod of the slave that calls it.
STS_ENDPOINT = "http://127.0.0.1:9099"
HOST_PATH_ROOT = "/var/tierline"
# Marks what the tests made, so that a run that was killed can be cleared up after.
TEST_LABEL = "tierline.io/test"
# A namespace with values of its own.
TUNED_TEAM = "team-tuned"
_TUNED = {
    "preset": "standard",
    "clusterPicksUser": True,
    "resources": {"limits": {"cpu": 1}},
    "labels": {"cost-center": "42"},
    "annotations": {"example.com/note": "$(POD_NAME)"},
}
# Its shards ask for what Pod Security forbids.
REFUSED_TEAM = "team-refused"
_REFUSED = {"buffer": {"annotations": {"container.apparmor.security.beta.kubernetes.io/flusher": "unconfined"}}}
_SCRIPT = ROOT / "hack/cluster/cluster"
_PULL_SECRET = {
    "apiVersion": "v1",
    "kind": "Secret",
    "metadata": {"name": "registry"},
    "type": "kubernetes.io/dockerconfigjson",
    "stringData": {".dockerconfigjson": '{"auths": {"registry.example.com": {"username": "a", "password": "b"}}}'},
}

eventually = functools.partial(processes.eventually, timeout=180, interval=0.4)


class CommandFailed(AssertionError):
    """Its text ends with what the command wrote to stderr."""


def run(*command, stdin=None, check=True, timeout=600):
    done = subprocess.run(list(map(str, command)), input=stdin or "", capture_output=True, text=True, timeout=timeout)
    if check and done.returncode:
        raise CommandFailed(f"{' '.join(done.args)[:300]} failed:\n{done.stdout[-2000:]}{done.stderr[-6000:]}")
    return done.stdout


def condition(resource, kind="Ready"):
    """That condition, or {} while there is none for the resource's present generation."""
    generation = resource["metadata"].get("generation")
    conditions = resource.get("status", {}).get("conditions", [])
    return next(
        (c for c in conditions if c["type"] == kind and c.get("observedGeneration", generation) == generation), {}
    )


def is_ready(resource):
    return condition(resource).get("status") == "True" and "deletionTimestamp" not in resource["metadata"]


def fail_if_crashing(pod):
    """Ends a wait early, for a pod that keeps failing by itself."""
    for container in pod["status"].get("containerStatuses", []):
        end = container["state"].get("terminated") or container["lastState"].get("terminated", {})
        if container["restartCount"] >= 2 and not container["ready"] and end.get("exitCode") in (1, 2):
            raise RuntimeError(f"{pod['metadata']['name']} keeps crashing: {end.get('message', '')}")


class Scope:
    """kubectl, in one namespace."""

    def __init__(self, name):
        self.name = name

    def kubectl(self, *args, **options):
        return run("kubectl", "--namespace", self.name, *args, **options)

    def apply(self, *manifests):
        self.kubectl("apply", "-f-", stdin=json.dumps({"apiVersion": "v1", "kind": "List", "items": manifests}))

    def get(self, what):
        """`kind/name`, or None if there is none."""
        return next(iter(api.read(self.name, *what.split("/"))), None)

    def list(self, kind, selector=""):
        return api.read(self.name, kind, selector=selector)

    def patch(self, what, patch):
        self.kubectl("patch", what, "--type=merge", "--patch", json.dumps(patch))

    def pods(self, component):
        """That component's pods, but for those being deleted."""
        pods = self.list("pods", f"app.kubernetes.io/component={component}")
        return [pod for pod in pods if "deletionTimestamp" not in pod["metadata"]]

    def wait_rolled_out(self):
        """Until every workload runs its newest template, ready, and no old pod is left."""
        for workload in self.kubectl("get", "deployments,daemonsets,statefulsets", "-oname").split():
            self.kubectl("rollout", "status", workload, "--timeout=240s")

    def metrics(self, pod, port=9001):
        """The pod's metrics page."""
        return api.fetch(f"/api/v1/namespaces/{self.name}/pods/{pod}:{port}/proxy/-/metrics")

    def log(self, pod, **options):
        """Of a pod with one container; "" until that has started."""
        try:
            return api.fetch(f"/api/v1/namespaces/{self.name}/pods/{pod}/log", **options) or ""
        except AssertionError:
            return ""

    def logs(self, tail=-1):
        return self.kubectl(
            *("logs", "--selector=!no-such-label", "--all-containers", "--prefix", "--ignore-errors", f"--tail={tail}"),
            check=False,
        )

    def dump(self):
        """All that helps to see why a test failed."""
        parts = [
            self.kubectl("get", "tierline,pods", "-owide", check=False),
            self.kubectl("get", "events", "--sort-by=.lastTimestamp", check=False),
            self.kubectl("get", "tierline", "-oyaml", check=False),
            self.logs(tail=200),
        ]
        for pod in self.list("pods"):
            for container in pod["status"].get("containerStatuses", []):
                if container["restartCount"]:
                    name = pod["metadata"]["name"]
                    log = self.kubectl("logs", name, "-c", container["name"], "--previous", "--tail=60", check=False)
                    parts.append(f"{name}, before its restart: {container['lastState']}\n{log}")
        return f"===== namespace {self.name}\n" + "\n".join(parts)


class Cluster(Scope):
    """Its own namespace is the release's. Making one builds this checkout's images and loads them."""

    def __init__(self):
        super().__init__(SYSTEM)
        settings = run("bash", "-c", 'eval "$("$0" env)"; echo "$PATH"; echo "$KUBECONFIG"', _SCRIPT)
        os.environ["PATH"], os.environ["KUBECONFIG"] = settings.splitlines()
        # The tests kill nodes, so they must never meet any other cluster.
        if (
            not os.path.exists(os.environ["KUBECONFIG"])
            or run("kubectl", "config", "current-context") != "kind-tierline\n"
        ):
            raise RuntimeError("the test cluster is not up; run make cluster")
        self.image, self.test_image = run(ROOT / "hack/images", "load", timeout=1800).split()

    def helm(self, *args, **options):
        return run("helm", "--namespace", SYSTEM, *args, **options)

    def install(self, *flags, chart=CHART, image=None, values=None):
        """Install or upgrade the release, and wait for it."""
        repository, tag = (image or self.image).split(":")
        values = values or {
            "stsEndpoints": [STS_ENDPOINT],
            "hostPathRoots": [HOST_PATH_ROOT],
            "imagePullSecrets": ["registry"],
            # The nodes share the machine's cores, and its disk, however full that is.
            "daemons": {
                "preset": "small",
                "minFreePercent": 1,
                "namespaces": {TUNED_TEAM: _TUNED, REFUSED_TEAM: _REFUSED},
            },
        }
        self.apply(namespace(SYSTEM), _PULL_SECRET)
        if self.helm("list", "--uninstalling", "--pending", "--short"):
            self.kubectl("delete", "secrets", "--selector=owner=helm")  # a killed run's; Helm adopts what it left
        self.helm(
            *("upgrade", "--install", "tierline", chart, "--values=-", "--force-conflicts", "--history-max=2"),
            *("--wait=hookOnly", *flags),
            stdin=json.dumps({"image": {"repository": repository, "tag": tag}, **values}),
        )
        eventually(self._runs_newest)

    @contextmanager
    def with_plugin(self, nodes=None):
        """The release has the CSI plugin for the length of the block, on the workers that have these labels."""

        def runs():
            status = Scope(PLUGIN).get("daemonset/tierline-csi-plugin")["status"]
            return status["observedGeneration"] and status["numberReady"] == status["desiredNumberScheduled"]

        mount = {"enabled": True, "namespace": PLUGIN, "metrics": True, "tolerations": [], "nodeSelector": nodes or {}}
        try:
            self.install(f"--set-json=mount={json.dumps(mount)}")
            eventually(runs, retry=(KeyError,))
            yield
        finally:
            self.install()

    def _runs_newest(self):
        deployments = self.list("deployments")
        wanted = {one["spec"]["template"]["spec"]["containers"][0]["image"] for one in deployments}
        pods = self.list("pods", "app.kubernetes.io/component in (operator, scheduler)")
        new = [pod for pod in pods if pod["spec"]["containers"][0]["image"] in wanted]
        for pod in new:
            fail_if_crashing(pod)
        count = sum(one["spec"]["replicas"] for one in deployments)
        seen = all(one["status"].get("observedGeneration") == one["metadata"]["generation"] for one in deployments)
        updated = sum(one["status"].get("updatedReplicas", 0) for one in deployments)
        return seen and updated == count == len(pods) == sum(map(is_ready, new))

    def on_node(self, node, *command):
        return run(_SCRIPT, "nodes", "exec", node, *command)

    def kill(self, pod, container=None, signal="SIGKILL"):
        """Signal a container's process. If that ends it, the kubelet starts it again in the same pod."""
        statuses = [*pod["status"]["containerStatuses"], *pod["status"].get("initContainerStatuses", [])]
        status = next(one for one in statuses if container in (None, one["name"]))
        task = status["containerID"].removeprefix("containerd://")
        self.on_node(pod["spec"]["nodeName"], "ctr", "-n", "k8s.io", "tasks", "kill", "--signal", signal, task)

    def restart_api_server(self):
        def server():
            return Scope("kube-system").get(f"pod/kube-apiserver-{CONTROL_PLANE}")

        def container(pod):
            return pod["status"]["containerStatuses"][0]["containerID"]

        old = server()
        self.kill(old)
        eventually(lambda: container(new := server()) != container(old) and is_ready(new))

    @contextmanager
    def stopped(self, node):
        """The worker loses power for the length of the block. It comes back with its disks and a new address."""
        assert node in WORKERS
        run(_SCRIPT, "nodes", "kill", node)
        try:
            yield
        finally:
            before = self.get(f"node/{node}")["status"]["nodeInfo"]["machineID"]
            run(_SCRIPT, "nodes", "start", node)
            eventually(lambda: self._has_booted(node, before))

    def _has_booted(self, node, old_machine_id):
        found = self.get(f"node/{node}")
        return found["status"]["nodeInfo"]["machineID"] != old_machine_id and is_ready(found)

    @contextmanager
    def cut_off(self, node):
        """The worker runs on, but hears nothing."""
        assert node in WORKERS
        rule = ("PREROUTING", "-i", "eth0", "-j", "DROP")
        self.on_node(node, "iptables", "-t", "raw", "-I", *rule)
        try:
            yield
        finally:
            self.on_node(node, "iptables", "-t", "raw", "-D", *rule)
            eventually(lambda: is_ready(self.get(f"node/{node}")))

    def clear(self):
        """Remove all that tests left, whatever state it is in."""
        for left in self.list("namespaces", TEST_LABEL):
            remove_namespace(left["metadata"]["name"])
        volumes = self.list("persistentvolumes")
        ours = [one for one in volumes if TEST_LABEL in one["metadata"].get("labels", {})]
        journals = [one for one in volumes if one["status"].get("phase") == "Released"]
        if left := {one["metadata"]["name"] for one in ours + journals}:
            self.kubectl("delete", "persistentvolumes", *left, "--wait=false", "--ignore-not-found")


def namespace(name, security="restricted", labels=None):
    labels = {"pod-security.kubernetes.io/enforce": security, **(labels or {})}
    return {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}}


def remove_namespace(name):
    """At once: with no flush and no grace, so that the next test has the CPU."""
    scope = Scope(name)
    scope.kubectl("delete", "namespace", name, "--wait=false", "--ignore-not-found")
    held = scope.kubectl("delete", "tierline", "--all", "--wait=false", "-oname", check=False).split()
    for what in filter(scope.get, [word for word in held if "/" in word]):
        scope.kubectl("patch", what, "--type=merge", '--patch={"metadata":{"finalizers":null}}', check=False)
    scope.kubectl("delete", "pods", "--all", "--now", "--wait=false")
