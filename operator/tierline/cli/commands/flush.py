"""`tierline flush`."""

import asyncio
import json
from typing import TYPE_CHECKING, Annotated

import typer

from tierline.api.units import format_size, parse_duration
from tierline.cli.options import Context, Format, Kubeconfig, Namespace, Output, State
from tierline.cli.target import Target
from tierline.kube.source import Source

if TYPE_CHECKING:
    from tierline.messages.flusher import Backlog

app = typer.Typer()


@app.command()
def flush(
    name: Annotated[str | None, typer.Argument(help="A Dataset, s3://DATASET or a pool. Default: all.")] = None,
    timeout: Annotated[str | None, typer.Option(help="Fail after this long, such as 5m. Default: wait.")] = None,
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
    state: State = None,
    output: Output = Format.TABLE,
) -> None:
    """Wait until every write acknowledged so far has reached its origin."""
    seconds = None if timeout is None else parse_duration(f"{timeout}s" if timeout.isdigit() else timeout)
    peak, left = asyncio.run(_flush(name, Target(namespace, Source(kubeconfig, context), state), seconds))
    if output is Format.JSON:
        print(json.dumps({"flushed": True, "waitedForBytes": peak, "unflushedBytes": left.bytes}))
    else:
        later = f"; {format_size(left.bytes)} was written since" if left.bytes else ""
        print(f"Flushed: waited for {format_size(peak)}{later}." if peak else f"Nothing is unflushed{later}.")


async def _flush(name: str | None, target: Target, timeout: float | None) -> tuple[int, "Backlog"]:
    from rich import progress
    from rich.console import Console

    from tierline.burstbuffer.wait_flushed import until_flushed
    from tierline.controller.pools.query import choose, query_pools

    console = Console(stderr=True)
    columns = (
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    async with target.daemons() as daemons:
        pool, dataset = await choose(daemons, name)
        with progress.Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
            row, peak, said = bar.add_task("", total=None), 0, None

            def show(left: "Backlog", trouble: str) -> None:
                nonlocal peak, said
                peak = max(peak, left.bytes)
                doing = trouble or f"{left.objects:,} objects left"
                bar.update(row, description=doing, total=peak or None, completed=peak - left.bytes)
                # A log gets a line at every tenth in place of the bar.
                if bar.disable and said != (news := (left.bytes * 10 // max(1, peak), trouble)):
                    said = news
                    typer.echo(f"{format_size(left.bytes)} unflushed; {doing}", err=True)

            left = await until_flushed(lambda: query_pools(daemons, pool), dataset, timeout, show)
            return peak, left
