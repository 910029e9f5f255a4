"""The cache-master's calls: first those that slaves make, then those of the scheduler, prefetcher and operator.

A `bucket` field is a Dataset's name and a tier is a CacheTier's. The master holds only soft state, and nothing but
a lease is binding: a slave checks what it gets from a peer, and keeps within capacity by itself.
"""

import zlib
from typing import Literal

from msgspec import Struct, field

from tierline.messages.places import Place, Routed
from tierline.rpc.calls import Call, Empty

BLOCK_SIZE = 4 * 1024 * 1024
LEASE_SECONDS = 4.0
RENEW_SECONDS = 0.5
# Whoever waits for a lease to run out allows for its holder's clock being this much slower.
CLOCK_DRIFT = 1.01
REPORT_SECONDS = 0.25
# The most entries in each list of one report, so that none holds up the master's loop.
REPORT_PAGE = 2000
HINTS_PAGE = 500
HASH_SIZE = 4
# How many of the objects that a node has read from peers are remembered, to give it a copy if it comes back.
MAX_BORROWED = 10_000


def block_count(object_size: int) -> int:
    return -(-object_size // BLOCK_SIZE)


def block_size(object_size: int, index: int) -> int:
    """Only an object's last block can be short."""
    return min(BLOCK_SIZE, object_size - index * BLOCK_SIZE)


def key_hash(key: str) -> bytes:
    return zlib.crc32(key.encode()).to_bytes(HASH_SIZE)


class Version(Struct, frozen=True, array_like=True, gc=False):
    """One version of an object. An empty object has no blocks."""

    bucket: str
    key: str
    etag: str
    size: int

    @property
    def block_count(self) -> int:
        return block_count(self.size)

    def block_size(self, index: int) -> int:
        return block_size(self.size, index)


# Leases


class Renew(Struct, frozen=True):
    """Sent every `RENEW_SECONDS` from a task of its own. `boot` is random for each slave process."""

    node: str
    boot: str
    address: str
    # From the last `Lease` that it got; empty before the first.
    master: str = ""
    issued: float = 0.0
    routed: Routed = Routed()


class Lease(Struct, frozen=True):
    """Cached metadata may be trusted for `seconds`, counted from when the request was *sent*.

    A new `term` means that an invalidation may have been missed: distrust all metadata and look-ups in flight.
    If the term is the same, all of it is still good, even after a lapse. A master not in charge gives 0 seconds.
    """

    term: str
    seconds: float
    # Random for each master process, and the time on that process's own clock.
    master: str
    issued: float
    # Whether there are other slaves, which `CLAIM` may name.
    has_peers: bool = False
    # The places whose pools may hold writes. A slave whose configuration lacks one must not serve it.
    claims: list[Place] = []


class Invalidate(Struct, frozen=True):
    """These keys were written or deleted. Cached blocks are dropped, except those of the version `etag`."""

    bucket: str
    keys: list[str]
    etag: str | None = None
    # The caller's, which has already forgotten the keys and need not be asked.
    boot: str = ""


class Invalidated(Struct, frozen=True):
    # As in `Lease`.
    master: str


RENEW = Call("master.renew", Renew, Lease)
# A slave that stops gives up its lease and its blocks, so that no write waits for it.
LEAVE = Call("master.leave", Renew, Empty)
# Before that, has other nodes copy what only this one holds in a growing tier. Returns within `HAND_OVER_SECONDS`.
HAND_OVER = Call("master.hand_over", Renew, Empty)
HAND_OVER_SECONDS = 60.0
# After a commit and before its acknowledgement. Returns once every other lease holder has
# answered the slave's FORGET or lost its lease: allow it 3 x LEASE_SECONDS. A master that is not in charge refuses.
INVALIDATE = Call("master.invalidate", Invalidate, Invalidated, frequent=True)


# Reports and orders

# How long a version stays open, or a replaced one stays readable, after the last sign of a reader.
LINGER_SECONDS = 60.0


class HoldingChange(Struct, frozen=True, array_like=True, gc=False):
    """A block entered or left a tier, for whatever reason. A node may hold it in several tiers."""

    version: Version
    index: int
    tier: str
    held: bool = True
    # It has only left the books: its version was replaced, and the node keeps it a while for readers who name it.
    replaced: bool = False


class Read(Struct, frozen=True, array_like=True, gc=False):
    """Bytes of an object sent to one access key id, summed since the last report. Serving a peer is no read."""

    pod: str
    version: Version
    size: int
    # Where the bytes had to come from for this read. `tier` goes with "local".
    source: Literal["local", "peer", "origin", "buffer"]
    tier: str = ""


class TierRoom(Struct, frozen=True):
    """`capacity` is what cached input may take now: the tier's, less what scratch holds back. 0 if it has failed."""

    capacity: int
    used: int
    scratch: int = 0


class Prefetched(Struct):
    """Bytes prefetched, and of those the ones that were then read, or dropped unread."""

    fetched: int = 0
    used: int = 0
    wasted: int = 0


class OriginUse(Struct):
    """What a pod or a job asked of origins. Times are summed over its requests, which may have overlapped."""

    requests: int = 0
    # Of objects that it read without the cache.
    bypassed_bytes: int = 0
    wait_seconds: float = 0.0
    # The part of that spent on hearing that the cache's version is current.
    check_seconds: float = 0.0

    def add(self, other: "OriginUse") -> None:
        self.requests += other.requests
        self.bypassed_bytes += other.bypassed_bytes
        self.wait_seconds += other.wait_seconds
        self.check_seconds += other.check_seconds


class Report(Struct, frozen=True):
    """Sent every `REPORT_SECONDS`, one at a time, and at once while there is a backlog.

    `sequence` counts up from 0, and 0 makes the master forget what the node held. After a failure either send
    the same report again or start over. To start over, send all that is held, page by page, then later changes.
    """

    node: str
    boot: str
    # Where peers reach its RPC port.
    address: str
    sequence: int
    tiers: dict[str, TierRoom]
    # In the order in which they happened.
    holdings: list[HoldingChange] = []
    reads: list[Read] = []
    # Every (version, index) being fetched now. A claim that is not repeated here lapses in a few seconds.
    fetching: list[tuple[Version, int]] = []
    # Body bytes taken from each Dataset's origin since the last report, for any purpose.
    origin_bytes: dict[str, int] = {}
    # Also since the last report.
    prefetched: Prefetched = field(default_factory=Prefetched)
    # More pages of a start-over follow.
    syncing: bool = False
    # Versions that a mount has open. Each stays so for `LINGER_SECONDS`.
    open: list[Version] = []
    # By access key id, since the last report.
    origin_use: dict[str, OriginUse] = {}


class Order(Struct, frozen=True, array_like=True, gc=False):
    """Copy a block that the node has into the tier `keep`, then remove it from `drop`. Either may be empty.

    Orders are carried out in turn, since one makes room for the next. If the copy fails, still drop.
    """

    version: Version
    index: int
    drop: str = ""
    keep: str = ""
    # The version was replaced, so `drop` may wait until nobody reads it. With no `drop`: a mount still has it open.
    replaced: bool = False


class Orders(Struct, frozen=True):
    orders: list[Order] = []
    # The report was not taken: start over at sequence 0.
    resync: bool = False


class AgentReport(Struct, frozen=True):
    """What no slave saw, since the agent's last report. It goes to the master, which answers while slaves do not."""

    pod: str
    use: OriginUse


REPORT = Call("master.report", Report, Orders)
AGENT_REPORT = Call("master.agent_report", AgentReport, Empty)


# Misses

Purpose = Literal["read", "prefetch", "warm", "replica"]


class Lookup(Struct, frozen=True):
    """Where to get some blocks of an object, and whether to keep them. Read-ahead counts as "read"."""

    node: str
    version: Version
    blocks: list[int]
    # The reader's access key id.
    pod: str = ""
    purpose: Purpose = "read"
    # The tier that a prefetch or warm-up wants. Without one the master chooses.
    tier: str | None = None
    # The eviction set that a prefetch or warm-up loads: the job's unexpanded inputs, or the warmed s3:// prefix.
    # A set never evicts its own blocks.
    group: str = ""
    # Addresses of peers that failed to give these blocks.
    failed: list[str] = []
    may_evict: bool = True
    # Taken out of the next report, so that the policy hears of earlier hits before it judges this miss.
    reads: list[Read] = []
    # False if the caller reads only a few bytes: it wants peers, but no room and no claim.
    fetching: bool = True
    # The reader named the version, and the caller cannot tell that it is the current one.
    named: bool = False


class Advice(Struct, frozen=True, array_like=True, gc=False):
    """With no `peers` the caller is the cluster's one fetcher of the block, and other slaves will ask it.

    A peer answers from a tier, a fetch under way or a fetch just ended, and never starts one. If all fail,
    look up again with `failed`. Keep the block in each of `tiers`; with none it only passes through.
    """

    peers: list[str]
    tiers: list[str]


class Directions(Struct, frozen=True):
    """`advice` follows `Lookup.blocks`. Carry out `orders` before storing: they make the room."""

    advice: list[Advice]
    orders: list[Order] = []


class Claim(Struct, frozen=True):
    """To fetch an object's first block before its version is known. The `Lookup` follows once it is."""

    node: str
    bucket: str
    key: str
    # False if the caller only wants to hear of a peer.
    fetching: bool = True
    wants_hints: bool = False
    # Name a peer for an object of several blocks too.
    any_size: bool = False


class Hints(Struct, frozen=True):
    """Where other nodes have objects of one block, among the keys from `first` to `last`."""

    first: str
    last: str
    # The `key_hash` of each, joined, and for each an index into `addresses`.
    hashes: bytes
    holders: list[int]
    addresses: list[str]


class Claimed(Struct, frozen=True):
    # Not if any node holds or fetches some of the object, or has claimed it.
    granted: bool
    # The address of another node that has it, if it is one block. Only then may hints come too.
    peer: str = ""
    hints: Hints | None = None


LOOKUP = Call("master.lookup", Lookup, Directions, frequent=True)
CLAIM = Call("master.claim", Claim, Claimed, frequent=True)


# Pods


class Pod(Struct, frozen=True):
    """An opted-in pod. `job` is its owner's UID, or its own if it has none."""

    uid: str
    name: str
    job: str
    job_name: str = ""
    job_class: str = ""
    node: str = ""
    finished: bool = False
    # Annotations as written, so `inputs` is unexpanded.
    inputs: str = ""
    disk_use: str = ""
    scratch: str = ""
    # What it shares with the other pods of this run of its class, and what tells it from them, if anything does.
    run: str = ""
    rank: str = ""


class Pods(Struct, frozen=True):
    """All of the namespace's opted-in pods, and the jobs that may still start one."""

    pods: list[Pod]
    live_jobs: list[str]
    # Those of them that are prefetched for while they wait in a queue, each with the name of its eviction set.
    queued: dict[str, str] = {}


PUSH_PODS = Call("master.pods", Pods, Empty)


# Where data is


class Locate(Struct, frozen=True):
    """`inputs` are s3:// keys, prefixes or globs, with `{index}` already expanded."""

    inputs: list[str]
    # Also find objects that are not cached, by asking a slave. Without it the answer comes from memory.
    resolve: bool = True
    # The most objects for one input.
    limit: int = 10_000


class Copy(Struct, frozen=True, array_like=True, gc=False):
    node: str
    tier: str
    # Still on its way there.
    arriving: bool = False


class Extent(Struct, frozen=True, array_like=True, gc=False):
    """The blocks of an object that are in the same places; `size` is their bytes. No copies: only at the origin."""

    blocks: list[int]
    size: int
    copies: list[Copy]


class Located(Struct, frozen=True, array_like=True, gc=False):
    """The extents cover the whole object."""

    version: Version
    extents: list[Extent]


class Location(Struct, frozen=True, gc=False):
    """With no objects and no `problem`, nothing matches the input. With one, what is cached is still listed."""

    input: str
    objects: list[Located]
    truncated: bool = False
    problem: str | None = None


class Slave(Struct, frozen=True):
    """`tiers` is fastest first. Their scores are in the configuration, and here for those who have none."""

    node: str
    address: str
    tiers: dict[str, TierRoom]
    scores: dict[str, float]
    syncing: bool = False
    # Bytes by tier.
    pinned: dict[str, int] = {}


class Locations(Struct, frozen=True):
    """`inputs` follows the request. With no inputs this is just the list of live slaves."""

    inputs: list[Location]
    slaves: list[Slave]


class Versions(Struct, frozen=True):
    versions: list[Version]
    # A warm-up's set. What is cached already joins it, so that loading the rest does not evict that.
    group: str = ""
    # They are wanted on every node, so a copy on one is no reason to drop that on another.
    every_node: bool = False


class VersionLocations(Struct, frozen=True):
    """`objects` follows the request."""

    objects: list[Located]


LOCATE = Call("master.locate", Locate, Locations)
# Exactly these versions, from memory. Ask for about 1,000 at a time.
WHERE = Call("master.where", Versions, VersionLocations)


class Prefix(Struct, frozen=True):
    bucket: str
    prefix: str


# The keys of which anything is cached, from memory.
CACHED_KEYS = Call("master.cached_keys", Prefix, list[str])


class Evict(Struct, frozen=True):
    """Keys, prefixes or globs to drop from every node. What `Dataset.spec.warm` pins stays."""

    inputs: list[str]


class Evicted(Struct, frozen=True):
    objects: int
    size: int
    # Objects left because a pin still covers them.
    pinned: int = 0


# Returns once the slaves have dropped the blocks.
EVICT = Call("master.evict", Evict, Evicted)


# Status


class Traffic(Struct):
    """Bytes sent to readers, by source, since the master started. `local` is by tier, on the reader's node."""

    local: dict[str, int] = {}
    peer: int = 0
    origin: int = 0
    buffer: int = 0

    def add(self, other: "Traffic") -> None:
        for tier, size in other.local.items():
            self.local[tier] = self.local.get(tier, 0) + size
        self.peer += other.peer
        self.origin += other.origin
        self.buffer += other.buffer

    @property
    def total(self) -> int:
        return sum(self.local.values()) + self.peer + self.origin + self.buffer

    @property
    def hit_ratio(self) -> float | None:
        return 1 - self.origin / self.total if self.total else None

    @property
    def local_ratio(self) -> float | None:
        return sum(self.local.values()) / self.total if self.total else None


class TierStatus(Struct, frozen=True):
    """Summed over the nodes. The last three count bytes since the master started."""

    nodes: int
    capacity: int
    used: int
    scratch: int = 0
    evicted: int = 0
    promoted: int = 0
    demoted: int = 0


class DatasetStatus(Struct, frozen=True):
    # Each block once, however many copies it has.
    cached_bytes: int
    cached_objects: int
    # Every copy, by tier.
    tiers: dict[str, int]
    traffic: Traffic
    # Body bytes fetched from the origin for any purpose.
    origin_bytes: int = 0
    # From a slow listing in the background. None until it ends; a lower bound if not `counted`.
    total_bytes: int | None = None
    total_objects: int | None = None
    counted: bool = False

    @property
    def cached_share(self) -> float | None:
        return min(1.0, self.cached_bytes / self.total_bytes) if self.counted and self.total_bytes else None


class ReplicationStatus(Struct, frozen=True):
    files: int = 0
    planned_replicas: int = 0
    present_replicas: int = 0
    # Of the replicas that are present. None until a dependency is known.
    remote_share: float | None = None
    moved_bytes: int = 0
    plans: int = 0
    # A limit that the plan could not meet.
    problem: str | None = None


class JobStatus(Struct, frozen=True):
    uid: str
    name: str
    traffic: Traffic = field(default_factory=Traffic)
    origin: OriginUse = field(default_factory=OriginUse)

    @property
    def is_held_up_by_checks(self) -> bool:
        """Checks pay for themselves in a cold run, where they overlap with fetching."""
        return self.origin.check_seconds > self.origin.wait_seconds / 2 and (self.traffic.hit_ratio or 0) > 0.5


class StatusQuery(Struct, frozen=True):
    # UIDs of the pods whose traffic is wanted.
    pods: list[str] = []


class Status(Struct, frozen=True):
    slaves: list[Slave]
    tiers: dict[str, TierStatus]
    datasets: dict[str, DatasetStatus]
    replication: dict[str, ReplicationStatus] = {}
    traffic: Traffic = field(default_factory=Traffic)
    nodes: dict[str, Traffic] = {}
    prefetched: Prefetched = field(default_factory=Prefetched)
    # The 50 that read last, newest first.
    jobs: list[JobStatus] = []
    pods: dict[str, Traffic] = {}
    # UIDs of the pods that have lately read from the slave of a node other than their own.
    strays: list[str] = []
    # The master has just started or a slave is still reporting, so the figures may be too low.
    syncing: bool = False


class JobQuery(Struct, frozen=True):
    uid: str


STATUS = Call("master.status", StatusQuery, Status)
# It is saved first. `ServiceUnavailable` while the master may lack a part of it.
JOB_SUMMARY = Call("master.job_summary", JobQuery, JobStatus)


# Traces

TRACE_SECONDS = 24 * 3600


class TraceQuery(Struct, frozen=True):
    seconds: float


class Access(Struct, frozen=True, array_like=True, gc=False):
    # In Unix seconds.
    time: float
    version: Version


class Trace(Struct, frozen=True):
    # Oldest first.
    accesses: list[Access]
    # Objects below this size are a sample, and each stands for this many bytes.
    threshold: int


TRACE = Call("master.trace", TraceQuery, Trace)
