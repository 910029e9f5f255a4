"""The file that `tierline plan schedule` reads."""

from collections import Counter
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from tierline.api.base import Model
from tierline.cli.files import Name
from tierline.cli.snapshots import numbers
from tierline.policy.locality import Costs


def _amount(value: float) -> float:
    if not (value == 0 or 1e-30 <= value <= 1e30):
        raise ValueError("Input should be 0, or a positive number from 1e-30 to 1e30")
    return value


Amount = Annotated[int | float, BeforeValidator(numbers.number), AfterValidator(_amount)]
Size = Annotated[int | float, BeforeValidator(numbers.size), AfterValidator(_amount)]


class NodeEntry(Model):
    name: Name
    rack: Name = ""
    slots: Annotated[int, Field(ge=0), BeforeValidator(numbers.number)]


class BlockEntry(Model):
    size: Size
    locations: dict[Name, Amount] = Field(default_factory=dict)


class TaskEntry(Model):
    name: Name
    blocks: list[BlockEntry] = Field(default_factory=list)


class Snapshot(Model):
    rack_cost: Amount = Costs().rack
    remote_cost: Amount = Costs().remote
    nodes: list[NodeEntry]
    tasks: list[TaskEntry]

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        for kind, entries in (("nodes", self.nodes), ("tasks", self.tasks)):
            for name, count in Counter(entry.name for entry in entries).most_common(1):
                if count > 1:
                    raise ValueError(f"{count} {kind} are named {name!r}")
        return self
