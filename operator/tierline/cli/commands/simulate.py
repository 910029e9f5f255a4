"""`tierline simulate cache`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

import typer

from tierline.api.tier import EvictionPolicy
from tierline.api.units import format_size, parse_size
from tierline.cli.options import Format, Output

if TYPE_CHECKING:
    from tierline.policy.replay import Outcome

app = typer.Typer()
simulate = typer.Typer(no_args_is_help=True, help="Sizing: replay a trace through a production policy.")
app.add_typer(simulate, name="simulate")

_POLICIES: dict[str, EvictionPolicy] = {name.lower(): name for name in get_args(EvictionPolicy)}
_DEFAULT_HALVINGS = 7


@simulate.command()
def cache(
    trace: Annotated[
        Path, typer.Argument(help="SWIM's TSV, or CSV with the header time,key,bytes; - for standard input.")
    ],
    capacity: Annotated[
        str | None,
        typer.Option(
            help="The size of the whole cache, such as 1Ti; a list, 1Ti,3Ti; or a range that doubles, 64Gi..4Ti."
            " Default: a range up to all that the trace reads."
        ),
    ] = None,
    policy: Annotated[str, typer.Option(help=", ".join(_POLICIES.values()) + ".")] = "Adaptive",
    output: Output = Format.TABLE,
) -> None:
    """Replay a trace of jobs, and say how much of it a cache of each size would have served."""
    from tierline.cli.snapshots.trace import read_trace
    from tierline.policy.replay import replay

    if policy.lower() not in _POLICIES:
        raise ValueError(f"--policy: {policy!r} is not a policy; choose from {', '.join(_POLICIES.values())}")
    try:
        sizes = [] if capacity is None else _capacities(capacity)
    except ValueError as error:
        raise ValueError(f"--capacity: {error}") from error
    chosen, jobs = _POLICIES[policy.lower()], read_trace(trace)
    if not sizes:
        enough = 1 << (sum(size for _, size in set(jobs)) - 1).bit_length()
        sizes = _doubling(max(1, enough >> _DEFAULT_HALVINGS), enough)
    outcomes = {size: replay(jobs, size, chosen) for size in sizes}
    # The shape of the answer follows from the option alone, so that a script can rely on it.
    single = capacity is not None and "," not in capacity and ".." not in capacity
    first = outcomes[sizes[0]]
    if output is Format.JSON:
        rows = [{"capacityBytes": size, **_ratios(outcome)} for size, outcome in outcomes.items()]
        print(json.dumps(_ratios(first) if single else {"capacities": rows}))
    elif single:
        print(f"{chosen}, {format_size(sizes[0])}: {first.jobs:,} jobs read {format_size(first.bytes_read)}")
        print(f"Jobs hit        {first.job_hit_ratio:6.1%}  {first.jobs_hit:,}")
        print(f"Bytes hit       {first.byte_hit_ratio:6.1%}  {format_size(first.bytes_hit)}")
        print(f"Bytes admitted  {first.bytes_admitted_ratio:6.1%}  {format_size(first.bytes_admitted)}")
    else:
        from tierline.cli.cluster.display import console, print_table

        print(f"{chosen}: {first.jobs:,} jobs read {format_size(first.bytes_read)}")
        table = [
            (format_size(size), *(f"{ratio:.1%}" for ratio in _ratios(outcome).values()))
            for size, outcome in outcomes.items()
        ]
        print_table(console(), ("CAPACITY", "JOBS HIT", "BYTES HIT", "BYTES ADMITTED"), table)


def _capacities(text: str) -> list[int]:
    sizes = set()
    for term in text.split(","):
        ends = [parse_size(end.strip()) for end in term.split("..", 1)]
        if not ends[0]:
            raise ValueError("it must be at least one byte")
        if ends[0] > ends[-1]:
            raise ValueError(f"{term.strip()!r} must have the smaller size first")
        sizes.update(_doubling(ends[0], ends[-1]))
    return sorted(sizes)


def _doubling(least: int, most: int) -> list[int]:
    return [*(least << step for step in range(most.bit_length()) if least << step < most), most]


def _ratios(outcome: "Outcome") -> dict[str, float]:
    return {
        "jobHitRatio": outcome.job_hit_ratio,
        "byteHitRatio": outcome.byte_hit_ratio,
        "bytesAdmittedRatio": outcome.bytes_admitted_ratio,
    }
