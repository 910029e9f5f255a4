"""All that a namespace's daemons know of its resources. The operator writes it; `tierline serve` builds its own."""

import asyncio
from collections.abc import AsyncIterator

from pydantic import Field

from tierline.api.base import Model
from tierline.api.dataset import DatasetSpec
from tierline.api.layout import Layout
from tierline.api.origin_names import OriginNames
from tierline.api.pool import BurstBufferPoolSpec
from tierline.api.replication import ReplicationPolicySpec
from tierline.api.tier import CacheTierSpec


class Credentials(Model):
    access_key_id: str = Field(repr=False)
    secret_access_key: str = Field(repr=False)
    session_token: str | None = Field(default=None, repr=False)


class Role(Model):
    """Kept together, so that no change to a Dataset can pair a token with another STS."""

    arn: str
    endpoint: str
    token_file: str


class DatasetConfig(Model):
    spec: DatasetSpec
    credentials: Credentials | None = None
    role: Role | None = None
    # Certificates to trust for the origin, in PEM form.
    ca: str | None = Field(default=None, repr=False)
    # Where a file-system origin is mounted. `spec.origin.pvc.subPath` lies below it.
    root: str | None = None
    # Why it cannot be served, for the error that clients get.
    problem: str | None = None
    # Being deleted: new writes are refused while the unflushed ones drain.
    closing: bool = False
    # When the resource was made, in seconds since 1970.
    created: float | None = None

    @property
    def uses_pod_identity(self) -> bool:
        return self.spec.origin.s3 is not None and self.spec.origin.s3.pod_identity

    @property
    def has_access(self) -> bool:
        """Whether it has the means to reach its origin, whatever its `problem`."""
        return bool(self.credentials or self.role or self.uses_pod_identity or self.root)

    def with_access_of(self, old: "DatasetConfig") -> "DatasetConfig":
        """With what its `problem` has cost it taken from `old`, so that acknowledged writes can still be flushed."""
        if not self.problem:
            return self
        lost = {} if self.has_access else {"credentials": old.credentials, "role": old.role}
        return self.model_copy(update={**lost, "ca": self.ca or old.ca})


class Shard(Model):
    flusher: str
    memcached: str


class PoolConfig(Model):
    spec: BurstBufferPoolSpec
    # By ordinal.
    shards: list[Shard]
    layout: Layout = Layout()
    # Being deleted: new writes are refused while the unflushed ones drain.
    closing: bool = False


class Config(Model):
    namespace: str
    key: str = Field(repr=False)
    # Whether what crosses between nodes must be TLS.
    encryption: bool = True
    # The only access key id accepted. With None, any is: it then names the calling pod.
    access_key_id: str | None = None
    master: str
    prefetcher: str = ""
    # Addresses whose host names together resolve to every slave.
    peers: list[str] = Field(default_factory=list)
    tiers: dict[str, CacheTierSpec] = Field(default_factory=dict)
    datasets: dict[str, DatasetConfig] = Field(default_factory=dict)
    pools: dict[str, PoolConfig] = Field(default_factory=dict)
    replication: dict[str, ReplicationPolicySpec] = Field(default_factory=dict)
    # Nodes that get no new pods, and so are not worth warming.
    cordoned: list[str] = Field(default_factory=list)
    # Memory tiers for whose new capacity the slaves are being replaced.
    growing: list[str] = Field(default_factory=list)

    def origin_names(self) -> OriginNames:
        return OriginNames.of({name: dataset.spec for name, dataset in self.datasets.items()}, self.namespace)


class LiveConfig:
    """The newest `Config`, and a way to follow it."""

    def __init__(self, config: Config) -> None:
        self.current = config
        self._changed = asyncio.Event()

    def set(self, config: Config) -> None:
        if config != self.current:
            self.current = config
            self._changed.set()
            self._changed = asyncio.Event()

    async def versions(self) -> AsyncIterator[Config]:
        """The current one, then each later one. A slow reader skips to the newest."""
        while True:
            changed = self._changed
            yield self.current
            await changed.wait()
