"""Makes legal histories wrong, each in one way, to show that the checker can fail on a run's own data."""

from dataclasses import replace

from tests.support.history.operations import DIRECT, READS

_STALE = {"get": "stale GET", "list": "stale LIST", "origin": "lost at the origin"}


def planted(ops, chance):
    """(what is wrong, history) for each fault that one key's history has room for."""

    def with_changed(op, **fields):
        return [replace(op, **fields) if one is op else one for one in ops]

    writes = sorted((op for op in ops if op.acknowledged), key=lambda op: op.start)
    reads = [op for op in ops if op.kind in READS and op.outcome == "ok"]
    if reads:
        yield "wrong bytes", with_changed(chance.choice(reads), value="corrupt")
    if seen := [op for op in writes if op.value and any(read.value == op.value for read in reads)]:
        yield "a 4xx took effect", with_changed(chance.choice(seen), outcome="failed")
    losers = [op for op in ops if op.kind == "create" and op.outcome == "refused"]
    if losers and writes and all(op.kind in ("create", *READS) for op in ops):
        yield "two winners", with_changed(chance.choice(losers), outcome="ok", code="")
    for kind, name in _STALE.items():
        if candidates := [op for op in reads if op.kind == kind]:
            read = chance.choice(candidates)
            before = [op for op in writes if op.end < read.start and op.via != DIRECT]
            if replaced := [op for op in before if op.value and op.end < before[-1].start]:
                yield name, with_changed(read, value=replaced[-1].value)
