"""What only the C library can tell or do."""

import ctypes
import mmap
import os
import sys

_libc = ctypes.CDLL(None)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_int64]
_libc.mincore.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_char_p]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_MAP_FAILED = ctypes.c_void_p(-1).value
_RESIDENT_BIT = bytes(value & 1 for value in range(256))
# The call has this number on every architecture that Kubernetes runs on.
_OPENAT2, _AT_FDCWD, _RESOLVE_CACHED = 437, -100, 0x20
_OPEN_HOW = (ctypes.c_uint64 * 3)(os.O_RDONLY | os.O_CLOEXEC | os.O_NONBLOCK, 0, _RESOLVE_CACHED)
_libc.syscall.restype = ctypes.c_long
_libc.syscall.argtypes = [ctypes.c_long, ctypes.c_long, ctypes.c_char_p, ctypes.c_void_p, ctypes.c_size_t]


def open_if_cached(path: str) -> int | None:
    """A descriptor to read from, if the kernel finds the file without the device. Always None before Linux 5.12."""
    if sys.platform != "linux":
        return None
    fd: int = _libc.syscall(_OPENAT2, _AT_FDCWD, os.fsencode(path), _OPEN_HOW, ctypes.sizeof(_OPEN_HOW))
    return fd if fd >= 0 else None


def in_page_cache(fd: int, offset: int, length: int) -> bool:
    """Whether reading this part of a file would leave the device alone. The mapping is never touched."""
    length += offset % mmap.PAGESIZE
    address = _libc.mmap(None, length, mmap.PROT_READ, mmap.MAP_SHARED, fd, offset - offset % mmap.PAGESIZE)
    if address == _MAP_FAILED:
        return False
    pages = ctypes.create_string_buffer(-(-length // mmap.PAGESIZE))
    failed = _libc.mincore(address, length, pages)
    _libc.munmap(address, length)
    return not failed and 0 not in pages.raw.translate(_RESIDENT_BIT)


def trim_heap() -> None:
    """Give freed pages in the middle of the heap back to the system, which glibc does not do by itself."""
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)
