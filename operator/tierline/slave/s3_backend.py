"""What the S3 endpoint sees: each Dataset as a bucket, with the cache in front of it."""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TypeVar

from tierline.bounded_map import BoundedMap
from tierline.burstbuffer.places import Places
from tierline.messages.config import LiveConfig
from tierline.messages.master import BLOCK_SIZE, Version
from tierline.runtime.tasks import Tasks
from tierline.s3.backend import Bucket
from tierline.s3.wants import CURRENT, Want
from tierline.slave.blocks import BlockId
from tierline.slave.dataset import EVERY_KEY, Dataset, Datasets
from tierline.slave.metadata_lease import MetadataLease
from tierline.slave.origin_bucket import OriginBucket
from tierline.slave.origin_object import OriginObject
from tierline.slave.read.fetcher import FetchContext
from tierline.slave.read.reader import Reader
from tierline.slave.tiers.node_tiers import Tiers
from tierline.slave.traffic import TrafficCounter, payer
from tierline.slave.write.local_copies import writer
from tierline.store import (
    ALWAYS,
    Attributes,
    Body,
    Checksum,
    Chunk,
    Condition,
    FullStore,
    ObjectInfo,
    OpenUpload,
    Page,
    Part,
    StoreError,
)
from tierline.store.errors import InvalidArgument, SlowDown
from tierline.store.loans import Lending, copied

Committed = TypeVar("Committed", bound=ObjectInfo | None)
MAX_BUCKETS = 4096
MAX_NAMED = 4096


class CacheBackend:
    def __init__(
        self,
        config: LiveConfig,
        datasets: Datasets,
        tiers: Tiers,
        reader: Reader,
        lease: MetadataLease,
        traffic: TrafficCounter,
        other_buckets: Mapping[str, Callable[[str], Bucket]],
        on_write: Callable[[str, str, str, int | None], None],
        file_bucket: "type[CachedBucket]",
    ) -> None:
        """`other_buckets` are those that are no Dataset, each made from the caller's access key id.

        `on_write` is told of each commit: caller, Dataset, key, and the size or None for a delete.
        `file_bucket` serves the Datasets on file systems.
        """
        self._other_buckets, self.on_write, self._file_bucket = other_buckets, on_write, file_bucket
        self.writes = Tasks()
        self.datasets, self.tiers, self.reader, self.lease, self.traffic = datasets, tiers, reader, lease, traffic
        self._config, self._started = config, time.time()
        self._buckets: BoundedMap[tuple[str, str], CachedBucket] = BoundedMap(MAX_BUCKETS)
        # Versions that readers have named, by key and ETag. These outlive their notes.
        self.named: BoundedMap[tuple[Dataset, str, str], ObjectInfo] = BoundedMap(MAX_NAMED)

    def bucket(self, name: str, caller: str) -> Bucket:
        bucket = self._buckets.get((name, caller))
        if bucket is None or bucket.dataset.retired:
            if name in self._other_buckets:
                return self._other_buckets[name](caller)
            names = self.datasets.origin_names
            if name in names and not names.has_dataset(name):
                if conflict := names.conflict(name):
                    raise InvalidArgument(conflict)
                return OriginBucket(name, names, lambda dataset: self.bucket(dataset, caller))
            dataset = self.datasets.get(name)
            bucket = (CachedBucket if dataset.config.spec.origin.s3 else self._file_bucket)(self, dataset, caller)
            self._buckets.put((name, caller), bucket)
        return bucket

    def bucket_names(self) -> list[str]:
        return sorted({*self._config.current.datasets, *self._other_buckets})

    def created(self, name: str) -> float:
        dataset = self._config.current.datasets.get(name)
        return (dataset and dataset.created) or self._started

    def secret_for(self, access_key_id: str) -> str | None:
        config = self._config.current
        return config.key if config.access_key_id in (None, access_key_id) else None

    async def forget_everywhere(self, dataset: str, keys: Iterable[str]) -> None:
        """Return once no slave can answer from what it knew of them, through any Dataset."""
        await asyncio.shield(self.invalidate([name for key in keys for name in self.forget_here(dataset, key)], None))

    def forget_here(self, dataset: str, key: str) -> list[tuple[str, str]]:
        """In every Dataset that covers the object. Returns those, with its key in each."""
        places, names = Places.of(self._config.current), [(dataset, key)]
        if key == EVERY_KEY:
            names += [(place.dataset, key) for place in places.sharing(dataset)]
        else:
            names += places.aliases(dataset, key)
        for name, alias in names:
            self.datasets.forget(name, [alias])
        return names

    def invalidate(self, names: list[tuple[str, str]], etag: str | None) -> asyncio.Task[None]:
        """Have the other slaves forget them. It goes on if the client hangs up."""

        async def tell() -> None:
            await asyncio.gather(*(self.lease.invalidate(name, key, etag) for name, key in names))

        return self.writes.spawn(tell())


