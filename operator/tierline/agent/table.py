"""Which Dataset, if any, a bucket and a key belong to for this pod."""

from tierline.agent.upstream import Upstream
from tierline.api.origin_names import Cover, OriginNames
from tierline.messages.agent import Routes, pinned_name


class Table:
    def __init__(self, routes: Routes, upstream: Upstream) -> None:
        self.routes, self.has_identity = routes, upstream.has_identity
        self.own_names, self.writable = frozenset(routes.buckets), frozenset(routes.writable)
        self.buffered = frozenset(routes.buffered)
        # The same bucket name at another server is another bucket.
        self.names = OriginNames(cover for cover in routes.covers if upstream.is_at(cover.endpoint))
        self.pinned = {name: pinned_name(cover) for name, cover in self.names.covers.items()}

    def cover_of(self, bucket: str, key: str) -> Cover | None:
        """The marker of a Dataset's own folder has no key in that Dataset, and belongs to what lies around it."""
        return self.names.find(bucket, key[:-1]) if key else None

    def leads_to_datasets(self, bucket: str, folder: str) -> bool:
        """`folder` is a Dataset's own, or one above it."""
        covers = self.names.covers.values()
        return folder[-1:] in ("", "/") and any(
            one.bucket == bucket and one.prefix.startswith(folder) for one in covers
        )

    def all_covering(self, bucket: str, keys: list[str]) -> dict[str, list[str]]:
        """By Dataset, its names for those of the keys that it covers."""
        covers = (cover for cover in self.names.covers.values() if cover.bucket == bucket)
        found = {
            cover.dataset: [key[len(cover.prefix) :] for key in keys if key[:-1].startswith(cover.prefix)]
            for cover in covers
        }
        return {dataset: inside for dataset, inside in found.items() if inside}
