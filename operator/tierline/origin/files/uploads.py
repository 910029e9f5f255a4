"""Multipart uploads, kept on the file system so that any node can carry one on.

An upload is a folder with a manifest and a file per part. A part's file ends in its ETag, so that one rename
replaces both.
"""

import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from msgspec import DecodeError, Struct, json

from tierline.origin.etags import choose_parts
from tierline.origin.files.drafts import Draft, append
from tierline.origin.files.tree import Tree, open_file, write_all
from tierline.store import Attributes, OpenUpload, Part
from tierline.store.errors import InvalidPart, NoSuchUpload

UPLOADS = "uploads"
_VERSION = 1
_MANIFEST = "upload.json"
_ETAG_SIZE = 32


class _Manifest(Struct):
    version: int
    key: str
    attributes: Attributes


class Uploads:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree

    def begin(self, key: str, attributes: Attributes) -> str:
        upload = uuid.uuid4().hex
        with self._tree.private(UPLOADS, upload, create=True) as folder, open_file(folder, _MANIFEST, "x") as file:
            write_all(file.fileno(), json.encode(_Manifest(_VERSION, key, attributes)))
            self._tree.sync(file.fileno())
            self._tree.sync(folder)
        return upload

    def confirm(self, key: str, upload: str) -> None:
        with self._opened(key, upload):
            pass

    def add(self, key: str, upload: str, number: int, draft: Draft) -> Part:
        write_all(draft.file.fileno(), draft.md5.hexdigest().encode())
        self._tree.sync(draft.file.fileno())
        with self._opened(key, upload) as (folder, _):
            draft.move(folder, str(number))
        return _part_in(draft.file.fileno(), number)

    def parts(self, key: str, upload: str) -> list[Part]:
        with self._opened(key, upload) as (folder, _):
            return _parts_in(folder)

    def under(self, prefix: str) -> list[OpenUpload]:
        found = []
        with suppress(FileNotFoundError), self._tree.private(UPLOADS) as uploads:
            for upload in os.listdir(uploads):
                # It may be just beginning, or ending.
                with suppress(NoSuchUpload), self._opened(None, upload) as (folder, manifest):
                    if manifest.key.startswith(prefix):
                        found.append(OpenUpload(manifest.key, upload, os.lstat(_MANIFEST, dir_fd=folder).st_mtime))
        return found

    def join(self, key: str, upload: str, wanted: Sequence[Part], draft: Draft) -> Attributes:
        with self._opened(key, upload) as (folder, manifest):
            for part in choose_parts(wanted, _parts_in(folder)):
                with open_file(folder, str(part.number)) as file:
                    if _part_in(file.fileno(), part.number).etag != part.etag:
                        raise InvalidPart(f"part {part.number} was replaced during the completion")
                    append(file.fileno(), draft.file.fileno(), part.size)
            return manifest.attributes

    def remove(self, upload: str) -> None:
        with self._tree.private(UPLOADS) as uploads:
            shutil.rmtree(upload, ignore_errors=True, dir_fd=uploads)

    @contextmanager
    def _opened(self, key: str | None, upload: str) -> Iterator[tuple[int, _Manifest]]:
        gone = NoSuchUpload()
        if not re.fullmatch("[0-9a-f]{32}", upload):
            raise gone
        try:
            with ExitStack() as stack:
                folder = stack.enter_context(self._tree.private(UPLOADS, upload))
                manifest = json.decode(stack.enter_context(open_file(folder, _MANIFEST)).read(), type=_Manifest)
                if manifest.version != _VERSION or key not in (None, manifest.key):
                    raise gone
                yield folder, manifest
        except (FileNotFoundError, DecodeError):
            raise gone from None


def _parts_in(folder: int) -> list[Part]:
    parts = []
    for number in sorted(int(name) for name in os.listdir(folder) if name.isdecimal()):
        with open_file(folder, str(number)) as file:
            parts.append(_part_in(file.fileno(), number))
    return parts


def _part_in(fd: int, number: int) -> Part:
    status = os.fstat(fd)
    size = status.st_size - _ETAG_SIZE
    return Part(number, os.pread(fd, _ETAG_SIZE, size).decode("latin-1"), size, status.st_mtime)
