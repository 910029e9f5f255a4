"""`tierline csi-plugin`."""

from pathlib import Path
from typing import Annotated

import typer

from tierline.api.units import parse_duration

app = typer.Typer()


@app.command(rich_help_panel="Roles")
def csi_plugin(
    node: Annotated[str, typer.Option(envvar="NODE_NAME", help="This node's name.")],
    kubelet_dir: Annotated[Path, typer.Option(help="The kubelet's --root-dir.")] = Path("/var/lib/kubelet"),
    abort_after: Annotated[str, typer.Option(help="How long calls on a mount wait for its agent.")] = "30s",
    ready_file: Annotated[Path | None, typer.Option(help="Made once the kubelet has registered the plugin.")] = None,
    metrics: Annotated[str | None, typer.Option(help="HOST:PORT for /-/metrics. Default: open no port.")] = None,
) -> None:
    """Mount /dev/fuse for this node's pods, and hand each mount to its pod's agent."""
    from tierline.csi.run import run_plugin
    from tierline.runtime.logs import log_as_json

    log_as_json("csi-plugin")
    run_plugin(node, kubelet_dir, parse_duration(abort_after), ready_file, metrics)
