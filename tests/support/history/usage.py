"""Whether the daemons' descriptors and memory level off under a steady load."""

import os
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple


class Trend(NamedTuple):
    """The most in the middle third of a run, by when caches and pools of connections have filled, and in the last."""

    middle: float
    late: float

    @property
    def limit(self):
        return round(self.middle * 1.2 + 10)

    def __str__(self):
        return f"{self.middle:.0f} in the middle third"


class Growth(NamedTuple):
    role: str
    descriptors: Trend
    mebibytes: Trend

    @property
    def leaks(self):
        return any(trend.late > trend.limit for trend in (self.descriptors, self.mebibytes))


class Usage:
    def __init__(self):
        self._samples = defaultdict(list)

    def sample(self, site):
        for role in (*site.stack.roles, *(site.pool.flushers if site.pool else ())):
            resident = re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{role.pid}/status").read_text())
            self._samples[role.log.stem].append((len(os.listdir(f"/proc/{role.pid}/fd")), int(resident[1]) / 1024))

    def growth(self):
        def trend(values):
            third = len(values) // 3
            return Trend(max(values[third : 2 * third]), max(values[2 * third :]))

        return [Growth(role, *map(trend, zip(*samples, strict=True))) for role, samples in self._samples.items()]
