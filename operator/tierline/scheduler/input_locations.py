"""Where a namespace's inputs are, as far as its master can say in time."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from tierline.api.inputs import Input
from tierline.api.names import MASTER
from tierline.messages.master import LOCATE, Copy, Locate, Location, Slave
from tierline.remote.location_costs import Piece, pieces_of
from tierline.scheduler.daemon_client import Daemons
from tierline.store import StoreError

_PAGE = 250
# Pods that wait for room are matched again and again, with locations up to this old.
_FRESH_SECONDS = 3.0
_ORIGIN_SECONDS = 1.0


class _Found(NamedTuple):
    at: float
    pieces: list[Piece]
    # Whether the objects that are not cached are known too.
    whole: bool
    problem: str | None


class InputLocations:
    """An input that the master was not asked about, or did not answer for, counts as empty."""

    def __init__(self, daemons: Daemons, namespace: str) -> None:
        self.slaves: dict[str, Slave] = {}
        # Why the master could not be asked.
        self.blind = ""
        self._daemons, self._namespace = daemons, namespace
        self._found: dict[str, _Found] = {}

    async def refresh(self, inputs: Mapping[str, int | None], seconds: float) -> None:
        """What is cached comes from the master's memory and decides the match. So a slow origin is not waited for.

        `inputs` are as for `pieces`. The origin is not asked about those with a weight.
        """
        now = time.time()
        self._found = {url: found for url, found in self._found.items() if found.at > now - _FRESH_SECONDS}
        new = [url for url in inputs if url not in self._found]
        await self.recall(new, seconds)
        if not self.blind:
            unknown = [url for url in new if inputs[url] is None]
            await self.resolve(unknown, min(_ORIGIN_SECONDS, now + seconds - time.time()))

    async def recall(self, inputs: Sequence[str], seconds: float) -> None:
        """Learn of the slaves, and of what is cached."""
        self.blind = await self._ask(inputs, seconds, resolve=False)

    async def resolve(self, inputs: Iterable[str], seconds: float) -> None:
        """Learn of the rest, which takes the origin."""
        wanted = [url for url in dict.fromkeys(inputs) if url not in self._found or not self._found[url].whole]
        if wanted and seconds > 0:
            await self._ask(wanted, seconds, resolve=True)

    def pieces(self, inputs: Mapping[str, int | None]) -> list[Piece]:
        """An input weighs as many bytes as are given for it, or with None as its size."""
        sizes: Counter[frozenset[Copy]] = Counter()
        for url, weight in inputs.items():
            pieces = self._found[url].pieces if url in self._found else []
            whole = sum(piece.size for piece in pieces)
            for size, copies in pieces:
                sizes[copies] += size * weight // whole if weight else size
            if weight and not whole:
                sizes[frozenset()] += weight
        return [Piece(size, copies) for copies, size in sizes.items() if size]

    def problems(self, inputs: Iterable[str]) -> list[str]:
        return [f"{url}: {found.problem}" for url in inputs if (found := self._found.get(url)) and found.problem]

    def knows(self, inputs: Iterable[str]) -> bool:
        return all(url in self._found for url in inputs)

    async def _ask(self, inputs: Sequence[str], seconds: float, resolve: bool) -> str:
        """Returns what went wrong, if anything did."""

        async def ask(page: list[str]) -> str:
            try:
                reply = await self._daemons.call(self._namespace, MASTER, LOCATE, Locate(page, resolve), seconds)
            except StoreError as error:
                return str(error)
            self.slaves = {slave.node: slave for slave in reply.slaves}
            self._found |= {url: _read(url, found, resolve) for url, found in zip(page, reply.inputs, strict=True)}
            return ""

        pages = [list(inputs[start : start + _PAGE]) for start in range(0, len(inputs) or 1, _PAGE)]
        return max(await asyncio.gather(*map(ask, pages)))


def _read(url: str, location: Location, resolved: bool) -> _Found:
    is_key, problem = Input.parse(url).kind == "key", location.problem
    if resolved and not (location.objects or problem):
        problem = "no such object (a prefix ends in /)" if is_key else "nothing matches"
    return _Found(time.time(), pieces_of(location), resolved or (is_key and bool(location.objects)), problem)
