"""BurstBufferPool: Memcached servers that absorb writes."""

from typing import Annotated, Literal

from pydantic import Field

from tierline.api.rules import DurationRange, SizeRange, Spec, as_written
from tierline.api.status import Observed, Status, Timestamp
from tierline.api.texts import Name
from tierline.api.units import Duration, Size

Mode = Literal["ALW", "ADW", "BLD"]


class Journal(Spec):
    capacity: Annotated[Size, SizeRange("1Mi")] = as_written("10Gi")
    """The size of each shard's claim."""
    storage_class_name: Name | None = None
    """The claims' class. The default is the cluster's."""


class BurstBufferPoolSpec(Spec):
    mode: Mode
    """When a write is acknowledged: once two journals have it (ALW), or once the origin has it (ADW and BLD)."""
    memory: Annotated[Size, SizeRange("16Mi", "16Ti")]
    """The memory of each Memcached server."""
    replicas: int = Field(default=2, ge=1, le=64)
    """The number of shards, each a Memcached server and its flusher."""
    journal: Journal = as_written({})
    """Where an ALW pool keeps unflushed writes."""
    ram_threshold: Annotated[Size, SizeRange("0")] = as_written("256Mi")
    """In BLD mode, what a writer's node keeps in memory before it spills to Memcached."""
    sweep_interval: Annotated[Duration, DurationRange("10ms", "24h")] = as_written("5m")
    """How often what is no longer needed is cleared from the buffer."""


class Refused(Observed):
    dataset: str
    """The object's Dataset."""
    key: str
    """Its key."""
    message: str = ""
    """What the origin answered."""


class BurstBufferPoolStatus(Status):
    shards: int | None = None
    """The shards that should be running, counting those that still drain."""
    ready_shards: int | None = None
    """Those that answer."""
    unflushed_bytes: int | None = None
    """Acknowledged bytes that are not yet at the origin."""
    unflushed_objects: int | None = None
    """The writes and deletes that they belong to."""
    unflushed: str | None = None
    """`unflushedBytes` for people."""
    oldest_unflushed: Timestamp | None = None
    """When the oldest of them was acknowledged."""
    refused: list[Refused] | None = None
    """The first few objects that the origin keeps refusing."""
