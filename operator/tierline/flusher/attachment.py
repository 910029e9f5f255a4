"""For which Datasets a shard may buffer: those that every slave is known to route to it (see `master.attachments`)."""

import asyncio
import time
from collections.abc import Callable, Collection
from contextlib import suppress

from tierline.burstbuffer.places import Places
from tierline.messages.places import ATTACH, Attach, Attachment
from tierline.runtime.daemon import Daemon
from tierline.store import StoreError

_REPEAT_SECONDS = 1.0
_RETRY_SECONDS = 0.1
# The first writes wait this long for the slaves, before they wait for the origin instead.
_WAIT_SECONDS = 2.0


class Attachments:
    def __init__(
        self,
        daemon: Daemon,
        pool: str,
        ordinal: int,
        wanted: Callable[[], list[str]],
        held: Callable[[], Collection[str]],
    ) -> None:
        """`wanted` are the Datasets for which the shard would buffer, and `held` those of which it has records."""
        self._daemon, self._pool, self._ordinal, self._wanted, self._held = daemon, pool, ordinal, wanted, held
        # Views of Datasets that are wanted: what is in the way of each, if anything, and until when writes wait.
        self._obstacles: dict[str, str] = {}
        self._wait_until: dict[str, float] = {}
        self._changed = asyncio.Event()

    def obstacle(self, dataset: str) -> str:
        """Empty once the Dataset is attached."""
        return self._obstacles.get(self._view(dataset), "the cache-master has not been asked yet")

    async def is_attached(self, dataset: str) -> bool:
        while self.obstacle(dataset):
            if time.monotonic() > self._wait_until.setdefault(self._view(dataset), time.monotonic() + _WAIT_SECONDS):
                return False
            await asyncio.sleep(0.02)
        return True

    async def follow_config(self) -> None:
        """Slaves may stop routing here as soon as a Dataset is not wanted, so it must then be attached anew."""
        async for _ in self._daemon.config.versions():
            views = set(map(self._view, self._wanted()))
            self._obstacles = {view: obstacle for view, obstacle in self._obstacles.items() if view in views}
            self._wait_until = {view: until for view, until in self._wait_until.items() if view in views}
            self._changed.set()

    async def keep_telling(self) -> None:
        while True:
            self._changed.clear()
            pause = _REPEAT_SECONDS if await self._tell() else _RETRY_SECONDS
            with suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), pause)

    async def _tell(self) -> bool:
        """Whether all that is wanted is attached."""
        config, wanted = self._daemon.config.current, self._wanted()
        places, waiting = Places.of(config), [name for name in wanted if self.obstacle(name)]
        names = {*wanted, *self._held()}
        claims = [place for place in places.pooled if place.pool == self._pool and place.dataset in names]
        asked = [Attachment(places.by_dataset[name], places.around(name)) for name in waiting]
        if not config.master:
            return False
        try:
            request = Attach(self._pool, self._ordinal, claims, asked)
            answers = await self._daemon.client.call(config.master, ATTACH, request, _REPEAT_SECONDS)
        except StoreError:
            answers = ["the cache-master does not answer"] * len(waiting)
        if config is self._daemon.config.current:
            self._obstacles |= zip(map(places.view, waiting), answers, strict=True)
        return not waiting

    def _view(self, dataset: str) -> str:
        return Places.of(self._daemon.config.current).view(dataset)
