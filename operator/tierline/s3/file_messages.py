"""What a mount asks of the endpoint beyond S3: JSON, posted to `/BUCKET/?tierline-file`.

A folder's key has no last slash, and the root's is empty. No call follows a link at a key's last name.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from tierline.s3.limits import MAX_PAGE
from tierline.store.locks import Hold

PARAMETER = "tierline-file"

_Mode = Annotated[int, Meta(ge=0, le=0o7777)]
_Time = Annotated[int, Meta(ge=-(2**63) + 1, le=2**63 - 1)]


class _Request(Struct, frozen=True, tag=True, tag_field="call", omit_defaults=True, forbid_unknown_fields=True):
    pass


class Volume(Struct, frozen=True):
    writable: bool
    # Whether the origin is a file system, whose folders have times of their own and outlast their names.
    native: bool
    # Whether a pool acknowledges its writes before the origin has them.
    buffered: bool = False
    # The `maxStaleness` of a ReadOnly file system, where only a change at the origin can give a file another mode.
    trust_seconds: float = 0.0


class Describe(_Request, frozen=True):
    """Gets the `Volume` that holds a folder."""

    key: str = ""


class Stat(_Request, frozen=True):
    """Gets an `Entry`. On S3, what is found as expected is not looked for as the other kind."""

    key: str
    expect: Literal["", "file", "folder"] = ""
    # Pass every cache.
    fresh: bool = False
    # The file is about to be published, so its attributes are to include its tags.
    before: Literal["", "edit", "rewrite"] = ""


class List(_Request, frozen=True):
    """Gets `Entries`."""

    key: str
    after: str = ""
    limit: Annotated[int, Meta(ge=1, le=MAX_PAGE)] = MAX_PAGE


class Locks(_Request, frozen=True):
    """Gets `Held`."""

    hold: Hold


class Change(_Request, frozen=True, kw_only=True):
    """Gets the `Entry` that it leaves, or null. A slave carries out one `id` once, however often it is sent."""

    id: Annotated[str, Meta(max_length=64)] = ""


class SetStat(Change, frozen=True):
    key: str
    mode: _Mode | None = None
    mtime_ns: _Time | None = None
    folder: bool = False


class MakeFolder(Change, frozen=True):
    key: str
    mode: _Mode | None = None


class RemoveFolder(Change, frozen=True):
    key: str


class MakeLink(Change, frozen=True):
    key: str
    target: str


class Remove(Change, frozen=True):
    key: str
    etag: str | None = None


class Rename(Change, frozen=True):
    key: str
    to: str
    replace: bool = True
    etag: str | None = None
    folder: bool = False


class Link(Change, frozen=True):
    key: str
    to: str


AnyChange = SetStat | MakeFolder | RemoveFolder | MakeLink | Remove | Rename | Link
FileRequest = Describe | Stat | List | Locks | AnyChange
