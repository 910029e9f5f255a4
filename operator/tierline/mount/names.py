"""Looks names up, and makes, removes and renames them. A folder is a prefix that has a marker or any other key."""

import errno
import json
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice

from tierline.mount.bucket import Bucket
from tierline.mount.changes import Changes, in_parallel
from tierline.mount.files import Files
from tierline.mount.nodes import File, Folder, Node, Nodes, Retired, failure
from tierline.mount.protocol import MAX_NAME
from tierline.mount.staging import Staging
from tierline.mount.workers import Steps
from tierline.s3.limits import MAX_KEY, MAX_PAGE
from tierline.store import ObjectInfo
from tierline.store.errors import PreconditionFailed


def key_of(parent: Folder, name: str) -> str:
    key = parent.prefix + name
    if len(name.encode()) > MAX_NAME or len(key.encode()) > MAX_KEY:
        raise failure(errno.ENAMETOOLONG)
    return key


class Names:
    def __init__(
        self, nodes: Nodes, bucket: Bucket, changes: Changes, files: Files, staging: Staging, stat_cache: float
    ) -> None:
        self._nodes, self._bucket, self._changes, self._files = nodes, bucket, changes, files
        self._staging, self._stat_cache = staging, stat_cache

    def look_up(self, parent: Folder, name: str) -> Steps[Node]:
        key = key_of(parent, name)
        while True:
            with self._nodes.lock:
                known, asked = parent.children.get(name), time.monotonic()
                if isinstance(known, File) and known.unpublished:
                    return self._nodes.hold(known)
                # Listings are not cached, so a folder in use is vouched for by its files. But if the kernel asks
                # before its time, as for `mkdir`, it wants the truth.
                if isinstance(known, Folder) and known.expires <= asked < known.seen + self._stat_cache / 2:
                    return self._nodes.hold(known)
            info = yield from self._bucket.head_steps(key)
            # Some tools mark a folder with an empty object of its name.
            if not (info and info.size) and len(key.encode()) < MAX_KEY and self._bucket.first_names(key + "/", 1):
                info = None
            elif not info:
                if node := self._nodes.missing(parent, name, asked):
                    return node
                raise failure(errno.ENOENT)
            if node := self._nodes.enter(parent, name, info, asked):
                return node

    def make_folder(self, parent: Folder, name: str) -> Folder:
        self._files.check_writable()
        self._changes.mark_folder(key_of(parent, name) + "/")
        return self._nodes.create(Folder, parent, name)

    def remove_file(self, parent: Folder, name: str) -> None:
        self._files.check_writable()
        key = key_of(parent, name)
        with self._holding_drafts(key):
            self._keep(parent, key)
            self._changes.delete(key)
            self._nodes.unlink(parent, name)

    def remove_folder(self, parent: Folder, name: str) -> None:
        self._files.check_writable()
        prefix = key_of(parent, name) + "/"
        self._check_empty(prefix)
        self._keep(parent, prefix)
        self._changes.delete(prefix)
        self._nodes.unlink(parent, name)

    def rename(self, parent: Folder, name: str, new_parent: Folder, new_name: str, replace: bool) -> None:
        self._files.check_writable()
        old, new = key_of(parent, name), key_of(new_parent, new_name)
        node = self._bucket.endpoint.finish(self.look_up(parent, name))
        try:
            if isinstance(node, Folder):
                old, new = old + "/", new + "/"
                self._check_empty(new)
            with self._holding_drafts(old, new) as drafted, self._staging.new_file() as copied:
                for file in drafted:
                    if _covers(old, file.key):
                        self._files.publish(file)
                # The list of what was copied is on disk, since a folder may hold any number of keys.
                etags: dict[File, str | None] = {}
                for keys in self._keys(old):
                    copies = in_parallel(lambda key: self._copy(key, new + key[len(old) :], replace), keys)
                    for source, etag in filter(None, copies):
                        copied.write(json.dumps([source.key, source.etag]).encode() + b"\n")
                        if known := _find(node, source.key[len(old) :]):
                            etags[known] = etag if known.etag == source.etag else None
                if not copied.tell():
                    raise failure(errno.ENOENT)
                if new_parent is not parent:
                    self._keep(parent, old)
                self._move(parent, name, new_parent, new_name, etags)
                try:
                    with open(copied.fileno(), "rb", closefd=False) as lines:
                        lines.seek(0)
                        self._delete(map(json.loads, lines))
                except BaseException:
                    # The kernel will keep the old name, so the nodes must too.
                    self._nodes.move(new_parent, new_name, parent, name)
                    raise
        finally:
            self._nodes.forget(node.id, 1)

    def _move(
        self, parent: Folder, name: str, new_parent: Folder, new_name: str, etags: dict[File, str | None]
    ) -> None:
        """Open files go on with their copies, whose ETags can differ."""
        with self._nodes.lock:
            self._nodes.move(parent, name, new_parent, new_name)
            for file, etag in etags.items():
                if etag:
                    file.etag = etag
                else:
                    file.retired = Retired.CHANGED

    def _keys(self, source: str) -> Iterator[list[str]]:
        if not source.endswith("/"):
            yield [source]
            return
        token = None
        while True:
            page = self._bucket.list_page(source, "", token)
            yield [info.key for info in page.objects]
            if not (token := page.last):
                return

    def _copy(self, key: str, new_key: str, replace: bool) -> tuple[ObjectInfo, str] | None:
        """What was copied, and the copy's ETag. None if it has gone."""
        if not (source := self._bucket.head(key, attributes=True)):
            return None
        if key.endswith("/") and not source.size:
            self._changes.mark_folder(new_key)
            return source, source.etag
        try:
            return source, self._changes.write(new_key, source, source.attributes, None, replace)
        except PreconditionFailed:
            raise failure(errno.ESTALE if replace else errno.EEXIST) from None

    def _delete(self, copied: Iterator[list[str]]) -> None:
        """In the listing's order, except that a marker follows what is in its folder, as a file system needs."""
        markers: list[list[str]] = []
        while batch := list(islice(copied, MAX_PAGE)):
            in_parallel(lambda one: self._changes.delete(*one), [one for one in batch if not one[0].endswith("/")])
            for one in batch:
                while markers and not one[0].startswith(markers[-1][0]):
                    self._changes.delete(*markers.pop())
                if one[0].endswith("/"):
                    markers.append(one)
        while markers:
            self._changes.delete(*markers.pop())

    def _keep(self, folder: Folder, leaving: str) -> None:
        """Give a folder a marker if it would vanish with its last name."""
        if folder is not self._nodes.root and set(self._bucket.first_names(folder.prefix, 2)) <= {leaving}:
            self._changes.mark_folder(folder.prefix)

    def _check_empty(self, prefix: str) -> None:
        drafted = any(file.unpublished and file.key.startswith(prefix) for file in self._files.drafted())
        if drafted or set(self._bucket.first_names(prefix, 2)) - {prefix}:
            raise failure(errno.ENOTEMPTY)

    @contextmanager
    def _holding_drafts(self, *names: str) -> Iterator[list[File]]:
        """No file at or below these names is written or published during the block."""
        files = [file for file in self._files.drafted() if any(_covers(name, file.key) for name in names)]
        with ExitStack() as locks:
            for file in sorted(files, key=lambda file: file.id):
                if draft := file.draft:
                    locks.enter_context(draft.lock)
            yield files


def _covers(name: str, key: str) -> bool:
    return key.startswith(name) if name.endswith("/") else key == name


def _find(node: Node | None, path: str) -> File | None:
    for name in path.split("/") if path else ():
        node = node.children.get(name) if isinstance(node, Folder) else None
    return node if isinstance(node, File) else None
