"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from tierline.api.names import RPC_PORT


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"


Output = Annotated[Format, typer.Option("--output", "-o", help="A table for people, or JSON for scripts.")]
Namespace = Annotated[str | None, typer.Option("--namespace", "-n", help="Default: that of the kubeconfig's context.")]
Kubeconfig = Annotated[Path | None, typer.Option("--kubeconfig", help="Default: $KUBECONFIG, or ~/.kube/config.")]
Context = Annotated[str | None, typer.Option("--context", help="Default: the kubeconfig's current context.")]
State = Annotated[
    Path | None,
    typer.Option("--state", help="In place of a cluster, the serve with this folder. Default: $TIERLINE_STATE."),
]

DEFAULT_RPC = f":{RPC_PORT}"
ConfigFile = Annotated[Path, typer.Option("--config", help="The configuration that the operator wrote.")]
RpcAddress = Annotated[str, typer.Option("--rpc", help="HOST:PORT for other daemons, probes and metrics.")]
WatchSecret = Annotated[bool, typer.Option("--watch-secret", help="Follow the configuration through the API server.")]
