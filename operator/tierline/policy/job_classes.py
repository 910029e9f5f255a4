"""Tells jobs whose disk use passes from jobs whose disk use stays, and says where each should write."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from tierline.api.tier import CacheTierSpec

DiskUse = Literal["temporary", "permanent"]

# A class is temporary if it leaves behind less than this share of its peak.
BETA = 0.1


def classify(peak: int, remaining: int) -> DiskUse:
    return "temporary" if remaining < BETA * peak else "permanent"


def tier_order(tiers: Mapping[str, CacheTierSpec], permanent: bool) -> list[str]:
    """The fastest disk first, or for permanent data the slowest. Memory serves input better, so it comes last."""

    def rank(name: str) -> tuple[bool, float, str]:
        return tiers[name].medium == "Memory", -tiers[name].score if permanent else tiers[name].score, name

    return sorted(tiers, key=rank)


@dataclass
class JobMeter:
    """One run's disk use, from samples that each node takes by itself. Scratch goes with the job; output stays."""

    peak: int = 0
    node_peak: int = 0
    _latest: dict[str, int] = field(default_factory=dict)
    _output: dict[str, int] = field(default_factory=dict)

    def sample(self, node: str, pods: Iterable[tuple[int, int]]) -> None:
        """For each of the job's pods there: the most that it used since the last sample, and its output so far."""
        use, output = map(sum, zip((0, 0), *pods, strict=True))
        self._latest[node], self._output[node] = use, output
        self.peak = max(self.peak, sum(self._latest.values()))
        self.node_peak = max(self.node_peak, use)

    @property
    def remaining(self) -> int:
        return sum(self._output.values())
