"""What a history is made of. Each write has a value of its own, and None stands for no object."""

from collections import defaultdict
from dataclasses import dataclass

CACHED_READS = ("get", "head", "list")
# `origin` is a GET that goes past Tierline.
READS = (*CACHED_READS, "origin")
# `create` has `If-None-Match: *`, and `cas` has `If-Match`.
WRITES = ("put", "delete", "create", "cas")
# The name of a client that goes past Tierline.
DIRECT = "origin"
MAX_STALENESS = 60


@dataclass(frozen=True)
class Op:
    key: str
    kind: str
    via: str
    start: float
    end: float
    # ok; refused (its condition did not hold); failed (it must have had no effect); unknown (a 5xx, or no reply)
    outcome: str
    value: str | None = None
    expect: str | None = None
    code: str = ""
    multipart: bool = False
    # Its Dataset's `maxStaleness`.
    staleness: float = MAX_STALENESS

    @property
    def acknowledged(self):
        return self.kind in WRITES and self.outcome == "ok"

    @property
    def observes(self):
        """Whether it tells of the key's value and leaves it as it is."""
        return self.kind in READS or self.outcome == "refused"

    @property
    def witnessed(self):
        """The value that it proves to have been written, if any."""
        return self.value if self.kind in READS else self.expect if self.outcome == "ok" else None

    def __str__(self):
        what = f"{self.expect} -> {self.value}" if self.kind == "cas" else self.value
        how = " in parts" if self.multipart else ""
        return f"{self.start:8.3f} {self.end:8.3f} {self.via:6} {self.kind:6} {what}{how}: {self.outcome} {self.code}"


def by_key(ops):
    keys = defaultdict(list)
    for op in ops:
        keys[op.key].append(op)
    return dict(keys)


def listed(ops):
    return "\n".join(str(op) for op in sorted(ops, key=lambda op: op.start))
