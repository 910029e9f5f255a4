"""Records what clients on three nodes see under many faults, and checks it against the guarantees.

Processes are killed and frozen, a journal is lost, and the link to the origin breaks, loses replies and delivers
requests late. In ALW-edges, which takes root, Datasets overlap, pools come and go while configurations lag, volumes
fill up, and a client writes straight to the origin.
A fault takes several seconds, so the default run is long; modes can run side by side, one a process.
After a violation, or if the run breaks off, the logs and the history are kept and the exit status is 1.
"""

import argparse
import shutil
import signal
import sys
import tempfile
import traceback
from collections import Counter
from contextlib import nullcontext, redirect_stdout
from pathlib import Path

from benchmarks.report import Row, report
from tests.support.history.faults import Fault, dealt, deck_of
from tests.support.history.operations import WRITES
from tests.support.history.run import Run
from tests.support.history.site import EDGES, MODES, Site
from tests.support.history.usage import Usage
from tests.support.history.verdict import Verdict
from tests.support.history.workload import PROBES
from tests.support.origin import S3Server
from tierline.burstbuffer.membership import TAKEOVER_SECONDS

CALM = Fault("", 10)


def record(mode, faults, options, folder, usage):
    run = Run()

    def progress(fault):
        print(f"{mode} {len(run.periods) - 1}/{len(faults)}: {fault}", file=sys.stderr)
        usage.sample(site)

    (folder / "origin").mkdir()
    try:
        with (
            redirect_stdout(None),  # the site would print its logs, which are in the folder
            S3Server(folder / "origin") as server,
            Site(server, folder / "site", pooled=mode != "none", volumes=mode == EDGES) as site,
        ):
            if options.agents:
                site.open(mode, staleness=0, direct_writers=mode == "none")
            else:
                site.open(mode, options.cache_listings)
            if site.pool:
                site.pool.takeover = TAKEOVER_SECONDS
            with site.through_agents() if options.agents else nullcontext():
                return run.record(site, faults, options.seed, progress, options.slowdown)
    finally:
        run.save(folder / "history.json")


def rows_of(run, verdict):
    calls, times = run.calls, Counter(period.fault for period in run.periods)
    writes = Counter(op.outcome for op in calls if op.kind in WRITES)
    others = ", ".join(f"{writes[outcome]} {outcome}" for outcome in ("refused", "unknown", "failed"))
    rows = [
        Row("Faults", len(run.periods) - 1),
        Row("Operations", len(calls)),
        Row("Acknowledged writes", writes["ok"], detail=f"besides {others}"),
        Row("Violations", len(verdict.violations), target=("<=", 0)),
        Row("Planted faults missed", len(verdict.missed), target=("<=", 0), detail=f"of {verdict.planted.total()}"),
    ]
    for fault, count in sorted(times.items()):
        stalls = {kind: run.longest_stall(fault, kind) for kind in PROBES}
        detail = ", ".join(f"{kind.upper()} {seconds:.1f} s" for kind, seconds in stalls.items())
        target = ("<", 6) if fault.startswith("freeze master") else None
        rows.append(Row(f"Longest stall: {fault} ({count})", max(stalls.values()), " s", target, detail))
    return rows


def usage_rows(growth):
    descriptors, memory = growth.descriptors, growth.mebibytes
    return [
        Row(f"Descriptors: {growth.role}", descriptors.late, target=("<=", descriptors.limit), detail=str(descriptors)),
        Row(f"Memory: {growth.role}", memory.late, " MiB", ("<=", memory.limit), str(memory)),
    ]


def passes(mode, faults, options):
    usage, folder = Usage(), Path(tempfile.mkdtemp(prefix=f"tierline-histories-{mode}-"))
    try:
        run = record(mode, faults, options, folder, usage)
    except Exception:
        traceback.print_exc()
        print(f"{mode}: the run broke off. Its logs and history are in {folder}")
        return False
    verdict = Verdict(run, options.seed)
    growth = usage.growth() if set(faults) == {CALM} else []
    report(f"histories-{mode}", rows_of(run, verdict) + [row for one in growth for row in usage_rows(one)])
    for violation in verdict.violations:
        print(f"Violation on {violation}")
    if verdict.violations or verdict.missed or any(one.leaks for one in growth):
        print(f"{mode}: the logs and the history are in {folder}")
        return False
    shutil.rmtree(folder)
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES)
    parser.add_argument("--faults", type=int, default=80, help="for each mode")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", metavar="TEXT", help="only the faults with this in their name")
    parser.add_argument("--slowdown", type=int, choices=range(1, 6), default=1, help="divides the rate of requests")
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--cache-listings", action="store_true", help="give the Dataset cacheListings: true")
    how.add_argument("--agents", action="store_true", help="through agents, with strict reads and direct writers")
    parser.add_argument("--soak", type=int, metavar="MINUTES", help="no faults: watch descriptors and memory instead")
    options = parser.parse_args()
    if options.soak is not None and options.soak < 1:
        parser.error("--soak must be at least 1")
    decks = {mode: [fault for fault in deck_of(mode) if options.only in str(fault)] for mode in options.modes}
    if lacking := [mode for mode, deck in decks.items() if not deck]:
        parser.error(f"{lacking[0]} has no fault with {options.only!r} in its name")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the children are ended too
    calm = [CALM] * ((options.soak or 0) * 60 // CALM.seconds)
    results = [passes(mode, calm or dealt(deck, options.faults, options.seed), options) for mode, deck in decks.items()]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
