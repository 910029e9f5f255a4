"""The slaves as the master sees them: their tiers, and the orders that wait for them."""

import time
from collections import OrderedDict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice

from tierline.api.tier import CacheTierSpec
from tierline.bounded_map import BoundedMap
from tierline.messages.master import (
    LEASE_SECONDS,
    MAX_BORROWED,
    REPORT_PAGE,
    Copy,
    Order,
    Orders,
    Report,
    TierRoom,
    Version,
)
from tierline.policy.cache import Cache, DataSet, History
from tierline.policy.eviction import POLICIES

Block = tuple[Version, int]
_Drop = tuple[Version, int, str]
_RESEND_SECONDS = 3.0
# For a tier that the slave has heard of before the master.
_UNKNOWN_TIER = CacheTierSpec(medium="HDD", capacity=2**30)


class Outbox:
    """Orders, from when they are given until the slave reports the drop. The paper calls this To_Del."""

    def __init__(self) -> None:
        # Never reordered or thinned out, since each order may use the room that an earlier one made.
        self._queue: deque[Order] = deque()
        self._unsent: set[_Drop] = set()
        # When to send it again, and whether that has been done.
        self._sent: OrderedDict[_Drop, tuple[float, bool]] = OrderedDict()

    def add(self, order: Order) -> None:
        self._queue.append(order)
        if order.drop:
            self._unsent.add((order.version, order.index, order.drop))

    def drops(self, version: Version, index: int, tier: str) -> bool:
        return (version, index, tier) in self._unsent or (version, index, tier) in self._sent

    def repeat(self, version: Version, index: int, tier: str) -> None:
        if (version, index, tier) not in self._unsent:
            self.add(Order(version, index, tier))

    def settle(self, version: Version, index: int, tier: str) -> None:
        """The block has left that tier, or is wanted there again."""
        self._unsent.discard((version, index, tier))
        self._sent.pop((version, index, tier), None)

    def take(self) -> list[Order]:
        orders = [self._queue.popleft() for _ in range(min(len(self._queue), REPORT_PAGE))]
        due = time.monotonic() + _RESEND_SECONDS
        for order in orders:
            if (drop := (order.version, order.index, order.drop)) in self._unsent:
                self._unsent.remove(drop)
                self._sent[drop] = (due, self._sent.pop(drop, None) is not None)
        return orders

    def chase(self) -> None:
        """Send an unconfirmed drop once more, as a reply may be lost. After that, the slave never had the block."""
        now = time.monotonic()
        for key, (due, repeated) in list(islice(self._sent.items(), REPORT_PAGE)):
            if due > now:
                break
            if repeated:
                del self._sent[key]
            else:
                self.repeat(*key)


@dataclass(eq=False)
class NodeTier:
    """One tier of one node."""

    node: "Node"
    tier: str
    spec: CacheTierSpec
    cache: Cache
    # Objects that may also be elsewhere, and so can go first, oldest first. True if another node's copy will do.
    spares: dict[DataSet, bool] = field(default_factory=dict)
    objects: int = 0

    def __post_init__(self) -> None:
        self.score = self.spec.score
        self.copy = Copy(self.node.name, self.tier)
        self.arriving_copy = Copy(self.node.name, self.tier, arriving=True)

    @property
    def faster(self) -> "list[NodeTier]":
        return self.node.by_speed[: self.node.by_speed.index(self)]

    @property
    def slower(self) -> "list[NodeTier]":
        return self.node.by_speed[self.node.by_speed.index(self) + 1 :]


class Node:
    """One slave process, from one start-over of its reports to the next."""

    def __init__(self, report: Report, specs: Mapping[str, CacheTierSpec], history: History) -> None:
        self.name, self.boot, self.address = report.node, report.boot, report.address
        self.alive, self.syncing = True, True
        self.seen = time.monotonic()
        self.rooms: dict[str, TierRoom] = report.tiers
        self.sequence, self.last_reply = -1, Orders()
        # Kept until the second, to tell a repeat of it from another start-over.
        self.first_report: Report | None = report
        self.outbox = Outbox()
        # Blocks that it was told to fetch or copy, and when to give up on them.
        self.expected: dict[Block, float] = {}
        # Bytes that it has lately read from peers.
        self.borrowed: BoundedMap[Version, int] = BoundedMap(MAX_BORROWED)
        node_tiers = []
        for tier, room in report.tiers.items():
            spec = specs.get(tier, _UNKNOWN_TIER)
            node_tiers.append(NodeTier(self, tier, spec, POLICIES[spec.policy](history, room.capacity, tier)))
        self.by_speed = sorted(node_tiers, key=lambda node_tier: (node_tier.score, node_tier.tier))
        self.tiers = {node_tier.tier: node_tier for node_tier in self.by_speed}

    @property
    def responsive(self) -> bool:
        return self.alive and time.monotonic() - self.seen < LEASE_SECONDS

    def suits(self, report: Report, specs: Mapping[str, CacheTierSpec]) -> bool:
        """False if its books have to be started afresh."""
        if report.boot != self.boot or report.tiers.keys() != self.tiers.keys():
            return False
        pairs = ((node_tier.spec, specs.get(node_tier.tier, _UNKNOWN_TIER)) for node_tier in self.by_speed)
        return all((old.policy, old.score) == (new.policy, new.score) for old, new in pairs)
