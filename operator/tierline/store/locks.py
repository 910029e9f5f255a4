"""Advisory locks on keys, which the master leases to sessions."""

from collections.abc import Iterable
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

LEASE_SECONDS = 15.0
RENEW_SECONDS = 2.0
MAX_LOCKS = 4096
END = 2**63

_Number = Annotated[int, Meta(ge=0)]


class Lock(Struct, frozen=True, omit_defaults=True):
    """On bytes [start, stop). Locks of different families never meet. Daemons use `write` among themselves."""

    key: str
    owner: _Number
    exclusive: bool
    start: _Number = 0
    stop: _Number = END
    family: Literal["flock", "fcntl", "write"] = "flock"
    pid: _Number = 0

    def overlaps(self, other: "Lock") -> bool:
        return (
            (self.key, self.family) == (other.key, other.family) and self.start < other.stop and other.start < self.stop
        )

    def excludes(self, other: "Lock") -> bool:
        """If their owners differ."""
        return (self.exclusive or other.exclusive) and self.overlaps(other)


class Hold(Struct, frozen=True):
    """Says that a session's locks are now exactly these. So one call takes, releases, renews and reclaims."""

    session: Annotated[str, Meta(min_length=1, max_length=64)]
    # Rises with each call, so that one which was overtaken changes nothing.
    serial: int
    locks: Annotated[list[Lock], Meta(max_length=MAX_LOCKS)] = []
    # From the last reply.
    term: str = ""
    wanted: Lock | None = None
    # Only say whether `wanted` could be had.
    test: bool = False


class Held(Struct, frozen=True):
    """Unless they are `lost`, the session's locks last for `seconds` from when the call was sent.

    The other states are about the wanted lock. In `grace` a new master waits for earlier holders to reclaim theirs.
    """

    state: Literal["granted", "conflict", "grace", "lost"]
    term: str = ""
    seconds: float = 0.0
    conflict: Lock | None = None


def conflict(held: Iterable[Lock], wanted: Lock) -> Lock | None:
    """Among the owners in one session."""
    return next((lock for lock in held if lock.owner != wanted.owner and lock.excludes(wanted)), None)


def without(held: Iterable[Lock], span: Lock) -> list[Lock]:
    """After the owner of `span` has unlocked it."""
    left = []
    for lock in held:
        if lock.owner != span.owner or not lock.overlaps(span):
            left.append(lock)
            continue
        if lock.start < span.start:
            left.append(replace(lock, stop=span.start))
        if span.stop < lock.stop:
            left.append(replace(lock, start=span.stop))
    return left


def with_lock(held: Iterable[Lock], new: Lock) -> list[Lock]:
    """It replaces what its owner had there, and joins its like on either side."""
    others = []
    for lock in without(held, new):
        alike = replace(lock, start=new.start, stop=new.stop, pid=new.pid) == new
        if alike and (lock.stop == new.start or lock.start == new.stop):
            new = replace(new, start=min(lock.start, new.start), stop=max(lock.stop, new.stop))
        else:
            others.append(lock)
    return [*others, new]
