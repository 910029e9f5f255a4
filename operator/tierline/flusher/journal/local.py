"""The persistence manager: one shard's durable records and their bodies, within a capacity.

A write is reserved, filled and then committed. Only a reservation can be committed, and dropping a record also
cancels its reservation, so a commit that was delayed on its way can never bring a dropped record back.

A small body is held in memory instead of being filled, and reaches the disk with its record, in the log.
"""

import asyncio
import logging
import os
import time
import uuid
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from msgspec import msgpack
from msgspec.structs import replace

from tierline.burstbuffer.chunks import BUFFER_CHUNK, SEAL, cuts, rechunk, seal
from tierline.flusher.journal.files import PAGE, VERSION, Disk, in_pages, start_writing_out, stored_size
from tierline.flusher.journal.group_commit import GroupCommit
from tierline.flusher.journal.log import Log
from tierline.messages.flusher import SMALL_BODY, Record, Segment, Slice
from tierline.store import Body, Chunk
from tierline.store.errors import ServiceUnavailable, SlowDown, VersionChanged

log = logging.getLogger(__name__)
T = TypeVar("T")

# Bounds the memory of the records' owners.
MAX_RECORDS = 50_000
# Never used for records: it is for the identity and the folder itself.
_BOOKKEEPING = 32 * PAGE
# Of the capacity, the share that only deletions may use, since one may be what frees the room.
_FOR_DELETIONS = 1 / 64
# What precedes a record on the disk and names it in its folder, and what it spends on each segment.
_RECORD_HEAD, _SEGMENT_SIZE = 128, 48
_RESERVATION_SECONDS = 600
_WRITE_OUT_CHUNKS = 4
# For small bodies in memory. Half may be taken by those that are committed, which spares their flush a read.
_HELD_BYTES = 16 * 1024 * 1024


@dataclass(slots=True)
class _Blob:
    cost: int
    users: int = 0
    touched: float = 0.0
    # Where it is: in a file of its own, in memory, or in the log with that record.
    in_file: bool = False
    held: bytes | None = None
    # It is let go of as soon as it is in the log.
    spare: bool = False
    logged: str = ""

    @property
    def filled(self) -> bool:
        return self.in_file or self.held is not None or bool(self.logged)


@dataclass(frozen=True)
class _Reservation:
    owner: int
    segments: Sequence[Segment]
    made: float


