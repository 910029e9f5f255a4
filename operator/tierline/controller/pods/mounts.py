"""Gives a pod the mounts of `tierline.io/mount`: an inline volume for each, and an agent that serves them."""

from collections.abc import Mapping

from tierline.api import names
from tierline.api.dataset import DatasetSpec
from tierline.api.mounts import (
    AGENT_FOLDER,
    AGENT_VOLUME,
    DEFAULT_STAGING,
    READ_ONLY,
    READY_SOCKET,
    VOLUMES,
    Mount,
    container_path,
    parse_mounts,
)
from tierline.api.units import parse_size
from tierline.controller.pods.sidecar import add_arguments, add_empty_dir
from tierline.kube import kinds
from tierline.kube.client import Kube
from tierline.kube.kinds import Manifest

_OURS = (AGENT_VOLUME, *VOLUMES)
# The agent refuses a write before the kubelet would evict the pod for it.
_SLACK = 64 * 1024 * 1024
_MAX_STAGING = "1Pi"


def mounts_of(pod: Manifest) -> list[Mount]:
    """A `ValueError` refuses the pod."""
    annotations = pod["metadata"].get("annotations") or {}
    if names.MOUNT not in annotations:
        return []
    _staging_size(annotations)
    try:
        return parse_mounts(annotations[names.MOUNT])
    except ValueError as error:
        raise ValueError(f"{names.MOUNT}: {error}") from None


def _staging_size(annotations: Mapping[str, str]) -> int:
    try:
        size = parse_size(annotations.get(names.MOUNT_STAGING, DEFAULT_STAGING))
    except ValueError as error:
        raise ValueError(f"{names.MOUNT_STAGING}: {error}") from None
    if not 0 < size <= parse_size(_MAX_STAGING):
        raise ValueError(f"{names.MOUNT_STAGING} must be above zero and at most {_MAX_STAGING}")
    return size


async def check_plugin(kube: Kube) -> None:
    """Or the pod would wait for ever for its volumes."""
    if not (driver := await kube.get(kinds.CSI_DRIVER, None, names.CSI_DRIVER)):
        raise ValueError(f"{names.MOUNT} needs Tierline's CSI plugin, which the chart installs with mount.enabled=true")
    home = driver["metadata"].get("annotations", {}).get(names.PLUGIN_NAMESPACE, kube.namespace)
    status = (await kube.get(kinds.DAEMON_SET, home, names.CSI_DAEMON_SET) or {}).get("status")
    if not status or (status["desiredNumberScheduled"] and not status["currentNumberScheduled"]):
        raise ValueError(
            f"{names.MOUNT} needs Tierline's CSI plugin, but the DaemonSet {home}/{names.CSI_DAEMON_SET} has no pods;"
            " its namespace must allow privileged ones"
        )


def remove_mounts(spec: Manifest, containers: list[Manifest]) -> None:
    """Those of an earlier admission, or of the pod that this one was copied from."""
    for holder, field in [(spec, "volumes"), *((container, "volumeMounts") for container in containers)]:
        if holder.get(field):
            holder[field] = [item for item in holder[field] if item["name"] not in _OURS]


def add_mounts(pod: Manifest, containers: list[Manifest], agent: Manifest, datasets: Mapping[str, DatasetSpec]) -> None:
    """A `ValueError` refuses the pod."""
    spec, annotations, mounts = pod["spec"], pod["metadata"]["annotations"], mounts_of(pod)
    if spec.get("hostUsers") is False:
        raise ValueError(f"{names.MOUNT} does not work in a pod with hostUsers: false")
    staging = _staging_size(annotations)
    add_empty_dir(pod, agent, AGENT_VOLUME, AGENT_FOLDER, f"{(staging + _SLACK) // 1024**2}Mi")
    for name, mount in zip(VOLUMES, mounts, strict=False):
        attributes = {"volumeAttributes": dict([READ_ONLY])} if _is_read_only(mount, datasets) else {}
        spec["volumes"].append({"name": name, "csi": {"driver": names.CSI_DRIVER, **attributes}})
        for container in containers:
            _add_to(container, name, mount)
    add_arguments(agent, [f"--staging-size={staging}", *(f"--mount={mount.url}" for mount in mounts)])
    agent["lifecycle"]["postStart"]["exec"]["command"].append(f"{AGENT_FOLDER}/{READY_SOCKET}")


def _is_read_only(mount: Mount, datasets: Mapping[str, DatasetSpec]) -> bool:
    if named := datasets.get(mount.bucket):
        return named.access == "ReadOnly"
    origins = (spec.origin.s3 for spec in datasets.values())
    if not any(s3 and s3.bucket == mount.bucket and mount.prefix.startswith(s3.prefix) for s3 in origins):
        raise ValueError(f"{names.MOUNT}: there is no Dataset {mount.bucket}, nor one that covers {mount.url}")
    return False  # Datasets may be nested in it


def _add_to(container: Manifest, volume: str, mount: Mount) -> None:
    own = container.get("volumeMounts") or []
    for other in own:
        if container_path(other["mountPath"]).is_relative_to(mount.path):
            raise ValueError(
                f"{names.MOUNT}: the container {container['name']} already mounts a volume at {other['mountPath']},"
                f" which a mount at {mount.path} would hide"
            )
    # So that a running container gets the mount that replaces an aborted one.
    ours = {"name": volume, "mountPath": str(mount.path), "mountPropagation": "HostToContainer"}
    container["volumeMounts"] = [*own, ours]
