"""A Dataset that has a pool or overlaps one that does: each key goes to its home (see `burstbuffer.places`)."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

from tierline.burstbuffer.flush_order import FlushOrder
from tierline.burstbuffer.listing import merged_page
from tierline.burstbuffer.places import Places
from tierline.burstbuffer.store import UNSHIFTED
from tierline.messages.flusher import Change, Shift
from tierline.messages.places import Place
from tierline.origin import Origin
from tierline.runtime.daemon import Daemon
from tierline.s3.markers import is_marker
from tierline.s3.mount_header import from_mount
from tierline.slave.protocols import LocalCopies
from tierline.slave.write.local_copy_store import LocalCopyStore
from tierline.slave.write.name_clashes import refuse_clash, refuse_full_folder
from tierline.store import (
    ALWAYS,
    Attributes,
    Body,
    Checksum,
    Chunk,
    Condition,
    FullStore,
    ObjectInfo,
    OpenUpload,
    Page,
    Part,
)
from tierline.store.errors import SlowDown


class RoutedStore:
    def __init__(self, daemon: Daemon, dataset: str, origin: Origin, local: LocalCopies) -> None:
        self._daemon, self._dataset, self._origin, self._local = daemon, dataset, origin, local
        self._order = FlushOrder(daemon.client, daemon.config)
        self._stores: dict[tuple[str, Shift], LocalCopyStore] = {}
        self._began_at = self._places.by_dataset[dataset]

    async def close(self) -> None:
        for store in self._stores.values():
            await store.close()

    async def head(self, key: str) -> ObjectInfo:
        return await (await self._reader(key) or self._origin).head(key)

    async def read(self, info: ObjectInfo, start: int, stop: int) -> AsyncGenerator[Chunk, None]:
        async with aclosing(self.read_sourced(info, start, stop)) as chunks:
            async for chunk, _ in chunks:
                yield chunk

    async def read_sourced(
        self, info: ObjectInfo, start: int, stop: int, into: memoryview | None = None
    ) -> AsyncGenerator[tuple[Chunk, bool], None]:
        """Like `read`, and with each chunk whether it came from a pool rather than the origin."""
        if pool := await self._reader(info.key):
            async with aclosing(pool.read_sourced(info, start, stop, into)) as pieces:
                async for piece in pieces:
                    yield piece
        else:
            async with aclosing(self._origin.read(info, start, stop, into=into)) as chunks:
                async for chunk in chunks:
                    yield chunk, False

    async def list_page(self, prefix: str, delimiter: str, after: str, limit: int) -> Page:
        async def changes(prefix: str, delimiter: str, after: str, limit: int) -> list[list[Change]]:
            answers = await asyncio.gather(*(pool.changes(prefix, delimiter, after, limit) for pool in pools))
            return [shard for answer in answers for shard in answer]

        if not (pools := self._under(prefix)):
            return await self._origin.list_page(prefix, delimiter, after, limit)
        return await merged_page(self._origin, changes, prefix, delimiter, after, limit)

    async def put(
        self,
        key: str,
        body: Body,
        size: int,
        attributes: Attributes,
        condition: Condition = ALWAYS,
        *,
        checksum: Checksum = "",
    ) -> ObjectInfo:
        if self._flushes_to_files(key):
            await refuse_clash(self, key, size)
        store = await self._cleared(key, condition, is_marker(key, size))
        return await store.put(key, body, size, attributes, condition, checksum=checksum)

    async def delete(self, key: str) -> None:
        await (await self._cleared(key)).delete(key)

    async def settle(self, key: str) -> None:
        """Return once no earlier write of the key is left in any journal."""
        await asyncio.gather(*(pool.settle(key) for _, pool in self._covering(key)))

    async def settle_under(self, prefix: str) -> None:
        """The same for every key with that prefix."""
        await asyncio.gather(*(pool.settle_under(prefix) for pool in self._under(prefix)))

    async def let_earlier_go_first(self, marker: str | None) -> None:
        """Before that marker is written at the origin itself; with None, a commit."""
        await self._order.wait(self._dataset, marker)

    async def has_record(self, key: str) -> bool:
        """Whether a journal holds a write of the key that the origin may lack."""
        return any(await asyncio.gather(*(pool.has_record(key) for _, pool in self._covering(key))))

    async def begin_upload(self, key: str, attributes: Attributes) -> str:
        if self._flushes_to_files(key):
            await refuse_clash(self, key, 0)
        return await self._writer(key).begin_upload(key, attributes)

    async def put_part(self, key: str, upload: str, number: int, body: Body, size: int) -> Part:
        if self._flushes_to_files(key):
            refuse_full_folder(key, size)
        return await self._writer(key).put_part(key, upload, number, body, size)

    async def list_parts(self, key: str, upload: str) -> list[Part]:
        return await self._writer(key).list_parts(key, upload)

    async def list_uploads(self, prefix: str) -> list[OpenUpload]:
        """A committer aborts all that it finds here, so the shards' own uploads at the origin are left out."""
        stored = await self._origin.list_uploads(prefix)
        shards = [shard for pool in self._under(prefix) for shard in await pool.open_uploads(prefix)]
        own = {upload for shard in shards for upload in shard.own}
        return [*(one for one in stored if one.id not in own), *(one for shard in shards for one in shard.buffered)]

    async def complete_upload(
        self, key: str, upload: str, parts: Sequence[Part], condition: Condition = ALWAYS, *, checksum: Checksum = ""
    ) -> ObjectInfo:
        store = await self._cleared(key, condition, is_marker(key, len(parts)))
        return await store.complete_upload(key, upload, parts, condition, checksum=checksum)

    async def abort_upload(self, key: str, upload: str) -> None:
        await self._writer(key).abort_upload(key, upload)

    @property
    def _places(self) -> Places:
        return Places.of(self._daemon.config.current)

    def _pools(self) -> list[tuple[Place, LocalCopyStore]]:
        """Those that may hold writes of the Dataset's keys."""
        places, began = self._places, self._began_at
        own = places.by_dataset.get(self._dataset)
        if not own or (own.store, own.prefix) != (began.store, began.prefix):
            raise SlowDown(f"the Dataset {self._dataset} has just been moved or deleted; try again")
        return [
            (one, self._store(one.dataset, Shift(one.prefix[len(own.prefix) :], own.prefix[len(one.prefix) :])))
            for one in places.around(self._dataset)
        ]

    def _store(self, dataset: str, shift: Shift) -> LocalCopyStore:
        if (dataset, shift) not in self._stores:
            self._stores[dataset, shift] = LocalCopyStore(self._daemon, dataset, self._origin, shift, self._local)
        return self._stores[dataset, shift]

    def _covering(self, key: str) -> list[tuple[Place, LocalCopyStore]]:
        return [(place, pool) for place, pool in self._pools() if pool.shift.covers(key)]

    def _under(self, prefix: str) -> list[LocalCopyStore]:
        pools = (pool for _, pool in self._pools())
        return [one for one in pools if one.shift.outside.startswith(prefix) or prefix.startswith(one.shift.outside)]

    def _own_pool(self) -> LocalCopyStore | None:
        return self._store(self._dataset, UNSHIFTED) if self._places.by_dataset[self._dataset].pool else None

    def _home(self, key: str) -> LocalCopyStore | None:
        return next((pool for place, pool in self._covering(key) if place.writable), None)

    def _writer(self, key: str) -> LocalCopyStore | FullStore:
        return self._home(key) or self._own_pool() or self._origin

    async def _reader(self, key: str) -> LocalCopyStore | None:
        if not (pools := [pool for _, pool in self._covering(key)]):
            return self._own_pool()
        for former in pools[1:]:
            if await former.has_record(key):
                return former
        return pools[0]

    async def _cleared(
        self, key: str, condition: Condition = ALWAYS, marker: bool = False
    ) -> LocalCopyStore | FullStore:
        """The store for a change, once nothing that must come before it is left elsewhere."""
        home, store = self._home(key), self._writer(key)
        for _, pool in self._covering(key):
            if pool is not home:
                await pool.settle(key)
        if condition != ALWAYS and not from_mount.get():
            await self.let_earlier_go_first(None)
        elif marker and not home:  # a home holds its markers back itself
            await self.let_earlier_go_first(key)
        return store

    def _flushes_to_files(self, key: str) -> bool:
        return self._began_at.store == "file" and (home := self._home(key)) is not None and home.pool.spec.mode == "ALW"
