"""Versions that readers hold on to: those that a mount has open, and those that were replaced a moment ago.

The blocks of a replaced version stay in their tiers, but the master is told that they have left. So they take no part
in placement, and their room is free for whatever comes next.
"""

import time
from dataclasses import dataclass, field

from tierline.bounded_map import BoundedMap
from tierline.messages.master import LINGER_SECONDS, REPORT_PAGE, Version
from tierline.slave.blocks import BlockId

MAX_OPEN = 20_000
# An open version is reported no more often than this.
_RENEWAL_SECONDS = LINGER_SECONDS / 6


@dataclass(slots=True)
class _Remains:
    until: float = 0.0
    blocks: set[BlockId] = field(default_factory=set)


class Lingering:
    def __init__(self) -> None:
        # In the order of their deadlines.
        self.replaced: dict[Version, _Remains] = {}
        self._opened: BoundedMap[Version, float] = BoundedMap(MAX_OPEN)
        self._unreported: BoundedMap[Version, None] = BoundedMap(REPORT_PAGE)

    def is_replaced(self, block: BlockId) -> bool:
        remains = self.replaced.get(block.version) if self.replaced else None
        return remains is not None and block in remains.blocks

    def is_open(self, block: BlockId) -> bool:
        opened = self._opened.get(block.version) if self._opened else None
        return opened is not None and time.monotonic() < opened + LINGER_SECONDS

    def add(self, block: BlockId) -> None:
        self.replaced.setdefault(block.version, _Remains()).blocks.add(block)
        self.note_read(block.version)

    def take(self, version: Version) -> set[BlockId]:
        """Its blocks, which no longer count as replaced."""
        remains = self.replaced.pop(version, None)
        return remains.blocks if remains else set()

    def note_read(self, version: Version) -> None:
        if remains := self.replaced.pop(version, None):
            remains.until = time.monotonic() + LINGER_SECONDS
            self.replaced[version] = remains

    def note_open(self, version: Version, here: bool) -> None:
        """`here` is False if it is the master that says so."""
        self.note_read(version)
        now, opened = time.monotonic(), self._opened.get(version)
        if opened is None or now - opened > _RENEWAL_SECONDS:
            self._opened.put(version, now)
            if here:
                self._unreported.put(version, None)

    def take_opened(self) -> list[Version]:
        versions = list(self._unreported)
        self._unreported.clear()
        return versions

    def oldest_unused(self) -> Version | None:
        for version, remains in self.replaced.items():
            return version if remains.until < time.monotonic() else None
        return None
