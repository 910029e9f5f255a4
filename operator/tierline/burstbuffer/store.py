"""A pooled Dataset as a slave sees it: each key's owner first, then Memcached, then the journal or the origin.

While any journal can hold a write, only the key's owner knows the newest version, so a read waits for it. Memcached is
never believed about which version is current: the owner names the blobs, and each chunk is checked against its name.
"""

import asyncio
import time
import uuid
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from msgspec.structs import replace

from tierline.bounded_map import BoundedMap
from tierline.burstbuffer.chunks import slices
from tierline.burstbuffer.hashing import active, owner
from tierline.burstbuffer.memcached import Memcached
from tierline.burstbuffer.places import Places, may_hold_writes
from tierline.messages import flusher
from tierline.messages.config import PoolConfig
from tierline.messages.flusher import (
    BUFFERED_UPLOAD,
    NOT_SERVING,
    SMALL_BODY,
    Ask,
    Change,
    Found,
    Listing,
    OpenUploads,
    Range,
    Segment,
    Share,
    Shift,
    Spilled,
    Write,
)
from tierline.origin import Origin
from tierline.rpc.calls import Call
from tierline.runtime.daemon import Daemon
from tierline.s3.mount_header import from_mount
from tierline.store import (
    ALWAYS,
    Attributes,
    Body,
    Checksum,
    Chunk,
    Condition,
    ObjectInfo,
    Part,
    StoreError,
)
from tierline.store.errors import NoSuchKey, ServiceUnavailable, SlowDown, VersionChanged

T = TypeVar("T")

# Enough for a shard to restart. A takeover needs one retry by the client as well.
OWNER_TIMEOUT_SECONDS = 15.0
_WRITE_TIMEOUT = 900
# Joining the parts of a large upload may copy all of it.
_COMPLETE_TIMEOUT = 3600
_HINT_SECONDS = 1.0
_PASS_OVER_SECONDS = 3.0
_SERVING_SECONDS = 0.1
_TAKEOVER_POLL_SECONDS = 0.25
UNSHIFTED = Shift()


