"""Objects seen as files: their kinds, modes and times, in the metadata that s3fs-fuse and rclone use."""

import errno
import re
import stat
from typing import Literal

from msgspec import Struct

from tierline.store.errors import StoreError
from tierline.store.objects import Attributes, ObjectInfo

MODE, MTIME = "x-amz-meta-mode", "x-amz-meta-mtime"
# Names the write that made an object, so that a writer who lost the reply can tell that it landed.
MARK = "x-amz-meta-tierline-write"
# Some origins, such as SeaweedFS, keep only the type of a folder's marker. So its parameters repeat the mode and time.
FOLDER_TYPE: Attributes = {"content-type": "application/x-directory"}
MAX_TARGET = 4095
_SECOND = 10**9
_match_mode = re.compile(r"(0[0-7]{0,7})|[1-9][0-9]{0,5}").fullmatch
_match_time = re.compile(r"(-?)([0-9]{1,10})(?:\.([0-9]{1,30}))?").fullmatch

Kind = Literal["file", "folder", "link"]


class FileExists(StoreError, status=409): ...


class NotEmpty(StoreError, status=409): ...


class IsAFolder(StoreError, status=409): ...


class NotAFolder(StoreError, status=409): ...


class CrossDevice(StoreError, status=409):
    """It cannot be done in one step, and nothing was done."""


class NotPermitted(StoreError, status=403): ...


ERRORS: dict[int, str] = {
    errno.ENOENT: "NoSuchKey",
    errno.EEXIST: FileExists.code,
    errno.ENOTEMPTY: NotEmpty.code,
    errno.EISDIR: IsAFolder.code,
    errno.ENOTDIR: NotAFolder.code,
    errno.EXDEV: CrossDevice.code,
    errno.EPERM: NotPermitted.code,
    errno.ESTALE: "PreconditionFailed",
}


def errno_of(error: StoreError) -> int | None:
    return next((number for number, code in ERRORS.items() if code == error.code), None)


class Entry(Struct, frozen=True, omit_defaults=True):
    """A name in a folder. A folder's key has no last slash."""

    key: str
    kind: Kind
    size: int = 0
    etag: str = ""
    mtime_ns: int = 0
    # The permission bits, if any are stored.
    mode: int | None = None
    target: str = ""
    attributes: Attributes = {}
    # S3's listings carry no metadata, so a "file" in one may be a link, and may have a mode and another time.
    complete: bool = True
    links: int = 1

    @property
    def listed_as(self) -> str:
        """Where S3 sorts it."""
        return self.key + "/" if self.kind == "folder" else self.key


class Entries(Struct, frozen=True):
    """Part of a folder. The next part lies after `last`, which is None at the end."""

    entries: list[Entry]
    last: str | None = None


def mode_in(attributes: Attributes) -> int | None:
    """With the file's type, if that is given. s3fs-fuse writes it in decimal, and rclone in octal after a zero."""
    match = _match_mode(_stated(attributes, MODE))
    return int(match[0], 8 if match[1] else 10) & 0o177777 if match else None


def mtime_in(attributes: Attributes) -> int | None:
    if not (match := _match_time(_stated(attributes, MTIME))):
        return None
    size = int(match[2]) * _SECOND + int((match[3] or "")[:9].ljust(9, "0"))
    return None if size >= 2**63 else -size if match[1] else size


def with_stat(attributes: Attributes, mode: int | None, mtime_ns: int | None) -> Attributes:
    """With exactly this `st_mode` and time. None leaves one out."""
    result = {name: value for name, value in attributes.items() if name not in (MODE, MTIME)}
    if mode is not None:
        result[MODE] = str(mode)
    if mtime_ns is not None:
        seconds, rest = divmod(abs(mtime_ns), _SECOND)
        result[MTIME] = f"{'-' * (mtime_ns < 0)}{seconds}.{rest:09}"
    if _is_folder_type(result):
        repeated = (f"{name}={result[name]}" for name in (MODE, MTIME) if name in result)
        result["content-type"] = "; ".join([FOLDER_TYPE["content-type"], *repeated])
    return result


def _is_folder_type(attributes: Attributes) -> bool:
    return attributes.get("content-type", "").startswith(FOLDER_TYPE["content-type"])


def _stated(attributes: Attributes, name: str) -> str:
    if name in attributes or not _is_folder_type(attributes):
        return attributes.get(name, "")
    return attributes["content-type"].partition(f"; {name}=")[2].partition(";")[0]


def names_a_link(attributes: Attributes) -> bool:
    return stat.S_ISLNK(mode_in(attributes) or 0)


def entry_of(info: ObjectInfo) -> Entry:
    """From a look-up. A link's target is the object's body, and is left empty."""
    mode, mtime = mode_in(info.attributes), mtime_in(info.attributes)
    is_link = names_a_link(info.attributes) and 0 < info.size <= MAX_TARGET
    return Entry(
        info.key.removesuffix("/"),
        "folder" if info.key.endswith("/") else "link" if is_link else "file",
        info.size,
        info.etag,
        round(info.modified * 10**6) * 1000 if mtime is None else mtime,
        None if mode is None else stat.S_IMODE(mode),
        attributes=info.attributes,
    )
