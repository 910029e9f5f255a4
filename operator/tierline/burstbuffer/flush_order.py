"""Lets a marker or a commit wait until the writes before it are at the origin, whose direct users would act on it.

Positions come from a hybrid logical clock, so one number orders the writes of all shards, epochs and pools. A marker's
own position lies after the one that it waits for, so no two markers wait on each other.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple, TypeVar

from tierline.burstbuffer.hashing import active
from tierline.burstbuffer.places import Places
from tierline.messages.config import LiveConfig
from tierline.messages.flusher import POSITION, PROGRESS, Progress, Share
from tierline.messages.places import Place
from tierline.rpc.calls import Call
from tierline.rpc.client import RpcClient
from tierline.s3.markers import is_success
from tierline.store import StoreError
from tierline.store.errors import SlowDown

T = TypeVar("T")

WAIT_SECONDS = 20.0
_ASK_SECONDS = 1.0
# How far ahead the clock of a shard that does not answer is taken to be.
_SKEW_SECONDS = 2.0
# A survey has each shard go through its records, which should take no more than this share of the time.
_SURVEY_SHARE = 0.2


def position_at(seconds: float) -> int:
    return int(seconds * 1e6)


class Obstacle(NamedTuple):
    cause: str
    # It is a write that the origin refuses.
    lasting: bool = False


class FlushOrder:
    """For all the pools that have keys in common with a Dataset."""

    def __init__(self, client: RpcClient, config: LiveConfig) -> None:
        self._client, self._config = client, config
        # By Dataset: the survey that has yet to begin, and when one may.
        self._next: dict[str, asyncio.Task[list[tuple[Place, Progress | None]]]] = {}
        self._rest_until: dict[str, float] = {}

    async def position(self, dataset: str) -> int:
        """One that no write lies after which has been acknowledged by now."""
        unheard = position_at(time.time() + _SKEW_SECONDS)
        answers = await self._ask_all(dataset, POSITION)
        return max((unheard if answer is None else answer for _, answer in answers), default=0)

    async def obstacle(self, dataset: str, position: int, marker: str | None) -> Obstacle | None:
        """What is not flushed up to `position`, as far as it concerns that marker; with None, a commit."""
        if not (place := Places.of(self._config.current).by_dataset.get(dataset)):
            return Obstacle(f"there is no Dataset named {dataset}")
        if dataset not in self._next:
            self._next[dataset] = asyncio.create_task(self._survey(dataset))
        folder = "" if marker is None else place.prefix + marker[: marker.rfind("/") + 1]
        # Empty files may come by the thousand, and would be flushed one at a time.
        after_markers = marker is None or is_success(marker)
        found = None
        for other, progress in await asyncio.shield(self._next[dataset]):
            if progress is None:
                found = Obstacle(f"a shard of the pool {other.pool} does not answer")
                continue
            for key, oldest in progress.refused.items():
                if oldest <= position and (other.prefix + key).startswith(folder):
                    return Obstacle(f"s3://{other.dataset}/{key} cannot be flushed", lasting=True)
            waited_for = (progress.data, progress.markers if after_markers else None)
            if any(oldest is not None and oldest <= position for oldest in waited_for):
                found = Obstacle(f"earlier writes to {other.dataset} are still being flushed")
        return found

    async def wait(self, dataset: str, marker: str | None) -> None:
        """For a write that is about to go to the origin itself."""
        position = await self.position(dataset)
        await until_clear(lambda: self.obstacle(dataset, position, marker))

    async def _survey(self, dataset: str) -> list[tuple[Place, Progress | None]]:
        await asyncio.sleep(max(0, self._rest_until.get(dataset, 0) - time.monotonic()))
        del self._next[dataset]
        began = time.monotonic()
        answers = await self._ask_all(dataset, PROGRESS)
        self._rest_until[dataset] = began + min((time.monotonic() - began) / _SURVEY_SHARE, _ASK_SECONDS)
        return answers

    async def _ask_all(self, dataset: str, method: Call[Share, T]) -> list[tuple[Place, T | None]]:
        async def ask(place: Place, ordinal: int) -> tuple[Place, T | None]:
            pool = config.pools[place.pool]
            share = Share(pool.layout.epoch, ordinal, place.dataset, places.view(place.dataset))
            try:
                return place, await self._client.call(pool.shards[ordinal].flusher, method, share, _ASK_SECONDS)
            except StoreError:
                return place, None

        config = self._config.current
        places = Places.of(config)
        shards = ((place, at) for place in places.around(dataset) for at in active(config.pools[place.pool].layout))
        return await asyncio.gather(*(ask(place, ordinal) for place, ordinal in shards))


async def until_clear(obstacle: Callable[[], Awaitable[Obstacle | None]]) -> None:
    deadline, pause = time.monotonic() + WAIT_SECONDS, 0.005
    while found := await obstacle():
        if time.monotonic() > deadline:
            raise SlowDown(f"the write was not sent, since it must reach the origin after earlier ones: {found.cause}")
        await asyncio.sleep(pause := min(pause * 2, 0.25))
