"""Where a team's inputs are, as far as its master can say in time."""

import asyncio
import time
from collections.abc import Iterable
from typing import NamedTuple

from tierline.api.names import MASTER
from tierline.scheduler.daemons import Daemons
from tierline.store import StoreError
from tierline.wire.master import LOCATE, Locate, Location, Slave
from tierline.wire.scoring import Piece, pieces_of

_PAGE = 250
# Pods that wait for room are matched again and again, with locations up to this old.
_FRESH_SECONDS = 3.0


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
                    self._add(url, location, resolve)

        await asyncio.gather(*(ask_page(wanted[start : start + _PAGE]) for start in range(0, len(wanted) or 1, _PAGE)))

    def _add(self, url: str, location: Location, resolved: bool) -> None:
        problem = location.problem or ("does not exist" if resolved and not location.objects else None)
        self._found[url] = _Found(time.time(), pieces_of(location), problem)

    def pieces(self, inputs: Iterable[str]) -> list[Piece]:
        return [piece for url in inputs if url in self._found for piece in self._found[url].pieces]

    def problems(self, inputs: Iterable[str]) -> list[str]:
        return [f"{url}: {found.problem}" for url in inputs if (found := self._found.get(url)) and found.problem]

    def knows(self, inputs: Iterable[str]) -> bool:
        return all(url in self._found for url in inputs)
