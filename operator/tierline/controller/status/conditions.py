"""From what was observed to each resource's report."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

from msgspec.structs import asdict

from tierline.api import names
from tierline.api.dataset import DatasetStatus, WarmStatus
from tierline.api.origin_names import OriginNames, normal_endpoint
from tierline.api.profile import SchedulingProfileStatus
from tierline.api.replication import ReplicationPolicyStatus
from tierline.api.resources import CacheTier, Dataset, ReplicationPolicy, SchedulingProfile
from tierline.api.status import Reason
from tierline.api.tier import CacheTierStatus
from tierline.api.units import format_share, format_size
from tierline.controller.manifests.identity import has_identity
from tierline.controller.reconcile.namespace_state import NamespaceState, PoolsPlan
from tierline.controller.reconcile.node_groups import SlaveGroup
from tierline.controller.scratch import zoning_verdict
from tierline.controller.status.report import FINE, Report, Verdict
from tierline.controller.status.workloads import is_ready, wanted_pods, workload_verdict
from tierline.kube.clock import stamp
from tierline.kube.kinds import Manifest
from tierline.messages import master, prefetcher
from tierline.messages.config import DatasetConfig
from tierline.messages.scratch import ScratchStatus

_UNTRIED = Verdict(False, Reason.STARTING, "its origin has not been tried yet")
_NO_TIER = Verdict(False, Reason.NO_CACHE_TIER, "no CacheTier in the namespace runs a slave; apply one")


@dataclass(frozen=True)
class Observed:
    state: NamespaceState
    groups: list[SlaveGroup] = field(default_factory=list)
    refused_tiers: dict[str, Verdict] = field(default_factory=dict)
    pools: PoolsPlan = field(default_factory=PoolsPlan)
    # The first refusal of an object that every resource depends on.
    refusal: str | None = None
    # Deployments and DaemonSets by name.
    workloads: dict[str, Manifest] = field(default_factory=dict)
    pods: list[Manifest] = field(default_factory=list)
    # What the API server said to the pods that workloads lack.
    pod_refusals: dict[str, str] = field(default_factory=dict)
    cache: master.Status | None = None
    scratch: ScratchStatus | None = None
    warming: prefetcher.Status | None = None
    origin_checks: dict[str, Verdict] = field(default_factory=dict)
    # None if the release has no kube-scheduler.
    scheduler_ready: bool | None = None

    def workload(self, name: str) -> Verdict:
        return workload_verdict(self.workloads.get(name), self.pods, name, self.pod_refusals.get(name, ""))

    @cached_property
    def core(self) -> Verdict:
        """The parts that tiers, Datasets and policies all need."""
        return _first_fault(
            Verdict(self.refusal is None, Reason.APPLY_FAILED, self.refusal or ""),
            self.workload(names.MASTER_SERVICE),
            self.workload(names.PREFETCHER_SERVICE),
            Verdict(self.cache is not None, Reason.STARTING, f"{names.MASTER_SERVICE} does not answer"),
        )

    @cached_property
    def origin_names(self) -> OriginNames:
        return OriginNames.of(
            {name: dataset.spec for name, dataset in self.state.datasets.items()}, self.state.namespace
        )

    @cached_property
    def ready_slaves(self) -> list[Manifest]:
        return [pod for pod in self.pods if _component(pod) == names.SLAVE and is_ready(pod)]

    @cached_property
    def serving(self) -> Verdict:
        """Any one slave can serve every request."""
        if not self.groups:
            return _NO_TIER
        if any(self.workloads.get(group.name, {}).get("status", {}).get("numberReady") for group in self.groups):
            return FINE
        none = Verdict(False, Reason.STARTING, "no slave is ready")
        return _first_fault(*(self.workload(group.name) for group in self.groups), none)


def _component(pod: Manifest) -> str:
    return str(pod["metadata"]["labels"].get(names.COMPONENT_LABEL))


def _first_fault(*verdicts: Verdict) -> Verdict:
    return next((verdict for verdict in verdicts if not verdict.holds), FINE)


def tier_report(tier: CacheTier, seen: Observed) -> Report:
    groups = [group for group in seen.groups if tier.name in group.tiers]
    if not groups:
        unmatched = Verdict(False, Reason.NO_NODES, "no node has the labels of nodeSelector and only tolerated taints")
        return Report(seen.refused_tiers.get(tier.name, unmatched), CacheTierStatus(nodes=0, ready_nodes=0))
    wanted = sum(wanted_pods(seen.workloads[group.name]) for group in groups if group.name in seen.workloads)
    slaves = seen.cache.slaves if seen.cache else []
    rooms = {slave.node: slave.tiers[tier.name] for slave in slaves if tier.name in slave.tiers}
    failed = sorted(node for node, room in rooms.items() if not (room.capacity or room.scratch))
    ready = _first_fault(
        seen.core,
        *(seen.workload(group.name) for group in groups),
        _roomless(tier, failed),
        Verdict(len(rooms) >= max(wanted, 1), Reason.STARTING, f"{len(rooms)} of {wanted} slaves have reported it"),
    )
    figures = CacheTierStatus(nodes=wanted)
    if seen.cache:
        capacity = tier.spec.capacity * (len(rooms) - len(failed))
        used, scratch = sum(room.used for room in rooms.values()), sum(room.scratch for room in rooms.values())
        figures = CacheTierStatus(
            nodes=wanted,
            ready_nodes=len(rooms) - len(failed),
            capacity_bytes=capacity,
            used_bytes=used,
            scratch_bytes=scratch,
            used=format_size(used + scratch),
            full=format_share(min(1, (used + scratch) / capacity) if capacity else None),
        )
    return Report(ready, figures, _host_features(tier, seen))


def _roomless(tier: CacheTier, nodes: list[str]) -> Verdict:
    where = ", ".join(nodes[:5])
    if tier.spec.zoned and tier.spec.host_path:
        return Verdict(not nodes, Reason.STARTING, f"it is laying out its zones, or its disk has failed, on {where}")
    return Verdict(not nodes, Reason.TIER_FAILED, f"its disk has failed or is full on {where}")


def _host_features(tier: CacheTier, seen: Observed) -> dict[str, Verdict]:
    if tier.spec.medium == "Memory":
        return {}
    if tier.spec.host_path:
        return {"Persistent": FINE} | ({"Zoned": zoning_verdict(tier.name, seen.scratch)} if tier.spec.zoned else {})
    lacking = "without volume.hostPath the cache ends with its pod, and holds no scratch directories"
    features = {"Persistent": Verdict(False, Reason.NEEDS_HOST_PATH, lacking)}
    if tier.spec.zoned:
        features["Zoned"] = Verdict(False, Reason.NEEDS_HOST_PATH, "zoning needs volume.hostPath")
    return features


def checkable(seen: Observed) -> dict[str, DatasetConfig]:
    """The Datasets whose origin any slave could try now."""
    return {
        name: config
        for name, config in seen.state.origins.datasets.items()
        if seen.serving.holds and not config.problem and _mounted(seen.state.datasets[name], seen).holds
    }


def dataset_report(dataset: Dataset, seen: Observed, last_check: Verdict | None = None) -> Report:
    held = seen.pools.held.get(dataset.name)
    warm = []
    # Just after a change, the prefetcher still tells of the old entries.
    if seen.warming and seen.warming.digests.get(dataset.name) == prefetcher.warm_digest(dataset.spec):
        warm = seen.warming.warm.get(dataset.name, [])
    figures = _dataset_figures(dataset.name, seen, warm)
    others = {"Warmed": _warmed(dataset, seen.state, warm)} if dataset.spec.warm else {}
    if trouble := _name_trouble(dataset, seen):
        others["OriginName"] = trouble
    draining = seen.pools.datasets.get(dataset.name)
    if held and (dataset.deleting or (draining and draining.closing)):
        return Report(Verdict(False, held.reason, held.message), figures, others, held=True)
    ready = _first_fault(
        seen.state.origins.problems.get(dataset.name, FINE),
        *_missing(dataset, seen.state),
        seen.serving if not seen.groups else FINE,
        seen.core,
        seen.serving,
        _mounted(dataset, seen),
        _pool_ready(dataset, seen.pools),
        seen.origin_checks.get(dataset.name) or last_check or _UNTRIED,
    )
    return Report(ready, figures, others, held=held is not None)


def _name_trouble(dataset: Dataset, seen: Observed) -> Verdict | None:
    """Why the Dataset's objects cannot be had by their URLs at the origin."""
    if (s3 := dataset.spec.origin.s3) is None:
        return None
    if s3.bucket == dataset.name:
        added = f"the prefix is added to every key, so s3://{s3.bucket}/KEY is {s3.prefix}KEY at the origin"
        return (
            Verdict(False, Reason.NAME_SHADOWED, f"{added}; rename it to keep the origin's URLs") if s3.prefix else None
        )
    covers = seen.origin_names.covers
    if seen.origin_names.has_dataset(s3.bucket) or s3.bucket == names.SCRATCH_BUCKET:
        other, own = covers.get(s3.bucket), (normal_endpoint(s3.endpoint, seen.state.namespace), s3.bucket, "")
        if other and (other.endpoint, other.bucket, other.prefix) == own:
            return None  # the same URLs lead to the same objects
        return Verdict(False, Reason.NAME_SHADOWED, f"s3://{s3.bucket} is taken, so use s3://{dataset.name}")
    conflict = seen.origin_names.conflict(s3.bucket)
    return Verdict(False, Reason.NAME_AMBIGUOUS, conflict) if conflict else None


