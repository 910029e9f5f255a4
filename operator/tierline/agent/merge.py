"""Merges listings, each of which keeps its own place.

Not every server sorts as S3 does. Going on from one shared name could then skip keys, or never end.
"""

from collections import deque
from collections.abc import Callable, Collection
from typing import NamedTuple


class Entry(NamedTuple):
    name: str
    # An object's XML apart from its key. Empty for a common prefix.
    about: str = ""


class Place(NamedTuple):
    after: str
    # The server's own, where a page of its own ended.
    token: str = ""


# Some entries, and where the next begin. None is the end.
Batch = tuple[list[Entry], Place | None]


class Source:
    def __init__(self, fetch: Callable[[Place], Batch], place: Place | None, first: str = "") -> None:
        # No name that it has comes before this.
        self.first = first
        # Of the first entry that has not been taken.
        self.place = self._following = place
        self._fetch = fetch
        self._entries: deque[Entry] = deque()

    def peek(self) -> Entry | None:
        while not self._entries and self.place:
            entries, self._following = self._fetch(self.place)
            self._entries.extend(entries)
            if not entries:
                self.place = self._following
        return self._entries[0] if self._entries else None

    def take(self) -> None:
        name = self._entries.popleft().name
        self.place = Place(name) if self._entries else self._following


def merged(sources: Collection[Source], limit: int) -> list[Entry]:
    entries: list[Entry] = []
    waiting = deque(sorted((source for source in sources if source.place), key=lambda source: source.first))
    begun: list[Source] = []
    while len(entries) < limit:
        heads = [(head, source) for source in begun if (head := source.peek())]
        begun = [source for _, source in heads]
        least = min((head for head, _ in heads), default=None)
        if waiting and (least is None or waiting[0].first <= least.name):
            begun.append(waiting.popleft())
            continue
        if least is None:
            break
        entries.append(least)
        for head, source in heads:
            if head.name == least.name:  # a common prefix may be in several
                source.take()
    return entries
