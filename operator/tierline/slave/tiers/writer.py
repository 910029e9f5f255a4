"""The threads that change a disk tier's folder."""

import asyncio
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from tierline.bulk_threads import bulk_threads

Result = TypeVar("Result")

_SIDE_BY_SIDE = 8


class Writer:
    """Changes begin in the order in which they are given, so a file is gone before its room is used again."""

    def __init__(self, name: str) -> None:
        self._thread = bulk_threads(1, f"{name}-change")
        self._helpers = bulk_threads(_SIDE_BY_SIDE, f"{name}-write")
        self._overlapping: deque[Future[None]] = deque()

    def submit(self, change: Callable[[], Result], alone: bool = True) -> Future[Result]:
        """It ends before the next begins. If `alone`, it also waits for the writes that overlap."""

        def run() -> Result:
            while alone and self._overlapping:
                wait([self._overlapping.popleft()])
            return change()

        return self._thread.submit(run)

    async def run(self, change: Callable[[], Result], alone: bool = True) -> Result:
        return await asyncio.wrap_future(self.submit(change, alone))

    async def overlap(self, write: Callable[[], None]) -> None:
        """Later changes may begin meanwhile: filling the page cache takes more than one core."""

        def begin() -> Future[None]:
            if len(self._overlapping) == _SIDE_BY_SIDE:
                wait([self._overlapping.popleft()])
            self._overlapping.append(job := self._helpers.submit(write))
            return job

        await asyncio.shield(asyncio.wrap_future(await self.run(begin, alone=False)))

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._helpers.shutdown(wait=False)
