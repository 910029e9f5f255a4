"""Files made of objects, as s3fs-fuse makes them. A folder is a prefix that has a marker or any other key."""

import asyncio
import stat
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress

from msgspec.structs import replace

from tierline.s3.backend import Bucket, at_origin, look_up
from tierline.s3.copies import copy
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
from tierline.s3.headers import ENCRYPTION, STORAGE_CLASS, TAG_COUNT, TAGGING, attributes_in
from tierline.s3.limits import MAX_KEY
from tierline.s3.reads import on_newest_version
from tierline.s3.tagging import tagging_header
from tierline.s3.wants import CURRENT, Want
from tierline.slave.dataset import Dataset
from tierline.slave.files.attempts import Progress
from tierline.store import ALWAYS, Attributes, Condition, ObjectInfo, Page, body_of
from tierline.store.errors import AccessDenied, NoSuchKey, PreconditionFailed, VersionChanged
from tierline.store.files import (
    FOLDER_TYPE,
    MARK,
    CrossDevice,
    Entries,
    Entry,
    FileExists,
    NotEmpty,
    NotPermitted,
    entry_of,
    mode_in,
    with_stat,
)
from tierline.store.marks import lineage_of

_FRESH, _ABSENT = Want(no_cache=True), Condition(absent=True)
# For so long, the look-up of a file's `open` also serves for its `close`.
_RECENT_SECONDS = 1.0

# The Dataset that has a key, if one has, and the key in it.
Route = Callable[[str], tuple[Dataset, str] | None]


