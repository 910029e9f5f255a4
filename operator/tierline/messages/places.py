"""How pools, slaves and the master agree on which keys must go through a pool."""

from typing import NamedTuple

from msgspec import Struct

from tierline.rpc.calls import Call, Empty


class Place(NamedTuple):
    """The part of an origin that a Dataset covers. `prefix` is empty or ends in `/`."""

    dataset: str
    pool: str
    # A bucket at an endpoint, or the file system.
    store: str
    prefix: str
    writable: bool

    def overlaps(self, other: "Place") -> bool:
        nested = self.prefix.startswith(other.prefix) or other.prefix.startswith(self.prefix)
        return nested and self.store == other.store


class Routed(Struct, frozen=True):
    """What a slave routes through pools."""

    places: list[Place] = []
    # Where a write that was routed otherwise is still under way, or an agent may still route otherwise.
    unsettled: list[Place] = []


class Attachment(Struct, frozen=True):
    """A shard would buffer for `place`, once every slave routes it and all places that overlap it as in `around`."""

    place: Place
    around: list[Place]


class Attach(Struct, frozen=True):
    pool: str
    ordinal: int
    # The places for which it buffers or has records. A slave that lacks one must not serve it.
    claims: list[Place]
    wanted: list[Attachment]


# From a shard to the master, about once a second. For each of `wanted`: what is in the way, or nothing.
ATTACH = Call("master.attach", Attach, list[str])
# From a slave that has no lease: the places whose pools may hold writes.
MASTER_CLAIMS = Call("master.claims", Empty, list[Place])
SLAVE_CLAIMS = Call("slave.claims", Empty, list[Place])
