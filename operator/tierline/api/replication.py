"""ReplicationPolicy: how many cached copies a Dataset's files get, and where."""

from typing import Annotated, Literal

from pydantic import Field

from tierline.api.rules import DurationRange, Rule, SizeRange, Spec, as_written
from tierline.api.status import Status
from tierline.api.units import Duration, Size

Strategy = Literal["DALM", "Popularity", "Uniform"]


class ReplicationPolicySpec(Spec):
    strategy: Strategy = "DALM"
    """`Popularity` copies hot files, `DALM` also keeps related ones together, and `Uniform` treats all alike."""
    min_replicas: int = Field(default=1, ge=1, le=1000)
    """The fewest cached copies of a file that has been read."""
    max_replicas: int = Field(default=3, ge=1, le=1000)
    """The most."""
    extra_storage: float = Field(default=0.2, ge=0, le=1000)
    """The room for copies beyond `minReplicas`, as a share of what those take."""
    load_imbalance: float = Field(default=0.2, ge=0, le=1000)
    """How far a node's load may be above the mean, as a share of it."""
    interval: Annotated[Duration, DurationRange("100ms", "168h")] = as_written("5m")
    """How often the plan is made again."""
    move_rate: Annotated[Size, SizeRange("1Ki")] = as_written("32Mi")
    """The bytes per second that each node copies to carry out the plan."""

    rules = (
        Rule(
            "minReplicas",
            "must not be more than maxReplicas",
            "self.minReplicas <= self.maxReplicas",
            lambda policy: policy.min_replicas <= policy.max_replicas,
        ),
    )


class ReplicationPolicyStatus(Status):
    files: int | None = None
    """The files in the plan."""
    planned_replicas: int | None = None
    """The copies that it calls for."""
    present_replicas: int | None = None
    """Those that are in place."""
    remote_share: float | None = None
    """The share of dependency between files that still crosses nodes, from 0 to 1."""
    moved_bytes: int | None = None
    """Bytes copied for it since the master started."""
    moved: str | None = None
    """`movedBytes` for people."""
