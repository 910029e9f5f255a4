"""Answers a mount's calls, for any kind of bucket."""

from msgspec import Struct
from msgspec.structs import replace

from tierline.burstbuffer.places import Places
from tierline.messages.locks import HOLD
from tierline.runtime.daemon import Daemon
from tierline.s3.backend import Bucket
from tierline.s3.file_messages import (
    AnyChange,
    Describe,
    FileRequest,
    Link,
    List,
    Locks,
    MakeLink,
    Rename,
    SetStat,
    Stat,
    Volume,
)
from tierline.s3.messages import check_key_length
from tierline.slave.dataset import Dataset
from tierline.slave.files.attempts import Attempts
from tierline.slave.files.links import LinkedBucket, promptly
from tierline.slave.files.native import NativeFiles
from tierline.slave.files.objects import ObjectFiles
from tierline.slave.s3_backend import CacheBackend, CachedBucket
from tierline.store.errors import AccessDenied, InvalidArgument, SlowDown
from tierline.store.files import MAX_TARGET, Entry, NotPermitted
from tierline.store.locks import Held, Hold, Lock

_LOCK_SECONDS = 5.0


class FileCalls:
    def __init__(self, daemon: Daemon, backend: CacheBackend) -> None:
        self._daemon, self._backend, self._attempts = daemon, backend, Attempts(backend.writes)

    async def answer(self, name: str, bucket: Bucket, request: FileRequest) -> Struct | None:
        if isinstance(request, Locks):
            return await self._hold(name, bucket, request.hold)
        _check(request)
        objects = ObjectFiles(bucket, lambda key: self._route(name, bucket, key))
        files = NativeFiles(bucket, objects) if isinstance(bucket, LinkedBucket) else objects
        if isinstance(bucket, LinkedBucket):  # its own calls would go past a pool that this slave has not heard of
            await self._backend.lease.routing.check(bucket.dataset.name)
        is_native, folder = isinstance(files, NativeFiles), request.key + "/" if request.key else ""
        if isinstance(request, Describe):
            writable = self._is_writable(name, bucket, folder)
            trust = bucket.dataset.metadata.max_staleness if isinstance(bucket, LinkedBucket) and not writable else 0.0
            return Volume(writable, is_native, self._is_buffered(name, bucket, folder), trust)
        if isinstance(request, List):
            return await files.list(request)
        # No object stands for these, and they are there for as long as their Datasets are.
        is_given = not is_native and (not folder or self._leads_to_datasets(name, bucket, folder))
        if isinstance(request, Stat):
            if request.before == "rewrite" and self._is_buffered(name, bucket, request.key):
                return await promptly(files.stat(request))
            return Entry(request.key, "folder") if is_given else await files.stat(request)
        if not bucket.writable:
            raise AccessDenied(f"the Dataset {name} is ReadOnly; set its access to ReadWrite to write to it")
        if is_given or not (folder or isinstance(request, SetStat)):
            raise NotPermitted("the top folder of a Dataset cannot be changed")
        change: AnyChange = request
        return await self._attempts.run(name, change, lambda progress: files.change(change, progress))

    async def _hold(self, name: str, bucket: Bucket, hold: Hold) -> Held:
        def placed(lock: Lock) -> Lock:
            """Named by where the file lies, so that it holds through every Dataset."""
            check_key_length(lock.key)
            if lock.family == "write" or lock.start >= lock.stop:
                raise InvalidArgument("a lock must be of flock or fcntl, and cover at least one byte")
            routed = self._route(name, bucket, lock.key)
            if not routed:
                return replace(lock, key=f"{name}/{lock.key}")
            if not (place := Places.of(self._daemon.config.current).by_dataset.get(routed[0].name)):
                raise SlowDown(f"the Dataset {routed[0].name} has just changed; try again")
            return replace(lock, key=f"{place.store}/{place.prefix}{routed[1]}")

        asked = replace(hold, locks=list(map(placed, hold.locks)), wanted=hold.wanted and placed(hold.wanted))
        held = await self._daemon.client.call(self._daemon.config.current.master, HOLD, asked, _LOCK_SECONDS)
        if held.conflict and hold.wanted:
            return replace(held, conflict=replace(held.conflict, key=hold.wanted.key))
        return held

    def _route(self, name: str, bucket: Bucket, key: str) -> tuple[Dataset, str] | None:
        if isinstance(bucket, CachedBucket):
            return bucket.dataset, key
        datasets = self._backend.datasets
        cover = datasets.origin_names.find(name, key)
        return (datasets.get(cover.dataset), key[len(cover.prefix) :]) if cover else None

    def _leads_to_datasets(self, name: str, bucket: Bucket, folder: str) -> bool:
        if isinstance(bucket, CachedBucket):
            return False
        routed = self._route(name, bucket, folder)
        return bool(self._backend.datasets.origin_names.below(name, folder) or (routed and not routed[1]))

    def _is_buffered(self, name: str, bucket: Bucket, folder: str) -> bool:
        routed = self._route(name, bucket, folder)
        pool = self._daemon.config.current.pools.get(routed[0].pool_name) if routed else None
        return pool is not None and pool.spec.mode == "ALW"

    def _is_writable(self, name: str, bucket: Bucket, folder: str) -> bool:
        """Whether anything in the folder is."""
        datasets = self._backend.datasets
        if isinstance(bucket, CachedBucket) or name not in datasets.origin_names:
            return bucket.writable
        covers = [datasets.origin_names.find(name, folder), *datasets.origin_names.below(name, folder)]
        return any(datasets.get(cover.dataset).config.spec.access == "ReadWrite" for cover in covers if cover)


def _check(request: Describe | Stat | List | AnyChange) -> None:
    for key in (request.key, request.to) if isinstance(request, Rename | Link) else (request.key,):
        check_key_length(key)
        if key.endswith("/") or (not key and isinstance(request, Rename | Link)):
            raise InvalidArgument("a file call's key must end in a name")
    if isinstance(request, MakeLink) and ("\0" in request.target or not 0 < len(request.target.encode()) <= MAX_TARGET):
        raise InvalidArgument(f"a link's target must have from 1 to {MAX_TARGET} bytes, and no NUL")
    if isinstance(request, List) and request.after and not request.after.startswith(request.key):
        raise InvalidArgument("a listing can go on only after a name in its folder")
