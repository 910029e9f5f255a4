"""Looks after pods that wait: lifts the gates that the scheduler has not, and tells a Job what the webhook told it.

While the operator runs, no pod stays behind our gate much longer than its profile's `maxWait`, even with the
scheduler down. Both may go for the same gate. The scheduler has a head start of `GRACE_SECONDS`, and `lift_gate`
tests for the gate in the write that removes it, so the later of the two changes nothing. A pod that has lost its
label has no profile, so it waits only for that head start. For a pod behind another's gate, the wait begins when
that one lifts.
"""

import asyncio
import time
from collections import deque
from contextlib import suppress

from pydantic import ValidationError

from tierline.api import names
from tierline.api.profile import SchedulingProfileSpec
from tierline.controller.metrics import OVERDUE_GATES
from tierline.controller.pods.mutate import replacement_warning
from tierline.controller.pods.webhook import read_profile
from tierline.controller.status.writer import EVENT_SOURCE
from tierline.kube import kinds
from tierline.kube.client import Kube
from tierline.kube.events import record_event
from tierline.kube.gates import gated_at, is_gated, is_held_by_others, lift_gate
from tierline.kube.informer import Informer, Key, key_of
from tierline.kube.kinds import Manifest
from tierline.kube.workloads import controller_of
from tierline.runtime.daemon import background, every

# The scheduler gets the first chance.
GRACE_SECONDS = 2.0
_LIFTS_AT_ONCE = 16
UNBOUND = "spec.nodeName="


class OverdueGates:
    def __init__(self, kube: Kube) -> None:
        self._kube = kube
        # Not by our label, which a pod can lose while it is gated.
        self._pods = Informer(kube, kinds.POD, "", UNBOUND, self._on_change, _essentials)
        self._untold: deque[Manifest] = deque(maxlen=256)
        # When the last gate of another lifted.
        self._freed: dict[Key, float] = {}
        self._turns = asyncio.Semaphore(_LIFTS_AT_ONCE)

    async def run(self) -> None:
        async with background(self._pods.run(), every(0.5, self._tell_owners)):
            await every(0.5, self._lift_overdue)

    async def _lift_overdue(self) -> None:
        waiting: dict[tuple[str, str | None], list[Manifest]] = {}
        for pod in self._pods.items.values():
            held = is_held_by_others(pod) and _profile_of(pod) is not None
            if is_gated(pod) and not held and self._waited(pod) > GRACE_SECONDS:
                waiting.setdefault((pod["metadata"]["namespace"], _profile_of(pod)), []).append(pod)
        refusals: list[BaseException] = []
        for (namespace, name), pods in waiting.items():
            limit = 0 if name is None else await self._max_wait(namespace, name)
            overdue = [pod for pod in pods if self._waited(pod) > limit + GRACE_SECONDS]
            # A policy that refuses the change to one pod must not keep the others waiting.
            results = await asyncio.gather(*(self._lift(pod, limit) for pod in overdue), return_exceptions=True)
            refusals += filter(None, results)
        if refusals:
            raise refusals[0]

    def _waited(self, pod: Manifest) -> float:
        return time.time() - max(gated_at(pod), self._freed.get(key_of(pod), 0))

    async def _max_wait(self, namespace: str, name: str) -> float:
        """One namespace's unreadable profile must not keep the others' pods waiting."""
        profile = None
        with suppress(ValidationError):
            profile = await read_profile(self._kube, namespace, name)
        return (profile or SchedulingProfileSpec()).max_wait

    async def _lift(self, pod: Manifest, limit: float) -> None:
        async with self._turns:
            if await lift_gate(self._kube, pod) and _profile_of(pod) is not None:
                OVERDUE_GATES.inc()
                message = f"Tierline's scheduler had no plan after maxWait ({limit:g}s), so the pod goes to any node"
                await record_event(self._kube, pod, "GateOverdue", message, source=EVENT_SOURCE, warning=True)

    def _on_change(self, before: Manifest | None, pod: Manifest | None) -> None:
        if before and not pod:
            self._freed.pop(key_of(before), None)
        elif before and is_held_by_others(before):
            self._freed[key_of(before)] = time.time()
        # A warning from admission reaches only the pod's creator, which for a Job is a controller.
        if (
            before is None
            and pod
            and _profile_of(pod) is not None
            and pod["metadata"]["annotations"].keys() & {names.REPLACED_ENV, names.WARNINGS}
        ):
            owner = controller_of(pod)
            if owner and all(controller_of(other) != owner for other in self._untold):
                self._untold.append(pod)

    async def _tell_owners(self) -> None:
        while self._untold:
            pod = self._untold.popleft()
            owner = controller_of(pod)
            about = {**owner, "metadata": {**owner, "namespace": pod["metadata"]["namespace"]}}
            notes = pod["metadata"]["annotations"]
            if names.REPLACED_ENV in notes:
                reason, message = "EnvReplaced", replacement_warning(notes[names.REPLACED_ENV])
            else:
                reason, message = "AdmissionWarning", notes[names.WARNINGS].replace("\n", ". Also, ")
            once = f"tierline-{reason.lower()}-{owner['uid']}"
            await record_event(self._kube, about, reason, message, source=EVENT_SOURCE, warning=True, name=once)


def _profile_of(pod: Manifest) -> str | None:
    name: str | None = pod["metadata"].get("labels", {}).get(names.PROFILE_LABEL)
    return name


def _essentials(pod: Manifest) -> Manifest:
    notes = pod["metadata"].get("annotations", {})
    kept = {name: notes[name] for name in (names.GATED_AT, names.REPLACED_ENV, names.WARNINGS) if name in notes}
    gates = pod["spec"].get("schedulingGates", [])
    return {
        **pod,
        "metadata": {**pod["metadata"], "annotations": kept},
        "spec": {"schedulingGates": gates},
        "status": {},
    }
