"""What a shard says of itself, in its status and its metrics."""

import heapq
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tierline.flusher.record_index import Entry
from tierline.flusher.shard import Shard
from tierline.messages.flusher import UNATTACHED, Backlog, Refusal, ShardStatus

MAX_REFUSALS = 10
_MEMCACHED_GAUGES = {"bytes": "bytes", "limit_bytes": "limit_maxbytes", "items": "curr_items"}
_MEMCACHED_COUNTERS = {"evictions": "evictions", "hits": "get_hits", "misses": "get_misses", "sets": "cmd_set"}


def status_of(shard: Shard, durable: bool) -> ShardStatus:
    journal, term = shard.journal, shard.term
    entries = [entry for entry in term.owner.index.objects.values() if entry.versions] if term else []
    held = [record for record in journal.records.values() if not record.upload]
    held_bytes: Counter[str] = Counter()
    for record in held:
        held_bytes[record.dataset] += record.info.size if record.info else 0
    refused = heapq.nsmallest(MAX_REFUSALS, filter(_is_refused, entries), key=lambda entry: entry.since)
    return ShardStatus(
        ordinal=shard.ordinal,
        node=shard.daemon.node,
        journal=journal.identity.id,
        durable=durable,
        lineage=journal.identity.lineage,
        last_epoch=journal.identity.epoch,
        served=journal.identity.served,
        damaged=journal.identity.damaged,
        epoch=shard.layout.epoch,
        mode=shard.pool.spec.mode if shard.pool else "ALW",
        accepting=shard.origins.accepting(),
        serving=bool(term and term.owner.journals.layout.epoch == shard.layout.epoch),
        backlog=_backlogs(entries),
        exposed=sum(entry.is_exposed(term.owner.journals.are_apart) for entry in entries) if term else 0,
        refused=[Refusal(entry.slot.dataset, entry.slot.key, entry.error, entry.attempts) for entry in refused],
        held=len(held),
        held_bytes=dict(held_bytes),
        journal_bytes=journal.used,
        uploading=bool(term and term.uploads.active),
        notes=[note for name in shard.buffered_datasets() if (note := _objection(shard, name))],
        notices=shard.notices.recent(),
    )


def _objection(shard: Shard, dataset: str) -> str | None:
    obstacle = shard.attachments.obstacle(dataset)
    return shard.origins.objection(dataset) or (f"{dataset} {UNATTACHED}: {obstacle}" if obstacle else None)


def _is_refused(entry: Entry) -> bool:
    return entry.attempts > 1 and entry.pending is not None


def _backlogs(entries: list[Entry]) -> dict[str, Backlog]:
    by_dataset: defaultdict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        by_dataset[entry.slot.dataset].append(entry)
    return {dataset: _backlog(its) for dataset, its in by_dataset.items()}


def _backlog(entries: list[Entry]) -> Backlog:
    size, oldest = 0, None
    for entry in entries:
        if pending := entry.pending:
            size += pending.record.info.size if pending.record.info else 0
            if oldest is None or entry.since < oldest:
                oldest = entry.since
    return Backlog(len(entries), size, oldest, 0.0 if oldest is None else time.time() - oldest)


class Metrics(Collector):
    """Of every shard in the process, since a metric's name may be registered only once."""

    def __init__(self) -> None:
        # With the latest statistics of its Memcached server; none if that does not answer.
        self.shards: dict[Shard, Mapping[str, int]] = {}

    def collect(self) -> Iterator[Metric]:
        families: dict[str, Metric] = {}
        for shard, memcached in self.shards.items():
            for kind, name, text, value, more in _samples(shard, memcached):
                labels = {"pool": shard.name, "shard": str(shard.ordinal), **more}
                family = families.setdefault(name, kind(f"tierline_{name}", text))
                family.add_sample(family.name + ("_total" if kind is CounterMetricFamily else ""), labels, value)
        yield from families.values()


_Sample = tuple[type[GaugeMetricFamily] | type[CounterMetricFamily], str, str, float, dict[str, str]]


def _samples(shard: Shard, memcached: Mapping[str, int]) -> Iterator[_Sample]:
    status, counts = status_of(shard, durable=True), shard.counts
    backlogs = status.backlog.values()
    entries = shard.term.owner.index.objects.values() if shard.term else ()
    gauges = {
        "serving": ("Whether the shard serves its keys.", status.serving),
        "unflushed_bytes": ("Acknowledged bytes not yet at the origin.", sum(one.bytes for one in backlogs)),
        "unflushed_objects": ("Writes and deletions still in the journals.", sum(one.objects for one in backlogs)),
        "oldest_unflushed_seconds": (
            "The age of the oldest.",
            max((one.oldest_seconds for one in backlogs), default=0),
        ),
        "refused_objects": ("Objects whose flush keeps failing.", sum(map(_is_refused, entries))),
        "single_copy_objects": ("Unflushed objects that are on one node only.", status.exposed),
        "journal_bytes": ("Space in use in the journal.", status.journal_bytes),
        "journal_capacity_bytes": ("The journal's limit.", shard.pool.spec.journal.capacity if shard.pool else 0),
    }
    for name, (text, value) in gauges.items():
        yield GaugeMetricFamily, f"buffer_{name}", text, value, {}
    for refusal in status.refused:
        which = {"dataset": refusal.dataset, "key": refusal.key}
        yield GaugeMetricFamily, "buffer_refused_attempts", "Of the oldest few refused.", refusal.attempts, which
    for name, text in {
        "flushed_bytes": "Bytes flushed.",
        "flush_failures": "Failed flushes.",
        "overtaken": "Writes that were not flushed, since the origin had a later one.",
        "sweeps": "Sweeps.",
    }.items():
        yield CounterMetricFamily, f"buffer_{name}", text, counts[name], {}
    for path in ("buffered", "through"):
        yield CounterMetricFamily, "buffer_writes", "Writes, by what they waited for.", counts[path], {"path": path}
    yield GaugeMetricFamily, "memcached_up", "Whether Memcached answers.", bool(memcached), {}
    for kind, fields in ((GaugeMetricFamily, _MEMCACHED_GAUGES), (CounterMetricFamily, _MEMCACHED_COUNTERS)):
        for name, field in fields.items():
            if field in memcached:
                yield kind, f"memcached_{name}", f"Memcached's {field}.", memcached[field], {}
