"""Turns ranges that pods read into accesses of eviction sets, which is what the policies count."""

import re
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

from tierline.api.inputs import Input, parse_inputs
from tierline.api.origin_names import OriginNames
from tierline.bounded_map import BoundedMap
from tierline.master.catalog import Catalog, Entry, Group
from tierline.master.pods import PodTable
from tierline.messages.master import LINGER_SECONDS, Lookup
from tierline.policy.cache import DataSet, Spared

# A group is evicted in one step of the event loop, which this keeps short.
MAX_GROUP = 5000
# An object that has been in this many groups is common to many jobs, and is better judged by its own history.
_MAX_MOVES = 4
_IN_USE_SECONDS = 300
_MAX_READERS = 16
_MAX_OPEN = 20_000


class Usage:
    """A set is accessed once by each job that reads it, and again whenever it has all been read."""

    def __init__(self, catalog: Catalog, pods: PodTable, origin_names: Callable[[], OriginNames]) -> None:
        self._origin_names = origin_names
        self._catalog, self._history, self._pods = catalog, catalog.history, pods
        self._open_until: BoundedMap[DataSet, float] = BoundedMap(_MAX_OPEN)
        pods.listeners.append(self._hold_for_queue)

    def miss(self, entry: Entry, lookup: Lookup) -> None:
        if lookup.purpose == "read":
            self.read(entry, lookup.pod, 0)
        elif lookup.purpose != "replica":
            if lookup.purpose == "warm":
                entry.moves = 0
            self._file(entry, lookup.group or self._declared(entry, lookup.pod))
            self._use(entry, self._pods.job_of(lookup.pod) or lookup.purpose, 0)
            entry.progress = 0

    def adopt(self, entry: Entry, name: str) -> None:
        """A warm-up found the object cached. A running job's set stays whole, and is safe in any case."""
        if not self.in_use(entry.data):
            entry.moves = 0
            self._file(entry, name)

    def read(self, entry: Entry, pod: str, size: int) -> None:
        self._file(entry, self._declared(entry, pod))
        self._use(entry, self._pods.job_of(pod), size)

    def in_use(self, data: DataSet) -> bool:
        """Whether a job that is still running has lately read or prefetched the set."""
        return (
            isinstance(data, Group)
            and time.monotonic() - data.used_at < _IN_USE_SECONDS
            and not self._pods.live_jobs.isdisjoint(data.readers)
        )

    def spared_by(self, lookup: Lookup) -> Spared | None:
        """A job that only waits in a queue takes nothing that a running one has read, declared or not."""
        if lookup.pod not in self._pods.queued:
            return None
        return lambda data: self.is_open(data) or (isinstance(data, Entry) and data.reader in self._pods.live_jobs)

    def note_open(self, entry: Entry) -> None:
        self._open_until.put(entry.data, time.monotonic() + LINGER_SECONDS)

    def is_open(self, data: DataSet) -> bool:
        """Whether a mount has an object of the set open."""
        return data in self._open_until and time.monotonic() < self._open_until[data]

    def _hold_for_queue(self) -> None:
        """What was prefetched for a job stays in use for as long as it waits."""
        for name in self._pods.queued.values():
            if group := self._catalog.groups.get(name):
                group.used_at = time.monotonic()

    def _declared(self, entry: Entry, uid: str) -> str:
        pod = self._pods.get(uid)
        if not pod or not pod.inputs:
            return ""
        known = entry.group is not None and entry.group.name == pod.inputs
        return pod.inputs if known or _matcher(pod.inputs, self._origin_names())(entry.dataset, entry.key) else ""

    def _file(self, entry: Entry, name: str) -> None:
        """Put the object in the set of that name, or with none in a set of its own."""
        old = entry.group
        if name == (old.name if old else ""):
            return
        if old and name:
            entry.moves += 1
        if name and entry.moves < _MAX_MOVES:
            group = self._catalog.groups.get(name)
            if group is None or len(group.members) >= MAX_GROUP:
                group = self._catalog.groups[name] = Group(name=name, members={}, last=self._history.now)
            self._catalog.regroup(entry, group)
        elif old:
            entry.accesses, entry.last, entry.gap, entry.distance = old.accesses, old.last, old.gap, old.distance
            self._catalog.regroup(entry, None)

    def _use(self, entry: Entry, job: str, size: int) -> None:
        again = job == entry.reader and entry.progress < entry.size
        entry.reader, entry.progress = sys.intern(job), min(entry.size, size + entry.progress * again)
        data: Entry | Group = entry
        if group := entry.group:
            data, again = group, job in group.readers and group.progress < group.size
            group.progress = size + group.progress * again
            group.used_at = time.monotonic()
            if job not in group.readers:
                group.readers = (*group.readers[1 - _MAX_READERS :], entry.reader)
        if again and data.accesses:
            self._history.refresh(data)
        else:
            self._history.access(data)
        if size >= 2 * data.size:  # read over and over between two reports
            self._history.access(data)


@lru_cache(maxsize=256)
def _matcher(declared: str, names: OriginNames) -> Callable[[str, str], bool]:
    """Whether any pod of a job with this annotation has that object among its inputs."""
    inputs: list[Input] = []
    with suppress(ValueError):
        for named in parse_inputs(re.sub(r"\*?(?:\{index[^{}]*\}\*?)+", "*", declared)):
            with suppress(ValueError):
                inputs += names.resolve(named)
    keys = {(one.dataset, one.prefix) for one in inputs if one.kind == "key"}
    patterns = [one for one in inputs if one.kind != "key"]
    return lambda dataset, key: (
        (dataset, key) in keys or any(one.dataset == dataset and one.matches(key) for one in patterns)
    )