class Journal:
    def __init__(self, folder: Path) -> None:
        self._disk = Disk(folder)
        self._log = Log(self._disk.data)
        try:
            self.identity = self._disk.load_identity()
            records, damaged_records = self._disk.load_records(self._note_damage)
            logged, damaged_logs = self._log.load(self._disk.damaged, self._note_damage)
            if self.identity.version != VERSION:
                self.identity = self._disk.save_identity(replace(self.identity, version=VERSION))
        except BaseException:
            self._disk.close()
            raise
        if damaged := damaged_records + damaged_logs:
            log.error("%d damaged files were set aside in %s", damaged, self._disk.damaged)
        self.records = {record.id: record for record in (*records, *logged)}
        self._costs = {name: _cost_of(record) for name, record in self.records.items()}
        self._cost, self._held = sum(self._costs.values()), 0
        # Since it was opened, in bodies that were filled and in commits.
        self.taken_bytes = self.taken_records = 0
        self._groups = GroupCommit(self._apply)
        # A body that is filled shows a failing disk while the write can still go elsewhere. One that is held does not.
        self._log_failed = False
        self._blobs: dict[str, _Blob] = {}
        self._reserved: dict[str, _Reservation] = {}
        self._changes: set[asyncio.Task[None]] = set()
        self._changing: dict[str, asyncio.Task[None]] = {}
        self._threads = ThreadPoolExecutor(8, "journal")
        self._noting = asyncio.Lock()
        for record in self.records.values():
            self._use(record.segments)
            for segment in record.segments:
                if record.id in self._log:
                    self._blobs[segment.blob].logged = record.id
                else:
                    self._blobs[segment.blob].in_file = True

    @property
    def used(self) -> int:
        return self._cost + self._log.waste

    def is_nearly_empty(self, capacity: int) -> bool:
        """Whether three quarters of its room are left, in bytes and in records."""
        return len(self.records) < MAX_RECORDS / 4 and self._room(capacity) > 3 * self.used

    async def aclose(self) -> None:
        await self.settle()
        await asyncio.to_thread(self._threads.shutdown)
        self._log.close()
        self._disk.close()

    async def note(self, **fields: Any) -> None:
        """Change fields of the identity."""

        async def save() -> None:
            async with self._noting:
                if (identity := replace(self.identity, **fields)) != self.identity:
                    self.identity = await self._io(self._disk.save_identity, identity)

        await self._change((), save())

    async def start_afresh(self) -> None:
        await self.settle()
        self.identity = await self._io(self._disk.start_afresh, self.identity.foreseeable)
        self._log.close()
        self._log, self.records, self._costs, self._blobs = Log(self._disk.data), {}, {}, {}
        self._cost = self._held = 0

    def reserve(self, owner: int, name: str, segments: Sequence[Segment], capacity: int) -> list[str]:
        """The blobs that must be filled before the record `name` can be committed, or `SlowDown`."""
        new, own = {segment.blob: in_pages(stored_size(segment)) for segment in segments}, _reserved_cost(segments)
        needed = own + sum(cost for blob, cost in new.items() if blob not in self._blobs)
        kept = int(capacity * _FOR_DELETIONS) if segments else 0
        crowded = len(self.records) + len(self._reserved) >= MAX_RECORDS * (1 if segments else 1.2)
        if crowded or needed + kept > self._room(capacity):
            raise SlowDown("the burst buffer's journal is full")
        self._use(segments)
        self.cancel([name])
        self._reserved[name] = _Reservation(owner, segments, time.monotonic())
        self._cost += own
        return [blob for blob in new if not self._blobs[blob].filled]

    def hold(self, segment: Segment, body: bytes, spare: bool = False) -> bool:
        """In place of `fill`, for the body of a small record. False if it must be filled after all.

        A `spare` copy is not the one that will be flushed.
        """
        blob = self._reserved_blob(segment)
        if self._log_failed or len(body) != segment.size or len(body) > min(SMALL_BODY, _HELD_BYTES - self._held):
            return False
        if not blob.filled:
            blob.held, blob.spare = body, spare
            self._held += len(body)
        return True

    def held(self, segment: Segment) -> bytes | None:
        blob = self._blobs.get(segment.blob)
        return blob.held if blob else None

    async def fill(self, segment: Segment, body: Body, observe: Callable[[bytes], None] | None = None) -> None:
        """`observe` sees each chunk, in a worker thread."""

        def write(file: BinaryIO, index: int, chunk: bytes) -> None:
            file.write(seal(segment.blob, index, chunk))
            file.write(chunk)
            if (index + 1) % _WRITE_OUT_CHUNKS == 0:
                start_writing_out(file, _WRITE_OUT_CHUNKS * (SEAL + BUFFER_CHUNK))
            if observe:
                observe(chunk)

        def finish(file: BinaryIO) -> None:
            file.flush()
            os.fsync(file.fileno())

        path = self._disk.blob(segment.blob)
        draft, index, size = path.with_suffix(f".{uuid.uuid4().hex}"), 0, 0
        try:
            with await self._io(lambda: draft.open("wb")) as file:
                async for chunk in rechunk(body):
                    self._reserved_blob(segment).touched = time.monotonic()
                    if (size := size + len(chunk)) > segment.size:
                        break
                    await self._io(write, file, index, chunk)
                    index += 1
                    self.taken_bytes += len(chunk)
                if size != segment.size:
                    raise ServiceUnavailable(f"the body is not the {segment.size} bytes that were announced")
                await self._io(finish, file)
            blob = self._reserved_blob(segment)
            draft.replace(path)
            blob.in_file, self._log_failed = True, False
        except OSError as error:
            raise _failed(error) from error
        finally:
            with suppress(OSError):
                draft.unlink()

    async def commit(self, record: Record) -> None:
        async def write() -> None:
            try:
                await (self._append(record) if in_log else self._io(self._disk.write_record, record))
            except ServiceUnavailable:
                with suppress(ServiceUnavailable):
                    await self._remove([record.id])
                raise

        await self._wait_for([record.id])
        reserved = self._reserved.get(record.id)
        if not reserved or not all(self._blobs[segment.blob].filled for segment in reserved.segments):
            raise ServiceUnavailable("the write was cancelled before its commit")
        in_log = self._belongs_in_log(record)
        # Listed from now on, since it may reach the disk whatever the outcome.
        if record.id not in self.records:
            self.records[record.id], self._costs[record.id] = record, _cost_of(record)
            self._cost += self._costs[record.id]
            self._use(record.segments)
        self.cancel([record.id])
        self.taken_records += 1
        await self._change([record.id], write())

    def cancel(self, ids: Iterable[str]) -> None:
        for name in ids:
            if reserved := self._reserved.pop(name, None):
                self._cost -= _reserved_cost(reserved.segments)
                self._release(reserved.segments)

    async def drop(self, ids: Sequence[str]) -> None:
        self.cancel(ids)
        await self._wait_for(ids)
        if any(name in self.records for name in ids):
            await self._change(ids, self._remove(ids))

    async def settle(self, owner: int | None = None) -> None:
        """Cancel an owner's reservations, or all, and wait until `records` shows every change begun so far."""
        self.cancel([name for name, reserved in self._reserved.items() if owner in (None, reserved.owner)])
        if self._changes:
            await asyncio.wait(list(self._changes))

    def expire(self) -> None:
        """Free what was reserved for writes whose owner has gone silent."""
        limit = time.monotonic() - _RESERVATION_SECONDS
        for name, reserved in list(self._reserved.items()):
            if max([reserved.made, *(self._blobs[segment.blob].touched for segment in reserved.segments)]) < limit:
                self.cancel([name])

    async def read(self, wanted: Slice) -> AsyncGenerator[Chunk, None]:
        for index, cut in cuts(wanted):
            if not (blob := self._blobs.get(wanted.segment.blob)):
                raise VersionChanged("the write has left the journal")
            data: Chunk | None
            if blob.held is not None:
                data = blob.held
            elif blob.logged:
                data = await self._io(self._log.read, blob.logged)
            else:
                data = await self._io(self._disk.read_chunk, wanted.segment, index)
            if data is None:
                log.error("the blob %s in %s fails its checksum", wanted.segment.blob, self._disk.folder)
                raise ServiceUnavailable("the journal's copy fails its checksum")
            yield data[cut]

    def _note_damage(self) -> None:
        """Before it is cleared away, or another restart would hide that some writes have one copy fewer."""
        if not self.identity.damaged:
            self.identity = self._disk.save_identity(replace(self.identity, damaged=True))

    def _belongs_in_log(self, record: Record) -> bool:
        """A record that is committed again stays where it is."""
        if record.id in self._log:
            return True
        blobs = [self._blobs[segment.blob] for segment in record.segments]
        if all(blob.in_file for blob in blobs):
            return not (blobs or self._log_failed or record.id in self.records) and record.is_small
        if len(blobs) > 1 or blobs[0].held is None or blobs[0].logged:
            raise ServiceUnavailable("the body belongs to another record")
        return True

    async def _append(self, record: Record) -> None:
        if self._log.surely_has(record.id):
            return
        if record.id in self._log:
            raise ServiceUnavailable("the journal's disk has failed on this record before")
        blob = self._blobs[record.segments[0].blob] if record.segments else _Blob(0)
        await self._logged(self._groups.add(record, blob.held or b""))
        blob.logged = record.id
        if blob.spare or self._held > _HELD_BYTES // 2:
            self._let_go(blob)

    async def _logged(self, change: Awaitable[None]) -> None:
        try:
            await change
        except OSError as error:
            self._log_failed = True
            raise _failed(error) from error

    async def _apply(self, added: Sequence[tuple[Record, bytes]], dropped: Sequence[str]) -> dict[str, OSError]:
        return await self._io(self._log.apply, added, dropped)

    async def _remove(self, ids: Sequence[str]) -> None:
        """Those in the log share a sync. A failure is raised once every record has had its turn."""
        logged = {name: self._groups.drop(name) for name in set(ids) if name in self._log}
        failure = None
        for name in ids:
            try:
                if name in logged:
                    await self._logged(logged[name])
                elif name in self.records:
                    await self._io(self._disk.remove_records, [name])
            except ServiceUnavailable as error:
                failure = error
                continue
            if record := self.records.pop(name, None):
                self._cost -= self._costs.pop(name)
                for segment in record.segments:
                    self._blobs[segment.blob].logged = ""
                self._release(record.segments)
        if failure:
            raise failure

    def _let_go(self, blob: _Blob) -> None:
        self._held -= len(blob.held or b"")
        blob.held = None

    def _room(self, capacity: int) -> int:
        try:
            return min(capacity - self.used, self._disk.free_bytes()) - _BOOKKEEPING
        except OSError as error:
            raise _failed(error) from error

    def _reserved_blob(self, segment: Segment) -> _Blob:
        if segment.blob not in self._blobs:
            raise ServiceUnavailable("the write was cancelled")
        return self._blobs[segment.blob]

    def _use(self, segments: Iterable[Segment]) -> None:
        for segment in segments:
            if segment.blob not in self._blobs:
                self._blobs[segment.blob] = _Blob(in_pages(stored_size(segment)))
                self._cost += self._blobs[segment.blob].cost
            self._blobs[segment.blob].users += 1

    def _release(self, segments: Iterable[Segment]) -> None:
        for segment in segments:
            blob = self._blobs[segment.blob]
            blob.users -= 1
            if not blob.users:
                self._cost -= self._blobs.pop(segment.blob).cost
                self._let_go(blob)
                if blob.in_file:
                    self._discard(self._disk.blob(segment.blob))

    def _discard(self, path: Path) -> None:
        # Freeing a large file is slow, and its name may be needed again meanwhile.
        with suppress(OSError):
            self._threads.submit(path.replace(path.with_suffix(f".{uuid.uuid4().hex}")).unlink)

    async def _wait_for(self, ids: Sequence[str]) -> None:
        while tasks := {self._changing[name] for name in ids if name in self._changing}:
            await asyncio.wait(tasks)

    async def _change(self, ids: Sequence[str], change: Coroutine[Any, Any, None]) -> None:
        """A change of the disk goes on to its end, and into `records`, even if its caller is cancelled."""

        def ended(_: object) -> None:
            self._changes.remove(task)
            for name in ids:
                self._changing.pop(name, None)

        self._changes.add(task := asyncio.create_task(change))
        self._changing |= dict.fromkeys(ids, task)
        task.add_done_callback(ended)
        await asyncio.shield(task)

    async def _io(self, work: Callable[..., T], *arguments: object) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work, *arguments)
        except OSError as error:
            raise _failed(error) from error


def _cost_of(record: Record) -> int:
    """Without its bodies. In a log it takes no more."""
    return in_pages(_RECORD_HEAD + len(msgpack.encode(record)))


def _reserved_cost(segments: Sequence[Segment]) -> int:
    """The same, as far as it is known beforehand."""
    return in_pages(_RECORD_HEAD + _SEGMENT_SIZE * len(segments))


def _failed(error: OSError) -> ServiceUnavailable:
    return ServiceUnavailable(f"the journal's disk failed: {error.strerror}")
