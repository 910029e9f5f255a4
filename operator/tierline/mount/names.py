"""Makes and removes names, and sets their modes and times."""

import errno
import time
from contextlib import suppress

from tierline.mount.bucket import Bucket
from tierline.mount.changes import Changes
from tierline.mount.drafts import Drafts
from tierline.mount.errors import failure
from tierline.mount.files import Files
from tierline.mount.folder_times import FolderTimes
from tierline.mount.listing import MAX_LINK_ON_S3
from tierline.mount.nodes import File, Folder, Node, Nodes, is_bare
from tierline.mount.turns import Turns
from tierline.mount.versions import Versions
from tierline.mount.workers import Steps
from tierline.s3.file_messages import Link, MakeFolder, MakeLink, Remove, RemoveFolder, SetStat
from tierline.store.errors import PreconditionFailed
from tierline.store.files import Entry
from tierline.store.marks import same_write


class Names:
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
    ) -> None:
        self._nodes, self._bucket, self._changes, self._turns = nodes, bucket, changes, turns
        self._versions, self._drafts, self._times, self._files = versions, drafts, times, files

    def make_folder(self, parent: Folder, name: str, mode: int) -> Node:
        self._changes.check_writable()
        with self._turns.taking(lambda: [parent.key_of(name) + "/"]):
            return self._made(parent, name, self._changes.make(MakeFolder(parent.key_of(name), mode)))

    def make_symlink(self, parent: Folder, name: str, target: str) -> Node:
        self._changes.check_writable()
        if len(target.encode()) > MAX_LINK_ON_S3 and not self._bucket.volume().native:
            raise failure(errno.ENAMETOOLONG)
        with self._turns.taking(lambda: [parent.key_of(name)]):
            return self._made(parent, name, self._changes.make(MakeLink(parent.key_of(name), target)))

    def read_symlink(self, link: File) -> Steps[str]:
        """It asks each time, so that an `open` through `latest` is as current as any other."""
        entry = yield from self._versions.refresh(link)
        if link.gone or not (entry and entry.target):
            raise failure(errno.ESTALE)
        return entry.target

    def link(self, file: File, parent: Folder, name: str) -> Node:
        def landed() -> Entry | None:
            found = self._bucket.stat(key, "file", fresh=True)
            return found if found and source and same_write(source.attributes, found.attributes) else None

        self._changes.check_writable()
        with self._turns.taking(lambda: [file.key, parent.key_of(name)]):
            self._drafts.publish(file)
            source, key = self._current(file), parent.key_of(name)
            made = self._changes.make(Link(file.key, key), file.size, landed)
            file.links = made.links
            return self._made(parent, name, made)

    def remove_file(self, parent: Folder, name: str) -> None:
        self._changes.check_writable()
        with self._turns.taking(lambda: [parent.key_of(name)]):
            key, known = parent.key_of(name), parent.children.get(name)
            while (found := self._bucket.stat(key, "file", fresh=True)) and found.kind != "folder":
                self._times.keep(parent)
                self.spare_users(known)
                if isinstance(known, File):
                    known.links = found.links
                # Another writer came in between. The ETag is there so that a repeated request spares a later file.
                with suppress(PreconditionFailed):
                    self._changes.remove(Remove(key, found.etag))
                    break
            else:
                if not (isinstance(known, File) and known.unpublished):
                    if known:
                        self._nodes.retire(known)
                    raise failure(errno.EISDIR if found else errno.ENOENT)
            self._nodes.unlink(parent, name)
        self._times.changed(parent)

    def remove_folder(self, parent: Folder, name: str) -> None:
        self._changes.check_writable()
        with self._turns.taking(lambda: [parent.key_of(name) + "/"]):
            self.check_no_drafts(key := parent.key_of(name))
            self._times.keep(parent)
            self._changes.remove(RemoveFolder(key))
            self._nodes.unlink(parent, name)
        self._times.changed(parent)

    def set_stat(self, node: Node, mode: int | None, mtime: int | None) -> None:
        self._changes.check_writable()
        with self._turns.of(node):
            local = isinstance(node, File) and (node.unpublished or node.unlinked)
            if local or ((found := self._current(node)) and is_bare(found)):
                node.mode, node.mtime = node.mode if mode is None else mode, node.mtime if mtime is None else mtime
                if isinstance(node, File) and node.draft:
                    node.draft.restated = True
                    node.draft.mode_set |= mode is not None
                return
            size = node.size if isinstance(node, File) else 0
            entry = self._changes.make(SetStat(node.key, mode, mtime, isinstance(node, Folder)), size)
            with self._nodes.lock:
                if isinstance(node, Folder):
                    node.touched = node.touched and mtime is None
                elif isinstance(node, File) and entry.size == size:
                    relabel(node, entry.etag)
                self._nodes.update(node, entry, time.monotonic())

    def check_no_drafts(self, folder: str) -> None:
        if any(file.unpublished and file.key.startswith(folder + "/") for file in self._files.drafted()):
            raise failure(errno.ENOTEMPTY)

    def spare_users(self, node: Node | None) -> None:
        """Its object is about to go, and those who have it open are to carry on."""
        if isinstance(node, File):
            self._versions.keep_open(node)
            self._drafts.hold_all(node)

    def _current(self, node: Node) -> Entry | None:
        """So that a call on a file which has been replaced does not act on its successor."""
        entry = None if node.gone else self._bucket.endpoint.finish(self._versions.refresh(node))
        if node.gone:
            raise failure(errno.ESTALE)
        return entry

    def _made(self, parent: Folder, name: str, entry: Entry) -> Node:
        with self._nodes.lock:
            if known := parent.children.get(name):
                self._nodes.retire(known)
            node = self._nodes.enter(parent, name, entry, time.monotonic())
        assert node
        self._times.changed(parent)
        return node


def relabel(file: File, etag: str) -> None:
    """The origin has copied its bytes, which may give them another ETag."""
    if file.draft and file.draft.etag == file.etag:
        file.draft.etag = etag
    file.etag = etag
