"""The journals' claims. Their volumes are set to outlive the namespace, until they are known to be empty."""

from collections.abc import Iterable

from tierline.api import names
from tierline.controller.manifests.pool import JOURNAL, POOL_LABEL
from tierline.controller.pools.state import workload_name
from tierline.controller.reconcile.read_cache import ReadCache
from tierline.kube.client import Kube
from tierline.kube.kinds import PV, PVC, Manifest

# On a volume, the policy that it had; on a claim, that its volume has been seen to.
_RECLAIM = f"{names.GROUP}/reclaim-policy"
_BOUND_BY_KUBERNETES = "pv.kubernetes.io/bound-by-controller"


class Claims:
    def __init__(self, kube: Kube, read_cache: ReadCache, pool: str, found: Iterable[Manifest]) -> None:
        self._kube, self._read_cache = kube, read_cache
        prefix = f"{JOURNAL}-{workload_name(pool)}-"
        self.by_ordinal = {
            int(ordinal): claim
            for claim in found
            if "deletionTimestamp" not in (meta := claim["metadata"])
            and meta["labels"].get(POOL_LABEL) == pool
            and (ordinal := meta["name"].removeprefix(prefix)).isdigit()
        }

    def inherited(self, pool_created: str) -> list[int]:
        """The ordinals of those that the pool did not make: they are older, or were bound to a volume by hand."""
        return [
            ordinal
            for ordinal, claim in self.by_ordinal.items()
            if claim["metadata"]["creationTimestamp"] < pool_created
            or (
                claim["spec"].get("volumeName") and _BOUND_BY_KUBERNETES not in claim["metadata"].get("annotations", {})
            )
        ]

    async def retain(self) -> None:
        for claim in self.by_ordinal.values():
            meta = claim["metadata"]
            if _RECLAIM in meta.get("annotations", {}) or not (volume := await self._volume(claim)):
                continue
            policy = volume["metadata"].get("annotations", {}).get(_RECLAIM)
            await self._set_policy(volume, "Retain", policy or volume["spec"]["persistentVolumeReclaimPolicy"])
            await self._kube.patch(
                PVC, meta["namespace"], meta["name"], {"metadata": {"annotations": {_RECLAIM: "Retain"}}}
            )
            self._read_cache.forget(PVC)

    async def release(self, first: int = 0, keep_volumes: bool = False) -> None:
        """Delete the claims from that ordinal on."""
        for ordinal in [ordinal for ordinal in self.by_ordinal if ordinal >= first]:
            claim = self.by_ordinal.pop(ordinal)
            volume = None if keep_volumes else await self._volume(claim)
            if volume and (policy := volume["metadata"].get("annotations", {}).get(_RECLAIM)):
                await self._set_policy(volume, policy, None)
            await self._kube.delete(PVC, claim["metadata"]["namespace"], claim["metadata"]["name"])
            self._read_cache.forget(PVC)

    async def _volume(self, claim: Manifest) -> Manifest | None:
        # Only a bound claim's word is good: anyone may write another namespace's volume into a claim of their own.
        bound = claim.get("status", {}).get("phase") == "Bound"
        return await self._kube.get(PV, None, claim["spec"]["volumeName"]) if bound else None

    async def _set_policy(self, volume: Manifest, policy: str, former: str | None) -> None:
        patch = {"metadata": {"annotations": {_RECLAIM: former}}, "spec": {"persistentVolumeReclaimPolicy": policy}}
        await self._kube.patch(PV, None, volume["metadata"]["name"], patch)
