"""A journal as the members of its pool use it: only from within the epoch that its shard is in."""

import heapq
from collections.abc import Callable

from tierline.api.layout import Layout
from tierline.burstbuffer.hashing import owner
from tierline.flusher.journal.local import Journal
from tierline.messages import flusher
from tierline.messages.flusher import Commit, Drop, Inventory, InventoryRequest, Reservation, Segment, Sender
from tierline.rpc.calls import Empty
from tierline.rpc.server import RpcServer
from tierline.store import Body
from tierline.store.errors import ServiceUnavailable

_INVENTORY_PAGE = 2000


class JournalService:
    def __init__(self, journal: Journal, capacity: Callable[[], int]) -> None:
        self.journal, self._capacity = journal, capacity
        # None between epochs.
        self.layout: Layout | None = None

    def answer(self, server: RpcServer) -> None:
        server.on_call(flusher.CONFIRM, self.confirm)
        server.on_call(flusher.INVENTORY, self.inventory)
        server.on_call(flusher.RESERVE, self.reserve)
        server.on_upload(flusher.FILL, self.fill)
        server.on_call(flusher.COMMIT, self.commit)
        server.on_call(flusher.CANCEL, self.cancel)
        server.on_call(flusher.DROP, self.drop)
        server.on_download(flusher.FETCH, self.journal.read)

    async def confirm(self, sender: Sender) -> Empty:
        self._hear(sender)
        return Empty()

    async def inventory(self, ask: InventoryRequest) -> Inventory:
        layout = self._hear(ask.sender)
        # The sender has just started, so nothing that its former self began may land after this answer.
        await self.journal.settle(ask.sender.ordinal)
        records = self.journal.records
        later = [name for name in records if name > ask.after]
        heapq.heapify(later)
        found: list[flusher.Record] = []
        size = 0
        while later and size < _INVENTORY_PAGE:
            record = records[heapq.heappop(later)]
            if owner(layout, record.dataset, record.key) == ask.sender.ordinal:
                found.append(record)
                size += 1 + len(record.segments) // 50
        return Inventory(found, self.journal.identity.foreseeable)

    async def reserve(self, ask: Reservation) -> list[str]:
        self._hear(ask.sender)
        lacking = self.journal.reserve(ask.sender.ordinal, ask.id, ask.segments, self._capacity())
        if lacking and ask.body is not None and self.journal.hold(ask.segments[0], ask.body, spare=True):
            return []
        return lacking

    async def fill(self, segment: Segment, body: Body) -> Empty:
        await self.journal.fill(segment, body)
        return Empty()

    async def commit(self, ask: Commit) -> Empty:
        self._hear(ask.sender)
        await self.journal.commit(ask.record)
        return Empty()

    async def cancel(self, ask: Drop) -> Empty:
        self._hear(ask.sender)
        self.journal.cancel(ask.ids)
        return Empty()

    async def drop(self, ask: Drop) -> Empty:
        self._hear(ask.sender)
        await self.journal.drop(ask.ids)
        return Empty()

    def _hear(self, sender: Sender) -> Layout:
        if sender.to != self.journal.identity.id:
            raise ServiceUnavailable("this shard has another journal")
        if not self.layout or self.layout.epoch != sender.epoch:
            raise ServiceUnavailable(f"this shard is not in epoch {sender.epoch}")
        return self.layout
