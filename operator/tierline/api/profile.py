"""SchedulingProfile: how opted-in pods are placed."""

from typing import Literal

from pydantic import Field

from tierline.api.base import Model
from tierline.api.units import Duration


class Prefetch(Model):
    enabled: bool = True
    delay: bool = True


class SchedulingProfileSpec(Model):
    placement: Literal["Extender", "Affinity"] = "Extender"
    rack_label: str = "topology.kubernetes.io/zone"
    rack_cost: float = 40
    remote_cost: float = 100
    batch_window: Duration = Field(default="500ms")
    max_wait: Duration = Field(default="10s")
    prefetch: Prefetch = Prefetch()
