"""The faults of a run, and how each is inflicted."""

import itertools
import random
import time
from contextlib import suppress
from dataclasses import dataclass

from tests.support.history.site import EDGES, MODES, SHARED, freeze
from tests.support.processes import eventually
from tests.support.relay import LATE_SECONDS, late, lose_reply, refuse

_POOLED = ("ALW", "ADW", "BLD", EDGES)
_REQUESTS_HIT = 8
# More than the sockets on its way can hold.
_LARGE = 24 * 2**20


@dataclass(frozen=True)
class Fault:
    steps: str
    # How long it lasts after its last step. With None it lasts until writes go on in spite of it.
    seconds: float | None = 0
    modes: tuple[str, ...] = MODES
    quick: bool = False

    def __str__(self):
        return (self.steps or "calm") + (" until writes go on" if self.seconds is None else "")


FAULTS = [
    Fault("lose replies", quick=True),
    Fault("postpone requests", quick=True),
    Fault("reset link", quick=True),
    Fault("cut link", quick=True),
    Fault("slow link", 2),
    Fault("kill master", 1),
    Fault("freeze master", 1, quick=True),
    Fault("freeze master", None),
    Fault("kill slave", quick=True),
    Fault("freeze slave", None),
    Fault("kill master + freeze slave", 5),
    Fault("kill flusher", modes=_POOLED, quick=True),
    Fault("freeze flusher", 5, _POOLED),  # past its lease
    Fault("freeze flusher", None, _POOLED),  # past its takeover
    Fault("kill memcached", 1, _POOLED),
    Fault("freeze memcached", 3, _POOLED),
    Fault("cut link + kill flusher", modes=_POOLED),
    Fault("slow link + kill flusher + kill flusher", modes=_POOLED),
    Fault("cut link + wipe flusher", modes=("ALW", EDGES)),
    Fault("interrupt slave"),
    Fault("hold flushes + lag slave + change inner", 2, (EDGES,), quick=True),
    Fault("slow link + lag flusher + change outer", 3, (EDGES,), quick=True),
    Fault("lag master + change roaming", 3, (EDGES,), quick=True),
    Fault("change inner + await change + hold flushes + rewind slave", 2, (EDGES,), quick=True),
    Fault("cut link + fill volumes + kill flusher + renew epoch + mend link + start flushers", None, (EDGES,), True),
    Fault("hold flushes", 6, (EDGES,), quick=True),
    Fault("slow link + lag slave + change outer", 5, (EDGES,)),
    Fault("slow link + lag slave + change roaming", 5, (EDGES,)),
    Fault("lag slave + freeze slave + change inner", 6, (EDGES,)),
    Fault("kill master + change inner", 3, (EDGES,)),
    Fault("change roaming + await change + slow link + rewind flusher", 3, (EDGES,)),
    # The master comes last: while it claims a pool that has gone, every slave refuses, and none could be chosen.
    Fault("change outer + await change + rewind slave + rewind master", 3, (EDGES,)),
]


def deck_of(mode, quick=False):
    """The quick deck of `EDGES` has only that mode's own."""
    deck = [fault for fault in FAULTS if mode in fault.modes]
    return [one for one in deck if one.quick and (mode != EDGES or one.modes == (EDGES,))] if quick else deck


def dealt(deck, count, seed):
    """Like cards, so that even a short run meets every kind."""
    chance = random.Random(seed)
    hands = (chance.sample(deck, len(deck)) for _ in itertools.count())
    return list(itertools.islice(itertools.chain.from_iterable(hands), count))


def _is_flush(request):
    """Of the keys whose order against other writes matters most. The probes' must go on."""
    return request.change and request.key.startswith((SHARED, "overtaken/"))


class Nemesis:
    def __init__(self, site, workload, recorder, seed):
        self._recorder, self._lagging = recorder, None
        self._site, self._relay, self._workload, self._chance = site, site.relay, workload, random.Random(seed)

    def inflict(self, fault):
        """Returns once it is over and writes go on."""
        if self._site.mode in ("ALW", EDGES):  # the promise covers one loss at a time
            eventually(lambda: self._site.pool.layout.protected)
        try:
            for step in filter(None, fault.steps.split(" + ")):
                self._do(*step.split())
            if fault.seconds is None:
                self._workload.wait_writing()
            else:
                time.sleep(fault.seconds)
        finally:
            self._site.heal()
        self._workload.victim = self._lagging = None
        self._workload.wait_writing()

    def _do(self, verb, noun):
        match verb:
            case "lose":
                self._hit_changes(lambda chance: lose_reply)
            case "postpone":
                self._hit_changes(lambda chance: late(chance.uniform(0, LATE_SECONDS)))
            case "reset":
                self._relay.delay = 0.04  # so that requests are under way
                for _ in range(6):
                    time.sleep(0.25)
                    self._relay.reset()
            case "cut":
                self._relay.down = True
                self._relay.reset()
                time.sleep(1)  # writes gather in the journals
            case "slow":
                self._relay.delay = 1.5
                time.sleep(1)
            case "mend":
                self._relay.down = False
            case "hold":
                self._relay.rule = lambda request: refuse if _is_flush(request) else None
            case "interrupt":
                self._interrupt(self._victim(noun))
            case "kill":
                self._victim(noun).kill()
            case "freeze":
                freeze(self._victim(noun))
            case "wipe":
                self._victim(noun).lose_journal()
            case _:
                self._do_at_edges(verb, noun)

    def _do_at_edges(self, verb, noun):
        site, pool = self._site, self._site.pool
        match verb:
            case "lag":
                self._lagging = self._victim(noun)
                site.feeds.hold(self._lagging)
            case "change":
                site.change(noun)
            case "await":
                pool.wait_applied()
            case "rewind":
                (victim := self._victim(noun)).kill()
                site.feeds.hold(victim, site.former_config)
                victim.start(wait=False)
            case "fill":
                for flusher in pool.flushers:
                    with suppress(OSError), (flusher.journal / "filler").open("wb", buffering=0) as filler:
                        while filler.write(bytes(2**20)):
                            pass
            case "renew":
                with pool.layout_held(epoch=pool.layout.epoch + 1):
                    time.sleep(1)
            case "start":
                pool.revive()
            case _:
                raise ValueError(f"no such fault: {verb} {noun}")

    def _interrupt(self, slave):
        """Kill it in the middle of a reply, which must then break off or be whole."""
        node = next(node for node in self._site.nodes() if node.name == slave.node)
        key = f"large/{self._recorder.now():.3f}"
        eventually(lambda: self._recorder.write(node, "put", key, _LARGE).acknowledged)
        self._recorder.read(node, "get", key, midway=slave.kill)

    def _hit_changes(self, action_for):
        """Some of the PUTs, completions and DELETEs, until enough of them have been hit."""
        chance, hit = random.Random(self._chance.random()), []

        def rule(request):
            if request.change and not request.key.startswith("probe/") and chance.random() < 0.4:
                hit.append(request)
                return action_for(chance)

        self._relay.rule = rule
        eventually(lambda: sum(request.status is not None for request in hit) >= _REQUESTS_HIT, timeout=120)

    def _victim(self, role):
        stack, pool = self._site.stack, self._site.pool
        roles = {"master": [stack.master], "slave": stack.slaves}
        roles |= {"flusher": pool.flushers, "memcached": pool.memcached} if pool else {}
        running = [process for process in roles[role] if process.running]
        victim = self._lagging if self._lagging in running else self._chance.choice(running)
        if role == "slave":
            self._workload.victim = victim.node
            self._workload.wait_writing()  # the probes have moved away
        return victim
