"""The figures for status and metrics. None of them takes longer with more objects."""

from collections.abc import Iterator, Mapping, Sequence

from msgspec.structs import asdict
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from tierline.master.catalog import DatasetIndex
from tierline.master.dataset_size import Count
from tierline.master.state import CacheState
from tierline.messages.master import DatasetStatus, JobStatus, ReplicationStatus, Slave, TierStatus, Traffic


def slaves(state: CacheState) -> list[Slave]:
    anchored = state.catalog.anchored
    return [
        Slave(
            name,
            node.address,
            {node_tier.tier: node.rooms[node_tier.tier] for node_tier in node.by_speed},
            {node_tier.tier: node_tier.score for node_tier in node.by_speed},
            node.syncing,
            {
                node_tier.tier: found.size
                for node_tier in node.by_speed
                if (found := node_tier.cache.resident(anchored))
            },
        )
        for name, node in sorted(state.nodes.items())
        if node.responsive
    ]


def tiers(state: CacheState) -> dict[str, TierStatus]:
    evictor, found = state.evictor, {}
    for tier in state.config.tiers:
        rooms = [node.rooms[tier] for node in state.nodes.values() if tier in node.rooms]
        found[tier] = TierStatus(
            nodes=len(rooms),
            capacity=sum(room.capacity for room in rooms),
            used=sum(room.used for room in rooms),
            scratch=sum(room.scratch for room in rooms),
            evicted=evictor.evicted[tier],
            promoted=evictor.promoted[tier],
            demoted=evictor.demoted[tier],
        )
    return found


def datasets(state: CacheState, counts: Mapping[str, Count]) -> dict[str, DatasetStatus]:
    found = {}
    for name in state.config.datasets:
        index, count = state.catalog.datasets.get(name) or DatasetIndex(), counts.get(name) or Count(None)
        found[name] = DatasetStatus(
            cached_bytes=index.cached_bytes,
            cached_objects=index.cached_objects,
            tiers=dict(+index.tiers),
            traffic=state.totals.datasets.get(name) or Traffic(),
            origin_bytes=state.totals.origin_bytes[name],
            total_bytes=count.size,
            total_objects=count.objects,
            counted=count.complete,
        )
    return found


def cache_metrics(state: CacheState) -> Iterator[Metric]:
    yield GaugeMetricFamily("tierline_master_slaves", "Slaves that are reporting.", len(slaves(state)))
    by_dataset, by_tier = datasets(state, {}), tiers(state)
    for name, text in (("cached_bytes", "Bytes cached, each block once."), ("cached_objects", "Objects cached.")):
        yield _family(GaugeMetricFamily, f"master_{name}", text, "dataset", by_dataset, name)
    for name, text in (
        ("evicted", "Bytes that the policy took out of a tier."),
        ("demoted", "Evicted bytes that stayed on their node, in a slower tier."),
        ("promoted", "Bytes copied into a tier from a slower one."),
    ):
        yield _family(CounterMetricFamily, f"master_{name}_bytes", text, "tier", by_tier, name)
    text = "Bytes read. Local ones came from a tier of the reader's node."
    reads = CounterMetricFamily("tierline_master_read_bytes", text, labels=["dataset", "source"])
    for name, dataset in by_dataset.items():
        for source, size in (asdict(dataset.traffic) | {"local": sum(dataset.traffic.local.values())}).items():
            reads.add_metric([name, source], size)
    yield reads


def job_metrics(jobs: Sequence[JobStatus]) -> Iterator[Metric]:
    """`jobs` is newest first, and of two with one name the newer counts."""
    read = GaugeMetricFamily("tierline_job_read_bytes", "Bytes that a recent job read.", labels=["job_name", "source"])
    requests = GaugeMetricFamily("tierline_job_origin_requests", "Its requests to origins.", labels=["job_name"])
    wait = GaugeMetricFamily("tierline_job_origin_wait_seconds", "Its wait for origins.", labels=["job_name", "cause"])
    for name, job in {job.name: job for job in reversed(jobs) if job.name}.items():
        traffic, use = job.traffic, job.origin
        sizes = {"local": sum(traffic.local.values()), "peer": traffic.peer, "buffer": traffic.buffer}
        for source, size in (sizes | {"origin": traffic.origin, "bypassed": use.bypassed_bytes}).items():
            read.add_metric([name, source], size)
        requests.add_metric([name], use.requests)
        wait.add_metric([name, "check"], use.check_seconds)
        wait.add_metric([name, "other"], max(0.0, use.wait_seconds - use.check_seconds))
    yield from (read, requests, wait)


def replication_metrics(policies: Mapping[str, ReplicationStatus]) -> Iterator[Metric]:
    for kind, name, text in (
        (GaugeMetricFamily, "planned_replicas", "Replicas in the plan."),
        (GaugeMetricFamily, "present_replicas", "Planned replicas that are in place."),
        (GaugeMetricFamily, "remote_share", "Share of dependency between files with no node in common."),
        (CounterMetricFamily, "plans", "Times that the planner has run."),
        (CounterMetricFamily, "moved_bytes", "Bytes copied to carry out plans."),
    ):
        yield _family(kind, f"replication_{name}", text, "policy", policies, name)


def _family(
    kind: type[GaugeMetricFamily | CounterMetricFamily],
    name: str,
    text: str,
    label: str,
    rows: Mapping[str, object],
    field: str,
) -> Metric:
    family = kind(f"tierline_{name}", text, labels=[label])
    for value, row in rows.items():
        if (figure := getattr(row, field)) is not None:
            family.add_metric([value], figure)
    return family
