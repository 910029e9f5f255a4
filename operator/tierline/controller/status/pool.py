"""What to tell people about a pool."""

from datetime import UTC, datetime

from tierline.api import names
from tierline.api.pool import BurstBufferPoolStatus, Refused
from tierline.api.resources import BurstBufferPool
from tierline.api.status import Reason
from tierline.api.units import format_size
from tierline.burstbuffer.membership import is_steady, lost_members, shard_count
from tierline.burstbuffer.shard_status import Summary
from tierline.controller.pools.state import pod_name
from tierline.controller.status.report import FINE, Report, Verdict
from tierline.messages.flusher import UNATTACHED

_MAX_REFUSED = 10


def report(pool: BurstBufferPool, summary: Summary, workload: Verdict) -> Report:
    backlog, refused = summary.backlog(), summary.refused[:_MAX_REFUSED]
    oldest = datetime.fromtimestamp(backlog.oldest, UTC).strftime("%Y-%m-%dT%H:%M:%SZ") if backlog.oldest else None
    known = summary.certain or backlog.bytes > 0
    figures = BurstBufferPoolStatus(
        shards=shard_count(summary.layout, pool.spec),
        ready_shards=sum(one.serving for one in summary.reports.values()),
        unflushed_bytes=backlog.bytes if known else None,
        unflushed_objects=backlog.objects if summary.certain else None,
        unflushed=format_size(backlog.bytes) + ("" if summary.certain else "+") if known else None,
        oldest_unflushed=oldest,
        refused=[Refused(dataset=one.dataset, key=one.key, message=one.error[:300]) for one in refused] or None,
    )
    others = {"Flushing": FINE}
    if refused:
        first = refused[0]
        others["Flushing"] = Verdict(False, Reason.ORIGIN_REFUSES, f"s3://{first.dataset}/{first.key}: {first.error}")
    ready = awaited(pool, summary) if pool.deleting else _ready(pool, summary, workload)
    if pool.spec.mode == "ALW" and summary.layout.members:
        others["Buffering"] = _buffering(summary)
    return Report(ready, figures, others, held=True)


def awaited(pool: BurstBufferPool, summary: Summary, dataset: str | None = None) -> Verdict:
    """What deleting the pool, or one of its Datasets, waits for."""
    backlog = summary.backlog(dataset)
    if summary.certain:
        left = f"{format_size(backlog.bytes)} in {backlog.objects} objects"
        return Verdict(False, Reason.UNFLUSHED, f"waiting for {left} to reach the origin")
    return Verdict(
        False,
        Reason.UNCONFIRMED,
        f"{_missing(pool, summary)} cannot confirm what is unflushed (at least {format_size(backlog.bytes)}); "
        f"to give it up, annotate the pool {pool.name} with {names.ABANDON_UNFLUSHED}=true",
    )


def _ready(pool: BurstBufferPool, summary: Summary, workload: Verdict) -> Verdict:
    layout, reports = summary.layout, summary.reports
    if not workload.holds and len(reports) < shard_count(layout, pool.spec):
        return workload
    if foreign := [at for at, one in reports.items() if one.last_epoch and one.lineage != layout.lineage]:
        advice = "delete its claim and the pod to start afresh"
        return Verdict(
            False, Reason.UNCONFIRMED, f"{pod_name(pool.name, foreign[0])} has another pool's journal; {advice}"
        )
    if lost_members(layout, reports, set()) and not summary.certain:
        return awaited(pool, summary)
    if not workload.holds:
        return workload
    if not is_steady(layout, reports) or len(layout.members) < pool.spec.replicas:
        return Verdict(False, Reason.STARTING, f"waiting for {_missing(pool, summary)} to join")
    if any(one.mode != pool.spec.mode for one in reports.values()):
        return Verdict(False, Reason.UPDATING, f"the shards are changing to {pool.spec.mode}")
    if any(member.leaving or (member.durable and pool.spec.mode != "ALW") for member in layout.members):
        return awaited(pool, summary)
    if pool.spec.mode == "ALW" and not all(member.durable for member in layout.members):
        return Verdict(False, Reason.UPDATING, "the shards are getting their journals")
    return FINE


def _buffering(summary: Summary) -> Verdict:
    if len({member.node for member in summary.layout.members if member.durable and not member.leaving}) < 2:
        return Verdict(
            False, Reason.NO_SECOND_COPY, "fewer than two nodes have a journal, so writes wait for the origin"
        )
    if summary.notes:
        reason = Reason.NOT_ATTACHED if all(UNATTACHED in note for note in summary.notes) else Reason.ORIGIN_REFUSES
        return Verdict(False, reason, f"writes wait for the origin: {'; '.join(summary.notes)}")
    return FINE


def _missing(pool: BurstBufferPool, summary: Summary) -> str:
    ordinals = range(shard_count(summary.layout, pool.spec))
    silent = [ordinal for ordinal in ordinals if ordinal not in summary.reports]
    idle = silent or [ordinal for ordinal in ordinals if not summary.reports[ordinal].serving]
    return ", ".join(pod_name(pool.name, ordinal) for ordinal in idle) or "its shards"
