"""What a burst buffer's shards answer: to slaves, to one another, and to whoever watches the pool."""

from msgspec import Struct

from tierline.api.pool import Mode
from tierline.rpc.calls import Call, Download, Empty, Upload
from tierline.store import ALWAYS, Attributes, Checksum, Condition, ObjectInfo, OpenUpload, Part

# Marks the id of an upload whose parts go to the journals. Any other id is the origin's own.
BUFFERED_UPLOAD = "buffered-"
# A body up to this size travels whole, with its call, and is journaled with its record.
SMALL_BODY = 128 * 1024
# The code of a refusal that came before anything was done, so that the write may be sent again.
NOT_SERVING = "NotServing"


class Segment(Struct, frozen=True, array_like=True):
    """The body of one PUT or one part. `blob` names it in the journals and in Memcached."""

    blob: str
    size: int


class Key(Struct, frozen=True):
    dataset: str
    key: str


class Ask(Key, frozen=True, kw_only=True):
    """A shard answers only a sender that has its own `Places.view` of the Dataset."""

    view: str


class Found(Struct, frozen=True):
    """If `pending`, the key's newest state, which is a deletion if there is no `info`.

    Otherwise the origin decides. Either way, `segments` say where Memcached may hold the version `etag`.
    """

    pending: bool = False
    info: ObjectInfo | None = None
    etag: str = ""
    segments: list[Segment] = []


class Write(Ask, frozen=True):
    """The arguments of any write; each uses those that it needs."""

    segment: Segment = Segment("", 0)
    attributes: Attributes = {}
    condition: Condition = ALWAYS
    upload: str = ""
    number: int = 0
    parts: list[Part] = []
    checksum: Checksum = ""
    # The sender has not asked whether the shard serves the key. If it does not, the answer is `NOT_SERVING`.
    unasked: bool = False
    # The write is a mount's, whose condition the pool decides. Any other is left to the origin.
    from_mount: bool = False


class Spilled(Ask, frozen=True):
    """A slave wrote an object or a part to the origin itself. A segment with no `blob` is not in Memcached."""

    etag: str
    segment: Segment
    part: bool


class Range(Ask, frozen=True):
    etag: str
    start: int
    stop: int


class Shift(Struct, frozen=True, array_like=True):
    """Between the keys of a Dataset and those of a pooled one that overlaps it, either of which may be the inner."""

    outside: str = ""
    inside: str = ""

    def covers(self, key: str) -> bool:
        return key.startswith(self.outside) and key != self.outside

    def inward(self, key: str) -> str:
        return self.inside + key.removeprefix(self.outside)

    def outward(self, key: str) -> str:
        """Empty for a key that the other Dataset does not have."""
        return self.outside + key.removeprefix(self.inside) if key.startswith(self.inside) else ""


class Share(Struct, frozen=True):
    """One shard's keys of a Dataset. The answers of all shards cover every key only if they are of one epoch."""

    epoch: int
    ordinal: int
    dataset: str
    view: str


class Listing(Struct, frozen=True):
    """The names in it and in its answer are those of the Dataset that asks."""

    share: Share
    prefix: str
    delimiter: str
    after: str
    limit: int
    shift: Shift = Shift()


class Progress(Struct, frozen=True):
    """How far a shard has flushed. A position is the count in a record's version, and None is none unflushed."""

    # Of the oldest unflushed write, and the same among markers. Neither counts the refused.
    data: int | None
    markers: int | None
    # Of each folder's oldest write that the origin refuses, by its key.
    refused: dict[str, int]


class Change(Struct, frozen=True, array_like=True):
    """How unflushed writes alter one name in a listing: a key, or with `rolled_up` a common prefix.

    A key that is not `live` is deleted. Under a prefix that is not `live` there are only deletions.
    """

    name: str
    live: bool
    rolled_up: bool
    info: ObjectInfo | None = None


class OpenUploads(Struct, frozen=True):
    """The uploads in a shard's journals, and the ids of those at the origin that are its own and no client's."""

    buffered: list[OpenUpload]
    own: list[str]


# From a slave to the key's owner.
LOOKUP = Call("buffer.lookup", Ask, Found, frequent=True)
READ = Download("buffer.read", Range)
CHANGES = Call("buffer.changes", Listing, list[Change])
PUT = Upload("buffer.put", Write, ObjectInfo)
DELETE = Call("buffer.delete", Write, Empty, frequent=True)
BEGIN_UPLOAD = Call("buffer.begin_upload", Write, str)
PUT_PART = Upload("buffer.put_part", Write, Part)
LIST_PARTS = Call("buffer.list_parts", Write, list[Part])
LIST_UPLOADS = Call("buffer.list_uploads", Listing, OpenUploads)
COMPLETE_UPLOAD = Call("buffer.complete_upload", Write, ObjectInfo)
ABORT_UPLOAD = Call("buffer.abort_upload", Write, Empty)
# Answers once no earlier write of the key is left in any journal.
SETTLE = Call("buffer.settle", Ask, Empty, frequent=True)
# The same for every key under a prefix.
SETTLE_UNDER = Call("buffer.settle_under", Listing, Empty)
SPILLED = Call("buffer.spilled", Spilled, Empty, frequent=True)
# No write that the shard has acknowledged has a higher position.
POSITION = Call("buffer.position", Share, int, frequent=True)
PROGRESS = Call("buffer.progress", Share, Progress)


