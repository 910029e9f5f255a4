"""Notes what the pods that declare no inputs read, within bounds, and keeps it in the learned state."""

import asyncio
import base64
import logging
import time
import zlib
from collections import Counter, deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import cache

from msgspec import DecodeError, Struct, json

from tierline.api.inputs import Input
from tierline.api.names import INPUTS_PAGE
from tierline.bounded_map import BoundedMap
from tierline.master.pods import PodTable
from tierline.master.state import CacheState
from tierline.messages.learned_inputs import LEARNED_INPUTS, Learned, LearnedInput, Reader
from tierline.messages.master import Read
from tierline.policy.learned_inputs import ClassInputs, Guess
from tierline.runtime.daemon import Daemon, background, every
from tierline.runtime.learned_state import LearnedState
from tierline.store import StoreError
from tierline.store.errors import ServiceUnavailable

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
MAX_CLASSES = 4096
# Bytes in memory, and stored, for all classes. One class may take a quarter of each.
MAX_MEMORY, MAX_STORED = 64 * 2**20, 960 * 1024
# What Python takes for an object or a run, apart from its name.
_OVERHEAD = 220
# A large page is written less often, to spare the API server.
_SAVED_PER_SECOND = 20 * 1024
_MAX_EARLY_READS = 20_000


class _Versioned(Struct):
    version: int


class _Page(_Versioned):
    # Least recently read first. Each is a `ClassInputs` as JSON, compressed with zlib, in base64.
    classes: dict[str, str] = {}


