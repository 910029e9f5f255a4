"""Who may use a file. A draft is made elsewhere, so it has to be given what a write in place would have left."""

import errno
import os
import stat
from contextlib import suppress

from tierline.origin.files.tree import open_file
from tierline.store.errors import AccessDenied

_ACL, _DEFAULT_ACL, _NFS4_ACL = "system.posix_acl_access", "system.posix_acl_default", "system.nfs4_acl"
_NO_ACL = (errno.ENODATA, errno.ENOTSUP)
# A file never runs as the cache's user. A write in place would clear these too.
SET_ID = stat.S_ISUID | stat.S_ISGID

# It cannot be read without setting it, so that is done once, before any thread writes.
_UMASK = os.umask(0o077)
os.umask(_UMASK)


def inherit(fd: int, folder: int, mode: int | None) -> None:
    """As for a file made in that folder."""
    parent = os.fstat(folder)
    strange_group = parent.st_mode & stat.S_ISGID and not _set_group(fd, parent.st_gid)
    if acl := _get(folder, _DEFAULT_ACL):
        os.setxattr(fd, _ACL, acl)
        default_mode = os.fstat(fd).st_mode & 0o666
    else:
        _set(fd, _ACL, None)
        default_mode = 0o666 & ~_UMASK
    mode = default_mode if mode is None else mode
    # Only a member can give a file the folder's group. Another group gets no more than everyone does.
    _set_mode(fd, mode & (~0o070 | mode << 3) if strange_group else mode)


def keep(fd: int, folder: int, name: str, old: os.stat_result, mode: int | None) -> None:
    """As for a rewrite of that file. It fails rather than change who may read it."""
    with open_file(folder, name) as file:
        acls = {kind: _get(file.fileno(), kind) for kind in (_ACL, _NFS4_ACL)}
    group_matters = acls[_ACL] or (old.st_mode >> 3 ^ old.st_mode) & 0o7
    if not _set_group(fd, old.st_gid) and group_matters:
        raise AccessDenied(f"a rewrite of {name} would lose its group, {old.st_gid}, which the cache's user is not in")
    for kind, acl in acls.items():
        _set(fd, kind, acl)
    _set_mode(fd, stat.S_IMODE(old.st_mode) if mode is None else mode)
    if os.fstat(fd).st_uid != old.st_uid:
        with suppress(PermissionError):  # only root can
            os.fchown(fd, old.st_uid, -1)


def hide_like(fd: int, model: os.stat_result) -> None:
    """Close one of Tierline's own files or folders to those who cannot read what it describes."""
    reads = 0o1 if stat.S_ISDIR(model.st_mode) else 0o4
    if not model.st_mode & reads:
        shared = model.st_mode & reads << 3 and _set_group(fd, model.st_gid)
        _set_mode(fd, stat.S_IMODE(os.fstat(fd).st_mode) & (0o770 if shared else 0o700))


def fingerprint(folder: int) -> bytes:
    """It changes when the folder is replaced, or given to others."""
    status = os.fstat(folder)
    acls = [_get(folder, kind) for kind in (_ACL, _DEFAULT_ACL, _NFS4_ACL)]
    return repr((status.st_ino, status.st_mode, status.st_uid, status.st_gid, acls)).encode()


def _set_mode(fd: int, mode: int) -> None:
    if stat.S_IMODE(os.fstat(fd).st_mode) != (mode := mode & ~SET_ID):
        os.fchmod(fd, mode)


def _set_group(fd: int, group: int) -> bool:
    try:
        if os.fstat(fd).st_gid != group:
            os.fchown(fd, -1, group)
    except PermissionError:
        return False
    return True


def _get(fd: int, kind: str) -> bytes | None:
    try:
        return os.getxattr(fd, kind) if hasattr(os, "getxattr") else None
    except OSError as error:
        if error.errno not in _NO_ACL:
            raise
        return None


def _set(fd: int, kind: str, acl: bytes | None) -> None:
    if acl == _get(fd, kind):
        return
    if acl:
        os.setxattr(fd, kind, acl)
    else:
        os.removexattr(fd, kind)
