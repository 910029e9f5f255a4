"""Which pool orders a key, where Datasets overlap.

The invariant: no write to a key goes past a pool while that pool may hold a record of the key. So through whichever
Dataset a key is used, it goes to one home: the first of the places that cover it. The others may have records from
before that one was attached, so they are asked too, and settled before a write.
"""

import hashlib
import posixpath
from collections.abc import Iterable

from tierline.api.origin_names import normal_endpoint
from tierline.burstbuffer.dataset_drain import destination
from tierline.messages.config import Config, DatasetConfig, PoolConfig
from tierline.messages.places import Place


def may_hold_writes(pool: PoolConfig) -> bool:
    """Some may be left from a time under ALW."""
    return pool.spec.mode == "ALW" or any(member.durable for member in pool.layout.members)


def places_of(config: Config) -> list[Place]:
    """Of the Datasets whose pools may hold writes."""
    return Places.of(config).pooled


def overlapping(place: Place, others: Iterable[Place]) -> list[Place]:
    return [other for other in others if other.overlaps(place)]


class Places:
    _latest: "Places | None" = None

    def __init__(self, config: Config) -> None:
        self._config = config
        self.by_dataset = {name: _place(name, one, config.namespace) for name, one in config.datasets.items()}
        holding = {name for name, pool in config.pools.items() if may_hold_writes(pool)}
        # In the order in which they are a key's home.
        self.pooled = sorted(
            (place for place in self.by_dataset.values() if place.pool in holding),
            key=lambda place: (not place.writable, -len(place.prefix), place.dataset),
        )
        self._around = {name: overlapping(place, self.pooled) for name, place in self.by_dataset.items()}
        self._views: dict[str, str] = {}

    @classmethod
    def of(cls, config: Config) -> "Places":
        if not cls._latest or cls._latest._config is not config:
            cls._latest = cls(config)
        return cls._latest

    def around(self, dataset: str) -> list[Place]:
        """The pooled places that have keys in common with the Dataset, its own included."""
        return self._around.get(dataset, [])

    def sharing(self, dataset: str) -> list[Place]:
        """The other places that have keys in common with the Dataset."""
        own = self.by_dataset.get(dataset)
        return [one for one in overlapping(own, self.by_dataset.values()) if one is not own] if own else []

    def aliases(self, dataset: str, key: str) -> list[tuple[str, str]]:
        """The same object in the other Datasets that cover it: their names, and its key in each."""
        if not (others := self.sharing(dataset)):
            return []
        whole = self.by_dataset[dataset].prefix + key
        covering = (one for one in others if whole.startswith(one.prefix) and whole != one.prefix)
        return [(one.dataset, whole[len(one.prefix) :]) for one in covering]

    def view(self, dataset: str) -> str:
        """The same for two daemons only if they route the Dataset's keys alike, and to the same destination."""
        if dataset not in self._views and (config := self._config.datasets.get(dataset)):
            facts = repr((dataset, destination(config), self.around(dataset)))
            self._views[dataset] = hashlib.blake2b(facts.encode(), digest_size=8).hexdigest()
        return self._views.get(dataset, "")

    def claims(self) -> list[Place]:
        """Only its shards know whether a place that is closing still has records."""
        datasets, pools = self._config.datasets, self._config.pools
        return [one for one in self.pooled if not (datasets[one.dataset].closing or pools[one.pool].closing)]


def _place(name: str, dataset: DatasetConfig, namespace: str) -> Place:
    origin = dataset.spec.origin
    if origin.s3:
        store, prefix = f"{normal_endpoint(origin.s3.endpoint, namespace)}/{origin.s3.bucket}", origin.s3.prefix
    else:
        root = dataset.root or origin.path or destination(dataset)
        store, prefix = (
            "file",
            posixpath.normpath(f"{root}/{origin.pvc.sub_path if origin.pvc else ''}").rstrip("/") + "/",
        )
    return Place(name, dataset.spec.burst_buffer_pool or "", store, prefix, dataset.spec.access == "ReadWrite")
