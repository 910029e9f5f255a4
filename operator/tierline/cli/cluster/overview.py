"""A namespace at a glance, as the document that `tierline status -o json` prints."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tierline.cli.standalone.served import reach_served
from tierline.kube import kinds
from tierline.kube.client import Kube, KubeError
from tierline.kube.conditions import condition
from tierline.kube.daemon_proxy import proxy_to
from tierline.kube.kinds import Manifest
from tierline.messages import master
from tierline.messages.scratch import SCRATCH_STATUS, JobClass, ScratchStatus
from tierline.rpc.calls import Call, Empty, Reply, Request
from tierline.store import StoreError

Document = dict[str, Any]

_NAMESPACES_AT_ONCE = 8


async def read_resources(kube: Kube, namespace: str | None) -> list[Manifest]:
    try:
        lists = await asyncio.gather(*(kube.find(kind, namespace) for kind in kinds.RESOURCE_KINDS))
    except KubeError as error:
        if error.status == 404:
            raise KubeError(404, "Tierline's CRDs are not in this cluster; install the chart") from error
        raise
    return [resource for found in lists for resource in found]


async def ask_master(kube: Kube, namespace: str, method: Call[Request, Reply], request: Request) -> Reply | str:
    """Its reply, or why there is none."""
    try:
        async with proxy_to(kube, namespace) as daemons:
            return await daemons.rpc.call(daemons.master, method, request, timeout=5)
    except (KubeError, StoreError) as error:
        return str(error)


async def collect(kube: Kube, namespace: str) -> Document:
    resources = await read_resources(kube, namespace)
    if not resources:
        raise ValueError(f"there is no Tierline resource in the namespace {namespace}; apply a CacheTier, or pass -n")
    return await _collect(kube, namespace, resources)


async def collect_all(kube: Kube) -> Document:
    found, turns = defaultdict(list), asyncio.Semaphore(_NAMESPACES_AT_ONCE)
    for resource in await read_resources(kube, None):
        found[resource["metadata"]["namespace"]].append(resource)

    async def one(namespace: str) -> Document:
        async with turns:
            return await _collect(kube, namespace, found[namespace])

    namespaces = await asyncio.gather(*map(one, sorted(found)))
    return {"healthy": all(seen["healthy"] for seen in namespaces), "namespaces": namespaces}


async def _collect(kube: Kube, namespace: str, resources: list[Manifest]) -> Document:
    if all(one["kind"] in (kinds.POLICY.name, kinds.PROFILE.name) for one in resources):
        return overview(namespace, resources, None, None)
    cache, scratch = await asyncio.gather(
        ask_master(kube, namespace, master.STATUS, master.StatusQuery()),
        ask_master(kube, namespace, SCRATCH_STATUS, Empty()),
    )
    return overview(namespace, resources, cache, scratch if isinstance(scratch, ScratchStatus) else None)


async def collect_served(state: Path) -> Document:
    async with reach_served(state) as served:
        cache = await served.rpc.call(served.master, master.STATUS, master.StatusQuery())
        scratch = await served.rpc.call(served.master, SCRATCH_STATUS, Empty())
        return overview(served.namespace, await served.resources(), cache, scratch)


def overview(
    namespace: str, resources: list[Manifest], answer: master.Status | str | None, scratch: ScratchStatus | None
) -> Document:
    """The master's figures where it answered, and else the last that the operator wrote."""
    cache = answer if isinstance(answer, master.Status) else master.Status([], {}, {})

    def entries(kind: kinds.Kind) -> Iterable[tuple[Document, Manifest, Manifest]]:
        return ((readiness(one), one["spec"], one.get("status", {})) for one in resources if one["kind"] == kind.name)

    states = [(one["kind"], readiness(one)) for one in resources]
    problems = [f"{kind} {state['name']}: {state['message']}" for kind, state in states if not state["ready"]]
    if isinstance(answer, str):
        problems.append(f"the master cannot be asked, so figures may be old or missing: {answer}")
    return {
        "namespace": namespace,
        "healthy": not problems,
        "problems": problems,
        "tiers": [
            state | _tier(spec, status, cache.tiers.get(state["name"])) for state, spec, status in entries(kinds.TIER)
        ],
        "nodes": [_node(slave, cache) for slave in sorted(cache.slaves, key=lambda slave: slave.node)],
        "datasets": [
            state | _dataset(spec, status, cache.datasets.get(state["name"]))
            for state, spec, status in entries(kinds.DATASET)
        ],
        "pools": [
            state | {"mode": spec["mode"]} | _pick(status, *_POOL_FIELDS) for state, spec, status in entries(kinds.POOL)
        ],
        "replication": [
            state | {"strategy": spec["strategy"]} | _pick(status, *_POLICY_FIELDS)
            for state, spec, status in entries(kinds.POLICY)
        ],
        "profiles": [state | _pick(status, "placement") for state, _, status in entries(kinds.PROFILE)],
        "reads": _reads(cache.traffic),
        "prefetch": {
            "fetchedBytes": cache.prefetched.fetched,
            "usedBytes": cache.prefetched.used,
            "wastedBytes": cache.prefetched.wasted,
        },
        "jobs": list(map(_job, cache.jobs)),
        "scratch": {"objects": scratch.objects, "bytes": scratch.size} if scratch else None,
        "jobClasses": [_job_class(one) for one in reversed(scratch.classes)] if scratch else [],
    }


