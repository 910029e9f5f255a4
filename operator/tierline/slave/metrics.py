"""The slave's metrics, read from its plain counters at each scrape."""

from collections.abc import Iterator

from msgspec import structs
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tierline.slave.assembly import Slave

ERROR_KINDS = ("checksum", "read", "write", "full", "open")


class Metrics(Collector):
    def __init__(self, slave: Slave) -> None:
        self._slave = slave

    def collect(self) -> Iterator[Metric]:
        slave, traffic, tiers = self._slave, self._slave.traffic, list(self._slave.tiers)
        traffic.fold()
        yield _counter(
            "read_bytes",
            "Bytes sent to clients, by where they came from: local (with the tier), peer, buffer or origin.",
            ["dataset", "source", "tier"],
            {(dataset, *source): size for (dataset, source), size in traffic.sent.items()},
        )
        yield _counter(
            "origin_bytes",
            "Body bytes read from the origin, for any purpose.",
            ["dataset"],
            {(name,): traffic.from_origin[name] for name in {*traffic.from_origin, *slave.datasets.open}},
        )
        yield _counter(
            "prefetch_bytes",
            "Bytes prefetched (fetched), and of those the ones then read (used) or dropped unread (wasted).",
            ["outcome"],
            {(outcome,): size for outcome, size in structs.asdict(traffic.prefetched).items()},
        )
        yield _counter(
            "agent_requests",
            "Requests that pods' agents sent on without the cache (upstream), or had to answer with a 5xx (failed).",
            ["outcome"],
            {(outcome,): count for outcome, count in structs.asdict(slave.agents).items()},
        )
        yield _counter(
            "tier_errors",
            "Damaged blocks (checksum), and failures of a tier's disk.",
            ["tier", "kind"],
            {(tier.name, kind): tier.errors[kind] for tier in tiers for kind in ERROR_KINDS},
        )
        yield _counter(
            "tier_self_evicted_bytes",
            "Bytes evicted to stay within capacity without an order from the master.",
            ["tier"],
            {(tier.name,): tier.evicted for tier in tiers},
        )
        for name, text, values in (
            ("capacity_bytes", "The tier's capacity on this node.", [tier.spec.capacity for tier in tiers]),
            ("used_bytes", "Room taken by cached blocks, headers included.", [tier.charged for tier in tiers]),
            ("blocks", "Cached blocks.", [len(tier.blocks) for tier in tiers]),
        ):
            gauge = GaugeMetricFamily(f"tierline_slave_tier_{name}", text, labels=["tier"])
            for tier, value in zip(tiers, values, strict=True):
                gauge.add_metric([tier.name], value)
            yield gauge
        yield GaugeMetricFamily("tierline_slave_transit_bytes", "Memory for blocks on their way.", slave.transit.used)
        yield GaugeMetricFamily("tierline_slave_lease_held", "1 while metadata may be trusted.", int(slave.lease.held))


def _counter(name: str, text: str, labels: list[str], values: dict[tuple[str, ...], int]) -> Metric:
    counter = CounterMetricFamily(f"tierline_slave_{name}", text, labels=labels)
    for label_values, value in values.items():
        counter.add_metric(label_values, value)
    return counter
