"""Asks a pool's shards how they are, and sums up the answers."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tierline.api.layout import Layout
from tierline.pool.arbiter import TAKEOVER_SECONDS, Reports, is_steady
from tierline.store import StoreError
from tierline.wire.buffer import STATUS, Backlog, Refusal, ShardStatus
from tierline.wire.client import RpcClient
from tierline.wire.rpc import Empty


async def ask_shards(client: RpcClient, addresses: Sequence[str], timeout: float = 3) -> dict[int, ShardStatus]:
    """The answers by ordinal; a shard that gives none is left out."""

    async def ask(address: str) -> ShardStatus | None:
        try:
            return await client.call(address, STATUS, Empty(), timeout)
        except StoreError:
            return None

    answers = await asyncio.gather(*map(ask, addresses))
    return {ordinal: answer for ordinal, answer in enumerate(answers) if answer and answer.ordinal == ordinal}


class Silence:
    """Tells which members have not answered for long enough to be taken over."""

    def __init__(self, seconds: float = TAKEOVER_SECONDS, clock: Callable[[], float] = time.monotonic) -> None:
        self._seconds, self._clock = seconds, clock
        self._since: dict[int, float] = {}

    def update(self, layout: Layout, reports: Reports) -> set[int]:
        now = self._clock()
        missing = [member.ordinal for member in layout.members if member.ordinal not in reports]
        self._since = {ordinal: self._since.get(ordinal, now) for ordinal in missing}
        return {ordinal for ordinal, since in self._since.items() if now - since >= self._seconds}


@dataclass(frozen=True)
class Summary:
    layout: Layout
    reports: Reports

    @property
    def certain(self) -> bool:
        """Whether the figures cover every write. If not, they are the least that is left."""
        return is_steady(self.layout, self.reports) or not any(member.durable for member in self.layout.members)

    @property
    def refused(self) -> list[Refusal]:
        return [refusal for report in self._members for refusal in report.refused]

    @property
    def notes(self) -> list[str]:
        return sorted({note for report in self._members for note in report.notes})

    def backlog(self, dataset: str | None = None) -> Backlog:
        """Of one Dataset, or of all."""
        parts = [part for report in self._members for name, part in report.backlog.items() if dataset in (None, name)]
        size = sum(part.bytes for part in parts)
        if not self.certain:  # the keys of a shard that is away still show in the journals that hold their copies
            for report in self._members:
                size = max(size, sum(held for name, held in report.held_bytes.items() if dataset in (None, name)))
        oldest = max((part.oldest_seconds for part in parts), default=0.0)
        return Backlog(sum(part.objects for part in parts), size, oldest)

    def drained(self, dataset: str | None = None) -> bool:
        """Nothing of the Dataset, or of any, is unflushed, and no shard will buffer more."""
        if not any(member.durable for member in self.layout.members):
            return True
        names = [name for report in self._members for name in (*report.accepting, *report.backlog)]
        return self.certain and not any(dataset in (None, name) for name in names)

    @property
    def _members(self) -> list[ShardStatus]:
        return [self.reports[member.ordinal] for member in self.layout.members if member.ordinal in self.reports]
