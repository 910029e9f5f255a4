"""Brings missing blocks in, once for the whole cluster, whether or not their readers stay.

The master sends one slave to the origin for a block, and the others to that slave. A peer could arrive before the
master's reply does, so a fetch is listed as in flight before the master hears of it. Each fetch is a task of its own
and always settles, so a reader that hangs up strands nobody. Without the master or a peer, it goes to the origin.
"""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass

from tierline.messages import master, slave
from tierline.runtime.daemon import Daemon
from tierline.runtime.tasks import Tasks
from tierline.slave.blocks import BlockId
from tierline.slave.dataset import Dataset
from tierline.slave.metadata_lease import MetadataLease
from tierline.slave.orders import Orders
from tierline.slave.peer_blocks import PeerBlocks
from tierline.slave.read.in_flight import JOIN_LANE, PIECE_LANE, Fetch, Stage, Transit
from tierline.slave.read.spool import Spool
from tierline.slave.tiers.base import BlockLost
from tierline.slave.tiers.node_tiers import AnyTier, Tiers
from tierline.slave.traffic import ORIGIN, PEER, Source, TrafficCounter
from tierline.store import Chunk, ObjectInfo, StoreError

log = logging.getLogger(__name__)

LOOKUP_TIMEOUT = 3.0
# Shorter, since the object may well be a hit.
CLAIM_TIMEOUT = 1.0
MAX_LOOKUPS = 3
# Scattered small reads ask for blocks faster than any origin gives them. A fetch that has queued this long and that
# nobody waits for is dropped, so that such a backlog cannot grow in front of other readers.
MAX_UNWANTED_WAIT = 3.0
# Not a name that a Dataset can have.
PEER_LANE = "/peers"


@dataclass(frozen=True)
class FetchContext:
    """An object, and on whose behalf its blocks are wanted."""

    dataset: Dataset
    info: ObjectInfo
    pod: str = ""
    purpose: master.Purpose = "read"
    tier: str | None = None
    group: str = ""
    may_evict: bool = True


