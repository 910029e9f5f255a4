"""`tierline serve`."""

from pathlib import Path
from typing import Annotated

import typer

from tierline.api.names import S3_PORT
from tierline.api.units import parse_size

app = typer.Typer()

_PANEL = "With ORIGIN"


@app.command(rich_help_panel="Without a cluster")
def serve(
    origin: Annotated[str | None, typer.Argument(help="A folder, or s3://BUCKET/PREFIX.")] = None,
    files: Annotated[
        list[Path] | None, typer.Option("--filename", "-f", help="In place of ORIGIN: YAML, in a file or a folder.")
    ] = None,
    state: Annotated[
        Path | None, typer.Option(help="For disk tiers, journals and the key. Default: below ~/.local/state/tierline.")
    ] = None,
    listen: Annotated[
        str | None, typer.Option(help=f"HOST:PORT of the S3 endpoint. Default: 127.0.0.1:{S3_PORT}.")
    ] = None,
    name: Annotated[
        str | None,
        typer.Option(help="The bucket that clients see. Default: the folder's name.", rich_help_panel=_PANEL),
    ] = None,
    read_only: Annotated[bool, typer.Option("--read-only", help="Refuse writes.", rich_help_panel=_PANEL)] = False,
    memory: Annotated[
        str | None, typer.Option(help="Default: an eighth of the machine's, up to 4Gi.", rich_help_panel=_PANEL)
    ] = None,
    disk: Annotated[
        str | None, typer.Option(help="Default: a tenth of the disk, up to 50Gi. 0 is none.", rich_help_panel=_PANEL)
    ] = None,
) -> None:
    """Run the cache on this machine, and print the variables that point clients at it.

    An s3:// origin is reached with this shell's AWS variables or profile. Clients sign with a key that is made once,
    or with TIERLINE_ACCESS_KEY_ID and TIERLINE_SECRET_ACCESS_KEY if those are set.
    """
    from tierline.cli.standalone.one_origin import Choices, OneOrigin
    from tierline.cli.standalone.reload import Reloader
    from tierline.cli.standalone.run import run_standalone
    from tierline.runtime.daemon import run_until_signalled

    choices = Choices(name, read_only, *(None if size is None else parse_size(size) for size in (memory, disk)))
    if (origin is None) == (not files):
        raise ValueError("give either a folder or s3://BUCKET/PREFIX to serve, or YAML with -f")
    if files and choices != Choices():
        raise ValueError("--name, --read-only, --memory and --disk do not go with -f; set them in the YAML")
    source = Reloader(files) if files else OneOrigin(origin or "", choices)
    run_until_signalled("serve", run_standalone(source, listen, state), for_people=not files)
