"""The file that `tierline plan prefetch` reads."""

from collections import Counter
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from tierline.api.base import Model
from tierline.api.tier import DEFAULT_BANDWIDTH
from tierline.cli.files import Name
from tierline.cli.snapshots import numbers
from tierline.policy.job_model import Device
from tierline.policy.prefetch import Block, Cluster, Job, Task, Tier
from tierline.policy.timings import Timing

Bytes = Annotated[int, Field(ge=0, le=2**60), BeforeValidator(numbers.byte_count)]
Rate = Annotated[int, Field(gt=0, le=2**60), BeforeValidator(numbers.rate)]
Seconds = Annotated[float, Field(le=1e9), BeforeValidator(numbers.duration)]
CpuSeconds = Annotated[float, Field(le=1e9), BeforeValidator(numbers.cpu_time)]


class OriginEntry(Model):
    bandwidth: Rate = Field(default="25Mi", validate_default=True)
    stream_bandwidth: Rate | None = None


class NodeEntry(Model):
    name: Name
    slots: Annotated[int, Field(ge=0), BeforeValidator(numbers.number)] = 1
    room: dict[Name, Bytes] = Field(default_factory=dict)


class BlockEntry(Model):
    size: Bytes
    locations: dict[Name, Name] = Field(default_factory=dict)


class TaskEntry(Model):
    name: Name
    node: Name | None = None
    blocks: list[BlockEntry] = Field(default_factory=list)


class Snapshot(Model):
    tiers: dict[Name, Rate] = Field(default={medium.lower(): rate for medium, rate in DEFAULT_BANDWIDTH.items()})
    origin: OriginEntry = OriginEntry()
    nodes: list[NodeEntry]
    tasks: list[TaskEntry]
    startup: Seconds = Field(default="2s", validate_default=True)
    cpu: CpuSeconds = Field(default="1s", validate_default=True)
    cpu_per_gi: CpuSeconds = Field(default="0s", validate_default=True)
    fetch_startup: Seconds = Field(default="50ms", validate_default=True)
    max_delay: Seconds = Field(default="10s", validate_default=True)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for kind, entries in (("nodes", self.nodes), ("tasks", self.tasks)):
            if repeated := [name for name, count in Counter(entry.name for entry in entries).items() if count > 1]:
                raise ValueError(f"several {kind} are named {repeated[0]!r}")
        if self.tasks and not any(node.slots for node in self.nodes):
            raise ValueError("no node has a slot, so the job would never run")
        nodes = {node.name for node in self.nodes}
        for node in self.nodes:
            self._check_tiers(f"node {node.name!r}", set(node.room))
        for task in self.tasks:
            named = {name for block in task.blocks for name in block.locations} | {task.node}
            if unknown := sorted(name for name in named - nodes if name is not None):
                raise ValueError(f"task {task.name!r} names {unknown[0]!r}, which is not in nodes")
            self._check_tiers(f"task {task.name!r}", {tier for one in task.blocks for tier in one.locations.values()})
        return self

    def _check_tiers(self, who: str, named: set[str]) -> None:
        if unknown := sorted(named - self.tiers.keys()):
            raise ValueError(f"{who} names the tier {unknown[0]!r}; tiers has {', '.join(self.tiers) or 'none'}")

    def cluster(self) -> Cluster:
        return {
            node.name: {name: Tier(rate, node.room.get(name, 0)) for name, rate in self.tiers.items()}
            for node in self.nodes
        }

    def job(self) -> Job:
        rate = self.origin.bandwidth
        origin = Device("origin", rate, min(rate, self.origin.stream_bandwidth or rate), joinable=True)
        tasks = [
            Task(
                task.name,
                [Block(f"{number}.{at}", block.size, origin, block.locations) for at, block in enumerate(task.blocks)],
                task.node,
            )
            for number, task in enumerate(self.tasks)
        ]
        slots = [0.0] * min(len(tasks), sum(node.slots for node in self.nodes))
        timing = Timing(self.startup, self.cpu, self.cpu_per_gi / 2**30)
        return Job(
            tasks, slots, timing, [node.name for node in self.nodes if node.slots], self.max_delay, self.fetch_startup
        )
