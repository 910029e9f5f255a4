"""Tells a slave where the small objects around a key are, so that it need not ask about each."""

import random
import time
from collections.abc import Container, Iterable

from tierline.master.catalog import Catalog, Entry
from tierline.master.nodes import Node
from tierline.messages.master import BLOCK_SIZE, HINTS_PAGE, Hints, key_hash

# Pages get at most this share of the master's time, however fast the cache turns over.
_TIME_SHARE = 0.2


class HintPages:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._resting_until = 0.0

    def around(self, entry: Entry, peers: Iterable[Node]) -> Hints | None:
        if time.monotonic() < self._resting_until:
            return None
        began = time.thread_time()
        entries, numbers = self._catalog.datasets[entry.dataset].entries, {node: at for at, node in enumerate(peers)}
        # Cut by position, so that pages for different keys do not overlap.
        start = entries.index(entry.key) // HINTS_PAGE * HINTS_PAGE
        keys, hashes, holders = entries.keys()[start : start + HINTS_PAGE], [], []
        for key in keys:
            if holder := holder_of(entries[key], numbers):
                hashes.append(key_hash(key))
                holders.append(numbers[holder])
        self._resting_until = time.monotonic() + (time.thread_time() - began) * (1 / _TIME_SHARE - 1)
        return Hints(keys[0], keys[-1], b"".join(hashes), holders, [node.address for node in numbers])


def holder_of(entry: Entry, peers: Container[Node], any_size: bool = False) -> Node | None:
    """One of the peers that has the object or soon will, if it is a single block or `any_size` will do."""
    if entry.size > BLOCK_SIZE and not any_size:
        return None
    holdings = [holding for holding in entry.holdings if holding.node_tier.node in peers]
    if len(holdings) > 1:
        holdings.sort(key=lambda holding: (holding.arriving, holding.node_tier.score, random.random()))
    return holdings[0].node_tier.node if holdings else None
