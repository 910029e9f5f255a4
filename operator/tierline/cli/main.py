"""Puts the commands together, and turns a failure into one line."""

import importlib
import pkgutil
import sys
from typing import Annotated

import typer

from tierline.cli import commands
from tierline.store import StoreError


def build_app(command: str = "") -> typer.Typer:
    """If `command` has a module of its name, no other is loaded."""
    app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_tierline)
    plan = typer.Typer(no_args_is_help=True, help="What-if: run a production planner on a snapshot.")
    names = [found.name for found in pkgutil.iter_modules(commands.__path__)]
    for name in [command] if command in names else names:
        module = importlib.import_module(f"{commands.__name__}.{name}")
        (plan if name.startswith("plan_") else app).add_typer(module.app)
    app.add_typer(plan, name="plan")
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("tierline"))
        raise typer.Exit


def _tierline(
    _: Annotated[
        bool, typer.Option("--version", is_eager=True, callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """A tiered cache and burst buffer for Kubernetes."""


def main() -> None:
    try:
        build_app(*sys.argv[1:2])(prog_name="tierline")
    except (StoreError, ValueError, OSError) as error:
        from pydantic import ValidationError

        from tierline.cli.files import describe_invalid

        text = describe_invalid(error) if isinstance(error, ValidationError) else str(error)
        sys.exit("error: " + " ".join(text.splitlines()))
