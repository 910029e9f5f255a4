"""Where the blocks of replaced versions still lie, for readers who began before the overwrite.

They are off the books: each slave keeps them for as long as it has room and they are in use.
"""

import time
from dataclasses import dataclass, field

from tierline.bounded_map import BoundedMap
from tierline.master.nodes import Node
from tierline.messages.master import LINGER_SECONDS, Order, Version

_MAX_VERSIONS = 20_000


@dataclass(slots=True)
class _Remains:
    until: float = 0.0
    # A bitmap of blocks for each node.
    holders: dict[Node, int] = field(default_factory=dict)


class ReplacedVersions:
    def __init__(self) -> None:
        self._remains: BoundedMap[Version, _Remains] = BoundedMap(_MAX_VERSIONS)

    def __contains__(self, version: Version) -> bool:
        remains = self._remains.get(version)
        return remains is not None and time.monotonic() < remains.until

    def add(self, version: Version, node: Node, blocks: int) -> None:
        remains = self._remains.get(version) or _Remains()
        remains.holders[node] = remains.holders.get(node, 0) | blocks
        self._keep(version, remains)

    def discard(self, version: Version) -> None:
        self._remains.pop(version)

    def holders(self, version: Version, index: int) -> list[Node]:
        return [node for node, blocks in self._remains[version].holders.items() if blocks >> index & 1]

    def note_open(self, version: Version) -> None:
        if remains := self._remains.get(version):
            self._keep(version, remains)
            for node in remains.holders:
                if node.alive:
                    node.outbox.add(Order(version, 0, replaced=True))

    def _keep(self, version: Version, remains: _Remains) -> None:
        remains.until = time.monotonic() + LINGER_SECONDS
        self._remains.put(version, remains)