class ObjectFiles:
    def __init__(self, bucket: Bucket, route: Route) -> None:
        self._bucket, self._route = bucket, route

    async def stat(self, ask: Stat) -> Entry:
        return await self._before_write(ask.key) if ask.before else _writable(await self._stat(ask))

    async def change(self, ask: AnyChange, progress: Progress) -> Entry | None:
        return _writable(entry) if (entry := await self._change(ask, progress)) else None

    async def _before_write(self, key: str) -> Entry:
        routed = self._route(key)
        info = routed[0].metadata.recent(routed[1], _RECENT_SECONDS) if routed else None
        info = replace(info, key=key) if info else await look_up(self._bucket, key, CURRENT)
        entry, stored = _writable(entry_of(info)), at_origin(self._bucket, key)
        if stored and info.attributes.keys() & {TAG_COUNT, TAGGING} and (tags := await stored.get_tags()):
            return replace(entry, attributes=entry.attributes | {TAGGING: tagging_header(tags)})
        return entry

    async def _stat(self, ask: Stat) -> Entry:
        """Where both exist, the folder wins."""
        key, want = ask.key, _FRESH if ask.fresh else CURRENT
        head: asyncio.Task[Entry | None] | None = None

        def look_for_file() -> asyncio.Task[Entry | None]:
            nonlocal head
            head = head or asyncio.create_task(self._file(key, want))
            return head

        try:
            is_file = ask.expect == "file" or (not ask.expect and await self._is_in_pool(key))
            if is_file and (entry := await look_for_file()):
                return entry
            first, cached = await self._first(key, ask.fresh, None if ask.expect == "folder" else look_for_file)
            if not first and (entry := await look_for_file()):
                return entry
            if not first and cached:  # a missing name is not remembered
                first, _ = await self._first(key, fresh=True)
        finally:
            if head:
                head.cancel()
                head.add_done_callback(lambda done: done.cancelled() or done.exception())
        if not first:
            raise NoSuchKey(f"{key} does not exist")
        if not first.key and (marker := await self._object(key + "/", want)):
            return entry_of(marker)
        return Entry(key, "folder", mtime_ns=entry_of(first).mtime_ns)

    async def list(self, ask: List) -> Entries:
        prefix = ask.key + "/" if ask.key else ""
        # SeaweedFS ends a listing of one name at the folder's marker.
        return entries_of(await self._bucket.list_page(prefix, "/", ask.after, max(ask.limit, 2)), prefix)

    async def _change(self, ask: AnyChange, progress: Progress) -> Entry | None:
        match ask:
            case SetStat(folder=True):
                return await self._set_folder(ask)
            case SetStat():
                return await on_newest_version(lambda: self._set_file(ask))
            case MakeFolder():
                await progress.once("free", lambda: self._check_free(ask.key))
                attributes = with_stat(FOLDER_TYPE, None if ask.mode is None else stat.S_IFDIR | ask.mode, None)
                return entry_of(await self._make_marker(ask, attributes))
            case RemoveFolder():
                await progress.once("empty", lambda: self._check_empty(ask.key))
                await self._bucket.delete(ask.key + "/")
            case MakeLink():
                return await self._make_link(ask)
            case Remove():
                await self._remove(ask.key, ask.etag)
            case Rename(folder=True):
                raise CrossDevice("this origin cannot rename a folder in one step")
            case Rename() if ask.key == ask.to:
                return await self.stat(Stat(ask.key, "file"))
            case Rename() | Link():
                if isinstance(ask, Rename):
                    self._check_removable(ask.key)
                source, made = await progress.once("copy", lambda: on_newest_version(lambda: self._copy(ask)))
                if isinstance(ask, Rename):
                    await self._finish_rename(ask, source, made)
                return await self._described(made)
        return None

    async def _object(self, key: str, want: Want = _FRESH) -> ObjectInfo | None:
        try:
            return await look_up(self._bucket, key, want)
        except NoSuchKey:
            return None

    async def _is_in_pool(self, key: str) -> bool:
        """What a pool holds must be found while the origin is away."""
        routed = self._route(key)
        return bool(routed and routed[0].pool and await routed[0].pool.has_record(routed[1]))

    async def _existing(self, key: str) -> ObjectInfo:
        return await look_up(self._bucket, key, _FRESH)

    async def _file(self, key: str, want: Want) -> Entry | None:
        async def attempt() -> Entry | None:
            info = await self._object(key, want)
            return await self._described(info) if info else None

        return await on_newest_version(attempt)

    async def _described(self, info: ObjectInfo) -> Entry:
        if (entry := entry_of(info)).kind != "link":
            return entry
        async with aclosing(self._bucket.read(info, 0, info.size)) as chunks:
            target = b"".join([bytes(chunk) async for chunk in chunks])
        try:
            return replace(entry, target=target.decode())
        except UnicodeDecodeError:
            return replace(entry, kind="file")

    async def _first(
        self, key: str, fresh: bool, meanwhile: Callable[[], object] | None = None
    ) -> tuple[ObjectInfo | None, bool]:
        """The first of `_first_objects`, and whether that was known. If not, `meanwhile` is called before asking."""
        prefix, cached = key + "/", True

        async def ask() -> Page:
            nonlocal cached
            cached = False
            if meanwhile:
                meanwhile()
            return Page(await _first_objects(self._bucket, prefix, 1), [])

        if len(prefix.encode()) > MAX_KEY:
            return None, False
        if not (routed := self._route(prefix)):
            page = await ask()
        else:
            dataset, inner = routed
            if fresh:
                dataset.forget(inner)
            page = await dataset.remembered(inner, ask)
        return next(iter(page.objects), None), cached

    def _check_removable(self, key: str) -> None:
        """Or a rename out of a ReadOnly Dataset would fail only after its copy."""
        if (routed := self._route(key)) and routed[0].config.spec.access != "ReadWrite":
            raise AccessDenied(f"the Dataset {routed[0].name} is ReadOnly, so nothing can be moved out of it")

    async def _check_free(self, key: str) -> None:
        with suppress(NoSuchKey):
            await self.stat(Stat(key, fresh=True))
            raise FileExists(f"{key} already exists")

    async def _check_empty(self, key: str) -> None:
        if routed := self._route(key + "/"):
            routed[0].forget(routed[1])
        if not (found := await _first_objects(self._bucket, key + "/", 2)):
            # Some origins, such as SeaweedFS, go on listing a prefix whose last key has gone.
            await self._bucket.delete(key + "/")
            raise NoSuchKey(f"{key} does not exist")
        if any(info.key for info in found):
            raise NotEmpty(f"{key} is not empty")

    async def _make_marker(self, ask: MakeFolder, attributes: Attributes) -> ObjectInfo:
        """Programs take `mkdir` for a lock, so only one of those who race gets it."""
        key = ask.key + "/"
        return await self._exclusively(
            key, ask.id, attributes, lambda marked: self._bucket.put(key, body_of(b""), 0, marked, _ABSENT)
        )

    async def _set_folder(self, ask: SetStat) -> Entry:
        marker = await self._object(key := ask.key + "/")
        if not (marker or (await self._first(ask.key, fresh=True))[0]):  # a marker would bring it back
            raise NoSuchKey(f"{ask.key} does not exist")
        attributes = _restated(marker, stat.S_IFDIR, ask.mode, ask.mtime_ns)
        return entry_of(await self._bucket.put(key, body_of(b""), 0, attributes))

    async def _set_file(self, ask: SetStat) -> Entry:
        info = await self._existing(ask.key)
        if ask.mode is not None and entry_of(info).kind == "link":
            raise NotPermitted("a link has no mode")
        attributes = _restated(info, stat.S_IFREG, ask.mode, ask.mtime_ns)
        try:
            made = await copy(self._bucket, info, self._bucket, ask.key, attributes, Condition.still(info))
        except PreconditionFailed as error:
            raise VersionChanged(f"{ask.key} keeps changing") from error
        return await self._described(replace(made, attributes=attributes))

    async def _make_link(self, ask: MakeLink) -> Entry:
        target = ask.target.encode()

        def put(marked: Attributes) -> Awaitable[ObjectInfo]:
            return self._bucket.put(ask.key, body_of(target), len(target), marked, _ABSENT)

        made = await self._exclusively(ask.key, ask.id, with_stat({}, stat.S_IFLNK | 0o777, None), put)
        return replace(entry_of(made), target=ask.target)

    async def _remove(self, key: str, etag: str | None) -> None:
        """S3 has no fence for a delete, so a version is looked at first."""
        if etag:
            if not (current := await self._object(key)):
                return
            Condition(etag=etag).check(key, current)
        await self._bucket.delete(key)

    async def _copy(self, ask: Rename | Link) -> tuple[ObjectInfo, ObjectInfo]:
        source = await self._existing(ask.key)
        Condition(etag=ask.etag if isinstance(ask, Rename) else None).check(ask.key, source)
        attributes = _restated(source, stat.S_IFREG, None, None)

        def write(attributes: Attributes, condition: Condition = _ABSENT) -> Awaitable[ObjectInfo]:
            return copy(self._bucket, source, self._bucket, ask.to, attributes, condition)

        if isinstance(ask, Rename) and ask.replace:
            return source, replace(await write(attributes, ALWAYS), attributes=attributes)
        return source, await self._exclusively(ask.to, ask.id, attributes, write)

    async def _finish_rename(self, ask: Rename, source: ObjectInfo, made: ObjectInfo) -> None:
        """Appends and edits since the copy go along. Another file under either name was written after the rename."""
        lineage, copied, target = lineage_of(source.attributes, source.etag), source.etag, made
        while current := await self._object(ask.key):
            if current.etag == copied:
                await self._bucket.delete(ask.key)
                return
            if lineage_of(current.attributes, current.etag) != lineage:
                return
            attributes = _restated(current, stat.S_IFREG, None, None)
            try:
                target = await copy(self._bucket, current, self._bucket, ask.to, attributes, Condition.still(target))
                copied = current.etag
            except VersionChanged:
                continue
            except (PreconditionFailed, NoSuchKey):
                return

    async def _exclusively(
        self, key: str, mark: str, attributes: Attributes, write: Callable[[Attributes], Awaitable[ObjectInfo]]
    ) -> ObjectInfo:
        """The mark tells an earlier attempt that went unanswered from another's write."""
        attributes = attributes | ({MARK: mark} if mark else {})
        try:
            return replace(await write(attributes), attributes=attributes)
        except PreconditionFailed:
            if mark and (found := await self._object(key)) and found.attributes.get(MARK) == mark:
                return found
            raise FileExists(f"{key} already exists") from None


