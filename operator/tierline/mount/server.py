"""Decodes the kernel's requests, and encodes the replies."""

import errno
import logging
import mmap
import os
import stat
import time
from collections.abc import Callable
from contextlib import suppress
from types import GeneratorType
from typing import cast

from tierline.mount import protocol as fuse
from tierline.mount.bucket import Bucket
from tierline.mount.changes import Changes
from tierline.mount.files import Files, errno_of
from tierline.mount.listing import Entry, Listing
from tierline.mount.names import Names, key_of
from tierline.mount.nodes import File, Folder, Node, Nodes, failure
from tierline.mount.protocol import IN_HEADER, OUT_HEADER, Op
from tierline.mount.staging import Staging
from tierline.mount.workers import Steps
from tierline.store import Chunk, StoreError
from tierline.store.errors import VersionChanged

log = logging.getLogger(__name__)

# Takes the node, the request's body and its number. Returns the reply's body, or None if there is nothing to send.
Handler = Callable[[int, memoryview, int], Chunk | Steps[Chunk | None] | None]

_FEATURES = (
    fuse.ASYNC_READ
    | fuse.ATOMIC_O_TRUNC
    | fuse.BIG_WRITES
    | fuse.DO_READDIRPLUS
    | fuse.PARALLEL_DIROPS
    | fuse.MAX_PAGES
)
_BACKGROUND = 64
_BLOCK = 128 * 1024
# A node's attributes change only through the kernel. It is its name that expires.
_ATTRIBUTE_SECONDS = 3600
# `ls -l` and `du` read a whole folder before they ask about its first name, which in a large one takes a while.
_LARGE_FOLDER_FACTOR = 12
_NO_ENTRY = bytes(fuse.ENTRY_OUT.size + fuse.ATTR.size)
_UNKNOWN_INODE = 0xFFFFFFFF
# An earlier server may have carried these out.
_NOT_REPEATED = frozenset([Op.MKDIR, Op.UNLINK, Op.RMDIR, Op.RENAME, Op.RENAME2])


