"""Files that are being written, kept whole on a local volume of bounded size until they are published."""

import errno
import os
import tempfile
import threading
from collections.abc import Hashable
from pathlib import Path
from typing import IO

from tierline.mount.http import FileRange
from tierline.store import Attributes

# In a handle's number. A writer's is odd, so that a later server can tell that staged data went with it.
WRITES, APPENDS, UNCACHED = 1, 2, 4
HANDLE_BITS = 3
STEP = 4 * 1024 * 1024
_MAX_SPARES, _SPARE_SHARE = 32, 0.1


class Staging:
    def __init__(self, folder: Path, capacity: int) -> None:
        self.capacity, self._used = capacity, 0
        # What would be lost if the process ended now.
        self.unfinished: set[object] = set()
        # Closed drafts, oldest first, which spare a file that is opened again its download.
        self._spares: dict[Hashable, Draft] = {}
        self._folder, self._lock = folder, threading.RLock()

    @property
    def free(self) -> int:
        with self._lock:
            return self.capacity - self._used + self._spare_bytes()

    def new_file(self) -> IO[bytes]:
        """It has no name, so a crash leaves nothing behind."""
        return tempfile.TemporaryFile(dir=self._folder, buffering=0)

    def claim(self, more: int) -> None:
        with self._lock:
            while self._used + more > self.capacity:
                if not self._spares:
                    raise OSError(
                        errno.ENOSPC, f"the {self.capacity} bytes for files that are being written are in use"
                    )
                self._drop_spare()
            self._used += more

    def open(self, file: Hashable) -> "Draft":
        with self._lock:
            self.unfinished.add(draft := self._spares.pop(file, None) or Draft(self))
            return draft

    def close(self, file: Hashable, draft: "Draft", keep: bool) -> None:
        with self._lock:
            self.unfinished.discard(draft)
            if not keep or draft.size > _SPARE_SHARE * self.capacity:
                draft.close()
                return
            self._spares[file] = draft
            while len(self._spares) > _MAX_SPARES or self._spare_bytes() > _SPARE_SHARE * self.capacity:
                self._drop_spare()

    def _spare_bytes(self) -> int:
        return sum(draft.size for draft in self._spares.values())

    def _drop_spare(self) -> None:
        self._spares.pop(next(iter(self._spares))).close()


class Draft:
    """What all the writers of one file share. Use it in the file's turn."""

    def __init__(self, staging: Staging) -> None:
        self.writers: set[int] = set()
        # Those that are surely still open. The kernel tells of the last `close` only some time after it.
        self.active: set[int] = set()
        # The version that it began from, or was last published as, and that one's size.
        self.etag: str | None = None
        self.size = self.base = 0
        # Whether it has changes to publish, and since when. Whether they include a mode or a time that was set,
        # and whether a mode.
        self.dirty = self.restated = self.mode_set = False
        self.since = 0.0
        # A rewrite replaces whatever is there. Appends, which lie after `base`, can move to the end of any version.
        # Anything else commits only over the version that it began from.
        self.rewrite = self.appended = False
        # The lock owners, that is processes, which made the changes. None is one that the kernel did not name.
        self.authors: set[int | None] = set()
        # Once a write is lost, every later write and `close` gives this errno.
        self.error = 0
        self.attributes: Attributes = {}
        self._staging, self._file = staging, staging.new_file()

    @property
    def content(self) -> FileRange:
        return FileRange(self._file.fileno(), 0, self.size)

    @property
    def only_appenders(self) -> bool:
        return all(handle & APPENDS for handle in self.writers)

    def read(self, offset: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, offset)

    def write(self, offset: int, data: memoryview) -> None:
        if (end := offset + len(data)) > self.size:
            self._staging.claim(end - self.size)
            self.size = end
        while data:
            count = os.pwrite(self._file.fileno(), data, offset)
            offset, data = offset + count, data[count:]

    def resize(self, size: int) -> None:
        self._staging.claim(size - self.size)
        try:
            self._file.truncate(size)
        except OSError:
            self._staging.claim(self.size - size)
            raise
        self.size = size

    def rebase(self, base: int) -> None:
        """Move what lies after the old base to after a new one, whose bytes are then to be filled in."""
        tail, starts = self.size - self.base, range(0, self.size - self.base, STEP)
        if base != self.base:
            for start in reversed(starts) if base > self.base else starts:
                self.write(base + start, memoryview(self.read(self.base + start, min(STEP, tail - start))))
        self.resize(base + tail)
        self.base = base

    def close(self) -> None:
        self._staging.claim(-self.size)
        self._file.close()
        self.size, self.etag = 0, None
