"""The Datasets that this slave serves, kept in step with the configuration."""

import asyncio
import hashlib
import math
import time
from bisect import bisect_left
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, suppress
from typing import TYPE_CHECKING, Any, cast

from msgspec.structs import replace

from tierline.api.origin_names import OriginNames, normal_endpoint
from tierline.bounded_map import BoundedMap
from tierline.burstbuffer.places import Places
from tierline.messages.config import Config, DatasetConfig
from tierline.messages.master import BLOCK_SIZE, Version, block_count
from tierline.origin import Origin, location_of, open_origin
from tierline.origin.s3.store import S3Origin
from tierline.runtime.daemon import Daemon
from tierline.runtime.key_leases import KeyLeases
from tierline.runtime.tasks import Tasks
from tierline.slave import listing_cache
from tierline.slave.blocks import BlockId
from tierline.slave.list_ahead import PAGE, ListAhead
from tierline.slave.metadata import FIRST_BLOCKS, MEMORY, MEMORY_A_BLOCK, Metadata
from tierline.slave.metadata_lease import MetadataLease
from tierline.slave.protocols import LocalCopies
from tierline.slave.tiers.index_file import Entry
from tierline.slave.tiers.node_tiers import Tiers
from tierline.slave.traffic import BUFFER, ORIGIN, Source, TrafficCounter, payer
from tierline.store import Body, Chunk, FullStore, ObjectInfo, Page, StoreError
from tierline.store.errors import NoSuchBucket, NoSuchKey, ServiceUnavailable, VersionChanged

if TYPE_CHECKING:
    from tierline.slave.write.routed_store import RoutedStore

# How long requests under way may go on using an origin or pool that was replaced.
RETIREMENT = 60.0
# The blocks of a larger object that has changed are left to eviction, since finding them would hold up the loop.
MAX_SUPERSEDED_BLOCKS = 20_000
# After this many objects in a row of at most one block, the next is expected to be one too.
SMALL_RUN = 8
MAX_SHOWN = 20_000
# Bytes of metadata to forget in one step of the loop.
MAX_TRIM = 8 * 1024 * 1024
# To forget it is to forget them all, as when a folder is renamed. No file system has such a name.
EVERY_KEY = "\0"
# An origin's methods that are one request each, for which the caller waits.
_REQUESTS = frozenset(
    {"head", "list_page", "put", "delete", "copy", "get_tags", "set_tags"}
    | {"begin_upload", "put_part", "copy_part", "complete_upload", "abort_upload"}
)


class _MeteredOrigin:
    def __init__(self, origin: Origin, dataset: str, traffic: TrafficCounter) -> None:
        self._origin, self._dataset, self._traffic = origin, dataset, traffic

    def __getattr__(self, name: str) -> object:
        found = getattr(self._origin, name)

        async def request(*args: object, **options: object) -> object:
            with self._traffic.origin_request():
                return await found(*args, **options)

        return request if name in _REQUESTS else found

    async def read(
        self, info: ObjectInfo, start: int, stop: int, *version: str, **options: Any
    ) -> AsyncGenerator[Chunk, None]:
        self._traffic.origin_use(payer.get()).requests += 1  # the reader counts its wait, which read-ahead shortens
        async with aclosing(self._origin.read(info, start, stop, *version, **options)) as chunks:
            async for chunk in chunks:
                self._traffic.from_origin[self._dataset] += len(chunk)
                yield chunk


