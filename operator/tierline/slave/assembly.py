"""Puts a slave's parts together, and keeps them running."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

from tierline.api.names import SCRATCH_BUCKET
from tierline.messages.agent import Tally
from tierline.messages.master import RENEW_SECONDS, REPORT_SECONDS
from tierline.runtime.daemon import Daemon, background, every
from tierline.runtime.tasks import Tasks
from tierline.slave.blocks import DRAFTS, BlockId
from tierline.slave.dataset import Datasets
from tierline.slave.files.links import LinkedBucket
from tierline.slave.libc import trim_heap
from tierline.slave.metadata_lease import MetadataLease
from tierline.slave.orders import Orders
from tierline.slave.read.borrower import Borrower
from tierline.slave.read.fetcher import Fetcher
from tierline.slave.read.in_flight import Transit
from tierline.slave.read.preload import Preloader
from tierline.slave.read.reader import Reader
from tierline.slave.reporter import Reporter
from tierline.slave.s3_backend import CacheBackend
from tierline.slave.scratch.run import Scratch
from tierline.slave.tiers.disk import DiskTier
from tierline.slave.tiers.node_disk import NodeDisk
from tierline.slave.tiers.node_tiers import AnyTier, Tiers
from tierline.slave.traffic import TrafficCounter
from tierline.slave.write.local_copies import Copies
from tierline.slave.write.part_digests import SharedNotes
from tierline.store import StoreError

# How long a slave that is stopping lets fetches reach its tiers, writes the other slaves, and notes the master.
CLOSING_GRACE = 3.0
# With more blocks than this the master needs many seconds, so the slave turns ready first.
MOST_TOLD_AT_START = 100_000


class Slave:
    def __init__(
        self, daemon: Daemon, folders: Mapping[str, Path | None], node_disk: NodeDisk | None, transit_memory: int
    ) -> None:
        self._daemon, self.config = daemon, daemon.config
        self._tasks = Tasks()
        self.traffic = traffic = TrafficCounter()
        self.agents = Tally()
        self.lease = lease = MetadataLease(daemon, on_new_term=self._distrust_metadata)
        self.transit = transit = Transit(transit_memory)
        self.tiers = tiers = Tiers(folders, daemon.config.current, traffic, self._report_change, node_disk)
        self._scratch = scratch = Scratch(daemon, tiers)
        copies = partial(Copies, tiers=tiers, transit=transit, permanent_writers=scratch.index.permanent)
        self.datasets = datasets = Datasets(daemon, lease, tiers, traffic, self._tasks, copies)
        for tier in tiers:
            if isinstance(tier, DiskTier):
                tier.describe = datasets.describe
        self.orders = orders = Orders(tiers, datasets, transit)
        self.fetcher = fetcher = Fetcher(daemon, lease, tiers, transit, orders, traffic)
        self.reader = reader = Reader(tiers, transit, fetcher, Borrower(daemon, tiers), traffic)
        self.preloader = Preloader(tiers, transit, fetcher)
        self.reporter = Reporter(daemon, lease.boot, tiers, transit, orders, traffic)
        self.backend = CacheBackend(
            daemon.config,
            datasets,
            tiers,
            reader,
            lease,
            traffic,
            other_buckets={SCRATCH_BUCKET: scratch.bucket},
            on_write=scratch.meter.note_output,
            file_bucket=LinkedBucket,
        )
        self.notes = SharedNotes(daemon)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        # Scratch starts before the cache takes up its disks, since zoning changes what a block there costs.
        async with self._scratch.running(), self._caching():
            yield

    @asynccontextmanager
    async def _caching(self) -> AsyncIterator[None]:
        self.datasets.configure(self._daemon.config.current)
        unfinished = self.fetcher.tasks, self.backend.writes, self.notes.sending
        try:
            # A disk that fails now is tried again, and logged, by the loop below.
            await asyncio.gather(*(self._tend(tier) for tier in self.tiers), return_exceptions=True)
            with suppress(StoreError):
                await self.lease.renew()
            if sum(len(tier.blocks) for tier in self.tiers) <= MOST_TOLD_AT_START:
                await self.tell_master()
            async with background(
                self._follow_config(),
                self.orders.run(),
                every(RENEW_SECONDS, self.lease.renew),
                every(REPORT_SECONDS, self.reporter.report),
                every(0.25, self._sweep),
                every(10, self._trim),
                *(every(1, partial(self._tend, tier)) for tier in self.tiers),
            ):
                yield
                await asyncio.gather(*(tasks.close(CLOSING_GRACE) for tasks in unfinished))
                await self.tell_master()
        finally:
            await self.lease.give_up()
            for tasks in (*unfinished, self._tasks):
                await tasks.close()
            await self.datasets.close()
            await asyncio.gather(*(tier.close() for tier in self.tiers))

    async def tell_master(self) -> None:
        """Report now, unless the master is away."""
        if self.lease.master_answers:
            await self.reporter.report_if_possible()

    def _distrust_metadata(self) -> None:
        self.datasets.distrust_all()

    def _report_change(self, block: BlockId, tier: str, held: bool) -> None:
        self.reporter.note_change(block, tier, held)
        self.datasets.note_moved(block)

    async def _follow_config(self) -> None:
        async for config in self._daemon.config.versions():
            self.datasets.configure(config)
            self.tiers.configure(config)

    async def _tend(self, tier: AnyTier) -> None:
        if isinstance(tier, DiskTier):  # left by the last call, so that the slave does not start any later for it
            await self.datasets.restore(tier.recovered)
        if await tier.tend():
            self.datasets.drop_strays()
            tier.drop_if(lambda block: block.dataset == DRAFTS)

    async def _sweep(self) -> None:
        self.transit.sweep()
        self.reader.sweep()
        self.tiers.sweep()
        self.traffic.fold()
        self.traffic.write_off_unread()
        self.datasets.trim_metadata()

    async def _trim(self) -> None:
        trim_heap()
