"""`tierline mount`."""

import logging
import os
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from tierline.api.units import parse_duration, parse_size

app = typer.Typer()


@app.command(rich_help_panel="Without a cluster")
def mount(
    url: Annotated[str, typer.Argument(metavar="s3://DATASET[/PREFIX]", help="What to mount.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to mount it.")],
    staging: Annotated[
        Path | None, typer.Option(help="The folder for files that are being written. Default: the temporary one.")
    ] = None,
    staging_size: Annotated[str, typer.Option(help="How much those files may hold in all.")] = "10Gi",
    stat_cache: Annotated[str, typer.Option(help="How old what stat says may be. An open always asks.")] = "5s",
    timeout: Annotated[str, typer.Option(help="How long to wait for an endpoint that is away or silent.")] = "60s",
    read_only: Annotated[bool, typer.Option("--read-only", help="Refuse every change.")] = False,
    allow_other: Annotated[bool, typer.Option("--allow-other", help="Let every user of this machine in.")] = False,
) -> None:
    """Show a Dataset as a folder, until it is unmounted or this command is stopped.

    It reaches the cache by TIERLINE_ENDPOINT, TIERLINE_ACCESS_KEY_ID and TIERLINE_SECRET_ACCESS_KEY.
    """
    from tierline.cli.cluster.display import plain
    from tierline.mount import run
    from tierline.mount.settings import Settings

    class Plain(logging.Formatter):
        """Keys are users' text."""

        def formatMessage(self, record: logging.LogRecord) -> str:
            return plain(record.message)

    settings = Settings(
        url,
        _variable("TIERLINE_ENDPOINT"),
        _variable("TIERLINE_ACCESS_KEY_ID"),
        _variable("TIERLINE_SECRET_ACCESS_KEY"),
        staging or Path(tempfile.gettempdir()),
        parse_size(staging_size),
        parse_duration(stat_cache),
        parse_duration(timeout),
        read_only,
    )
    (handler := logging.StreamHandler()).setFormatter(Plain())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    run.mount(folder, settings, allow_other)


def _variable(name: str) -> str:
    if value := os.environ.get(name):
        return value
    raise ValueError(f"set {name}: a mount is a client of the S3 endpoint, and needs its address and key")
