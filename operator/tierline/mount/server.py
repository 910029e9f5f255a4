"""Decodes the kernel's requests, and hands each to the part that carries it out."""

import errno
import logging
import mmap
import os
import stat
from collections.abc import Callable
from types import GeneratorType
from typing import cast

from tierline.mount import protocol as fuse
from tierline.mount.errors import errno_of, failure
from tierline.mount.files import permit, treatment
from tierline.mount.listing import Listing
from tierline.mount.lock_calls import LockCalls
from tierline.mount.nodes import File, Folder, Node
from tierline.mount.parts import Parts
from tierline.mount.protocol import IN_HEADER, Head, Op
from tierline.mount.staging import HANDLE_BITS
from tierline.mount.workers import Steps
from tierline.store import Chunk, StoreError
from tierline.store.errors import VersionChanged

log = logging.getLogger(__name__)

# Takes the request's head and body. Returns the reply's body, or None if there is nothing to send.
Handler = Callable[[Head, memoryview], Chunk | Steps[Chunk | None] | None]

_FEATURES = (
    fuse.ASYNC_READ
    | fuse.POSIX_LOCKS
    | fuse.ATOMIC_O_TRUNC
    | fuse.BIG_WRITES
    | fuse.FLOCK_LOCKS
    | fuse.DO_READDIRPLUS
    | fuse.PARALLEL_DIROPS
    | fuse.MAX_PAGES
    | fuse.INIT_EXT
)
_BACKGROUND = 64
# An earlier server may have carried these out.
_NOT_REPEATED = frozenset([Op.MKDIR, Op.MKNOD, Op.SYMLINK, Op.LINK, Op.UNLINK, Op.RMDIR, Op.RENAME, Op.RENAME2])
# Answers about names, which say nothing of the endpoint's health.
_EVERYDAY = frozenset([errno.ENOENT, errno.EEXIST, errno.ENOTEMPTY, errno.EISDIR, errno.ENOTDIR])
_MAX_TIME = 2**63 - 1


