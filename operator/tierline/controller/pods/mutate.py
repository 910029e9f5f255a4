"""What happens to a pod that opts in: it is checked, pointed at its namespace's cache, and gated."""

import copy
import difflib
import re
from dataclasses import dataclass, field
from typing import get_args

from tierline.api import names
from tierline.api.dataset import DatasetSpec
from tierline.api.inputs import check_inputs
from tierline.api.profile import Injection
from tierline.api.texts import ABSOLUTE_PATH
from tierline.api.tier import CacheTierSpec
from tierline.controller.pods import sidecar
from tierline.controller.pods.environment import Environment, Sources
from tierline.controller.pods.grants import bucket_warnings, granted_by, parse_datasets
from tierline.controller.pods.identity import Casting, cast, untouched
from tierline.controller.pods.mounts import add_mounts, mounts_of, remove_mounts
from tierline.controller.pods.variables import CACHE_BY_AGENT, cache_variables, point_directly, put_in, take_out
from tierline.controller.scratch import VOLUME as SCRATCH_VOLUME
from tierline.controller.scratch import mount_scratch
from tierline.controller.settings import Settings
from tierline.kube.kinds import Manifest
from tierline.kube.workloads import identify
from tierline.messages.agent import first_routes
from tierline.messages.scratch import ScratchStatus

_CHOICES = {
    names.ROLE: (names.EXECUTOR,),
    names.DISK_USE: ("temporary", "permanent"),
    names.INJECT: get_args(Injection),
}
_SETTABLE = (
    names.INPUTS,
    names.JOB_CLASS,
    names.SCRATCH,
    names.MOUNT,
    names.MOUNT_STAGING,
    names.DATASETS,
    names.IDENTITY_FROM,
    *_CHOICES,
)
# Tierline's own notes, which a pod has if it was copied from another.
_WRITTEN = (names.PLAN, names.INDEX, names.GATED_AT, names.REPLACED_ENV, names.WARNINGS)


@dataclass(frozen=True)
class Circumstances:
    """What the cluster says about a new pod."""

    namespace: str
    now: str
    # Its profile wants Tierline's kube-scheduler, and that is ready.
    own_scheduler: bool
    # Those of the Job that owns it.
    job_class: str | None = None
    completions: int = 1
    tiers: dict[str, CacheTierSpec] = field(default_factory=dict)
    scratch: ScratchStatus = field(default_factory=ScratchStatus)
    # Its profile's choice, which its own annotation overrides.
    inject: str = "agent"
    # The rest matter only to a pod with an agent.
    settings: Settings = field(default_factory=lambda: Settings("tierline"))
    sources: Sources = field(default_factory=dict, repr=False)
    datasets: dict[str, DatasetSpec] = field(default_factory=dict)
    # The Datasets whose origin may lack acknowledged writes.
    buffered: frozenset[str] = frozenset()
    # With neither a tier nor a Dataset there is no key, and an agent would never start.
    has_cache: bool = True


def check_marks(pod: Manifest) -> None:
    """Raises a `ValueError` for a label or annotation that is mistyped."""
    annotations = pod["metadata"].get("annotations") or {}
    if misplaced := [name for name in pod["metadata"].get("labels", {}) if name in _SETTABLE]:
        raise ValueError(f"{misplaced[0]} is a label here, but must be an annotation")
    for name, value in annotations.items():
        if name in _CHOICES and value not in _CHOICES[name]:
            raise ValueError(f"{name} must be {' or '.join(_CHOICES[name])}, not {value[:80]!r}")
        if name not in (*_SETTABLE, *_WRITTEN, names.PROFILE_LABEL) and "tierline" in name.lower().partition("/")[0]:
            _check_unknown(name)
    if names.INPUTS in annotations:
        try:
            check_inputs(annotations[names.INPUTS], indexed=identify(pod["metadata"]).index is not None)
        except ValueError as error:
            raise ValueError(f"{names.INPUTS}: {error}") from None
    if not re.fullmatch(r"[^\x00-\x1f\x7f]{1,253}", annotations.get(names.JOB_CLASS, "unset")):
        raise ValueError(f"{names.JOB_CLASS} must be one line of 1 to 253 characters")
    if not ABSOLUTE_PATH.accepts(annotations.get(names.SCRATCH, "/unset")):
        raise ValueError(f"{names.SCRATCH} {ABSOLUTE_PATH.message}")
    if names.DATASETS in annotations:
        parse_datasets(annotations[names.DATASETS])
    mounts_of(pod)


def _check_unknown(name: str) -> None:
    close = difflib.get_close_matches(name.lower(), _SETTABLE, 1, cutoff=0.85)
    if close or name.startswith(f"{names.GROUP}/"):
        hint = f"did you mean {close[0]}?" if close else f"the known ones are {', '.join(_SETTABLE)}"
        raise ValueError(f"there is no annotation {name}; {hint}")


