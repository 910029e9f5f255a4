"""`tierline master`."""

import typer

from tierline.cli.options import DEFAULT_RPC, ConfigFile, RpcAddress, WatchSecret

app = typer.Typer()


@app.command(rich_help_panel="Roles")
def master(config: ConfigFile, rpc: RpcAddress = DEFAULT_RPC, watch_secret: WatchSecret = False) -> None:
    """Run a namespace's cache-master."""
    from tierline.master.run import run_master
    from tierline.wire.launch import launch

    launch("master", run_master, config, rpc, watch_secret)
