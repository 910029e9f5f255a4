"""`tierline trace`."""

import asyncio
import csv
import sys
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated
from urllib.parse import quote

import typer

from tierline.api.units import format_size, parse_duration
from tierline.cli.options import Context, Kubeconfig, Namespace, State
from tierline.cli.target import Target
from tierline.kube.source import Source

if TYPE_CHECKING:
    from tierline.messages.master import Trace

app = typer.Typer()


@app.command()
def trace(
    since: Annotated[str, typer.Option(help="How far back, up to 24h.")] = "24h",
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
    state: State = None,
) -> None:
    """Print recent reads as CSV, for `tierline simulate cache`."""
    from tierline.messages.master import TRACE_SECONDS

    try:
        seconds = parse_duration(since)
    except ValueError as error:
        raise ValueError(f"--since: {error}") from error
    if seconds > TRACE_SECONDS:
        raise ValueError("--since: the master keeps at most 24h")
    found = asyncio.run(_ask(Target(namespace, Source(kubeconfig, context), state), seconds))
    if not found.accesses:
        raise ValueError(f"the master has seen no reads in the last {since}")
    out = csv.writer(sys.stdout, lineterminator="\n")
    out.writerow(("time", "key", "bytes"))
    for access in found.accesses:
        one = access.version
        key = f"s3://{one.bucket}/{quote(one.key)}#{quote(one.etag.strip(chr(34)))}"
        out.writerow((_stamp(access.time), key, max(one.size, found.threshold)))
    sample = f"; objects under {format_size(found.threshold)} are sampled and scaled up" if found.threshold else ""
    typer.echo(f"{len(found.accesses):,} reads since {_stamp(found.accesses[0].time)}{sample}.", err=True)


async def _ask(target: Target, seconds: float) -> "Trace":
    from tierline.messages.master import TRACE, TraceQuery

    async with target.daemons() as daemons:
        return await daemons.rpc.call(daemons.master, TRACE, TraceQuery(seconds), timeout=60)


def _stamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
