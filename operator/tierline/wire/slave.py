"""What a cache-slave answers. Any slave can look at any Dataset; `FETCH` fills the tiers of the one that is called."""

from msgspec import Struct

from tierline.store import ObjectInfo, Page
from tierline.wire.rpc import Call, Download, Empty


class Head(Struct, frozen=True):
    """At most 1,000 keys."""

    dataset: str
    keys: list[str]


class Found(Struct, frozen=True):
    """The keys that exist, in the order asked."""

    objects: list[ObjectInfo]


class Listing(Struct, frozen=True):
    """As `Store.list_page`."""

    dataset: str
    prefix: str = ""
    delimiter: str = ""
    after: str = ""
    limit: int = 1000


class Check(Struct, frozen=True):
    dataset: str


class Fetch(Struct, frozen=True):
    """Bring blocks of one version into a tier, from a slower tier, a peer or the origin.

    The call returns when they are there, so ask for a few at a time. Readers share a fetch that is under way.
    """

    dataset: str
    info: ObjectInfo
    # Block indexes. None is the whole object.
    blocks: list[int] | None = None
    # None lets the master choose. A block that is already in a faster tier stays there.
    tier: str | None = None
    pin: bool = False
    # Count the blocks as prefetched, and later as used or wasted.
    prefetch: bool = False
    # The pod that will read them, which tells the master their set.
    pod: str = ""
    bytes_per_second: int | None = None


class Fetched(Struct, frozen=True):
    """Bytes, by what became of them. A version that is gone raises `VersionChanged`."""

    # Already in that tier or a faster one.
    present: int = 0
    # Newly kept, by where they came from: a tier's name, "peer" or "origin".
    copied: dict[str, int] = {}
    # Not kept: there was no room, or the disk failed.
    refused: int = 0
    seconds: float = 0.0


class Forget(Struct, frozen=True):
    """These keys were written: drop what is known of them, look-ups in flight included."""

    dataset: str
    keys: list[str]


class ReadBlock(Struct, frozen=True):
    """Bytes [start, stop) of an object, all in one block. `NoSuchKey` if this slave neither has nor fetches it."""

    dataset: str
    # Which origin the caller means, since slaves do not all see a changed Dataset at the same moment.
    origin: str
    info: ObjectInfo
    start: int
    stop: int


HEAD = Call("slave.head", Head, Found)
LIST = Call("slave.list", Listing, Page)
# Raises the `StoreError` that says why the Dataset's origin cannot be read.
CHECK = Call("slave.check", Check, Empty)
FETCH = Call("slave.fetch", Fetch, Fetched)
FORGET = Call("slave.forget", Forget, Empty)
READ_BLOCK = Download("slave.read-block", ReadBlock)
