"""The pools' part of a pass: their epochs, their workloads, and what must wait for their unflushed writes.

An epoch has one set of members. A new layout is stored on the pool, on condition that the pool is still as it was
read, before any daemon sees it. So a crash or a second operator cannot give one epoch two layouts: the pass that
loses the race goes on with the layout that it read. A pool or Dataset that is being deleted is held until the
shards confirm that it is drained, or the user abandons its writes. Silence is no confirmation.
"""

import asyncio
import time
from dataclasses import dataclass

from msgspec.structs import replace

from tierline.api import names
from tierline.api.layout import Layout
from tierline.api.resources import BurstBufferPool
from tierline.api.status import Reason
from tierline.burstbuffer.dataset_drain import held_back
from tierline.burstbuffer.membership import TAKEOVER_SECONDS, next_layout, shard_count, silent_since
from tierline.burstbuffer.shard_status import Summary, ask_shards
from tierline.controller.manifests import pool as manifests
from tierline.controller.pools.claims import Claims
from tierline.controller.pools.events import announce
from tierline.controller.pools.state import PoolState, load_state, may_abandon, save_state, workload_name
from tierline.controller.reconcile.namespace_state import NamespaceState, PoolsPlan
from tierline.controller.reconcile.read_cache import ReadCache
from tierline.controller.reconcile.refusals import read_refusal
from tierline.controller.status import pool as pool_status
from tierline.controller.status.report import Report, Verdict
from tierline.controller.status.workloads import workload_verdict
from tierline.kube import kinds
from tierline.kube.client import Kube, KubeError
from tierline.kube.kinds import Manifest
from tierline.messages.config import DatasetConfig, PoolConfig
from tierline.rpc.client import RpcClient

# An eviction waits while a write has been unflushed for longer than a stopping shard would go on flushing.
_OVERDUE_SECONDS = 10


@dataclass(frozen=True)
class _Seen:
    pool: BurstBufferPool
    summary: Summary
    claims: Claims
    abandoned: bool = False
    # Why its layout cannot be read or begun. It is then left as it is.
    fault: str | None = None

    @property
    def finished(self) -> bool:
        return self.pool.deleting and not self.summary.layout.members and not self.fault

    def holds(self, dataset: str) -> bool:
        return not (self.summary.drained(dataset) or may_abandon(self.pool))


async def plan_pools(state: NamespaceState, read_cache: ReadCache, kube: Kube, rpc: RpcClient) -> PoolsPlan:
    observed = await asyncio.gather(*(_advance(state, pool, read_cache, kube, rpc) for pool in state.pools.values()))
    live = {seen.pool.name: seen for seen in observed if not seen.finished}
    plan = PoolsPlan(datasets=_overrides(state, live))
    datasets = state.origins.datasets | plan.datasets

    for seen in observed:
        await announce(kube, seen.pool, seen.summary)
        if seen.finished:
            # Claims that never joined may be an earlier pool's, so their volumes' policy is not touched.
            await seen.claims.release(keep_volumes=seen.abandoned or not seen.summary.layout.epoch)
            plan.reports[seen.pool.name] = Report(Verdict(False, Reason.UPDATING, "it is being deleted"))
        else:
            await _plan_pool(state, seen, datasets, read_cache, plan)
    for name, dataset in datasets.items():
        if user := live.get(dataset.spec.burst_buffer_pool or ""):
            if user.summary.reports:
                plan.unflushed[name] = user.summary.backlog(name).bytes
            if not dataset.closing or user.holds(name):
                plan.held[name] = pool_status.awaited(user.pool, user.summary, name)
    if live:
        plan.manifests.insert(0, manifests.auth_secret(state))
    return plan


async def _advance(
    state: NamespaceState, pool: BurstBufferPool, read_cache: ReadCache, kube: Kube, rpc: RpcClient
) -> _Seen:
    """Ask the shards, and move the layout on. A layout is stored before any daemon sees it."""
    found = await read_cache.find(kinds.PVC, f"{names.MANAGED},{names.COMPONENT_LABEL}={names.BUFFER}", max_age=5)
    claims = Claims(kube, read_cache, pool.name, found)
    published = state.published.pools.get(pool.name) if state.published else None
    try:
        stored = load_state(pool)
    except ValueError as error:
        return _Seen(pool, Summary(published.layout if published else Layout(), {}), claims, fault=str(error))
    # `kubectl replace` drops annotations. A pool that was deleted and made again differs in having no claims.
    layout = published.layout if published and claims.by_ordinal and not stored.layout.epoch else stored.layout

    # Such journals may hold an earlier pool's writes. It begins with all of them, or not at all.
    inherited = [] if layout.epoch or pool.deleting else claims.inherited(pool.metadata.creation_timestamp)
    if inherited and (max(inherited) >= pool.spec.replicas or pool.spec.mode != "ALW"):
        count = max(inherited) + 1
        fault = f"an earlier pool left journals; flush them with mode ALW and {count} replicas, or delete their claims"
        return _Seen(pool, Summary(layout, {}), claims, fault=fault)

    shards = manifests.addresses(state.namespace, pool.name, shard_count(layout, pool.spec))
    reports = await ask_shards(rpc, [shard.flusher for shard in shards], timeout=2)
    # A journal whose claim is on its way out must not be trusted with new writes.
    trusted = {member.ordinal for member in layout.members if member.durable} | claims.by_ordinal.keys()
    reports = {at: one if at in trusted else replace(one, durable=False) for at, one in reports.items()}
    if not all(ordinal in reports and reports[ordinal].durable for ordinal in inherited):
        return _Seen(pool, Summary(layout, reports), claims)

    decided = _next_state(pool, stored, Summary(layout, reports))
    if decided != stored:
        try:
            await save_state(kube, pool, decided)
        except KubeError as error:
            if error.status not in (404, 409):
                raise
            return _Seen(pool, Summary(layout, reports), claims, stored.abandoned)
        finally:
            read_cache.forget(kinds.POOL)
    return _Seen(pool, Summary(decided.layout, reports), claims, decided.abandoned)


