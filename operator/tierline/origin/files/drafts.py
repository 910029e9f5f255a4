"""Files being written, which no key names yet."""

import errno
import hashlib
import os
import uuid
from collections.abc import Sequence
from contextlib import suppress

from tierline.origin.files.tree import PRIVATE, Tree, open_file, write_all
from tierline.store import Checksum, Chunk

DRAFTS = "drafts"


class Draft:
    """Only the cache's user can read it, until it is given the permissions of its place."""

    def __init__(self, tree: Tree) -> None:
        self._tree, self._name = tree, f"{PRIVATE}-{uuid.uuid4().hex}"
        self.md5 = hashlib.md5(usedforsecurity=False)
        self.checksum: Checksum = ""
        with tree.private(DRAFTS, create=True) as drafts:
            self.file = open_file(drafts, self._name, "x+", 0o600)
            self._home = os.dup(drafts)

    def write(self, chunks: Sequence[Chunk]) -> None:
        data = chunks[0] if len(chunks) == 1 else b"".join(chunks)
        self.md5.update(data)
        write_all(self.file.fileno(), data)

    def move(self, folder: int, name: str) -> None:
        os.rename(self._name, name, src_dir_fd=self._home, dst_dir_fd=folder)
        self._tree.sync(folder)

    def copy_into(self, folder: int) -> None:
        """Go on as a hidden file in that folder: for one on another mount, or under another project's quota."""
        copy = open_file(folder, self._name, "x+", 0o600)
        original, self.file, home, self._home = self.file, copy, self._home, os.dup(folder)
        try:
            append(original.fileno(), copy.fileno(), os.fstat(original.fileno()).st_size)
        finally:
            original.close()
            with suppress(OSError):
                os.unlink(self._name, dir_fd=home)
            os.close(home)

    def discard(self) -> None:
        with suppress(OSError), self.file:
            os.unlink(self._name, dir_fd=self._home)
        os.close(self._home)


def append(source: int, target: int, size: int) -> None:
    """Add the first `size` bytes of one file to another."""
    done = 0
    with suppress(OSError, AttributeError):  # the kernel or the server copies, where it can
        while done < size and (copied := os.copy_file_range(source, target, size - done, done)):
            done += copied
    while done < size:
        if not (data := os.pread(source, min(size - done, 1024 * 1024), done)):
            raise OSError(errno.EIO, "a file is shorter than it was")
        write_all(target, data)
        done += len(data)
