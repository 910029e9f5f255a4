"""What a cache-slave answers. Any slave can look at any Dataset; `FETCH` fills the tiers of the one that is called."""

from typing import Literal

from msgspec import Struct

from tierline.rpc.calls import Call, Download, Empty
from tierline.store import ObjectInfo, Page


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


class Wanted(Struct, frozen=True, array_like=True):
    info: ObjectInfo
    # Block indexes. None is the whole object.
    blocks: list[int] | None = None


class Fetch(Struct, frozen=True):
    """Bring blocks into a tier, from a slower tier, a peer or the origin. Readers share a fetch that is under way.

    The call returns once they are there and the master knows of them, so ask for a few at a time. Room is found
    before any byte moves, and never at the cost of a block that is pinned, or prefetched and not yet read.
    """

    dataset: str
    objects: list[Wanted]
    # None is the fastest tier with room. A block that is already in a faster tier stays there.
    tier: str | None = None
    # Only a prefetch is counted, and later called used or wasted.
    purpose: Literal["prefetch", "warm", "replica"] = "warm"
    # The set that the objects belong to, or the pod that will read them, for the master.
    group: str = ""
    pod: str = ""
    may_evict: bool = True
    bytes_per_second: int | None = None


class Fetched(Struct):
    # Bytes already in that tier or a faster one.
    present: int = 0
    # Bytes newly kept, by where they came from: a tier's name, "peer" or "origin".
    copied: dict[str, int] = {}
    # Keys not wholly kept for lack of room.
    refused: list[str] = []
    # Keys that could not be read, and why the first could not.
    failed: list[str] = []
    error: str = ""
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


class Borrow(Struct, frozen=True, array_like=True):
    """Which version of a small object is current, and its bytes [start, stop) as far as it has them.

    The slave answers from what it asked at most `max_age` seconds before the call came, or else asks now. It refuses
    unless it has the same origin and pool for the Dataset. It sends bytes only of an object of at most 256 KiB.
    """

    dataset: str
    origin: str
    pool: str
    key: str
    max_age: float
    # The version, if the caller knows it. Then nothing is looked up.
    info: ObjectInfo | None = None
    start: int = 0
    stop: int = 0
    # An answer that is no older will do even if the slave no longer trusts it.
    unchecked: bool = False


class Lent(Struct, frozen=True, array_like=True):
    info: ObjectInfo
    # Seconds from the question to the coming of the call. Clocks need not agree on that.
    age: float
    # Whether a listing that agrees with it proves it current.
    renewable: bool
    held: bool
    data: memoryview | None = None


HEAD = Call("slave.head", Head, Found)
LIST = Call("slave.list", Listing, Page)
# Raises the `StoreError` that says why the Dataset's origin cannot be read.
CHECK = Call("slave.check", Check, Empty)
FETCH = Call("slave.fetch", Fetch, Fetched)
FORGET = Call("slave.forget", Forget, Empty, frequent=True)
BORROW = Call("slave.borrow", Borrow, Lent, frequent=True)
READ_BLOCK = Download("slave.read-block", ReadBlock)