def _missing(dataset: Dataset, state: NamespaceState) -> Iterable[Verdict]:
    pool, policy = dataset.spec.burst_buffer_pool, dataset.spec.replication_policy
    if pool and pool not in state.pools:
        yield Verdict(False, Reason.REFERENCE_MISSING, f"the BurstBufferPool {pool} does not exist")
    if policy and policy not in state.policies:
        yield Verdict(False, Reason.REFERENCE_MISSING, f"the ReplicationPolicy {policy} does not exist")


def _mounted(dataset: Dataset, seen: Observed) -> Verdict:
    if (pvc := dataset.spec.origin.pvc) is None:
        config = seen.state.origins.datasets[dataset.name]
        lacking = sum(not has_identity(pod, config) for pod in seen.ready_slaves)
        return Verdict(not lacking, Reason.UPDATING, f"{lacking} of the slaves have yet to get the origin's identity")
    needs_writing = dataset.spec.access == "ReadWrite"
    lacking = sum(
        not any(
            claim.get("claimName") == pvc.claim_name and not (needs_writing and claim.get("readOnly"))
            for claim in (volume.get("persistentVolumeClaim", {}) for volume in pod["spec"]["volumes"])
        )
        for pod in seen.ready_slaves
    )
    return Verdict(
        not lacking, Reason.UPDATING, f"{lacking} of the slaves have yet to mount the claim {pvc.claim_name}"
    )


