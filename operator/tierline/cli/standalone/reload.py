"""Follows edits to the files while `tierline serve` runs, so that a rotated origin key needs no restart."""

import asyncio
import hashlib
import logging
import os
from collections.abc import Sequence
from pathlib import Path

from tierline.cli.standalone.manifests import Manifests, read_manifests, yaml_files
from tierline.messages.config import DatasetConfig, LiveConfig

log = logging.getLogger(__name__)


class Reloader:
    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = paths
        self._stamps = self._stamp()
        self.manifests = read_manifests(paths)

    @property
    def name(self) -> str:
        """Of its default state folder."""
        if self.manifests.pools:  # or moving the files would strand its writes, and other files could misdirect them
            raise ValueError("give --state: a BurstBufferPool's journals must be found again at the next start")
        places = b"\0".join(os.fsencode(path.resolve()) for path in self._paths if path.is_file() or path.is_dir())
        return f"yaml-{hashlib.sha256(places).hexdigest()[:12]}"

    async def follow(self, config: LiveConfig) -> None:
        """Bad edits are logged and change nothing."""
        if not all(path.is_file() or path.is_dir() for path in self._paths):
            return  # a pipe can be read only once
        while True:
            await self._until_edited()
            try:
                self._apply(await asyncio.to_thread(read_manifests, self._paths), config)
            except (ValueError, OSError) as error:
                log.warning("keeping the configuration as it was: %s", error)
            else:
                log.info("took the edited files")

    async def _until_edited(self) -> None:
        """And left alone since: a half-saved file may lack a Dataset, whose cache would then be dropped."""
        before = self._stamps
        while (stamps := self._stamp()) == self._stamps or not stamps or stamps != before:
            before = stamps
            await asyncio.sleep(0.5)
        self._stamps = stamps

    def _stamp(self) -> list[tuple[int, int, int]]:
        try:
            return [(s.st_ino, s.st_size, s.st_mtime_ns) for s in map(Path.stat, yaml_files(self._paths))]
        except OSError:  # an editor is replacing one
            return []

    def _apply(self, new: Manifests, config: LiveConfig) -> None:
        if _fixed_part(new) != _fixed_part(self.manifests):
            raise ValueError("restart to add, remove or move a CacheTier, or to change a pool or a Dataset's use of it")
        # The pools keep a Dataset that is no longer in the files until its journal is flushed.
        draining = {name: one for name, one in config.current.datasets.items() if one.closing}
        changes = {"tiers": new.tiers, "datasets": new.datasets | draining, "replication": new.replication}
        config.set(config.current.model_copy(update=changes))
        self.manifests = new


def _fixed_part(manifests: Manifests) -> object:
    def destination(dataset: DatasetConfig) -> object:
        return dataset.spec.burst_buffer_pool, dataset.spec.origin, dataset.root

    return (
        {name: (tier.medium, tier.volume, tier.zoned) for name, tier in manifests.tiers.items()},
        manifests.pools,
        {name: destination(one) for name, one in manifests.datasets.items() if one.spec.burst_buffer_pool},
    )
