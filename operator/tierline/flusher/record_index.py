"""What an owner knows of its keys: which records exist, who may hold each, and which may go.

After a crash or a takeover, the highest version that any journal holds is taken for the key's state. So two
rules keep an old write from coming back over a newer one:

1. An older record goes only once the newest is on two nodes or at the origin.
2. The newest record goes last, and nothing is written past the journals while any record is left.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from tierline.burstbuffer.flush_order import position_at
from tierline.flusher.doubts import Doubts
from tierline.messages.flusher import Progress, Record
from tierline.store import Condition

AreApart = Callable[[Iterable[int]], bool]


class Slot(NamedTuple):
    """What a record is a version of: an object, an upload, or one of its parts."""

    dataset: str
    key: str
    upload: str = ""
    number: int = 0

    @staticmethod
    def of(record: Record) -> "Slot":
        return Slot(record.dataset, record.key, record.upload, record.number)


class State(Enum):
    COMMITTING = auto()
    # Never acknowledged, and to be dropped.
    FAILED = auto()
    PENDING = auto()
    # At the origin; or, for an upload, no longer needed.
    DONE = auto()


_COMMITTED = (State.PENDING, State.DONE)
_MAX_SENT = 16


class Turn:
    """A first-come lock that the task which holds it may take again."""

    def __init__(self) -> None:
        self._lock, self._depth = asyncio.Lock(), 0
        self._holder: asyncio.Task[object] | None = None

    async def __aenter__(self) -> None:
        if self._holder is not asyncio.current_task():
            await self._lock.acquire()
            self._holder = asyncio.current_task()
        self._depth += 1

    async def __aexit__(self, *_: object) -> None:
        self._depth -= 1
        if not self._depth:
            self._holder = None
            self._lock.release()


@dataclass(eq=False, slots=True)
class Version:
    record: Record
    state: State
    # Who is known to hold it, and who may.
    sure: set[int]
    maybe: set[int]
    # A flush of it has come back with another ETag.
    garbled: bool = False
    # The origin refuses its parts as they are, so it is sent in even ones.
    recut: bool = False
    # For a marker: the writes before it are at the origin.
    cleared: bool = False
    # Somebody else has written the key at the origin since, so it is not sent.
    overtaken: bool = False

    @property
    def position(self) -> int:
        return self.record.version[1]

    @property
    def may_go(self) -> bool:
        return self.record.after is None or self.cleared


@dataclass(eq=False, slots=True)
class Entry:
    slot: Slot
    # In rising order.
    versions: list[Version] = field(default_factory=list)
    # Held to commit a write, to flush, and to copy or drop records. They are taken in this order.
    order: Turn = field(default_factory=Turn)
    flushing: asyncio.Lock = field(default_factory=asyncio.Lock)
    tidying: asyncio.Lock = field(default_factory=asyncio.Lock)
    users: int = 0
    # A flush runs to its end, or a key that is overwritten faster than it flushes would never reach the origin.
    sending: Version | None = None
    # The same for a marker that waits for its turn, while later markers replace it.
    waiting: Version | None = None
    doubts: Doubts = field(default_factory=Doubts)
    # What the origin was last seen to hold, as the next flush's fence.
    seen: Condition | None = None
    # The ETags of the pool's writes that may yet land there. None if they are not all known.
    sent: frozenset[str] | None = frozenset()
    # When and at which position the origin first fell behind, and how flushing has failed since.
    since: float = 0.0
    behind: int = 0
    attempts: int = 0
    error: str = ""
    # The cause is no outage: the origin refuses the write, or one that this marker waits for.
    refused: bool = False

    @property
    def newest(self) -> Version | None:
        for version in reversed(self.versions):
            if version.state in _COMMITTED:
                return version
        return None

    @property
    def pending(self) -> Version | None:
        newest = self.newest
        return newest if newest and newest.state is State.PENDING else None

    @property
    def due(self) -> Version | None:
        """What may be flushed now."""
        candidates = (self.pending, self.waiting) if self.pending else ()
        return next((version for version in candidates if version and version.may_go), None)

    def note_sent(self, etags: Iterable[str]) -> None:
        known = None if self.sent is None else self.sent.union(etags)
        self.sent = known if known is not None and len(known) <= _MAX_SENT else None

    def droppable(self, are_apart: AreApart) -> list[Version]:
        newest = self.newest
        others = [one for one in self.versions if one is not newest and one.state is not State.COMMITTING]
        if newest and newest.state is State.DONE:
            return others or [newest]
        if newest and are_apart(newest.sure):
            return [one for one in others if one not in (self.sending, self.waiting)]
        return [one for one in others if one.state is State.FAILED]

    def is_exposed(self, are_apart: AreApart) -> bool:
        """Whether losing one node could lose the newest write, or bring an older one back."""
        newest = self.newest
        if not newest or are_apart(newest.sure):
            return False
        return newest.state is State.PENDING or newest is not self.versions[0]


class RecordIndex:
    def __init__(self) -> None:
        self.objects: dict[Slot, Entry] = {}
        self.uploads: dict[str, dict[Slot, Entry]] = {}
        self._count = 0

    def __iter__(self) -> Iterator[Entry]:
        return iter([*self.objects.values(), *(entry for slots in self.uploads.values() for entry in slots.values())])

    def learn(self, holder: int, record: Record) -> None:
        """Take in one line of an inventory."""
        self._count = max(self._count, record.version[1])
        with self.using(Slot.of(record)) as entry:
            known = next((one for one in entry.versions if one.record.id == record.id), None)
            if not known:
                entry.versions.append(known := Version(record, State.PENDING, set(), set()))
                entry.versions.sort(key=lambda one: one.record.version)
                entry.since = entry.versions[0].record.written
                entry.behind = min(one.record.behind or one.position for one in entry.versions)
                entry.doubts.add(record.id)  # its former owner may have sent it
                entry.note_sent([*record.supersedes, *([record.info.etag] if record.info else [])])
                if record.origin_time is None:
                    entry.sent = None
            known.sure.add(holder)
            known.maybe.add(holder)

    @property
    def position(self) -> int:
        return self._count

    def next_count(self, after: int | None) -> int:
        self._count = max(self._count + 1, (after or 0) + 1, position_at(time.time()))
        return self._count

    def progress(self, dataset: str) -> Progress:
        data, markers = [], []
        refused: dict[str, tuple[int, str]] = {}
        for slot, entry in self.objects.items():
            if slot.dataset != dataset or not (pending := entry.pending):
                continue
            is_marker = pending.record.after is not None
            # A marker must not seem older than what it waits for.
            oldest = (entry.waiting or pending).position if is_marker else entry.behind
            if entry.refused:
                folder = slot.key.rpartition("/")[0]
                refused[folder] = min(refused.get(folder, (oldest, slot.key)), (oldest, slot.key))
            elif is_marker:
                markers.append(oldest)
            else:
                data.append(oldest)
        return Progress(min(data, default=None), min(markers, default=None), {key: at for at, key in refused.values()})

    def get(self, slot: Slot) -> Entry | None:
        return (self.uploads.get(slot.upload, {}) if slot.upload else self.objects).get(slot)

    def pending(self, slot: Slot) -> Version | None:
        entry = self.get(slot)
        return entry.pending if entry else None

    @asynccontextmanager
    async def ordering(self, slot: Slot) -> AsyncIterator[Entry]:
        """The slot's entry, with no other write of it under way."""
        with self.using(slot) as entry:
            async with entry.order:
                yield entry

    @contextmanager
    def using(self, slot: Slot) -> Iterator[Entry]:
        """The one entry for a slot, which lasts while it has users or records."""
        table = self.uploads.setdefault(slot.upload, {}) if slot.upload else self.objects
        entry = table.get(slot) or table.setdefault(slot, Entry(slot))
        entry.users += 1
        try:
            yield entry
        finally:
            entry.users -= 1
            if not (entry.users or entry.versions or entry.doubts.are_running_out):
                del table[slot]
                if slot.upload and not table:
                    del self.uploads[slot.upload]