class Dataset:
    """One Dataset at one origin. Pointing it elsewhere makes a new one, whose blocks have other names."""

    def __init__(
        self,
        name: str,
        config: DatasetConfig,
        lease: MetadataLease,
        tiers: Tiers,
        traffic: TrafficCounter,
        tasks: Tasks,
        pages: listing_cache.Pages,
        daemon: Daemon,
    ) -> None:
        self.name = name
        self.config = config
        origin, s3 = open_origin(config), config.spec.origin.s3
        self.server = normal_endpoint(s3.endpoint, daemon.config.current.namespace) if s3 else ""
        if s3:
            cast(S3Origin, origin).lease = lambda key: KeyLeases(daemon).holding(
                f"{self.server}/{s3.bucket}/{s3.prefix}{key}"
            )
        self.origin = cast(Origin, _MeteredOrigin(origin, name, traffic))
        self.origin_id = origin_id(config)
        # Set if it has a pool, or overlaps a Dataset whose pool may hold writes.
        self.pool: RoutedStore | None = None
        self.view, self._routing = "", lease.routing
        # On NFS a folder's listing can be older than what opening a file shows, and it saves little.
        self._listings_renew = config.spec.origin.s3 is not None
        self.metadata = Metadata(lease, self, ListAhead(self._list_ahead, tasks) if self._listings_renew else None)
        self.retired = False
        self._tiers, self._traffic = tiers, traffic
        self._listings = listing_cache.ListingCache(pages)
        self._small_run = 0
        # The ETags that clients last saw in listings, by key, as hashes.
        self._shown: BoundedMap[int, int] = BoundedMap(MAX_SHOWN)

    @property
    def store(self) -> FullStore:
        """What lies below the cache."""
        return self.pool or self.origin

    @property
    def pool_name(self) -> str:
        return self.config.spec.burst_buffer_pool or ""

    @property
    def may_open(self) -> bool:
        """Whether `open` is likely to pay. A pool may have a newer version than the origin."""
        return self._small_run >= SMALL_RUN and not self.pool and self.config.spec.origin.s3 is not None

    async def head(self, key: str) -> ObjectInfo:
        await self._routing.check(self.name)
        began = time.monotonic()
        info = await self.store.head(key)
        if not self.pool and self.is_noted(info):
            self._traffic.origin_use(payer.get()).check_seconds += time.monotonic() - began
        self._note_sizes([info])
        return info

    @asynccontextmanager
    async def open(self, key: str) -> AsyncIterator[tuple[ObjectInfo, Body]]:
        await self._routing.check(self.name)
        if self.pool:
            raise ServiceUnavailable(f"the Dataset {self.name} has just been given a pool")
        async with AsyncExitStack() as connection:
            with self._traffic.origin_request():
                info, body = await connection.enter_async_context(cast(S3Origin, self.origin).open(key))
            self._note_sizes([info])
            yield info, body

    def block(self, info: ObjectInfo | Version, index: int) -> BlockId:
        return BlockId(self.name, self.origin_id, info.key, info.etag, info.size, index)

    async def read(
        self, info: ObjectInfo, start: int, stop: int, into: memoryview | None = None
    ) -> AsyncGenerator[tuple[Chunk, Source], None]:
        """Bytes from below the cache. `into` is as for `Origin.read`."""
        pieces = (self.pool.read_sourced if self.pool else self._read_origin)(info, start, stop, into)
        try:
            async with aclosing(pieces):
                async for chunk, buffered in pieces:
                    start += len(chunk)
                    if start > stop:
                        break
                    yield chunk, BUFFER if buffered else ORIGIN
        except (VersionChanged, NoSuchKey) as error:
            if self.is_noted(info) or not self.metadata.last_known(info.key):
                self.forget(info.key)
            raise VersionChanged(f"{info.key} changed while it was being read") from error
        if start != stop:
            raise ServiceUnavailable(f"the origin sent the wrong number of bytes of {info.key}")

    async def list_page(self, prefix: str, delimiter: str, after: str, limit: int) -> Page:
        """Always from below the cache."""
        page, _ = await self._list(prefix, delimiter, after, limit)
        self._note_sizes(page.objects)
        return page

    async def list_for_client(
        self, prefix: str, delimiter: str, after: str, limit: int, nested: "Sequence[tuple[str, Dataset]]"
    ) -> Page:
        """`nested` has the Datasets that lie inside the listing, each with its folder in this one."""

        async def show(prefix: str, delimiter: str, after: str, limit: int) -> Page:
            page = await self.list_page(prefix, delimiter, after, limit)
            self._note_shown(page.objects)
            keys = [info.key for info in page.objects]
            for folder, inner in nested:
                if inner.metadata.max_staleness:
                    start, stop = bisect_left(keys, folder), bisect_left(keys, folder[:-1] + "0")  # "0" follows "/"
                    theirs = [replace(info, key=info.key[len(folder) :]) for info in page.objects[start:stop]]
                    inner.metadata.confirm(theirs, sent=-math.inf)
                    inner._note_shown(theirs)
            return page

        everyone = [self, *(inner for _, inner in nested)]
        if not all(dataset.config.spec.cache_listings for dataset in everyone):
            return await show(prefix, delimiter, after, limit)
        oldest = max(dataset.metadata.trusted_since(time.monotonic()) for dataset in everyone)
        return await self._listings.page(show, oldest, prefix, delimiter, after, limit)

    async def remembered(self, prefix: str, ask: Callable[[], Awaitable[Page]]) -> Page:
        """A folder's first keys, which hold for `maxStaleness` or until a write in it, whatever `cacheListings` is."""
        if not self.metadata.max_staleness:
            return await ask()
        oldest = self.metadata.trusted_since(time.monotonic())
        return await self._listings.page(lambda *_: ask(), oldest, prefix, "", "", -1)

    def forget(self, key: str) -> None:
        if key == EVERY_KEY:
            self.metadata.distrust_all()
        self.metadata.forget(key)
        self._listings.forget(key)

    def contradicts_listing(self, info: ObjectInfo) -> bool:
        """Clients check a listed ETag against the one that they then fetch, and a peer has not seen their listing."""
        return self._shown.pop(hash(info.key)) not in (None, hash(info.etag))

    def holds(self, info: ObjectInfo) -> bool:
        """Whether a tier here has the object's beginning."""
        return self._tiers.holding(self.block(info, 0)) is not None

    def superseded(self, info: ObjectInfo) -> None:
        self._listings.forget(info.key)
        if block_count(info.size) <= MAX_SUPERSEDED_BLOCKS:
            for index in range(block_count(info.size)):
                self._tiers.note_replaced(self.block(info, index))

    def confirmed(self, info: ObjectInfo) -> None:
        if self._tiers.lingering.replaced:
            self._tiers.note_current(self.block(info, 0).version)

    def is_noted(self, info: ObjectInfo) -> bool:
        """Whether it is the version that this slave last knew."""
        known = self.metadata.last_known(info.key)
        return known is not None and (known.etag, known.size) == (info.etag, info.size)

    def _note_shown(self, objects: Sequence[ObjectInfo]) -> None:
        for info in objects:
            self._shown.put(hash(info.key), hash(info.etag))

    async def _list(self, prefix: str, delimiter: str, after: str, limit: int) -> tuple[Page, int]:
        await self._routing.check(self.name)
        sent = time.monotonic() if self._listings_renew else -math.inf
        page = await self.store.list_page(prefix, delimiter, after, limit)
        return page, self.metadata.confirm(page.objects, sent)

    async def _list_ahead(self, prefix: str, after: str) -> tuple[str | None, int]:
        page, renewed = await self._list(prefix, "", after, PAGE)
        return page.last, renewed

    async def _read_origin(
        self, info: ObjectInfo, start: int, stop: int, into: memoryview | None
    ) -> AsyncGenerator[tuple[Chunk, bool], None]:
        unknown = self._listings_renew and not self.metadata.last_known(info.key)
        if unknown and (start, stop) == (0, info.size):
            # As in a warm-up, which has only a listing. A GET with no range spares the first reader a look-up.
            learn = self.metadata.expect(info.key)
            with suppress(StoreError):  # the read below tries again, or says why not
                async with self.open(info.key) as (found, body):
                    if (found.etag, found.size) == (info.etag, info.size):
                        learn(found)
                        async for piece in body:
                            start += len(piece)
                            self._traffic.from_origin[self.name] += len(piece)
                            yield piece, False
        if start < stop:
            async with aclosing(self.origin.read(info, start, stop, into=into)) as chunks:
                async for chunk in chunks:
                    yield chunk, False

    def _note_sizes(self, objects: Sequence[ObjectInfo]) -> None:
        small = all(info.size <= BLOCK_SIZE for info in objects)
        self._small_run = self._small_run + len(objects) if small else 0


