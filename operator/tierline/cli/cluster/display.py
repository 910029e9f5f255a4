"""Tables for people. Text from the cluster is never read as markup, nor let loose on the terminal."""

from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

_BAR_WIDTH = 20
_UNKNOWN = "-"


def console() -> Console:
    out = Console(markup=False, highlight=False, emoji=False)
    out.width = out.width if out.is_terminal else 1000
    return out


def plain(text: str) -> str:
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def print_table(out: Console, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """After an empty line. With no rows, nothing."""
    table = Table(box=None, pad_edge=False)
    for title in header:
        table.add_column(title, overflow="fold")
    for row in rows:
        table.add_row(
            *(cell if isinstance(cell, Text) else _UNKNOWN if cell is None else plain(str(cell)) for cell in row)
        )
    if table.row_count:
        out.print("", table)


def fill_bar(out: Console, used: int, scratch: int, capacity: int) -> Text:
    """Cached input, then scratch, then free room."""
    marks = "█▓░" if out.encoding.startswith("utf") else "#+."
    taken = min(_BAR_WIDTH, -(-(used + scratch) * _BAR_WIDTH // capacity)) if capacity else 0
    cached = round(taken * used / (used + scratch)) if taken else 0
    return Text.assemble(
        (marks[0] * cached, "green"), (marks[1] * (taken - cached), "yellow"), (marks[2] * (_BAR_WIDTH - taken), "dim")
    )
