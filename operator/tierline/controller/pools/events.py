"""Makes an Event of each notice that a pool's shards give."""

from tierline.api.resources import BurstBufferPool
from tierline.bounded_map import BoundedMap
from tierline.burstbuffer.shard_status import Summary
from tierline.controller.status.writer import EVENT_SOURCE
from tierline.kube.client import Kube
from tierline.kube.events import record_event
from tierline.kube.kinds import POOL

# This only spares requests: an Event's name keeps it from being recorded twice.
_recorded: BoundedMap[str, bool] = BoundedMap(1000)


async def announce(kube: Kube, pool: BurstBufferPool, summary: Summary) -> None:
    metadata = {"namespace": pool.metadata.namespace, "name": pool.name, "uid": pool.metadata.uid}
    about = {"apiVersion": POOL.api_version, "kind": POOL.name, "metadata": metadata}
    for notice in summary.notices:
        if notice.id not in _recorded:
            name = f"{pool.name}.{notice.id}"
            await record_event(kube, about, notice.reason, notice.message, source=EVENT_SOURCE, warning=True, name=name)
            _recorded.put(notice.id, True)
