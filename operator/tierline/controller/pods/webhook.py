"""Looks up what the admission of a pod depends on."""

import asyncio
import base64
import re
import time
from contextlib import suppress
from dataclasses import replace

from pydantic import ValidationError

from tierline.api import names
from tierline.api.dataset import DatasetSpec
from tierline.api.profile import SchedulingProfileSpec
from tierline.api.resources import CacheTier, Dataset, SchedulingProfile
from tierline.bounded_map import BoundedMap
from tierline.controller.pods.environment import Sources, sources_of
from tierline.controller.pods.mounts import check_plugin, mounts_of
from tierline.controller.pods.mutate import Circumstances, admit, check_marks, injection_of
from tierline.controller.reconcile.cluster_state import ClusterState
from tierline.controller.reconcile.node_groups import usable_tiers
from tierline.kube import kinds
from tierline.kube.client import Kube, KubeError
from tierline.kube.clock import stamp
from tierline.kube.daemon_proxy import read_key, service_address
from tierline.kube.kinds import Manifest
from tierline.kube.workloads import class_of_job, controller_of
from tierline.messages.scratch import SCRATCH_STATUS
from tierline.rpc.calls import Empty
from tierline.rpc.client import RpcClient
from tierline.store import StoreError

_REMEMBERED = 4096
_SOURCE_KINDS = {"secret": kinds.SECRET, "configMap": kinds.CONFIG_MAP}
_OBJECT_NAME = re.compile("[a-z0-9][-a-z0-9.]*").fullmatch


async def read_profile(kube: Kube, namespace: str, name: str) -> SchedulingProfileSpec | None:
    found = await kube.get(kinds.PROFILE, namespace, name) if name else None
    return SchedulingProfile.model_validate(found, extra="ignore").spec if found else None


def _texts(kind: str, source: Manifest) -> dict[str, str]:
    data: dict[str, str] = source.get("data") or {}
    if kind == "secret":
        return {key: base64.b64decode(value).decode(errors="replace") for key, value in data.items()}
    return data


class Webhook:
    """It reads the API server itself, so a resource applied just before the pod counts, on either replica."""

    def __init__(self, cluster: ClusterState) -> None:
        self._cluster, self._kube = cluster, cluster.kube
        self._jobs: BoundedMap[str, tuple[str, int]] = BoundedMap(_REMEMBERED)
        self._specs: BoundedMap[tuple[str, int], DatasetSpec] = BoundedMap(_REMEMBERED)

    async def review(self, pod: Manifest) -> tuple[Manifest, list[str]]:
        """As `admit`. A `ValueError` refuses the pod."""
        check_marks(pod)
        namespace, name = pod["metadata"]["namespace"], pod["metadata"]["labels"][names.PROFILE_LABEL]
        profile, scheduler_ready, (job_class, completions), tiers = await asyncio.gather(
            read_profile(self._kube, namespace, name),
            self._cluster.scheduler_ready(),
            self._job_of(pod),
            self._kube.find(kinds.TIER, namespace),
        )
        if profile is None and name != names.DEFAULT_PROFILE:
            raise ValueError(
                f"{names.PROFILE_LABEL}: there is no SchedulingProfile {name!r} in the namespace {namespace}"
            )
        profile = profile or SchedulingProfileSpec()
        extender = profile.placement == "Extender" and bool(scheduler_ready)
        circumstances = Circumstances(
            namespace, stamp(time.time(), precise=True), extender, job_class, completions, inject=profile.inject
        )
        if injection_of(pod, circumstances) == "agent" or mounts_of(pod):
            circumstances = await self._with_agent(circumstances, pod)
            circumstances = replace(circumstances, has_cache=bool(tiers or circumstances.datasets))
        if names.SCRATCH in (pod["metadata"].get("annotations") or {}):
            circumstances = await self._with_disks(circumstances, tiers)
        admitted, warnings = admit(pod, circumstances)
        if not tiers and circumstances.has_cache:
            warnings.append(f"the namespace {namespace} has no CacheTier yet, so no slave answers")
        return admitted, warnings

    async def _with_agent(self, circumstances: Circumstances, pod: Manifest) -> Circumstances:
        if mounts_of(pod):
            await check_plugin(self._kube)
        found, pools, sources = await asyncio.gather(
            self._kube.find(kinds.DATASET, circumstances.namespace),
            self._kube.find(kinds.POOL, circumstances.namespace),
            self._sources(pod),
        )
        datasets = {one["metadata"]["name"]: spec for one in found if (spec := self._spec_of(one))}
        early = {pool["metadata"]["name"] for pool in pools if pool["spec"]["mode"] == "ALW"}
        buffered = {name for name, spec in datasets.items() if spec.burst_buffer_pool in early}
        # Those that still drain from a pool that they have left, or that has changed its mode.
        buffered |= {one["metadata"]["name"] for one in found if one.get("status", {}).get("unflushedBytes")}
        settings = self._cluster.settings
        return replace(
            circumstances, settings=settings, sources=sources, datasets=datasets, buffered=frozenset(buffered)
        )

    async def _sources(self, pod: Manifest) -> Sources:
        containers = (*pod["spec"].get("initContainers", []), *pod["spec"]["containers"])
        # The API server checks a name only after admission, and this one goes into a path.
        sources = list({one for container in containers for one in sources_of(container) if _OBJECT_NAME(one[1])})
        found = await asyncio.gather(
            *(self._kube.get(_SOURCE_KINDS[kind], pod["metadata"]["namespace"], name) for kind, name in sources)
        )
        return {source: _texts(source[0], one) for source, one in zip(sources, found, strict=True) if one}

    def _spec_of(self, dataset: Manifest) -> DatasetSpec | None:
        """Remembered, since a namespace may have hundreds, and a Job as many pods."""
        version = dataset["metadata"]["uid"], dataset["metadata"]["generation"]
        if (spec := self._specs.get(version)) is None:
            with suppress(ValidationError):  # its own status says what is wrong with it
                self._specs.put(version, spec := Dataset.model_validate(dataset, extra="ignore").spec)
        return spec

    async def _with_disks(self, circumstances: Circumstances, tiers: list[Manifest]) -> Circumstances:
        parsed = [CacheTier.model_validate(tier, extra="ignore") for tier in tiers]
        namespace = await self._cluster.namespace(circumstances.namespace)
        usable, _ = usable_tiers(parsed, self._cluster.settings.host_path_roots, namespace)
        circumstances = replace(circumstances, tiers=usable)
        # What was learned of job classes only chooses among disks, so a pod need not wait long for it.
        if sum(bool(tier.host_path) for tier in usable.values()) > 1:
            with suppress(KubeError, StoreError):
                async with RpcClient(await read_key(self._kube, circumstances.namespace)) as rpc:
                    master = service_address(names.MASTER_SERVICE, circumstances.namespace)
                    return replace(circumstances, scratch=await rpc.call(master, SCRATCH_STATUS, Empty(), timeout=1))
        return circumstances

    async def _job_of(self, pod: Manifest) -> tuple[str | None, int]:
        """The class and the completions of the Job that owns it."""
        owner = controller_of(pod)
        if (owner.get("apiVersion"), owner.get("kind")) != (kinds.JOB.api_version, kinds.JOB.name):
            return None, 1
        if (known := self._jobs.get(owner["uid"])) is None:
            job = await self._kube.get(kinds.JOB, pod["metadata"]["namespace"], owner["name"])
            known = (class_of_job(job), job["spec"].get("completions", 1)) if job else (owner["name"], 1)
            self._jobs.put(owner["uid"], known)
        return known
