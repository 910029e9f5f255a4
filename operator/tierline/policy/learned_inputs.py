"""What the last runs of one job class read, rank by rank, and what that says of its next run.

A rank that reads more objects than it may keep is left with a sample. The sample depends on the objects alone, so two
runs that read the same agree on it, and it favours those of which most was read.
"""

import heapq
import zlib
from collections.abc import Container
from typing import NamedTuple

from msgspec import Struct

from tierline.policy.prefetch import MIN_READ_SHARE

# Objects kept for one run: of a rank, and of all the ranks of a class.
MAX_PER_RANK, MAX_PER_CLASS = 1000, 10_000
# Two to agree, and one to show whether they were right.
RUNS_KEPT = 3
# A class is prefetched while at most this share of what its runs agreed on went unread in the next.
MAX_UNREAD = 0.05
# The weight that earlier runs keep in that share.
_MEMORY = 0.25
_RECENT_RUNS = 16


class Reading(NamedTuple):
    # At most the size.
    read: int
    size: int


class Run(Struct, array_like=True):
    id: str
    name: str
    objects: dict[str, Reading] = {}
    # Several pods with no rank did this reading between them.
    shared: bool = False

    def trim(self, limit: int) -> None:
        def priority(item: tuple[str, Reading]) -> float:
            return item[1].read / (zlib.crc32(item[0].encode()) + 1)

        if len(self.objects) > limit:
            self.objects = dict(heapq.nlargest(limit, self.objects.items(), key=priority))


class Guess(NamedTuple):
    # The run that `objects` were last read in.
    run: Run
    objects: dict[str, Reading]
    # Those that the last two runs both read most of.
    agreed: list[str]


class ClassInputs(Struct):
    # Each rank's runs, newest first. Pods with no rank share "".
    ranks: dict[str, list[Run]] = {}
    # The most objects for one run, and the most ranks.
    limit: int = MAX_PER_CLASS
    # Ids of runs, newest first.
    recent: list[str] = []
    # Bytes that two runs agreed on, and those of them that the third left unread, up to the run before the newest.
    agreed: float = 0.0
    unread: float = 0.0

    def run_of(self, rank: str, run_id: str, name: str, live: Container[str]) -> Run | None:
        """The record for a pod's reads, or None if there is no room for one. `live` has the runs that go on."""
        if rank not in self.ranks and len(self.ranks) >= self.limit:
            return None
        runs = self.ranks.setdefault(rank, [])
        for run in runs:
            if run.id == run_id:
                return run
        if not rank and runs and runs[0].id in live:  # some operators give each worker its own owner
            runs[0].shared = True
            return runs[0]
        if len(runs) == RUNS_KEPT and runs[-1].id in live:
            return None
        if run_id not in self.recent:
            self.agreed, self.unread = self._score()
            self.recent = [run_id, *self.recent[: _RECENT_RUNS - 1]]
        runs[:] = Run(run_id, name), *runs[: RUNS_KEPT - 1]
        return runs[0]

    def add(self, run: Run, name: str, read: int, size: int) -> bool:
        """Returns whether that was news."""
        before = run.objects.get(name)
        run.objects[name] = now = Reading(min(size, read + (before.read if before else 0)), size)
        if len(run.objects) > 2 * self._per_rank:
            run.trim(self._per_rank)
        return now != before

    def trim(self) -> None:
        for runs in self.ranks.values():
            for run in runs:
                run.trim(self._per_rank)

    def halve(self) -> None:
        self.limit = max(1, self.limit // 2)
        self.ranks = dict(list(self.ranks.items())[: self.limit])
        self.trim()

    def guess(self, rank: str, run_id: str) -> Guess | None:
        """A pod that joins its run late, or replaces another, is also taken to read what that run has so far."""
        runs = self.ranks.get(rank, [])
        past, own = [run for run in runs if run.id != run_id], [run for run in runs if run.id == run_id]
        if not (sources := own + past[:1]):
            return None
        objects = {name: reading for run in sources for name, reading in run.objects.items()}
        return Guess(sources[-1], objects, _agreed(*past[:2]) if len(past) > 1 else [])

    def worth_prefetching(self, run_id: str) -> bool:
        """Judged by what was read, prefetched or not, so a class that settles down is prefetched again."""
        agreed, unread = (self.agreed, self.unread) if run_id in self.recent else self._score()
        return unread <= MAX_UNREAD * agreed

    @property
    def _per_rank(self) -> int:
        return min(MAX_PER_RANK, self.limit // max(1, len(self.ranks)))

    def _score(self) -> tuple[float, float]:
        """`agreed` and `unread`, with the newest run counted."""
        agreed = unread = 0
        for runs in self.ranks.values():
            if len(runs) == RUNS_KEPT and runs[0].id == self.recent[0]:
                for name in _agreed(runs[1], runs[2]):
                    size = runs[1].objects[name].size
                    agreed += size
                    unread += 0 if _mostly_read(runs[0].objects.get(name)) else size
        memory = _MEMORY if agreed else 1
        return self.agreed * memory + agreed, self.unread * memory + unread


def _agreed(newer: Run, older: Run) -> list[str]:
    return [name for name, one in newer.objects.items() if _mostly_read(one) and _mostly_read(older.objects.get(name))]


def _mostly_read(reading: Reading | None) -> bool:
    """Objects are prefetched whole."""
    return reading is not None and reading.read >= MIN_READ_SHARE * reading.size
