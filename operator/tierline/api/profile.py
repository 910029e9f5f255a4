"""SchedulingProfile: how opted-in pods are placed."""

from typing import Annotated, Literal

from pydantic import Field

from tierline.api.rules import DurationRange, Rule, Spec, as_written
from tierline.api.status import Status
from tierline.api.texts import LabelKey
from tierline.api.units import Duration

Placement = Literal["Extender", "Affinity"]
Injection = Literal["agent", "direct", "none"]


class Prefetch(Spec):
    enabled: bool = True
    """Load a job's input onto the chosen nodes ahead of its pods."""
    delay: bool = True
    """Hold the first pods back, within `maxWait`, when that makes the whole job end sooner."""


class SchedulingProfileSpec(Spec):
    placement: Placement = "Extender"
    """`Extender` uses Tierline's own kube-scheduler. `Affinity` gives the default one a preferred node."""
    rack_label: LabelKey = "topology.kubernetes.io/zone"
    """The node label whose value is the rack."""
    rack_cost: float = Field(default=40, ge=0, le=1_000_000)
    """The cost of a byte cached on another node of the rack, where one in local memory costs 1."""
    remote_cost: float = Field(default=100, ge=0, le=1_000_000)
    """The cost of a byte from anywhere else."""
    batch_window: Annotated[Duration, DurationRange("0s", "10m")] = as_written("500ms")
    """How long pods are gathered to be placed together."""
    max_wait: Annotated[Duration, DurationRange("0s", "1h")] = as_written("10s")
    """The longest that a pod is held before it goes to a scheduler."""
    prefetch: Prefetch = as_written({})
    """Loading input ahead of the pods."""
    inject: Injection = "agent"
    """How pods reach the cache: by an `agent` sidecar, `direct` with Tierline's keys, or `none`. Annotations win."""

    rules = (
        Rule(
            "rackCost",
            "must not be more than remoteCost",
            "self.rackCost <= self.remoteCost",
            lambda profile: profile.rack_cost <= profile.remote_cost,
        ),
    )


class SchedulingProfileStatus(Status):
    placement: Placement | None = None
    """How a new pod is placed now."""
