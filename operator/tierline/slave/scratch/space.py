"""Scratch's part of one tier: where its blocks are kept, and how much it holds back from cached input."""

import asyncio
import logging
import math
from collections import Counter
from contextlib import suppress

from tierline.api.scratch_paths import SCRATCH_FOLDER
from tierline.api.units import format_size
from tierline.policy.scratch import scratch_limit, space_to_hold
from tierline.slave.blocks import BlockId
from tierline.slave.scratch import janitor, metrics
from tierline.slave.scratch.zones import TEMPORARY, Zones, remove_ballast
from tierline.slave.tiers.base import BlockLost
from tierline.slave.tiers.block_file import Damaged
from tierline.slave.tiers.disk import SUBFOLDER, DiskBlock, DiskTier
from tierline.slave.tiers.memory import MemoryTier
from tierline.slave.tiers.node_tiers import AnyTier

log = logging.getLogger(__name__)


class _NeverEvicts:
    def changed(self, block: BlockId, tier: str, held: bool) -> None:
        pass

    def protects(self, block: BlockId) -> bool:
        return True

    def is_open(self, block: BlockId) -> bool:
        return False


class _OnlyCopies(DiskTier):
    keeps_index = False

    def _lose(self, block: BlockId, kept: DiskBlock, error: Exception) -> None:
        """The cache drops a block at any error and fetches it again. Scratch cannot, so it waits out what may pass."""
        if isinstance(error, Damaged | FileNotFoundError):
            super()._lose(block, kept, error)


class Space:
    def __init__(self, tier: AnyTier) -> None:
        self.tier = tier
        self.folder = tier.folder / SCRATCH_FOLDER if tier.folder else None
        # A tier of its own that is never full: the limit is kept here, by refusing.
        endless = tier.spec.model_copy(update={"capacity": 2**62})
        name, keeper = f"{tier.name}-scratch", _NeverEvicts()
        self.blocks: AnyTier = (
            _OnlyCopies(name, endless, keeper, self.folder) if self.folder else MemoryTier(name, endless, keeper)
        )
        # Bytes of objects by their blocks' `dataset`, and of directories by pod.
        self.objects: Counter[str] = Counter()
        self.directories: dict[str, int] = {}
        # Why a tier that should be zoned is not.
        self.zoning_problem = ""
        self._zones: Zones | None = None
        self._outer_area = 0
        self._ballast_removed = False
        metrics.USED.labels(tier.name).set_function(lambda: self.used)
        metrics.LIMIT.labels(tier.name).set_function(lambda: self.limit)

    @property
    def capacity(self) -> int:
        return self._zones.capacity if self._zones else self.tier.spec.capacity

    @property
    def limit(self) -> int:
        return scratch_limit(self.capacity, self.tier.spec.scratch)

    @property
    def used(self) -> int:
        return self.objects.total() + sum(self.directories.values())

    @property
    def should_be_zoned(self) -> bool:
        return self.tier.spec.zoned and self.tier.spec.host_path is not None

    def takes(self, charge: int) -> bool:
        return self.used + charge <= self.limit and charge <= self._disk_room

    @property
    def _disk_room(self) -> float:
        """What the node's disk can spare once cached input has given way, less the objects that are on their way."""
        if self._zones or not isinstance(self.tier, DiskTier) or self.tier.allowance is None:
            return math.inf
        return max(0, self.tier.allowance - max(0, self.objects.total() - self.blocks.charged))

    def describe(self) -> str:
        use = f"tier {self.tier.name} has {format_size(self.used)} of its {format_size(self.limit)} of scratch in use"
        short = self._disk_room < self.limit - self.used
        return f"{use}, and the node's disk can spare only {format_size(self._disk_room)}" if short else use

    def overruns(self) -> dict[str, str]:
        """The largest directories, until the rest fit."""
        found, excess = {}, self.used - self.limit
        for pod, size in sorted(self.directories.items(), key=lambda pair: -pair[1]):
            if excess > 0 and self.capacity:
                found[pod] = f"its scratch directory holds {format_size(size)}, and {self.describe()}"
                excess -= size
        return found

    async def hold(self) -> None:
        """Make room for what is counted, or give room back."""
        needed = self.used
        if self._zones:
            needed += self._headroom + max(0, self._outer_area - self._temporary)
        elif self.directories:
            needed = max(needed, min(self.limit, needed + self._headroom))
        held = space_to_hold(self.capacity, self.tier.spec.scratch, self.tier.held_back, needed)
        if held != self.tier.held_back:
            await self.tier.hold_back(held)

    async def tend(self, finished: list[str], temporary_peak: int) -> None:
        if self.tier.folder and self.tier.spec.host_path:
            self.directories = await asyncio.to_thread(janitor.read_note, self.tier.folder / janitor.SIZES)
            note = {pod: 0 for pod in finished if pod in self.directories}
            await asyncio.to_thread(janitor.write_note, self.tier.folder / janitor.FINISHED, note)
        # Jobs that run together may need more than the largest alone.
        self._outer_area = min(self.limit, max(self._outer_area, temporary_peak, self._temporary))
        await self.hold()
        if self._zones:
            await self._regulate(self._zones)

    async def follow_zoning(self) -> None:
        disks = [tier for tier in (self.tier, self.blocks) if isinstance(tier, DiskTier)]
        if (folder := self.tier.folder) is None:
            return
        if not self.should_be_zoned:
            self._zones, self.zoning_problem = None, ""
        elif not (self.zoning_problem or (self._zones and self._zones.is_intact())):
            try:
                self._zones = await asyncio.to_thread(
                    Zones, folder, [folder / SUBFOLDER, folder / SCRATCH_FOLDER / SUBFOLDER], disks[0].node_disk
                )
                self._ballast_removed = False
            except OSError as error:
                self._zones = None
                self.zoning_problem = f"the file system does not tell where files lie (FIEMAP: {error.strerror})"
                log.warning("tier %s runs unzoned: %s", self.tier.name, self.zoning_problem)
        for disk in disks:
            disk.slots = self._zones
        if not (self._zones or self._ballast_removed):
            await asyncio.to_thread(remove_ballast, folder)
            self._ballast_removed = True

    @property
    def _headroom(self) -> int:
        """What pods may write to their directories between two measurements."""
        reserve = int(self.tier.spec.capacity * self.tier.spec.scratch.reserved)
        # A file system with nothing free could not even grow a folder.
        return max(reserve, Zones.size) if self._zones else reserve

    @property
    def _temporary(self) -> int:
        return self.objects[TEMPORARY] + sum(self.directories.values())

    async def _regulate(self, zones: Zones) -> None:
        written = sum(self.directories.values())
        await asyncio.to_thread(zones.regulate, self.tier.spec.capacity, self._headroom, written)
        await self.hold()
        self.tier.shrink()
        outer = await asyncio.to_thread(zones.size_outer_area, max(0, self._outer_area - written))
        tier = self.tier
        if outer and isinstance(tier, DiskTier):
            for block in [block for block in tier.blocks if tier.file_of(block) in outer]:
                with suppress(BlockLost):
                    data = await tier.load(block)
                    tier.drop(block)
                    await tier.store(block, data)
