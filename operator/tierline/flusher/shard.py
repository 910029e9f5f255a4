"""One shard: follows its pool from epoch to epoch, and passes calls to the owner of the moment.

It serves an epoch only after every member has told it what it holds, and so has left the epoch before; and only after
whatever a removed shard, or its own former process, had on its way to the origin has had time to land.
"""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine
from contextlib import aclosing, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from tierline.api.layout import Layout
from tierline.burstbuffer.flush_order import FlushOrder
from tierline.burstbuffer.hashing import owner as owner_of
from tierline.flusher.attachment import Attachments
from tierline.flusher.epoch_lease import FENCE_SECONDS, EpochLease
from tierline.flusher.flush import Writer
from tierline.flusher.flush_delay import FlushDelay
from tierline.flusher.journal.local import Journal
from tierline.flusher.journal.replicas import JournalReplicas
from tierline.flusher.journal.service import JournalService
from tierline.flusher.key_owner import KeyOwner, RecentBlobs
from tierline.flusher.notices import Notices
from tierline.flusher.origins import Origins
from tierline.flusher.uploads import Uploads
from tierline.messages import flusher
from tierline.messages.config import Config, PoolConfig
from tierline.messages.flusher import NOT_SERVING, Ask, Change, Listing, OpenUploads, Progress, Range, Share, Write
from tierline.origin.base import GRACE_SECONDS
from tierline.rpc.calls import Empty
from tierline.runtime.daemon import Daemon
from tierline.store import Chunk, StoreError
from tierline.store.errors import ServiceUnavailable, SlowDown

log = logging.getLogger(__name__)
T = TypeVar("T")

# The configuration as its source has it now, not as it was last seen.
ReadConfig = Callable[[], Awaitable[Config]]


@dataclass(frozen=True)
class Term:
    owner: KeyOwner
    uploads: Uploads


