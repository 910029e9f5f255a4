"""One warm-up: count what is cached, fetch what is not, and count again.

Only the last count decides whether it is complete, since what was fetched early may have been evicted since.
"""

import asyncio
import random
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from msgspec.structs import replace

from tierline.api.units import format_size
from tierline.messages import master, slave
from tierline.messages.prefetcher import WarmProgress, WarmState
from tierline.prefetcher.cache_client import CacheClient, batches, version_of
from tierline.prefetcher.warm.listing import PAGE, Selection
from tierline.store import ObjectInfo, StoreError
from tierline.store.errors import InvalidArgument, NoSuchBucket, ServiceUnavailable

CALLS_PER_NODE = 8
MAX_CALLS = 64
# Most of these copy between nodes, and cost the origin nothing.
MAX_CALLS_FOR_EVERY_NODE = 128
# An object may fail to load just because it changed after it was listed.
TRIES = 3

_Batch = list[slave.Wanted]


@dataclass
class _Object:
    info: ObjectInfo
    # The blocks that are not where the warm-up wants them, and their bytes.
    missing: list[int] = field(default_factory=list)
    missing_bytes: int = 0
    uncached_bytes: int = 0
    # Bytes by node, in any tier.
    holders: Counter[str] = field(default_factory=Counter)
    # For a copy on every node: which of `missing` each lacks.
    lacking: defaultdict[str, list[int]] = field(default_factory=lambda: defaultdict(list))


@dataclass
class _Count:
    objects: int = 0
    bytes: int = 0
    cached_objects: int = 0
    cached_bytes: int = 0
    uncached_bytes: int = 0
    holders: Counter[str] = field(default_factory=Counter)
    unmatched: list[str] = field(default_factory=list)
    # The nodes that lack a copy of something.
    lacking: set[str] = field(default_factory=set)


@dataclass
class _Node:
    name: str
    address: str
    capacity: int
    free: int
    # What this warm-up has there or has sent there.
    load: int
    # It has no more room, or does not answer.
    closed: bool = False