class InputLearner:
    def __init__(self, pods: PodTable, learned_state: LearnedState) -> None:
        self.classes: BoundedMap[str, ClassInputs] = BoundedMap(MAX_MEMORY)
        self._pods, self._learned_state = pods, learned_state
        self._loaded = False
        # Those that came before the stored page or the first list of pods.
        self._early: deque[Read] = deque(maxlen=_MAX_EARLY_READS)
        self._live_runs: set[str] = set()
        self._pods_of_run: Counter[tuple[str, str]] = Counter()
        self._packed: dict[str, str] = {}
        self._untrimmed: set[str] = set()
        self._unpacked: set[str] = set()
        self._unsaved, self._save_after = False, 0.0
        pods.listeners.append(self._follow_pods)

    def note(self, read: Read) -> None:
        if not (self._loaded and self._pods.known):
            self._early.append(read)
            return
        pod = self._pods.get(read.pod)
        if pod is None or pod.inputs or not pod.run:
            return
        name, version = pod.job_class, read.version
        if name not in self.classes:
            self.classes.put(name, ClassInputs(), MAX_MEMORY // MAX_CLASSES)
        self.classes.move_to_end(name)
        inputs = self.classes[name]
        if run := inputs.run_of(pod.rank, pod.run, pod.job_name, self._live_runs):
            run.shared |= not pod.rank and self._pods_of_run[name, pod.run] > 1
            if inputs.add(run, f"{version.bucket}/{version.key}", read.size, version.size):
                self._untrimmed.add(name)

    async def recall(self, readers: list[Reader]) -> list[Learned | None]:
        if not self._loaded:
            raise ServiceUnavailable("the cache-master has yet to load what it learned")
        self._trim()
        worth_prefetching = cache(lambda job_class, run: self.classes[job_class].worth_prefetching(run))

        def answer(reader: Reader) -> Learned | None:
            inputs = self.classes.get(reader.job_class)
            guess = inputs.guess(reader.rank, reader.run) if inputs else None
            return _describe(guess, worth_prefetching(reader.job_class, reader.run)) if guess else None

        return list(map(answer, readers))

    async def keep(self, now: bool = False) -> None:
        """Never saves before it has loaded, which would wipe what earlier masters learned."""
        if not self._loaded:
            self._load(await self._learned_state.load(INPUTS_PAGE))
        self._trim()
        if (self._unpacked or self._unsaved) and (now or time.monotonic() >= self._save_after):
            self._unsaved = True
            for name in list(self._unpacked):
                await self._pack(name)
            text = self._page()
            self._save_after = time.monotonic() + len(text) / _SAVED_PER_SECOND
            await self._learned_state.save(INPUTS_PAGE, text)
            self._unsaved = False

    def _follow_pods(self) -> None:
        pods = self._pods.pods.values()
        self._live_runs = {pod.run for pod in pods if not pod.finished}
        self._pods_of_run = Counter((pod.job_class, pod.run) for pod in pods)
        while self._early and self._loaded and self._pods.known:
            self.note(self._early.popleft())

    def _trim(self) -> None:
        changed = {name: inputs for name, inputs in self.classes.items() if name in self._untrimmed}
        for name in changed:  # first, so that an older one does not push a newer one out
            self.classes.pop(name)
        for name, inputs in changed.items():
            inputs.trim()
            self._put(name, inputs)
        self._unpacked = (self._unpacked | self._untrimmed) & self.classes.keys()
        self._untrimmed.clear()

    def _put(self, name: str, inputs: ClassInputs) -> None:
        while (size := _memory_of(inputs)) > MAX_MEMORY // 4:
            inputs.halve()
        self.classes.put(name, inputs, max(size, MAX_MEMORY // MAX_CLASSES))

    async def _pack(self, name: str) -> None:
        self._unpacked.discard(name)
        while inputs := self.classes.get(name):
            inputs.trim()
            packed = base64.b64encode(await asyncio.to_thread(zlib.compress, json.encode(inputs))).decode()
            if len(packed) <= MAX_STORED // 4:
                self._packed[name] = packed
                break
            inputs.halve()

    def _page(self) -> str:
        """As many of the most recent classes as fit."""
        self._packed = {name: self._packed[name] for name in self.classes if name in self._packed}
        kept, room = [], MAX_STORED
        for item in reversed(self._packed.items()):
            if (room := room - len(json.encode(item))) < 0:
                break
            kept.append(item)
        return json.encode(_Page(FORMAT_VERSION, dict(reversed(kept)))).decode()

    def _load(self, text: str | None) -> None:
        try:
            if text and (version := json.decode(text, type=_Versioned).version) != FORMAT_VERSION:
                raise DecodeError(f"it has version {version}, and this release reads {FORMAT_VERSION}")
            for name, packed in json.decode(text, type=_Page).classes.items() if text else ():
                unpacked = zlib.decompressobj().decompress(base64.b64decode(packed), MAX_MEMORY)
                self._put(name, json.decode(unpacked, type=ClassInputs))
                self._packed[name] = packed
        except (DecodeError, ValueError, zlib.error) as error:
            log.warning("inputs will be learned anew, since the stored ones cannot be read: %s", error)
        self._loaded = True
        self._follow_pods()


def _memory_of(inputs: ClassInputs) -> int:
    runs = (run for runs in inputs.ranks.values() for run in runs)
    return sum(sum(map(len, run.objects)) + _OVERHEAD * (2 + len(run.objects)) for run in runs)


def _describe(guess: Guess, prefetch: bool) -> Learned:
    agreed, inputs = set(guess.agreed if prefetch else ()), []
    for name, reading in guess.objects.items():
        with suppress(ValueError):  # no input can name a key with a control character, or one that ends in /
            if (one := Input.parse(Input.literal(*name.split("/", 1)).url)).kind == "key":
                inputs.append(LearnedInput(one.url, reading.read, name in agreed))
    return Learned(guess.run.name, inputs, guess.run.shared, not prefetch)


@asynccontextmanager
async def learn_inputs(daemon: Daemon, state: CacheState) -> AsyncIterator[None]:
    learner = InputLearner(state.pods, daemon.learned_state)
    state.read_listeners.append(learner.note)
    daemon.server.on_call(LEARNED_INPUTS, learner.recall)
    async with background(every(2, learner.keep)):
        yield
    with suppress(StoreError, OSError):  # only guesses are lost, which must not hold up a stop
        await asyncio.wait_for(learner.keep(now=True), 3)
