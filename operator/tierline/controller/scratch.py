"""The operator's part in scratch directories: a pod's mount, the slaves' janitor, overruns, and zoning's condition."""

from collections.abc import Mapping

from tierline.api import names
from tierline.api.scratch_paths import PODS_FOLDER
from tierline.api.status import Reason
from tierline.api.tier import CacheTierSpec
from tierline.controller.manifests import common
from tierline.controller.manifests.resources import resources
from tierline.controller.reconcile.namespace_state import NamespaceState
from tierline.controller.reconcile.node_groups import host_folder
from tierline.controller.status.report import Verdict
from tierline.kube import kinds
from tierline.kube.client import Kube
from tierline.kube.events import record_event
from tierline.kube.kinds import Manifest
from tierline.messages.scratch import ScratchStatus
from tierline.policy.job_classes import tier_order

VOLUME = "tierline-scratch"


def mount_scratch(pod: Manifest, namespace: str, tiers: Mapping[str, CacheTierSpec], learned: ScratchStatus) -> None:
    """Give each container of a pod that asks for one the pod's directory, on the tier that suits its job class.

    The containers must get the pod's UID in `TIERLINE_ACCESS_KEY_ID`. A `ValueError` refuses the pod.
    """
    annotations, spec = pod["metadata"]["annotations"], pod["spec"]
    if (path := annotations.get(names.SCRATCH)) is None:
        return
    selector = spec.get("nodeSelector") or {}
    suitable = {
        name: tier
        for name, tier in tiers.items()
        if tier.host_path and all(selector.get(key, value) == value for key, value in tier.node_selector.items())
    }
    if not suitable:
        raise ValueError(
            f"{names.SCRATCH} needs a CacheTier with volume.hostPath that suits the pod's nodeSelector, and the"
            f" namespace {namespace} has none that is usable; s3://{names.SCRATCH_BUCKET} works on any tier"
        )
    uses = {one.name: one.use for one in learned.classes}
    use = annotations.get(names.DISK_USE) or uses.get(annotations.get(names.JOB_CLASS, ""))
    name = tier_order(suitable, permanent=use == "permanent")[0]
    if suitable[name].node_selector:
        spec["nodeSelector"] = {**selector, **suitable[name].node_selector}
    folder = {"path": f"{host_folder(namespace, name, suitable[name])}/{PODS_FOLDER}", "type": "DirectoryOrCreate"}
    spec["volumes"] = [*_without_ours(spec.get("volumes")), {"name": VOLUME, "hostPath": folder}]
    for container in (*spec.get("initContainers", []), *spec["containers"]):
        own = _without_ours(container.get("volumeMounts"))
        if any(mount["mountPath"].rstrip("/") == path.rstrip("/") for mount in own):
            raise ValueError(f"{names.SCRATCH}: the container {container['name']} already mounts a volume at {path}")
        container["volumeMounts"] = [
            *own,
            {"name": VOLUME, "mountPath": path, "subPathExpr": "$(TIERLINE_ACCESS_KEY_ID)"},
        ]


def _without_ours(items: list[Manifest] | None) -> list[Manifest]:
    """A pod that was copied from another has them already."""
    return [item for item in items or [] if item["name"] != VOLUME]


def janitor_container(state: NamespaceState, mounts: list[Manifest]) -> Manifest:
    powers = {"drop": ["ALL"], "add": ["DAC_OVERRIDE", "FOWNER"]}
    return {
        "name": "janitor",
        "image": state.settings.image,
        "imagePullPolicy": state.settings.image_pull_policy,
        "command": ["python", "-m", "tierline.slave.scratch.janitor", *(mount["mountPath"] for mount in mounts)],
        "resources": resources(state, "janitor"),
        "securityContext": {**common.RESTRICTED, "runAsNonRoot": False, "runAsUser": 0, "capabilities": powers},
        "volumeMounts": mounts,
    }


def zoning_verdict(tier: str, scratch: ScratchStatus | None) -> Verdict:
    nodes = scratch.zoning.get(tier, {}) if scratch else {}
    if not nodes:
        return Verdict(False, Reason.STARTING, "no slave has reported on its zones yet")
    if unzoned := sorted(node for node, problem in nodes.items() if problem):
        return Verdict(False, Reason.NO_FIEMAP, f"it runs unzoned on {', '.join(unzoned[:5])}: {nodes[unzoned[0]]}")
    return Verdict(True, Reason.READY)


async def stop_overruns(kube: Kube, namespace: str, scratch: ScratchStatus | None, source: str) -> None:
    """A deadline in the past fails the pod but keeps it, so that its log and the Event can still be read."""
    for overrun in scratch.overruns if scratch else ():
        pod = await kube.get(kinds.POD, namespace, overrun.pod)
        if (
            pod
            and pod["metadata"]["uid"] == overrun.uid
            and names.PROFILE_LABEL in pod["metadata"].get("labels", {})
            and pod["spec"].get("activeDeadlineSeconds") != 1
        ):
            message = f"Tierline stopped the pod: {overrun.message}"
            await record_event(kube, pod, "ScratchOverrun", message, source=source, warning=True)
            await kube.patch(kinds.POD, namespace, overrun.pod, {"spec": {"activeDeadlineSeconds": 1}})
