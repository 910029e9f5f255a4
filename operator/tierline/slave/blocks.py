"""Blocks: the unit in which objects are fetched, kept and evicted."""

import mmap
from contextlib import suppress

from msgspec import Struct

from tierline.messages.master import BLOCK_SIZE, Version, block_size
from tierline.store.loans import MAX_COPIED, Pages

# Below this, the cost of a request or a mapping outweighs that of its bytes.
PIECE = MAX_COPIED
# The most that one reader holds outside a tier while its client is slow.
READER_SHARE = 128 * 1024
# The `dataset` of blocks that have no version yet. No Dataset can have this name, so a restart deletes them.
DRAFTS = "/drafts"

Buffer = bytearray | Pages


class BlockId(Struct, frozen=True, array_like=True, gc=False):
    """Names bytes that never change. `origin` tells apart the origins that a Dataset has pointed at."""

    dataset: str
    origin: str
    key: str
    etag: str
    object_size: int
    index: int

    @property
    def offset(self) -> int:
        return self.index * BLOCK_SIZE

    @property
    def size(self) -> int:
        return block_size(self.object_size, self.index)

    @property
    def version(self) -> Version:
        return Version(self.dataset, self.key, self.etag, self.object_size)


def allocate(size: int) -> Buffer:
    """A large buffer is a mapping of its own, so that freeing it returns the memory and leaves no hole in the heap."""
    if size >= PIECE:
        with suppress(OSError):  # the process has run out of mappings
            mapping = Pages(-1, size, flags=mmap.MAP_PRIVATE)
            with suppress(OSError, AttributeError):  # the system has no huge pages, which cost a fifth as much
                mapping.madvise(mmap.MADV_HUGEPAGE)
            return mapping
    return bytearray(size)
