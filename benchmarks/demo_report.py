"""What the two demos share: the job, their progress lines, and the table at the end."""

import sys
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from rich.console import Console
from rich.table import Table

from tierline.api.units import format_size
from tierline.messages.master import Traffic

MIB = 1024 * 1024
LINK_RATE = 25 * MIB
PARALLELISM = 6
QUERY = Path(__file__).parents[1] / "examples/tpch_q1.py"
_SOURCES = {"memory": "Own memory", "ssd": "Own SSD", "peer": "Other node", "origin": "Origin"}
_began = time.monotonic()


def say(text: str) -> None:
    print(f"[{time.monotonic() - _began:4.0f}s] {text}", file=sys.stderr, flush=True)


def tier_sizes(size: int) -> tuple[str, str]:
    """Memory and SSD for each of three nodes."""
    memory, ssd = (f"{round(size * share / MIB)}Mi" for share in (0.3, 0.4))
    say(f"start a cache of {memory} memory and {ssd} SSD on each node: none can hold all {format_size(size)}")
    return memory, ssd


def by_source(traffic: Traffic) -> Counter[str]:
    return Counter(traffic.local, peer=traffic.peer, origin=traffic.origin)


@dataclass
class Run:
    title: str
    wall: float
    # What each reader printed.
    results: list[dict]
    # Bytes by tier of the reader's own node, or "peer" or "origin".
    served: Counter[str]
    # As counted on the link.
    origin_bytes: int

    @property
    def reading(self) -> float:
        """The time in which at least one reader was reading. A sum would count a shared link once for each."""
        total = reached = 0.0
        for start, end in sorted(result["read"] for result in self.results):
            total += max(0, end - max(start, reached))
            reached = max(reached, end)
        return total

    @property
    def answer(self) -> dict:
        total: dict = {}
        for result in self.results:
            for group, sums in result["answer"].items():
                total.setdefault(group, Counter()).update({name: Decimal(value) for name, value in sums.items()})
        return total


def show(runs: Sequence[Run], size: int, note: str) -> None:
    """Ends the program if the runs' answers differ."""
    direct, _, placed = runs
    if not direct.answer or any(run.answer != direct.answer for run in runs):
        sys.exit("The answers differ:\n" + "\n".join(f"{run.title}: {run.answer}" for run in runs))
    table = Table("Read from", box=None, pad_edge=False)
    for heading in ("Whole job", "Reading", "Origin bytes", *_SOURCES.values()):
        table.add_column(heading, justify="right")
    for run in runs:
        shares = (f"{run.served[source] / run.served.total():.0%}" for source in _SOURCES)
        table.add_row(run.title, f"{run.wall:.1f} s", f"{run.reading:.1f} s", format_size(run.origin_bytes), *shares)
    rows = sum(sums["count_all"] for sums in direct.answer.values())
    Console(width=120, highlight=False).print(
        f"\nTPC-H query 1 over {format_size(size)} of Parquet; the origin's link carries {LINK_RATE // MIB} MiB/s.\n",
        table,
        f"\nCached and placed, the whole job was {direct.wall / placed.wall:.1f}x as fast, and its reading "
        f"{direct.reading / placed.reading:.1f}x.",
        f"The three answers are equal, over {rows:,} rows.",
        "Reading is the time in which any part of the job was reading.",
        note,
        sep="\n",
    )