class CachedBucket:
    """One Dataset as one caller uses it."""

    def __init__(self, backend: CacheBackend, dataset: Dataset, caller: str) -> None:
        self.dataset = dataset
        self._backend, self._caller = backend, caller
        self._tiers, self._traffic, self._streaks = backend.tiers.by_speed, backend.traffic, backend.reader.streaks

    @property
    def writable(self) -> bool:
        return self.dataset.config.spec.access == "ReadWrite"

    def head_now(self, key: str, want: Want) -> ObjectInfo | None:
        metadata = self.dataset.metadata
        if want is CURRENT:
            return metadata.head_now(key)
        if want.named:
            return self._named(key, want)
        info = metadata.last_known(key) if want.unchecked else None if want.no_cache else metadata.head_now(key)
        return info if info and want.accepts(info) else None

    def read_now(self, info: ObjectInfo, start: int, stop: int) -> Sequence[Chunk] | None:
        """The hit path. It calls little and checks little, since every call shows in the rate of small reads."""
        dataset, traffic, key = self.dataset, self._traffic, info.key
        if self._streaks and (streak := self._streaks.get((self._caller, dataset.name, key))):
            if streak.stop == start:
                return None  # it may be time to read ahead
            del self._streaks[self._caller, dataset.name, key]
        index, at = divmod(start, BLOCK_SIZE)
        if at + stop - start > BLOCK_SIZE:
            return None  # the few ranges that cross a block's end are streamed
        block = BlockId(dataset.name, dataset.origin_id, key, info.etag, info.size, index)
        for tier in self._tiers:
            if (kept := tier.blocks.get(block)) is not None:
                break
        else:
            return None
        chunk = tier.read_now(block, kept, at, at + stop - start)
        if chunk is None:
            return None
        tier.blocks.move_to_end(block)
        if traffic.unread:
            traffic.note_used(block)
        traffic.readings[self._caller, dataset.name, key, info.etag, info.size, tier.source] += stop - start
        return (chunk,)

    async def head(self, key: str) -> ObjectInfo:
        return await self.look_up(key, CURRENT, to_read=False)

    async def look_up(self, key: str, want: Want, to_read: bool) -> ObjectInfo:
        opener = self._backend.reader.opener
        payer.set(self._caller)
        return self.head_now(key, want) or await opener.look_up(self.dataset, key, self._caller, want, to_read)

    def read(self, info: ObjectInfo, start: int, stop: int) -> AsyncGenerator[Chunk, None]:
        return copied(self.lend(info, start, stop))

    def lend(self, info: ObjectInfo, start: int, stop: int) -> Lending:
        payer.set(self._caller)
        return self._backend.reader.read(FetchContext(self.dataset, info, self._caller), start, stop)

    async def list_page(self, prefix: str, delimiter: str, after: str, limit: int) -> Page:
        payer.set(self._caller)
        nested = self._backend.datasets.nested_in(self.dataset, prefix)
        return await self.dataset.list_for_client(prefix, delimiter, after, limit, nested)

    async def put(
        self,
        key: str,
        body: Body,
        size: int,
        attributes: Attributes,
        condition: Condition = ALWAYS,
        *,
        checksum: Checksum = "",
    ) -> ObjectInfo:
        return await self._commit(
            key, self._for_writing().put(key, body, size, attributes, condition, checksum=checksum)
        )

    async def delete(self, key: str) -> None:
        await self._commit(key, self._for_writing().delete(key))

    async def begin_upload(self, key: str, attributes: Attributes) -> str:
        return await self._for_writing().begin_upload(key, attributes)

    async def put_part(self, key: str, upload: str, number: int, body: Body, size: int) -> Part:
        return await self._for_writing().put_part(key, upload, number, body, size)

    async def list_parts(self, key: str, upload: str) -> list[Part]:
        return await self.dataset.store.list_parts(key, upload)

    async def list_uploads(self, prefix: str) -> list[OpenUpload]:
        return await self.dataset.store.list_uploads(prefix)

    async def complete_upload(
        self, key: str, upload: str, parts: Sequence[Part], condition: Condition = ALWAYS, *, checksum: Checksum = ""
    ) -> ObjectInfo:
        completion = self._for_writing().complete_upload(key, upload, parts, condition, checksum=checksum)
        return await self._commit(key, completion)

    async def abort_upload(self, key: str, upload: str) -> None:
        await self.dataset.store.abort_upload(key, upload)

    async def change(self, key: str, work: Callable[[], Awaitable[Committed]]) -> Committed:
        """Commit a write that is none of a store's own."""
        self._for_writing()
        return await self._commit(key, work())

    def at_origin(self, key: str, version: str, writing: bool) -> OriginObject | None:
        if not self.dataset.config.spec.origin.s3:
            return None
        payer.set(self._caller)
        if writing:
            self._for_writing()
        forget = partial(self._backend.forget_everywhere, self.dataset.name, [key])
        return OriginObject(self.dataset, key, version, partial(self._commit, key), forget)

    def _named(self, key: str, want: Want) -> ObjectInfo | None:
        """The version that a reader names, unless its size has to be looked up."""
        dataset, etag = self.dataset, want.etags[0]
        info = dataset.metadata.last_known(key)
        if not (info and want.accepts(info)):
            if info and not want.is_open:  # the reader has probably just seen it at the origin
                dataset.forget(key)
            info = self._backend.named.get((dataset, key, etag))
            if not (info and want.accepts(info)):
                if want.size is None:
                    return None
                info = ObjectInfo(key, want.size, etag, 0.0)
        elif (dataset, key, etag) not in self._backend.named:
            self._backend.named.put((dataset, key, etag), info)
        lingering = self._backend.tiers.lingering
        if want.holds_on:
            lingering.note_open(Version(dataset.name, key, etag, info.size), here=True)
        elif lingering.replaced:
            lingering.note_read(Version(dataset.name, key, etag, info.size))
        return info

    def _for_writing(self) -> FullStore:
        if self.dataset.config.closing:
            name = self.dataset.name
            raise SlowDown(f"the Dataset {name} is being deleted or moved, and takes no writes until it is flushed")
        writer.set(self._caller)
        payer.set(self._caller)
        return self.dataset.store

    async def _commit(self, key: str, write: Awaitable[Committed]) -> Committed:
        """Acknowledge a write only once no slave can answer with what it replaced."""
        backend = self._backend
        try:
            result = await backend.lease.routing.write(self.dataset.name, write)
        except BaseException as error:
            names = backend.forget_here(self.dataset.name, key)
            if not (isinstance(error, StoreError) and error.status < 500):  # it may have been committed all the same
                invalidation = backend.invalidate(names, None)
                if isinstance(error, Exception):  # the client's next step is to look whether it was
                    await asyncio.wait([invalidation])
            raise
        names = backend.forget_here(self.dataset.name, key)
        size, etag = (result.size, result.etag) if isinstance(result, ObjectInfo) else (None, None)
        backend.on_write(self._caller, self.dataset.name, key, size)
        await asyncio.shield(backend.invalidate(names, etag))
        return result
