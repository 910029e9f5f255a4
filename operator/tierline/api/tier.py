"""CacheTier: memory or a disk that each selected node gives to the cache."""

from typing import Any, Literal

from pydantic import Field

from tierline.api.base import Model
from tierline.api.units import Size, parse_size

Medium = Literal["Memory", "SSD", "HDD"]
EvictionPolicy = Literal["Adaptive", "MpCache", "LRU", "LFU"]
DEFAULT_BANDWIDTH = {"Memory": parse_size("3200Mi"), "SSD": parse_size("400Mi"), "HDD": parse_size("160Mi")}


class Volume(Model):
    host_path: str | None = None
    storage_class_name: str | None = None


class ScratchShares(Model):
    reserved: float = 0.1
    pool: float = 0.5
    guard: float = 0.5


class CacheTierSpec(Model):
    medium: Medium
    capacity: Size
    volume: Volume | None = None
    node_selector: dict[str, str] = Field(default_factory=dict)
    tolerations: list[dict[str, Any]] = Field(default_factory=list)
    bandwidth: Size | None = None
    policy: EvictionPolicy = "Adaptive"
    scratch: ScratchShares = ScratchShares()
    zoned: bool = False

    @property
    def bytes_per_second(self) -> int:
        return self.bandwidth or DEFAULT_BANDWIDTH[self.medium]

    @property
    def score(self) -> float:
        """The cost of reading a byte here, where default memory costs 1."""
        return DEFAULT_BANDWIDTH["Memory"] / self.bytes_per_second
