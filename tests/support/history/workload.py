"""Clients on every slave that share a few keys, and probes that time how long a healthy slave stalls."""

import itertools
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from tests.support.history.operations import READS
from tests.support.history.recorder import PART_SIZE
from tests.support.history.site import EDGES, SHARDS, SHARED
from tests.support.processes import eventually
from tierline.burstbuffer.hashing import owner

PROBES = ("put", "get", "list")
_KINDS = {"get": 30, "head": 10, "list": 5, "put": 15, "delete": 7, "create": 6, "cas": 14}
# Bodies over 256 KiB are streamed to the origin, and those over 512 KiB are more than one chunk.
_SIZES = {60: 10, 4000: 5, 300_000: 3, 700_000: 1}
_COMMIT_SECONDS = 2.0
# A write at the origin this long after one that a pool acknowledged can be told to be the later.
_SURELY_LATER = 4.0


class Stall(NamedTuple):
    """From the start of a probe's attempt to the end of its next success."""

    kind: str
    start: float
    end: float


class Workload:
    """Runs while it is entered. Keys are left after a few seconds, even in a fault, so later writes hide no loss."""

    def __init__(self, site, recorder, seed, slowdown=1):
        """`slowdown` stretches the clients' pauses and the keys' lives, for a machine that is short of CPU."""
        self._slowdown, self._commit_seconds = slowdown, _COMMIT_SECONDS * slowdown
        self.stalls = []
        self.victim = None  # the name of a slave that the probes avoid
        self._site, self._recorder, self._seed = site, recorder, seed
        self._layout = None if site.mode == "none" else site.pool.layout
        self._ended = threading.Event()
        self._written = [0.0] * SHARDS  # when each shard's probe began its last acknowledged write

    def __enter__(self):
        hasty, patient = self._site.nodes(timeout=5), self._site.nodes()
        site = self._site
        jobs = [(self._client, node, number) for node in hasty for number in range(2)]
        if site.direct_writers:
            jobs += [(self._client, site.direct_node(), 0)]
        if site.mode == EDGES:
            jobs += [(self._rival, site.direct_node()), *((self._overtaker, node) for node in hasty)]
        jobs += [(self._probe, patient, kind, shard) for kind in ("put", "get") for shard in range(SHARDS)]
        jobs += [(self._probe, patient, "list", 0)]
        self._threads = ThreadPoolExecutor(len(jobs))
        self._jobs = [self._threads.submit(*job) for job in jobs]
        return self

    def __exit__(self, *_):
        self._ended.set()
        self._threads.shutdown()
        for job in self._jobs:
            job.result()

    def wait_writing(self):
        """Until a write that begins after now has been acknowledged, for a key of every shard."""
        now = self._recorder.now()
        eventually(lambda: min(self._written) > now, timeout=120)

    def _client(self, node, number):
        chance, recorder = random.Random(f"{self._seed}/{node.name}/{number}"), self._recorder
        known, committed = {}, 0
        while not self._ended.wait(chance.uniform(0.05, 0.35) * self._slowdown):
            commit = int(recorder.now() / self._commit_seconds) + 1
            if commit > committed and commit * self._commit_seconds - recorder.now() < 0.5 * self._slowdown:
                self._commit(node, committed := commit, multipart=chance.random() < 0.4)
            elif (op := self._step(self._site.inner(node) if number else node, chance, known)).outcome == "ok":
                known[op.key] = None if str(op.value).startswith("corrupt") else op.value

    def _step(self, node, chance, known):
        recorder, now = self._recorder, self._recorder.now() / self._slowdown
        # A new folder now and then keeps listings short.
        keys = [f"{SHARED}{int(now / 60):03}/{slot}-{int(now / seconds)}" for slot, seconds in enumerate((5, 7.5, 12))]
        key, kind = chance.choice(keys), _pick(chance, _KINDS)
        if kind == "cas" and not known.get(key):
            kind = "get"
        if kind in READS:
            return recorder.read(node, kind, *(keys if kind == "list" else [key]))
        multipart = kind != "delete" and chance.random() < 0.3
        size = PART_SIZE + 100_000 if multipart and chance.random() < 0.03 else _pick(chance, _SIZES)
        return recorder.write(node, kind, key, size, known[key] if kind == "cas" else None, multipart)

    def _commit(self, node, number, multipart):
        """As a table's writers race for the next entry of its log: all at one moment."""

        def on_time():
            time.sleep(max(0, number * self._commit_seconds - self._recorder.now()))

        self._recorder.write(node, "create", f"log/{number:05}", multipart=multipart, before=on_time)
        self._recorder.read(node, "get", f"log/{number:05}")

    def _rival(self, direct):
        """Commits at the origin itself, shortly after the others have sent theirs."""
        while not self._ended.wait(self._commit_seconds - self._recorder.now() % self._commit_seconds + 0.03):
            self._recorder.write(direct, "create", f"log/{int(self._recorder.now() / self._commit_seconds):05}")

    def _overtaker(self, node):
        """Writes a key through Tierline, and later at the origin, which a slow flush must not undo."""
        for number in itertools.count():
            first = self._recorder.write(node, "put", key := f"overtaken/{node.name}-{number}")
            if self._ended.wait(_SURELY_LATER):
                return
            if first.acknowledged:
                self._recorder.write(self._site.origin, "put", key)

    def _probe(self, nodes, kind, shard):
        since, recorder = None, self._recorder
        while not self._ended.wait(0.4 * self._slowdown):
            healthy, key = [node for node in nodes if node.name != self.victim], self._key_of(shard)
            op = recorder.write(healthy[0], kind, key) if kind == "put" else recorder.read(healthy[-1], kind, key)
            since = op.start if since is None else since
            if op.outcome == "ok":
                self.stalls.append(Stall(kind, since, op.end))
                since = None
            if op.acknowledged:
                self._written[shard] = op.start
        if since is not None:
            self.stalls.append(Stall(kind, since, recorder.now()))

    def _key_of(self, shard):
        keys = (f"probe/{shard}-{int(self._recorder.now() / 20)}-{number}" for number in itertools.count())
        return next(key for key in keys if not self._layout or owner(self._layout, self._site.dataset, key) == shard)


def _pick(chance, weights):
    return chance.choices(list(weights), list(weights.values()))[0]
