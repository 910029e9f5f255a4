"""Seeded traces of jobs for the eviction policies. A job is (name, bytes)."""

import math
import random

GIB, BLOCK = 2**30, 64 * 2**20
PAPER_CAPACITY = 480 * GIB
# The thirteen benchmarks of the mpCache paper's section 4.2, by the data that they read and its unit in GiB.
_SOURCES = [("wikipedia", 4.3)] * 5 + [("netflix", 3.0)] * 4
_SOURCES += [("puma-1", 3.0), ("puma-2", 3.0), ("puma-3", 4.2), ("puma-4", 3.0)]


def paper(seed, jobs=1000):
    """Any benchmark, on 1 to 20 units of its data by Zipf's law."""
    chance, scales = random.Random(seed), range(1, 21)
    trace = []
    for scale in chance.choices(scales, [1 / scale for scale in scales], k=jobs):
        source, unit = chance.choice(_SOURCES)
        trace.append((source, math.ceil(scale * unit * GIB / BLOCK) * BLOCK))
    return trace


def loop(objects, passes, name="", shuffled=False):
    chance, trace = random.Random(0), []
    for _ in range(passes):
        order = chance.sample(range(objects), objects) if shuffled else range(objects)
        trace += [(f"{name}{number}", BLOCK) for number in order]
    return trace


def zipf(seed, objects=2000, jobs=20_000):
    chance = random.Random(seed)
    sets = [(number, math.ceil(chance.lognormvariate(1, 1)) * BLOCK) for number in range(objects)]
    return chance.choices(sets, [(rank + 1) ** -0.9 for rank in range(objects)], k=jobs)


def recent(seed, jobs=20_000):
    """Six jobs in ten read what a recent job read, and the rest something new. This is LRU's best case."""
    chance, trace = random.Random(seed), []
    for number in range(jobs):
        back = 1 + int(chance.expovariate(1 / 60))
        again = back <= len(trace) and chance.random() < 0.6
        trace.append(trace[-back] if again else (number, math.ceil(chance.lognormvariate(1, 1)) * BLOCK))
    return trace
