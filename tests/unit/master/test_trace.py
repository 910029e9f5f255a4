import random

import pytest

from tierline.master import trace
from tierline.master.pods import PodTable
from tierline.messages.master import TRACE_SECONDS, Pod, Pods, Read, Version
from tierline.policy.replay import replay


def keys(reads, seconds=TRACE_SECONDS):
    return "".join(access.version.key for access in reads.since(seconds).accesses)


def test_a_row_is_one_pass_of_a_job_over_an_object_and_lasts_a_day(monkeypatch):
    now, pods = 1e9, PodTable()
    monkeypatch.setattr(trace.time, "time", lambda: now)
    pods.update(Pods([Pod("p1", "p1", "job"), Pod("p2", "p2", "job")], []))
    reads = trace.ReadTrace(pods)
    for pod, key, size in [("p1", "a", 4), ("p2", "a", 6), ("p1", "b", 1), ("other", "b", 1), ("p1", "a", 25)]:
        reads.add(Read(pod, Version("data", key, "v", 10), size, "origin"))
        now += 60
    assert (keys(reads), keys(reads, 150)) == ("abbaaa", "baaa")
    now += TRACE_SECONDS - 100
    assert keys(reads) == "aaa"


@pytest.mark.parametrize("seed", range(2))
def test_a_sample_of_too_many_reads_predicts_their_hit_ratio(monkeypatch, seed):
    monkeypatch.setattr(trace, "MAX_ROWS", 8000)
    monkeypatch.setattr(trace, "MIN_OBJECTS", 500)
    draw, reads = random.Random(seed), trace.ReadTrace(PodTable())
    objects = [Version("data", f"{seed}/{n}", "v", int(draw.lognormvariate(12, 1)) + 1) for n in range(8000)]
    day = draw.choices(objects, weights=[(rank + 200) ** -0.8 for rank in range(len(objects))], k=30_000)
    for version in day:
        reads.add(Read("pod", version, version.size, "origin"))
    sample = reads.since(TRACE_SECONDS)
    assert len(sample.accesses) <= trace.MAX_ROWS
    scaled = [(one.version, max(one.version.size, sample.threshold)) for one in sample.accesses]
    for share in (0.1, 0.5):
        capacity = int(share * sum(version.size for version in objects))
        true = replay([(version, version.size) for version in day], capacity, "LRU").byte_hit_ratio
        assert replay(scaled, capacity, "LRU").byte_hit_ratio == pytest.approx(true, abs=0.05)


def test_a_few_busy_objects_shorten_the_trace_and_are_not_sampled(monkeypatch):
    monkeypatch.setattr(trace, "MAX_ROWS", 100)
    reads = trace.ReadTrace(PodTable())
    for key in "ab" * 500:
        reads.add(Read("pod", Version("data", key, "v", 10), 10, "local"))
    assert 75 <= len(keys(reads)) <= 100
    assert (set(keys(reads)), reads.since(60).threshold) == ({"a", "b"}, 0)
