"""A journal's files. Everything here blocks, and what returns has reached the disk.

identity.json   the format's version, and what this journal knows of itself
data/ID.record  a magic word, a checksum, then one `Record` as MessagePack
data/ID.blob    a body, as chunks that each follow their seal
data/ID.log     small records with their bodies: see `log`
damaged/        records that could not be read
"""

import errno
import fcntl
import os
import re
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

import msgspec
from xxhash import xxh3_64_digest

from tierline.burstbuffer.chunks import BUFFER_CHUNK, SEAL, unseal
from tierline.messages.flusher import Record, Segment
from tierline.runtime.files import replace_file, sync_folder
from tierline.store.errors import InvalidArgument

# The second added logs, and the third some fields of a record. Each can be read as the next.
VERSION = 3
PAGE = 4096
_MAGIC = b"TLJ1"


class Identity(msgspec.Struct, frozen=True):
    version: int
    id: str
    # The last layout of which it was a member.
    lineage: str = ""
    epoch: int = 0
    served: bool = False
    foreseeable: dict[str, bool] = {}
    # Records were lost to damage, and their owners still count on them.
    damaged: bool = False


def start_writing_out(file: BinaryIO, length: int) -> None:
    """The disk takes the last `length` bytes while more arrive, instead of all at the sync. Dirty pages stay cached."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(file.fileno(), file.tell() - length, length, os.POSIX_FADV_DONTNEED)


def make_folder(folder: Path, mode: int = 0o770) -> None:
    if not folder.is_dir():
        make_folder(folder.parent, 0o777)
        folder.mkdir(mode, exist_ok=True)
        sync_folder(folder.parent)


def in_pages(size: int) -> int:
    return size + -size % PAGE


def stored_size(segment: Segment) -> int:
    return segment.size + SEAL * -(-segment.size // BUFFER_CHUNK)


class Disk:
    def __init__(self, folder: Path) -> None:
        self.folder, self.data, self.damaged = folder, folder / "data", folder / "damaged"
        make_folder(self.data)
        self._lock = os.open(self.data, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise OSError(f"another process is using the journal in {folder}") from None

    def close(self) -> None:
        os.close(self._lock)

    def load_identity(self) -> Identity:
        path = self.folder / "identity.json"
        if not path.exists():
            if any(path.suffix in (".record", ".log") for path in self.data.iterdir()):
                raise ValueError(f"{path} is missing, so the records beside it cannot be trusted; they are untouched")
            return self.start_afresh({})
        try:
            fields = msgspec.json.decode(path.read_bytes(), type=dict[str, object])
            if (version := fields.get("version")) not in range(1, VERSION + 1):
                raise ValueError(
                    f"the journal in {self.folder} has format {version}; this release reads 1 to {VERSION}"
                )
            return msgspec.convert(fields, Identity)
        except msgspec.MsgspecError as error:
            raise ValueError(f"{path} is damaged ({error}); the journal is untouched") from error

    def save_identity(self, identity: Identity) -> Identity:
        path, content = self.folder / "identity.json", msgspec.json.encode(identity)
        try:
            replace_file(path, content)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not path.exists():
                raise
            # Only flushing frees a full volume, and that needs the epoch. One page is overwritten as a whole.
            with path.open("r+b", buffering=0) as file:
                content = content.ljust(os.fstat(file.fileno()).st_size)
                if len(content) > PAGE:
                    raise
                file.write(content)
                os.fsync(file.fileno())
        return identity

    def start_afresh(self, foreseeable: dict[str, bool]) -> Identity:
        # The old id stays until nothing is left, so that a crash cannot pass old records off as new.
        for path in list(self.data.iterdir()):
            path.unlink(missing_ok=True)
        sync_folder(self.data)
        return self.save_identity(Identity(VERSION, uuid.uuid4().hex, foreseeable=foreseeable))

    def load_records(self, on_damage: Callable[[], None]) -> tuple[list[Record], int]:
        """The sound records, and how many were set aside. Files that belong to no record are removed."""
        found = {path: self._load(path) for path in self.data.glob("*.record")}
        records = [record for record in found.values() if record]
        used = {self.blob(segment.blob) for record in records for segment in record.segments}
        damaged = len(found) - len(records)
        if damaged:
            on_damage()
        for path in list(self.data.iterdir()):
            if path in used or found.get(path) or path.suffix == ".log":
                continue
            if damaged:  # any stray blob may be a damaged record's
                self._set_aside(path)
            else:
                path.unlink()
        # A killed process may have left changes that only the page cache holds.
        sync_folder(self.data)
        return records, damaged

    def write_record(self, record: Record) -> None:
        """Its blobs are in the same folder, so this makes their names durable too."""
        encoded = msgspec.msgpack.encode(record)
        replace_file(self._path(record.id, "record"), _MAGIC + xxh3_64_digest(encoded) + encoded)

    def remove_records(self, ids: Iterable[str]) -> None:
        for name in ids:
            self._path(name, "record").unlink(missing_ok=True)
        sync_folder(self.data)

    def blob(self, name: str) -> Path:
        return self._path(name, "blob")

    def read_chunk(self, segment: Segment, index: int) -> memoryview | None:
        with self.blob(segment.blob).open("rb", buffering=0) as file:
            return unseal(segment, index, os.pread(file.fileno(), SEAL + BUFFER_CHUNK, index * (SEAL + BUFFER_CHUNK)))

    def free_bytes(self) -> int:
        volume = os.statvfs(self.data)
        return volume.f_bavail * volume.f_frsize

    def _set_aside(self, path: Path) -> None:
        """On a full volume it stays where it is until the next start."""
        try:
            make_folder(self.damaged)
            path.replace(self.damaged / path.name)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise

    def _path(self, name: str, kind: str) -> Path:
        if not re.fullmatch("[0-9a-f]{32}", name):
            raise InvalidArgument(f"{name!r} does not name a {kind}")
        return self.data / f"{name}.{kind}"

    def _load(self, path: Path) -> Record | None:
        content = path.read_bytes()
        head, encoded = content[: len(_MAGIC) + SEAL], content[len(_MAGIC) + SEAL :]
        if head != _MAGIC + xxh3_64_digest(encoded):
            return None
        record = msgspec.msgpack.decode(encoded, type=Record)
        try:
            whole = all(self.blob(segment.blob).stat().st_size == stored_size(segment) for segment in record.segments)
        except FileNotFoundError:
            return None
        return record if whole else None
