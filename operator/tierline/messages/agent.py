"""What a cache-slave answers to a pod's agent."""

import hashlib
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Literal

from msgspec import Struct, json

from tierline.api.names import SCRATCH_BUCKET
from tierline.api.origin_names import Cover, OriginNames
from tierline.messages.slave import Listing
from tierline.rpc.calls import Call, Empty
from tierline.store import Page, StoreError

if TYPE_CHECKING:  # an agent starts without the models
    from tierline.api.dataset import DatasetSpec

# In one message, which is then never longer than `SMALL_MESSAGE`.
MAX_KEYS = 200
# In no Dataset's name, and in no bucket's.
PIN = "~"


@lru_cache(maxsize=4096)
def pinned_name(cover: Cover) -> str:
    """A bucket name for the Dataset as it is now. By its plain name, a table a second old could reach other objects."""
    return cover.dataset + PIN + hashlib.sha256("\n".join(cover).encode()).hexdigest()[:12]


class Misdirected(StoreError, status=421):
    """The pinned name is out of date. Nothing was done."""


class Routes(Struct, frozen=True):
    """`buckets` are the names that the slave has of its own. Of `covers` with one prefix, the first answers."""

    namespace: str = ""
    buckets: list[str] = []
    covers: list[Cover] = []
    writable: list[str] = []
    # The Datasets that have a pool, and those of them whose origin may lack acknowledged writes.
    pooled: list[str] = []
    buffered: list[str] = []
    # In seconds, where it is above zero.
    max_staleness: dict[str, float] = {}
    cached_listings: list[str] = []
    # For how many seconds from the request no other pool begins to buffer. Zero promises nothing.
    lease: float = 0.0

    @staticmethod
    def of(namespace: str, specs: Mapping[str, "DatasetSpec"], buffered: Collection[str]) -> "Routes":
        return Routes(
            namespace,
            sorted({*specs, SCRATCH_BUCKET}),
            list(OriginNames.of(specs, namespace).covers.values()),
            [name for name, spec in specs.items() if spec.access == "ReadWrite"],
            [name for name, spec in specs.items() if spec.burst_buffer_pool or name in buffered],
            [name for name in specs if name in buffered],
            {name: spec.max_staleness for name, spec in specs.items() if spec.max_staleness},
            [name for name, spec in specs.items() if spec.cache_listings and spec.max_staleness],
        )


def first_routes(
    namespace: str, specs: Mapping[str, "DatasetSpec"], buffered: Collection[str], granted: Collection[str]
) -> str:
    """For an agent that no slave has answered yet: only the Datasets whose requests must not simply go upstream."""

    def matters(name: str, spec: "DatasetSpec") -> bool:
        s3 = spec.origin.s3
        return name in buffered or name in granted or bool(s3 and s3.bucket in granted and s3.bucket in specs)

    kept = {name: spec for name, spec in specs.items() if matters(name, spec)}
    return json.encode(Routes.of(namespace, kept, buffered)).decode()


# A marker, and a commit, which is a conditional write, must follow a pool's earlier writes to the origin.
WriteKind = Literal["plain", "marker", "commit"]


class Written(Struct, frozen=True):
    """Keys that the agent changes at the origin itself."""

    dataset: str
    keys: list[str]
    kind: WriteKind = "plain"


class Tally(Struct):
    """Requests that no slave saw. An agent opens no port to the cluster, so its slave shows them as metrics."""

    upstream: int = 0
    # Answered with a 5xx of the agent's own making.
    failed: int = 0


# With the requests since it last asked.
ROUTES = Call("slave.routes", Tally, Routes)
# Its `dataset` is a pinned name.
LIST_PINNED = Call("slave.list_pinned", Listing, Page)
# Beforehand. Answers once no earlier write of the keys is left in any journal, nor one that their kind must follow.
SETTLE = Call("slave.settle", Written, Empty)
# Afterwards. Answers once no slave can answer from what it knew of them before.
INVALIDATE = Call("slave.invalidate", Written, Empty)
