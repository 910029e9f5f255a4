"""A Dataset on S3 also answers under its origin's names: `s3://lake/sales/a` is `s3://sales/a`."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Literal, NamedTuple

from tierline.api.inputs import Input

if TYPE_CHECKING:  # an agent starts without the models
    from tierline.api.dataset import DatasetSpec

_SERVICE = re.compile(
    r"(?P<scheme>https?://)(?P<name>[a-z][-a-z0-9]*)"
    r"(\.(?P<namespace>[-a-z0-9]+)(\.svc(\.cluster\.local\.?)?)?)?(?P<rest>[:/].*)?"
).fullmatch
_AWS = re.compile(r"https?://([-\w.]+\.)?s3([-.][-\w.]+)?\.amazonaws\.com(?P<china>\.cn)?").fullmatch


class Cover(NamedTuple):
    """The part of an origin's bucket that a Dataset stands for. `prefix` is empty or ends in `/`."""

    dataset: str
    endpoint: str
    bucket: str
    prefix: str


def normal_endpoint(url: str, namespace: str = "") -> str:
    """The same for all spellings of one server's URL. With the reader's `namespace`, those of a Service too."""
    url = url.lower().rstrip("/")
    url = url.removesuffix(":443" if url.startswith("https:") else ":80")
    if namespace and (service := _SERVICE(url)) and service["name"] != "localhost":
        return f"{service['scheme']}{service['name']}.{service['namespace'] or namespace}{service['rest'] or ''}"
    return url


def same_server(pods: str, datasets: str, namespace: str) -> bool:
    """Whether a bucket's name means the same at both endpoints. The pod's is empty for AWS outside China."""
    pods, datasets = (normal_endpoint(url, namespace) for url in (pods or "https://s3.amazonaws.com", datasets))
    ours, theirs = _AWS(pods), _AWS(datasets)
    if not (ours and theirs):
        return pods == datasets
    # A pod that must use FIPS must not have its data fetched without.
    same_partition = ours["china"] == theirs["china"] and ("us-gov-" in pods) == ("us-gov-" in datasets)
    return same_partition and ("s3-fips" not in pods or "s3-fips" in datasets)


class OriginNames:
    """Of Datasets with the same prefix, the first in `covers` answers."""

    def __init__(self, covers: Iterable[Cover], datasets: Iterable[str] = ()) -> None:
        self.covers = {cover.dataset: cover for cover in covers}
        self._datasets = {*datasets, *self.covers}
        self._by_bucket: defaultdict[str, list[Cover]] = defaultdict(list)
        for cover in sorted(self.covers.values(), key=lambda cover: -len(cover.prefix)):
            self._by_bucket[cover.bucket].append(cover)
        self._by_prefix = {(one.bucket, one.prefix): one for one in reversed(self.covers.values())}
        self._conflicts = {bucket: _conflict(covers) for bucket, covers in self._by_bucket.items()}

    @staticmethod
    def of(specs: Mapping[str, "DatasetSpec"], namespace: str = "") -> "OriginNames":
        # A pool may hold writes that the origin lacks, so its Dataset goes first.
        order = sorted(
            specs, key=lambda name: (specs[name].access != "ReadWrite", not specs[name].burst_buffer_pool, name)
        )
        on_s3 = ((name, s3) for name in order if (s3 := specs[name].origin.s3))
        return OriginNames(
            (Cover(name, normal_endpoint(s3.endpoint, namespace), s3.bucket, s3.prefix) for name, s3 in on_s3), specs
        )

    def __contains__(self, bucket: str) -> bool:
        return bucket in self._by_bucket

    def has_dataset(self, name: str) -> bool:
        return name in self._datasets

    def conflict(self, bucket: str) -> str | None:
        """Why the name cannot be used, if that is so."""
        return self._conflicts.get(bucket)

    def find(self, bucket: str, key: str) -> Cover | None:
        """The longest prefix wins."""
        end = len(key) if bucket in self._by_bucket else -1
        while end >= 0:
            end = key.rfind("/", 0, end)
            if cover := self._by_prefix.get((bucket, key[: end + 1])):
                return cover
        return None

    def below(self, bucket: str, prefix: str) -> list[Cover]:
        """Those that answer for some of the keys with this prefix, but not from its start."""
        inside = (
            one for one in self._by_bucket.get(bucket, ()) if one.prefix.startswith(prefix) and one.prefix != prefix
        )
        return [cover for cover in inside if self.find(bucket, cover.prefix) is cover]

    def resolve(self, wanted: Input) -> list[Input]:
        """The input in Datasets' own names, which win over a bucket's. A `ValueError` if none has a part of it."""
        bucket, prefix = wanted.dataset, wanted.prefix
        if bucket in self._datasets:
            return [wanted]
        if bucket not in self:
            raise ValueError(f"there is no Dataset named {bucket}")
        if conflict := self.conflict(bucket):
            raise ValueError(conflict)
        covers = [
            *filter(None, [self.find(bucket, prefix)]),
            *(self.below(bucket, prefix) if wanted.kind != "key" else ()),
        ]
        if not covers:
            raise ValueError(f"no Dataset covers {wanted.url}")
        return [_Covered(cover.dataset, wanted.pattern, wanted, cover, self) for cover in covers]


@dataclass(frozen=True)
class _Covered(Input):
    """What one Dataset has of an input that names its origin. A glob need not split at a Dataset's prefix."""

    whole: Input
    cover: Cover
    names: OriginNames

    @property
    def url(self) -> str:
        return self.whole.url

    @property
    def prefix(self) -> str:
        return self.whole.prefix[len(self.cover.prefix) :]

    @property
    def kind(self) -> Literal["key", "prefix", "glob"]:
        return self.whole.kind

    def matches(self, key: str) -> bool:
        key = self.cover.prefix + key
        return self.whole.matches(key) and self.names.find(self.cover.bucket, key) is self.cover


def _conflict(covers: list[Cover]) -> str | None:
    """`covers` has the longest prefix first."""
    if len({cover.endpoint for cover in covers}) > 1:
        for inner, outer in combinations(covers, 2):
            if inner.endpoint != outer.endpoint and inner.prefix.startswith(outer.prefix):
                return (
                    f"the Datasets {outer.dataset} and {inner.dataset} both cover s3://{inner.bucket}/{inner.prefix},"
                    " at different endpoints; use the Datasets' own names"
                )
    return None