class Server:
    def __init__(self, parts: Parts, on_init: Callable[[], None]) -> None:
        self._parts, self._on_init = parts, on_init
        self._nodes, self._kernel, self._attributes = parts.nodes, parts.kernel, parts.attributes
        self._versions, self._files, self._names = parts.versions, parts.files, parts.names
        self._locks = LockCalls(parts.files, parts.locks, self._answer)
        self._getlk, self._setlk, self._setlkw = self._locks.get, self._locks.set, self._locks.set
        self._listings: dict[int, Listing] = {}
        self._handlers: dict[int, Handler] = {op.value: getattr(self, f"_{op.name.lower()}") for op in Op}

    def serve(self, request: memoryview) -> Steps[None]:
        head = tuple.__new__(Head, IN_HEADER.unpack_from(request))
        try:
            if not (handler := self._handlers.get(head.op)):
                raise failure(errno.ENOSYS)
            if head.unique >= fuse.RESENT and head.op in _NOT_REPEATED:
                raise failure(errno.EIO)
            reply = handler(head, request[IN_HEADER.size :])
            if isinstance(reply, GeneratorType):
                reply = yield from reply
            if reply is not None:
                self._kernel.send(0, head.unique, cast("Chunk", reply))
        except Exception as error:
            self._refuse(head, error)

    def _answer(self, head: Head, work: Callable[[], None]) -> None:
        try:
            work()
            self._kernel.send(0, head.unique)
        except Exception as error:
            self._refuse(head, error)

    def _refuse(self, head: Head, error: Exception) -> None:
        if not isinstance(error, OSError | StoreError):
            log.error("%s failed", Op(head.op).name.lower(), exc_info=error)
            error = failure(errno.EIO)
        number = errno_of(error)
        if isinstance(error, StoreError) and not isinstance(error, VersionChanged) and number not in _EVERYDAY:
            log.warning("%s failed: %s", Op(head.op).name.lower(), error)
        self._kernel.send(-number, head.unique)

    # The session.

    def _init(self, head: Head, body: memoryview) -> None:
        major, minor, read_ahead, offered = fuse.INIT_IN.unpack_from(body)
        if major != fuse.MAJOR or minor < fuse.OLDEST_MINOR:
            log.error("a mount needs Linux 4.20 or later")
            raise failure(errno.EPROTO)
        more = fuse.U32.unpack_from(body, fuse.INIT_IN.size)[0] if offered & fuse.INIT_EXT else 0
        limits = _BACKGROUND, _BACKGROUND, fuse.MAX_TRANSFER, 1, fuse.MAX_TRANSFER // mmap.PAGESIZE
        start = fuse.MAJOR, fuse.MINOR, read_ahead, offered & _FEATURES
        self._kernel.send(0, head.unique, fuse.INIT_OUT.pack(*start, *limits, more & fuse.DIRECT_IO_ALLOW_MMAP))
        self._on_init()

    def _statfs(self, *_: object) -> bytes:
        """Free room is that for files which are being written."""
        blocks, free = self._parts.staging.capacity // 4096, self._parts.staging.free // 4096
        return fuse.STATFS_OUT.pack(blocks, free, free, 0, 0, 4096, fuse.MAX_NAME, 4096)

    def _interrupt(self, _: Head, body: memoryview) -> None:
        """Any other request than for a lock ends by itself, within the endpoint's timeout."""
        self._parts.locks.interrupt(*fuse.U64.unpack_from(body))

    def _destroy(self, *_: object) -> bytes:
        return b""

    # Names.

    def _lookup(self, head: Head, body: memoryview) -> Steps[bytes]:
        node = yield from self._versions.look_up(self._nodes.folder(head.node), *_names(body, errno.ENOENT))
        if not node:
            raise failure(errno.ENOENT)
        if isinstance(node, File) and node.cached:
            self._versions.settle(node)
        return self._attributes.entry(node)

    def _forget(self, *_: object) -> None:
        """The table drops nodes by itself."""

    _batch_forget = _forget

    def _described(self, number: int) -> Steps[Node]:
        yield from self._versions.describe(node := self._nodes.get(number))
        # The kernel tells of the last `close` only some time after it, and a failed draft must not show meanwhile.
        abandoned = isinstance(node, File) and (draft := node.draft) and draft.error and not draft.active
        if node.gone and (abandoned or not node.opens):
            raise failure(errno.ESTALE)
        return node

    def _getattr(self, head: Head, _: memoryview) -> Steps[bytes]:
        node = yield from self._described(head.node)
        if isinstance(node, File) and node.cached:
            self._versions.settle(node)
        return self._attributes.of(node)

    def _access(self, head: Head, body: memoryview) -> Steps[bytes]:
        [wanted] = fuse.U32.unpack_from(body)
        node = yield from self._described(head.node)
        permit(node, head.uid, wanted & 0o7)
        if wanted & os.X_OK and isinstance(node, File) and not node.mode & 0o111:
            raise failure(errno.EACCES)
        return b""

    def _setattr(self, head: Head, body: memoryview) -> bytes:
        valid, handle, size, seconds, rest, mode, uid, gid = fuse.SETATTR_IN.unpack_from(body)
        node, (owner, group) = self._nodes.get(head.node), self._attributes.owner
        # Every user counts as the owner, and nobody can give a file away.
        if (valid & fuse.FATTR_UID and uid not in (owner, head.uid)) or (
            valid & fuse.FATTR_GID and gid not in (group, head.gid)
        ):
            raise failure(errno.EPERM)
        if valid & fuse.FATTR_SIZE and valid & fuse.FATTR_FH:
            self._files.truncate(handle, size)
        elif valid & fuse.FATTR_SIZE:
            self._files.truncate_closed(self._nodes.file(head.node), size, head.uid)
        timed = valid & fuse.FATTR_MTIME and not (valid & fuse.FATTR_SIZE and valid & fuse.FATTR_MTIME_NOW)
        if timed and abs(seconds * 10**9 + rest) > _MAX_TIME:
            raise failure(errno.EINVAL)
        if timed or valid & fuse.FATTR_MODE:
            new_mode = stat.S_IMODE(mode) if valid & fuse.FATTR_MODE else None
            self._names.set_stat(node, new_mode, seconds * 10**9 + rest if timed else None)
        return self._attributes.of(node)

    def _parent(self, number: int, head: Head) -> Folder:
        """A folder whose names are to change."""
        if (folder := self._nodes.folder(number)).gone:
            raise failure(errno.ESTALE)
        permit(folder, head.uid, os.W_OK)
        return folder

    def _mkdir(self, head: Head, body: memoryview) -> bytes:
        [mode], [name] = fuse.MKDIR_IN.unpack_from(body), _names(body[fuse.MKDIR_IN.size :])
        return self._attributes.entry(self._names.make_folder(self._parent(head.node, head), name, stat.S_IMODE(mode)))

    def _mknod(self, head: Head, body: memoryview) -> bytes:
        [mode], [name] = fuse.MKNOD_IN.unpack_from(body), _names(body[fuse.MKNOD_IN.size :])
        if not stat.S_ISREG(mode):
            raise failure(errno.EPERM)
        file, handle = self._files.create(self._parent(head.node, head), name, os.O_EXCL, stat.S_IMODE(mode))
        self._files.release(handle)
        return self._attributes.entry(file)

    def _symlink(self, head: Head, body: memoryview) -> bytes:
        return self._attributes.entry(self._names.make_symlink(self._parent(head.node, head), *_names(body)))

    def _readlink(self, head: Head, _: memoryview) -> Steps[bytes]:
        return (yield from self._names.read_symlink(self._nodes.file(head.node))).encode(errors="surrogateescape")

    def _link(self, head: Head, body: memoryview) -> bytes:
        file, [name] = self._nodes.file(*fuse.U64.unpack_from(body)), _names(body[fuse.U64.size :])
        return self._attributes.entry(self._names.link(file, self._parent(head.node, head), name))

    def _unlink(self, head: Head, body: memoryview) -> bytes:
        self._names.remove_file(self._parent(head.node, head), *_names(body))
        return b""

    def _rmdir(self, head: Head, body: memoryview) -> bytes:
        self._names.remove_folder(self._parent(head.node, head), *_names(body))
        return b""

    def _rename(self, head: Head, body: memoryview) -> bytes:
        return self._move(head, fuse.U64.unpack_from(body)[0], body[fuse.U64.size :], replace=True)

    def _rename2(self, head: Head, body: memoryview) -> bytes:
        target, flags = fuse.RENAME2_IN.unpack_from(body)
        if flags & ~fuse.RENAME_NOREPLACE:
            raise failure(errno.EINVAL)
        return self._move(head, target, body[fuse.RENAME2_IN.size :], replace=not flags)

    def _move(self, head: Head, target: int, names: memoryview, replace: bool) -> bytes:
        name, new_name = _names(names)
        self._parts.moves.rename(self._parent(head.node, head), name, self._parent(target, head), new_name, replace)
        return b""

    # Files.

    def _open(self, head: Head, body: memoryview) -> Steps[bytes]:
        handle = yield from self._files.open(self._nodes.file(head.node), fuse.U32.unpack_from(body)[0], head.uid)
        return fuse.OPEN_OUT.pack(handle, treatment(handle))

    def _create(self, head: Head, body: memoryview) -> bytes:
        (flags, mode), [name] = fuse.CREATE_IN.unpack_from(body), _names(body[fuse.CREATE_IN.size :])
        if head.unique >= fuse.RESENT and flags & os.O_EXCL:
            raise failure(errno.EIO)
        file, handle = self._files.create(self._parent(head.node, head), name, flags, stat.S_IMODE(mode))
        return self._attributes.entry(file) + fuse.OPEN_OUT.pack(handle, treatment(handle))

    def _read(self, head: Head, body: memoryview) -> Steps[Chunk | None]:
        handle, offset, size, _, _, _ = fuse.IO_IN.unpack_from(body)
        return self._files.read(handle, offset, size, head.unique)

    def _write(self, _: Head, body: memoryview) -> bytes:
        handle, offset, size, how, owner, flags = fuse.IO_IN.unpack_from(body)
        author = owner if how & fuse.WRITE_LOCKOWNER else None
        self._files.write(handle, offset, body[fuse.IO_IN.size :], 0 if how & fuse.WRITE_CACHE else flags, author)
        return fuse.WRITE_OUT.pack(size)

    def _flush(self, _: Head, body: memoryview) -> bytes:
        handle, owner = fuse.FLUSH_IN.unpack_from(body)
        try:
            self._files.flush(handle, owner)
        finally:
            self._locks.closed(handle, owner)
        return b""

    def _fsync(self, _: Head, body: memoryview) -> bytes:
        self._files.sync(self._files.file(*fuse.U64.unpack_from(body)))
        return b""

    def _release(self, _: Head, body: memoryview) -> bytes:
        [handle] = fuse.U64.unpack_from(body)
        self._locks.released(handle)
        self._files.release(handle)
        return b""

    # Folders.

    def _opendir(self, head: Head, _: memoryview) -> bytes:
        with self._nodes.lock:
            folder, handle = self._nodes.folder(head.node), next(self._nodes.numbers) << HANDLE_BITS
            if folder.gone:
                raise failure(errno.ESTALE)
            permit(folder, head.uid, os.R_OK)
            folder.opens += 1
            self._listings[handle] = Listing(self._parts.bucket, folder)
        return fuse.OPEN_OUT.pack(handle, 0)

    def _readdirplus(self, _: Head, body: memoryview) -> bytes:
        handle, offset, room, *_rest = fuse.IO_IN.unpack_from(body)
        if not (listing := self._listings.get(handle)):
            raise failure(errno.ESTALE)
        return self._attributes.listed(listing.folder, listing.at(offset, self._files.drafted()), offset, room)

    def _fsyncdir(self, head: Head, _: memoryview) -> bytes:
        """A change of names is acknowledged before its call returns, so only the folder's time is left."""
        if not self._parts.bucket.volume().buffered:
            self._parts.times.store(self._nodes.folder(head.node))
        return b""

    def _releasedir(self, _: Head, body: memoryview) -> bytes:
        if listing := self._listings.pop(fuse.U64.unpack_from(body)[0], None):
            self._nodes.close(listing.folder)
        return b""


def _names(body: memoryview, if_not_utf8: int = errno.EILSEQ) -> list[str]:
    try:
        return str(body, "utf-8").split("\0")[:-1]
    except UnicodeDecodeError:
        raise failure(if_not_utf8) from None
