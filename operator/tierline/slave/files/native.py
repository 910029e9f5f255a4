"""Files on a file-system origin: its own calls, but for what a pool has yet to flush, which is still objects."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from tierline.origin.files.permissions import SET_ID
from tierline.s3.file_messages import (
    AnyChange,
    Link,
    List,
    MakeFolder,
    MakeLink,
    Remove,
    RemoveFolder,
    Rename,
    SetStat,
    Stat,
)
from tierline.s3.markers import is_marker
from tierline.slave.dataset import EVERY_KEY
from tierline.slave.files.attempts import Progress
from tierline.slave.files.links import LinkedBucket
from tierline.slave.files.objects import ObjectFiles, entries_of
from tierline.store import ObjectInfo
from tierline.store.errors import NoSuchKey
from tierline.store.files import Entries, Entry, NotAFolder, entry_of


class NativeFiles:
    def __init__(self, bucket: LinkedBucket, objects: ObjectFiles) -> None:
        self._bucket, self._objects, self._dataset = bucket, objects, bucket.dataset
        self._origin, self._native = bucket.origin, bucket.origin.native

    async def stat(self, ask: Stat) -> Entry:
        """It is never cached, since a change of mode leaves no trace in a version."""
        key, pool = ask.key, self._dataset.pool
        if not pool or not key:
            entry = await self._origin.call(self._native.stat, key)
        else:
            entry = await self._stat_with_pool(key)
        # The reads that follow must not be refused by an older note.
        if (known := self._dataset.metadata.last_known(key)) and known.etag != entry.etag:
            self._dataset.forget(key)
        return entry

    async def list(self, ask: List) -> Entries:
        listing = partial(self._origin.call, self._native.list, ask.key, ask.after, ask.limit)
        if not (pool := self._dataset.pool):
            return await listing()
        # The pool first: what is flushed in between then shows twice, instead of not at all.
        prefix = ask.key + "/" if ask.key else ""
        page = await pool.list_page(prefix, "/", ask.after, ask.limit)
        try:
            stored = await listing()
        except (NoSuchKey, NotAFolder):
            if not (page.objects or page.prefixes or ask.after):
                raise
            stored = Entries([])
        last = min((one for one in (page.last, stored.last) if one is not None), default=None)
        pooled = {entry.listed_as: entry for entry in entries_of(page, prefix).entries}
        merged = {entry.listed_as: entry for entry in stored.entries if entry.kind != "file"}
        files = {entry.key: entry for entry in stored.entries if entry.kind == "file"}
        for name, entry in pooled.items():
            if name in files and _is_same_write(files[name], entry):
                merged[name] = files[name]
            elif name not in merged and (entry.kind == "file" or not await self._is_link(entry.key)):
                merged[name] = entry
        return Entries([merged[name] for name in sorted(merged) if last is None or name <= last], last)

    async def change(self, ask: AnyChange, progress: Progress) -> Entry | None:
        if await progress.once("pooled", lambda: self._goes_to_pool(ask)):
            return await self._objects.change(ask, progress)
        keys = [ask.key, ask.to] if isinstance(ask, Rename | Link) else [ask.key]
        entry: Entry | None = None

        async def carry_out() -> ObjectInfo | None:
            nonlocal entry
            entry = await progress.once("native", lambda: self._carry_out(ask, keys))
            return ObjectInfo(entry.key, entry.size, entry.etag, 0) if entry and entry.kind == "file" else None

        # A folder or a link stands for any number of keys.
        source = await progress.once("source", lambda: self._stored(ask.key))
        target = await progress.once("target", lambda: self._stored(keys[-1]))
        wide = isinstance(ask, Rename | Remove) and any(one and one.kind != "file" for one in (source, target))
        work: Callable[[], Awaitable[ObjectInfo | None]] = carry_out
        if isinstance(ask, MakeFolder | RemoveFolder):
            work = partial(self._bucket.change, ask.key + "/", work)
        elif keys[-1]:
            work = partial(self._bucket.change, keys[-1], work)
        for key in [
            *(keys[:-1] if isinstance(ask, Rename) else ()),
            *[EVERY_KEY] * (wide or isinstance(ask, MakeLink)),
        ]:
            work = partial(self._also_changing, key, work)
        await work()
        return entry

    async def _also_changing(self, key: str, work: Callable[[], Awaitable[object]]) -> None:
        async def leaves_no_object() -> None:
            await work()

        await self._bucket.change(key, leaves_no_object)

    async def _carry_out(self, ask: AnyChange, keys: Sequence[str]) -> Entry | None:
        call, native, pool = self._origin.call, self._native, self._dataset.pool
        if pool:
            await asyncio.gather(*(pool.settle(key) for key in keys if key))
            if isinstance(ask, RemoveFolder) or (isinstance(ask, Rename | SetStat) and await self._is_folder(ask.key)):
                await asyncio.gather(*(pool.settle_under(key + "/" if key else "") for key in keys))
            if isinstance(ask, Rename | Link):
                source = await self._stored(ask.key)
                if source and source.kind == "file" and is_marker(ask.to, source.size):
                    await pool.let_earlier_go_first(ask.to)
        match ask:
            case SetStat():
                return await call(native.set_stat, ask.key, ask.mode, ask.mtime_ns)
            case MakeFolder():
                if pool:
                    await pool.settle_under(ask.key + "/")
                return await call(native.make_folder, ask.key, ask.mode)
            case MakeLink():
                return await call(native.make_link, ask.key, ask.target)
            case Rename():
                return await call(native.rename, ask.key, ask.to, ask.replace, ask.etag)
            case Link():
                return await call(native.link, ask.key, ask.to)
            case Remove():
                with suppress(NoSuchKey):
                    await call(native.remove, ask.key, ask.etag)
            case RemoveFolder():
                # One that only ever had unflushed files went with the last of them.
                with suppress(*[NoSuchKey] if pool else []):
                    await call(native.remove_folder, ask.key)
        return None

    async def _goes_to_pool(self, ask: AnyChange) -> bool:
        """So a job that renames what it has just written does not wait for the flush."""
        pool = self._dataset.pool
        if not (pool and ask.key and isinstance(ask, SetStat | Remove | Rename | Link)):
            return False
        if isinstance(ask, SetStat | Rename) and ask.folder:
            return False
        if (isinstance(ask, SetStat) and (ask.mode or 0) & SET_ID) or not await pool.has_record(ask.key):
            return False
        if isinstance(ask, Rename | Link):
            # A flush would write through a link, and would leave a rewritten file's mode, group and ACL behind.
            source, target = await asyncio.gather(self._stored(ask.key), self._stored(ask.to))
            return not source and (not target or target.kind == "file")
        return True

    async def _stat_with_pool(self, key: str) -> Entry:
        pool = self._dataset.pool
        assert pool
        pending = await pool.has_record(key)
        if pending:
            with suppress(NoSuchKey):
                entry = replace(entry_of(await pool.head(key)), kind="file")
                if entry.mode is None and (old := await self._bucket.unless_away(self._stored(key), None)):
                    return replace(entry, mode=old.mode)  # the flush will keep it
                return entry
        stored = await self._stored(key)
        if stored and (stored.kind == "folder" or not pending):
            return stored
        return await self._objects.stat(Stat(key, "folder", fresh=True))

    async def _stored(self, key: str) -> Entry | None:
        with suppress(NoSuchKey, NotAFolder):
            return await self._origin.call(self._native.stat, key)
        return None

    async def _is_link(self, key: str) -> bool:
        return (entry := await self._stored(key)) is not None and entry.kind == "link"

    async def _is_folder(self, key: str) -> bool:
        return (await self.stat(Stat(key))).kind == "folder"


def _is_same_write(stored: Entry, listed: Entry) -> bool:
    """A pool's listing has the time of an unflushed write, which may be of the same bytes with another mode."""
    return stored.etag == listed.etag and abs(stored.mtime_ns - listed.mtime_ns) < 10_000
