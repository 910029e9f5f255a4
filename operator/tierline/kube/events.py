"""Events, as `kubectl describe` shows them."""

import logging
import time

from tierline.kube.client import Kube, KubeError
from tierline.kube.clock import stamp
from tierline.kube.kinds import Manifest

log = logging.getLogger(__name__)

_MAX_MESSAGE = 1024


async def record_event(
    kube: Kube, about: Manifest, reason: str, message: str, *, source: str, warning: bool = False, name: str = ""
) -> bool:
    """An Event is a courtesy, so a failure is only logged. False if trying again may help.

    One with a `name` is recorded at most once.
    """
    meta, now = about["metadata"], stamp(time.time())
    naming = {"name": name} if name else {"generateName": f"{meta['name'][:50].rstrip('.-')}-"}
    event = {
        "apiVersion": "v1",
        "kind": "Event",
        "metadata": {**naming, "namespace": meta["namespace"]},
        "involvedObject": {
            "apiVersion": about["apiVersion"],
            "kind": about["kind"],
            **{field: meta[field] for field in ("namespace", "name", "uid")},
        },
        "type": "Warning" if warning else "Normal",
        "reason": reason,
        "message": message[:_MAX_MESSAGE],
        "source": {"component": source},
        "firstTimestamp": now,
        "lastTimestamp": now,
        "count": 1,
    }
    try:
        await kube.create(event)
    except KubeError as error:
        if error.status != 409:
            log.info("no Event for %s/%s: %s", meta["namespace"], meta["name"], error)
        return 400 <= error.status < 500 and error.status != 429
    return True