class Server:
    def __init__(
        self,
        device: int,
        nodes: Nodes,
        bucket: Bucket,
        staging: Staging,
        stat_cache: float,
        max_preloaded: int,
        on_init: Callable[[], None],
    ) -> None:
        self._device, self._nodes, self._bucket, self._staging = device, nodes, bucket, staging
        self._stat_cache, self._on_init = stat_cache, on_init
        changes = Changes(bucket)
        self._files = Files(nodes, bucket, changes, staging, max_preloaded, self._expire_attributes)
        self._names = Names(nodes, bucket, changes, self._files, staging, stat_cache)
        self._listings: dict[int, Listing] = {}
        self._owner = os.getuid(), os.getgid()
        self._handlers: dict[int, Handler] = {op.value: getattr(self, f"_{op.name.lower()}") for op in Op}

    def ask_for_unanswered(self) -> None:
        """Have the kernel, from Linux 6.9 on, send again what an earlier server took and did not answer."""
        with suppress(OSError):
            os.write(self._device, OUT_HEADER.pack(OUT_HEADER.size, fuse.NOTIFY_RESEND, 0))

    def serve(self, request: memoryview) -> Steps[None]:
        _, op, unique, node = IN_HEADER.unpack_from(request)
        try:
            if not (handler := self._handlers.get(op)):
                raise failure(errno.ENOSYS)
            if unique >= fuse.RESENT and op in _NOT_REPEATED:
                raise failure(errno.EIO)
            reply = handler(node, request[IN_HEADER.size :], unique)
            if isinstance(reply, GeneratorType):
                reply = yield from reply
            if reply is not None:
                self._send(0, unique, cast("Chunk", reply))
        except (OSError, StoreError) as error:
            if isinstance(error, StoreError) and not isinstance(error, VersionChanged):
                log.warning("%s failed: %s", Op(op).name.lower(), error)
            self._send(-errno_of(error), unique, b"")
        except Exception:
            log.exception("%s failed", Op(op).name.lower())
            self._send(-errno.EIO, unique, b"")

    def _send(self, code: int, unique: int, body: Chunk) -> None:
        try:
            os.writev(self._device, (OUT_HEADER.pack(OUT_HEADER.size + len(body), code, unique), body))
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENODEV):  # nobody waits for it any more
                log.warning("the kernel refused a reply: %s", error)

    def _expire_attributes(self, node: int) -> None:
        self._send(fuse.NOTIFY_INVAL_INODE, 0, fuse.INVAL_INODE_OUT.pack(node, -1, 0))

    def _attributes(self, node: Node) -> bytes:
        size, mode = (node.size, stat.S_IFREG | 0o644) if isinstance(node, File) else (0, stat.S_IFDIR | 0o755)
        when = node.modified
        return fuse.ATTR.pack(
            node.inode, size, (size + 511) // 512, when, when, when, mode, not node.unlinked, *self._owner, _BLOCK
        )

    def _entry(self, node: Node, factor: int = 1) -> bytes:
        now = time.monotonic()
        seconds = max(node.seen + factor * self._stat_cache - now, 0)
        if isinstance(node, Folder):
            node.expires = now + seconds
        valid = fuse.ENTRY_OUT.pack(node.id, int(seconds), _attribute_seconds(node), int(seconds % 1 * 1e9))
        return valid + self._attributes(node)

    # The session.

    def _init(self, _: int, body: memoryview, unique: int) -> None:
        major, minor, read_ahead, offered = fuse.INIT_IN.unpack_from(body)
        if major != fuse.MAJOR or minor < fuse.OLDEST_MINOR:
            log.error("a mount needs Linux 4.20 or later")
            raise failure(errno.EPROTO)
        limits = _BACKGROUND, _BACKGROUND, fuse.MAX_TRANSFER, 10**9, fuse.MAX_TRANSFER // mmap.PAGESIZE
        self._send(0, unique, fuse.INIT_OUT.pack(fuse.MAJOR, fuse.MINOR, read_ahead, offered & _FEATURES, *limits))
        self._on_init()

    def _statfs(self, *_: object) -> bytes:
        """Free room is that for files which are being written."""
        blocks, free = self._staging.capacity // 4096, (self._staging.capacity - self._staging.used) // 4096
        return fuse.STATFS_OUT.pack(blocks, free, free, 0, 0, 4096, fuse.MAX_NAME, 4096)

    def _interrupt(self, *_: object) -> None:
        """Every request ends by itself, within the endpoint's timeout."""

    def _destroy(self, *_: object) -> bytes:
        return b""

    # Names.

    def _lookup(self, node: int, body: memoryview, _: int) -> Steps[bytes]:
        return self._entry((yield from self._names.look_up(self._nodes.folder(node), *_names(body, errno.ENOENT))))

    def _forget(self, node: int, body: memoryview, _: int) -> None:
        self._nodes.forget(node, *fuse.U64.unpack_from(body))

    def _batch_forget(self, _node: int, body: memoryview, _: int) -> None:
        for node, lookups in fuse.FORGET_ONE.iter_unpack(body[fuse.BATCH_FORGET_IN_SIZE :]):
            self._nodes.forget(node, lookups)

    def _getattr(self, number: int, *_: object) -> bytes:
        node = self._nodes.get(number)
        if isinstance(node, File) and node.retired:
            # The kernel tells of the last `close` only some time after it, and a failed draft must not show meanwhile.
            abandoned = (draft := node.draft) and draft.error and not draft.active
            if abandoned or not node.opens:
                raise failure(errno.ESTALE)
        return fuse.ATTR_OUT.pack(_attribute_seconds(node)) + self._attributes(node)

    def _setattr(self, number: int, body: memoryview, _: int) -> bytes:
        valid, handle, size = fuse.SETATTR_IN.unpack_from(body)
        if valid & fuse.FATTR_SIZE and valid & fuse.FATTR_FH:
            self._files.truncate(handle, size)
        elif valid & fuse.FATTR_SIZE:
            self._files.truncate_closed(self._nodes.file(number), size)
        return self._getattr(number)

    def _mkdir(self, node: int, body: memoryview, _: int) -> bytes:
        return self._entry(self._names.make_folder(self._nodes.folder(node), *_names(body[fuse.MKDIR_IN_SIZE :])))

    def _unlink(self, node: int, body: memoryview, _: int) -> bytes:
        self._names.remove_file(self._nodes.folder(node), *_names(body))
        return b""

    def _rmdir(self, node: int, body: memoryview, _: int) -> bytes:
        self._names.remove_folder(self._nodes.folder(node), *_names(body))
        return b""

    def _rename(self, node: int, body: memoryview, _: int) -> bytes:
        return self._move(node, fuse.U64.unpack_from(body)[0], body[fuse.U64.size :], replace=True)

    def _rename2(self, node: int, body: memoryview, _: int) -> bytes:
        target, flags = fuse.RENAME2_IN.unpack_from(body)
        if flags & ~fuse.RENAME_NOREPLACE:
            raise failure(errno.EINVAL)
        return self._move(node, target, body[fuse.RENAME2_IN.size :], replace=not flags)

    def _move(self, source: int, target: int, names: memoryview, replace: bool) -> bytes:
        name, new_name = _names(names)
        self._names.rename(self._nodes.folder(source), name, self._nodes.folder(target), new_name, replace)
        return b""

    def _link(self, *_: object) -> bytes:
        raise failure(errno.EPERM)

    _symlink = _mknod = _link

    # Files.

    def _open(self, node: int, body: memoryview, _: int) -> Steps[bytes]:
        handle, treatment = yield from self._files.open(self._nodes.file(node), *fuse.U32.unpack_from(body))
        return fuse.OPEN_OUT.pack(handle, treatment)

    def _create(self, node: int, body: memoryview, _: int) -> bytes:
        parent, [name] = self._nodes.folder(node), _names(body[fuse.CREATE_IN_SIZE :])
        key_of(parent, name)
        file, handle, treatment = self._files.create(parent, name, *fuse.U32.unpack_from(body))
        return self._entry(file) + fuse.OPEN_OUT.pack(handle, treatment)

    def _read(self, _: int, body: memoryview, unique: int) -> Steps[Chunk | None]:
        handle, offset, size, _ = fuse.IO_IN.unpack_from(body)
        return self._files.read(handle, offset, size, self._device, unique)

    def _write(self, _node: int, body: memoryview, _: int) -> bytes:
        handle, offset, size, flags = fuse.IO_IN.unpack_from(body)
        self._files.write(handle, None if flags & os.O_APPEND else offset, body[fuse.IO_IN.size :])
        return fuse.WRITE_OUT.pack(size)

    def _flush(self, _node: int, body: memoryview, _: int) -> bytes:
        self._files.flush(*fuse.U64.unpack_from(body))
        return b""

    def _fsync(self, _node: int, body: memoryview, _: int) -> bytes:
        self._files.sync(*fuse.U64.unpack_from(body))
        return b""

    def _release(self, _node: int, body: memoryview, _: int) -> bytes:
        self._files.release(*fuse.U64.unpack_from(body))
        return b""

    # Folders.

    def _opendir(self, node: int, *_: object) -> bytes:
        with self._nodes.lock:
            folder, handle = self._nodes.folder(node), next(self._nodes.numbers) << 1
            folder.opens += 1
            self._listings[handle] = Listing(self._bucket, folder)
        return fuse.OPEN_OUT.pack(handle, 0)

    def _readdirplus(self, _node: int, body: memoryview, _: int) -> bytes:
        handle, offset, room, _ = fuse.IO_IN.unpack_from(body)
        if not (listing := self._listings.get(handle)):
            raise failure(errno.ESTALE)
        reply = []
        for following, entry in enumerate(listing.at(offset, self._files.drafted()), offset + 1):
            name = entry.name.encode()
            padding = bytes(-len(name) % 8)
            room -= len(_NO_ENTRY) + fuse.DIRENT.size + len(name) + len(padding)
            if room < 0:
                break
            reply += [self._dirent(listing.folder, entry, following, len(name)), name, padding]
        return b"".join(reply)

    def _dirent(self, folder: Folder, entry: Entry, following: int, length: int) -> bytes:
        node = self._nodes.enter(folder, entry.name, entry.info, entry.asked) if entry.asked else None
        if node:
            described, is_folder = self._entry(node, _LARGE_FOLDER_FACTOR if entry.of_many else 1), type(node) is Folder
        else:
            described, is_folder = _NO_ENTRY, entry.is_folder
            node = {".": folder, "..": folder.parent}.get(entry.name) or folder.children.get(entry.name)
        kind = (stat.S_IFDIR if is_folder else stat.S_IFREG) >> 12
        return described + fuse.DIRENT.pack(node.inode if node else _UNKNOWN_INODE, following, length, kind)

    def _fsyncdir(self, *_: object) -> bytes:
        """A change of names is acknowledged before its call returns."""
        return b""

    def _releasedir(self, _node: int, body: memoryview, _: int) -> bytes:
        with self._nodes.lock:
            if listing := self._listings.pop(fuse.U64.unpack_from(body)[0], None):
                listing.folder.opens -= 1
        return b""


def _attribute_seconds(node: Node) -> int:
    """A draft may fail, and then `stat` must not go on showing it."""
    return 0 if isinstance(node, File) and node.draft else _ATTRIBUTE_SECONDS


def _names(body: memoryview, if_not_utf8: int = errno.EILSEQ) -> list[str]:
    try:
        return str(body, "utf-8").split("\0")[:-1]
    except UnicodeDecodeError:
        raise failure(if_not_utf8) from None
