"""Carries a change out once, however often a mount sends it."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar, cast

from tierline.bounded_map import BoundedMap
from tierline.runtime.tasks import Tasks
from tierline.s3.file_messages import AnyChange
from tierline.store import StoreError
from tierline.store.files import Entry

T = TypeVar("T")

_REMEMBERED = 4096


class Progress:
    """The steps of one change that are done. After a failure the next attempt goes on from there."""

    def __init__(self) -> None:
        self.task: asyncio.Task[Entry | None] | None = None
        self._done: dict[str, object] = {}

    async def once(self, step: str, work: Callable[[], Awaitable[T]]) -> T:
        if step not in self._done:
            self._done[step] = await work()
        return cast(T, self._done[step])


class Attempts:
    def __init__(self, tasks: Tasks) -> None:
        self._tasks = tasks
        self._changes: BoundedMap[tuple[str, AnyChange], Progress] = BoundedMap(_REMEMBERED)

    async def run(
        self, bucket: str, change: AnyChange, attempt: Callable[[Progress], Coroutine[Any, Any, Entry | None]]
    ) -> Entry | None:
        """It goes on if the client hangs up."""
        progress = self._changes.get((bucket, change)) or Progress()
        if change.id:
            self._changes.put((bucket, change), progress)
        if not progress.task or _may_pass(progress.task):
            progress.task = self._tasks.spawn(attempt(progress))
        return await asyncio.shield(progress.task)


def _may_pass(task: asyncio.Task[Entry | None]) -> bool:
    error = task.exception() if task.done() and not task.cancelled() else None
    return isinstance(error, StoreError) and error.status >= 500
