"""The overview for people: a verdict, the tables, and what is wrong last."""

import time

from rich.console import Console
from rich.text import Text

from tierline.api.units import format_share, format_size
from tierline.cli.cluster.display import fill_bar, plain, print_table
from tierline.cli.cluster.overview import Document
from tierline.kube.clock import seconds_of

# Without --all, for the tables that grow with the cluster.
_LIMITS = {"nodes": 20, "jobs": 5, "jobClasses": 10, "problems": 10}
_READS = ("READ", "HIT", "LOCAL")


def print_overview(out: Console, seen: Document, everything: bool, has_doctor: bool = True) -> None:
    def some(name: str) -> list[Document]:
        return list(seen[name] if everything else seen[name][: _LIMITS[name]])

    out.print(Text.assemble(f"Namespace {seen['namespace']}: ", _health(seen), _sources(seen["reads"])))
    if (prefetch := seen["prefetch"])["fetchedBytes"]:
        sizes = (format_size(prefetch[f"{what}Bytes"]) for what in ("fetched", "used", "wasted"))
        out.print("Prefetched {}: {} used, {} wasted.".format(*sizes))
    if (scratch := seen["scratch"]) and scratch["objects"]:
        out.print(f"s3://scratch holds {format_size(scratch['bytes'])} in {scratch['objects']:,} objects.")
    print_table(
        out,
        ("TIER", "STATE", "MEDIUM", "NODES", "FILL", "CACHED", "SCRATCH", "CAPACITY"),
        (_tier(out, tier) for tier in seen["tiers"]),
    )
    print_table(out, ("NODE", "TIERS", *_READS), map(_node, some("nodes")))
    print_table(
        out, ("DATASET", "STATE", "CACHED", "SIZE", "SHARE", *_READS, "UNFLUSHED"), map(_dataset, seen["datasets"])
    )
    print_table(out, ("BUFFER", "STATE", "MODE", "SHARDS", "UNFLUSHED", "OLDEST"), map(_pool, seen["pools"]))
    print_table(
        out,
        ("REPLICATION", "STATE", "STRATEGY", "REPLICAS", "REMOTE SHARE", "MOVED"),
        map(_policy, seen["replication"]),
    )
    print_table(out, ("JOB", *_READS, "BYPASSED", "ORIGIN REQUESTS", "ORIGIN WAIT"), map(_job, some("jobs")))
    if checking := [job["name"] or job["uid"] for job in some("jobs") if job["heldUpByChecks"]]:
        out.print(plain(f"{', '.join(checking)} waited mostly for checks that found no change; see maxStaleness."))
    print_table(out, ("JOB CLASS", "DISK USE", "PEAK", "REMAINING", "RUNS"), map(_job_class, some("jobClasses")))
    refused = [
        f"s3://{one['dataset']}/{one['key']}: {one['message']}"
        for pool in seen["pools"]
        for one in pool["refused"] or []
    ]
    print_table(out, ("REFUSED BY THE ORIGIN",), zip(refused))
    print_table(out, ("PROBLEM",), zip(some("problems")))
    if not everything and any(len(seen[name]) > _LIMITS[name] for name in ("nodes", "jobClasses", "problems")):
        out.print("\nSome rows are left out; --all shows them.")
    if seen["problems"] and has_doctor:
        out.print(plain(f"`tierline doctor -n {seen['namespace']}` says what to do."))


def print_namespaces(out: Console, seen: Document, everything: bool) -> None:
    if not seen["namespaces"]:
        out.print("No namespace has a Tierline resource.")
    columns = ("NAMESPACE", "STATE", "NODES", "DATASETS", "CACHED", "CAPACITY", *_READS, "UNFLUSHED")
    print_table(out, columns, map(_namespace, seen["namespaces"]))
    limit = None if everything else _LIMITS["problems"]
    problems = ((one["namespace"], problem) for one in seen["namespaces"] for problem in one["problems"][:limit])
    print_table(out, ("NAMESPACE", "PROBLEM"), problems)


