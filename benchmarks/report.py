"""Prints a benchmark's figures beside their targets, and keeps them for the charts."""

import json
import operator
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from rich.console import Console
from rich.table import Table

RESULTS = Path(__file__).parents[1] / ".cache" / "benchmarks"
_COMPARISONS = {">=": operator.ge, "<=": operator.le, "<": operator.lt, ">": operator.gt}

# No client may look for credentials at a metadata address.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@dataclass(frozen=True)
class Row:
    """For example `Row("4 KiB ranges over nginx", 0.7, "x", (">=", 0.6), "29,000 against 41,400 a second")`."""

    measure: str
    value: float
    unit: str = ""
    target: tuple[str, float] | None = None
    detail: str = ""

    @property
    def met(self) -> bool:
        return self.target is None or _COMPARISONS[self.target[0]](self.value, self.target[1])


def report(name: str, rows: list[Row]) -> None:
    table = Table("Measure", "Result", "Target", "", "Detail", title=name, box=None)
    for row in rows:
        value = f"{row.value:,.0f}" if row.value >= 1000 else f"{row.value:.3g}"
        target = f"{row.target[0]} {row.target[1]:g}{row.unit}" if row.target else ""
        verdict = "" if row.target is None else "met" if row.met else "MISSED"
        table.add_row(row.measure, value + row.unit, target, verdict, row.detail)
    console = Console(markup=False, highlight=False)
    console.width = console.width if console.is_terminal else 200
    console.print(table)
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps([asdict(row) for row in rows], indent=1))


def print_table(corner: str, table: dict[str, dict[str, float]]) -> None:
    """As Markdown. It is given by row, and then by column."""
    columns = list(dict.fromkeys(column for row in table.values() for column in row))
    print(f"| {corner} | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
    for name, row in table.items():
        cells = (f"{row[one]:,.{0 if row[one] >= 20 else 1}f}" if one in row else "" for one in columns)
        print(f"| {name} | {' | '.join(cells)} |")
