"""The files and folders that this mount knows of.

A file is one node, however it changes in place. Only if it is replaced from elsewhere while it is open here does its
name get a new node, and so a page cache of its own: the two cannot mix. When the kernel uses a node that is outdated or
unknown it gets ESTALE, looks the path up again, and tries once more. That also lets the table drop idle nodes at will,
and ignore the kernel's counts.
"""

import errno
import itertools
import threading
import time
from collections import OrderedDict
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeVar

from tierline.mount.errors import failure
from tierline.mount.protocol import MAX_NAME, ROOT
from tierline.s3.limits import MAX_KEY
from tierline.store.files import MARK, Entry
from tierline.store.marks import first_lineage, lineage_in, lineage_of

if TYPE_CHECKING:
    from tierline.mount.staging import Draft

MAX_FILES, MAX_FOLDERS = 131_072, 32_768
FILE_MODE, FOLDER_MODE = 0o644, 0o755
NEVER = float("-inf")


class Node:
    __slots__ = ("described", "gone", "id", "inode", "mode", "mtime", "name", "opens", "parent", "seen")

    def __init__(self, number: int, parent: "Folder | None", name: str, seen: float) -> None:
        self.id = self.inode = number
        self.name = name
        self.parent: Folder = parent or self  # type: ignore[assignment]  # the root is its own
        # By the monotonic clock, when it was last known to exist, and to have this mode and time.
        # An answer to an earlier question is ignored.
        self.seen, self.described = seen, NEVER
        self.mode, self.mtime = FOLDER_MODE if isinstance(self, Folder) else FILE_MODE, time.time_ns()
        self.opens = 0
        # Whether its name no longer leads to it.
        self.gone = False

    @property
    def key(self) -> str:
        return self.parent.prefix + self.name


class Folder(Node):
    __slots__ = ("children", "expires", "marked", "names", "prefix", "removed", "touched")

    def __init__(self, number: int, parent: "Folder | None", name: str, seen: float) -> None:
        super().__init__(number, parent, name, seen)
        self.prefix: str = f"{parent.prefix}{name}/" if parent else name
        self.children: dict[str, Node] = {}
        # When this mount last took a name out of it, and when the kernel will next ask about it unprompted.
        self.removed = self.expires = 0.0
        # Whether it has a marker, and whether this mount has given it a time that is not stored.
        self.marked = self.touched = False
        # Only for a folder that nothing stands for, as the top of a bucket: a hash of its first names.
        self.names: int | None = None

    @property
    def key(self) -> str:
        return self.prefix.removesuffix("/")

    def key_of(self, name: str) -> str:
        key = self.prefix + name
        if len(name.encode()) > MAX_NAME or len(key.encode()) > MAX_KEY:
            raise failure(errno.ENAMETOOLONG)
        return key


class File(Node):
    """Or a symbolic link."""

    __slots__ = (
        "assumed",
        "cached",
        "draft",
        "etag",
        "grown",
        "is_link",
        "lineage",
        "links",
        "outdated",
        "preload",
        "size",
        "stated",
        "unlinked",
        "warm",
    )

    def __init__(self, number: int, parent: Folder, name: str, seen: float) -> None:
        super().__init__(number, parent, name, seen)
        # The version that it is, or that its draft began from. None while no object holds it.
        self.etag: str | None = None
        self.lineage, self.links = "", 1
        # When the endpoint last gave its mode and time.
        self.stated = NEVER
        self.draft: Draft | None = None
        # How many of its handles use the page cache, and how many changes the kernel's pages have missed.
        self.size = self.cached = self.outdated = 0
        # Whether this mount removed it, and whether the kernel was last told of it without asking.
        self.is_link = self.unlinked = self.assumed = False
        # Whether it may be longer than the kernel thinks.
        self.grown = False
        # Whether the next `open` will probably read, and whether this version has been opened before.
        self.preload, self.warm = True, False

    @property
    def unpublished(self) -> bool:
        return self.draft is not None and self.draft.dirty and not self.draft.error


N = TypeVar("N", bound=Node)