class Record(Key, frozen=True):
    """One write in a journal. This is also a disk format."""

    id: str
    # The epoch, then a count, which is also its position in the pool. Of two records for the same thing,
    # the higher wins.
    version: tuple[int, int]
    # None for a deletion.
    info: ObjectInfo | None
    written: float
    segments: list[Segment] = []
    # With an upload, the record is its part `number`, or for 0 the upload itself.
    upload: str = ""
    number: int = 0
    # The origin's upload that takes the parts for which the journals had no room.
    overflow: str = ""
    # The rest came with the journal's third version. Its Dataset's `destination` when it was written:
    destination: str = ""
    # For a marker, the position up to which other writes are flushed first.
    after: int | None = None
    # The position of the oldest unflushed write that it replaces.
    behind: int | None = None
    # The latest that the origin's clock can have shown at its commit, and the ETags of the pool's earlier writes that
    # may land after that. With no time, it replaces whatever the origin holds.
    origin_time: float | None = None
    supersedes: list[str] = []

    @property
    def multipart(self) -> bool:
        return self.info is not None and "-" in self.info.etag

    @property
    def is_small(self) -> bool:
        """A deletion or a small PUT. No other record ever shares its body."""
        return not (self.upload or self.multipart) and (not self.info or self.info.size <= SMALL_BODY)

    @property
    def part_sizes(self) -> list[int] | None:
        return [segment.size for segment in self.segments] if self.multipart else None


class Sender(Struct, frozen=True):
    """A member. It is heard only in the epoch that the listener is in."""

    epoch: int
    ordinal: int
    # The journal that it means. A name may still lead to an address that has passed to another pod.
    to: str


class Inventory(Struct, frozen=True):
    """Some of the records of the sender's keys, by id. The next lot lies after the last; the end is an empty one."""

    records: list[Record]
    # By origin and trait, whether it has it: first of all, that its ETags can be foreseen.
    foreseeable: dict[str, bool]


class InventoryRequest(Struct, frozen=True):
    sender: Sender
    after: str


class Drop(Struct, frozen=True):
    sender: Sender
    ids: list[str]


class Reservation(Struct, frozen=True):
    sender: Sender
    id: str
    segments: list[Segment]
    # That of a small record's one segment. A journal that does not take it names the blob as lacking.
    body: bytes | None = None


class Commit(Struct, frozen=True):
    sender: Sender
    record: Record


class Slice(Struct, frozen=True):
    segment: Segment
    start: int
    stop: int


# From a key's owner to a journal. RESERVE names the blobs that it lacks, and each is sent by FILL.
INVENTORY = Call("journal.inventory", InventoryRequest, Inventory)
RESERVE = Call("journal.reserve", Reservation, list[str], frequent=True)
FILL = Upload("journal.fill", Segment, Empty)
COMMIT = Call("journal.commit", Commit, Empty, frequent=True)
CANCEL = Call("journal.cancel", Drop, Empty, frequent=True)
DROP = Call("journal.drop", Drop, Empty, frequent=True)
FETCH = Download("journal.fetch", Slice)
CONFIRM = Call("journal.confirm", Sender, Empty)


class Refusal(Key, frozen=True):
    error: str
    attempts: int


class Notice(Struct, frozen=True):
    """What deserves an Event. `id` stays the same for as long as it is reported."""

    id: str
    reason: str
    message: str


class Backlog(Struct, frozen=True):
    """Writes and deletions that have yet to leave the journals."""

    objects: int = 0
    bytes: int = 0
    # When the oldest was acknowledged and how long ago that is, both by the shard's clock.
    oldest: float | None = None
    oldest_seconds: float = 0.0

    def __add__(self, other: "Backlog") -> "Backlog":
        older = self if other.oldest is None or self.oldest_seconds > other.oldest_seconds else other
        return Backlog(self.objects + other.objects, self.bytes + other.bytes, older.oldest, older.oldest_seconds)


# In a note of which a daemon is the cause, and not the origin.
UNATTACHED = "is not attached yet"


class ShardStatus(Struct, frozen=True):
    ordinal: int
    node: str
    journal: str
    # The journal outlives the pod.
    durable: bool
    # The last layout of which the journal was a member; empty and 0 if it never was one.
    lineage: str
    last_epoch: int
    # It has exchanged inventories with a whole pool at some time.
    served: bool
    # Records were found unreadable at start, and their owners have not been told yet.
    damaged: bool
    # What its configuration says. `accepting` names the Datasets that may still be written.
    epoch: int
    mode: Mode
    accepting: list[str]
    # Until it serves, it knows nothing of its own keys, and the three fields below `serving` are empty.
    serving: bool
    backlog: dict[str, Backlog]
    # Unflushed writes with one copy only.
    exposed: int
    refused: list[Refusal]
    # Writes and deletions in its journal, whoever owns them, and those of each Dataset in bytes.
    held: int
    held_bytes: dict[str, int]
    journal_bytes: int
    # A multipart upload that needs the journals is under way.
    uploading: bool = False
    # Why writes wait for the origin although the mode is ALW.
    notes: list[str] = []
    notices: list[Notice] = []


STATUS = Call("buffer.status", Empty, ShardStatus)
