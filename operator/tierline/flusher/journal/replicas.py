"""The journals of all members, as one owner reaches them during one epoch."""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import aclosing, suppress
from functools import partial
from typing import TypeVar

from tierline.api.layout import Layout
from tierline.burstbuffer.chunks import rechunk, slices
from tierline.burstbuffer.hashing import active, ranked
from tierline.flusher.journal.group_drop import GroupDrop
from tierline.flusher.journal.service import JournalService
from tierline.flusher.journal.tee import Tee
from tierline.messages import flusher
from tierline.messages.flusher import (
    Commit,
    Drop,
    Inventory,
    InventoryRequest,
    Key,
    Record,
    Reservation,
    Segment,
    Sender,
    Slice,
)
from tierline.rpc.calls import Call
from tierline.rpc.client import RpcClient
from tierline.store import Body, Chunk, StoreError
from tierline.store.errors import ServiceUnavailable, VersionChanged

Request = TypeVar("Request")
Reply = TypeVar("Reply")

_AVOID_SECONDS = 1.0


class JournalReplicas:
    def __init__(
        self, layout: Layout, me: int, own: JournalService, client: RpcClient, addresses: Sequence[str]
    ) -> None:
        self.me, self.layout, self.own = me, layout, own.journal
        self._service, self._client, self._addresses = own, client, addresses
        self._to = {member.ordinal: Sender(layout.epoch, me, member.journal) for member in layout.members}
        self._nodes = {member.ordinal: member.node for member in layout.members}
        self._takers = [ordinal for ordinal, member in active(layout).items() if member.durable]
        self._avoided: dict[int, float] = {}
        self._group_drops = {ordinal: GroupDrop(partial(self.drop, ordinal)) for ordinal in self._to}
        # Whether a new write can be kept here and on another node.
        self.can_mirror = me in self._takers and self.are_apart(self._takers)

    def are_apart(self, holders: Iterable[int]) -> bool:
        return len({self._nodes[holder] for holder in holders}) > 1

    def staying(self, holders: Iterable[int]) -> set[int]:
        return set(holders).intersection(self._takers)

    def takers(self, key: Key, beside: Iterable[int]) -> list[int]:
        """Who could take a copy on a node that has none, best first."""
        taken = {self._nodes[holder] for holder in beside}
        free = [ordinal for ordinal in self._takers if self._nodes[ordinal] not in taken]
        return ranked(free, f"{key.dataset}/{key.key}") if len(free) > 1 else free

    async def confirm(self) -> None:
        """Raises unless every other member is still in this epoch."""
        others = [(self._addresses[ordinal], to) for ordinal, to in self._to.items() if ordinal != self.me]
        await asyncio.gather(*(self._client.call(address, flusher.CONFIRM, to, 1) for address, to in others))

    async def inventory(self, holder: int) -> Inventory:
        records: list[Record] = []
        while True:
            ask = InventoryRequest(self._to[holder], records[-1].id if records else "")
            page = await self._call(holder, flusher.INVENTORY, self._service.inventory, ask)
            if not page.records:
                return Inventory(records, page.foreseeable)
            records += page.records

    async def reserve(self, holder: int, name: str, segments: list[Segment], body: bytes | None = None) -> list[str]:
        ask = Reservation(self._to[holder], name, segments, body)
        return await self._call(holder, flusher.RESERVE, self._service.reserve, ask)

    async def stage(self, record: Record, candidates: Iterable[int], sources: Collection[int]) -> int | None:
        """The first candidate that takes the record's bytes, which are read from `sources`. It is not committed."""
        for holder in candidates:
            if self._is_avoided(holder):
                continue
            try:
                body = self.own.held(record.segments[0]) if record.is_small and record.segments else None
                missing = set(await self.reserve(holder, record.id, record.segments, body))
                for segment in record.segments:
                    if segment.blob in missing:
                        await self._fill(holder, segment, sources)
                return holder
            except StoreError as error:
                await self._give_up(holder, record.id, error)
        return None

    async def fill_with_copy(
        self, name: str, key: Key, segment: Segment, body: Body, observe: Callable[[bytes], None]
    ) -> int | None:
        """Fill this journal, and meanwhile another under the reservation `name`. Returns that one, if it succeeded.

        The copy only spares `stage` its work, so the write goes on without it whatever befalls it.
        """
        holder = next((one for one in self.takers(key, [self.me]) if not self._is_avoided(one)), None)
        if holder is not None:
            try:
                await self.reserve(holder, name, [segment])
            except StoreError as error:
                await self._give_up(holder, name, error)
                holder = None
        if holder is None:
            await self.own.fill(segment, body, observe)
            return None
        tee = Tee(partial(self._send, holder, segment))
        try:
            await self.own.fill(segment, tee.through(rechunk(body)), observe)
            if not (failure := await tee.failure()):
                return holder
        except BaseException:
            tee.cancel()
            await self.cancel(holder, name)
            raise
        await self._give_up(holder, name, failure)
        return None

    async def commit(self, holder: int, record: Record) -> None:
        await self._call(holder, flusher.COMMIT, self._service.commit, Commit(self._to[holder], record), 30)

    async def drop(self, holder: int, ids: list[str]) -> None:
        await self._call(holder, flusher.DROP, self._service.drop, Drop(self._to[holder], ids))

    async def drop_with_others(self, holder: int, name: str) -> None:
        """Cheaper than `drop`, but it fails if that of any of the others does."""
        await self._group_drops[holder].drop(name)

    async def cancel(self, holder: int, name: str) -> None:
        """Free what was staged. If this fails, the reservation expires."""
        with suppress(StoreError):
            await self._call(holder, flusher.CANCEL, self._service.cancel, Drop(self._to[holder], [name]), 1)

    async def read(
        self, segments: Sequence[Segment], sources: Collection[int], start: int, stop: int
    ) -> AsyncGenerator[Chunk, None]:
        """Where one copy is damaged or out of reach, the next takes over. `VersionChanged` if none is left."""
        for wanted in slices(segments, start, stop):
            at = wanted.start
            failure: StoreError = VersionChanged("the write has left the journals")
            for holder in sorted(sources, key=lambda holder: holder != self.me):
                try:
                    async with aclosing(self._fetch(holder, Slice(wanted.segment, at, wanted.stop))) as chunks:
                        async for chunk in chunks:
                            at += len(chunk)
                            yield chunk
                    break
                except VersionChanged:
                    continue
                except StoreError as error:
                    failure = error
            else:
                raise failure

    def _fetch(self, holder: int, wanted: Slice) -> AsyncGenerator[Chunk, None]:
        if holder == self.me:
            return self.own.read(wanted)
        return self._client.download(self._addresses[holder], flusher.FETCH, wanted, 10)

    async def _fill(self, holder: int, segment: Segment, sources: Collection[int]) -> None:
        async with aclosing(self.read([segment], set(sources) - {holder}, 0, segment.size)) as body:
            if holder == self.me:
                await self.own.fill(segment, body)
            else:
                await self._send(holder, segment, body)

    async def _send(self, holder: int, segment: Segment, body: Body) -> None:
        await self._client.upload(self._addresses[holder], flusher.FILL, segment, body, size=segment.size)

    def _is_avoided(self, holder: int) -> bool:
        return time.monotonic() < self._avoided.get(holder, 0)

    async def _give_up(self, holder: int, name: str, cause: StoreError) -> None:
        await self.cancel(holder, name)
        if isinstance(cause, ServiceUnavailable):
            self._avoided[holder] = time.monotonic() + _AVOID_SECONDS

    async def _call(
        self,
        holder: int,
        method: Call[Request, Reply],
        locally: Callable[[Request], Awaitable[Reply]],
        request: Request,
        timeout: float = 10,
    ) -> Reply:
        if holder == self.me:
            return await locally(request)
        return await self._client.call(self._addresses[holder], method, request, timeout)
