"""A day's reads, for `tierline trace`, in bounded memory.

When there are too many, objects below a threshold size are sampled, each with the chance size / threshold, and then
stand for that many bytes. A hash of the key decides, so an object keeps all of its reads or none. That preserves the
bytes between two reads of it, which is what its hits depend on.
"""

import time
from collections import deque

from msgspec import Struct
from xxhash import xxh3_64_intdigest

from tierline.bounded_map import BoundedMap
from tierline.master.pods import PodTable
from tierline.messages.master import TRACE_SECONDS, Access, Read, Trace, Version

MAX_ROWS = 50_000
# With fewer objects than this a sample would mislead, so the trace gets shorter instead.
MIN_OBJECTS = 2000
_MAX_UNFINISHED = 10_000
# The most rows for an object that was read over and over between two reports.
_MAX_REPEATS = 100


class _Row(Struct, gc=False):
    time: float
    version: Version
    # The sampling at that time.
    threshold: int


def _is_sampled(version: Version, threshold: int) -> bool:
    if version.size >= threshold:
        return True
    return xxh3_64_intdigest(f"{version.bucket}/{version.key}".encode()) * threshold < version.size << 64


class ReadTrace:
    """A job's reads of an object are one row, until they add up to its size."""

    def __init__(self, pods: PodTable) -> None:
        self._pods = pods
        self._rows: deque[_Row] = deque()
        self._threshold = 0
        # By job and object: how much more it may read within its last row.
        self._unread: BoundedMap[tuple[str, Version], int] = BoundedMap(_MAX_UNFINISHED)
        self._thinned = 0.0

    def add(self, read: Read) -> None:
        now, version = time.time(), read.version
        self._expire(now)
        if not _is_sampled(version, self._threshold):
            return
        name = self._pods.job_of(read.pod), version
        beyond = read.size - (self._unread.pop(name) or 0)
        if unread := -beyond % version.size:
            self._unread.put(name, unread)
        self._rows += [_Row(now, version, self._threshold)] * min(_MAX_REPEATS, -(-beyond // version.size))
        if len(self._rows) > MAX_ROWS:
            self._thin(now)

    def since(self, seconds: float) -> Trace:
        start = time.time() - min(seconds, TRACE_SECONDS)
        rows = [row for row in self._rows if row.time >= start]
        threshold = max((row.threshold for row in rows), default=0)
        return Trace([Access(row.time, row.version) for row in rows if _is_sampled(row.version, threshold)], threshold)

    def _expire(self, now: float) -> None:
        while self._rows and self._rows[0].time < now - TRACE_SECONDS:
            self._rows.popleft()
        if self._threshold and now - self._thinned > TRACE_SECONDS and len(self._rows) < MAX_ROWS // 4:
            self._threshold = 0

    def _thin(self, now: float) -> None:
        """Frees a quarter of the rows."""
        sizes = sorted(version.size for version in {row.version for row in self._rows})
        if len(sizes) >= 2 * MIN_OBJECTS:
            self._threshold = threshold = 2 * max(self._threshold, sizes[len(sizes) * 3 // 4])
            self._thinned = now
            kept = (row for row in self._rows if _is_sampled(row.version, threshold))
            self._rows = deque(_Row(row.time, row.version, threshold) for row in kept)
        while len(self._rows) > MAX_ROWS * 3 // 4:
            self._rows.popleft()
