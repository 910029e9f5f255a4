"""The origin writer: commits records to two journals, flushes them, mends their copies and drops them.

Only this module decides to send a change again, and it makes one attempt at a time for each key. A record stays until
a flush of it was answered and no older attempt can land on top (see `origin_sender`). A write that passes the journals
by cannot be repeated, so it goes only once the key has no record and no attempt in doubt.

A key's locks are taken here and in this order: `order`, `flushing`, `tidying`. The origin is given none to take.
"""

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Coroutine
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from msgspec.structs import replace

from tierline.burstbuffer.flush_order import FlushOrder, Obstacle, until_clear
from tierline.flusher.epoch_lease import EpochLease
from tierline.flusher.flush_delay import FlushDelay
from tierline.flusher.journal.replicas import JournalReplicas
from tierline.flusher.notices import Notices
from tierline.flusher.origin_sender import OriginSender
from tierline.flusher.origins import Origins
from tierline.flusher.record_index import Entry, RecordIndex, Slot, State, Version
from tierline.messages.flusher import Record
from tierline.origin.base import Guard
from tierline.store import ALWAYS, Condition, ObjectInfo, StoreError
from tierline.store.errors import (
    OutcomeUnknown,
    ServiceUnavailable,
    SlowDown,
    VersionChanged,
)

log = logging.getLogger(__name__)
T = TypeVar("T")

PARALLEL_FLUSHES = 8
# A small flush is nearly all waiting for the origin's reply, and a drop for the next sync.
PARALLEL_SMALL_FLUSHES = 64
_PARALLEL_DROPS = 256
# So many markers at a time ask whether their turn has come.
_PARALLEL_MARKERS = 256
_MARKER_PAUSE = 0.1
_OUTAGE_PAUSE = 1.0
_REFUSAL_PAUSE = 5.0


class _Slots:
    def __init__(self) -> None:
        self.large, self.small = asyncio.Semaphore(PARALLEL_FLUSHES), asyncio.Semaphore(PARALLEL_SMALL_FLUSHES)
        self.failures, self.markers = asyncio.Semaphore(PARALLEL_FLUSHES), asyncio.Semaphore(_PARALLEL_MARKERS)