_POOL_FIELDS = ("shards", "readyShards", "unflushedBytes", "unflushedObjects", "oldestUnflushed", "refused")
_POLICY_FIELDS = ("files", "plannedReplicas", "presentReplicas", "remoteShare", "movedBytes")


def readiness(resource: Manifest) -> Document:
    meta = resource["metadata"]
    ready = condition(resource, "Ready")
    if ready.get("observedGeneration") != meta["generation"]:
        ready = {"status": "Unknown", "reason": "Unseen", "message": "the operator has not acted on it yet"}
    return {"name": meta["name"], "ready": ready["status"] == "True", **_pick(ready, "reason", "message")}


def _pick(source: Manifest, *fields: str) -> Document:
    return {field: source.get(field) for field in fields}


def _tier(spec: Manifest, status: Manifest, live: master.TierStatus | None) -> Document:
    figures = {"medium": spec["medium"], **_pick(status, "readyNodes", "capacityBytes", "usedBytes", "scratchBytes")}
    return figures | ({"usedBytes": live.used, "scratchBytes": live.scratch} if live else {})


def _node(slave: master.Slave, cache: master.Status) -> Document:
    tiers = {
        name: {"roomBytes": room.capacity, "usedBytes": room.used, "scratchBytes": room.scratch}
        for name, room in slave.tiers.items()
    }
    return {"name": slave.node, "tiers": tiers, "reads": _reads(cache.nodes.get(slave.node, master.Traffic()))}


def _dataset(spec: Manifest, status: Manifest, live: master.DatasetStatus | None) -> Document:
    stored = _pick(status, "cachedBytes", "cachedObjects", "totalBytes", "originBytes", "unflushedBytes", "warm")
    figures = {"access": spec["access"], **stored, "cachedShare": None, "reads": None}
    if live:
        figures |= {
            "cachedBytes": live.cached_bytes,
            "cachedObjects": live.cached_objects,
            "totalBytes": live.total_bytes if live.counted else None,
            "originBytes": live.origin_bytes,
            "cachedShare": live.cached_share,
            "reads": _reads(live.traffic),
        }
    return figures


def _job(job: master.JobStatus) -> Document:
    return {
        "name": job.name,
        "uid": job.uid,
        "reads": _reads(job.traffic),
        "bypassedBytes": job.origin.bypassed_bytes,
        "originRequests": job.origin.requests,
        "originWaitSeconds": job.origin.wait_seconds,
        "checkSeconds": job.origin.check_seconds,
        "heldUpByChecks": job.is_held_up_by_checks,
    }


def _job_class(one: JobClass) -> Document:
    sizes = {"peakBytes": one.peak, "remainingBytes": one.remaining}
    return {"name": one.name, "diskUse": one.use, "overridden": one.overridden, **sizes, "runs": one.runs}


def _reads(traffic: master.Traffic) -> Document:
    return {
        "bytes": traffic.total,
        "localBytes": traffic.local,
        "peerBytes": traffic.peer,
        "bufferBytes": traffic.buffer,
        "originBytes": traffic.origin,
        "hitRatio": traffic.hit_ratio,
        "localRatio": traffic.local_ratio,
    }
