"""One run: the workload under a series of faults, and then a last look at every key."""

import json
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

from tests.support.history.faults import Nemesis
from tests.support.history.operations import WRITES
from tests.support.history.recorder import Recorder
from tests.support.history.site import SHARED
from tests.support.history.workload import Workload
from tests.support.processes import eventually

NO_FAULT = "no fault"
_FORMS = {(kind, multipart) for kind in WRITES for multipart in (False, True)} - {("delete", True)}


class Period(NamedTuple):
    fault: str
    start: float
    end: float


@dataclass
class Run:
    """`record` fills it in as it goes, so one that breaks off can still be saved."""

    ops: list = field(default_factory=list)
    periods: list = field(default_factory=list)
    stalls: list = field(default_factory=list)

    def record(self, site, faults, seed, progress=lambda fault: None, slowdown=1):
        recorder = Recorder(site.staleness)
        workload = Workload(site, recorder, seed, slowdown)
        nemesis, self.ops, self.stalls = Nemesis(site, workload, recorder, seed), recorder.ops, workload.stalls
        with workload:
            eventually(lambda: len(self.ops) > 100)
            self.periods.append(Period(NO_FAULT, 0, recorder.now()))
            for fault in faults:
                start = recorder.now()
                nemesis.inflict(fault)
                self.periods.append(Period(str(fault), start, recorder.now()))
                progress(fault)
            eventually(lambda: self._has_every_form(site.nodes()[0], recorder), timeout=120)
        site.settle()
        readers = [*((node, "get") for node in site.nodes()), (site.origin, "origin")]
        for key in sorted({op.key for op in self.ops}):
            for node, kind in readers:
                last = recorder.read(node, kind, key)
                assert last.outcome == "ok", f"{key} cannot be read in the end: {last}"
        return self

    def _has_every_form(self, node, recorder):
        """A run in which some form of write never succeeds proves too little. A short one may lose all its races."""
        missing = _FORMS - {(op.kind, op.multipart) for op in self.ops if op.acknowledged}
        for kind, multipart in sorted(missing):
            key = f"{SHARED}alone/{len(self.ops)}"
            expect = recorder.write(node, "put", key).value if kind == "cas" else None
            recorder.write(node, kind, key, expect=expect, multipart=multipart)
        return not missing

    @property
    def calls(self):
        """The operations, with a listing counted once."""
        return list({(op.kind, op.via, op.start): op for op in self.ops}.values())

    def fault_at(self, moment):
        return next((period.fault for period in self.periods if period.start <= moment <= period.end), NO_FAULT)

    def longest_stall(self, fault, kind):
        own = (one for one in self.stalls if one.kind == kind and self.fault_at((one.start + one.end) / 2) == fault)
        return max((stall.end - stall.start for stall in own), default=0.0)

    def save(self, file):
        file.write_text(json.dumps(asdict(self)))
