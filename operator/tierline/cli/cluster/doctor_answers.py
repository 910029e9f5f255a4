"""For `tierline doctor`: where a job may get other answers than its origin's, or go past the cache."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

from pydantic import ValidationError

from tierline.api import names
from tierline.api.dataset import DatasetSpec
from tierline.cli.cluster.doctor_facts import Facts, has_ended
from tierline.controller.pods.environment import Environment
from tierline.controller.pods.grants import granted_by, ungranted
from tierline.controller.pods.sidecar import CONTAINER
from tierline.controller.pods.variables import STAND_IN_KEYS, direct_variables
from tierline.kube import kinds
from tierline.kube.kinds import Manifest

# What the API server filled in for Datasets that were made while it was the default.
_FORMER_STALENESS = 60


def surprises(facts: Facts) -> Iterator[tuple[Manifest, str, str]]:
    """Each with its subject, a message and the fix."""
    datasets, injections = {}, {}
    for one in facts.resources:
        name = one["metadata"]["name"]
        if one["kind"] == kinds.DATASET.name:
            with suppress(ValidationError):  # its status says so
                datasets[name] = DatasetSpec.model_validate(one["spec"], extra="ignore")
            if name in datasets and datasets[name].max_staleness == _FORMER_STALENESS:
                fix = "set maxStaleness: 0s, or any other value if objects are never replaced at the origin"
                yield one, "has maxStaleness: 60s, so a job may read old and new objects together", fix
        elif one["kind"] == kinds.PROFILE.name:
            injections[name] = one["spec"].get("inject")
            if injections[name] == "direct":
                yield one, "has inject: direct, so its pods lose their own buckets and rights", "set inject: agent"
    for item in (*facts.jobs, *facts.pods):
        pod = item["spec"]["template"] if item["kind"] == kinds.JOB.name else item
        labels, annotations = (pod.get("metadata", {}).get(part, {}) for part in ("labels", "annotations"))
        if names.PROFILE_LABEL not in labels:
            continue
        for warning in () if has_ended(item) else annotations.get(names.WARNINGS, "").splitlines():
            yield item, warning, ""
        inject = annotations.get(names.INJECT) or injections.get(labels[names.PROFILE_LABEL]) or "agent"
        if inject == "agent" and (missing := ", ".join(_lacking_grants(pod, datasets, facts.namespace))):
            fix = f'if it means Tierline\'s, annotate the pods {names.DATASETS}: "{missing}"'
            yield item, f"uses the name {missing} with no grant, so that is a bucket of its own", fix


def _lacking_grants(pod: Manifest, datasets: Mapping[str, DatasetSpec], namespace: str) -> list[str]:
    """It may have been admitted in any way, since this is also asked before an upgrade."""
    annotations, ours = pod["metadata"].get("annotations", {}), [*STAND_IN_KEYS, *direct_variables(namespace)]
    containers = [
        Environment.of({**one, "env": [variable for variable in one.get("env", []) if variable not in ours]}, {})
        for one in (*pod["spec"]["containers"], *pod["spec"].get("initContainers", []))
        if one.get("name") != CONTAINER
    ]
    if names.REPLACED_ENV in annotations or any(one.identity for one in containers):
        with suppress(ValueError):  # the webhook refuses such a Job's pods, and says why
            return ungranted(set().union(*(one.buckets for one in containers)), granted_by(annotations), datasets)
    return []
