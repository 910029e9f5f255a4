"""Renames: in one step where the origin can, and otherwise a folder key by key."""

import errno
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby, islice
from typing import IO

import msgspec
from msgspec.structs import replace as replaced

from tierline.mount.bucket import Bucket
from tierline.mount.changes import Changes, in_parallel
from tierline.mount.drafts import Drafts
from tierline.mount.errors import failure
from tierline.mount.files import Files
from tierline.mount.folder_times import FolderTimes
from tierline.mount.locks import Locks
from tierline.mount.names import Names, relabel
from tierline.mount.nodes import File, Folder, Node, Nodes
from tierline.mount.staging import Staging
from tierline.mount.turns import Turns, covers
from tierline.mount.versions import Versions
from tierline.s3.file_messages import Link, MakeFolder, Remove, RemoveFolder, Rename, SetStat
from tierline.s3.limits import MAX_PAGE
from tierline.store.errors import NoSuchKey, PreconditionFailed
from tierline.store.files import CrossDevice, Entry, FileExists
from tierline.store.marks import same_write


class Moves:
    def __init__(
        self,
        nodes: Nodes,
        bucket: Bucket,
        changes: Changes,
        turns: Turns,
        versions: Versions,
        drafts: Drafts,
        times: FolderTimes,
        files: Files,
        names: Names,
        locks: Locks,
        staging: Staging,
    ) -> None:
        self._nodes, self._bucket, self._changes, self._turns = nodes, bucket, changes, turns
        self._versions, self._drafts, self._times, self._files = versions, drafts, times, files
        self._names, self._locks, self._staging = names, locks, staging

    def rename(self, parent: Folder, name: str, new_parent: Folder, new_name: str, replace: bool) -> None:
        def keys() -> list[str]:
            return [key + end for key in (parent.key_of(name), new_parent.key_of(new_name)) for end in ("", "/")]

        self._changes.check_writable()
        with self._turns.taking(keys):
            old, new = parent.key_of(name), new_parent.key_of(new_name)
            for file in self._files.drafted():
                if file.unpublished and (file.key == old or covers(old + "/", file.key)):
                    self._drafts.publish(file)
            known = parent.children.get(name)
            source = self._bucket.stat(old, "folder" if isinstance(known, Folder) else "file")
            node = self._nodes.enter(parent, name, source, time.monotonic())
            if not (source and node):
                raise failure(errno.ENOENT)
            if known and node is not known:  # the kernel would give the new name to the old node
                raise failure(errno.ESTALE)
            if new_parent is not parent:
                self._times.keep(parent)
            with self._locks.moving(old, new):
                if isinstance(node, Folder):
                    self._move_folder(node, source, new_parent, new_name, replace)
                elif isinstance(node, File):
                    self._move_file(node, source, new_parent, new_name, replace)
        self._times.changed(parent)
        self._times.changed(new_parent)

    def _move_file(self, file: File, source: Entry, parent: Folder, name: str, replace: bool) -> None:
        def landed() -> Entry | None:
            found = self._bucket.stat(new, "file", fresh=True)
            same = found and (found.etag == source.etag or same_write(source.attributes, found.attributes))
            return found if same and not self._bucket.stat(source.key, "file", fresh=True) else None

        new = parent.key_of(name)
        self._names.spare_users(parent.children.get(name))
        try:
            etag = self._changes.make(Rename(source.key, new, replace, source.etag), source.size, landed).etag
        except PreconditionFailed:
            # It has just been written from elsewhere. The node keeps its old version until it is next checked.
            self._changes.make(Rename(source.key, new, replace), source.size)
            etag = source.etag
        self._move_node(file, parent, name, {file: etag})

    def _move_folder(self, folder: Folder, source: Entry, parent: Folder, name: str, replace: bool) -> None:
        self._names.check_no_drafts(new := parent.key_of(name))
        try:
            self._changes.make(Rename(source.key, new, replace, folder=True), 0, lambda: self._bucket.stat(new))
        except CrossDevice:
            self._check_free(new, replace)
        else:
            self._move_node(folder, parent, name, {})
            return
        # The list of what was copied is on disk, since a folder may hold any number of keys.
        with self._staging.new_file() as copied:
            home, etags = (folder.parent, folder.name), dict[File, str]()
            self._copy_folder(source, new, folder, copied, etags)
            self._move_node(folder, parent, name, etags)
            try:
                with open(copied.fileno(), "rb", closefd=False) as lines:
                    lines.seek(0)
                    self._remove((msgspec.json.decode(line, type=Entry) for line in lines), source.key, new)
            except BaseException:
                # The kernel will keep the old name, so the nodes must too.
                self._nodes.move(parent, name, *home)
                raise

    def _move_node(self, node: Node, parent: Folder, name: str, etags: dict[File, str]) -> None:
        with self._nodes.lock:
            self._nodes.move(node.parent, node.name, parent, name)
            for file, etag in etags.items():
                relabel(file, etag)

    def _check_free(self, key: str, replace: bool) -> None:
        if found := self._bucket.stat(key):
            if not replace or found.kind != "folder":
                raise failure(errno.ENOTDIR if replace else errno.EEXIST)
            if any(self._pages(key)):
                raise failure(errno.ENOTEMPTY)

    def _pages(self, key: str) -> Iterator[list[Entry]]:
        after: str | None = ""
        while after is not None:
            page = self._bucket.list_page(key, after)
            yield page.entries
            after = page.last

    def _copy_folder(
        self, source: Entry, to: str, node: Node | None, copied: IO[bytes], etags: dict[File, str]
    ) -> None:
        """Notes each file, and each folder after what is in it. `etags` gets those of known files' copies."""

        def copy(entry: Entry) -> Entry | None:
            with suppress(NoSuchKey):
                return self._changes.make(Link(entry.key, to + entry.key[start - 1 :]), entry.size)
            return None

        start, children = len(source.key) + 1, node.children if isinstance(node, Folder) else {}
        # Never more open to others than the source, and open to its owner until it is filled.
        with suppress(FileExists):
            self._changes.make(MakeFolder(to, None if source.mode is None else source.mode | 0o700))
        for entries in self._pages(source.key):
            files = [entry for entry in entries if entry.kind != "folder"]
            for entry, made in zip(files, in_parallel(copy, files), strict=True):
                if made:
                    copied.write(msgspec.json.encode(replaced(entry, attributes={})) + b"\n")
                    known = children.get(entry.key[start:])
                    if isinstance(known, File) and (known.etag, known.size) == (entry.etag, made.size):
                        etags[known] = made.etag
            for entry in entries:
                if entry.kind == "folder" and (
                    inner := entry if entry.complete else self._bucket.stat(entry.key, "folder")
                ):
                    name = entry.key[start:]
                    self._copy_folder(inner, f"{to}/{name}", children.get(name), copied, etags)
        self._changes.make(SetStat(to, source.mode, source.mtime_ns, folder=True))
        copied.write(msgspec.json.encode(Entry(source.key, "folder")) + b"\n")

    def _remove(self, copied: Iterator[Entry], old: str, new: str) -> None:
        def remove_file(entry: Entry) -> None:
            try:
                self._changes.remove(Remove(entry.key, entry.etag))
            except PreconditionFailed:  # it was written from elsewhere after it was copied
                self._changes.make(Rename(entry.key, new + entry.key[len(old) :]), entry.size)

        for are_folders, entries in groupby(copied, lambda entry: entry.kind == "folder"):
            if are_folders:
                for entry in entries:
                    with suppress(NoSuchKey):  # it had no marker
                        self._changes.remove(RemoveFolder(entry.key))
            else:
                while batch := list(islice(entries, MAX_PAGE)):
                    in_parallel(remove_file, batch)