class Warmup:
    def __init__(
        self,
        cache: CacheClient,
        name: str,
        set_name: str,
        selections: Sequence[Selection],
        tier: str | None,
        nodes: Sequence[str] = (),
        every_node: bool = False,
    ) -> None:
        self.progress = WarmProgress(name, began=time.time())
        self.datasets = [selection.dataset for selection in selections]
        self._cache, self._set_name, self._selections = cache, set_name, selections
        self._tier, self._allowed, self._every_node = tier, set(nodes), every_node
        self._slaves: Sequence[master.Slave] = ()
        self._nodes: dict[str, _Node] = {}
        self._good_tiers: set[str] = set()
        self._calls = asyncio.Semaphore(MAX_CALLS_FOR_EVERY_NODE if every_node else MAX_CALLS)
        # Why the last run could not read something.
        self.error = ""
        # Until it has been listed once, any key may have changed, even one whose new version a reader has cached.
        self.doubts_all = False

    def check(self) -> None:
        """Raises if the configuration rules this warm-up out."""
        config = self._cache.config.current
        for dataset in self.datasets:
            if dataset not in config.datasets:
                raise NoSuchBucket(f"{dataset!r} is not a Dataset in the namespace {config.namespace}")
        if self._tier is not None and self._tier not in config.tiers:
            raise InvalidArgument(f"{self._tier!r} is not a CacheTier; there are: {', '.join(config.tiers) or 'none'}")

    async def run(self, may_evict: bool, pinned: master.Prefix | None = None) -> None:
        """May be repeated. A repeat that finds nothing to do leaves `progress` as it was throughout.

        What the origin no longer has of `pinned` is dropped, since nothing else would ever free its room.
        """
        self.check()
        self.error = ""
        slaves = (await self._cache.status()).slaves
        self._choose_nodes(slaves)
        lister = random.choice(slaves).address
        # Asked before the listing, so that a key which is written meanwhile is not taken for a deleted one.
        unlisted = set(await self._cache.ask_master(master.CACHED_KEYS, pinned)) if pinned else set()
        # What is cached already joins the set, or loading the rest could evict it.
        count = await self._count(lister, self._set_name if may_evict else "", unlisted)
        self.doubts_all = False
        if pinned and count.objects:  # an empty listing may be of a volume that has lost its mount
            await self._drop(pinned.bucket, sorted(unlisted))
        for _ in range(TRIES):
            if count.cached_objects == count.objects or not self._nodes:
                break
            self.error = ""
            if self.progress.state != "Partial":
                self._show(count, listed=True)
            for name, node in self._nodes.items():
                node.load = count.holders[name]
            await self._fill(lister, count, may_evict)
            self._choose_nodes((await self._cache.status()).slaves)
            count = await self._count(lister)
            if not self.error:
                break
        self._conclude(count, may_evict)

    async def _drop(self, dataset: str, keys: list[str]) -> None:
        for start in range(0, len(keys), PAGE):
            await self._cache.ask_master(master.INVALIDATE, master.Invalidate(dataset, keys[start : start + PAGE]))

    def _choose_nodes(self, slaves: Sequence[master.Slave]) -> None:
        specs = self._cache.config.current.tiers
        slowest = specs[self._tier].bytes_per_second if self._tier else 0
        self._good_tiers = {name for name, spec in specs.items() if spec.bytes_per_second >= slowest}
        if unknown := self._allowed - {one.node for one in slaves}:
            raise InvalidArgument(f"no cache-slave runs on {', '.join(sorted(unknown))}")
        self._slaves, self._nodes = slaves, {}
        for one in slaves:
            rooms = [room for name, room in one.tiers.items() if self._tier in (None, name)]
            capacity = sum(room.capacity for room in rooms)
            if capacity and (not self._allowed or one.node in self._allowed):
                self._nodes[one.node] = _Node(
                    one.node, one.address, capacity, capacity - sum(room.used for room in rooms), 0
                )
        if not self._nodes:
            raise ServiceUnavailable(f"no cache-slave offers {f'the tier {self._tier}' if self._tier else 'any room'}")
        for name in self._cache.config.current.cordoned:
            self._nodes.pop(name, None)

    async def _pages(
        self, lister: str, unmatched: list[str], group: str = ""
    ) -> AsyncIterator[tuple[str, list[_Object]]]:
        for selection in self._selections:
            async for page in selection.pages(self._cache.client, lister, unmatched):
                yield selection.dataset, await self._locate(selection.dataset, page, group)

    async def _locate(self, dataset: str, page: list[ObjectInfo], group: str = "") -> list[_Object]:
        versions = master.Versions([version_of(dataset, info) for info in page], group, self._every_node)
        objects = [_Object(info) for info in page]
        for one, located in zip(objects, (await self._cache.ask_master(master.WHERE, versions)).objects, strict=True):
            for extent in located.extents:
                copies = [copy for copy in extent.copies if not copy.arriving]
                one.holders.update(dict.fromkeys((copy.node for copy in copies), extent.size))
                having = {copy.node for copy in copies if self._is_wanted(copy)}
                lacking = self._nodes.keys() - having if self._every_node else set()
                for name in lacking:
                    one.lacking[name] += extent.blocks
                if lacking or not having:
                    one.missing += extent.blocks
                    one.missing_bytes += extent.size
                    one.uncached_bytes += 0 if copies else extent.size
        return objects

    def _is_wanted(self, copy: master.Copy) -> bool:
        return copy.tier in self._good_tiers and (not self._allowed or copy.node in self._allowed)

    async def _count(self, lister: str, group: str = "", unlisted: set[str] | None = None) -> _Count:
        """Takes the keys that it finds out of `unlisted`."""
        count = _Count()
        async for dataset, objects in self._pages(lister, count.unmatched, group):
            if self.doubts_all:
                await self._announce(dataset, [one.info.key for one in objects])
            if unlisted:
                unlisted.difference_update(one.info.key for one in objects)
            for one in objects:
                count.objects += 1
                count.bytes += one.info.size
                count.cached_objects += not one.missing
                count.cached_bytes += one.info.size - one.missing_bytes
                count.uncached_bytes += one.uncached_bytes
                count.holders.update(one.holders)
                count.lacking.update(one.lacking)
            if self.progress.state == "Warming" and not self.progress.listed:
                self._show(count, listed=False)
        return count

    async def _fill(self, lister: str, count: _Count, may_evict: bool) -> None:
        async for dataset, objects in self._pages(lister, []):
            await self._announce(dataset, [one.info.key for one in objects if one.missing])
            # What one node turns down is offered to the next. Each further round has closed a node.
            while objects := [one for one in objects if one.missing]:
                shares = self._copy_to_all(objects) if self._every_node else self._spread(objects)
                if not shares:
                    return
                again: set[str] = set()
                async with asyncio.TaskGroup() as group:
                    for name, share in shares.items():
                        calls = iter(share)
                        for _ in range(CALLS_PER_NODE):
                            group.create_task(self._send(self._nodes[name], dataset, calls, count, may_evict, again))
                left = [one.info for one in objects if one.info.key in again]
                count.cached_objects += 0 if self.error else len(objects) - len(left)
                objects = await self._locate(dataset, left) if left and not self._every_node else []

    async def _announce(self, dataset: str, keys: list[str]) -> None:
        """These may be new or changed. Within `maxStaleness` a slave would go on answering from what it knew before."""

        async def tell(address: str) -> None:
            with suppress(ServiceUnavailable):  # `maxStaleness` still bounds what that one serves
                await self._cache.client.call(address, slave.FORGET, slave.Forget(dataset, keys), master.LEASE_SECONDS)

        config = self._cache.config.current.datasets.get(dataset)
        if keys and config and config.spec.max_staleness:
            await asyncio.gather(*(tell(one.address) for one in self._slaves))

    def _copy_to_all(self, objects: list[_Object]) -> dict[str, list[_Batch]]:
        """The master lets one node fetch each block. They start far apart, so that all of them fetch and serve."""
        shares = {}
        names = [name for name, node in self._nodes.items() if not node.closed]
        for rank, name in enumerate(names):
            calls = list(batches((one.info, sorted(one.lacking[name])) for one in objects))
            start = len(calls) * rank // len(names)
            shares[name] = calls[start:] + calls[:start]
        return shares

    def _spread(self, objects: list[_Object]) -> dict[str, list[_Batch]]:
        """Whole objects, so that a pod finds its input on one node; and evenly, so that pods spread out too."""
        nodes = {name: node for name, node in self._nodes.items() if not node.closed}
        shares = defaultdict(list)
        for one in objects if nodes else ():
            name = next((name for name, _ in one.holders.most_common() if name in nodes), None)
            if name is None:
                roomy = [name for name, node in nodes.items() if node.free >= one.missing_bytes] or nodes
                name = min(roomy, key=lambda name: (nodes[name].load / nodes[name].capacity, name))
            nodes[name].load += one.missing_bytes
            nodes[name].free -= one.missing_bytes
            shares[name].append((one.info, sorted(one.missing)))
        return {name: list(batches(share)) for name, share in shares.items()}

    async def _send(
        self,
        node: _Node,
        dataset: str,
        calls: Iterator[_Batch],
        count: _Count,
        may_evict: bool,
        again: set[str],
    ) -> None:
        origin = f"s3://{dataset}"
        for batch in calls:
            keys = [wanted.info.key for wanted in batch]
            async with self._calls:
                if node.closed or node.name in self._cache.config.current.cordoned:
                    node.closed = True
                    again.update(keys)
                    continue
                request = slave.Fetch(dataset, batch, self._tier, "warm", self._set_name, may_evict=may_evict)
                self._cache.count_user(origin, 1)
                try:
                    fetched = await self._cache.fetch(node.address, request, origin)
                except StoreError as error:
                    fetched = slave.Fetched(refused=keys, error=str(error))
                finally:
                    self._cache.count_user(origin, -1)
            self.error = self.error or fetched.error
            if fetched.refused:
                node.closed = True
                again.update(fetched.refused)
            if copied := sum(fetched.copied.values()):
                copies = len(self._nodes) if self._every_node else 1
                count.cached_bytes = min(count.bytes, count.cached_bytes + copied // copies)
                origin_bytes = self.progress.origin_bytes + fetched.copied.get("origin", 0)
                self.progress = replace(self.progress, origin_bytes=origin_bytes)
                self._show(count, listed=True)

    def _show(self, count: _Count, listed: bool) -> None:
        self.progress = replace(
            self.progress,
            state="Warming",
            message="",
            objects=count.objects,
            bytes=count.bytes,
            listed=listed,
            cached_objects=min(count.objects, count.cached_objects),
            cached_bytes=count.cached_bytes,
            nodes=len(self._nodes) if self._every_node else 0,
        )

    def _conclude(self, count: _Count, may_evict: bool) -> None:
        self._show(count, listed=True)
        problems = []
        if missing := count.bytes - count.cached_bytes:
            where = f"the tier {self._tier}" if self._tier else "the cache"
            why = self.error or (f"no room is left in {where}" if may_evict else f"{where} has no free room")
            if not self._nodes:
                why = "every node that could take it is cordoned"
            elif count.lacking and not self.error:
                why += f" on {_first_of(sorted(count.lacking))}"
            problems.append(
                f"{count.objects - count.cached_objects} of {count.objects} objects lack {format_size(missing)}, "
                f"and a full read needs {format_size(count.uncached_bytes)} from the origin: {why}"
            )
        # An origin's name may reach into several Datasets, and a match in one is enough.
        parts = Counter(pattern.url for selection in self._selections for pattern in selection.patterns)
        if unmatched := [url for url, times in Counter(count.unmatched).items() if times >= parts[url]]:
            problems.append(f"no object matches {_first_of(unmatched)}")
        state: WarmState = "Complete" if not problems else "Partial" if count.objects else "Failed"
        self.progress = replace(self.progress, state=state, message="; ".join(problems))


def _first_of(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")
