"""The origins of a pool's Datasets, and what each is known to do with a write, before one is acknowledged."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import suppress

from tierline.burstbuffer.dataset_drain import destination
from tierline.burstbuffer.places import Places
from tierline.flusher.journal.local import Journal
from tierline.flusher.origin_clock import OriginClock
from tierline.messages.config import DatasetConfig, LiveConfig
from tierline.messages.flusher import Record
from tierline.origin import Origin, location_of, open_origin
from tierline.origin.base import Traits
from tierline.runtime.tasks import Tasks
from tierline.store import ObjectInfo, StoreError
from tierline.store.errors import ServiceUnavailable

log = logging.getLogger(__name__)

# What follows a location in the verdicts, for each of the `Traits`. These are stored in the journals.
_SUFFIXES = {name: f" {name}" for name in Traits._fields} | {"put_etags": "", "multipart_etags": " multipart"}
_PROBE_WAIT_SECONDS = 5.0
_PROBE_AGAIN_SECONDS = 2.0
# How long requests under way may go on using an origin that was replaced.
_RETIREMENT_SECONDS = 60.0


class Origins:
    def __init__(self, config: LiveConfig, pool: str, ordinal: int, journal: Journal) -> None:
        self._config, self._pool, self._ordinal, self._journal = config, pool, ordinal, journal
        self._open: dict[str, tuple[DatasetConfig, str, Origin]] = {}
        self._clocks: dict[str, OriginClock] = {}
        self._tasks = Tasks()
        self._probes: dict[str, asyncio.Task[None]] = {}
        self._failures: dict[str, tuple[float, str]] = {}
        # By location. It is kept in the journal, so that writes are buffered after a restart during an outage.
        self.verdicts = dict(journal.identity.foreseeable)
        # The same for locations of which all is known, since each write asks three times.
        self._probed: dict[str, Traits] = {}

    async def close(self) -> None:
        for probe in self._probes.values():
            probe.cancel()
        await asyncio.gather(*self._probes.values(), return_exceptions=True)
        await self._tasks.close()
        for _, _, origin in self._open.values():
            await origin.close()

    def retire_unused(self) -> None:
        for name in [name for name in self._open if not self.has(name)]:
            self._retire(self._open.pop(name)[2])
        used = {location_of(one) for one in self._config.current.datasets.values()}
        self._clocks = {location: clock for location, clock in self._clocks.items() if location in used}

    def accepting(self) -> list[str]:
        return [name for name in self._config.current.datasets if self.accepts(name)]

    def accepts(self, name: str) -> bool:
        config = self._config.current
        dataset, pool = config.datasets.get(name), config.pools.get(self._pool)
        if not (dataset and pool) or dataset.closing or dataset.problem or pool.closing:
            return False
        return dataset.spec.burst_buffer_pool == self._pool and dataset.spec.access == "ReadWrite"

    def has(self, name: str) -> bool:
        dataset = self._config.current.datasets.get(name)
        return dataset is not None and dataset.spec.burst_buffer_pool == self._pool

    def check(self, name: str) -> DatasetConfig:
        if not self.has(name):
            raise ServiceUnavailable(f"the pool {self._pool} has no Dataset {name}")
        return self._config.current.datasets[name]

    def agrees(self, dataset: str, view: str) -> bool:
        return view == Places.of(self._config.current).view(dataset)

    def confirm(self, dataset: str, view: str) -> None:
        """A request names its key by its sender's view, so this comes just before its destination is chosen."""
        self.check(dataset)
        if not self.agrees(dataset, view):
            raise ServiceUnavailable(f"shard {self._ordinal} of {self._pool} has another configuration of {dataset}")

    def get(self, name: str) -> Origin:
        dataset = self.check(name)
        known, location, origin = self._open.get(name, (None, "", None))
        if origin and known is dataset:
            return origin
        # What keeps a Dataset from being served need not keep it from being flushed.
        usable = dataset.model_copy(update={"problem": None}) if dataset.has_access else dataset
        if origin and location == location_of(dataset):
            origin.reconfigure(usable)
        else:
            former, origin = origin, open_origin(usable)
            if former:
                self._retire(former)
        self._open[name] = dataset, location_of(dataset), origin
        return origin

    def destination(self, name: str) -> str:
        return destination(self.check(name))

    def of(self, record: Record) -> Origin:
        """A configuration may be stale, as a mounted Secret is after a restart."""
        if record.destination not in ("", self.destination(record.dataset)):
            raise ServiceUnavailable(f"it was written for {record.destination}, where its Dataset does not point now")
        return self.get(record.dataset)

    def clock(self, name: str) -> OriginClock:
        location = location_of(self.check(name))
        return self._clocks.get(location) or self._clocks.setdefault(location, OriginClock())

    def read_clock(self, name: str) -> None:
        if (clock := self.clock(name)).is_due:
            self._tasks.spawn(clock.read(self.check(name)))

    async def is_foreign_and_later(self, record: Record, found: ObjectInfo | None) -> bool:
        """Dropping the pool's own write wrongly is the worse fault, so any doubt makes this false."""
        ours = (record.info.etag if record.info else None, *record.supersedes)
        if not found or record.origin_time is None or found.etag in ours or record.key.endswith("/"):
            return False
        clock, dataset = self.clock(record.dataset), self.check(record.dataset)
        if clock.latest() is None:  # as after a restart
            await clock.read(dataset)
        return await clock.is_later(dataset, found, record.origin_time)

    def objection(self, name: str) -> str | None:
        """Why the Dataset's writes cannot be buffered, as far as its origin goes."""
        location = location_of(self.check(name))
        if location not in self.verdicts:
            return f"the origin of {name} has not been tried yet" + self._failures.get(location, (0, ""))[1]
        traits = self.traits(name)
        if traits.put_etags and traits.multipart_etags:
            return None
        which = "multipart " if traits.put_etags else ""
        return f"the {which}ETags that the origin of {name} gives cannot be foreseen"

    def traits(self, name: str) -> Traits:
        """What is not known yet counts as false."""
        location = location_of(self.check(name))
        return Traits(**{trait: self.verdicts.get(location + end, False) for trait, end in _SUFFIXES.items()})

    async def probed_traits(self, name: str) -> Traits:
        """The same, after a short wait for the probe if nothing is known."""
        if traits := self._probed.get(location := location_of(self.check(name))):
            return traits
        if self._knows_all(location):
            return self._probed.setdefault(location, self.traits(name))
        if (probe := self.probe(name)) and location not in self.verdicts:
            await asyncio.wait([probe], timeout=_PROBE_WAIT_SECONDS)
        return self.traits(name)

    def probe(self, name: str) -> asyncio.Task[None] | None:
        """Start finding out, unless all is known or it has just failed."""
        location = location_of(self.check(name))
        if self._knows_all(location) or asyncio.get_running_loop().time() < self._failures.get(location, (0, ""))[0]:
            return None
        if location not in self._probes or self._probes[location].done():
            self._probes[location] = asyncio.create_task(self._probe(name, location))
        return self._probes[location]

    async def learn(self, verdicts: Mapping[str, bool]) -> None:
        """One sighting that an origin lacks a trait outweighs any number of the opposite."""
        for location, verdict in verdicts.items():
            self.verdicts[location] = verdict and self.verdicts.get(location, True)
        self._probed.clear()
        with suppress(StoreError):
            await self._journal.note(foreseeable=dict(self.verdicts))

    async def distrust(self, name: str, trait: str) -> None:
        log.error("a flush showed that the origin of %s lacks %s; such writes now wait for it", name, trait)
        await self.learn({location_of(self.check(name)) + _SUFFIXES[trait]: False})

    def _retire(self, origin: Origin) -> None:
        async def close() -> None:
            with suppress(asyncio.CancelledError):  # the shard is stopping, so close it now
                await asyncio.sleep(_RETIREMENT_SECONDS)
            await origin.close()

        self._tasks.spawn(close())

    def _knows_all(self, location: str) -> bool:
        return all(location + end in self.verdicts for end in _SUFFIXES.values())

    async def _probe(self, name: str, location: str) -> None:
        try:
            traits = await self.get(name).probe(f"{self._pool}-{self._ordinal}")
            await self.learn({location + _SUFFIXES[trait]: verdict for trait, verdict in traits._asdict().items()})
        except StoreError as error:
            # A refusal will not clear as soon as an outage may, and each try is a write.
            pause = _PROBE_AGAIN_SECONDS * (1 if error.status >= 500 else 15)
            self._failures[location] = asyncio.get_running_loop().time() + pause, f": {error}"
