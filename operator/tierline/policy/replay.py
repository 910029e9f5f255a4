"""Replays a trace of jobs through an eviction policy, with the whole cluster as one cache."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

from tierline.api.tier import EvictionPolicy
from tierline.policy.cache import DataSet, History
from tierline.policy.eviction import POLICIES

# What a job reads, and its bytes. The same name with another size is another set.
Job = tuple[Hashable, int]


@dataclass
class Outcome:
    jobs: int = 0
    jobs_hit: int = 0
    bytes_read: int = 0
    bytes_hit: int = 0
    bytes_admitted: int = 0

    @property
    def job_hit_ratio(self) -> float:
        return self.jobs_hit / max(self.jobs, 1)

    @property
    def byte_hit_ratio(self) -> float:
        return self.bytes_hit / max(self.bytes_read, 1)

    @property
    def bytes_admitted_ratio(self) -> float:
        return self.bytes_admitted / max(self.bytes_read, 1)


def replay(jobs: Iterable[Job], capacity: int, policy: EvictionPolicy) -> Outcome:
    history, outcome = History(), Outcome()
    cache = POLICIES[policy](history, capacity)
    sets: dict[Job, DataSet] = {}
    for job in jobs:
        data = sets.get(job) or sets.setdefault(job, DataSet(size=job[1]))
        history.access(data)
        cached = sum(resident.size for resident in data.residents)
        missing = data.size - cached
        outcome.jobs += 1
        outcome.jobs_hit += not missing
        outcome.bytes_read += data.size
        outcome.bytes_hit += cached
        admission = cache.admit(data, missing)
        if admission.room >= missing or (data.size > capacity and cache.keeps_stable_part):
            for victim in admission.victims:
                cache.evicting(victim)
                cache.charge(victim.data, -victim.size)
            admitted = min(missing, admission.room)
            cache.charge(data, admitted, admission.on_trial)
            outcome.bytes_admitted += admitted
    for resident in list(cache.worst_first()):  # the collector cannot see these cycles
        cache.charge(resident.data, -resident.size)
    return outcome
