"""Multipart uploads. Under ALW the parts are journaled, and completing one only writes a record that names them.

An upload that outgrows the journals, or outlives ALW, overflows into an upload at the origin and ends there.
"""

import time
import uuid
from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import replace

from tierline.flusher.key_owner import KeyOwner, may_be_buffered, new_record
from tierline.flusher.record_index import Slot, State, Version
from tierline.messages.flusher import BUFFERED_UPLOAD, Listing, OpenUploads, Record, Segment, Write
from tierline.origin.base import Guard
from tierline.origin.etags import choose_parts, completed_once, multipart_etag
from tierline.rpc.calls import Empty
from tierline.store import Body, ObjectInfo, OpenUpload, Part, StoreError
from tierline.store.errors import NoSuchUpload, SlowDown

# An upload that gets no part for this long is aborted, since it takes up journal space.
IDLE_SECONDS = 24 * 3600
_ACTIVE_SECONDS = 120


class Uploads:
    def __init__(self, owner: KeyOwner) -> None:
        self._owner, self._index, self._journals = owner, owner.index, owner.journals
        self._origin = owner.origins.get
        self._used_at = time.monotonic()

    @property
    def active(self) -> bool:
        """Whether some client seems to be in the middle of an upload that the journals hold."""
        return bool(self._index.uploads) and time.monotonic() - self._used_at < _ACTIVE_SECONDS

    async def begin(self, ask: Write) -> str:
        origin, upload = self._origin(ask.dataset), BUFFERED_UPLOAD + uuid.uuid4().hex
        origin.check_key(ask.key)
        record = new_record(ask, ObjectInfo(ask.key, 0, "", time.time(), ask.attributes), upload=upload)
        wanted = may_be_buffered(ask) and await self._owner.may_buffer(ask.dataset, lambda can: can.multipart_etags)
        if wanted and await self._owner.buffer(record, []):
            self._used_at = time.monotonic()
            return upload
        return await origin.begin_upload(ask.key, ask.attributes)

    async def put_part(self, ask: Write, body: Body) -> Part:
        if not ask.upload.startswith(BUFFERED_UPLOAD):
            return await self._send_part(ask, ask.upload, body, ask.segment)
        if overflow := self._opening(ask).overflow:
            return await self._send_part(ask, overflow, body, ask.segment)
        async with self._owner.received(ask, body) as record:
            if record:
                here = [self._journals.me]
                if await self._owner.buffer(record, here):
                    return _part(record)
                body = self._journals.read(record.segments, here, 0, ask.segment.size)
            return await self._send_part(ask, await self._overflow(ask), body, ask.segment)

    async def list_parts(self, ask: Write) -> list[Part]:
        origin = self._origin(ask.dataset)
        if not ask.upload.startswith(BUFFERED_UPLOAD):
            return await origin.list_parts(ask.key, ask.upload)
        overflow = self._opening(ask).overflow
        parts = {part.number: part for part in await origin.list_parts(ask.key, overflow)} if overflow else {}
        parts |= {number: _part(version.record) for number, version in self._parts(ask.upload).items()}
        return [parts[number] for number in sorted(parts)]

    def list_uploads(self, ask: Listing) -> OpenUploads:
        entries = (entry for slots in self._index.uploads.values() for entry in slots.values() if not entry.slot.number)
        records = (entry.pending.record for entry in entries if entry.pending)
        openings = [one for one in records if one.dataset == ask.share.dataset]
        uploads = (OpenUpload(ask.shift.outward(one.key), one.upload, one.written) for one in openings)
        return OpenUploads(
            [one for one in uploads if one.key and one.key.startswith(ask.prefix)],
            [*(one.overflow for one in openings if one.overflow), *self._owner.writer.sender.open_uploads],
        )

    async def complete(self, ask: Write) -> ObjectInfo:
        if not ask.upload.startswith(BUFFERED_UPLOAD):
            return await self._complete_at_origin(ask, ask.upload)
        async with self._index.ordering(Slot(ask.dataset, ask.key, ask.upload)) as entry:
            if not entry.pending:
                return await self._completed_before(ask)
            opening, parts = entry.pending.record, self._parts(ask.upload)
            if opening.overflow:
                for wanted in ask.parts:
                    if (held := parts.get(wanted.number)) and _part(held.record).etag == wanted.etag:
                        segment = held.record.segments[0]
                        body = self._journals.read([segment], held.sure, 0, segment.size)
                        await self._send_part(replace(ask, number=wanted.number), opening.overflow, body, segment)
                info = await self._complete_at_origin(ask, opening.overflow)
            else:
                info = await self._complete_here(ask, opening, parts)
            self._forget(ask.upload)
            return info

    async def abort(self, ask: Write) -> Empty:
        upload = ask.upload
        if upload.startswith(BUFFERED_UPLOAD):
            upload = self._opening(ask).overflow
            self._forget(ask.upload)
        if upload:
            await self._origin(ask.dataset).abort_upload(ask.key, upload)
        return Empty()

    async def expire(self) -> None:
        for upload, entries in list(self._index.uploads.items()):
            records = [entry.pending.record for entry in entries.values() if entry.pending]
            opening = next((record for record in records if not record.number), None)
            # Parts may arrive after their upload has ended, or its Dataset may have gone.
            if not (opening and self._owner.origins.has(opening.dataset)):
                self._forget(upload)
                continue
            # Parts that overflow leave no trace here, so such an upload is given longer.
            if time.time() - max(record.written for record in records) > IDLE_SECONDS * (7 if opening.overflow else 1):
                with suppress(StoreError):
                    await self.abort(Write(opening.dataset, opening.key, upload=upload, view=""))

    def _opening(self, ask: Write) -> Record:
        self._used_at = time.monotonic()
        if not (version := self._index.pending(Slot(ask.dataset, ask.key, ask.upload))):
            raise NoSuchUpload()
        return version.record

    def _parts(self, upload: str) -> dict[int, Version]:
        entries = self._index.uploads.get(upload, {})
        return {slot.number: entry.pending for slot, entry in entries.items() if slot.number and entry.pending}

    def _forget(self, upload: str, number: int | None = None) -> None:
        for slot, entry in list(self._index.uploads.get(upload, {}).items()):
            if entry.pending and number in (None, slot.number):
                entry.pending.state = State.DONE
                self._owner.writer.attend(slot)

    async def _overflow(self, ask: Write) -> str:
        async with self._index.ordering(Slot(ask.dataset, ask.key, ask.upload)) as entry:
            opening, origin = self._opening(ask), self._origin(ask.dataset)
            if opening.overflow:
                return opening.overflow
            assert opening.info
            upload = await origin.begin_upload(ask.key, opening.info.attributes)
            record = replace(opening, id=uuid.uuid4().hex, overflow=upload)
            # One copy will do for now: losing it fails the upload, which is not yet acknowledged.
            if await self._journals.stage(record, [self._journals.me], []) is None:
                await origin.abort_upload(ask.key, upload)
                raise SlowDown("the burst buffer's journal is full")
            await self._owner.writer.commit(entry, record, [self._journals.me])
            return upload

    async def _send_part(self, ask: Write, upload: str, body: Body, segment: Segment) -> Part:
        part = await self._origin(ask.dataset).put_part(ask.key, upload, ask.number, body, segment.size)
        self._owner.recent.parts.put((Slot(ask.dataset, ask.key), part.etag), segment)
        self._forget(ask.upload, ask.number)
        return part

    async def _complete_at_origin(self, ask: Write, upload: str) -> ObjectInfo:
        async def complete(guard: Guard) -> ObjectInfo:
            return await origin.complete_upload(ask.key, upload, ask.parts, guard=guard, checksum=ask.checksum)

        slot, origin, recent = Slot(ask.dataset, ask.key), self._origin(ask.dataset), self._owner.recent
        await self._owner.let_earlier_go_first(ask, len(ask.parts))
        completion = self._owner.writer.through(slot, complete, ask.condition)
        info = await completed_once(origin, ask.key, upload, ask.parts, completion)
        segments = [segment for part in ask.parts if (segment := recent.parts.get((slot, part.etag)))]
        if len(segments) == len(ask.parts):
            recent.note(slot, info.etag, segments)
        return info

    async def _complete_here(self, ask: Write, opening: Record, held: dict[int, Version]) -> ObjectInfo:
        parts = choose_parts(ask.parts, (_part(version.record) for version in held.values()))
        segments = [held[part.number].record.segments[0] for part in parts]
        sources = {holder for part in parts for holder in held[part.number].sure}
        assert opening.info
        size = sum(part.size for part in parts)
        foreseen = replace(
            opening.info, size=size, etag=multipart_etag(parts), modified=time.time(), checksum=ask.checksum
        )
        async with self._index.ordering(Slot(ask.dataset, ask.key)):
            info = await self._owner.store(new_record(ask, foreseen, segments), sources, ask)
        assert info
        self._owner.recent.note(Slot(ask.dataset, ask.key), info.etag, segments)
        return info

    async def _completed_before(self, ask: Write) -> ObjectInfo:
        """A client whose answer was lost asks again."""
        current = await self._owner.writer.current(Slot(ask.dataset, ask.key))
        if current and current.etag == _etag_of(ask.parts):
            return current
        raise NoSuchUpload()


def _part(record: Record) -> Part:
    assert record.info
    return Part(record.number, record.info.etag, record.info.size, record.info.modified)


def _etag_of(parts: Sequence[Part]) -> str | None:
    try:
        return multipart_etag(parts)
    except ValueError:
        return None
