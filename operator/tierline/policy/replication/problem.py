"""The planner's question and its answer. Files and nodes are known by their positions."""

from collections.abc import Iterable, Sequence

from msgspec import Struct

Dependency = tuple[int, int, float]
Placement = list[list[int]]


class Problem(Struct, frozen=True, kw_only=True):
    # Not the API's own type, whose import would take longer than most plans.
    strategy: str
    min_replicas: int
    max_replicas: int
    extra_storage: float
    load_imbalance: float
    capacities: list[float]
    sizes: list[float]
    popularity: list[float]
    dependencies: list[Dependency]
    # Each file's nodes today. Empty if nothing has been placed.
    current: Placement = []
    # `current` is an earlier plan and the figures are noisy, so change it only for a clear gain.
    steady: bool = False

    @property
    def load_limit(self) -> float:
        return (1 + self.load_imbalance) * sum(self.popularity) / len(self.capacities)


class Plan(Struct, frozen=True):
    placement: Placement
    remote_share: float
    # The busiest node's load over the limit. Above 1, no placement that meets the limit was found.
    peak_load: float
    # Files for whose `min_replicas` there was no room.
    short: list[int]

    @property
    def overload(self) -> str | None:
        if self.peak_load <= 1 + 1e-9:
            return None
        return (
            f"no placement within loadImbalance was found; in the least overloaded one, "
            f"the busiest node is {self.peak_load - 1:.1%} over the limit"
        )


def remote_share(placement: Sequence[Iterable[int]], dependencies: Sequence[Dependency]) -> float:
    """The share of dependency between files that have no node in common."""
    masks = [sum(1 << node for node in nodes) for nodes in placement]
    total = sum(weight for _, _, weight in dependencies)
    return sum(weight for a, b, weight in dependencies if not masks[a] & masks[b]) / total if total else 0.0
