"""Carries out records at the origin.

An attempt that went unanswered may land at any moment. Two things keep it from undoing a later write:

1. Where the origin honours conditions, a flush is fenced by what the origin held before it, so a late one fails.
2. Where a fence cannot tell (there is none, or the old state has come back), the later flush is checked and repeated.

A version that somebody else wrote after the record was committed is left as it is.
"""

import asyncio
import time
from collections.abc import Collection, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any

from tierline.flusher.doubts import LATE_SECONDS
from tierline.flusher.epoch_lease import EpochLease
from tierline.flusher.journal.replicas import JournalReplicas
from tierline.flusher.origins import Origins
from tierline.flusher.record_index import Entry, Slot, Version
from tierline.messages.flusher import Record
from tierline.origin.base import Gate, Guard
from tierline.origin.etags import evened, is_even
from tierline.origin.flush import flush_object
from tierline.store import ALWAYS, Condition, ObjectInfo, StoreError
from tierline.store.errors import (
    AccessDenied,
    InvalidPart,
    NoSuchKey,
    OutcomeUnknown,
    PreconditionFailed,
    SlowDown,
)

# Most keys are new. Up to this size, trying that is cheaper than asking first.
_GUESSED_NEW = 256 * 1024
_FENCE_ROUNDS = 3
_FRESH_SECONDS = 1.0


class Overtaken(StoreError, status=409):
    """The origin has a later version of somebody else's."""


class OriginSender:
    def __init__(self, lease: EpochLease, journals: JournalReplicas, origins: Origins) -> None:
        self._lease, self._journals, self._origins = lease, journals, origins
        self.open_uploads: set[str] = set()

    async def send(
        self, record: Record, sources: Collection[int], guard: Guard, recut: bool = False
    ) -> ObjectInfo | None:
        """Carry out a record at the origin."""
        origin, sizes = self._origins.of(record), record.part_sizes
        if not record.info:
            await origin.delete(record.key, guard)
            return None
        read = partial(self._journals.read, record.segments, sources)
        sizes = evened(sizes) if sizes and recut else sizes
        return await flush_object(origin, record.info, sizes, read, guard, self.open_uploads)

    async def send_fenced(self, entry: Entry, version: Version) -> ObjectInfo | None:
        """The fence is read before the lease is checked, so a deposed shard never learns its heir's ETag in time."""
        record, traits = version.record, await self._origins.probed_traits(entry.slot.dataset)
        self._origins.of(record)
        if not (
            traits.fenced_completions
            if record.multipart
            else traits.fenced_puts
            if record.info
            else traits.fenced_deletes
        ):
            return await self._attempt(entry, version, ALWAYS)
        guessed = record.info and not record.multipart and record.info.size <= _GUESSED_NEW
        fence = (record.info and entry.seen) or Condition.still(None if guessed else await self._look(entry, version))
        for _ in range(_FENCE_ROUNDS):
            if fence.absent and not record.info:
                entry.seen = fence
                return None
            try:
                return await self._attempt(entry, version, fence)
            except StoreError as error:
                stopped = isinstance(error, PreconditionFailed | NoSuchKey) or error.status == 409
                if not stopped or fence == ALWAYS or version.overtaken:
                    raise
            found = Condition.still(await self._look(entry, version))
            # Some servers show a folder as no object, and yet refuse to take it for none.
            fence = ALWAYS if found == fence else found
        raise SlowDown("the key keeps changing at the origin")

    async def _attempt(self, entry: Entry, version: Version, fence: Condition) -> ObjectInfo | None:
        def send(gate: Gate) -> Coroutine[Any, Any, ObjectInfo | None]:
            async def last_look() -> None:
                # An origin may test a fence when a long body begins.
                if (fence == ALWAYS or not record.is_small) and self._may_be_overtaken(record):
                    with suppress(AccessDenied):
                        await self._look(entry, version)
                await gate()

            return self.send(record, version.sure, Guard(last_look, fence), version.recut)

        record, entry.seen = version.record, None
        entry.note_sent([record.info.etag] if record.info else [])
        if version.recut:
            entry.sent = None
        try:
            stored = await self._lease.at_origin(send)
        except OutcomeUnknown:
            entry.doubts.add(record.id, fence)
            raise
        except StoreError as error:
            # Such a write may be older than the probe. Another ETag is better than no object.
            if isinstance(error, InvalidPart) and record.part_sizes and not is_even(record.part_sizes):
                version.recut = True
                await self._origins.distrust(record.dataset, "uneven_parts")
            raise
        entry.seen = Condition.still(stored)
        return stored

    def _may_be_overtaken(self, record: Record) -> bool:
        """Not for the first seconds, in which no write of another's can be told to be later."""
        return record.origin_time is not None and not 0 <= time.time() - record.written < _FRESH_SECONDS

    async def _look(self, entry: Entry, version: Version) -> ObjectInfo | None:
        """What the origin holds, if the record may replace that."""
        found, record = await self.stored(entry.slot), version.record
        traits = self._origins.traits(record.dataset)
        # Otherwise one of the pool's own writes may have an ETag that nobody foresaw.
        foreseen = traits.put_etags and entry.sent is not None and not version.garbled
        if found and foreseen and found.etag not in (entry.sent or ()):
            version.overtaken = await self._origins.is_foreign_and_later(record, found)
        if version.overtaken:
            raise Overtaken(f"{record.key} has been written at the origin since")
        return found

    async def stored(self, slot: Slot) -> ObjectInfo | None:
        try:
            return await self._origins.get(slot.dataset).head(slot.key)
        except NoSuchKey:
            return None

    async def make_sure(self, slot: Slot, stored: ObjectInfo | None) -> None:
        """An origin that stalled takes up its old requests along with the new, in any order."""
        await asyncio.sleep(LATE_SECONDS)
        found = await self.stored(slot)
        # On a file system, a deleted marker stays for as long as its folder has files.
        if (found and found.etag) != (stored and stored.etag) and not slot.key.endswith("/"):
            raise SlowDown("an earlier write landed on top of it")