def origin_id(config: DatasetConfig) -> str:
    pvc = config.spec.origin.pvc  # another claim may be mounted at the same path
    location = f"{location_of(config)} {pvc.claim_name if pvc else ''}"
    return hashlib.blake2b(location.encode(errors="surrogatepass"), digest_size=8).hexdigest()


class Datasets:
    def __init__(
        self,
        daemon: Daemon,
        lease: MetadataLease,
        tiers: Tiers,
        traffic: TrafficCounter,
        tasks: Tasks,
        copies: Callable[[Dataset], LocalCopies],
    ) -> None:
        self.open: dict[str, Dataset] = {}
        self.origin_names = OriginNames(())
        self._problems: dict[str, str] = {}
        self._daemon, self._lease, self._tiers, self._traffic, self._tasks = daemon, lease, tiers, traffic, tasks
        self._copies = copies
        self._pages: listing_cache.Pages = BoundedMap(listing_cache.MEMORY)

    def __iter__(self) -> Iterator[Dataset]:
        return iter(self.open.values())

    def get(self, name: str) -> Dataset:
        if dataset := self.open.get(name):
            return dataset
        if name in self._problems:
            raise ServiceUnavailable(self._problems[name])
        namespace = self._daemon.config.current.namespace
        raise NoSuchBucket(f"there is no Dataset named {name} in the namespace {namespace}")

    def nested_in(self, outer: Dataset, prefix: str) -> list[tuple[str, Dataset]]:
        """The Datasets in folders below that prefix of it, each with its folder."""
        if not (own := self.origin_names.covers.get(outer.name)):
            return []
        return [
            (cover.prefix[len(own.prefix) :], self.open[name])
            for name, cover in self.origin_names.covers.items()
            if (cover.endpoint, cover.bucket) == (own.endpoint, own.bucket)
            and cover.prefix.startswith(own.prefix + prefix)
            and cover.prefix != own.prefix
            and name in self.open
        ]

    def configure(self, config: Config) -> None:
        before = self._origins()
        self._lease.routing.configure(config)
        self.origin_names, self._problems = config.origin_names(), {}
        for name in self.open.keys() - config.datasets.keys():
            self._retire(name)
        for name, wanted in config.datasets.items():
            try:
                self._configure(name, wanted, Places.of(config))
            except (StoreError, ValueError) as error:
                self._problems[name] = f"the Dataset {name} cannot be served: {error}"
                self._retire(name)
        if self._origins() != before:
            self.drop_strays()

    def drop_strays(self) -> None:
        """Drop blocks of Datasets that are gone or point elsewhere. One with a passing problem keeps its own."""
        origins = self._origins()
        for tier in self._tiers:
            tier.drop_if(lambda block: origins.get(block.dataset, "") not in (None, block.origin))

    def forget(self, name: str, keys: list[str]) -> None:
        if dataset := self.open.get(name):
            for key in keys:
                dataset.forget(key)

    def distrust_all(self) -> None:
        for dataset in self:
            dataset.metadata.distrust_all()

    def describe(self, block: BlockId) -> ObjectInfo | None:
        dataset = self.open.get(block.dataset)
        info = dataset.metadata.lasting(block.key) if dataset else None
        return info if dataset and info and dataset.block(info, 0) == block else None

    async def restore(self, recovered: deque[Entry]) -> None:
        while recovered:
            block, info = recovered.popleft()
            dataset = self.open.get(block.dataset)
            if info and dataset and dataset.origin_id == block.origin and self._tiers.holding(block):
                dataset.metadata.restore(info)
            if not len(recovered) % 2000:
                await asyncio.sleep(0)

    def note_moved(self, block: BlockId) -> None:
        if not block.index and (dataset := self.open.get(block.dataset)):
            dataset.metadata.note_moved(block.key)

    def trim_metadata(self) -> None:
        blocks = sum(max(0, len(tier.blocks) - FIRST_BLOCKS) for tier in self._tiers if tier.folder)
        excess = sum(dataset.metadata.weight for dataset in self) - MEMORY - MEMORY_A_BLOCK * blocks
        if excess > 0:
            largest = max((dataset.metadata for dataset in self), key=lambda metadata: metadata.weight)
            target = max(0, largest.weight - min(excess, MAX_TRIM))
            while largest.weight > target:
                largest.forget_oldest()

    def _origins(self) -> dict[str, str | None]:
        return {**dict.fromkeys(self._problems), **{dataset.name: dataset.origin_id for dataset in self}}

    def _configure(self, name: str, config: DatasetConfig, places: Places) -> None:
        if config.problem:
            raise ServiceUnavailable(config.problem)
        dataset = self.open.get(name)
        if dataset and dataset.origin_id == origin_id(config):
            if config != dataset.config:
                dataset.origin.reconfigure(config)
        else:
            self._retire(name)
            dataset = self.open[name] = Dataset(
                name, config, self._lease, self._tiers, self._traffic, self._tasks, self._pages, self._daemon
            )
        dataset.config = config
        dataset.metadata.max_staleness = config.spec.max_staleness
        dataset.metadata.keeps_missing = config.spec.cache_listings
        if (routed := bool(config.spec.burst_buffer_pool or places.around(name))) != bool(dataset.pool):
            self._close_later(dataset.pool)
            dataset.pool = self._open_pool(dataset) if routed else None
        if dataset.view not in ("", places.view(name)):
            dataset.metadata.distrust_all()
        dataset.view = places.view(name)

    def _open_pool(self, dataset: Dataset) -> "RoutedStore":
        from tierline.slave.write.routed_store import RoutedStore  # most slaves never need Memcached's client

        return RoutedStore(self._daemon, dataset.name, dataset.origin, self._copies(dataset))

    def _retire(self, name: str) -> None:
        if dataset := self.open.pop(name, None):
            dataset.retired = True
            dataset.metadata.distrust_all()
            self._close_later(dataset.pool)
            self._close_later(dataset.origin)

    def _close_later(self, store: "Origin | RoutedStore | None") -> None:
        async def close(store: "Origin | RoutedStore") -> None:
            with suppress(asyncio.CancelledError):  # the slave is stopping, so close it now
                await asyncio.sleep(RETIREMENT)
            await store.close()

        if store is not None:
            self._tasks.spawn(close(store))

    async def close(self) -> None:
        for dataset in self:
            if dataset.pool:
                await dataset.pool.close()
            await dataset.origin.close()
