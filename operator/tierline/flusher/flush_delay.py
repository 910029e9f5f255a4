"""Holds flushes back for a few seconds while a burst of writes, for which a job is waiting, is short of CPU time.

It changes when a flush begins and nothing else, and no lock of a key is held meanwhile.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# Well below the age at which an unflushed write holds up a drain.
MAX_DELAY_SECONDS = 5.0
SAMPLE_SECONDS = 0.25
# What a journal takes between two samples of a burst: either is enough.
_BURST_BYTES, _BURST_RECORDS = 1024 * 1024, 16
# Holding flushes back frees the CPU, so a shortage is remembered for this long.
_SHORTAGE_SECONDS = 2.0


class Usage(NamedTuple):
    """Running totals: seconds that have passed, that this thread has run and that it has waited for a CPU."""

    elapsed: float
    running: float
    waiting: float


def thread_usage() -> Usage:
    try:
        waiting = int(Path("/proc/thread-self/schedstat").read_bytes().split()[1]) / 1e9
    except OSError:  # only Linux tells
        waiting = 0.0
    return Usage(time.monotonic(), time.thread_time(), waiting)


class FlushDelay:
    def __init__(self, usage: Callable[[], Usage] = thread_usage) -> None:
        self._usage, self._used = usage, usage()
        self._bytes = self._records = self._read_back = 0
        self._short_until, self._was_burst = 0.0, False
        self._free = asyncio.Event()
        self._free.set()

    def note_read(self, size: int) -> None:
        """An unflushed object is about to be read. A job waits for that too, so it prolongs a delay but begins none."""
        self._read_back += size

    def sample(self, taken_bytes: int, taken_records: int, can_wait: bool) -> None:
        """Called every `SAMPLE_SECONDS`, with the journal's running totals."""
        used = self._usage()
        elapsed, running, waiting = (now - before for now, before in zip(used, self._used, strict=True))
        burst = taken_bytes - self._bytes >= _BURST_BYTES or taken_records - self._records >= _BURST_RECORDS
        burst = burst or (self._read_back >= _BURST_BYTES and not self._free.is_set())
        self._used, self._bytes, self._records, self._read_back = used, taken_bytes, taken_records, 0
        # It queues for a core, or it nearly fills the one that a loop can use.
        if burst and (waiting > running / 2 or running > 0.8 * elapsed):
            self._short_until = used.elapsed + _SHORTAGE_SECONDS
        # One quiet sample may be only a slow sync.
        going_on, self._was_burst = burst or self._was_burst, burst
        if going_on and can_wait and used.elapsed < self._short_until:
            self._free.clear()
        else:
            self._free.set()

    async def wait(self, since: float) -> None:
        """Until a key may be flushed whose origin has been behind since then, by the wall clock."""
        if not self._free.is_set() and (age := max(0, time.time() - since)) < MAX_DELAY_SECONDS:
            with suppress(TimeoutError):
                async with asyncio.timeout(MAX_DELAY_SECONDS - age):
                    await self._free.wait()
