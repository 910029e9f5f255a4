"""Makes a namespace's objects what they should be, and writes nothing when they already are."""

import logging
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from tierline.api import names
from tierline.controller.metrics import WRITES
from tierline.controller.reconcile.read_cache import ReadCache
from tierline.kube import kinds
from tierline.kube.client import FIELD_MANAGER, Kube, KubeError
from tierline.kube.kinds import Kind, Manifest, kind_of

log = logging.getLogger(__name__)

# Found by their label. Workloads come first, so that they are deleted before what they need.
LISTED_KINDS = (
    kinds.DAEMON_SET,
    kinds.DEPLOYMENT,
    kinds.STATEFUL_SET,
    kinds.SERVICE,
    kinds.DISRUPTION_BUDGET,
    kinds.NETWORK_POLICY,
    kinds.ROLE_BINDING,
    kinds.ROLE,
    kinds.SERVICE_ACCOUNT,
)
# Found by their names, and read again this often.
NAMED = (
    (kinds.SECRET, names.CONFIG_SECRET),
    (kinds.SECRET, names.BUFFER_AUTH_SECRET),
    (kinds.SECRET, names.PULL_SECRET),
    (kinds.SECRET, names.KEY_SECRET),
    *((kinds.CONFIG_MAP, name) for name in names.LEARNED_CONFIGMAPS),
)
NAMED_SECONDS = 5.0
_RETRY_SECONDS = 10.0

Identity = tuple[Kind, str]


@dataclass(frozen=True)
class _Attempt:
    manifest: Manifest
    # The object as the attempt left it.
    version: object
    refusal: str | None = None
    at: float = field(default_factory=time.monotonic)


def identity(manifest: Manifest) -> Identity:
    return kind_of(manifest), manifest["metadata"]["name"]


class Applier:
    """An object is applied again when its manifest has changed, or when anyone else has changed the object."""

    def __init__(self, kube: Kube, read_cache: ReadCache, namespace: str) -> None:
        self._kube, self._read_cache, self._namespace = kube, read_cache, namespace
        self._attempts: dict[Identity, _Attempt] = {}

    async def apply(self, manifest: Manifest) -> str | None:
        """Returns why it was refused, if it was."""
        kind, name = identity(manifest)
        live = await self.live(kind, name)
        last = self._attempts.get((kind, name))
        same = last and (last.manifest, last.version) == (manifest, _version(live))
        if last and same and (last.refusal is None or time.monotonic() - last.at < _RETRY_SECONDS):
            return last.refusal
        try:
            attempt = _Attempt(manifest, _version(await self._write(manifest, live)))
        except KubeError as error:
            if error.status == 0 or error.status >= 500:
                raise
            attempt = _Attempt(manifest, _version(live), f"{kind.name} {name}: {error}")
            if not last or last.refusal != attempt.refusal:
                log.warning("%s: %s", self._namespace, attempt.refusal)
        self._attempts[kind, name] = attempt
        self._read_cache.forget(kind)
        return attempt.refusal

    async def prune(self, keep: Collection[Identity]) -> None:
        """Delete all else that the operator made. What no list would find again goes first."""
        named = [await self.live(kind, name) for kind, name in NAMED if (kind, name) not in keep]
        await self._delete(one for one in named if one and _is_ours(one))
        for kind in LISTED_KINDS:
            await self._delete(
                one for one in await self._read_cache.find(kind, names.MANAGED) if identity(one) not in keep
            )

    async def live(self, kind: Kind, name: str) -> Manifest | None:
        if kind not in LISTED_KINDS:
            return await self._read_cache.get(kind, name, NAMED_SECONDS)
        return next(
            (one for one in await self._read_cache.find(kind, names.MANAGED) if one["metadata"]["name"] == name), None
        )

    async def _write(self, manifest: Manifest, live: Manifest | None) -> Manifest:
        kind, name = identity(manifest)
        existing = live or await self._kube.get(kind, self._namespace, name)
        if existing and not _is_ours(existing):
            raise KubeError(409, "an object of that name exists and is not Tierline's; rename or delete it")
        WRITES.labels("apply").inc()
        return await self._kube.apply(manifest)

    async def _delete(self, objects: Iterable[Manifest]) -> None:
        for one in objects:
            if "deletionTimestamp" not in one["metadata"]:
                kind, name = identity(one)
                log.info("%s: deleting the %s %s", self._namespace, kind.name, name)
                WRITES.labels("delete").inc()
                await self._kube.delete(kind, self._namespace, name)
                self._attempts.pop((kind, name), None)
                self._read_cache.forget(kind)


def _is_ours(live: Manifest) -> bool:
    """Even if someone has taken the label off."""
    meta = live["metadata"]
    labelled = meta.get("labels", {}).get(names.MANAGED_BY_LABEL) == "tierline"
    return labelled or any(entry.get("manager") == FIELD_MANAGER for entry in meta.get("managedFields", []))


def _version(live: Manifest | None) -> object:
    """Changes with all but a workload's status and the learned state's entries."""
    if live is None:
        return None
    meta = live["metadata"]
    return meta["uid"], None if live["kind"] == kinds.CONFIG_MAP.name else meta.get(
        "generation", meta["resourceVersion"]
    )
