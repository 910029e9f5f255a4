"""Watches a shard's Memcached server, and frees its memory once the pool is flushed and idle."""

import time
from typing import Any

from tierline.burstbuffer.memcached import Memcached
from tierline.burstbuffer.shard_status import Summary, ask_shards
from tierline.flusher.shard import Shard


class Sweeper:
    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self._memcached = Memcached(shard.daemon.config)
        self._uses: tuple[int, ...] = ()
        self._used_at = time.monotonic()
        self._swept = False

    def close(self) -> None:
        self._memcached.close()

    async def step(self) -> dict[str, int]:
        """Sweep if it is time. Returns the server's statistics, or none if it does not answer."""
        shard, pool = self._shard, self._shard.pool
        if not pool or shard.ordinal >= len(pool.shards):
            return {}
        address = pool.shards[shard.ordinal].memcached
        stats = await self._memcached.call(address, _statistics) or {}
        if (uses := (stats.get("cmd_set", 0), stats.get("get_hits", 0))) != self._uses:
            self._uses, self._used_at, self._swept = uses, time.monotonic(), False
        if not stats.get("curr_items") or time.monotonic() - self._used_at < pool.spec.sweep_interval:
            return stats
        if not self._swept:
            # The server holds chunks of every shard's keys.
            summary = Summary(pool.layout, await ask_shards(shard.daemon.client, [one.flusher for one in pool.shards]))
            if not summary.certain or summary.backlog().objects:
                return stats
            self._swept = bool(await self._memcached.call(address, lambda client: client.flush_all()))
            shard.counts["sweeps"] += self._swept
        # Emptying only marks the items; the crawler frees them.
        await self._memcached.call(address, lambda client: client.raw_command("lru_crawler crawl all"))
        return stats


def _statistics(client: Any) -> dict[str, int]:
    return {name.decode(): value for name, value in client.stats().items() if isinstance(value, int)}
