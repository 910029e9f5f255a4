"""Collects cycles by the clock, in place of Python's count of allocations.

Python collects in full after every few pages of a listing, since it reckons the cost by the objects that it tracks. The
slave's are few, but its tables have millions of entries to walk.
"""

import asyncio
import gc
import time

_YOUNG_SECONDS = 0.25
_FULL_SECONDS = 5.0
# Full collections take at most this share of the time.
_FULL_SHARE = 0.005


async def collect_garbage() -> None:
    before, full_at = gc.get_threshold(), time.monotonic() + _FULL_SECONDS
    gc.set_threshold(50_000, 10, 2**30)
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
        gc.set_threshold(*before)
