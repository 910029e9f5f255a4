"""Which Dataset, if any, a bucket and a key belong to for this pod."""

from collections.abc import Collection

from tierline.agent.upstream import Upstream
from tierline.api.origin_names import Cover, OriginNames
from tierline.messages.agent import PIN, Routes, pinned_name


class Table:
    def __init__(self, routes: Routes, upstream: Upstream, granted: Collection[str]) -> None:
        self.routes, self.has_identity = routes, upstream.has_identity
        # To a pod with an identity, any other Dataset's name is a bucket of its own.
        self.own_names = frozenset(name for name in routes.buckets if name in granted or not self.has_identity)
        self.withheld = frozenset(routes.buckets) - self.own_names
        self.writable, self.buffered = frozenset(routes.writable), frozenset(routes.buffered)
        self.pooled, self.cached_listings = frozenset(routes.pooled), frozenset(routes.cached_listings)
        # The same bucket name at another server is another bucket.
        covers = [cover for cover in routes.covers if upstream.is_at(cover.endpoint, routes.namespace)]
        self.names, self.pools = OriginNames(covers), OriginNames(one for one in covers if one.dataset in self.pooled)
        self.pinned = {cover.dataset: pinned_name(cover) for cover in covers}
        # Those whose slaves answer without asking the origin, and so must hear of a change.
        self._trusting = [one for one in covers if one.dataset in self.pooled or one.dataset in routes.max_staleness]

    def cover_of(self, bucket: str, key: str) -> Cover | None:
        """One with a pool comes first. The marker of a Dataset's own folder belongs to what lies around it."""
        return (self.pools.find(bucket, key[:-1]) or self.names.find(bucket, key[:-1])) if key else None

    def leads_to_datasets(self, bucket: str, folder: str) -> bool:
        """`folder` is a Dataset's own, or one above it."""
        covers = self.names.covers.values()
        return folder[-1:] in ("", "/") and any(
            one.bucket == bucket and one.prefix.startswith(folder) for one in covers
        )

    def origin_may_answer(self, bucket: str, key: str) -> bool:
        """In place of a slave. Under a pool that buffers, the origin may lack acknowledged writes."""
        return self.has_identity and self.buffered.isdisjoint(self.to_tell(bucket, [key]))

    def to_tell(self, bucket: str, keys: list[str]) -> dict[str, list[str]]:
        """By Dataset, its names for those of the keys whose change its slaves must hear of."""
        found = {
            cover.dataset: [key[len(cover.prefix) :] for key in keys if key[:-1].startswith(cover.prefix)]
            for cover in self._trusting
            if cover.bucket == bucket
        }
        return {dataset: inside for dataset, inside in found.items() if inside}

    def at_origin(self, bucket: str, key: str) -> tuple[str, str]:
        """The origin's name for what a slave is asked for by a Dataset's name, pinned or not."""
        cover = self.names.covers.get(bucket.partition(PIN)[0])
        return (cover.bucket, cover.prefix + key) if cover else (bucket, key)