class BurstBufferStore:
    def __init__(self, daemon: Daemon, dataset: str, origin: Origin, shift: Shift = UNSHIFTED) -> None:
        """With `shift`, the keys and `origin` are those of another Dataset, which overlaps the pooled `dataset`."""
        self.shift = shift
        self._daemon, self._rpc, self._dataset, self._origin = daemon, daemon.client, dataset, origin
        self._made_for = self._location
        self._memcached = Memcached(daemon.config)
        self._found: BoundedMap[str, Found] = BoundedMap(20_000)
        self._silent_until: dict[str, float] = {}
        self._serving_until: dict[str, float] = {}

    async def close(self) -> None:
        self._memcached.close()

    @property
    def pool(self) -> PoolConfig:
        config = self._daemon.config.current
        dataset = config.datasets.get(self._dataset)
        if not (dataset and dataset.spec.burst_buffer_pool):  # waiting would not help: it must be routed anew
            raise SlowDown(f"the Dataset {self._dataset} has just left its pool; try again")
        if (pool := config.pools.get(dataset.spec.burst_buffer_pool)) is None:
            raise ServiceUnavailable(f"the burst buffer of the Dataset {self._dataset} does not exist")
        return pool

    async def head(self, key: str) -> ObjectInfo:
        found = await self._find(key)
        if not found.pending:
            return await self._origin.head(key)
        if not found.info:
            raise NoSuchKey(f"{key} does not exist")
        return replace(found.info, key=key)

    async def read_sourced(
        self, info: ObjectInfo, start: int, stop: int, into: memoryview | None = None
    ) -> AsyncGenerator[tuple[Chunk, bool], None]:
        """The bytes, and with each chunk whether it came from the buffer rather than the origin."""
        found = self._found.get(info.key)
        if not found or (found.etag and found.etag != info.etag):
            found = await self._find(info.key)
        if found.etag != info.etag:
            found = Found(segments=[Segment("", info.size)])
        for wanted in slices(found.segments, start, stop):
            end = start + wanted.stop - wanted.start
            if wanted.segment.blob:
                async with aclosing(self._memcached.read(self.pool, wanted)) as cached:
                    async for chunk in cached:
                        start += len(chunk)
                        yield chunk, True
            if start < end:
                place = into[: len(into) - (stop - end)] if into else None
                async with aclosing(self._read_durable(info, start, end, found.pending, place)) as rest:
                    async for piece in rest:
                        yield piece
            start = end

    async def changes(self, prefix: str, delimiter: str, after: str, limit: int) -> list[list[Change]]:
        return await self._ask_all(flusher.CHANGES, prefix, delimiter, after, limit)

    async def open_uploads(self, prefix: str) -> list[OpenUploads]:
        return await self._ask_all(flusher.LIST_UPLOADS, prefix, "", "", 0)

    async def put(
        self,
        key: str,
        body: Body,
        size: int,
        attributes: Attributes,
        condition: Condition = ALWAYS,
        spill: bool = True,
        *,
        checksum: Checksum = "",
    ) -> ObjectInfo:
        """Without `spill`, Memcached gets no copy."""
        segment, body = self._copied(body, size, spill)
        # Only the owner can test a condition against writes that are under way.
        if self.pool.spec.mode != "BLD" or condition != ALWAYS:
            ask = partial(
                self._write, key, segment=segment, attributes=attributes, condition=condition, checksum=checksum
            )
            if size <= SMALL_BODY:
                return replace(await self._put_small(key, ask, b"".join([chunk async for chunk in body])), key=key)
            async with self._at_owner(key) as address:
                return replace(await self._rpc.upload(address, flusher.PUT, ask(), body, _WRITE_TIMEOUT, size), key=key)
        async with self._at_owner(key) as address:
            await self._rpc.call(address, flusher.SETTLE, self._about(key), _WRITE_TIMEOUT)
        info = await self._origin.put(key, body, size, attributes, checksum=checksum)
        if spill:
            await self._announce(address, key, info.etag, segment, part=False)
        return info

    async def delete(self, key: str) -> None:
        await self._ask(flusher.DELETE, key)

    async def has_record(self, key: str) -> bool:
        """Whether a journal holds a write of the key that the origin may lack."""
        return (await self._find(key)).pending

    async def settle(self, key: str) -> None:
        """Return once no earlier write of the key is left in any journal."""
        async with self._at_owner(key) as address:
            await self._rpc.call(address, flusher.SETTLE, self._about(key), _WRITE_TIMEOUT)

    async def settle_under(self, prefix: str) -> None:
        await self._ask_all(flusher.SETTLE_UNDER, prefix, "", "", 0, _WRITE_TIMEOUT)

    async def begin_upload(self, key: str, attributes: Attributes) -> str:
        return await self._ask(flusher.BEGIN_UPLOAD, key, attributes=attributes)

    async def put_part(self, key: str, upload: str, number: int, body: Body, size: int, spill: bool = True) -> Part:
        segment, body = self._copied(body, size, spill)
        async with self._at_owner(key) as address:
            if self.pool.spec.mode != "BLD" or upload.startswith(BUFFERED_UPLOAD):
                ask = self._write(key, segment=segment, upload=upload, number=number)
                return await self._rpc.upload(address, flusher.PUT_PART, ask, body, _WRITE_TIMEOUT, size)
        part = await self._origin.put_part(key, upload, number, body, size)
        await self._announce(address, key, part.etag, segment, part=True)
        return part

    async def list_parts(self, key: str, upload: str) -> list[Part]:
        return await self._ask(flusher.LIST_PARTS, key, upload=upload)

    async def complete_upload(
        self, key: str, upload: str, parts: Sequence[Part], condition: Condition = ALWAYS, *, checksum: Checksum = ""
    ) -> ObjectInfo:
        fields = {"condition": condition, "upload": upload, "parts": list(parts), "checksum": checksum}
        return replace(await self._ask(flusher.COMPLETE_UPLOAD, key, _COMPLETE_TIMEOUT, **fields), key=key)

    async def abort_upload(self, key: str, upload: str) -> None:
        await self._ask(flusher.ABORT_UPLOAD, key, upload=upload)

    @property
    def _origin_has_all(self) -> bool:
        return not may_hold_writes(self.pool)

    @property
    def _location(self) -> tuple[str, str] | None:
        place = Places.of(self._daemon.config.current).by_dataset.get(self._dataset)
        return (place.store, place.prefix) if place else None

    @property
    def _view(self) -> str:
        """A request may have waited since it was routed here, and its key would now name another object."""
        if self._location != self._made_for:
            raise SlowDown(f"the Dataset {self._dataset} has just been moved or deleted; try again")
        return Places.of(self._daemon.config.current).view(self._dataset)

    def _about(self, key: str) -> Ask:
        return Ask(self._dataset, self.shift.inward(key), view=self._view)

    def _write(self, key: str, **fields: Any) -> Write:
        return Write(self._dataset, self.shift.inward(key), view=self._view, from_mount=from_mount.get(), **fields)

    def _copied(self, body: Body, size: int, spill: bool) -> tuple[Segment, Body]:
        if not spill:
            return Segment("", size), body
        segment = Segment(uuid.uuid4().hex, size)
        return segment, self._memcached.tee(self.pool, segment, body)

    async def _put_small(self, key: str, ask: Callable[..., Write], data: bytes) -> ObjectInfo:
        """An owner that has only just taken a write is not asked first whether it serves."""

        async def send(known: str = "") -> ObjectInfo:
            async with self._at_owner(key, known) as address:
                info = await self._rpc.upload(
                    address, flusher.PUT, ask(unasked=bool(known)), data, _WRITE_TIMEOUT, len(data)
                )
            self._serving_until[address] = time.monotonic() + _SERVING_SECONDS
            return info

        address = self._owner(key) if self._serving_until and active(self.pool.layout) else ""
        if time.monotonic() < self._serving_until.get(address, 0) and self._rpc.has_channel(address):
            try:
                return await send(address)
            except StoreError as error:
                if error.code != NOT_SERVING:
                    raise
                self._serving_until.pop(address, None)
        return await send()

    async def _read_durable(
        self, info: ObjectInfo, start: int, stop: int, pending: bool, into: memoryview | None
    ) -> AsyncGenerator[tuple[Chunk, bool], None]:
        deadline = time.monotonic() + OWNER_TIMEOUT_SECONDS
        while pending and start < stop:
            ask = Range(self._dataset, self.shift.inward(info.key), info.etag, start, stop, view=self._view)
            try:
                async with aclosing(self._rpc.download(self._owner(info.key), flusher.READ, ask)) as chunks:
                    async for chunk in chunks:
                        start += len(chunk)
                        yield chunk, True
                        deadline = time.monotonic() + OWNER_TIMEOUT_SECONDS
                return
            except VersionChanged:  # flushed meanwhile, or replaced: the origin will tell which
                pending = False
            except ServiceUnavailable:
                if time.monotonic() > deadline:
                    raise
                await asyncio.sleep(0.2)
        if start < stop:
            try:
                async with aclosing(self._origin.read(info, start, stop, into=into)) as stored:
                    async for piece in stored:
                        yield piece, False
            except StoreError:
                self._found.pop(info.key)
                raise

    def _owner(self, key: str) -> str:
        pool = self.pool
        return pool.shards[owner(pool.layout, self._dataset, self.shift.inward(key))].flusher

    async def _find(self, key: str) -> Found:
        """For a read. Where the owner could only point to Memcached, a silent one is passed over."""
        if self._origin_has_all:
            with suppress(ServiceUnavailable):
                if time.monotonic() >= self._silent_until.get(address := self._owner(key), 0):
                    try:
                        return await self._ask_owner(address, key, _HINT_SECONDS)
                    except ServiceUnavailable:
                        self._silent_until[address] = time.monotonic() + _PASS_OVER_SECONDS
            if self._origin_has_all:  # the mode may have changed meanwhile
                self._found.pop(key)
                return Found()
        return (await self._look_up(key))[0]

    async def _look_up(self, key: str) -> tuple[Found, str]:
        async def ask() -> tuple[Found, str]:
            address = self._owner(key)
            return await self._ask_owner(address, key, 5), address

        return await _once_ready(ask)

    async def _ask_owner(self, address: str, key: str, timeout: float) -> Found:
        found = await self._rpc.call(address, flusher.LOOKUP, self._about(key), timeout)
        self._silent_until.pop(address, None)
        self._found.put(key, found, 1 + len(found.segments) // 4)
        return found

    @asynccontextmanager
    async def _at_owner(self, key: str, known: str = "") -> AsyncIterator[str]:
        """The owner, once it serves. A write cannot be sent twice, so the waiting is done beforehand."""

        if self.pool.closing:
            raise SlowDown("the burst buffer is being deleted, and takes no more writes")
        address = known or (await self._look_up(key))[1]
        self._found.pop(key)
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def give_up_on_takeover() -> None:  # a dead node never closes its connections
            nonlocal timer
            if self._is_member(address):
                timer = loop.call_later(_TAKEOVER_POLL_SECONDS, give_up_on_takeover)
            else:
                limit.reschedule(0)

        timer = loop.call_later(_TAKEOVER_POLL_SECONDS, give_up_on_takeover)
        try:
            async with asyncio.timeout(None) as limit:
                yield address
        except TimeoutError:
            if limit.expired():
                raise SlowDown("the shard that had the write was taken over; try again") from None
            raise
        finally:
            timer.cancel()

    def _is_member(self, address: str) -> bool:
        try:
            pool = self.pool
        except StoreError:
            return False
        return any(pool.shards[member.ordinal].flusher == address for member in pool.layout.members)

    async def _ask(self, method: Call[Write, T], key: str, timeout: float = _WRITE_TIMEOUT, **fields: Any) -> T:
        async with self._at_owner(key) as address:
            return await self._rpc.call(address, method, self._write(key, **fields), timeout)

    async def _announce(self, address: str, key: str, etag: str, segment: Segment, part: bool) -> None:
        spilled = Spilled(self._dataset, self.shift.inward(key), etag, segment, part, view=self._view)
        with suppress(StoreError):  # the write is safe; at worst it is read from the origin
            await self._rpc.call(address, flusher.SPILLED, spilled, 2)

    async def _ask_all(
        self, method: Call[Listing, T], prefix: str, delimiter: str, after: str, limit: int, timeout: float = 5
    ) -> list[T]:
        async def ask_one(pool: PoolConfig, ordinal: int) -> T:
            share = Share(pool.layout.epoch, ordinal, self._dataset, self._view)
            listing = Listing(share, prefix, delimiter, after, limit, self.shift)
            return await self._rpc.call(pool.shards[ordinal].flusher, method, listing, timeout)

        async def ask() -> list[T]:
            pool = self.pool
            if not (ordinals := active(pool.layout)):
                raise ServiceUnavailable("the burst buffer has no shard yet")
            return await asyncio.gather(*(ask_one(pool, ordinal) for ordinal in ordinals))

        return await _once_ready(ask)


async def _once_ready(ask: Callable[[], Awaitable[T]]) -> T:
    deadline, pause = time.monotonic() + OWNER_TIMEOUT_SECONDS, 0.02
    while True:
        try:
            return await ask()
        except ServiceUnavailable as error:
            if time.monotonic() > deadline:
                raise SlowDown(f"the burst buffer is not ready: {error}") from error
        await asyncio.sleep(pause := min(pause * 2, 0.25))
