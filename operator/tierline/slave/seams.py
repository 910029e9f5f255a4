"""What the cache offers to a store that sits between it and the origin."""

from collections.abc import Sequence
from typing import Protocol

from tierline.api.tier import Medium
from tierline.store import Body, ObjectInfo


class Draft(Protocol):
    """The bytes of a PUT or of one part, held in a tier before their ETag is known.

    It counts against the tier's capacity and is never the only copy: the tier may drop it to make room.
    """

    def tee(self, body: Body) -> Body:
        """`body` unchanged, copied into the draft as it passes. A failing tier does not fail the body."""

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
