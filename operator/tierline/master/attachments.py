"""Tells a pool when it may begin to buffer, and the slaves for which places a pool may have.

A slave's configuration can lag, or be stale from its start. So a pool buffers only once every slave that may hold a
lease routes through it. A slave that comes later learns of the pool with its lease, and refuses until it has caught up.
"""

import time

from tierline.burstbuffer.places import Places, overlapping
from tierline.messages.config import LiveConfig
from tierline.messages.master import CLOCK_DRIFT, LEASE_SECONDS, Renew
from tierline.messages.places import Attach, Attachment, Place

# Once a shard has been silent for this long, only the master's own configuration speaks for it.
_CLAIM_SECONDS = 10.0


class Attachments:
    def __init__(self, config: LiveConfig) -> None:
        self._config = config
        # Each with when it was heard. A slave that leaves stays here for its lease, which its agents share.
        self._slaves: dict[str, tuple[Renew, float]] = {}
        self._shards: dict[tuple[str, int], tuple[list[Place], float]] = {}

    def hear_slave(self, renewal: Renew) -> None:
        self._slaves[renewal.boot] = renewal, time.monotonic()

    def hear_shard(self, request: Attach) -> None:
        self._shards[request.pool, request.ordinal] = request.claims, time.monotonic()

    def prune(self) -> None:
        now, lease = time.monotonic(), LEASE_SECONDS * CLOCK_DRIFT
        self._slaves = {boot: heard for boot, heard in self._slaves.items() if now < heard[1] + lease}
        self._shards = {shard: heard for shard, heard in self._shards.items() if now < heard[1] + _CLAIM_SECONDS}

    def claims(self) -> list[Place]:
        claimed = (place for places, _ in self._shards.values() for place in places)
        return sorted({*Places.of(self._config.current).claims(), *claimed})

    def obstacle(self, wanted: Attachment) -> str:
        """Empty if there is none among this master's slaves."""
        for renewal, _ in self._slaves.values():
            routed = renewal.routed
            if overlapping(wanted.place, routed.places) != wanted.around or overlapping(wanted.place, routed.unsettled):
                return f"the cache-slave on {renewal.node} does not route it to the pool yet"
        return ""
