"""`tierline plan schedule`."""

import json
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Self

import typer
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from tierline.api.base import Model
from tierline.cli.files import Name, read_model
from tierline.cli.options import Format, Output
from tierline.policy.locality import Block, Costs, Node, Task, task_cost

app = typer.Typer()


def _number(value: object) -> object:
    if isinstance(value, str):  # as YAML reads 1e9
        with suppress(ValueError):
            return float(value) if set(value) & set(".eE") else int(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("Input should be a number")
    return value


def _amount(value: float) -> float:
    if not (value == 0 or 1e-30 <= value <= 1e30):
        raise ValueError("Input should be 0, or a positive number from 1e-30 to 1e30")
    return value


# Whole numbers stay integers, which are exact at any size.
Amount = Annotated[int | float, BeforeValidator(_number), AfterValidator(_amount)]


class NodeEntry(Model):
    name: Name
    rack: Name = ""
    slots: Annotated[int, Field(ge=0), BeforeValidator(_number)]


class BlockEntry(Model):
    size: Amount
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


@app.command()
def schedule(
    file: Annotated[Path, typer.Argument(help="Nodes and tasks, as JSON or YAML; - for standard input.")],
    output: Output = Format.TABLE,
) -> None:
    """Match tasks to nodes: as many as fit, at the least total cost."""
    from tierline.policy.matching import match

    snapshot = read_model(file, Snapshot)
    costs = Costs(snapshot.rack_cost, snapshot.remote_cost)
    nodes = [Node(node.name, node.rack, node.slots) for node in snapshot.nodes]
    tasks = [Task(task.name, [Block(block.size, block.locations) for block in task.blocks]) for task in snapshot.tasks]

    start = time.perf_counter()
    plan = match(tasks, nodes, costs)
    seconds = round(time.perf_counter() - start, 6)

    racks = {node.name: node.rack for node in nodes}
    paid = {task.name: task_cost(task, plan[task.name], racks, costs) for task in tasks if task.name in plan}
    if output is Format.JSON:
        print(json.dumps({"assignments": plan, "cost": sum(paid.values()), "seconds": seconds}))
    else:
        _print_table(tasks, plan, paid)
        print(f"\n{len(plan)} of {len(tasks)} tasks placed in {seconds:.3f} s, at a cost of {sum(paid.values()):.15g}")


def _print_table(tasks: list[Task], plan: dict[str, str], paid: dict[str, float]) -> None:
    # Padded by hand: Rich takes seconds over ten thousand rows.
    rows = [("TASK", "NODE", "LOCAL", "COST")]
    for task in tasks:
        if (node := plan.get(task.name)) is None:
            rows.append((task.name, "(no room)", "-", "-"))
            continue
        size = sum(block.size for block in task.blocks)
        local = sum(block.size for block in task.blocks if node in block.locations)
        rows.append((task.name, node, f"{local / size:.0%}" if size else "-", f"{paid[task.name]:.15g}"))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
