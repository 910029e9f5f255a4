"""The names in a folder in S3's order, at a bounded cost in memory however many there are.

A file system gives names unsorted, so each page of a listing would have to read its whole folder. Instead one
reading keeps a window of the next names, which serves many pages while the folder stays unchanged.
"""

import os
import threading
import time
from bisect import bisect_left
from collections.abc import Generator, Iterator
from typing import NamedTuple

from tierline.origin.files.tree import is_reserved

WINDOW = 100_000
_WORTH_KEEPING = 500
_MOST_KEPT = 64


class _Window(NamedTuple):
    changed: tuple[int, int]
    low: str
    # The first name beyond it, if any.
    high: str | None
    names: list[str]


class SortedNames:
    """Safe for threads. A folder's name ends in a slash, which is where S3 sorts it."""

    def __init__(self, window: int = WINDOW) -> None:
        self._size = window
        self._windows: dict[tuple[int, int], _Window] = {}
        self._lock = threading.Lock()

    def starting_at(self, folder: int, low: str) -> Iterator[str]:
        start: str | None = low
        while start is not None:
            window = self._window(folder, start)
            for index in range(bisect_left(window.names, start), len(window.names)):
                yield window.names[index]
            start = window.high

    def _window(self, folder: int, low: str) -> _Window:
        status = os.fstat(folder)
        identity, changed = (status.st_dev, status.st_ino), (status.st_mtime_ns, status.st_ctime_ns)
        kept = self._windows.get(identity)
        if kept and kept.changed == changed and kept.low <= low and (kept.high is None or low < kept.high):
            return kept
        # A second change within one tick of the file system's clock would leave the folder's times as they are.
        settled = time.time() - status.st_ctime > (0.05 if status.st_ctime_ns % 10**9 else 2.0)
        high, names, total = self._scan(folder, low)
        window = _Window(changed, low, high, names)
        if settled and total >= min(_WORTH_KEEPING, self._size):
            with self._lock:
                self._windows.pop(identity, None)
                self._windows[identity] = window
                while len(self._windows) > _MOST_KEPT or self._names_kept() > 2 * self._size:
                    del self._windows[next(iter(self._windows))]
        return window

    def _names_kept(self) -> int:
        return sum(len(window.names) for window in self._windows.values())

    def _scan(self, folder: int, low: str) -> tuple[str | None, list[str], int]:
        """The first name beyond the window, the window, and how many names the folder has."""
        names: list[str] = []
        high, total = None, 0
        for name in entries(folder):
            total += 1
            if low <= name and (high is None or name < high):
                names.append(name)
                if len(names) > self._size * 3 // 2:
                    names.sort()
                    high = names[self._size]
                    del names[self._size :]
        names.sort()
        return high, names, total


def entries(folder: int) -> Generator[str, None, None]:
    """In any order. A link comes both as a file and as a folder, since its target can change unseen."""
    with os.scandir(folder) as found:
        for entry in found:
            if is_reserved(name := entry.name):
                continue
            if entry.is_symlink():
                yield from (name, name + "/")
            else:
                yield name + "/" if entry.is_dir() else name
