"""One namespace as a pass of the reconciler sees it."""

from dataclasses import dataclass, field

from tierline.api.resources import BurstBufferPool, CacheTier, Dataset, ReplicationPolicy, SchedulingProfile
from tierline.controller.daemon_values import Container, NamespaceValues, PodValues
from tierline.controller.settings import Settings
from tierline.controller.status.report import Report, Verdict
from tierline.kube.kinds import Manifest
from tierline.messages.config import Config, DatasetConfig, PoolConfig


@dataclass(frozen=True)
class Origins:
    """What a daemon needs to reach the namespace's origins."""

    datasets: dict[str, DatasetConfig] = field(default_factory=dict)
    # Why a Dataset cannot be served.
    problems: dict[str, Verdict] = field(default_factory=dict)
    # The claims to mount, each with whether some Dataset writes to it.
    claims: dict[str, bool] = field(default_factory=dict)
    # None where no Dataset asks for one.
    user: int | None = None
    group: int | None = None
    groups: tuple[int, ...] = ()


@dataclass(frozen=True)
class NamespaceState:
    """Plain data. During `tierline uninstall` every resource looks as if it were being deleted."""

    namespace: str
    settings: Settings
    key: str = field(repr=False)
    tiers: dict[str, CacheTier] = field(default_factory=dict)
    datasets: dict[str, Dataset] = field(default_factory=dict)
    pools: dict[str, BurstBufferPool] = field(default_factory=dict)
    policies: dict[str, ReplicationPolicy] = field(default_factory=dict)
    profiles: dict[str, SchedulingProfile] = field(default_factory=dict)
    origins: Origins = field(default_factory=Origins)
    # What the daemons were last given.
    published: Config | None = None

    @property
    def values(self) -> NamespaceValues:
        return self.settings.daemons.of_namespace(self.namespace)

    def values_of(self, container: Container) -> PodValues:
        return self.settings.daemons.of_container(self.namespace, container)


@dataclass(frozen=True)
class PoolsPlan:
    """The pools' part of a pass. What an earlier plan had in `manifests` and this one lacks is deleted."""

    manifests: list[Manifest] = field(default_factory=list)
    config: dict[str, PoolConfig] = field(default_factory=dict)
    # What replaces entries of `Origins.datasets`, as for a Dataset that must first drain the pool it is leaving.
    datasets: dict[str, DatasetConfig] = field(default_factory=dict)
    # One for each pool. A pool that is not being deleted is always held.
    reports: dict[str, Report] = field(default_factory=dict)
    # Bytes by Dataset, for those that use a pool or have writes left in one, and whose shards answer.
    unflushed: dict[str, int] = field(default_factory=dict)
    # The Datasets that may have writes in a pool, now or later, each with what its deletion would wait for.
    # They keep a finalizer and their last credentials.
    held: dict[str, Verdict] = field(default_factory=dict)
