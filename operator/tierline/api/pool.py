"""BurstBufferPool: Memcached servers that absorb writes."""

from typing import Literal

from pydantic import Field

from tierline.api.base import Model
from tierline.api.units import Duration, Size

Mode = Literal["ALW", "ADW", "BLD"]


class Journal(Model):
    capacity: Size = Field(default="10Gi")
    storage_class_name: str | None = None


class BurstBufferPoolSpec(Model):
    mode: Mode
    memory: Size
    replicas: int = 2
    journal: Journal = Journal()
    ram_threshold: Size = Field(default="256Mi")
    sweep_interval: Duration = Field(default="5m")
