"""Gives a namespace back the journals of a pool that was abandoned, so that a new pool of that name flushes them."""

import asyncio
import re

from tierline.controller.manifests.pool import JOURNAL, marks
from tierline.controller.pools.state import workload_name
from tierline.kube.client import Kube
from tierline.kube.kinds import NAMESPACE, POOL, PV, PVC, Manifest

_BIND_SECONDS = 120


async def recover_journals(kube: Kube, namespace: str, pool: str, only: list[str]) -> dict[str, str]:
    """The volumes by their claims' names, once all are bound. It can be run again after any failure."""
    if not await kube.get(NAMESPACE, None, namespace):
        raise ValueError(f"there is no namespace {namespace}; make it again first")
    if await kube.get(POOL, namespace, pool):
        raise ValueError(f"the pool {pool} exists; its earlier journals must be bound before it is made, so delete it")
    volumes = journals_among(await kube.find(PV, None), namespace, pool, only)
    claims = {name: await kube.get(PVC, namespace, name) for name in volumes}
    for name, claim in claims.items():
        if claim and claim["spec"].get("volumeName") != volumes[name]["metadata"]["name"]:
            raise ValueError(f"the claim {name} exists, and is for another volume; nothing was changed")
    for name, volume in volumes.items():
        if not claims[name]:
            unbound = {"spec": {"claimRef": {"uid": None, "resourceVersion": None}}}
            await kube.patch(PV, None, volume["metadata"]["name"], unbound)
            await kube.create(_claim_for(volume, pool))
    try:
        async with asyncio.timeout(_BIND_SECONDS):
            for name in volumes:
                while (await kube.get(PVC, namespace, name) or {}).get("status", {}).get("phase") != "Bound":
                    await asyncio.sleep(0.5)
    except TimeoutError:
        raise OSError(f"the claim {name} is not bound after {_BIND_SECONDS} s; its Events say why") from None
    return {name: volume["metadata"]["name"] for name, volume in volumes.items()}


def journals_among(volumes: list[Manifest], namespace: str, pool: str, only: list[str]) -> dict[str, Manifest]:
    """By the name of the claim that each had."""
    pattern = re.compile(re.escape(f"{JOURNAL}-{workload_name(pool)}-") + r"\d+")
    found: dict[str, Manifest] = {}
    for volume in volumes:
        name, claim = volume["metadata"]["name"], volume["spec"].get("claimRef", {})
        if claim.get("namespace") != namespace or not pattern.fullmatch(claim["name"]) or (only and name not in only):
            continue
        if other := found.get(claim["name"]):
            both = f"{other['metadata']['name']} and {name}"
            raise ValueError(f"{both} were both {claim['name']}; name the volumes of one pool with --volume")
        found[claim["name"]] = volume
    if strangers := set(only) - {volume["metadata"]["name"] for volume in found.values()}:
        raise ValueError(f"{min(strangers)} is no journal of the pool {pool} in the namespace {namespace}")
    if not found:
        raise ValueError(f"no volume is left of a pool {pool} in the namespace {namespace}")
    return dict(sorted(found.items()))


def _claim_for(volume: Manifest, pool: str) -> Manifest:
    spec, former = volume["spec"], volume["spec"]["claimRef"]
    return {
        "apiVersion": PVC.api_version,
        "kind": PVC.name,
        "metadata": {"name": former["name"], "namespace": former["namespace"], "labels": marks(pool)},
        "spec": {
            "volumeName": volume["metadata"]["name"],
            "storageClassName": spec.get("storageClassName", ""),
            "accessModes": spec["accessModes"],
            "resources": {"requests": {"storage": spec["capacity"]["storage"]}},
        },
    }
