"""Reads a small object from the peer that has it, in one call that involves neither the master nor the origin.

The peer also says which version is current, and how long ago it asked. `Metadata` judges whether that will do.
Whatever goes wrong here leaves the read to the usual way.
"""

import time

from tierline.bounded_map import BoundedMap
from tierline.messages import master, slave
from tierline.runtime.daemon import Daemon
from tierline.slave.blocks import PIECE, BlockId
from tierline.slave.dataset import Dataset
from tierline.slave.metadata import Answer
from tierline.slave.peer_blocks import PEER_TIMEOUT
from tierline.slave.read.hints import HintTable
from tierline.slave.tiers.node_tiers import Tiers
from tierline.store import Chunk, ObjectInfo, StoreError
from tierline.store.errors import ServiceUnavailable

# By then the master no longer sends readers to a peer that has gone silent.
TIMEOUT = master.LEASE_SECONDS
MAX_IN_HAND, MAX_SHUNNED = 64, 4096


class Borrower:
    def __init__(self, daemon: Daemon, tiers: Tiers) -> None:
        self.hints = HintTable()
        self._daemon, self._tiers = daemon, tiers
        # Bytes that came with an answer, until the read that follows it.
        self._in_hand: BoundedMap[BlockId, Chunk] = BoundedMap(MAX_IN_HAND)
        self._borrowed: BoundedMap[BlockId, int] = BoundedMap(master.MAX_BORROWED)
        self._shunned: BoundedMap[str, float] = BoundedMap(MAX_SHUNNED)

    async def ask(
        self, peer: str, dataset: Dataset, key: str, oldest: float, to_read: bool, unchecked: bool
    ) -> Answer | None:
        """Which version is current, as of some time after `oldest`."""
        known, sent = dataset.metadata.last_known(key), time.monotonic()
        with_bytes = to_read and not (known and self._wants_copy(dataset, dataset.block(known, 0)))
        max_age = (sent - oldest) / master.CLOCK_DRIFT
        request = slave.Borrow(
            dataset.name,
            dataset.origin_id,
            dataset.pool_name,
            key,
            max_age,
            stop=PIECE * with_bytes,
            unchecked=unchecked,
        )
        lent = await self._call(peer, request)
        if lent is None or dataset.contradicts_listing(lent.info):
            return None
        if lent.data is not None and len(lent.data) == lent.info.size:
            self._in_hand.put(dataset.block(lent.info, 0), lent.data)
        return Answer(lent.info, sent - lent.age * master.CLOCK_DRIFT, lent.renewable, borrowed=True)

    async def read(self, dataset: Dataset, info: ObjectInfo, start: int, stop: int) -> Chunk | None:
        """Exactly those bytes of an object of at most `PIECE`, unless they are better had the usual way."""
        block = dataset.block(info, 0)
        data = self._in_hand.pop(block)
        if self._tiers.holding(block):
            return None
        if data is not None:
            data = data[start:stop]
        elif (peer := self.hints.holder(dataset.name, info.key)) and not self._wants_copy(dataset, block):
            request = slave.Borrow(dataset.name, dataset.origin_id, "", info.key, 0, info, start, stop)
            lent = await self._call(peer, request)
            data = lent.data if lent else None
        if data is None or len(data) != stop - start:
            return None
        self._borrowed.put(block, self._borrowed.get(block, 0) + len(data))
        return data

    def _wants_copy(self, dataset: Dataset, block: BlockId) -> bool:
        """Whether the master would now give this node a copy of its own."""
        if self._borrowed.get(block, 0) < block.object_size or dataset.config.spec.replication_policy:
            return False
        return any(tier.fits(block) for tier in self._tiers)

    async def _call(self, peer: str, request: slave.Borrow) -> slave.Lent | None:
        if time.monotonic() < self._shunned.get(peer, 0.0):
            return None
        try:
            lent = await self._daemon.client.call(peer, slave.BORROW, request, TIMEOUT)
        except ServiceUnavailable:  # it is gone or silent
            self._shunned.put(peer, time.monotonic() + PEER_TIMEOUT)
            self.hints.clear()
            return None
        except StoreError:
            lent = None
        if lent is None or not lent.held:
            self.hints.drop(request.dataset, request.key)
        return lent
