"""Where on its device a file lies."""

import errno
import fcntl
import struct
from pathlib import Path

_FS_IOC_FIEMAP = 0xC020660B
_FLAG_SYNC = 1
_REQUEST = struct.Struct("=QQIIII")  # start, length, flags, extents mapped, extents wanted, reserved
_EXTENT = struct.Struct("=QQQ32x")  # logical, physical, length


def extents(path: Path, most: int = 64) -> list[tuple[int, int]]:
    """The position and length of the file's first extents. `OSError` if the file system cannot tell."""
    reply = bytearray(_REQUEST.pack(0, 2**64 - 1, _FLAG_SYNC, 0, most, 0)) + bytes(_EXTENT.size * most)
    with path.open("rb") as file:
        fcntl.ioctl(file, _FS_IOC_FIEMAP, reply)
    found = reply[_REQUEST.size :][: _EXTENT.size * _REQUEST.unpack_from(reply)[3]]
    return [(physical, length) for _, physical, length in _EXTENT.iter_unpack(found)]


def position(path: Path) -> int:
    if found := extents(path, 1):
        return found[0][0]
    raise OSError(errno.EOPNOTSUPP, "the file has no position")