def _health(seen: Document) -> tuple[str, str]:
    return ("healthy", "green") if seen["healthy"] else (f"{len(seen['problems'])} not in order", "red")


def _namespace(seen: Document) -> tuple[object, ...]:
    def total(table: str, field: str) -> str | None:
        known = [row[field] for row in seen[table] if row[field] is not None]
        return format_size(sum(known)) if known else None

    counts = len(seen["nodes"]), len(seen["datasets"])
    fill = total("tiers", "usedBytes"), total("tiers", "capacityBytes")
    return (
        seen["namespace"],
        Text(*_health(seen)),
        *counts,
        *fill,
        *_reads(seen["reads"]),
        total("pools", "unflushedBytes"),
    )


def _job(job: Document) -> tuple[object, ...]:
    origin = format_size(job["bypassedBytes"]), f"{job['originRequests']:,}", f"{job['originWaitSeconds']:,.1f}s"
    return job["name"] or job["uid"], *_reads(job["reads"]), *origin


def _sources(reads: Document) -> str:
    if not reads["bytes"]:
        return "."
    sizes = {f"local {tier}": size for tier, size in reads["localBytes"].items()}
    sizes |= {"other nodes": reads["peerBytes"], "buffers": reads["bufferBytes"], "origins": reads["originBytes"]}
    shares = ", ".join(f"{format_share(size / reads['bytes'])} from {where}" for where, size in sizes.items() if size)
    return f". Read {format_size(reads['bytes'])}: {shares}."


def _named(entry: Document) -> tuple[str, Text]:
    return entry["name"], Text("Ready", "green") if entry["ready"] else Text(entry["reason"], "red")


def _size(size: int | None) -> str | None:
    return None if size is None else format_size(size)


def _out_of(part: int | None, whole: int | None) -> str | None:
    return None if whole is None else f"{part or 0}/{whole}"


def _reads(reads: Document | None) -> tuple[str | None, ...]:
    if reads is None:
        return None, None, None
    return format_size(reads["bytes"]), format_share(reads["hitRatio"]), format_share(reads["localRatio"])


def _tier(out: Console, tier: Document) -> tuple[object, ...]:
    sizes = [tier[f"{what}Bytes"] for what in ("used", "scratch", "capacity")]
    bar = fill_bar(out, *(size or 0 for size in sizes))
    return *_named(tier), tier["medium"], tier["readyNodes"], bar, *map(_size, sizes)


def _node(node: Document) -> tuple[object, ...]:
    held = (f"{name} {format_size(tier['usedBytes'] + tier['scratchBytes'])}" for name, tier in node["tiers"].items())
    return node["name"], ", ".join(held), *_reads(node["reads"])


def _dataset(dataset: Document) -> tuple[object, ...]:
    cached = _size(dataset["cachedBytes"]), _size(dataset["totalBytes"]), format_share(dataset["cachedShare"])
    return *_named(dataset), *cached, *_reads(dataset["reads"]), _size(dataset["unflushedBytes"])


def _pool(pool: Document) -> tuple[object, ...]:
    age = pool["oldestUnflushed"] and f"{max(0, time.time() - seconds_of(pool['oldestUnflushed'])):.0f}s"
    return *_named(pool), pool["mode"], _out_of(pool["readyShards"], pool["shards"]), _size(pool["unflushedBytes"]), age


def _job_class(one: Document) -> tuple[object, ...]:
    use = one["diskUse"] + (" (annotated)" if one["overridden"] else "")
    return one["name"], use, _size(one["peakBytes"]), _size(one["remainingBytes"]), one["runs"]


def _policy(policy: Document) -> tuple[object, ...]:
    replicas = _out_of(policy["presentReplicas"], policy["plannedReplicas"])
    return (
        *_named(policy),
        policy["strategy"],
        replicas,
        format_share(policy["remoteShare"]),
        _size(policy["movedBytes"]),
    )
