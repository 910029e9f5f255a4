"""Encodes what the kernel is told of a node, and for how long it may believe that."""

import os
import stat
import time

from tierline.mount import protocol as fuse
from tierline.mount.listing import MAX_LINK_ON_S3, Listed
from tierline.mount.nodes import NEVER, File, Folder, Node, Nodes

_BLOCK = 128 * 1024
# `ls -l` and `du` read a whole folder before they ask about its first name, which in a large one takes a while.
_LARGE_FOLDER_FACTOR = 12
_NO_ENTRY = bytes(fuse.ENTRY_OUT.size + fuse.ATTR.size)
_UNKNOWN_INODE = 0xFFFFFFFF
_SECOND = 10**9


class Attributes:
    def __init__(self, nodes: Nodes, stat_cache: float) -> None:
        self._nodes, self._stat_cache = nodes, stat_cache
        self.owner = os.getuid(), os.getgid()

    def of(self, node: Node) -> bytes:
        return fuse.ATTR_OUT.pack(*_split(self._seconds(node, self._stat_cache))) + self._stat(node)

    def entry(self, node: Node, factor: int = 1, doubted: bool = False) -> bytes:
        now, life = time.monotonic(), factor * self._stat_cache
        seconds = 0 if doubted else life if isinstance(node, File) and node.assumed else node.seen + life - now
        if isinstance(node, Folder):
            node.expires = now + seconds
        (name, name_ns), (rest, rest_ns) = _split(seconds), _split(self._seconds(node, life))
        return fuse.ENTRY_OUT.pack(node.id, name, rest, name_ns, rest_ns) + self._stat(node)

    def listed(self, folder: Folder, names: list[Listed], offset: int, room: int) -> bytes:
        """As many as fit."""
        reply = []
        for following, one in enumerate(names, offset + 1):
            name = one.name.encode()
            padding = bytes(-len(name) % 8)
            room -= len(_NO_ENTRY) + fuse.DIRENT.size + len(name) + len(padding)
            if room < 0:
                break
            described, inode, kind = self._listed(folder, one)
            reply += [described, fuse.DIRENT.pack(inode, following, len(name), kind >> 12), name, padding]
        return b"".join(reply)

    def _listed(self, folder: Folder, one: Listed) -> tuple[bytes, int, int]:
        """A type of 0 is unknown, and makes a program that cares ask."""
        if not (entry := one.entry):
            node = {".": folder, "..": folder.parent}.get(one.name) or folder.children.get(one.name)
            return (_NO_ENTRY, node.inode, _type(node)) if node else (_NO_ENTRY, _UNKNOWN_INODE, 0)
        if not (node := self._nodes.enter_listed(folder, one.name, entry, one.asked)):
            return _NO_ENTRY, _UNKNOWN_INODE, 0
        changed = node.described == NEVER and self._nodes.differs(node, entry)
        if changed:
            return self.entry(node, doubted=True), node.inode, 0
        if isinstance(node, File) and node.described == NEVER and 0 < node.size <= MAX_LINK_ON_S3:
            return _NO_ENTRY, node.inode, 0
        return self.entry(node, _LARGE_FOLDER_FACTOR if one.of_many else 1), node.inode, _type(node)

    def _seconds(self, node: Node, life: float) -> float:
        # A draft may fail, and then `stat` must not go on showing it.
        return 0 if isinstance(node, File) and node.draft else node.described + life - time.monotonic()

    def _stat(self, node: Node) -> bytes:
        size, links = (node.size, node.links) if isinstance(node, File) else (0, 1)
        mode = _type(node) | (0o777 if isinstance(node, File) and node.is_link else node.mode)
        seconds, rest = divmod(node.mtime, _SECOND)
        times = seconds, seconds, seconds, rest, rest, rest
        return fuse.ATTR.pack(
            node.inode, size, (size + 511) // 512, *times, mode, 0 if node.gone else links, *self.owner, _BLOCK
        )


def _type(node: Node) -> int:
    return (stat.S_IFLNK if node.is_link else stat.S_IFREG) if isinstance(node, File) else stat.S_IFDIR


def _split(seconds: float) -> tuple[int, int]:
    return divmod(int(seconds * _SECOND), _SECOND) if seconds > 0 else (0, 0)
