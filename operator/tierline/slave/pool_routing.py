"""Keeps a slave whose configuration lags from going past a pool that it has not heard of.

While the slave holds its lease, no pool begins to buffer without its word. Without one it asks the master, or else its
peers, which places have pools. Either way it refuses a Dataset for which others know of a pool that it does not.
"""

import asyncio
import math
import random
import time
from collections import Counter
from collections.abc import Awaitable, Coroutine
from contextlib import suppress
from typing import TypeVar

from tierline.burstbuffer.places import Places, overlapping
from tierline.messages.config import Config
from tierline.messages.master import CLOCK_DRIFT, LEASE_SECONDS, Lease
from tierline.messages.places import MASTER_CLAIMS, SLAVE_CLAIMS, Place, Routed
from tierline.rpc.calls import Empty
from tierline.runtime.daemon import Daemon
from tierline.runtime.peers import Peers
from tierline.store import StoreError
from tierline.store.errors import OutcomeUnknown, SlowDown

T = TypeVar("T")

# News of a pool often comes from the master a moment before it comes with the configuration.
_CATCH_UP_SECONDS = 3.0
_ASK_SECONDS = 1.0
_PEERS_ASKED = 3


class PoolRouting:
    def __init__(self, daemon: Daemon, peers: Peers) -> None:
        self._daemon, self._peers = daemon, peers
        self.config, self._places = daemon.config.current, Places.of(daemon.config.current)
        # The places that others know to have pools, when that was last asked, and those of them that are unknown here.
        self._claims: list[Place] = []
        self._asked = -math.inf
        self.unknown: list[Place] = []
        self._asking: asyncio.Task[None] | None = None
        self._master_answers = False
        # The span for which the lease has been held without a break.
        self._held_since, self._held_until = math.inf, 0.0
        # Writes under way, by their Dataset's place and the pooled places around it when they began.
        self._writes: Counter[tuple[Place, tuple[Place, ...]]] = Counter()
        self._lent_until = 0.0
        # Places that have changed, and until when an agent may not know it.
        self._changed: dict[Place, float] = {}
        daemon.server.on_call(SLAVE_CLAIMS, self._tell_claims)

    def configure(self, config: Config) -> None:
        """Called in the same step in which the Datasets take up `config`."""
        before = set(self._places.pooled)
        self.config, self._places = config, Places.of(config)
        self._changed |= dict.fromkeys(before.symmetric_difference(self._places.pooled), self._lent_until)
        # The operator lets a place go only once it is drained. If that is wrong, the next news says so.
        self._note([claim for claim in self._claims if claim not in before])

    def routed(self) -> Routed:
        now, pooled = time.monotonic(), self._places.pooled
        self._changed = {place: until for place, until in self._changed.items() if until > now}
        writing = (place for place, around in self._writes if around != tuple(overlapping(place, pooled)))
        return Routed(pooled, [*self._changed, *writing])

    def lend(self) -> float:
        """For how many seconds an agent may route by `config` and `unknown` as they are now."""
        now = time.monotonic()
        # With no lease it is promised nothing, but a master that comes back still gives it time to ask again.
        self._lent_until = now + LEASE_SECONDS
        return max(0.0, self._held_until - now) / CLOCK_DRIFT

    def renewed(self, lease: Lease, sent: float) -> None:
        if (now := time.monotonic()) >= self._held_until:
            self._held_since = now
        self._held_until, self._asked, self._master_answers = sent + lease.seconds, sent, True
        self._note(lease.claims)

    def not_renewed(self) -> None:
        self._master_answers = False
        self._ask_around()

    async def hear_news(self) -> None:
        if time.monotonic() > self._asked + LEASE_SECONDS:  # as after a freeze
            await asyncio.shield(self._ask_around())

    async def check(self, dataset: str) -> None:
        """Returns once nobody is known to route the Dataset's keys through a pool that this slave does not."""
        await self.hear_news()
        deadline = time.monotonic() + _CATCH_UP_SECONDS
        while self.unknown and (claim := _first_about(dataset, self._places.by_dataset.get(dataset), self.unknown)):
            if time.monotonic() > deadline:
                raise SlowDown(f"{_lagging(claim)}; try again")
            await asyncio.sleep(0.05)

    async def write(self, dataset: str, change: Awaitable[T]) -> T:
        """Carry out a change whose store has just been chosen."""
        place, around = self._places.by_dataset.get(dataset), tuple(self._places.around(dataset))
        try:
            await self.check(dataset)
            if not place or (place, around) != (
                self._places.by_dataset.get(dataset),
                tuple(self._places.around(dataset)),
            ):
                raise SlowDown(f"the Dataset {dataset} has just changed; try again")
        except BaseException:
            if isinstance(change, Coroutine):
                change.close()
            raise
        began = time.monotonic()
        self._writes[place, around] += 1
        try:
            result = await change
        finally:
            self._writes -= Counter([(place, around)])
        if self._held_since > began or time.monotonic() >= self._held_until:
            await self._ask(None)
            if claim := _first_about(dataset, place, _beyond(self._claims, list(around))):
                raise OutcomeUnknown(f"{_lagging(claim)}, so the write may be undone; send it again")
        return result

    def _note(self, claims: list[Place]) -> None:
        self._claims, self.unknown = claims, _beyond(claims, self._places.pooled)

    def _ask_around(self) -> asyncio.Task[None]:
        if not self._asking or self._asking.done():
            self._asking = asyncio.create_task(self._ask(_PEERS_ASKED))
        return self._asking

    async def _ask(self, most_peers: int | None) -> None:
        client, began = self._daemon.client, time.monotonic()
        answers: list[list[Place]] = []
        if self._master_answers:
            with suppress(StoreError):
                answers.append(
                    await client.call(self._daemon.config.current.master, MASTER_CLAIMS, Empty(), _ASK_SECONDS)
                )
        if not answers:
            with suppress(StoreError):
                others = list(await self._peers.addresses() - {self._daemon.address})
                random.shuffle(others)
                calls = (client.call(one, SLAVE_CLAIMS, Empty(), _ASK_SECONDS) for one in others[:most_peers])
                answers = [one for one in await asyncio.gather(*calls, return_exceptions=True) if isinstance(one, list)]
        if answers:
            self._note(sorted({place for answer in answers for place in answer}))
        self._asked = max(self._asked, began)

    async def _tell_claims(self, _: Empty) -> list[Place]:
        return self._places.claims()


def _beyond(claims: list[Place], known: list[Place]) -> list[Place]:
    """A change of access alone sends no key past a pool."""
    places = {place._replace(writable=True) for place in known}
    return [claim for claim in claims if claim._replace(writable=True) not in places]


def _first_about(dataset: str, place: Place | None, claims: list[Place]) -> Place | None:
    return next((one for one in claims if one.dataset == dataset or (place and one.overlaps(place))), None)


def _lagging(claim: Place) -> str:
    return f"this cache-slave's configuration does not agree with others' on the pool {claim.pool} of {claim.dataset}"
