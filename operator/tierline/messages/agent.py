"""What a cache-slave answers to a pod's agent."""

import hashlib
from functools import lru_cache

from msgspec import Struct

from tierline.api.origin_names import Cover
from tierline.messages.slave import Listing
from tierline.rpc.calls import Call, Empty
from tierline.store import Page, StoreError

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

    buckets: list[str]
    covers: list[Cover]
    writable: list[str]
    # The Datasets that have a pool.
    buffered: list[str]


class Written(Struct, frozen=True):
    """Keys that the agent changes at the origin itself."""

    dataset: str
    keys: list[str]


class Tally(Struct):
    """Requests that no slave saw. An agent opens no port to the cluster, so its slave shows them as metrics."""

    upstream: int = 0
    # Answered with a 5xx of the agent's own making.
    failed: int = 0


# With the requests since it last asked.
ROUTES = Call("slave.routes", Tally, Routes)
# Its `dataset` is a pinned name.
LIST_PINNED = Call("slave.list_pinned", Listing, Page)
# Beforehand. Answers once no earlier write of the keys is left in any journal.
SETTLE = Call("slave.settle", Written, Empty)
# Afterwards. Answers once no slave can answer from what it knew of them before.
INVALIDATE = Call("slave.invalidate", Written, Empty)
