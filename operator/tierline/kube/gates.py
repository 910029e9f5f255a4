"""The scheduling gate that holds a pod while its place is chosen."""

from collections.abc import Sequence
from contextlib import suppress

from tierline.api.names import GATE, GATED_AT
from tierline.kube.client import Kube, KubeError
from tierline.kube.clock import seconds_of
from tierline.kube.kinds import POD, Manifest

_OURS = {"name": GATE}
# Volcano lifts its gate only when no other is left, so ours cannot wait for it.
_LAST = {"name": "scheduling.volcano.sh/queue-allocation-gate"}


def is_gated(pod: Manifest) -> bool:
    return _OURS in pod["spec"].get("schedulingGates", [])


def is_held_by_others(pod: Manifest) -> bool:
    """Until then it cannot run, so it is not planned and its `maxWait` has not begun."""
    return any(gate not in (_OURS, _LAST) for gate in pod["spec"].get("schedulingGates", []))


def gated_at(pod: Manifest) -> float:
    """The webhook's stamp is finer than the creation time, and cannot be much later unless it was edited."""
    created = seconds_of(pod["metadata"]["creationTimestamp"])
    with suppress(KeyError, ValueError):
        return min(seconds_of(pod["metadata"]["annotations"][GATED_AT]), created + 1)
    return created


async def lift_gate(kube: Kube, pod: Manifest, also: Sequence[Manifest] = ()) -> bool:
    """Remove our gate, with the JSON Patch operations `also` in the same write.

    False if that no longer applies: the pod is gone, or its gates have changed since it was read.
    """
    if not is_gated(pod):
        return False
    meta, path = pod["metadata"], f"/spec/schedulingGates/{pod['spec']['schedulingGates'].index(_OURS)}"
    patch = [
        {"op": "test", "path": "/metadata/uid", "value": meta["uid"]},
        {"op": "test", "path": path, "value": _OURS},
        *also,
        {"op": "remove", "path": path},
    ]
    try:
        await kube.patch(POD, meta["namespace"], meta["name"], patch)
    except KubeError as error:
        if error.status not in (404, 409, 422):
            raise
        return False
    return True
