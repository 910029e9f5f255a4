"""Whole resources, as people write them and as the API server returns them."""

import difflib
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import ConfigDict, Field, model_validator

from tierline.api.dataset import DatasetSpec, DatasetStatus
from tierline.api.names import GROUP, SCRATCH_BUCKET, VERSION
from tierline.api.pool import BurstBufferPoolSpec, BurstBufferPoolStatus
from tierline.api.profile import SchedulingProfileSpec, SchedulingProfileStatus
from tierline.api.replication import ReplicationPolicySpec, ReplicationPolicyStatus
from tierline.api.rules import Rule, Spec, as_written
from tierline.api.status import Status
from tierline.api.texts import DNS_LABEL, Name
from tierline.api.tier import CacheTierSpec, CacheTierStatus

API_VERSION = f"{GROUP}/{VERSION}"
_UNUSED_METADATA = frozenset(
    {"generateName", "managedFields", "ownerReferences", "selfLink", "deletionGracePeriodSeconds"}
)


class Column(NamedTuple):
    """A column of `kubectl get`. A wide one needs `-o wide`."""

    name: str
    path: str
    type: Literal["string", "integer", "number", "date"] = "string"
    wide: bool = False


class Metadata(Spec):
    model_config = ConfigDict(strict=False)

    name: Name
    namespace: str = ""
    labels: dict[str, str] = Field(default_factory=dict)
    annotations: dict[str, str] = Field(default_factory=dict)
    finalizers: list[str] = Field(default_factory=list)
    uid: str = ""
    generation: int = 0
    resource_version: str = ""
    # Text from the API server; YAML reads an unquoted time as a datetime.
    creation_timestamp: Any = ""
    deletion_timestamp: Any = None

    @model_validator(mode="before")
    @classmethod
    def _without_unused(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {name: value for name, value in given.items() if name not in _UNUSED_METADATA}


def _name_within(length: int) -> Rule:
    return Rule(
        "metadata.name",
        f"must be at most {length} characters long",
        f"size(self.metadata.name) <= {length}",
        lambda resource: len(resource.name) <= length,
    )


class Resource(Spec):
    """`status` is dropped on the way in: it is the operator's to write."""

    api_version: Literal["tierline.io/v1alpha1"] = "tierline.io/v1alpha1"
    kind: str
    metadata: Metadata

    plural: ClassVar[str]
    short_name: ClassVar[str]
    status_model: ClassVar[type[Status]]
    columns: ClassVar[tuple[Column, ...]]
    rules: ClassVar[tuple[Rule, ...]] = (_name_within(63),)

    @model_validator(mode="before")
    @classmethod
    def _without_status(cls, given: Any) -> Any:
        return {name: value for name, value in given.items() if name != "status"} if isinstance(given, dict) else given

    @property
    def name(self) -> str:
        return self.metadata.name

    @property
    def deleting(self) -> bool:
        return self.metadata.deletion_timestamp is not None

    def as_deleted(self) -> Self:
        return self.model_copy(update={"metadata": self.metadata.model_copy(update={"deletion_timestamp": "now"})})


class CacheTier(Resource):
    """Memory or a disk that each selected node gives to the namespace's cache."""

    kind: Literal["CacheTier"] = "CacheTier"
    spec: CacheTierSpec

    plural, short_name, status_model = "cachetiers", "tier", CacheTierStatus
    columns = (
        Column("Medium", ".spec.medium"),
        Column("Per-node", ".spec.capacity"),
        Column("Nodes", ".status.readyNodes", "integer"),
        Column("Used", ".status.used"),
        Column("Full", ".status.full"),
        Column("Policy", ".spec.policy", wide=True),
    )


class Dataset(Resource):
    """A bucket that pods see under the Dataset's name, and the origin behind it."""

    kind: Literal["Dataset"] = "Dataset"
    spec: DatasetSpec

    plural, short_name, status_model = "datasets", "dset", DatasetStatus
    columns = (
        Column("Access", ".spec.access"),
        Column("Cached", ".status.cached"),
        Column("Share", ".status.cachedShare"),
        Column("Hit-ratio", ".status.hitRatio"),
        Column("Local", ".status.localRatio", wide=True),
        Column("Pool", ".spec.burstBufferPool", wide=True),
        Column("Unflushed", ".status.unflushed", wide=True),
    )
    rules = (
        _name_within(63),
        Rule(
            "metadata.name",
            f"{SCRATCH_BUCKET} is reserved for jobs' temporary objects",
            f"self.metadata.name != '{SCRATCH_BUCKET}'",
            lambda dataset: dataset.name != SCRATCH_BUCKET,
        ),
    )


class BurstBufferPool(Resource):
    """Memcached servers that absorb the writes of the Datasets that name the pool."""

    kind: Literal["BurstBufferPool"] = "BurstBufferPool"
    spec: BurstBufferPoolSpec

    plural, short_name, status_model = "burstbufferpools", "bbp", BurstBufferPoolStatus
    columns = (
        Column("Mode", ".spec.mode"),
        Column("Memory", ".spec.memory"),
        Column("Shards", ".status.readyShards", "integer"),
        Column("Unflushed", ".status.unflushed"),
        Column("Oldest", ".status.oldestUnflushed", "date"),
    )
    # The name goes into those of a StatefulSet and its pods.
    rules = (
        _name_within(36),
        Rule(
            "metadata.name", DNS_LABEL.message, "!self.metadata.name.contains('.')", lambda pool: "." not in pool.name
        ),
    )


class ReplicationPolicy(Resource):
    """How many cached copies the files of the Datasets that name the policy get, and where."""

    kind: Literal["ReplicationPolicy"] = "ReplicationPolicy"
    spec: ReplicationPolicySpec = as_written({})

    plural, short_name, status_model = "replicationpolicies", "rpol", ReplicationPolicyStatus
    columns = (
        Column("Strategy", ".spec.strategy"),
        Column("Planned", ".status.plannedReplicas", "integer"),
        Column("Present", ".status.presentReplicas", "integer"),
        Column("Remote-share", ".status.remoteShare", "number"),
        Column("Moved", ".status.moved"),
    )


class SchedulingProfile(Resource):
    """How the pods that carry its name in the label `tierline.io/profile` are placed."""

    kind: Literal["SchedulingProfile"] = "SchedulingProfile"
    spec: SchedulingProfileSpec = as_written({})

    plural, short_name, status_model = "schedulingprofiles", "sprof", SchedulingProfileStatus
    columns = (
        Column("Placement", ".status.placement"),
        Column("Max-wait", ".spec.maxWait"),
        Column("Prefetch", ".spec.prefetch.enabled"),
    )


KINDS: dict[str, type[Resource]] = {
    model.__name__: model for model in (CacheTier, Dataset, BurstBufferPool, ReplicationPolicy, SchedulingProfile)
}


def unwrap(documents: list[Any]) -> list[dict[str, Any]]:
    """The objects of a file, with any `List` opened."""
    objects = []
    for document in documents:
        if isinstance(document, list):
            objects += unwrap(document)
        elif not isinstance(document, dict) or not isinstance(document.get("kind"), str):
            raise ValueError("each document must be a Kubernetes object, with apiVersion, kind and metadata")
        elif document["kind"].endswith("List") and isinstance(document.get("items") or [], list):
            objects += unwrap(document.get("items") or [])
        else:
            objects.append(document)
    return objects


def parse_resource(document: dict[str, Any]) -> Resource | None:
    """None for an object that is not Tierline's, such as a Secret. Raises `ValidationError` or `ValueError`."""
    kind, version = document["kind"], str(document.get("apiVersion") or "")
    if kind in KINDS:
        return KINDS[kind].model_validate({**document, "apiVersion": version}, by_name=False)
    if version.startswith(GROUP):
        close = difflib.get_close_matches(kind, KINDS, 1)
        raise ValueError(
            f"kind: there is no {kind}; " + (f"did you mean {close[0]}?" if close else f"use {', '.join(KINDS)}")
        )
    return None