class Fetcher:
    def __init__(
        self,
        daemon: Daemon,
        lease: MetadataLease,
        tiers: Tiers,
        transit: Transit,
        orders: Orders,
        traffic: TrafficCounter,
    ) -> None:
        self.tasks = Tasks()
        # Fetches from an origin that a client waits for. Prefetching gives way to them.
        self.urgent = 0
        self._daemon, self._lease, self._tiers = daemon, lease, tiers
        self._transit, self._orders, self._traffic = transit, orders, traffic
        self._peers = PeerBlocks(daemon)

    def start(self, context: FetchContext, fetches: Sequence[Fetch]) -> None:
        # Listed before the master hears of them, since from then on it may send peers here.
        for fetch in fetches:
            self._transit.fetches[fetch.block] = fetch
        advice = self.tasks.spawn(self._advise(context, fetches, []))
        for fetch in fetches:
            self.tasks.spawn(self._run(context, fetch, advice))

    async def claim(
        self, dataset: Dataset, key: str, fetching: bool, wants_hints: bool, any_size: bool
    ) -> master.Claimed:
        """Whether this slave is to fetch the first block of whichever version is current, or a peer has it."""
        daemon, request = (
            self._daemon,
            master.Claim(self._daemon.node, dataset.name, key, fetching, wants_hints, any_size),
        )
        if self._lease.master_answers and (fetching or self._lease.has_peers):
            with suppress(StoreError):
                return await daemon.client.call(daemon.config.current.master, master.CLAIM, request, CLAIM_TIMEOUT)
        return master.Claimed(False)

    async def find_peers(self, context: FetchContext, block: BlockId) -> list[str]:
        """For a read that fetches no block."""
        [advice] = await self._look_up(context, [block], [], fetching=False)
        return [peer for peer in advice.peers if peer != self._daemon.address]

    async def read_past(
        self, context: FetchContext, peers: list[str], start: int, stop: int
    ) -> AsyncGenerator[tuple[Chunk, Source], None]:
        """A range within one block that is not kept, from the peers or else from below. Failed peers are removed."""
        for peer in list(peers):
            async with aclosing(self._from_peer(context, peer, start, stop)) as chunks:
                async for chunk in chunks:
                    start += len(chunk)
                    yield chunk, PEER
            if start == stop:
                return
            if peer in peers:
                peers.remove(peer)
        async with aclosing(self._from_below(context, start, stop)) as pieces:
            async for piece in pieces:
                yield piece

    async def _from_below(
        self, context: FetchContext, start: int, stop: int, into: memoryview | None = None
    ) -> AsyncGenerator[tuple[Chunk, Source], None]:
        first = context.dataset.block(context.info, 0)
        if (start, stop) == (0, first.size) and (opening := self._transit.take_opening(first)):
            async with aclosing(opening.read()) as chunks:
                async for chunk in chunks:
                    start += len(chunk)
                    self._traffic.from_origin[first.dataset] += len(chunk)
                    yield chunk, ORIGIN
        if start < stop:
            async with aclosing(context.dataset.read(context.info, start, stop, into)) as pieces:
                async for piece in pieces:
                    yield piece

    async def _advise(self, context: FetchContext, fetches: Sequence[Fetch], failed: list[str]) -> None:
        for fetch, advice in zip(
            fetches, await self._look_up(context, [f.block for f in fetches], failed), strict=True
        ):
            fetch.peers = [peer for peer in advice.peers if peer not in failed and peer != self._daemon.address]
            fetch.tiers = [name for name in dict.fromkeys(fetch.tiers + advice.tiers) if name in self._tiers.named]

    async def _look_up(
        self, context: FetchContext, blocks: list[BlockId], failed: list[str], fetching: bool = True
    ) -> list[master.Advice]:
        daemon = self._daemon
        if self._lease.master_answers:
            request = master.Lookup(
                daemon.node,
                blocks[0].version,
                [block.index for block in blocks],
                pod=context.pod,
                purpose=context.purpose,
                tier=context.tier,
                group=context.group,
                failed=failed,
                may_evict=context.may_evict,
                fetching=fetching,
                named=context.purpose == "read" and not context.dataset.is_noted(context.info),
                reads=self._traffic.take_reads(master.REPORT_PAGE),  # so that the hits before this miss count first
            )
            try:
                reply = await daemon.client.call(daemon.config.current.master, master.LOOKUP, request, LOOKUP_TIMEOUT)
            except StoreError:
                self._lease.master_answers = False
            else:
                self._orders.add(reply.orders)
                return reply.advice
        return [master.Advice([], [context.tier] if context.tier else self._tiers.choose(block)) for block in blocks]

    async def _run(self, context: FetchContext, fetch: Fetch, advice: asyncio.Task[None]) -> None:
        held, lingers = None, False
        try:
            await advice
            await self._transit.opened(fetch.block)
            if not (fetch.tiers or fetch.whole):
                return
            fetch.advance(Stage.QUEUED)
            lane, queued = PEER_LANE if fetch.peers else context.dataset.name, time.monotonic()
            spool_tier = self._spool_tier(context, fetch)
            held = await self._transit.reserve(lane, fetch.block.size, may_spool=spool_tier is not None)
            if not (fetch.tiers or fetch.whole):
                return
            if context.purpose == "read" and not fetch.readers and time.monotonic() - queued > MAX_UNWANTED_WAIT:
                return
            fetch.advance(Stage.FILLING)
            if spool_tier and held[0] == PIECE_LANE:
                spool = await self._fill_spool(context, fetch, spool_tier)
                whole = await self._transit.reserve(JOIN_LANE if fetch.is_full else lane, fetch.block.size)
                self._transit.release(*held)
                held, buffer = whole, self._transit.allocate(fetch.block.size)
                fetch.filled = await spool.copy_to(buffer, fetch.first)
                fetch.buffer, fetch.spool = buffer, None
                fetch.changed.send()
                spool.discard()
            elif not fetch.filled and not await self._fill_from_tier(fetch):
                fetch.buffer = self._transit.allocate(fetch.block.size)
            await self._fill(context, fetch)
            fetch.advance(Stage.FILLED)
            lingers = not await self._keep(context, fetch)
        except StoreError as error:
            fetch.error = error.with_traceback(None)
        except Exception:
            log.exception("fetching a block of %s failed", context.dataset.name)
            fetch.error = StoreError("the cache failed to fetch a block; its log has the cause")
        finally:
            fetch.settled_at = time.monotonic()
            fetch.changed.send()
            if not lingers:
                self._transit.end(fetch)
            if held:
                self._transit.release(*held, fetch if lingers else None)

    def _spool_tier(self, context: FetchContext, fetch: Fetch) -> AnyTier | None:
        """Only an origin is slow enough for memory to limit its connections, and only a client is in a hurry."""
        if context.purpose != "read" or fetch.peers or self._tiers.holding(fetch.block):
            return None
        return next((tier for tier in self._tiers if tier.name in fetch.tiers and Spool.suits(tier)), None)

    async def _fill_spool(self, context: FetchContext, fetch: Fetch, tier: AnyTier) -> Spool:
        """Ends early if the tier takes no more."""
        fetch.spool = spool = Spool(tier)
        if not tier.fits(fetch.block):
            await self._orders.carried_out()
        with suppress(BlockLost):
            await self._fill(context, fetch)
        return spool

    async def _fill_from_tier(self, fetch: Fetch) -> bool:
        if tier := self._tiers.holding(fetch.block):
            try:
                fetch.buffer = await tier.load(fetch.block)
            except BlockLost:
                return False
            fetch.filled, fetch.source = fetch.block.size, tier.source
            return True
        return False

    async def _fill(self, context: FetchContext, fetch: Fetch) -> None:
        block, failed, lookups = fetch.block, [], 1
        while not fetch.is_full:
            at = (fetch.first + fetch.filled) % block.size
            start, stop = block.offset + at, block.offset + (fetch.first if at < fetch.first else block.size)
            if not fetch.peers:
                await self._fill_from_below(context, fetch, start, stop)
                continue
            async with aclosing(
                self._from_peer(context, fetch.peers[0], start, stop, fetch.room(stop - start))
            ) as chunks:
                async for chunk in chunks:
                    start += len(chunk)
                    fetch.source = PEER
                    fetch.append(chunk)
            if start < stop:
                failed.append(fetch.peers.pop(0))
                if not fetch.peers and lookups < MAX_LOOKUPS:
                    lookups += 1
                    fetch.advance(Stage.ASKING)
                    await self._advise(context, [fetch], failed)
                    fetch.advance(Stage.FILLING)

    async def _fill_from_below(self, context: FetchContext, fetch: Fetch, start: int, stop: int) -> None:
        self.urgent += context.purpose == "read"
        try:
            async with aclosing(self._from_below(context, start, stop, fetch.room(stop - start))) as pieces:
                async for chunk, source in pieces:
                    fetch.source = source
                    fetch.append(chunk)
                    if fetch.spool and not fetch.is_full:
                        await fetch.spool.drain()
        finally:
            self.urgent -= context.purpose == "read"

    def _from_peer(
        self, context: FetchContext, peer: str, start: int, stop: int, into: memoryview | None = None
    ) -> AsyncGenerator[Chunk, None]:
        dataset = context.dataset
        return self._peers.read(peer, slave.ReadBlock(dataset.name, dataset.origin_id, context.info, start, stop), into)

    async def _keep(self, context: FetchContext, fetch: Fetch) -> bool:
        assert fetch.buffer is not None
        block, kept = fetch.block, False
        for tier in [tier for tier in self._tiers if tier.name in fetch.tiers]:
            if not tier.fits(block):
                await self._orders.carried_out()
            # An order to drop it may come during either wait.
            stored = tier.name in fetch.tiers and await tier.store(block, fetch.buffer, context.group)
            if stored and tier.name not in fetch.tiers:
                tier.drop(block)
            elif stored and not kept:
                kept = True
                if context.purpose == "prefetch":
                    self._traffic.note_prefetched(block)
                    if fetch.was_read:
                        self._traffic.note_used(block)
        if context.dataset.retired:
            self._tiers.drop(block)
        return kept
