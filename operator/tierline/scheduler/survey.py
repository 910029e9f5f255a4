"""Where a team's inputs are, in the terms of the matching."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from tierline.api.names import MASTER
from tierline.policy.locality import Block
from tierline.scheduler.daemons import Daemons
from tierline.store import StoreError
from tierline.wire.master import LOCATE, Copy, Locate, Location, Slave

_PAGE = 250
# Pods that wait for room are matched again and again, with locations up to this old.
_FRESH_SECONDS = 3.0


class Piece(NamedTuple):
    """All of an input's bytes that have the same copies."""

    size: int
    copies: frozenset[Copy]


class _Found(NamedTuple):
    at: float
    pieces: list[Piece]
    problem: str | None


class Survey:
    """What the master said. An input that it was not asked about, or did not answer for, counts as empty."""

    def __init__(self) -> None:
        self.slaves: dict[str, Slave] = {}
        # Why the master could not be asked.
        self.blind = ""
        self._found: dict[str, _Found] = {}

    async def refresh(self, daemons: Daemons, namespace: str, inputs: Iterable[str], seconds: float) -> None:
        """A slow origin costs only the sizes of what is cold: the master then answers from memory."""
        await self.ask(daemons, namespace, inputs := list(inputs), seconds * 0.6, resolve=True)
        if self.blind:
            await self.ask(daemons, namespace, inputs, seconds * 0.4, resolve=False)

    async def ask(self, daemons: Daemons, namespace: str, inputs: Iterable[str], seconds: float, resolve: bool) -> None:
        stale = time.time() - _FRESH_SECONDS
        self._found = {url: found for url, found in self._found.items() if found.at > stale}
        wanted = [url for url in dict.fromkeys(inputs) if url not in self._found]
        self.blind = ""

        async def ask_page(page: list[str]) -> None:
            try:
                reply = await daemons.call(namespace, MASTER, LOCATE, Locate(page, resolve), seconds)
            except StoreError as error:
                self.blind = str(error)
            else:
                self.slaves = {slave.node: slave for slave in reply.slaves}
                for url, location in zip(page, reply.inputs, strict=True):
                    self.add(url, location, resolve)

        await asyncio.gather(*(ask_page(wanted[start : start + _PAGE]) for start in range(0, len(wanted) or 1, _PAGE)))

    def add(self, url: str, location: Location, resolved: bool = True) -> None:
        sizes: Counter[frozenset[Copy]] = Counter()
        for located in location.objects:
            for extent in located.extents:
                sizes[frozenset(extent.copies)] += extent.size
        problem = location.problem or ("does not exist" if resolved and not location.objects else None)
        self._found[url] = _Found(time.time(), [Piece(size, copies) for copies, size in sizes.items()], problem)

    def pieces(self, inputs: Iterable[str]) -> list[Piece]:
        return [piece for url in inputs if url in self._found for piece in self._found[url].pieces]

    def problems(self, inputs: Iterable[str]) -> list[str]:
        return [f"{url}: {found.problem}" for url in inputs if (found := self._found.get(url)) and found.problem]

    def knows(self, inputs: Iterable[str]) -> bool:
        return all(url in self._found for url in inputs)


class Scoring:
    """Scores are rounded, which keeps the matching's integers short."""

    def __init__(self, slaves: Iterable[Slave], rack_cost: float) -> None:
        self._tiers = {tier: round(score, 3) for slave in slaves for tier, score in slave.scores.items()}
        slowest = max(self._tiers.values(), default=1)
        self._arriving = max(slowest, (slowest + rack_cost) / 2)

    def score(self, copy: Copy) -> float:
        return self._arriving if copy.arriving else self._tiers.get(copy.tier, self._arriving)

    def block(self, piece: Piece) -> Block:
        slowest_first = sorted(piece.copies, key=self.score, reverse=True)
        return Block(piece.size, {copy.node: self.score(copy) for copy in slowest_first})