class Nodes:
    """`lock` guards the table and the fields of its nodes, and is never held over I/O. Methods take it themselves."""

    def __init__(self, prefix: str, max_files: int = MAX_FILES, max_folders: int = MAX_FOLDERS) -> None:
        self.lock = threading.RLock()
        # Ids and handles count up from this clock. It runs faster than they are used, and goes back only at a reboot,
        # which no mount outlives. So a later server of the same mount repeats none.
        self.numbers = itertools.count(time.clock_gettime_ns(time.CLOCK_BOOTTIME))
        self.root = Folder(ROOT, None, prefix, 0.0)
        self._files: OrderedDict[int, File] = OrderedDict()
        self._folders: OrderedDict[int, Folder] = OrderedDict()
        self._max_files, self._max_folders = max_files, max_folders

    def __len__(self) -> int:
        return len(self._files) + len(self._folders)

    def get(self, number: int) -> Node:
        return self._files.get(number) or self.folder(number)

    def file(self, number: int) -> File:
        if file := self._files.get(number):
            return file
        raise failure(errno.ESTALE)

    def folder(self, number: int) -> Folder:
        with self.lock:
            if not (folder := self.root if number == ROOT else self._folders.get(number)):
                raise failure(errno.ESTALE)
            # A working directory is used without being looked up, and so are the folders above it.
            above = folder
            while above.id in self._folders:
                self._folders.move_to_end(above.id)
                above = above.parent
            return folder

    def enter(self, parent: Folder, name: str, entry: Entry | None, asked: float) -> Node | None:
        """Take in what a look-up found. Returns what has the name now, which this mount may know better."""
        with self.lock:
            known = parent.children.get(name)
            if known and self.update(known, entry, asked):
                return self.use(known)
            if not entry:
                return None
            node = self._new(parent, name, entry, asked)
            # Or `cp` would find its source replaced between `stat` and `open`. But `tail -F` must find just that.
            if known and not known.opens:
                node.inode = known.inode
            return node

    def enter_listed(self, parent: Folder, name: str, entry: Entry, asked: float) -> Node | None:
        """The same for a listing, which says too little to decide about a file that has changed."""
        with self.lock:
            known = parent.children.get(name)
            if not known:
                return None if asked < parent.removed or parent.gone else self._new(parent, name, entry, asked)
            if asked < known.seen or (isinstance(known, File) and known.unpublished):
                return self.use(known)
            if self.differs(known, entry):
                known.described = NEVER
                if isinstance(known, Folder) != (entry.kind == "folder") and not known.opens:
                    self.retire(known)
                    return self._new(parent, name, entry, asked)
            else:
                self._describe(known, entry, asked)
            return self.use(known)

    def differs(self, node: Node, entry: Entry | None) -> bool:
        if not entry or isinstance(node, Folder) != (entry.kind == "folder"):
            return True
        return isinstance(node, File) and (
            (node.etag, node.size) != (entry.etag, entry.size)
            or (entry.complete and node.is_link != (entry.kind == "link"))
        )

    def update(self, node: Node, entry: Entry | None, asked: float, follow: bool = False) -> bool:
        """Whether the node is what was found under its name. If not, it is retired. With `follow`, any file is."""
        with self.lock:
            if asked < node.seen or (isinstance(node, File) and node.unpublished):
                return not node.gone
            if self.differs(node, entry):
                if not (entry and isinstance(node, File) and _can_become(node, entry, follow)):
                    self.retire(node)
                    return False
                node.grown |= entry.size > node.size
                node.etag, node.size, node.outdated = entry.etag, entry.size, node.outdated + 1
                node.preload, node.warm = True, False
            assert entry
            self._describe(node, entry, asked)
            if isinstance(node, File):
                node.lineage, node.assumed = lineage_in(entry.attributes.get(MARK, "")), False
                if node.draft:
                    node.draft.attributes = entry.attributes
            return True

    def create(self, kind: type[N], parent: Folder, name: str, mode: int) -> N:
        with self.lock:
            node = kind(next(self.numbers), parent, name, now := time.monotonic())
            node.mode, node.described = mode, now
            return self._add(node)

    def use(self, node: N) -> N:
        with self.lock:
            if node.id in (table := self._table(node)):
                table.move_to_end(node.id)
            return node

    def confirm(self, node: Node, asked: float) -> None:
        """It was there at that time, and so were the folders that it is in."""
        while node.seen < asked:
            node.seen, node = asked, node.parent

    def close(self, node: Node) -> None:
        with self.lock:
            node.opens -= 1
            if node.gone and not node.opens:
                self._table(node).pop(node.id, None)

    def retire(self, node: Node) -> None:
        """Take it out of the tree, with all that is in it. What is open can be used until it is closed."""
        with self.lock:
            for one in list(_below(node)):
                siblings, one.gone = one.parent.children, True
                if siblings.get(one.name) is one:
                    del siblings[one.name]
                    if not siblings:
                        siblings.clear()  # frees its table
                if not one.opens:
                    self._table(one).pop(one.id, None)

    def unlink(self, parent: Folder, name: str) -> None:
        with self.lock:
            parent.removed = time.monotonic()
            if node := parent.children.get(name):
                if isinstance(node, File):
                    node.unlinked = True
                self.retire(node)

    def move(self, parent: Folder, name: str, new_parent: Folder, new_name: str) -> None:
        with self.lock:
            self.unlink(new_parent, new_name)
            parent.removed = now = time.monotonic()
            if node := parent.children.pop(name, None):
                node.parent, node.name = new_parent, new_name
                new_parent.children[new_name] = node
                for one in _below(node):
                    one.seen = now
                    if isinstance(one, Folder):
                        one.prefix, one.removed = f"{one.parent.prefix}{one.name}/", now

    def _new(self, parent: Folder, name: str, entry: Entry, asked: float) -> Node:
        node = (Folder if entry.kind == "folder" else File)(next(self.numbers), parent, name, NEVER)
        if isinstance(node, File):
            node.etag, node.size, node.is_link = entry.etag, entry.size, entry.kind == "link"
            node.lineage = lineage_in(entry.attributes.get(MARK, ""))
        node.mtime = entry.mtime_ns or node.mtime
        self._describe(node, entry, asked)
        return self._add(node)

    def _describe(self, node: Node, entry: Entry, asked: float) -> None:
        if not node.gone:
            self.confirm(node, asked)
        if entry.complete and asked >= node.described and not is_bare(entry):
            is_folder = isinstance(node, Folder)
            node.mode = (FOLDER_MODE if is_folder else FILE_MODE) if entry.mode is None else entry.mode
            node.described = asked
            if isinstance(node, Folder):
                node.marked = bool(entry.etag)
            elif isinstance(node, File):
                node.links, node.stated = entry.links, asked
            if not (isinstance(node, Folder) and node.touched):
                node.mtime = entry.mtime_ns

    def _table(self, node: N) -> OrderedDict[int, N]:
        return self._files if isinstance(node, File) else self._folders  # type: ignore[return-value]

    def _add(self, node: N) -> N:
        if known := node.parent.children.get(node.name):
            self.retire(known)
        table = self._table(node)
        node.parent.children[node.name] = table[node.id] = node
        if len(table) > (self._max_files if isinstance(node, File) else self._max_folders):
            self._evict(table, node)
        return node

    def _evict(self, table: OrderedDict[int, N], newest: N) -> None:
        """Drop the idlest node that is not in use, and for a folder all in it."""
        while (node := next(iter(table.values()))) is not newest:
            if not any(one.opens or one is newest for one in _below(node)):
                self.retire(node)
                return
            table.move_to_end(node.id)
        table.move_to_end(newest.id)


def is_bare(entry: Entry) -> bool:
    """Whether it is a folder that can store no mode or time."""
    return entry.kind == "folder" and entry.mode is None and not (entry.mtime_ns or entry.etag)


def _below(node: Node) -> Iterator[Node]:
    """It and all in it, each folder before what it holds."""
    waiting = [node]
    while waiting:
        yield (one := waiting.pop())
        if isinstance(one, Folder):
            waiting += one.children.values()


def _can_become(file: File, entry: Entry, follow: bool) -> bool:
    """Unless someone who has it open would get parts of two different files."""
    if entry.kind != ("link" if file.is_link else "file"):
        return False
    if follow or not (file.opens and file.size) or (file.draft and file.draft.only_appenders):
        return True
    return (file.lineage or first_lineage(file.etag or "")) == lineage_of(entry.attributes, entry.etag)
