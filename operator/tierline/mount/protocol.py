"""The messages of /dev/fuse, as <linux/fuse.h> lays them out. A layout of a request stops at its last field in use."""

from enum import IntEnum
from struct import Struct
from typing import NamedTuple

MAJOR, MINOR = 7, 31
# Linux 4.20. Every layout here is the same from then on, so a server needs to know nothing of an earlier INIT.
OLDEST_MINOR = 28
ROOT = 1
MAX_TRANSFER = 1024 * 1024
MAX_REQUEST = MAX_TRANSFER + 4096
MAX_NAME = 255
# Set in the number of a request that an earlier server took and did not answer.
RESENT = 1 << 63


class Op(IntEnum):
    LOOKUP = 1
    FORGET = 2
    GETATTR = 3
    SETATTR = 4
    READLINK = 5
    SYMLINK = 6
    MKNOD = 8
    MKDIR = 9
    UNLINK = 10
    RMDIR = 11
    RENAME = 12
    LINK = 13
    OPEN = 14
    READ = 15
    WRITE = 16
    STATFS = 17
    RELEASE = 18
    FSYNC = 20
    FLUSH = 25
    INIT = 26
    OPENDIR = 27
    RELEASEDIR = 29
    FSYNCDIR = 30
    GETLK = 31
    SETLK = 32
    SETLKW = 33
    ACCESS = 34
    CREATE = 35
    INTERRUPT = 36
    DESTROY = 38
    BATCH_FORGET = 42
    READDIRPLUS = 44
    RENAME2 = 45


class Head(NamedTuple):
    op: int
    unique: int
    node: int
    uid: int
    gid: int


NOTIFY_INVAL_INODE, NOTIFY_STORE, NOTIFY_RESEND = 2, 4, 7

ASYNC_READ, POSIX_LOCKS, ATOMIC_O_TRUNC, BIG_WRITES, FLOCK_LOCKS = 1 << 0, 1 << 1, 1 << 3, 1 << 5, 1 << 10
DO_READDIRPLUS, PARALLEL_DIROPS, MAX_PAGES, INIT_EXT = 1 << 13, 1 << 18, 1 << 22, 1 << 30
# In the second word of flags, which INIT_EXT announces.
DIRECT_IO_ALLOW_MMAP = 1 << 4

FOPEN_DIRECT_IO, FOPEN_KEEP_CACHE, FOPEN_NOFLUSH = 1 << 0, 1 << 1, 1 << 5
FATTR_MODE, FATTR_UID, FATTR_GID, FATTR_SIZE, FATTR_MTIME, FATTR_FH = 1 << 0, 1 << 1, 1 << 2, 1 << 3, 1 << 5, 1 << 6
FATTR_MTIME_NOW = 1 << 8
WRITE_CACHE, WRITE_LOCKOWNER = 1 << 0, 1 << 1
LK_FLOCK = 1
RENAME_NOREPLACE = 1

IN_HEADER = Struct("=4xIQQII8x")  # a `Head`
INIT_IN = Struct("=IIII")  # major, minor, max_readahead, flags
U32, U64 = Struct("=I"), Struct("=Q")
# valid, handle, size, mtime's seconds and nanoseconds, mode, user, group
SETATTR_IN = Struct("=I4xQQ16xq12xI4xI4xII")
IO_IN = Struct("=QQIIQI4x")  # handle, offset, size, the request's flags, lock owner, the file's flags
FLUSH_IN = Struct("=Q8xQ")  # handle, lock owner
LK_IN = Struct("=QQQQIII")  # handle, owner, first byte, last byte, type, process, flags
RENAME2_IN = Struct("=QI4x")  # new folder, flags
MKDIR_IN = Struct("=I4x")  # mode
MKNOD_IN = Struct("=I12x")  # mode
CREATE_IN = Struct("=II8x")  # flags, mode

OUT_HEADER = Struct("=IiQ")  # length, -errno or a notification's code, number
# major, minor, max_readahead, flags, max_background, congestion_threshold, max_write, time_gran, max_pages, flags2
INIT_OUT = Struct("=IIIIHHIIH2xI28x")
# inode number, size, blocks, three times, their nanoseconds, mode, links, user, group, block size
ATTR = Struct("=QQQqqqIIIIIII4xI4x")
ENTRY_OUT = Struct("=Q8xQQII")  # node, seconds for the name and for the attributes, and their nanoseconds
ATTR_OUT = Struct("=QI4x")  # seconds, nanoseconds
OPEN_OUT = Struct("=QI4x")  # handle, flags
WRITE_OUT = Struct("=I4x")
LK_OUT = Struct("=QQII")  # first byte, last byte, type, process
STATFS_OUT = Struct("=QQQQQIII28x")  # blocks, free, available, files, free files, block size, name length, fragment
DIRENT = Struct("=QQII")  # inode number, the next offset, the name's length, type
INVAL_INODE_OUT = Struct("=Qqq")  # node, offset, length (0 for all the rest)
STORE_OUT = Struct("=QQI4x")  # node, offset, length
