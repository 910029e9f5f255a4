"""Orders the writes of the keys that a shard owns, for one epoch.

A write takes its place in the key's order when its body has ended, and its condition is tested at that place. It is
acknowledged only once it is in journals on two nodes, or at the origin; and it is buffered only if the origin is known
to accept it, under the ETag that the client is told.
"""

import asyncio
import hashlib
import time
import uuid
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Collection, Sequence
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from functools import partial

from msgspec.structs import replace

from tierline.bounded_map import BoundedMap
from tierline.burstbuffer.listing import changes_of
from tierline.flusher.attachment import Attachments
from tierline.flusher.body_end import read_to_end
from tierline.flusher.epoch_lease import EpochLease
from tierline.flusher.flush import Writer
from tierline.flusher.journal.replicas import JournalReplicas
from tierline.flusher.origins import Origins
from tierline.flusher.record_index import Slot
from tierline.messages.flusher import SMALL_BODY, Change, Found, Key, Listing, Range, Record, Segment, Spilled, Write
from tierline.origin.base import Guard, Traits
from tierline.origin.etags import is_even
from tierline.rpc.calls import Empty
from tierline.s3.checksums import Summed
from tierline.s3.headers import TAGGING, has_own_key
from tierline.s3.markers import is_marker
from tierline.store import ALWAYS, Body, Chunk, Condition, ObjectInfo, StoreError, body_of, exactly
from tierline.store.errors import VersionChanged


