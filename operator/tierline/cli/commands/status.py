"""`tierline status` and `tierline doctor`."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from tierline.cli.options import Context, Format, Kubeconfig, Namespace, Output, State
from tierline.cli.target import Target
from tierline.kube.source import Source

if TYPE_CHECKING:
    from tierline.kube.client import Kube

T = TypeVar("T")

app = typer.Typer()

_COLOURS = {"ok": "green", "skipped": "dim", "warning": "yellow", "problem": "red"}


@app.command()
def status(
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
    state: State = None,
    output: Output = Format.TABLE,
    everything: Annotated[bool, typer.Option("--all", help="Every node, recent job and problem.")] = False,
    all_namespaces: Annotated[bool, typer.Option("--all-namespaces", "-A", help="A row for each namespace.")] = False,
) -> None:
    """Show a namespace's tiers, Datasets, buffers and locality."""
    from tierline.cli.cluster.display import console
    from tierline.cli.cluster.overview import collect, collect_all, collect_served
    from tierline.cli.cluster.overview_tables import print_namespaces, print_overview

    source = Source(kubeconfig, context)
    if all_namespaces and (namespace or state):
        raise ValueError("-A covers a whole cluster, so it cannot go with -n or --state")
    served = None if all_namespaces else Target(namespace, source, state).served()
    reader = (lambda kube, _: collect_all(kube)) if all_namespaces else collect
    seen = asyncio.run(collect_served(served) if served else _look(reader, namespace, source))
    if output is Format.JSON:
        print(json.dumps(seen))
    elif all_namespaces:
        print_namespaces(console(), seen, everything)
    else:
        print_overview(console(), seen, everything, has_doctor=not served)


@app.command()
def doctor(
    namespace: Namespace = None, kubeconfig: Kubeconfig = None, context: Context = None, output: Output = Format.TABLE
) -> None:
    """Say what is wrong with the release or a namespace, and how to fix it. Fails if there is a problem."""
    from rich.text import Text

    from tierline.cli.cluster.display import console, plain
    from tierline.cli.cluster.doctor_facts import examine
    from tierline.cli.cluster.doctor_findings import diagnose

    findings = diagnose(asyncio.run(_look(examine, namespace, Source(kubeconfig, context))))
    healthy = all(finding.level != "problem" for finding in findings)
    if output is Format.JSON:
        print(json.dumps({"healthy": healthy, "findings": list(map(asdict, findings))}))
    else:
        out = console()
        for one in findings:
            fix = f"\n{'':9}Fix: {plain(one.fix)}" if one.fix else ""
            level = (f"{one.level:9}", _COLOURS[one.level])
            out.print(Text.assemble(level, plain(f"{one.subject}: {one.message}"), fix), soft_wrap=True)
    raise typer.Exit(0 if healthy else 1)


async def _look(reader: "Callable[[Kube, str], Awaitable[T]]", namespace: str | None, source: Source) -> T:
    from tierline.kube.client import connect

    async with connect(source) as kube:
        return await reader(kube, namespace or kube.namespace)