def entries_of(page: Page, prefix: str) -> Entries:
    files = (replace(entry_of(info), attributes={}, complete=False) for info in page.objects if info.key != prefix)
    folders = (Entry(one[:-1], "folder", complete=False) for one in page.prefixes)
    return Entries(sorted([*files, *folders], key=lambda entry: entry.listed_as), page.last)


async def _first_objects(bucket: Bucket, prefix: str, count: int) -> list[ObjectInfo]:
    """With their keys inside the folder."""
    found: list[ObjectInfo] = []
    after: str | None = ""
    while after is not None and len(found) < count:
        page = await bucket.list_page(prefix, "", after, count)
        found += (replace(info, key=info.key[len(prefix) :]) for info in page.objects)
        after = page.last
    return found


def _writable(entry: Entry) -> Entry:
    """With only those attributes that a write may give, since a mount sends them back."""
    return replace(entry, attributes=_kept(entry.attributes))


def _kept(attributes: Attributes) -> Attributes:
    """What outlasts a change of the file."""
    own = {name: attributes[name] for name in (STORAGE_CLASS, *ENCRYPTION) if name in attributes}
    return attributes_in(attributes.items()) | own


def _restated(info: ObjectInfo | None, kind: int, mode: int | None, mtime_ns: int | None) -> Attributes:
    """A copy would get the present time and the bucket's class and encryption, so the object's own are written out."""
    old = info.attributes if info else {}
    attributes = attributes_in(old.items()) | FOLDER_TYPE if kind == stat.S_IFDIR else _kept(old)
    if mtime_ns is None and info:
        mtime_ns = entry_of(info).mtime_ns
    return with_stat(attributes, mode_in(old) if mode is None else kind | mode, mtime_ns)
