"""The file that `tierline plan replicate` reads."""

from collections import Counter
from typing import Annotated, Self

from pydantic import BeforeValidator, ConfigDict, Field, field_validator, model_validator

from tierline.api.base import Model
from tierline.api.replication import ReplicationPolicySpec
from tierline.cli.files import Name
from tierline.cli.snapshots import numbers
from tierline.policy.replication.problem import Problem

_BOUNDS = Field(ge=0, le=1e30, allow_inf_nan=False)
Amount = Annotated[float, _BOUNDS, BeforeValidator(numbers.share)]
Room = Annotated[float, _BOUNDS, BeforeValidator(numbers.size)]


class NodeEntry(Model):
    name: Name
    capacity: Room


class FileEntry(Model):
    name: Name
    size: Room
    popularity: Amount


class Snapshot(ReplicationPolicySpec):
    model_config = ConfigDict(strict=False)

    nodes: list[NodeEntry]
    files: list[FileEntry]
    dependencies: list[tuple[Name, Name, Amount]] = Field(default_factory=list)
    # Where the files are today, as an earlier plan gave it.
    placement: dict[Name, list[Name]] = Field(default_factory=dict)

    @field_validator("extra_storage", "load_imbalance", mode="before")
    @classmethod
    def _as_typed(cls, value: object) -> float:
        return numbers.share(value)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        nodes, files = Counter(node.name for node in self.nodes), Counter(file.name for file in self.files)
        for kind, names in (("nodes", nodes), ("files", files)):
            if repeated := [name for name, count in names.items() if count > 1]:
                raise ValueError(f"more than one of the {kind} is named {repeated[0]!r}")
        for field, kind, known, used in (
            ("dependencies", "file", files, (name for pair in self.dependencies for name in pair[:2])),
            ("placement", "file", files, self.placement),
            ("placement", "node", nodes, (name for held in self.placement.values() for name in held)),
        ):
            if unknown := [name for name in used if name not in known]:
                raise ValueError(f"{field}: there is no {kind} named {unknown[0]!r}")
        if self.min_replicas > len(nodes):
            raise ValueError(f"minReplicas is {self.min_replicas}, but there are only {len(nodes)} nodes")
        return self

    def problem(self) -> Problem:
        nodes = {node.name: at for at, node in enumerate(self.nodes)}
        files = {file.name: at for at, file in enumerate(self.files)}
        return Problem(
            strategy=self.strategy,
            min_replicas=self.min_replicas,
            max_replicas=self.max_replicas,
            extra_storage=self.extra_storage,
            load_imbalance=self.load_imbalance,
            capacities=[node.capacity for node in self.nodes],
            sizes=[file.size for file in self.files],
            popularity=[file.popularity for file in self.files],
            dependencies=[(files[a], files[b], weight) for a, b, weight in self.dependencies],
            current=[sorted({nodes[node] for node in self.placement.get(file, ())}) for file in files],
        )
