"""An origin's own clock, by which a write that somebody else made there is told to be later than the pool's."""

import asyncio
import os
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from tierline.messages.config import DatasetConfig
from tierline.origin.s3.http import Query, SignedClient
from tierline.s3.headers import parse_date
from tierline.store import ObjectInfo, StoreError

# A reading is cut to whole seconds, and an origin's servers do not agree exactly.
_MARGIN_SECONDS = 2.0
_DRIFT = 1.0001
_READ_EVERY_SECONDS = 600.0
_RETRY_SECONDS = 5.0
_TIMEOUT = 10.0
_FIRST_WAIT_SECONDS = 2.0


class OriginClock:
    def __init__(self) -> None:
        # What it showed, and a moment here that was no later.
        self._reading: tuple[float, float] | None = None
        self._due = 0.0
        self._tried = asyncio.Event()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    async def until_tried(self) -> None:
        """The first writes give it a moment, since those without a time replace whatever they find."""
        if not self._tried.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(self._tried.wait(), _FIRST_WAIT_SECONDS)
            self._tried.set()

    def latest(self) -> float | None:
        """It shows no later time than this now. None if it has not been read."""
        if not self._reading:
            return None
        shown, asked = self._reading
        return shown + (time.monotonic() - asked) * _DRIFT + _MARGIN_SECONDS

    async def read(self, dataset: DatasetConfig) -> None:
        asked = time.monotonic()
        self._due = asked + _TIMEOUT + _RETRY_SECONDS
        try:
            async with asyncio.timeout(_TIMEOUT):
                shown = await (
                    _date_of(dataset) if dataset.spec.origin.s3 else asyncio.to_thread(_new_files_time, dataset)
                )
        except (StoreError, OSError):
            self._due = time.monotonic() + _RETRY_SECONDS
            return
        finally:
            self._tried.set()
        self._due = asked + _READ_EVERY_SECONDS
        self._reading = None if shown is None else (shown, asked)

    async def is_later(self, dataset: DatasetConfig, found: ObjectInfo, than: float) -> bool:
        """Whether `found` was surely written after that time. A writer may have given a file any time it liked."""
        if not than < found.modified <= (self.latest() or 0):
            return False
        if dataset.spec.origin.s3:
            return True
        try:
            return (await asyncio.to_thread(os.lstat, _folder_of(dataset) / found.key)).st_ctime > than
        except OSError:
            return False


async def _date_of(dataset: DatasetConfig) -> float | None:
    client = SignedClient(dataset)
    try:
        query = Query("GET", parameters={"list-type": "2", "prefix": client.spec.prefix, "max-keys": "1"})
        return parse_date((await client.ask(query)).headers.get("Date", ""))
    finally:
        await client.close()


def _new_files_time(dataset: DatasetConfig) -> float:
    """On NFS that is the server's time."""
    with tempfile.TemporaryFile(prefix=".tierline-clock-", dir=_folder_of(dataset)) as file:
        return os.fstat(file.fileno()).st_ctime


def _folder_of(dataset: DatasetConfig) -> Path:
    origin = dataset.spec.origin
    return Path(dataset.root or origin.path or "", origin.pvc.sub_path if origin.pvc else "")
