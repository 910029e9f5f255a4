"""The chart, as Helm renders it."""

import json
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml

from tierline.api import names
from tierline.controller.daemon_values import DaemonValues

ROOT = Path(__file__).parents[2]
CHART = ROOT / "charts/tierline"


def helm_template(*flags, version="v1.36.0"):
    script = 'eval "$("$0" env)"; exec helm template tierline "$@"'
    command = ["bash", "-c", script, ROOT / "hack/cluster/cluster", CHART, f"--kube-version={version}", *flags]
    return subprocess.run(command, capture_output=True, text=True)


def render(*flags, kinds="batch/v1/Job", **options):
    """`kinds` are what Helm or Argo CD would have found in the cluster."""
    done = helm_template("--set=image.repository=example.com/tierline", f"--api-versions={kinds}", *flags, **options)
    assert done.returncode == 0, done.stderr
    return {(one["kind"], one["metadata"]["name"]): one for one in yaml.safe_load_all(done.stdout) if one}


def pod(objects, kind, name):
    return objects[kind, f"tierline-{name}"]["spec"]["template"]["spec"]


def test_the_chart_has_the_packages_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert pod(render(), "Deployment", "operator")["containers"][0]["image"] == f"example.com/tierline:{version}"


def test_the_crds_are_those_of_crds_and_stay_on_uninstall():
    rendered = [one for (kind, _), one in render().items() if kind == "CustomResourceDefinition"]
    written = [yaml.safe_load(file.read_text()) for file in (ROOT / "crds").glob("*.yaml")]

    assert len(rendered) == 5
    assert {one["metadata"]["name"]: one["spec"] for one in rendered} == {
        one["metadata"]["name"]: one["spec"] for one in written
    }
    assert {one["metadata"]["annotations"]["helm.sh/resource-policy"] for one in rendered} == {"keep"}
    assert not [kind for kind, _ in render("--set=crds.install=false") if kind == "CustomResourceDefinition"]


@pytest.mark.parametrize("version", ["v1.35.2", "v1.35.2-eks-1a2b3c", "v1.35.2+k3s1"])
def test_the_schedulers_image_follows_the_server(version):
    containers = pod(render(version=version), "Deployment", "scheduler")["containers"]
    assert containers[1]["image"] == "registry.k8s.io/kube-scheduler:v1.35.2"


def test_a_render_with_no_cluster_is_whole_and_always_the_same():
    first, second = (render(version="1.34", kinds="v1") for _ in range(2))

    assert first == second
    assert pod(first, "Deployment", "scheduler")["containers"][1]["image"].endswith(":v1.34.0")
    # kubectl would run the hook.
    assert not {"Secret", "Job"} & {kind for kind, _ in first}


def test_the_webhook_is_called_again_after_a_clouds_own_has_given_the_pod_a_role():
    [webhook] = render()["MutatingWebhookConfiguration", "tierline"]["webhooks"]
    assert webhook["reinvocationPolicy"] == "IfNeeded"


def test_the_webhooks_port_is_a_value():
    [operator] = pod(render("--set=webhook.port=10250"), "Deployment", "operator")["containers"]
    assert "--webhook-port=10250" in operator["args"]
    assert {"name": "webhook", "containerPort": 10250} in operator["ports"]


@pytest.mark.parametrize("issuer", [{}, {"kind": "ClusterIssuer", "name": "ours"}])
def test_cert_manager_can_make_the_certificate(issuer):
    objects = render(
        "--namespace=sys", f"--set-json=webhook.certManager={json.dumps({'enabled': True, 'issuerRef': issuer})}"
    )
    injected = objects["MutatingWebhookConfiguration", "tierline"]["metadata"]["annotations"]
    certificate = objects["Certificate", injected["cert-manager.io/inject-ca-from"].removeprefix("sys/")]["spec"]
    operator = pod(objects, "Deployment", "operator")

    assert certificate["dnsNames"] == ["tierline-webhook.sys.svc"]
    assert {"name": "certs", "secret": {"secretName": certificate["secretName"]}} in operator["volumes"]
    assert "--cert-secret" not in str(operator)
    if issuer:
        assert (certificate["issuerRef"], sum(kind == "Issuer" for kind, _ in objects)) == (issuer, 0)
    else:
        authority = objects["Issuer", certificate["issuerRef"]["name"]]["spec"]["ca"]["secretName"]
        assert objects["Certificate", authority]["spec"]["isCA"]


def test_without_kube_scheduler_its_rights_go_too():
    objects = render("--set=scheduler.kubeScheduler.enabled=false")

    assert [one["name"] for one in pod(objects, "Deployment", "scheduler")["containers"]] == ["extender"]
    assert "--scheduler-deployment" not in str(pod(objects, "Deployment", "operator"))
    assert all(one["roleRef"]["name"].startswith("tierline") for one in objects.values() if "roleRef" in one)


