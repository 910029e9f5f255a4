"""`tierline explain`."""

import asyncio
import json
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tierline.api import names
from tierline.api.units import format_size
from tierline.cli.options import Context, Format, Kubeconfig, Namespace, Output
from tierline.kube.source import Source

if TYPE_CHECKING:
    from tierline.messages.master import Traffic
    from tierline.scheduler.plan_annotation import Plan

app = typer.Typer()


@app.command()
def explain(
    pod: Annotated[str, typer.Argument(help="A pod's name.")],
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
    output: Output = Format.TABLE,
) -> None:
    """Say why a pod runs where it does, and where its reads came from."""
    from msgspec import to_builtins

    from tierline.scheduler.plan_annotation import Plan, explain_lesson

    manifest, traffic = asyncio.run(
        _fetch(pod.removeprefix("pod/").removeprefix("pods/"), namespace, Source(kubeconfig, context))
    )
    meta, node = manifest["metadata"], manifest["spec"].get("nodeName")
    annotations = meta.get("annotations", {})
    plan = Plan.of(annotations)
    why = _why(manifest, plan)
    if output is Format.JSON:
        found = {"pod": meta["name"], "node": node, "inputs": annotations.get(names.INPUTS, ""), "why": why}
        print(json.dumps(found | {"plan": to_builtins(plan), "reads": to_builtins(traffic)}))
        return
    print(f"{meta['name']}: {why}")
    if plan and plan.learned:
        print(explain_lesson(plan, plan.learned))
    for problem in plan.problems if plan else ():
        print(f"Warning: {problem}")
    if plan and plan.options:
        _print_options(plan, node)
    if traffic and traffic.total:
        sources = {f"local {tier}": size for tier, size in traffic.local.items()}
        sources |= {"other nodes": traffic.peer, "the burst buffer": traffic.buffer, "the origin": traffic.origin}
        shares = ", ".join(f"{size / traffic.total:.0%} from {where}" for where, size in sources.items() if size)
        print(f"\nIt has read {format_size(traffic.total)}: {shares}.")


async def _fetch(name: str, namespace: str | None, source: Source) -> tuple[dict[str, Any], "Traffic | None"]:
    from tierline.kube.client import KubeError, connect
    from tierline.kube.daemon_proxy import proxy_to
    from tierline.kube.kinds import POD
    from tierline.messages.master import STATUS, StatusQuery
    from tierline.store import StoreError

    async with connect(source) as kube:
        namespace = namespace or kube.namespace
        pod = await kube.get(POD, namespace, name) if name else None
        if pod is None:
            raise ValueError(f"there is no pod {name!r} in the namespace {namespace}")
        uid = pod["metadata"]["uid"]
        with suppress(KubeError, StoreError):  # the plan is on the pod, and worth showing without the master
            async with proxy_to(kube, namespace) as daemons:
                return pod, (await daemons.rpc.call(daemons.master, STATUS, StatusQuery([uid]), 5)).pods.get(uid)
        return pod, None


def _why(pod: dict[str, Any], plan: "Plan | None") -> str:
    from tierline.kube.conditions import condition
    from tierline.kube.gates import is_gated, is_held_by_others
    from tierline.scheduler.plan_annotation import explain_placement

    if names.PROFILE_LABEL not in pod["metadata"].get("labels", {}):
        return f"It has no label {names.PROFILE_LABEL}, so Tierline does not place it."
    if is_gated(pod) and is_held_by_others(pod):
        return "Held at another gate, such as a queue's. Tierline plans it when that lifts."
    if is_gated(pod):
        return "Held at Tierline's gate for its batch, for room or for a prefetch, until maxWait at the latest."
    node, refusal = pod["spec"].get("nodeName"), condition(pod, "PodScheduled").get("message")
    return explain_placement(plan, node) + (f" Kubernetes says: {refusal}" if refusal and not node else "")


def _print_options(plan: "Plan", node: str | None) -> None:
    from rich.console import Console
    from rich.table import Table

    from tierline.scheduler.plan_annotation import describe_option

    table = Table("NODE", "COST PER BYTE", "ITS INPUT, WHEN IT WAS PLANNED", "", box=None, pad_edge=False)
    for option in plan.options:
        verdict = "runs here" if option.node == node else "planned" if option.node == plan.node else option.obstacle
        table.add_row(option.node, f"{option.score:g}", describe_option(option, plan), verdict)
    console = Console(markup=False, highlight=False)
    console.width = console.width if console.is_terminal else 200
    console.print("", table)
