"""Threads that move whole blocks."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress


def bulk_threads(count: int, name: str) -> ThreadPoolExecutor:
    """Once woken, such a thread does not push aside the one that woke it, which may still hold Python's lock."""
    return ThreadPoolExecutor(count, name, _run_as_batch)


def _run_as_batch() -> None:
    with suppress(OSError, AttributeError):  # a sandbox may refuse, and only Linux has it
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
