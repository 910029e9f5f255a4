"""`tierline plan schedule`."""

import json
import time
from pathlib import Path
from typing import Annotated

import typer

from tierline.cli.files import read_model
from tierline.cli.options import Format, Output
from tierline.policy.locality import Block, Costs, Node, Task, task_cost

app = typer.Typer()


@app.command()
def schedule(
    file: Annotated[Path, typer.Argument(help="Nodes and tasks, as JSON or YAML; - for standard input.")],
    output: Output = Format.TABLE,
) -> None:
    """Match tasks to nodes: as many as fit, at the least total cost."""
    from tierline.cli.snapshots.schedule import Snapshot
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