def _next_state(pool: BurstBufferPool, stored: PoolState, summary: Summary) -> PoolState:
    layout, now = summary.layout, float(int(time.time()))
    if pool.deleting and not layout.members:
        return stored
    if pool.deleting and (summary.drained() or may_abandon(pool)):
        empty = summary.drained() and not any(one.held for one in summary.reports.values())
        return PoolState(uid=stored.uid, layout=Layout(epoch=layout.epoch + 1), abandoned=not empty)
    since = silent_since(layout, summary.reports, stored.silent_since, now)
    silent = {ordinal for ordinal, at in since.items() if now - at >= TAKEOVER_SECONDS}
    layout = next_layout(layout, pool.spec, summary.reports, silent, may_abandon(pool))
    return PoolState(uid=stored.uid, layout=layout, silent_since=since)


def _overrides(state: NamespaceState, live: dict[str, _Seen]) -> dict[str, DatasetConfig]:
    """The Datasets that cannot be published as they are written."""
    overrides = {
        name: dataset.model_copy(update={"spec": dataset.spec.model_copy(update={"burst_buffer_pool": None})})
        for name, dataset in state.origins.datasets.items()
        if dataset.spec.burst_buffer_pool and dataset.spec.burst_buffer_pool not in live
    }
    for name, old in state.published.datasets.items() if state.published else ():
        seen = live.get(old.spec.burst_buffer_pool or "")
        if seen and seen.holds(name) and (kept := held_back(old, state.origins.datasets.get(name))):
            overrides[name] = kept
    return overrides


async def _plan_pool(
    state: NamespaceState, seen: _Seen, datasets: dict[str, DatasetConfig], read_cache: ReadCache, plan: PoolsPlan
) -> None:
    pool, summary, layout = seen.pool, seen.summary, seen.summary.layout
    name, count = workload_name(pool.name), shard_count(layout, pool.spec)
    sets = await read_cache.find(kinds.STATEFUL_SET, names.MANAGED)
    workload = next((one for one in sets if one["metadata"]["name"] == name), None)
    journaled = pool.spec.mode == "ALW" or any(member.durable for member in layout.members)
    claim = _claim_of(workload) if workload else manifests.journal_claim(pool) if journaled else None

    # A StatefulSet's claims cannot change. It is left out, and so deleted, to be made anew by a later pass.
    if (claim is not None) == journaled or seen.fault:
        used = [one for one in datasets.values() if one.spec.burst_buffer_pool == pool.name and one.root]
        mounted = {one.spec.origin.pvc.claim_name for one in used if one.spec.origin.pvc}
        writable = [one for one in mounted if state.origins.claims.get(one, True)]
        plan.manifests.append(manifests.stateful_set(state, pool, count, claim, writable))
    if workload and not seen.fault and layout.members:
        await seen.claims.release(max(count, workload["spec"]["replicas"]) if claim or journaled else 0)
    if layout.members:
        await seen.claims.retain()

    spare = layout.protected and summary.backlog().oldest_seconds < _OVERDUE_SECONDS and not summary.refused
    plan.manifests.append(manifests.service(state, pool.name))
    plan.manifests.append(manifests.disruption_budget(state, pool.name, spare))
    plan.manifests.append(manifests.network_policy(state, pool.name))
    shards = manifests.addresses(state.namespace, pool.name, count)
    plan.config[pool.name] = PoolConfig(spec=pool.spec, shards=shards, layout=layout, closing=pool.deleting)
    if seen.fault:
        plan.reports[pool.name] = Report(Verdict(False, Reason.INVALID_SPEC, seen.fault), held=True)
    else:
        pods = await read_cache.find(kinds.POD, names.MANAGED)
        verdict = workload_verdict(workload, pods, name, await read_refusal(read_cache, workload, pods))
        plan.reports[pool.name] = pool_status.report(pool, summary, verdict)


def _claim_of(workload: Manifest) -> Manifest | None:
    templates = workload["spec"].get("volumeClaimTemplates")
    claim: Manifest | None = templates[0]["spec"] if templates else None
    return claim
