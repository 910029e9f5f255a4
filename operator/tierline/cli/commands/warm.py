"""`tierline warm`."""

import asyncio
import json
from typing import TYPE_CHECKING, Annotated

import typer

from tierline.api.inputs import Input
from tierline.api.units import format_size
from tierline.cli.options import Context, Format, Kubeconfig, Namespace, Output, State
from tierline.cli.target import Target
from tierline.kube.source import Source

if TYPE_CHECKING:
    from tierline.messages.prefetcher import WarmProgress, WarmRequest

app = typer.Typer()


@app.command()
def warm(
    inputs: Annotated[list[str], typer.Argument(metavar="s3://...", help="Keys, prefixes that end in /, or globs.")],
    tier: Annotated[str | None, typer.Option(help="A CacheTier. Default: the fastest that has room.")] = None,
    node: Annotated[list[str] | None, typer.Option(help="Only this node; may be repeated. Default: all.")] = None,
    every_node: Annotated[bool, typer.Option("--every-node", help="A copy on each of those nodes.")] = False,
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
    state: State = None,
    output: Output = Format.TABLE,
) -> None:
    """Load objects into the cache. Fails unless all of them are there at the end."""
    from tierline.messages.prefetcher import WarmRequest

    request = WarmRequest([Input.parse(url).url for url in inputs], tier, node or [], every_node)
    done = asyncio.run(_warm(request, Target(namespace, Source(kubeconfig, context), state)))
    if output is Format.JSON:
        counts = {"objects": done.objects, "bytes": done.bytes, "cachedObjects": done.cached_objects}
        sizes = {"cachedBytes": done.cached_bytes, "originBytes": done.origin_bytes}
        print(json.dumps({"state": done.state, **counts, **sizes, "message": done.message}))
    elif done.objects:
        where = f"on each of {done.nodes:,} nodes " if done.nodes > 1 else ""
        print(
            f"{done.state}: {done.cached_objects:,} of {done.objects:,} objects are cached {where}"
            f"({format_size(done.cached_bytes)} of {format_size(done.bytes)}); "
            f"{format_size(done.origin_bytes)} came from the origin."
        )
    if done.state != "Complete":
        raise OSError(done.message)


async def _warm(request: "WarmRequest", target: Target) -> "WarmProgress":
    from rich import progress
    from rich.console import Console

    from tierline.remote.warmup import follow_warmup

    console = Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
    )
    async with target.daemons() as daemons:
        with progress.Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
            row, tenths = bar.add_task("Listing", total=None), 0

            def show(now: "WarmProgress") -> None:
                nonlocal tenths
                doing = now.message or f"{'Warming' if now.listed else 'Listing'} {now.objects:,} objects"
                bar.update(row, description=doing, total=now.bytes if now.listed else None, completed=now.cached_bytes)
                # A log gets a line at every tenth in place of the bar.
                if bar.disable and now.listed and now.cached_bytes * 10 // max(1, now.bytes) > tenths:
                    tenths = now.cached_bytes * 10 // now.bytes
                    typer.echo(f"{format_size(now.cached_bytes)} of {format_size(now.bytes)}", err=True)

            return await follow_warmup(daemons.rpc, daemons.prefetcher, request, show)