def test_pull_secrets_and_roots_reach_every_pod_as_text():
    objects = render("--set=imagePullSecrets={registry}", '--set-json=hostPathRoots=["/mnt/a b: #c"]')

    for kind, name in [("Deployment", "operator"), ("Deployment", "scheduler"), ("Job", "uninstall")]:
        spec = pod(objects, kind, name)
        assert spec["imagePullSecrets"] == [{"name": "registry"}]
        if name != "scheduler":
            assert {"--image-pull-secret=registry", "--host-path-root=/mnt/a b: #c"} <= set(
                spec["containers"][0]["args"]
            )


def test_a_cluster_that_picks_users_and_the_daemons_values_reach_every_pod():
    objects = render("--set=clusterPicksUser=true", "--set=daemons.namespaces.team.resources.limits.cpu=2")

    for kind, name in [("Deployment", "operator"), ("Deployment", "scheduler"), ("Job", "uninstall")]:
        spec = pod(objects, kind, name)
        assert not spec["securityContext"].keys() & {"runAsUser", "runAsGroup"}
        if name != "scheduler":
            flags = dict(flag.split("=", 1) for flag in spec["containers"][0]["args"][1:])
            values = DaemonValues.model_validate_json(flags["--daemons"]).of_namespace("team")
            assert (values.cluster_picks_user, values.resources.limits) == (True, {"cpu": "2"})


@pytest.mark.parametrize(("value", "encrypted"), [("null", True), ("true", True), ("false", False)])
def test_only_an_explicit_false_turns_encryption_off(value, encrypted):
    arguments = pod(render(f"--set=encryption={value}"), "Deployment", "operator")["containers"][0]["args"]
    flags = dict(flag.split("=", 1) for flag in arguments[1:])
    assert DaemonValues.model_validate_json(flags["--daemons"]).of_namespace("team").encryption == encrypted


def test_by_default_no_daemon_preempts():
    objects = render("--set=mount.enabled=true")
    flags = dict(flag.split("=", 1) for flag in pod(objects, "Deployment", "operator")["containers"][0]["args"][1:])

    for name in (flags["--priority-class"], pod(objects, "DaemonSet", "csi-plugin")["priorityClassName"]):
        assert objects["PriorityClass", name]["preemptionPolicy"] == "Never"
    # The API server refuses a change to a class's policy.
    assert "preemptionPolicy" not in objects["PriorityClass", "tierline-daemon"]


def test_the_plugin_is_off_by_default_and_is_the_only_privileged_pod():
    def privileged(objects):
        return [name for (kind, name), one in objects.items() if "'privileged': True" in str(one)]

    assert not privileged(default := render())
    objects = render("--set=mount.enabled=true,mount.namespace=nodes,mount.kubeletDir=/var/k/")
    plugin = pod(objects, "DaemonSet", "csi-plugin")

    assert privileged(objects) == [names.CSI_DAEMON_SET]
    assert objects.keys() - default.keys() == {("CSIDriver", names.CSI_DRIVER), ("DaemonSet", names.CSI_DAEMON_SET)}
    assert objects["CSIDriver", names.CSI_DRIVER]["metadata"]["annotations"] == {names.PLUGIN_NAMESPACE: "nodes"}
    assert objects["DaemonSet", names.CSI_DAEMON_SET]["metadata"]["namespace"] == "nodes"
    assert (plugin["automountServiceAccountToken"], plugin["tolerations"]) == (False, [{"operator": "Exists"}])
    assert "--kubelet-dir=/var/k" in plugin["containers"][0]["args"]
    assert [one["hostPath"]["path"] for one in plugin["volumes"][:-1]] == ["/var/k/pods", "/var/k/plugins_registry"]
    assert "ports" not in plugin["containers"][0]
    scraped = render("--set=mount.enabled=true,monitoring.podMonitor.enabled=true")
    assert "--metrics=:9001" in pod(scraped, "DaemonSet", "csi-plugin")["containers"][0]["args"]


@pytest.mark.parametrize(
    ("flag", "named"),
    [
        ("--set=image.repository=", "make push"),
        ("--set=operator.replica=3", "replica"),
        ("--set=operator.replicas=0", "replicas"),
        ("--set=stsEndpoints={minio:9000}", "stsEndpoints"),
        ("--set=webhook.port=9001", "port"),
        ("--set=mount.kubeletDir=/var/../etc", "kubeletDir"),
        ("--set=daemons.namespaces.team.slaves.priorityClassName=high", "slaves"),
        ("--set=daemons.slave.resources.limits.cpu=two", "cpu"),
        ("--set=daemons.tolerations[0].value=gpu", "key"),
        ("--set=hostPathRoots={mnt}", "hostPathRoots"),
        ("--set=hostPathRoots={/}", "hostPathRoots"),
        ("--set=hostPathRoots={/mnt/../etc}", "hostPathRoots"),
        ("--kube-version=v1.33.0", "kubeVersion"),
    ],
)
def test_bad_values_are_refused_by_name(flag, named):
    done = helm_template("--set=image.repository=tierline", flag)
    assert done.returncode != 0
    assert named in done.stderr
