"""Settings of the allocator and the garbage collector, for the processes that carry data."""

import asyncio
import ctypes
import gc
import time

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_YOUNG_SECONDS, _FULL_SECONDS = 0.25, 5.0
# Full collections take at most this share of the time.
_FULL_SHARE = 0.005


def keep_freed_chunks() -> None:
    """By default glibc hands each freed chunk back to the system, and the next must be faulted in and zeroed."""
    _mallopt(_M_MMAP_THRESHOLD, 2 * 1024 * 1024)
    _mallopt(_M_TRIM_THRESHOLD, 16 * 1024 * 1024)


def use_one_arena() -> None:
    """By default each thread has a heap of its own, and keeps the most that it ever needed."""
    _mallopt(_M_ARENA_MAX, 1)


def tune_for_streaming() -> None:
    keep_freed_chunks()
    use_one_arena()
    # Or the imported libraries are walked at every full collection, and the writes under way at every small one.
    gc.freeze()
    gc.set_threshold(10_000, 10, 10)


async def collect_by_the_clock() -> None:
    """For a process with tables of millions of entries, which are slow to walk.

    Python reckons that cost by the few objects that it tracks, and would collect in full every few pages of a listing.
    """
    before, full_at = gc.get_threshold(), time.monotonic() + _FULL_SECONDS
    gc.set_threshold(50_000, 10, 2**30)
    gc.freeze()  # the imported libraries
    try:
        while True:
            await asyncio.sleep(_YOUNG_SECONDS)
            if time.monotonic() < full_at:
                gc.collect(1)
            else:
                began = time.thread_time()
                gc.collect()
                full_at = time.monotonic() + max(_FULL_SECONDS, (time.thread_time() - began) / _FULL_SHARE)
    finally:
        gc.unfreeze()
        gc.set_threshold(*before)


def _mallopt(option: int, value: int) -> None:
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(option, value)
