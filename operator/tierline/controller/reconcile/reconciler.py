"""One pass over one namespace: read everything, make what is wanted, delete the rest, report.

A pass never asks what changed, so it does not matter which events were missed, nor where the last one stopped.
Its order keeps unflushed writes from being orphaned. A Dataset or pool gets its finalizer before any daemon is
told to buffer for it, and loses it only once the pools no longer hold it. While any resource cannot be parsed,
no object is applied or deleted, since that resource's objects would look unwanted.
"""

import asyncio
import logging
import secrets
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TypeVar

from pydantic import ValidationError

from tierline.api import names
from tierline.api.resources import (
    KINDS,
    BurstBufferPool,
    CacheTier,
    Dataset,
    ReplicationPolicy,
    Resource,
    SchedulingProfile,
)
from tierline.api.status import Reason
from tierline.controller.manifests.namespace import (
    SINGLETONS,
    config_secret,
    daemon_account,
    daemons_config,
    key_secret,
    learned_state,
    pull_secret,
    singleton,
)
from tierline.controller.manifests.slaves import (
    growing_tiers,
    slave_daemon_set,
    slave_services,
    with_tolerations,
    within_limits,
)
from tierline.controller.metrics import WRITES
from tierline.controller.pools.reconcile import plan_pools
from tierline.controller.reconcile.apply import Applier, Identity, identity
from tierline.controller.reconcile.cluster_state import ClusterState
from tierline.controller.reconcile.debounce import Debounce
from tierline.controller.reconcile.namespace_state import NamespaceState, PoolsPlan
from tierline.controller.reconcile.node_groups import SlaveGroup, slave_groups, usable_tiers
from tierline.controller.reconcile.protocol_change import left_behind
from tierline.controller.reconcile.read_cache import ReadCache
from tierline.controller.reconcile.refusals import read_refusal
from tierline.controller.reconcile.regroup import losing, transfers
from tierline.controller.reconcile.resolve_origins import references, resolve_origins
from tierline.controller.scratch import stop_overruns
from tierline.controller.status.conditions import (
    Observed,
    checkable,
    dataset_report,
    policy_report,
    profile_report,
    tier_report,
)
from tierline.controller.status.daemon_poller import DaemonPoller
from tierline.controller.status.report import READY, Report, Verdict
from tierline.controller.status.writer import EVENT_SOURCE, StatusWriter
from tierline.kube import kinds
from tierline.kube.client import KubeError
from tierline.kube.conditions import condition
from tierline.kube.daemon_proxy import secret_text
from tierline.kube.kinds import Manifest
from tierline.messages.config import Config
from tierline.rpc.client import RpcClient

log = logging.getLogger(__name__)

R = TypeVar("R", bound=Resource)

_KEY = (kinds.SECRET, names.KEY_SECRET)


@dataclass(frozen=True)
class Outcome:
    # With none, the namespace needs no further pass until one is made.
    resources: int = 0
    # By kind, and whether Ready.
    counts: Counter[tuple[str, bool]] = field(default_factory=Counter)
    # What keeps each resource from going, by `Kind/name`.
    waiting: dict[str, str] = field(default_factory=dict)


