"""This node's tiers, fastest first."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from tierline.api.tier import CacheTierSpec
from tierline.messages.config import Config
from tierline.messages.master import Version
from tierline.slave.blocks import BlockId
from tierline.slave.tiers.base import Tier
from tierline.slave.tiers.disk import DiskTier
from tierline.slave.tiers.lingering import Lingering
from tierline.slave.tiers.memory import MemoryTier
from tierline.slave.tiers.node_disk import NodeDisk
from tierline.slave.traffic import TrafficCounter

AnyTier = Tier[Any]


class Tiers:
    def __init__(
        self,
        folders: Mapping[str, Path | None],
        config: Config,
        traffic: TrafficCounter,
        on_change: Callable[[BlockId, str, bool], None],
        node_disk: NodeDisk | None = None,
    ) -> None:
        """`on_change` is told of each block that enters (True) or leaves (False) a tier."""
        self._node_disk = node_disk
        self.lingering = Lingering()
        self.named = {name: self._open(name, folder, config.tiers.get(name)) for name, folder in folders.items()}
        self.by_speed: list[AnyTier] = []
        self._traffic, self._on_change = traffic, on_change
        self._pins: dict[str, tuple[str, ...]] = {}
        self.configure(config)

    def _open(self, name: str, folder: Path | None, spec: CacheTierSpec | None) -> AnyTier:
        if spec is None:  # the pod is newer or older than its configuration
            spec = CacheTierSpec.model_construct(medium="SSD" if folder else "Memory", capacity=0)
        if (spec.medium == "Memory") != (folder is None):
            usage = name if folder else f"{name}=DIR"
            raise ValueError(f"tier {name} has the medium {spec.medium}, so write --tier {usage}")
        return DiskTier(name, spec, self, folder, self._node_disk) if folder else MemoryTier(name, spec, self)

    def __iter__(self) -> Iterator[AnyTier]:
        return iter(self.by_speed)

    def configure(self, config: Config) -> None:
        self._pins = {
            name: tuple(warm.prefix for warm in dataset.spec.warm if warm.pin)
            for name, dataset in config.datasets.items()
        }
        for name, tier in self.named.items():
            spec = config.tiers.get(name)
            # A tier that was deleted or changed its medium holds nothing until the pod is replaced.
            usable = spec and (spec.medium == "Memory") == (tier.folder is None)
            tier.spec = spec if spec and usable else tier.spec.model_copy(update={"capacity": 0})
            tier.shrink()
        self.by_speed[:] = sorted(self.named.values(), key=lambda tier: (tier.spec.score, tier.name))

    def holding(self, block: BlockId) -> AnyTier | None:
        for tier in self.by_speed:
            if block in tier.blocks:
                return tier
        return None

    def drop(self, block: BlockId) -> None:
        for tier in self.by_speed:
            tier.drop(block)

    def note_replaced(self, block: BlockId) -> None:
        """It goes off the master's books, and is the first to be evicted."""
        if self.holding(block):
            self.lingering.add(block)
            self._traffic.note_wasted(block)
        for tier in self.by_speed:
            if block in tier.blocks:
                tier.blocks[block].group = ""  # or the warm-up that loaded it would spare it, at its successor's cost
                tier.blocks.move_to_end(block, last=False)
                self._on_change(block, tier.name, False)

    def note_current(self, version: Version) -> None:
        """The same bytes may be written again, or a version may have been taken for replaced by mistake."""
        for block in self.lingering.take(version):
            for tier in self.by_speed:
                if block in tier.blocks:
                    self._on_change(block, tier.name, True)

    def sweep(self) -> None:
        while version := self.lingering.oldest_unused():
            for block in self.lingering.take(version):
                self.drop(block)

    def choose(self, block: BlockId) -> list[str]:
        """Where to keep a block when the master cannot say: the fastest tier with room, or else the largest."""
        roomy = [tier.name for tier in self.by_speed if tier.fits(block)]
        disks = [name for name in roomy if self.named[name].folder]  # so that a restart does not lose it
        largest = sorted(self.named, key=lambda name: self.named[name].room.capacity)[-1:]
        return list(dict.fromkeys(roomy[:1] + disks[:1])) or largest

    def changed(self, block: BlockId, tier: str, held: bool) -> None:
        if not held and block in self._traffic.unread and not self.holding(block):
            self._traffic.note_wasted(block)
        if held and self.lingering.is_replaced(block):
            self.note_current(block.version)
        self._on_change(block, tier, held)

    def protects(self, block: BlockId) -> bool:
        wanted = block in self._traffic.unread or block.key.startswith(self._pins.get(block.dataset, ()))
        return wanted and not self.lingering.is_replaced(block)

    def is_open(self, block: BlockId) -> bool:
        return self.lingering.is_open(block)