class Writer:
    def __init__(
        self,
        lease: EpochLease,
        journals: JournalReplicas,
        origins: Origins,
        counts: Counter[str],
        delay: FlushDelay,
        order: FlushOrder,
        notices: Notices,
    ) -> None:
        self.index, self.sender = RecordIndex(), OriginSender(lease, journals, origins)
        self._lease, self._journals, self._origins, self._counts = lease, journals, origins, counts
        self.delay, self.order, self._notices = delay, order, notices
        self._chores: set[tuple[Slot, str]] = set()
        # By Dataset, so that one origin's outage holds up no other's writes.
        self._flush_slots: defaultdict[str, _Slots] = defaultdict(_Slots)
        self._mend_slots, self._drop_slots = asyncio.Semaphore(PARALLEL_FLUSHES), asyncio.Semaphore(_PARALLEL_DROPS)
        self._tidy_failures = asyncio.Semaphore(PARALLEL_FLUSHES)

    async def commit(self, entry: Entry, record: Record, holders: Collection[int]) -> None:
        """Make a record that `holders` have staged the newest of its slot. The caller holds `entry.order`."""
        record = replace(record, version=(self._journals.layout.epoch, self.index.next_count(record.after)))
        if not record.upload:
            record = self._with_history(entry, record)
        version = Version(record, State.COMMITTING, set(), set(holders))
        entry.versions.append(version)
        try:
            await _all(*(self._journals.commit(holder, record) for holder in holders))
            if not entry.pending:
                entry.since, entry.behind = time.time(), version.position
            version.state, version.sure = State.PENDING, set(holders)
        except StoreError as error:  # one journal may have it, and a crash would then bring it out
            raise OutcomeUnknown(f"the write may or may not be in the journals: {error}") from error
        finally:
            if version.state is State.COMMITTING:
                version.state = State.FAILED
            self.attend(entry.slot)

    def _with_history(self, entry: Entry, record: Record) -> Record:
        """With what the next owner must know of the writes that it replaces, whose records will be gone."""
        pending = entry.pending
        record = replace(record, behind=entry.behind if pending else None)
        if entry.sent is None or not entry.doubts.are_traceable:
            return record
        earlier = (one.record.info.etag for one in (pending, entry.waiting) if one and one.record.info)
        origin_time = self._origins.clock(record.dataset).latest()
        return replace(record, origin_time=origin_time, supersedes=sorted(entry.sent.union(earlier)))

    async def through(
        self, slot: Slot, write: Callable[[Guard], Coroutine[Any, Any, T]], condition: Condition = ALWAYS
    ) -> T:
        """Write past the journals, once, in the key's order. A slow sender holds up others only at its last step."""

        @asynccontextmanager
        async def turn() -> AsyncIterator[None]:
            async with entry.order:
                await self.settle(slot)
                await self.check(slot, condition)
                entry.seen = None
                try:
                    yield
                except OutcomeUnknown:
                    entry.doubts.add()
                    entry.doubts.start_clock()
                    self.attend(slot)
                    raise

        with self.index.using(slot) as entry:
            if entry.versions:
                async with entry.order:
                    await self.settle(slot)
            # The origin gets the condition too, against writers that this shard does not order.
            result = await self._lease.at_origin(lambda gate: write(Guard(gate, condition)), turn())
        self._counts["through"] += 1
        return result

    async def settle(self, slot: Slot) -> None:
        """Leave no record of the key in any journal, and no attempt in doubt. The caller holds its `order`."""
        with self.index.using(slot) as entry:
            try:
                while entry.pending:
                    await until_clear(lambda: self._obstacle(entry))
                    await self._flush(entry)
                await self._drop(entry)
            except StoreError as error:
                raise SlowDown(f"an earlier write of {slot.key} must reach the origin first: {error}") from error
            await entry.doubts.run_out()

    async def check(self, slot: Slot, condition: Condition) -> None:
        if condition != ALWAYS:
            condition.check(slot.key, await self.current(slot))

    async def current(self, slot: Slot) -> ObjectInfo | None:
        if pending := self.index.pending(slot):
            return pending.record.info
        return await self.sender.stored(slot)

    def attend(self, slot: Slot) -> None:
        """See to it that the slot's records are flushed, kept twice until then, and dropped."""
        if self._lease.ended or not (entry := self.index.get(slot)):
            return
        chores = []
        if self._is_untidy(entry):
            chores.append(self._keep_tidy)
        if entry.pending and not slot.upload:
            chores.append(self._keep_flushing)
        if entry.doubts.are_running_out:
            chores.append(self._keep_doubts)
        for chore in chores:
            if (slot, chore.__name__) not in self._chores:
                self._chores.add((slot, chore.__name__))
                self._lease.spawn(self._do(chore, slot))

    async def _do(self, chore: Callable[[Entry], Awaitable[None]], slot: Slot) -> None:
        with self.index.using(slot) as entry:
            try:
                await chore(entry)
            except Exception:
                log.exception("the shard starts over after an unexpected failure")
                self._lease.spoiled.set()
            finally:
                self._chores.discard((slot, chore.__name__))

    async def _keep_flushing(self, entry: Entry) -> None:
        slots = self._flush_slots[entry.slot.dataset]
        while entry.pending:
            if not (version := entry.due):
                async with slots.markers:
                    if await self._obstacle(entry):
                        await asyncio.sleep(_MARKER_PAUSE)
                continue
            async with slots.small if version.record.is_small else slots.large:
                await self.delay.wait(entry.since)
                if entry.due and entry.due.record.is_small != version.record.is_small:
                    continue
                try:
                    await self._flush(entry)
                    continue
                except StoreError as error:
                    longest = _OUTAGE_PAUSE if isinstance(error, ServiceUnavailable) else _REFUSAL_PAUSE
                async with slots.failures:  # in the slot, which bounds the rate of failures however many keys wait
                    await asyncio.sleep(0.2)
            await asyncio.sleep(min(0.1 * 2 ** min(entry.attempts, 10), longest))

    async def _obstacle(self, entry: Entry) -> Obstacle | None:
        """What a marker is waiting for."""
        if entry.due or not entry.pending:
            return None
        version = entry.waiting = entry.waiting or entry.pending
        slot, record = entry.slot, version.record
        obstacle = await self.order.obstacle(slot.dataset, record.after or 0, slot.key)
        version.cleared |= obstacle is None
        if entry.waiting is version:
            entry.refused = bool(obstacle and obstacle.lasting)
        if obstacle and obstacle.lasting:
            self._notices.held_back(record, obstacle.cause)
        return obstacle

    async def _flush(self, entry: Entry) -> None:
        async with entry.flushing:
            if not (version := entry.due):
                return
            record, entry.sending = version.record, version
            began = time.time() if version is entry.pending else record.written
            if version is not entry.waiting:
                entry.waiting = None
            try:
                stored = await self.sender.send_fenced(entry, version)
                foreseen = version.recut or not (stored and record.info) or stored.etag == record.info.etag
                if not (foreseen or version.garbled):  # once may be damage on the way; twice is the origin's way
                    version.garbled, entry.sent = True, None
                    raise ServiceUnavailable("the origin gave the object another ETag")
                if entry.doubts.threaten(record.id, stored):
                    await self.sender.make_sure(entry.slot, stored)
                    entry.doubts.clear()
                entry.doubts.start_clock()
                if foreseen and not (version.recut or entry.doubts.are_running_out):
                    entry.sent = frozenset([stored.etag] if stored else [])
                self._counts["flushed_bytes"] += record.info.size if record.info else 0
                _finish(entry, version, began)
            except StoreError as error:
                if not version.overtaken:
                    self._failed(entry, error)
                    raise
                entry.doubts.start_clock()
                self._counts["overtaken"] += 1
                self._notices.overtaken(record)
                _finish(entry, version, began)
                return
            finally:
                entry.sending = None
                self.attend(entry.slot)
            if not foreseen:
                await self._origins.distrust(record.dataset, "multipart_etags" if record.multipart else "put_etags")

    async def _keep_doubts(self, entry: Entry) -> None:
        """Keeps the entry, which may have no record left, for as long as it has something to remember."""
        await entry.doubts.run_out()

    def _failed(self, entry: Entry, error: StoreError) -> None:
        entry.attempts, entry.error = entry.attempts + 1, f"{error.code}: {error}"
        entry.refused = error.status < 500
        self._counts["flush_failures"] += 1
        if entry.attempts == 2:
            log.warning("cannot flush s3://%s/%s yet: %s", entry.slot.dataset, entry.slot.key, entry.error)
        if isinstance(error, VersionChanged):  # no journal has what the inventories showed
            self._lease.spoiled.set()

    async def _keep_tidy(self, entry: Entry) -> None:
        while self._is_untidy(entry):
            async with self._mend_slots if self._takers(entry) else self._drop_slots:
                try:
                    try:
                        await self._mend(entry)
                    finally:
                        await self._drop(entry)
                    continue
                except StoreError:
                    async with self._tidy_failures:
                        await asyncio.sleep(0.1)
            await asyncio.sleep(0.5)

    def _is_untidy(self, entry: Entry) -> bool:
        return bool(self._takers(entry) or entry.droppable(self._journals.are_apart))

    def _takers(self, entry: Entry) -> list[int]:
        """Who could make a missing copy. A member that is leaving keeps an object until its flush, but no upload."""
        if not (version := entry.pending):
            return []
        holders = self._journals.staying(version.sure) if entry.slot.upload else version.sure
        return [] if self._journals.are_apart(holders) else self._journals.takers(version.record, holders)

    async def _mend(self, entry: Entry) -> None:
        async with entry.tidying:
            if not ((version := entry.pending) and (takers := self._takers(entry))):
                return
            if (holder := await self._journals.stage(version.record, takers, version.sure)) is None:
                raise SlowDown("no journal can take a second copy now")
            version.maybe.add(holder)
            await self._journals.commit(holder, version.record)
            version.sure.add(holder)

    async def _drop(self, entry: Entry) -> None:
        async def drop(version: Version, holder: int) -> None:
            # A second try goes alone, so that a record which cannot be dropped holds up no others.
            if holder in version.sure and version.record.is_small:
                version.sure.remove(holder)
                await self._journals.drop_with_others(holder, version.record.id)
            else:
                version.sure.discard(holder)
                await self._journals.drop(holder, [version.record.id])
            version.maybe.discard(holder)

        async with entry.tidying:
            while doomed := entry.droppable(self._journals.are_apart):
                try:
                    await _all(*(drop(version, holder) for version in doomed for holder in set(version.maybe)))
                finally:
                    entry.versions = [version for version in entry.versions if version.maybe]


def _finish(entry: Entry, version: Version, began: float) -> None:
    version.state, entry.waiting = State.DONE, None
    entry.attempts, entry.refused, entry.since, entry.behind = 0, False, began, version.position + 1


async def _all(*work: Awaitable[None]) -> None:
    """Lets every piece end before it raises the first failure."""
    for outcome in await asyncio.gather(*work, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome if isinstance(outcome, Exception) else ServiceUnavailable("the write was cut short")
