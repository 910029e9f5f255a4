"""Memory settings for a process through which bodies stream."""

import ctypes
import gc

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def keep_freed_chunks() -> None:
    """By default glibc hands each freed chunk back to the system, and the next must be faulted in and zeroed."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 2 * 1024 * 1024)
        mallopt(_M_TRIM_THRESHOLD, 16 * 1024 * 1024)


def tune_for_streaming() -> None:
    keep_freed_chunks()
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
    # Or the imported libraries are walked at every full collection, and the writes under way at every small one.
    gc.freeze()
    gc.set_threshold(10_000, 10, 10)
