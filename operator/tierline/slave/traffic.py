"""Counts bytes by pod, object and source, for the master's reports and for metrics."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import Literal

from msgspec import structs

from tierline.messages.master import OriginUse, Prefetched, Read, Version
from tierline.slave.blocks import BlockId

# The kind of place, and for "local" the tier.
Source = tuple[Literal["local", "peer", "origin", "buffer"], str]
PEER: Source = ("peer", "")
ORIGIN: Source = ("origin", "")
BUFFER: Source = ("buffer", "")

# Caller, Dataset, key, ETag, object size, source.
_Reading = tuple[str, str, str, str, int, Source]
# While the master is away or behind, further readings reach only the metrics.
MAX_UNREPORTED = 50_000
WASTED_AFTER = 300.0

# Who pays for requests to the origin. A fetch or look-up that several wait for inherits the one that began it.
payer: ContextVar[str] = ContextVar("payer", default="")


class TrafficCounter:
    def __init__(self) -> None:
        # The hit path adds to this directly; `fold` does the rest later.
        self.readings: defaultdict[_Reading, int] = defaultdict(int)
        self.sent: Counter[tuple[str, Source]] = Counter()
        self.from_origin: Counter[str] = Counter()
        self.prefetched = Prefetched()
        # Prefetched blocks that nobody has read, with the time at which each came.
        self.unread: dict[BlockId, float] = {}
        self._unreported: Counter[_Reading] = Counter()
        self._origin_use: dict[str, OriginUse] = {}
        self._reported_from_origin: Counter[str] = Counter()
        self._reported_prefetched = Prefetched()

    def count(self, caller: str, block: BlockId, source: Source, size: int) -> None:
        self.readings[caller, block.dataset, block.key, block.etag, block.object_size, source] += size

    def origin_use(self, caller: str) -> OriginUse:
        """To add to at once, since a report takes it away."""
        if not caller or (caller not in self._origin_use and len(self._origin_use) >= MAX_UNREPORTED):
            return OriginUse()
        return self._origin_use.setdefault(caller, OriginUse())

    @contextmanager
    def origin_request(self) -> Iterator[None]:
        """One that the payer waits for."""
        began = time.monotonic()
        try:
            yield
        finally:
            self.origin_use(payer.get()).add(OriginUse(requests=1, wait_seconds=time.monotonic() - began))

    def take_origin_use(self) -> dict[str, OriginUse]:
        taken, self._origin_use = self._origin_use, {}
        return taken

    def fold(self) -> None:
        for reading, size in self.readings.items():
            self.sent[reading[1], reading[5]] += size
            if len(self._unreported) < MAX_UNREPORTED or reading in self._unreported:
                self._unreported[reading] += size
        self.readings.clear()

    def take_reads(self, limit: int) -> list[Read]:
        self.fold()
        reads = []
        for reading in list(islice(self._unreported, limit)):
            caller, dataset, key, etag, size, source = reading
            reads.append(Read(caller, Version(dataset, key, etag, size), self._unreported.pop(reading), *source))
        return reads

    def take_origin_bytes(self) -> dict[str, int]:
        news = self.from_origin - self._reported_from_origin
        self._reported_from_origin = self.from_origin.copy()
        return dict(news)

    def take_prefetched(self) -> Prefetched:
        now, before = structs.replace(self.prefetched), self._reported_prefetched
        self._reported_prefetched = now
        return Prefetched(now.fetched - before.fetched, now.used - before.used, now.wasted - before.wasted)

    def note_prefetched(self, block: BlockId) -> None:
        if block not in self.unread:
            self.prefetched.fetched += block.size
            self.unread[block] = time.monotonic()

    def note_used(self, block: BlockId) -> None:
        if self.unread.pop(block, None) is not None:
            self.prefetched.used += block.size

    def note_wasted(self, block: BlockId) -> None:
        if self.unread.pop(block, None) is not None:
            self.prefetched.wasted += block.size

    def write_off_unread(self) -> None:
        too_old = time.monotonic() - WASTED_AFTER
        while self.unread and next(iter(self.unread.values())) < too_old:
            self.note_wasted(next(iter(self.unread)))
