"""`tierline recover`."""

import asyncio
import json
from typing import Annotated

import typer

from tierline.cli.options import Context, Format, Kubeconfig, Namespace, Output
from tierline.kube.source import Source

app = typer.Typer()


@app.command()
def recover(
    pool: Annotated[str, typer.Argument(help="The name of the BurstBufferPool that was abandoned.")],
    volume: Annotated[list[str] | None, typer.Option(help="Only this PersistentVolume. Repeat it for each.")] = None,
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
    output: Output = Format.TABLE,
) -> None:
    """Bind an abandoned pool's journals again, so that a new pool of its name flushes them."""
    volumes = asyncio.run(_recover(pool, volume or [], namespace, Source(kubeconfig, context)))
    replicas = 1 + max(int(claim.rpartition("-")[2]) for claim in volumes)
    if output is Format.JSON:
        print(json.dumps({"volumes": volumes, "replicas": replicas}))
        return
    for claim, name in volumes.items():
        print(f"{claim} is bound to {name}")
    print(f"Now apply the Datasets as they were, and then the pool {pool} with mode ALW and {replicas} replicas.")


async def _recover(pool: str, only: list[str], namespace: str | None, source: Source) -> dict[str, str]:
    from tierline.controller.pools.recover import recover_journals
    from tierline.kube.client import connect

    async with connect(source) as kube:
        return await recover_journals(kube, namespace or kube.namespace, pool, only)
