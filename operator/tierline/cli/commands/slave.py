"""`tierline slave`."""

from collections.abc import Container
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from tierline.api.names import S3_PORT
from tierline.cli.options import DEFAULT_RPC, ConfigFile, RpcAddress, WatchSecret

app = typer.Typer()


@app.command(rich_help_panel="Roles")
def slave(
    config: ConfigFile,
    rpc: RpcAddress = DEFAULT_RPC,
    watch_secret: WatchSecret = False,
    listen: Annotated[str, typer.Option(help="HOST:PORT of the S3 endpoint.")] = f":{S3_PORT}",
    tier: Annotated[
        list[str] | None, typer.Option(help="A CacheTier on this node: NAME for memory, NAME=DIR for a disk.")
    ] = None,
    node_disk: Annotated[
        Path | None, typer.Option(exists=True, help="A folder on the kubelet's disk, which tiers must not fill.")
    ] = None,
    min_free_percent: Annotated[int, typer.Option(min=0, max=90, help="What they leave free of that disk.")] = 20,
    small_blocks: Annotated[
        list[str] | None,
        typer.Option(help="NAME=COUNT: how many small objects that tier may hold. The default follows its capacity."),
    ] = None,
    transit_memory: Annotated[
        str, typer.Option(help="Memory for blocks on their way in. More of it means more connections to an origin.")
    ] = "80Mi",
) -> None:
    """Run a node's cache-slave: its tiers and its S3 endpoint."""
    from tierline.api.units import parse_size
    from tierline.rpc import address
    from tierline.runtime.launch import launch
    from tierline.slave.run import run_slave
    from tierline.slave.tiers.node_disk import NodeDisk

    folders = _parse_tiers(tier or [])
    counts = _parse_counts(small_blocks or [], folders)
    disk = NodeDisk(node_disk, min_free_percent) if node_disk else None
    memory = parse_size(transit_memory)
    with address.listen(listen) as listener:
        role = partial(
            run_slave, listener=listener, tiers=folders, node_disk=disk, small_blocks=counts, transit_memory=memory
        )
        launch("slave", role, config, rpc, watch_secret)


def _parse_counts(options: list[str], tiers: Container[str]) -> dict[str, int]:
    counts = {}
    for option in options:
        name, _, count = option.partition("=")
        if name not in tiers or not count.isdecimal() or not int(count):
            raise ValueError(f"--small-blocks {option!r} is not NAME=COUNT, with a --tier's name and a count above 0")
        counts[name] = int(count)
    return counts


def _parse_tiers(options: list[str]) -> dict[str, Path | None]:
    folders: dict[str, Path | None] = {}
    for option in options:
        name, equals, folder = option.partition("=")
        if not name or (equals and not folder):
            raise ValueError(f"--tier {option!r} is neither NAME nor NAME=DIR")
        if name in folders:
            raise ValueError(f"--tier {name} is given twice")
        folders[name] = Path(folder) if equals else None
    return folders
