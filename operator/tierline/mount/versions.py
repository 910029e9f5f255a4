"""Keeps nodes, and the kernel's pages of them, true to what the endpoint says."""

import errno
import time
from contextlib import suppress

from tierline.mount.bucket import Bucket, info_in
from tierline.mount.drafts import Drafts
from tierline.mount.errors import failure
from tierline.mount.kernel import Kernel
from tierline.mount.nodes import File, Folder, Node, Nodes, is_bare
from tierline.mount.turns import Turns
from tierline.mount.workers import Steps
from tierline.s3.file_messages import List, Stat
from tierline.store import Chunk, StoreError
from tierline.store.errors import VersionChanged, may_pass
from tierline.store.files import MARK, Entries, Entry, entry_of
from tierline.store.marks import lineage_in

_MARK = MARK.encode()


class Versions:
    def __init__(
        self,
        nodes: Nodes,
        bucket: Bucket,
        turns: Turns,
        drafts: Drafts,
        kernel: Kernel,
        stat_cache: float,
        read_only: bool,
    ) -> None:
        self._nodes, self._bucket, self._turns, self._kernel = nodes, bucket, turns, kernel
        self._drafts, self._stat_cache, self._read_only = drafts, stat_cache, read_only

    def look_up(self, parent: Folder, name: str) -> Steps[Node | None]:
        while True:
            with self._nodes.lock:
                key, known, asked = parent.key_of(name), parent.children.get(name), time.monotonic()
            if parent.gone:
                raise failure(errno.ESTALE)
            if known and self._needs_no_asking(known, asked):
                return self._nodes.use(known)
            # A pool takes a rewrite while the origin is down, so the way to a known file must stay open.
            optional = bool(known) and self._bucket.volume().buffered
            try:
                entry = yield from self._bucket.stat_steps(_question(key, known), patient=not optional)
            except StoreError as error:
                if optional and may_pass(error):
                    return known
                raise
            if (not known or self._nodes.differs(known, entry)) and self._turns.outwait(key):
                continue
            with self._nodes.lock:
                now = parent.children.get(name)
                # Or else the answer may be about a name that this mount has since removed or moved.
                if asked >= parent.removed or (now and not self._nodes.differs(now, entry)):
                    return self._nodes.enter(parent, name, entry, asked)

    def refresh(self, node: Node, patient: bool = True, follow: bool = False) -> Steps[Entry | None]:
        """Ask about it. Afterwards it is current, or `gone`. With `follow`, it becomes whatever file has its name."""
        while True:
            key, asked = node.key, time.monotonic()
            entry = yield from self._bucket.stat_steps(_question(key, node, fresh=follow), patient)
            if isinstance(node, Folder) and entry and is_bare(entry):
                self._watch_names(node, (yield from self._bucket.ask(List(key), Entries, patient)), asked)
                return entry
            if node is self._nodes.root and not (entry and entry.kind == "folder"):
                node.described = asked
                return None
            if not (self._nodes.differs(node, entry) and (self._turns.outwait(key) or key != node.key)):
                self._nodes.update(node, entry, asked, follow)
                return entry

    def try_refresh(self, node: Node) -> Steps[Entry | None]:
        """For what must go on while the endpoint or the origin is away."""
        try:
            return (yield from self.refresh(node, patient=False))
        except StoreError as error:
            if may_pass(error):
                return None
            raise

    def describe(self, node: Node) -> Steps[None]:
        """Make its attributes recent enough for `stat`."""
        if node.gone or (isinstance(node, File) and node.unpublished):
            return
        if time.monotonic() >= node.described + self._stat_cache:
            # A container runtime looks at the top folder, and its job should start even if the slave is away.
            usable = (node.opens and isinstance(node, File)) or node is self._nodes.root
            yield from self.try_refresh(node) if usable else self.refresh(node)

    def check(self, file: File, fetch: bool) -> Steps[tuple[str, Chunk] | None]:
        """As `refresh`, by a request that costs the slave less. With `fetch`, it may return an ETag and its bytes."""
        key, etag, size, asked = file.key, file.etag, file.size, time.monotonic()
        volume = self._bucket.volume()
        trusted = asked < file.stated + volume.trust_seconds
        described = trusted or asked < file.described + self._stat_cache
        # A file system's modes and times are in no header, and a draft needs the attributes as they are stored.
        if etag and (described or not (volume.native or file.draft)):
            response = yield from self._bucket.check(key, etag, size if fetch else 0)
            if response:
                if described:
                    file.lineage, file.assumed = lineage_in(response.header(_MARK)), False
                    file.described = asked if trusted else file.described
                    self._nodes.confirm(file, asked)
                else:
                    self._nodes.update(file, entry_of(info_in(response, key, size)), asked)
                return (etag, response.body or b"") if fetch else None
        yield from self.refresh(file)
        return None

    def settle(self, file: File) -> None:
        """Have the kernel catch up with a file that has changed. See `Kernel.drop_pages` for when that is safe."""
        if missed := file.outdated:
            # First, or the zeros that fill up the old last page would become part of the file.
            self._kernel.drop_pages(file.id)
            if file.grown:
                self._grow(file)
            with self._nodes.lock:
                if file.outdated == missed:
                    file.outdated = 0

    def keep_open(self, file: File) -> None:
        """Have the cache hold on to the version that its readers need."""
        if file.opens and file.size and (etag := file.etag):
            with suppress(StoreError):
                self._bucket.keep_open(file.key, etag, file.size)

    def _grow(self, file: File) -> None:
        with self._nodes.lock:
            key, etag, size = file.key, file.etag, file.size
        with suppress(VersionChanged):  # the next read finds that too
            byte: Chunk | None = self._drafts.read(file, size - 1, 1) if size else b""
            if byte is None and etag:
                byte = self._bucket.endpoint.finish(self._bucket.read(key, etag, size, size - 1, size))
            if byte:
                self._kernel.grow(file.id, size, byte)
                self._kernel.drop_pages(file.id)  # that byte may be outdated already
            file.grown = file.size > size

    def _watch_names(self, folder: Folder, page: Entries, asked: float) -> None:
        """A folder that stores no time gets a new one when its names are seen to have changed."""
        names = hash(tuple(entry.listed_as for entry in page.entries))
        with self._nodes.lock:
            if folder.names not in (None, names):
                folder.mtime = time.time_ns()
            folder.names, folder.described = names, asked

    def _needs_no_asking(self, known: Node, now: float) -> bool:
        if isinstance(known, Folder):
            # A folder in use is vouched for by its files. But if the kernel asks before its time, as for `mkdir`, it
            # wants the truth.
            return known.expires <= now < known.seen + self._stat_cache / 2
        assert isinstance(known, File)
        if known.unpublished:
            return True
        # Where nothing can be created, a call that finds a file goes on to open or describe it, and that asks.
        unwritable = self._read_only or not self._bucket.volume().writable
        known.assumed = bool(unwritable and self._stat_cache and not (known.assumed or known.opens or known.is_link))
        known.assumed = known.assumed and known.described > 0
        return known.assumed


def _question(key: str, known: Node | None, fresh: bool = False) -> Stat:
    return Stat(key, "" if not known else "folder" if isinstance(known, Folder) else "file", fresh)
