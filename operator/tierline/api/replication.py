"""ReplicationPolicy: how many cached copies a Dataset's files get, and where."""

from typing import Literal

from pydantic import Field

from tierline.api.base import Model
from tierline.api.units import Duration, Size

Strategy = Literal["DALM", "Popularity", "Uniform"]


class ReplicationPolicySpec(Model):
    strategy: Strategy = "DALM"
    min_replicas: int = 1
    max_replicas: int = 3
    extra_storage: float = 0.2
    load_imbalance: float = 0.2
    interval: Duration = Field(default="5m")
    move_rate: Size = Field(default="32Mi")
