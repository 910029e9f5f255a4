"""The four admission and eviction policies."""

from collections.abc import Iterator
from heapq import merge
from itertools import chain, takewhile
from operator import attrgetter, itemgetter

from sortedcontainers import SortedKeyList

from tierline.api.tier import EvictionPolicy
from tierline.policy.cache import Admission, Cache, DataSet, History, Resident, Spared


class Lru(Cache):
    def _worth(self, resident: Resident) -> int:
        return 0


class Lfu(Cache):
    def _worth(self, resident: Resident) -> int:
        return resident.uses


class MpCache(Cache):
    """The paper's rules as printed: priority = full bonus + clock + frequency, and admission by access distance."""

    FULL_BONUS = 10
    keeps_stable_part = True

    def __init__(self, history: History, capacity: int, tier: str = "") -> None:
        super().__init__(history, capacity, tier)
        self._clock = 0

    def evicting(self, victim: Resident) -> None:
        self._clock = max(self._clock, self._worth_in(victim.rank))

    def _contest(self, data: DataSet, need: int, spared: Spared) -> Admission:
        if data.accesses > 1:
            admission = self.clear(need, spared)
            if self._benefit(data) > sum(self._benefit(victim.data) for victim in admission.victims):
                return admission
        return Admission(self.free)

    @staticmethod
    def _benefit(data: DataSet) -> float:
        return 1 / (data.size * max(data.gap - 1, 0.01)) if data.accesses and data.size else 0

    def _worth(self, resident: Resident) -> int:
        return self.FULL_BONUS * (self._cached(resident.data) >= resident.data.size) + self._clock + resident.uses

    def _cached(self, data: DataSet) -> int:
        return sum(part.size for part in data.residents if part.cache.tier == self.tier)

    def _resized(self, resident: Resident, change: int) -> None:
        # The bonus is for the whole set, so the last block to arrive earns it on every node.
        data = resident.data
        if change > 0 or self._cached(data) < data.size <= self._cached(data) - change:
            for part in data.residents:
                if part.cache.tier == self.tier:
                    part.cache.rerank(part)


class Adaptive(Cache):
    """Keeps the sets that come back soonest, and lets a set in only on good evidence that it comes back sooner.

    A resident's distance ages to the number of accesses since its last one. Small sets that are new get a trial
    in a window, since many are read again at once or never.
    """

    WINDOW = 0.1
    # The window holds at least this many sets, so that no single one flushes it.
    TRIALS = 3
    # A candidate seen n times before must be 1 + DOUBT / n times closer than its victim. Otherwise the chance
    # gaps of a shuffled loop would keep swapping equals, each time at the cost of a hit.
    DOUBT = 4
    # No such margin protects a resident that is this many times overdue.
    OVERDUE = 2
    keeps_stable_part = True

    def __init__(self, history: History, capacity: int, tier: str = "") -> None:
        super().__init__(history, capacity, tier)
        self._by_distance = SortedKeyList(key=attrgetter("second_rank"))
        self._window = SortedKeyList(key=attrgetter("rank"))
        self._on_trial = 0

    def touch(self, resident: Resident) -> None:
        self._unlist(resident)
        self._resized(resident, -resident.size)
        resident.on_trial = False
        self._enlist(resident)

    def worst_first(self) -> Iterator[Resident]:
        return chain(self._furthest_first(), self._window)

    def _contest(self, data: DataSet, need: int, spared: Spared) -> Admission:
        rivals = (one for one in self._furthest_first() if not spared(one.data))
        if data.accesses > 1:
            return Admission(self.free).take(takewhile(lambda one: self._beats(data, one.data), rivals), need)
        window = int(self.capacity * self.WINDOW)
        if data.size * self.TRIALS > window:
            return Admission(self.free)
        excess = self._on_trial + need - window
        admission = Admission(self.free, on_trial=True)
        admission.take((one for one in self._window if not spared(one.data)), self.free + excess)
        # A victim goes whole and from every node: too high a price for a trial, if it is a large one.
        small = (one for one in rivals if sum(part.size for part in one.data.residents) <= window)
        older = (one for one in self._window if one not in admission.victims and not spared(one.data))
        return admission.take(chain(small, older), need)

    def _beats(self, data: DataSet, rival: DataSet) -> bool:
        age = self.history.now - rival.last
        if age > self.OVERDUE * max(rival.distance, data.gap):
            return True
        return data.distance * (1 + self.DOUBT / (data.accesses - 1)) < max(rival.distance, age)

    def _furthest_first(self) -> Iterator[Resident]:
        """By the greater of age and distance. Ages all grow together, so neither queue ever needs sorting again."""
        ages = ((self.history.now - one.data.last, one) for one in self._queue)
        distances = ((one.data.distance, one) for one in self._by_distance)
        seen = set()
        for _, resident in merge(ages, distances, key=itemgetter(0), reverse=True):
            if resident not in seen:
                seen.add(resident)
                yield resident

    def _worth(self, resident: Resident) -> int:
        return resident.data.last

    def _resized(self, resident: Resident, change: int) -> None:
        if resident.on_trial:
            self._on_trial += change

    def _enlist(self, resident: Resident) -> None:
        if resident.on_trial:
            resident.rank = self._rank(0)
            self._window.add(resident)
        else:
            super()._enlist(resident)
            resident.second_rank = self._rank(-int(resident.data.distance * 16))
            self._by_distance.add(resident)

    def _unlist(self, resident: Resident) -> None:
        if resident.on_trial:
            self._window.remove(resident)
        else:
            super()._unlist(resident)
            self._by_distance.remove(resident)


POLICIES: dict[EvictionPolicy, type[Cache]] = {"Adaptive": Adaptive, "MpCache": MpCache, "LRU": Lru, "LFU": Lfu}