def _pool_ready(dataset: Dataset, pools: PoolsPlan) -> Verdict:
    if (report := pools.reports.get(dataset.spec.burst_buffer_pool or "")) is None:
        return FINE
    return Verdict(
        report.ready.holds, Reason.POOL_NOT_READY, f"{dataset.spec.burst_buffer_pool}: {report.ready.message}"
    )


def _warmed(dataset: Dataset, state: NamespaceState, warm: list[prefetcher.WarmProgress]) -> Verdict:
    if unknown := [entry.tier for entry in dataset.spec.warm if entry.tier and entry.tier not in state.tiers]:
        return Verdict(False, Reason.REFERENCE_MISSING, f"the CacheTier {unknown[0]} does not exist")
    if not warm:
        return Verdict(False, Reason.WARMING, "waiting for the prefetcher")
    cached, total = sum(one.cached_bytes for one in warm), sum(one.bytes for one in warm)
    count = f"{format_size(cached)} of {format_size(total)} is cached"
    if any(one.state == "Warming" for one in warm):
        return Verdict(False, Reason.WARMING, count)
    if short := [one for one in warm if one.state != "Complete"]:
        return Verdict(False, Reason.WARM_INCOMPLETE, f"{count}; {short[0].message}")
    return Verdict(True, Reason.WARM, count)


def _dataset_figures(name: str, seen: Observed, warm: list[prefetcher.WarmProgress]) -> DatasetStatus:
    unflushed = seen.pools.unflushed.get(name)
    figures = DatasetStatus(
        unflushed_bytes=unflushed,
        unflushed=None if unflushed is None else format_size(unflushed),
        warm=[
            WarmStatus.model_validate({**asdict(one), "prefix": one.id, "refreshed_at": stamp(one.began)})
            for one in warm
        ]
        or None,
    )
    if not seen.cache or not (cache := seen.cache.datasets.get(name)):
        return figures
    return figures.model_copy(
        update={
            "cached_bytes": cache.cached_bytes,
            "cached_objects": cache.cached_objects,
            "total_bytes": cache.total_bytes if cache.counted else None,
            "total_objects": cache.total_objects if cache.counted else None,
            "read_bytes": cache.traffic.total,
            "origin_bytes": cache.origin_bytes,
            "cached": format_size(cache.cached_bytes),
            "cached_share": format_share(cache.cached_share),
            "hit_ratio": format_share(cache.traffic.hit_ratio),
            "local_ratio": format_share(cache.traffic.local_ratio),
        }
    )


def policy_report(policy: ReplicationPolicy, seen: Observed) -> Report:
    if not any(dataset.spec.replication_policy == policy.name for dataset in seen.state.datasets.values()):
        return Report(Verdict(True, Reason.READY, "no Dataset names it"))
    if not seen.cache or not (plan := seen.cache.replication.get(policy.name)):
        return Report(seen.core)
    figures = ReplicationPolicyStatus(
        files=plan.files,
        planned_replicas=plan.planned_replicas,
        present_replicas=plan.present_replicas,
        remote_share=None if plan.remote_share is None else round(plan.remote_share, 3),
        moved_bytes=plan.moved_bytes,
        moved=format_size(plan.moved_bytes),
    )
    limits = Verdict(False, Reason.LIMIT_UNMET, plan.problem) if plan.problem else FINE
    return Report(seen.core, figures, {"WithinLimits": limits})


def profile_report(profile: SchedulingProfile, seen: Observed) -> Report:
    if profile.spec.placement == "Affinity" or seen.scheduler_ready:
        return Report(FINE, SchedulingProfileStatus(placement=profile.spec.placement))
    why = "is not installed" if seen.scheduler_ready is None else "is not ready"
    fallback = Verdict(True, Reason.SCHEDULER_AWAY, f"Tierline's kube-scheduler {why}, so pods get a preferred node")
    return Report(fallback, SchedulingProfileStatus(placement="Affinity"))
