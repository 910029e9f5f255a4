"""Where other parts plug into the cache: a pool's store above the origin, and a zoned disk below a tier."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from tierline.api.tier import Medium
from tierline.slave.blocks import BlockId
from tierline.store import Body, ObjectInfo


class Draft(Protocol):
    """The bytes of a PUT or of one part, held in a tier before their ETag is known.

    It counts against the tier's capacity and is never the only copy: the tier may drop it to make room.
    """

    def tee(self, body: Body) -> Body:
        """`body` unchanged, copied into the draft as it passes. A failing tier does not fail the body."""

    def hold(self, data: bytes) -> None:
        """In place of `tee`, for a small PUT that is in memory anyway. It takes no room until it is kept."""

    def discard(self) -> None:
        """Free what was not kept. Safe to repeat."""


class LocalCopies(Protocol):
    """The writer's own copies of one Dataset's objects."""

    def draft(self, size: int, media: Sequence[Medium]) -> Draft | None:
        """A draft in the fastest tier of these media that can hold `size` bytes, or None if there is none."""

    async def keep(self, info: ObjectInfo, drafts: Sequence[tuple[int, Draft]]) -> bool:
        """Turn drafts, each with its offset in the object, into cached blocks of the committed version.

        Parts that went to other nodes are simply missing. True if the whole object is now here. Never raises,
        and discards the drafts.
        """


class Slots(Protocol):
    """Files of one size at known places on a disk, which blocks overwrite in place. Both methods block."""

    @property
    def size(self) -> int: ...

    @property
    def capacity(self) -> int: ...

    def take(self, path: Path, block: BlockId) -> None:
        """Put a free slot at `path`, or raise ENOSPC."""

    def give_back(self, path: Path) -> None:
        """In place of deleting the file."""
