"""The pieces from which the daemons' manifests are built."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from tierline.api import names
from tierline.controller.daemon_values import Role
from tierline.controller.reconcile.namespace_state import NamespaceState, Origins
from tierline.kube.kinds import SERVICE, Kind, Manifest

MIB = 1024 * 1024
# The image's own user and group.
DEFAULT_ID = 65532
# cluster-autoscaler keeps a node for any emptyDir that the first does not list, and for a "false" in the second.
DISPOSABLE_VOLUMES = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes"
SAFE_TO_EVICT = "cluster-autoscaler.kubernetes.io/safe-to-evict"
# On each daemon's pod. Change it when daemons cannot talk to those of the release before.
PROTOCOL = {f"{names.GROUP}/protocol": "2"}
CONFIG_FOLDER = "/etc/tierline"
ORIGINS_FOLDER = "/var/lib/tierline/origins"
# What every daemon's command takes.
DAEMON_ARGS = ("--config", f"{CONFIG_FOLDER}/{names.CONFIG_FIELD}", "--rpc", f":{names.RPC_PORT}", "--watch-secret")
RESTRICTED = {"allowPrivilegeEscalation": False, "readOnlyRootFilesystem": True, "capabilities": {"drop": ["ALL"]}}


def digest(*values: object) -> str:
    """For a name that must be short, whatever it stands for."""
    return hashlib.sha256(repr(values).encode()).hexdigest()[:10]


def labels(component: str) -> dict[str, str]:
    return {"app.kubernetes.io/name": "tierline", names.MANAGED_BY_LABEL: "tierline", names.COMPONENT_LABEL: component}


def owned(kind: Kind, state: NamespaceState, name: str, marks: Mapping[str, str], **content: Any) -> Manifest:
    """`marks` must hold `labels(...)`, by which the operator finds what it made."""
    metadata = {"name": name, "namespace": state.namespace, "labels": dict(marks)}
    return {"apiVersion": kind.api_version, "kind": kind.name, "metadata": metadata, **content}


def workload(kind: Kind, state: NamespaceState, role: Role, name: str, spec: Manifest) -> Manifest:
    marks = state.values_of(role).labels | spec["selector"]["matchLabels"]
    return owned(kind, state, name, marks, spec=spec)


def service(
    state: NamespaceState, name: str, selector: Mapping[str, str], ports: Mapping[str, int], **more: Any
) -> Manifest:
    listed = [{"name": port_name, "port": port, "targetPort": port} for port_name, port in ports.items()]
    return owned(SERVICE, state, name, selector, spec={"selector": dict(selector), "ports": listed, **more})


def from_field(name: str, path: str) -> Manifest:
    return {"name": name, "valueFrom": {"fieldRef": {"apiVersion": "v1", "fieldPath": path}}}


def from_key(name: str) -> Manifest:
    """A variable that holds the namespace's key."""
    return {"name": name, "valueFrom": {"secretKeyRef": {"name": names.KEY_SECRET, "key": names.KEY_FIELD}}}


def resources(request: int, limit: int) -> Manifest:
    """For a container in a job's pod, to which the daemons' values do not apply. Memory is in bytes."""
    return {"requests": {"cpu": "20m", "memory": f"{request // MIB}Mi"}, "limits": {"memory": f"{limit // MIB}Mi"}}


def daemon_container(
    state: NamespaceState, name: str, args: Sequence[str], resources: Manifest, mounts: Iterable[Manifest] = ()
) -> Manifest:
    """Runs `tierline ARGS` with the configuration, a writable /tmp and probes."""

    def probe(path: str, period: int, failures: int) -> Manifest:
        check = {"path": path, "port": names.RPC_PORT}
        return {"httpGet": check, "periodSeconds": period, "timeoutSeconds": 5, "failureThreshold": failures}

    return {
        "name": name,
        "image": state.settings.image,
        "imagePullPolicy": state.settings.image_pull_policy,
        "args": [*args, *DAEMON_ARGS],
        "env": [from_field("NODE_NAME", "spec.nodeName"), from_field("POD_IP", "status.podIP")],
        "ports": [{"name": "rpc", "containerPort": names.RPC_PORT}],
        "resources": resources,
        "securityContext": RESTRICTED,
        "readinessProbe": probe("/-/ready", 1, 5),
        # A restart empties the memory tiers, so only two minutes of silence earn one.
        "livenessProbe": probe("/-/live", 10, 12),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": [
            {"name": "config", "mountPath": CONFIG_FOLDER, "readOnly": True},
            {"name": "tmp", "mountPath": "/tmp"},
            *mounts,
        ],
    }


def pod_template(
    state: NamespaceState,
    role: Role,
    marks: Mapping[str, str],
    annotations: Mapping[str, str],
    containers: Sequence[Manifest],
    volumes: Iterable[Manifest] = (),
    security: Manifest | None = None,
    **more: Any,
) -> Manifest:
    """A pod that passes the `restricted` profile. `security` is from `security_context`; `more` joins its spec."""
    values = state.values_of(role)
    spec = {
        "serviceAccountName": names.DAEMON_ACCOUNT,
        "enableServiceLinks": False,
        "securityContext": security or security_context(state, Origins()),
        "containers": list(containers),
        "volumes": [
            {"name": "config", "secret": {"secretName": names.CONFIG_SECRET}},
            {"name": "tmp", "emptyDir": {}},
            *volumes,
        ],
        **more,
    }
    if state.settings.pull_secrets:
        spec["imagePullSecrets"] = [{"name": names.PULL_SECRET}]
    given = values.priority_class_name
    if priority_class := state.settings.priority_class if given is None else given:
        spec["priorityClassName"] = priority_class
    metadata = {"labels": {**values.labels, **marks}, "annotations": {**values.annotations, **annotations, **PROTOCOL}}
    return {"metadata": metadata, "spec": spec}


def tolerations(state: NamespaceState, role: Role) -> list[Manifest]:
    return [one.model_dump(exclude_defaults=True) for one in state.values_of(role).tolerations]


def security_context(
    state: NamespaceState, origins: Origins, own_volumes: bool = False, host_folders: bool = False
) -> Manifest:
    """`own_volumes` hands provisioned volumes to the pod's group. Shared file systems are seldom subject to that.

    A pod with `host_folders` has containers that run as root, and a cluster that admits those picks no user for it.
    """
    picked = state.values.cluster_picks_user and not host_folders
    user, group = (DEFAULT_ID if one is None and not picked else one for one in (origins.user, origins.group))
    context = {
        "runAsNonRoot": True,
        "runAsUser": user,
        "runAsGroup": group,
        "seccompProfile": {"type": "RuntimeDefault"},
        "supplementalGroups": list(origins.groups) or None,
        # A cluster that picks the user gives every pod an fsGroup too, and refuses any other.
        "fsGroup": group if own_volumes and not picked else None,
        "fsGroupChangePolicy": "OnRootMismatch" if own_volumes or picked else None,
    }
    return {name: value for name, value in context.items() if value is not None}


def origin_root(claim: str) -> str:
    return f"{ORIGINS_FOLDER}/{claim}"


def origin_volumes(claims: Mapping[str, bool]) -> tuple[list[Manifest], list[Manifest]]:
    """The volumes and the mounts for some of `Origins.claims`."""
    volumes, mounts = [], []
    for claim, writable in sorted(claims.items()):
        name = f"origin-{digest(claim)}"
        volumes.append({"name": name, "persistentVolumeClaim": {"claimName": claim, "readOnly": not writable}})
        mounts.append({"name": name, "mountPath": origin_root(claim), "readOnly": not writable})
    return volumes, mounts