class Shard:
    def __init__(self, daemon: Daemon, pool: str, ordinal: int, journal: Journal, read_config: ReadConfig) -> None:
        self.daemon, self.name, self.ordinal, self.journal = daemon, pool, ordinal, journal
        self.origins = Origins(daemon.config, pool, ordinal, journal)
        self.counts: Counter[str] = Counter()
        self.notices = Notices()
        self.attachments = Attachments(daemon, pool, ordinal, self.buffered_datasets, self._held_datasets)
        self.term: Term | None = None
        self._order = FlushOrder(daemon.client, daemon.config)
        self._delay = FlushDelay()
        # Once it is asked to stop, it buffers nothing more.
        self.stopping = False
        self._read_config = read_config
        self._service = JournalService(journal, lambda: self.pool.spec.journal.capacity if self.pool else 0)
        self._recent = RecentBlobs()
        # A former process may have had a request on its way to the origin.
        self._quiet_until = time.monotonic() + (GRACE_SECONDS if journal.identity.served else 0)

    @property
    def pool(self) -> PoolConfig | None:
        return self.daemon.config.current.pools.get(self.name)

    @property
    def layout(self) -> Layout:
        return self.pool.layout if self.pool else Layout()

    @property
    def wants_buffering(self) -> bool:
        return bool(self.pool and self.pool.spec.mode == "ALW" and not self.stopping)

    def buffered_datasets(self) -> list[str]:
        return self.origins.accepting() if self.wants_buffering else []

    def answer(self) -> None:
        server, read, write = self.daemon.server, self._for_key, self._write
        self._service.answer(server)
        server.on_call(flusher.LOOKUP, lambda ask: read(ask, lambda term: term.owner.look_up(ask)))
        server.on_call(flusher.SPILLED, lambda ask: read(ask, lambda term: term.owner.spilled(ask)))
        server.on_call(flusher.LIST_PARTS, lambda ask: read(ask, lambda term: term.uploads.list_parts(ask)))
        server.on_call(flusher.CHANGES, self._changes)
        server.on_call(flusher.LIST_UPLOADS, self._list_uploads)
        server.on_call(flusher.SETTLE_UNDER, self._settle_under)
        server.on_call(flusher.POSITION, self._position)
        server.on_call(flusher.PROGRESS, self._progress)
        server.on_download(flusher.READ, self._read)
        server.on_upload(flusher.PUT, lambda ask, body: write(ask, lambda term: term.owner.put(ask, body)))
        server.on_call(flusher.DELETE, lambda ask: write(ask, lambda term: term.owner.delete(ask)))
        server.on_call(flusher.SETTLE, lambda ask: write(ask, lambda term: term.owner.settle(ask)))
        server.on_call(flusher.BEGIN_UPLOAD, lambda ask: write(ask, lambda term: term.uploads.begin(ask)))
        server.on_upload(flusher.PUT_PART, lambda ask, body: write(ask, lambda term: term.uploads.put_part(ask, body)))
        server.on_call(flusher.COMPLETE_UPLOAD, lambda ask: write(ask, lambda term: term.uploads.complete(ask)))
        server.on_call(flusher.ABORT_UPLOAD, lambda ask: write(ask, lambda term: term.uploads.abort(ask)))

    def pace_flushes(self) -> None:
        journal, can_wait = self.journal, False
        if self.pool and self.wants_buffering:
            with suppress(ServiceUnavailable):
                can_wait = journal.is_nearly_empty(self.pool.spec.journal.capacity)
        self._delay.sample(journal.taken_bytes, journal.taken_records, can_wait)

    async def follow(self) -> None:
        """Runs for ever."""
        while True:
            layout, identity = self.layout, self.journal.identity
            member = any((one.ordinal, one.journal) == (self.ordinal, identity.id) for one in layout.members)
            # An epoch below the journal's is old news, such as a mounted file that lags behind.
            if member and layout.epoch >= identity.epoch:
                await self._take_part(layout)
            elif identity.lineage == layout.lineage and 0 < identity.epoch < layout.epoch:
                log.warning(
                    "the pool went on without this journal, whose %d records are stale", len(self.journal.records)
                )
                await self.journal.start_afresh()
            else:
                await self._next_epoch(layout)

    async def _next_epoch(self, layout: Layout) -> None:
        async for _ in self.daemon.config.versions():
            if self.layout.epoch != layout.epoch:
                return

    async def _take_part(self, layout: Layout) -> None:
        assert self.pool
        addresses = [shard.flusher for shard in self.pool.shards]
        journals = JournalReplicas(layout, self.ordinal, self._service, self.daemon.client, addresses)
        lease = EpochLease(lambda: self._confirm(journals))
        writer = Writer(lease, journals, self.origins, self.counts, self._delay, self._order, self.notices)
        owner = KeyOwner(
            lease,
            journals,
            self.origins,
            writer,
            self._recent,
            self.counts,
            lambda: self.wants_buffering,
            self.attachments,
        )
        if layout.epoch > self.journal.identity.epoch:
            # Every owner takes stock anew. But a layout that still counts on two copies was made without this news.
            damaged = self.journal.identity.damaged and layout.protected
            await self.journal.note(lineage=layout.lineage, epoch=layout.epoch, damaged=damaged)
        self._service.layout = layout
        ends = [lease.spawn(self._next_epoch(layout)), lease.spawn(self._serve(owner, layout))]
        try:
            for ended in (await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED))[0]:
                ended.result()
        finally:
            self.term = self._service.layout = None
            await lease.end()
            await self.journal.settle()

    async def _serve(self, owner: KeyOwner, layout: Layout) -> None:
        await owner.recover()
        # Counted from here: every member that a removed shard could ask for a lease now refuses it.
        await asyncio.sleep(max(FENCE_SECONDS if layout.fenced else 0, self._quiet_until - time.monotonic()))
        await self.journal.note(served=True)
        owner.resume()
        self.term = Term(owner, Uploads(owner))
        log.info("shard %d of %s serves epoch %d", self.ordinal, self.name, layout.epoch)
        await owner.lease.spoiled.wait()
        await asyncio.sleep(GRACE_SECONDS)

    async def _confirm(self, journals: JournalReplicas) -> None:
        """Either witness will do, so neither one dead member nor a dead API server stops the shard."""
        try:
            await journals.confirm()
        except StoreError:
            try:
                pool = (await self._read_config()).pools.get(self.name)
            except (OSError, ValueError) as error:
                raise ServiceUnavailable(f"cannot read the configuration: {error}") from error
            if not pool or pool.layout.epoch != journals.layout.epoch:
                raise

    def _held_datasets(self) -> set[str]:
        return {record.dataset for record in self.journal.records.values() if not record.upload}

    async def _serving(self, dataset: str, view: str) -> Term:
        if term := self.term:
            await term.owner.lease.hold()
        self.origins.confirm(dataset, view)
        if not term or term is not self.term:
            raise ServiceUnavailable(f"shard {self.ordinal} of {self.name} is waiting for the other shards")
        return term

    async def _owning(self, ask: Ask) -> Term:
        term = await self._serving(ask.dataset, ask.view)
        if owner_of(term.owner.journals.layout, ask.dataset, ask.key) != self.ordinal:
            raise ServiceUnavailable(f"shard {self.ordinal} of {self.name} does not own {ask.key}")
        return term

    async def _for_key(self, ask: Ask, work: Callable[[Term], Awaitable[T]]) -> T:
        return await work(await self._owning(ask))

    async def _write(self, ask: Ask, work: Callable[[Term], Coroutine[Any, Any, T]]) -> T:
        term = None
        try:
            term = await self._owning(ask)
            return await term.owner.lease.run(work(term))
        except ServiceUnavailable as error:
            if not term and isinstance(ask, Write) and ask.unasked:
                raise StoreError.of(NOT_SERVING, 503, str(error)) from error
            raise SlowDown(f"neither the burst buffer nor the origin can take the write now: {error}") from error
        except StoreError as error:
            if error.status < 500 and not self.origins.agrees(ask.dataset, ask.view):  # it may be about another object
                raise SlowDown(f"the Dataset {ask.dataset} has just changed; try again") from error
            raise

    async def _changes(self, ask: Listing) -> list[Change]:
        return (await self._sharing(ask.share)).owner.changes(ask)

    async def _list_uploads(self, ask: Listing) -> OpenUploads:
        return (await self._sharing(ask.share)).uploads.list_uploads(ask)

    async def _settle_under(self, ask: Listing) -> Empty:
        owner = (await self._sharing(ask.share)).owner
        return await owner.lease.run(owner.settle_under(ask))

    async def _position(self, ask: Share) -> int:
        return (await self._sharing(ask)).owner.index.position

    async def _progress(self, ask: Share) -> Progress:
        return (await self._sharing(ask)).owner.index.progress(ask.dataset)

    async def _sharing(self, ask: Share) -> Term:
        term = await self._serving(ask.dataset, ask.view)
        if (ask.epoch, ask.ordinal) != (term.owner.journals.layout.epoch, self.ordinal):
            raise ServiceUnavailable(
                f"shard {self.ordinal} of {self.name} is not shard {ask.ordinal} of epoch {ask.epoch}"
            )
        return term

    async def _read(self, ask: Range) -> AsyncGenerator[Chunk, None]:
        async with aclosing((await self._owning(ask)).owner.read(ask)) as chunks:
            async for chunk in chunks:
                yield chunk
