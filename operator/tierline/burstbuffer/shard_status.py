"""Asks a pool's shards how they are, and sums up the answers."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from tierline.api.layout import Layout
from tierline.burstbuffer.membership import Reports, is_steady
from tierline.messages.flusher import STATUS, Backlog, Notice, Refusal, ShardStatus
from tierline.rpc.calls import Empty
from tierline.rpc.client import RpcClient
from tierline.store import StoreError


async def ask_shards(client: RpcClient, addresses: Sequence[str], timeout: float = 3) -> dict[int, ShardStatus]:
    """The answers by ordinal; a shard that gives none is left out."""

    async def ask(address: str) -> ShardStatus | None:
        try:
            return await client.call(address, STATUS, Empty(), timeout)
        except StoreError:
            return None

    answers = await asyncio.gather(*map(ask, addresses))
    return {ordinal: answer for ordinal, answer in enumerate(answers) if answer and answer.ordinal == ordinal}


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

    @property
    def notices(self) -> list[Notice]:
        return [notice for report in self._members for notice in report.notices]

    def backlog(self, dataset: str | None = None) -> Backlog:
        """Of one Dataset, or of all."""
        parts = [part for report in self._members for name, part in report.backlog.items() if dataset in (None, name)]
        total = sum(parts, Backlog())
        size = total.bytes
        if not self.certain:  # the keys of a shard that is away still show in the journals that hold their copies
            for report in self._members:
                size = max(size, sum(held for name, held in report.held_bytes.items() if dataset in (None, name)))
        return replace(total, bytes=size)

    def drained(self, dataset: str | None = None) -> bool:
        """Nothing of the Dataset, or of any, is unflushed, and no shard will buffer more."""
        if not any(member.durable for member in self.layout.members):
            return True
        names = [name for report in self._members for name in (*report.accepting, *report.backlog)]
        return self.certain and not any(dataset in (None, name) for name in names)

    @property
    def _members(self) -> list[ShardStatus]:
        return [self.reports[member.ordinal] for member in self.layout.members if member.ordinal in self.reports]