class RecentBlobs:
    """Which blobs make up recent writes, so that they can be read from Memcached once they are flushed."""

    def __init__(self) -> None:
        self.objects: BoundedMap[Slot, Found] = BoundedMap(50_000)
        self.parts: BoundedMap[tuple[Slot, str], Segment] = BoundedMap(20_000)

    def note(self, slot: Slot, etag: str, segments: Sequence[Segment]) -> None:
        self.objects.put(slot, Found(etag=etag, segments=list(segments)), 1 + len(segments) // 4)


class KeyOwner:
    def __init__(
        self,
        lease: EpochLease,
        journals: JournalReplicas,
        origins: Origins,
        writer: Writer,
        recent: RecentBlobs,
        counts: Counter[str],
        wants_buffering: Callable[[], bool],
        attachments: Attachments,
    ) -> None:
        self.lease, self.journals, self.origins, self.recent = lease, journals, origins, recent
        self.writer, self.index = writer, writer.index
        self._counts, self._wants_buffering, self._attachments = counts, wants_buffering, attachments

    async def recover(self) -> None:
        """Learn what every journal holds of this shard's keys. Each member answers only once it is in this epoch."""

        async def consult(holder: int) -> None:
            while True:
                try:
                    inventory = await self.journals.inventory(holder)
                    break
                except StoreError:
                    await asyncio.sleep(0.1)
            for record in inventory.records:
                self.index.learn(holder, record)
            await self.origins.learn(inventory.foreseeable)

        await asyncio.gather(*(consult(member.ordinal) for member in self.journals.layout.members))

    def resume(self) -> None:
        for entry in sorted(self.index, key=lambda entry: entry.since):
            if (pending := entry.pending) and (info := pending.record.info) and not entry.slot.upload:
                self.recent.note(entry.slot, info.etag, pending.record.segments)
            self.writer.attend(entry.slot)

    async def look_up(self, ask: Key) -> Found:
        slot = Slot(ask.dataset, ask.key)
        if not (pending := self.index.pending(slot)):
            return self.recent.objects.get(slot) or Found()
        if info := pending.record.info:
            self.writer.delay.note_read(info.size)
        return Found(True, info, info.etag if info else "", pending.record.segments)

    async def read(self, ask: Range) -> AsyncGenerator[Chunk, None]:
        pending = self.index.pending(Slot(ask.dataset, ask.key))
        if not (pending and pending.record.info and pending.record.info.etag == ask.etag):
            raise VersionChanged(f"that version of {ask.key} is not in the burst buffer")
        async with aclosing(self.journals.read(pending.record.segments, pending.sure, ask.start, ask.stop)) as chunks:
            async for chunk in chunks:
                yield chunk

    def changes(self, ask: Listing) -> list[Change]:
        entries = (entry for slot, entry in self.index.objects.items() if slot.dataset == ask.share.dataset)
        pending = ((one.slot.key, version.record.info) for one in entries if (version := one.pending))
        return changes_of(((ask.shift.outward(key), info) for key, info in pending), ask)

    async def put(self, ask: Write, body: Body) -> ObjectInfo:
        async def write_through(guard: Guard) -> ObjectInfo:
            await self.writer.check(slot, ask.condition)  # before the body is sent for nothing
            return await origin.put(ask.key, body, ask.segment.size, ask.attributes, guard=guard, checksum=ask.checksum)

        self.origins.confirm(ask.dataset, ask.view)
        slot, origin = Slot(ask.dataset, ask.key), self.origins.get(ask.dataset)
        origin.check_key(ask.key)
        async with self.received(ask, body) as record:
            if record:
                info = await self.store(record, [self.journals.me], ask)
                assert info
            else:
                await self.let_earlier_go_first(ask, ask.segment.size)
                info = await self.writer.through(slot, write_through, ask.condition)
        self.recent.note(slot, info.etag, record.segments if record else [ask.segment])
        return info

    async def delete(self, ask: Write) -> Empty:
        self.origins.get(ask.dataset).check_key(ask.key)
        async with self.index.ordering(Slot(ask.dataset, ask.key)):
            await self.store(new_record(ask, None), [], ask)
        self.recent.objects.pop(Slot(ask.dataset, ask.key))
        return Empty()

    async def settle(self, ask: Key) -> Empty:
        async with self.index.ordering(Slot(ask.dataset, ask.key)) as entry:
            await self.writer.settle(entry.slot)
        return Empty()

    async def settle_under(self, ask: Listing) -> Empty:
        for slot in [slot for slot in self.index.objects if slot.dataset == ask.share.dataset]:
            if (key := ask.shift.outward(slot.key)) and key.startswith(ask.prefix):
                await self.settle(Key(slot.dataset, slot.key))
        return Empty()

    async def spilled(self, ask: Spilled) -> Empty:
        slot = Slot(ask.dataset, ask.key)
        if ask.part:
            self.recent.parts.put((slot, ask.etag), ask.segment)
        else:
            self.recent.note(slot, ask.etag, [ask.segment])
        return Empty()

    async def may_buffer(self, dataset: str, will_take: Callable[[Traits], bool]) -> bool:
        if not (self._would_buffer(dataset) and will_take(await self.origins.probed_traits(dataset))):
            return False
        await self.origins.clock(dataset).until_tried()
        return await self._attachments.is_attached(dataset)

    async def let_earlier_go_first(self, ask: Key, size: int) -> None:
        """Before a write that passes the journals by."""
        if is_marker(ask.key, size):
            await self.writer.order.wait(ask.dataset, ask.key)

    @asynccontextmanager
    async def received(self, ask: Write, body: Body) -> AsyncIterator[Record | None]:
        """A record, not yet committed, whose body is in this shard's journal. None, with `body` unread, if not."""
        summed = Summed(body, ask.checksum)
        segment = Segment(ask.segment.blob or uuid.uuid4().hex, ask.segment.size)
        # A reservation of its own keeps the body here whatever becomes of the record.
        name, digest = uuid.uuid4().hex, hashlib.md5(usedforsecurity=False)
        wanted = may_be_buffered(ask) and await self.may_buffer(
            ask.dataset, lambda can: can.multipart_etags if ask.upload else can.put_etags
        )
        if not (wanted and await self._reserve(name, segment)):
            yield None
            return
        # A write takes its place when its body ends, and not only once that is on the disks. If its client is cut off
        # meanwhile and writes again, that comes later.
        place = self.index.ordering(Slot(ask.dataset, ask.key, ask.upload, ask.number))
        async with AsyncExitStack() as copies, AsyncExitStack() as held:
            held.callback(self.journals.own.cancel, [name])
            if ask.upload or segment.size > SMALL_BODY:
                fill = partial(self._fill, copies, name, ask, segment, digest.update)
                async with read_to_end(summed, fill) as filled:
                    await held.enter_async_context(place)
                    await filled
            else:
                digest.update(whole := b"".join([chunk async for chunk in exactly(summed, segment.size)]))
                await held.enter_async_context(place)
                if not self.journals.own.hold(segment, whole):
                    await self.journals.own.fill(segment, body_of(whole))
            info = ObjectInfo(ask.key, segment.size, digest.hexdigest(), time.time(), ask.attributes, summed.checksum)
            yield new_record(ask, info, [segment], ask.upload, ask.number)

    async def store(self, record: Record, sources: Collection[int], ask: Write) -> ObjectInfo | None:
        """Put an object or a deletion into two journals or, failing that, into the origin."""
        self.origins.confirm(ask.dataset, ask.view)
        record = replace(record, destination=self.origins.destination(record.dataset))
        if may_be_buffered(ask) and await self.may_buffer(record.dataset, partial(_will_take, record)):
            if record.info and is_marker(record.key, record.info.size):
                record = replace(record, after=await self.writer.order.position(record.dataset))
            if await self.buffer(record, sources, ask.condition):
                self._counts["buffered"] += 1
                return record.info
        if record.info:
            await self.let_earlier_go_first(record, record.info.size)
        send = partial(self.writer.sender.send, record, sources)
        return await self.writer.through(Slot.of(record), send, ask.condition)

    async def buffer(self, record: Record, sources: Collection[int], condition: Condition = ALWAYS) -> bool:
        """Commit a record here and on another node. False if that cannot be done, and nothing has changed."""
        journals, staged = self.journals, []
        mirrors = sorted(journals.takers(record, [journals.me]), key=lambda mirror: mirror not in sources)
        try:
            for candidates in ([journals.me], mirrors):
                if (holder := await journals.stage(record, candidates, sources)) is None:
                    return False
                staged.append(holder)
            async with self.index.ordering(Slot.of(record)) as entry:
                await self.writer.check(entry.slot, condition)
                # Checked last, so that a shard that has reported a closing Dataset empty stays empty.
                if not self._is_open(record):
                    return False
                holders, staged = staged, []
                await self.writer.commit(entry, record, holders)
                return True
        finally:
            for holder in staged:
                await journals.cancel(holder, record.id)

    def _is_open(self, record: Record) -> bool:
        if not self._would_buffer(record.dataset) or self._attachments.obstacle(record.dataset):
            return False
        return record.destination in ("", self.origins.destination(record.dataset))

    def _would_buffer(self, dataset: str) -> bool:
        return self._wants_buffering() and self.journals.can_mirror and self.origins.accepts(dataset)

    async def _fill(
        self,
        copies: AsyncExitStack,
        name: str,
        key: Key,
        segment: Segment,
        observe: Callable[[bytes], None],
        body: Body,
    ) -> None:
        if (mirror := await self.journals.fill_with_copy(name, key, segment, body, observe)) is not None:
            copies.push_async_callback(self.journals.cancel, mirror, name)

    async def _reserve(self, name: str, segment: Segment) -> bool:
        try:
            await self.journals.reserve(self.journals.me, name, [segment])
        except StoreError:
            return False
        return True


def may_be_buffered(ask: Write) -> bool:
    """The origin's ETag under a KMS key cannot be foreseen, nor whether it lets the pool write tags."""
    if ask.from_mount:
        return not (has_own_key(ask.attributes) or TAGGING in ask.attributes)
    return ask.condition == ALWAYS


def _will_take(record: Record, traits: Traits) -> bool:
    """Whether the origin will accept the write, and give it the ETag that the client is told."""
    if not record.info:
        return traits.put_etags and traits.deletes
    if not record.part_sizes:
        return traits.put_etags
    return traits.multipart_etags and (traits.uneven_parts or is_even(record.part_sizes))


def new_record(
    ask: Key, info: ObjectInfo | None, segments: Sequence[Segment] = (), upload: str = "", number: int = 0
) -> Record:
    """Its version is given when it is committed."""
    return Record(ask.dataset, ask.key, uuid.uuid4().hex, (0, 0), info, time.time(), list(segments), upload, number)