class Reconciler:
    """`rpc` is this namespace's alone, since it signs with its key."""

    def __init__(self, cluster: ClusterState, namespace: str, rpc: RpcClient) -> None:
        self.read_cache = ReadCache(cluster.kube, namespace)
        self._cluster, self._namespace, self._rpc = cluster, namespace, rpc
        self._applier = Applier(cluster.kube, self.read_cache, namespace)
        self._status = StatusWriter(cluster.kube, self.read_cache)
        self._poller = DaemonPoller(rpc, namespace)
        self._burst = Debounce(quiet=1.2, longest=5)
        self._published: tuple[str, Config | None] = ("", None)

    async def reconcile(self, closing: bool = False) -> Outcome:
        """With `closing`, Datasets and pools are treated as if they were being deleted."""
        stored = await self._stored()
        if not stored:
            await self._applier.prune(keep=())
            return Outcome()
        parsed, invalid = _parse(stored, closing)
        if invalid:
            # Going on without it could take away a pool, or a Dataset, that holds unflushed writes.
            await self._status.publish((stored[key], report) for key, report in invalid.items())
            return _outcome(stored, {key: replace(report, held=True) for key, report in invalid.items()})
        if any(isinstance(one, BurstBufferPool) for one in parsed) and await self._cluster.is_terminating(
            self._namespace
        ):
            # Kubernetes deletes the pods first, so by the time that it gets to a pool no shard could confirm anything.
            parsed = [one.as_deleted() if isinstance(one, BurstBufferPool) else one for one in parsed]
        state = await self._read_state(parsed)
        pools = await plan_pools(state, self.read_cache, self._cluster.kube, self._rpc)
        held = {(kinds.DATASET, name) for name in pools.held}
        held |= {(kinds.POOL, name) for name, report in pools.reports.items() if report.held}
        # No daemon may take a write for a resource that could vanish without waiting for it.
        if not await self._status.set_finalizer((stored[key] for key in held & stored.keys()), present=True):
            return Outcome(len(stored), waiting={"finalizers": "a resource is changing"})
        if (converged := await self._converge(state, pools)) is None:
            return Outcome(len(stored), waiting={"slaves": "their tiers or claims are changing"})
        seen = await self._observe(converged)
        reports = _reports(seen, stored)
        await self._status.publish((stored[key], report) for key, report in reports.items())
        await self._status.set_finalizer((one for key, one in stored.items() if key not in held), present=False)
        await stop_overruns(self._cluster.kube, self._namespace, seen.scratch, EVENT_SOURCE)
        return _outcome(stored, reports)

    async def retire(self) -> None:
        """Remove the daemons. The key and the learned state stay, for as long as the resources do."""
        self.read_cache.forget_all()
        stored = await self._stored()
        kept = [_KEY, *((kinds.CONFIG_MAP, name) for name in names.LEARNED_CONFIGMAPS)]
        await self._applier.prune(keep=kept if stored else ())
        gone = Report(Verdict(False, Reason.UNINSTALLED, "Tierline has been uninstalled"))
        await self._status.publish((one, gone) for one in stored.values())
        while not await self._status.set_finalizer((await self._stored()).values(), present=False):
            await asyncio.sleep(0.2)

    def close(self) -> None:
        self._poller.close()

    async def _stored(self) -> dict[Identity, Manifest]:
        lists = await asyncio.gather(*map(self.read_cache.find, kinds.RESOURCE_KINDS))
        return {identity(one): one for found in lists for one in found}

    async def _read_state(self, resources: list[Resource]) -> NamespaceState:
        def only(model: type[R]) -> dict[str, R]:
            return {one.name: one for one in resources if isinstance(one, model)}

        datasets = only(Dataset)
        wanted = list(references(datasets.values()))
        found = await asyncio.gather(*(self.read_cache.get(kind, name) for kind, name in wanted))
        published = await self._read_published()
        # A deleted key comes back as it was, since running pods hold it.
        key = await self._stored_key()
        self._rpc.key = key or (published.key if published else self._rpc.key) or secrets.token_hex(20)
        return NamespaceState(
            self._namespace,
            self._cluster.settings,
            self._rpc.key,
            tiers=only(CacheTier),
            datasets=datasets,
            pools=only(BurstBufferPool),
            policies=only(ReplicationPolicy),
            profiles=only(SchedulingProfile),
            origins=resolve_origins(
                datasets.values(), dict(zip(wanted, found, strict=True)), self._cluster.settings.sts_endpoints
            ),
            published=published,
        )

    async def _stored_key(self) -> str:
        return secret_text(await self._applier.live(*_KEY), names.KEY_FIELD)

    async def _read_published(self) -> Config | None:
        """If its Secret has been deleted or spoilt, the last one seen."""
        text = secret_text(await self._applier.live(kinds.SECRET, names.CONFIG_SECRET), names.CONFIG_FIELD)
        if text and text != self._published[0]:
            try:
                self._published = (text, Config.model_validate_json(text, extra="ignore"))
            except ValidationError:
                log.warning("%s: replacing %s, which cannot be read", self._namespace, names.CONFIG_SECRET)
        return self._published[1]

    async def _converge(self, state: NamespaceState, pools: PoolsPlan) -> Observed | None:
        """None if the slaves have been left for a later pass."""
        on_host = any(tier.spec.host_path for tier in state.tiers.values())
        namespace = await self._cluster.namespace(state.namespace) if on_host else None
        tiers, refused = usable_tiers(state.tiers.values(), state.settings.host_path_roots, namespace)
        daemon_sets = await self.read_cache.find(kinds.DAEMON_SET, names.MANAGED)
        nodes, pods = await self._cluster.nodes(), await self.read_cache.find(kinds.POD, names.MANAGED)
        groups = slave_groups(with_tolerations(state, tiers), nodes, daemon_sets)
        cordoned = {node.name for node in nodes if node.cordoned} & {name for one in groups for name in one.nodes}
        # A key that is there is the user's to change.
        shared = [] if await self._stored_key() else [key_secret(state)]
        if state.tiers or state.datasets or state.pools:
            config = daemons_config(state, within_limits(tiers, pods), pools, cordoned, growing_tiers(tiers, pods))
            shared += [config_secret(state, config), *learned_state(state)]
            if state.settings.pull_secrets:
                shared.append(pull_secret(state, await self._cluster.pull_secrets()))
            shared += [*daemon_account(state), *slave_services(state)]
            shared += [manifest for component in SINGLETONS for manifest in singleton(state, component)]
        refusals = await self._apply(shared)
        for manifest in pools.manifests:
            if refusal := await self._applier.apply(manifest):
                pools = _with_refusal(pools, manifest["metadata"]["name"], refusal)
        slaves = [slave_daemon_set(state, group) for group in groups]
        # One `kubectl apply` brings its resources one by one, and each could cost a rolling update.
        if not self._burst.settled(slaves, time.monotonic()):
            return None
        last = losing(groups, await self.read_cache.find(kinds.POD, names.MANAGED))
        refusals += await self._apply(one for one in slaves if one["metadata"]["name"] not in last)
        await self._regroup(groups)
        refusals += await self._apply(one for one in slaves if one["metadata"]["name"] in last)
        await self._replace_left_behind()
        await self._applier.prune(keep={_KEY, *map(identity, (*shared, *slaves, *pools.manifests))})
        return Observed(
            state, [group for group in groups if group.nodes], refused, pools, refusals[0] if refusals else None
        )

    async def _apply(self, manifests: Iterable[Manifest]) -> list[str]:
        """Returns the refusals."""
        return [refusal for manifest in manifests if (refusal := await self._applier.apply(manifest))]

    async def _regroup(self, groups: list[SlaveGroup]) -> None:
        daemon_sets, pods = [await self.read_cache.find(kind, names.MANAGED) for kind in (kinds.DAEMON_SET, kinds.POD)]
        for pod, patch in transfers(groups, daemon_sets, pods):
            WRITES.labels("regroup").inc()
            self.read_cache.forget(kinds.POD)
            try:
                await self._cluster.kube.patch(kinds.POD, self._namespace, pod, patch)
            except KubeError as error:
                if not 400 <= error.status < 500:
                    raise
                # It has gone, or a policy forbids the change. It must not stay in the way of the right slave.
                await self._cluster.kube.delete(kinds.POD, self._namespace, pod)

    async def _replace_left_behind(self) -> None:
        daemon_sets, stateful_sets, pods = [
            await self.read_cache.find(kind, names.MANAGED)
            for kind in (kinds.DAEMON_SET, kinds.STATEFUL_SET, kinds.POD)
        ]
        for pod in left_behind(daemon_sets + stateful_sets, pods):
            log.info("%s: replacing %s, which cannot talk to this release's daemons", self._namespace, pod)
            self.read_cache.forget(kinds.POD)
            await self._cluster.kube.delete(kinds.POD, self._namespace, pod)

    async def _observe(self, seen: Observed) -> Observed:
        daemon_sets, deployments, pods = await asyncio.gather(
            *(self.read_cache.find(kind, names.MANAGED) for kind in (kinds.DAEMON_SET, kinds.DEPLOYMENT, kinds.POD))
        )
        seen = replace(seen, workloads={one["metadata"]["name"]: one for one in daemon_sets + deployments}, pods=pods)
        refusals = {name: await read_refusal(self.read_cache, one, pods) for name, one in seen.workloads.items()}
        seen = replace(seen, pod_refusals=refusals)
        state, poller = seen.state, self._poller
        on_host = any(tier.spec.host_path for tier in state.tiers.values())
        warms = any(dataset.spec.warm for dataset in state.datasets.values())
        await asyncio.gather(
            poller.master.refresh(seen.workload(names.MASTER_SERVICE).holds),
            poller.scratch.refresh(on_host and seen.workload(names.MASTER_SERVICE).holds),
            poller.prefetcher.refresh(warms and seen.workload(names.PREFETCHER_SERVICE).holds),
        )
        return replace(
            seen,
            cache=poller.master.reply,
            scratch=poller.scratch.reply,
            warming=poller.prefetcher.reply,
            origin_checks=poller.check_origins(checkable(seen)),
            scheduler_ready=await self._cluster.scheduler_ready() if state.profiles else None,
        )


