"""`tierline locate` and `tierline evict`."""

import asyncio
import json
from typing import Annotated

import typer

from tierline.api.inputs import Input
from tierline.api.units import format_size
from tierline.cli.options import Context, Format, Kubeconfig, Namespace, Output, State
from tierline.cli.target import Target
from tierline.kube.source import Source
from tierline.messages import master
from tierline.rpc.calls import Call, Reply, Request

app = typer.Typer()

Inputs = Annotated[list[str], typer.Argument(metavar="s3://...", help="Keys, prefixes that end in /, or globs.")]


@app.command()
def locate(
    inputs: Inputs,
    limit: Annotated[int, typer.Option(min=1, max=100_000, help="The most objects for one input.")] = 1000,
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
    state: State = None,
    output: Output = Format.TABLE,
) -> None:
    """Show on which nodes and tiers objects are cached. Fails if an input matches nothing."""
    from tierline.cli.cluster.display import console
    from tierline.cli.cluster.locate import places, print_places

    parsed = [Input.parse(url) for url in inputs]
    request = master.Locate([one.url for one in parsed], limit=limit)
    seen = places(
        asyncio.run(_ask(Target(namespace, Source(kubeconfig, context), state), parsed, master.LOCATE, request))
    )
    if output is Format.JSON:
        print(json.dumps(seen))
    else:
        print_places(console(), seen)
    if seen["problems"]:
        raise ValueError("; ".join(seen["problems"]))


@app.command()
def evict(
    inputs: Inputs,
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
    state: State = None,
    output: Output = Format.TABLE,
) -> None:
    """Drop objects from every node's cache. The origin, unflushed writes and pinned objects are not touched."""
    parsed = [Input.parse(url) for url in inputs]
    done = asyncio.run(
        _ask(
            Target(namespace, Source(kubeconfig, context), state),
            parsed,
            master.EVICT,
            master.Evict([one.url for one in parsed]),
        )
    )
    if output is Format.JSON:
        print(json.dumps({"objects": done.objects, "bytes": done.size, "pinnedObjects": done.pinned}))
        return
    pinned = f" {done.pinned:,} stay, since the Dataset's spec.warm pins them." if done.pinned else ""
    hint = " A prefix must end in /." if not (done.objects or pinned) and parsed[0].kind == "key" else ""
    print(f"Evicted {done.objects:,} objects ({format_size(done.size)}).{pinned}{hint}")


async def _ask(target: Target, inputs: list[Input], method: Call[Request, Reply], request: Request) -> Reply:
    from rich.console import Console

    from tierline.kube.datasets import datasets_of

    async with target.daemons() as daemons:
        for wanted in {one.dataset: one for one in inputs}.values():
            if not await datasets_of(daemons.kube, daemons.namespace, wanted):
                raise ValueError(f"there is no Dataset {wanted.dataset} in the namespace {daemons.namespace}")
        with Console(stderr=True).status("Asking the master"):
            return await daemons.rpc.call(daemons.master, method, request, timeout=120)