def injection_of(pod: Manifest, circumstances: Circumstances) -> str:
    return str((pod["metadata"].get("annotations") or {}).get(names.INJECT, circumstances.inject))


def admit(given: Manifest, circumstances: Circumstances) -> tuple[Manifest, list[str]]:
    """The pod as it shall be, and warnings for its creator.

    A pod comes again if a later webhook changes it. The containers that such a webhook adds are left alone.
    """
    pod, namespace = copy.deepcopy(given), circumstances.namespace
    spec, before, inject = pod["spec"], pod["metadata"].get("annotations") or {}, injection_of(given, circumstances)
    annotations = pod["metadata"]["annotations"] = {name: before[name] for name in before if name not in _WRITTEN}
    sidecar.remove_agent(spec)
    containers = [*spec["containers"], *spec.get("initContainers", [])]
    pointed = [one for one in containers if take_out(one)]
    again = bool(pointed) and names.PLAN not in before
    containers = pointed if again else containers
    remove_mounts(spec, containers)
    identity = identify(pod["metadata"], circumstances.completions)
    if job_class := identity.job_class or circumstances.job_class:
        annotations.setdefault(names.JOB_CLASS, job_class)
    if identity.index is not None:
        annotations[names.INDEX] = str(identity.index)
    if not (again and any(volume["name"] == SCRATCH_VOLUME for volume in spec.get("volumes") or [])):
        mount_scratch(pod, namespace, circumstances.tiers, circumstances.scratch)

    casting, mounts = _cast(pod, containers, inject, circumstances), mounts_of(pod)
    if casting.served or mounts:
        agent = sidecar.add_agent(spec, casting.lead.container, namespace, circumstances.settings, bool(mounts))
        if casting.served:
            _serve(pod, agent, casting, circumstances)
        # Last, so that the agent is never given a file of a mount that it serves.
        if mounts:
            add_mounts(pod, containers, agent, circumstances.datasets)
    replaced = told = set(filter(None, before.get(names.REPLACED_ENV, "").split(", ") if again else ()))
    for container in containers:
        if inject == "direct":
            replaced = replaced | point_directly(container, namespace)
        elif inject == "none":
            put_in(container, cache_variables(namespace))
        elif all(container is not one.container for one in casting.served):
            put_in(container, CACHE_BY_AGENT if casting.served else [])
    # On the host's network ClusterFirst means the node's own DNS, which does not know the slaves.
    if spec.get("hostNetwork") and (mounts or inject == "direct") and spec.get("dnsPolicy") in (None, "ClusterFirst"):
        spec["dnsPolicy"] = "ClusterFirstWithHostNet"
    _gate(pod, circumstances)

    notes = {names.REPLACED_ENV: ", ".join(sorted(replaced)), names.WARNINGS: "\n".join(casting.warnings)}
    annotations |= {name: note for name, note in notes.items() if note}
    warned = before.get(names.WARNINGS, "").splitlines() if again else []
    warnings = [warning for warning in casting.warnings if warning not in warned]
    return pod, warnings + ([replacement_warning(", ".join(sorted(replaced - told)))] if replaced - told else [])


def _cast(pod: Manifest, containers: list[Manifest], inject: str, circumstances: Circumstances) -> Casting:
    seen = [Environment.of(one, circumstances.sources) for one in containers]
    if inject != "agent":
        return Casting(seen[0])
    casting = cast(pod, seen, circumstances.namespace)
    if not circumstances.has_cache:
        return untouched(casting.lead, f"the namespace {circumstances.namespace} had no CacheTier or Dataset")
    return casting


def _serve(pod: Manifest, agent: Manifest, casting: Casting, circumstances: Circumstances) -> None:
    annotations, namespace, datasets = pod["metadata"]["annotations"], circumstances.namespace, circumstances.datasets
    granted = granted_by(annotations)
    for one in casting.served:
        sidecar.spare_loopback(one)
    routes = first_routes(namespace, datasets, circumstances.buffered, granted)
    sidecar.take_s3(pod, agent, casting.lead, granted, routes)
    for one in casting.served:
        sidecar.point_at_agent(one)
    casting.warnings.extend(bucket_warnings(casting, annotations, datasets, namespace))


def replacement_warning(replaced: str) -> str:
    return f"Tierline replaced {replaced}; annotate the pod {names.INJECT}: agent to keep its own"


def _gate(pod: Manifest, circumstances: Circumstances) -> None:
    spec = pod["spec"]
    gates = [gate for gate in spec.pop("schedulingGates", None) or [] if gate["name"] != names.GATE]
    if not spec.get("nodeName"):
        gates.append({"name": names.GATE})
        pod["metadata"]["annotations"][names.GATED_AT] = circumstances.now
        if spec.get("schedulerName", "default-scheduler") in ("default-scheduler", names.SCHEDULER_NAME):
            spec["schedulerName"] = names.SCHEDULER_NAME if circumstances.own_scheduler else "default-scheduler"
    if gates:
        spec["schedulingGates"] = gates
