"""What the origin has lately allowed this pod, so that it need not be asked again for each range or small file.

Each right is counted from when the origin was asked. Using one never renews it.
"""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from tierline.bounded_map import BoundedMap

VERSION_SECONDS = 60
_REMEMBERED = 4096

# A bucket, and a key or a prefix.
Name = tuple[str, str]


class Version(NamedTuple):
    """An object as the origin described it."""

    etag: bytes
    size: int
    # The origin's own header lines.
    lines: bytes


class Rights:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        # With when the origin was asked. None is a refusal or the pod's own write, which older news cannot undo.
        self._versions: BoundedMap[Name, tuple[float, Version | None]] = BoundedMap(_REMEMBERED)
        self._changing: Counter[Name] = Counter()
        self._folders: BoundedMap[Name, float] = BoundedMap(_REMEMBERED)
        self._listings: BoundedMap[tuple[str, str, str], float] = BoundedMap(_REMEMBERED)

    def version(self, name: Name) -> Version | None:
        asked, version = self._versions.get(name, (0.0, None))
        return version if time.monotonic() - asked < VERSION_SECONDS and name not in self._changing else None

    def may_read_beside(self, name: Name, seconds: float) -> bool:
        """Whether it read an object of the same folder within that time."""
        return _within(self._folders.get(_folder_of(name)), seconds)

    def may_list(self, bucket: str, prefix: str, delimiter: str, seconds: float) -> bool:
        return _within(self._listings.get((bucket, prefix, delimiter)), seconds)

    def note_read(self, name: Name, version: Version | None, asked: float) -> None:
        with self._lock:
            if asked >= self._versions.get(name, (0.0, None))[0]:
                self._versions.put(name, (asked, version))
            if version:
                self._folders.put(_folder_of(name), asked)

    def note_listing(self, bucket: str, prefix: str, delimiter: str, asked: float) -> None:
        with self._lock:
            self._listings.put((bucket, prefix, delimiter), asked)

    @contextmanager
    def changing(self, names: list[Name]) -> Iterator[None]:
        """Around the pod's own write."""
        with self._lock:
            self._changing.update(names)
        try:
            yield
        finally:
            with self._lock:
                for name in names:
                    self._versions.put(name, (time.monotonic(), None))
                self._changing -= Counter(names)


def _folder_of(name: Name) -> Name:
    return name[0], name[1][: name[1].rfind("/") + 1]


def _within(asked: float | None, seconds: float) -> bool:
    return asked is not None and time.monotonic() - asked < seconds
