"""What every resource's status has."""

from enum import StrEnum
from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from tierline.api.base import Model

Timestamp = Annotated[str, Field(json_schema_extra={"format": "date-time"})]


class Reason(StrEnum):
    """Why a condition is as it is. The API reference lists these with their meanings."""

    meaning: str

    def __new__(cls, value: str, meaning: str = "") -> "Reason":
        member = str.__new__(cls, value)
        member._value_, member.meaning = value, meaning
        return member

    READY = "Ready", "All is well."
    STARTING = "Starting", "A pod that it needs is missing or not ready; the message says which, and why."
    UPDATING = "Updating", "Its pods are being replaced, or have not yet taken up a change."
    POD_REFUSED = "PodRefused", "The API server refuses a pod that it needs; the message quotes it, and has the fix."
    UNSCHEDULABLE = "Unschedulable", "No node takes a pod that it needs; the message says why, and has the fix."
    APPLY_FAILED = "ApplyFailed", "The API server refused an object that the operator makes, or its name is taken."
    INVALID_SPEC = "InvalidSpec", "It was stored under other rules than the operator's; the message names the field."
    UNINSTALLED = "Uninstalled", "Tierline was removed from the cluster. Installing it again revives the resource."
    NO_NODES = "NoNodes", "The tier's selector and tolerations match no node."
    HOST_PATH_REFUSED = "HostPathRefused", "The tier's `hostPath` is not below a root that the chart's values allow."
    NEEDS_HOST_PATH = "NeedsHostPath", "The feature works only on a tier with a `hostPath`."
    TIER_FAILED = "TierFailed", "The tier's disk has failed or is full on some node, which goes on without it."
    NO_FIEMAP = "NoFiemap", "The file system cannot tell where its files lie, so the tier runs unzoned."
    NO_CACHE_TIER = "NoCacheTier", "No slave can serve it, since the namespace has no usable CacheTier."
    SECRET_INVALID = (
        "SecretInvalid",
        "The origin's Secret is missing, lacks one of its two keys, or has a bad `ca.crt`.",
    )
    STS_REFUSED = "StsRefused", "The role's STS is neither AWS's nor one that the chart's values allow."
    CLAIM_UNUSABLE = "ClaimUnusable", "The origin's claim is missing, unbound, or not mountable by many nodes."
    USER_CONFLICT = "UserConflict", "An older Dataset has the daemons run as another user or group."
    ORIGIN_UNREADABLE = "OriginUnreadable", "A slave tried the origin and failed; the message has the answer."
    REFERENCE_MISSING = "ReferenceMissing", "A pool, policy or tier that it names does not exist."
    POOL_NOT_READY = "PoolNotReady", "The Dataset's BurstBufferPool is not ready."
    UNFLUSHED = "Unflushed", "It waits for writes to reach the origin; the message says how much is left."
    UNCONFIRMED = "Unconfirmed", "It waits for a shard that cannot confirm that it is empty."
    NOT_ATTACHED = "NotAttached", "Writes wait for the origin until every cache-slave has heard of the pool."
    ORIGIN_REFUSES = (
        "OriginRefuses",
        "On `Flushing`, the origin keeps refusing an unflushed object. On `Buffering`, writes to an origin cannot be"
        " buffered, so they wait for it.",
    )
    NO_SECOND_COPY = "NoSecondCopy", "The pool cannot keep two copies on two nodes, so writes wait for the origin."
    NAME_SHADOWED = "NameShadowed", "The name of the origin's bucket is a Dataset's too, and means that Dataset."
    NAME_AMBIGUOUS = "NameAmbiguous", "Datasets at two endpoints cover the same keys of a bucket with this name."
    WARMING = "Warming", "A warm-up is under way."
    WARM = "Warm", "Reading all that `spec.warm` names needs no bytes from the origin."
    WARM_INCOMPLETE = "WarmIncomplete", "Some of what `spec.warm` names did not fit or could not be read."
    LIMIT_UNMET = "LimitUnmet", "The replication plan could not meet one of the policy's limits."
    SCHEDULER_AWAY = "SchedulerAway", "Tierline's kube-scheduler is not ready, so pods are placed by affinity."


class Observed(Model):
    """A newer operator may have written fields that this one does not know."""

    model_config = ConfigDict(extra="ignore", use_attribute_docstrings=True)


class Condition(Observed):
    type: str
    """`Ready`, or another aspect of the resource."""
    status: Literal["True", "False", "Unknown"]
    """Whether it holds."""
    reason: str
    """One word for why."""
    message: str = ""
    """The same for people."""
    observed_generation: int | None = None
    """The `metadata.generation` that it was judged from."""
    last_transition_time: Timestamp
    """When `status` last changed."""


class Status(Observed):
    observed_generation: int | None = None
    """The `metadata.generation` that the operator last acted on."""
    conditions: list[Condition] = Field(
        default_factory=list,
        json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]},
    )
    """`Ready` first."""
