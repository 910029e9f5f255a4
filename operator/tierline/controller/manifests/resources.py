"""What each container asks of its node."""

import math

from tierline.controller.daemon_values import Container, Preset, amount
from tierline.controller.reconcile.namespace_state import NamespaceState
from tierline.kube.kinds import Manifest

MIB = 1024 * 1024
# The requests of CPU and memory. No preset limits CPU, since throttling a cache stalls its readers.
_REQUESTS: dict[Preset, dict[Container, tuple[str, str]]] = {
    "standard": {
        "slave": ("500m", "256Mi"),
        "master": ("250m", "256Mi"),
        "prefetcher": ("100m", "128Mi"),
        "buffer": ("250m", "256Mi"),
        "memcached": ("100m", "64Mi"),
        "janitor": ("20m", "16Mi"),
    },
    "small": {
        "slave": ("20m", "128Mi"),
        "master": ("20m", "128Mi"),
        "prefetcher": ("20m", "96Mi"),
        "buffer": ("20m", "96Mi"),
        "memcached": ("20m", "64Mi"),
        "janitor": ("20m", "16Mi"),
    },
}
_REQUESTS["large"] = _REQUESTS["standard"] | {"slave": ("4", "2048Mi"), "buffer": ("2", "256Mi")}
_SLAVE_MEMORY_LIMITS: dict[Preset, str] = {"small": "512Mi", "standard": "1024Mi", "large": "4096Mi"}
_MEMORY_LIMITS: dict[Container, str] = {
    "master": "2048Mi",
    "prefetcher": "1024Mi",
    "buffer": "1024Mi",
    "memcached": "64Mi",
    "janitor": "256Mi",
}


def resources(state: NamespaceState, container: Container, held: int = 0, slack: int = 0, disk: int = 0) -> Manifest:
    """On top of the values come `held` bytes of memory and `disk` of storage, and for the memory limit `slack` too."""
    given = state.values_of(container).resources
    cpu, memory = _REQUESTS[state.values.preset][container]
    requests = {"cpu": cpu, "memory": memory, **given.requests}
    most = _SLAVE_MEMORY_LIMITS[state.values.preset] if container == "slave" else _MEMORY_LIMITS[container]
    limits = {"memory": most, **given.limits}
    # A request may not exceed its limit, so a default yields to what was given.
    for name, limit in limits.items():
        if amount(requests.get(name, "0")) > amount(limit):
            requests[name] = limits[name] = limit if name in given.limits else requests[name]
    if disk:
        requests.setdefault("ephemeral-storage", "0")
    for quantities, more_memory in ((requests, held), (limits, held + slack)):
        for name, more in (("memory", more_memory), ("ephemeral-storage", disk)):
            if name in quantities:
                quantities[name] = f"{math.ceil((amount(quantities[name]) + more) / MIB)}Mi"
    return {"requests": requests, "limits": limits}
