"""`tierline agent`."""

from contextlib import nullcontext
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated

import typer

from tierline.api.mounts import AGENT_FOLDER, DEFAULT_STAGING
from tierline.api.names import AGENT_PORT, RPC_PORT

app = typer.Typer()


@app.command(rich_help_panel="Roles")
def agent(
    listen: Annotated[str, typer.Option(help="HOST:PORT for the job, on loopback.")] = f"127.0.0.1:{AGENT_PORT}",
    slave_rpc: Annotated[
        str | None,
        typer.Option(help=f"HOST:PORT of the slave's calls. Default: TIERLINE_ENDPOINT's host, port {RPC_PORT}."),
    ] = None,
    s3: Annotated[bool, typer.Option(help="Take the job's S3 requests.")] = True,
    dataset: Annotated[
        list[str] | None, typer.Option(help="A Dataset, or scratch, that the pod may use by that name. Repeatable.")
    ] = None,
    routes: Annotated[str, typer.Option(help="The table to go by until a slave answers, from the webhook.")] = "{}",
    state_dir: Annotated[Path | None, typer.Option(help="Keeps the last table across a restart.")] = None,
    mount: Annotated[
        list[str] | None, typer.Option(help="The s3://DATASET[/PREFIX] of the pod's next mount. Repeatable.")
    ] = None,
    mounts_dir: Annotated[
        Path, typer.Option(help="Holds the CSI plugin's sockets, and the files that are being written.")
    ] = Path(AGENT_FOLDER),
    staging_size: Annotated[str, typer.Option(help="How much those files may hold in all.")] = DEFAULT_STAGING,
) -> None:
    """Run a pod's agent: the job's S3 requests go where they would have gone, and the cache brings what bytes it can.

    It also serves the pod's mounts.
    """
    from tierline.rpc import address

    host, _ = address.split_address(listen)
    if not _is_loopback(host):
        raise ValueError("the agent checks no signature, so --listen must be a loopback address, such as 127.0.0.1")
    if not (s3 or mount):
        raise ValueError("with --no-s3, give at least one --mount")
    # Before the imports, so that the job can start meanwhile.
    with address.listen(listen) if s3 else nullcontext() as listener:
        from tierline.agent.mounts import Mounts
        from tierline.agent.run import Options, run_until_signalled

        options = Options(slave_rpc, dataset or [], routes, state_dir)
        run_until_signalled(listener, options, Mounts(mount or [], mounts_dir, _size(staging_size) if mount else 0))


def _size(text: str) -> int:
    from tierline.api.units import parse_size  # it loads pydantic, which is half of a start

    return parse_size(text)


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return False