def _parse(stored: dict[Identity, Manifest], closing: bool) -> tuple[list[Resource], dict[Identity, Report]]:
    parsed, invalid = [], {}
    for key, manifest in stored.items():
        try:
            # A newer CRD may have fields that this operator does not know.
            resource = KINDS[manifest["kind"]].model_validate(manifest, extra="ignore")
        except ValidationError as error:
            first = error.errors()[0]
            message = f"{'.'.join(map(str, first['loc']))}: {first['msg']}; the namespace is left as it is"
            invalid[key] = Report(Verdict(False, Reason.INVALID_SPEC, message))
        else:
            parsed.append(resource.as_deleted() if closing else resource)
    return parsed, invalid


def _with_refusal(pools: PoolsPlan, refused: str, refusal: str) -> PoolsPlan:
    """Laid at the pool after which the object is named, or else at all of them."""
    named = [name for name in pools.reports if refused.endswith(f"-{name}")] or list(pools.reports)
    failed = Verdict(False, Reason.APPLY_FAILED, refusal)
    blamed = {name: replace(pools.reports[name], ready=failed) for name in named}
    return replace(pools, reports=pools.reports | blamed)


def _reports(seen: Observed, stored: dict[Identity, Manifest]) -> dict[Identity, Report]:
    state = seen.state
    return {
        **{(kinds.TIER, name): tier_report(tier, seen) for name, tier in state.tiers.items()},
        **{(kinds.POOL, name): report for name, report in seen.pools.reports.items()},
        **{(kinds.POLICY, name): policy_report(policy, seen) for name, policy in state.policies.items()},
        **{(kinds.PROFILE, name): profile_report(profile, seen) for name, profile in state.profiles.items()},
        **{
            (kinds.DATASET, name): dataset_report(dataset, seen, _last_check(stored[kinds.DATASET, name]))
            for name, dataset in state.datasets.items()
        },
    }


def _last_check(dataset: Manifest) -> Verdict | None:
    """What its status says of the origin, so that a new leader or a rotated key does not make `Ready` flicker."""
    ready = condition(dataset, READY)
    current = ready.get("observedGeneration") == dataset["metadata"]["generation"]
    if current and ready["reason"] in (Reason.READY, Reason.ORIGIN_UNREADABLE):
        return Verdict(ready["status"] == "True", Reason(ready["reason"]), ready["message"])
    return None


def _outcome(stored: dict[Identity, Manifest], reports: dict[Identity, Report]) -> Outcome:
    return Outcome(
        len(stored),
        Counter((kind.name, report.ready.holds) for (kind, _), report in reports.items()),
        {f"{kind.name}/{name}": report.ready.message for (kind, name), report in reports.items() if report.held},
    )
