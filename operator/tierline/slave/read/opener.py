"""Spares a small object its own look-up at the origin: a peer that has it answers, or else the GET's reply does.

The version is not known before that GET, so the fetch is claimed by key. The master grants that only if no node holds
or fetches any of the object, and sends other slaves here for its first block. The GET has no range, since a range would
leave out the checksum that a look-up gives. So it is sent only where objects have lately been small.
"""

import time
from collections.abc import Awaitable, Callable
from functools import partial
from math import inf

from tierline.messages.master import BLOCK_SIZE, Claimed
from tierline.s3.wants import Want
from tierline.slave.dataset import Dataset
from tierline.slave.metadata import Answer, Reply
from tierline.slave.read.borrower import Borrower
from tierline.slave.read.fetcher import FetchContext, Fetcher
from tierline.slave.read.in_flight import Fetch, Transit
from tierline.slave.read.opening import Opening
from tierline.slave.tiers.node_tiers import Tiers
from tierline.store import ObjectInfo, StoreError
from tierline.store.errors import NoSuchKey

# Each holds a connection's buffers until its fetch has memory.
MAX_OPENINGS = 64
# After a failure that took longer than this, a look-up would only keep the client waiting as long again.
SLOW_FAILURE = 5.0


class Opener:
    def __init__(self, tiers: Tiers, transit: Transit, fetcher: Fetcher, borrower: Borrower) -> None:
        self._tiers, self._transit, self._fetcher, self._borrower = tiers, transit, fetcher, borrower

    async def look_up(self, dataset: Dataset, key: str, pod: str, want: Want, to_read: bool) -> ObjectInfo:
        """`to_read` says that the caller will read all of the object."""
        metadata, came = dataset.metadata, time.monotonic()
        ask = partial(self._ask, dataset, pod, to_read, want.unchecked)
        if want.unchecked:
            answer = await metadata.any_answer(key, ask=ask)
        else:
            answer = await metadata.answer(key, came if want.no_cache else -inf, ask)
        if not want.accepts(answer.info) and answer.asked < came:
            answer = await metadata.answer(key, time.monotonic())
        return answer.info

    async def _ask(
        self, dataset: Dataset, pod: str, to_read: bool, unchecked: bool, key: str, oldest: float | None
    ) -> Reply:
        known, hints = dataset.metadata.last_known(key), self._borrower.hints
        if known and (known.size > BLOCK_SIZE or dataset.holds(known)):
            return await dataset.head(key)

        async def borrow(peer: str) -> Answer | None:
            return None if oldest is None else await self._borrower.ask(peer, dataset, key, oldest, to_read, unchecked)

        if hinted := hints.holder(dataset.name, key):
            if oldest is None:
                return await dataset.head(key)
            if answer := await borrow(hinted):
                return answer
        name, openings = (dataset.name, key), self._transit.openings
        wants_hints = hints.wants_page(dataset.name, key)
        claim = partial(self._fetcher.claim, dataset, key, wants_hints=wants_hints, any_size=unchecked)
        if to_read and dataset.may_open and name not in openings and len(openings) < MAX_OPENINGS:
            claimed, info = await self._open(dataset, key, pod, partial(claim, fetching=True))
            if info:
                return info
        elif oldest is not None or (to_read and wants_hints):
            claimed = await claim(fetching=False)
        else:
            claimed = Claimed(False)
        if claimed.hints:
            hints.add(dataset.name, claimed.hints)
        return (claimed.peer not in ("", hinted) and await borrow(claimed.peer)) or await dataset.head(key)

    async def _open(
        self, dataset: Dataset, key: str, pod: str, claim: Callable[[], Awaitable[Claimed]]
    ) -> tuple[Claimed, ObjectInfo | None]:
        # Listed before the master hears of it, since from then on it may send peers here.
        opening = self._transit.openings[dataset.name, key] = Opening()
        began, claimed, fetch = time.monotonic(), Claimed(False), None
        try:
            if (claimed := await claim()).granted:
                info, opening.body = await opening.connection.enter_async_context(dataset.open(key))
                opening.block = dataset.block(info, 0)
                fetch = self._fetch_of(FetchContext(dataset, info, pod))
                return claimed, info
        except StoreError as error:
            if isinstance(error, NoSuchKey) or time.monotonic() - began > SLOW_FAILURE:
                raise
        finally:
            opening.answered.set()
            self._fetcher.tasks.spawn(self._close((dataset.name, key), opening, fetch))
        return claimed, None

    def _fetch_of(self, context: FetchContext) -> Fetch | None:
        block = context.dataset.block(context.info, 0)
        if not block.size or self._tiers.holding(block):
            return None
        if block not in self._transit.fetches:
            self._fetcher.start(context, [Fetch(block, 0, whole=True)])
        return self._transit.fetches[block]

    async def _close(self, name: tuple[str, str], opening: Opening, fetch: Fetch | None) -> None:
        """Hang up, if the fetch ends without having taken the body."""
        try:
            if fetch:
                await fetch.settled()
        finally:
            if self._transit.openings.get(name) is opening:
                del self._transit.openings[name]
            await opening.connection.aclose()
