"""Dataset: a bucket that pods see, and the origin behind it."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from tierline.api.rules import DurationRange, Rule, Spec, Text, as_written
from tierline.api.status import Observed, Status
from tierline.api.texts import Name, RelativePath
from tierline.api.units import Duration

_PORT = "[0-5]?[0-9]{1,4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]"
_ENDPOINT = Text(
    rf"https?://([-A-Za-z0-9._]+|\[[0-9A-Fa-f:.]+\])(:({_PORT}))?/?",
    "must be http://HOST[:PORT] or https://HOST[:PORT], with no user and no path",
    300,
)
_BUCKET = Text("[A-Za-z0-9][-A-Za-z0-9._]*", "must be a bucket's name alone; put any folder in prefix", 255, "[.][.]")
_REGION = Text("[-A-Za-z0-9_]+", "must be a region's name, such as us-east-1", 63)
_ROLE = Text("arn:[-A-Za-z0-9_+=,.@:/]+", "must be a role's ARN, such as arn:aws:iam::123456789012:role/lake", 2048)
_PROXY = Text(
    rf"http://([-A-Za-z0-9._]+|\[[0-9A-Fa-f:.]+\])(:({_PORT}))?/?", "must be http://HOST[:PORT], with no user", 300
)
_CRON = Text("[-*/,0-9A-Za-z]+( +[-*/,0-9A-Za-z]+){4}", "must be cron's five fields, such as 30 5 * * *", 100)
_HOST_LABELS = "^[a-z0-9]([-a-z0-9.]{0,61}[a-z0-9])?$"
_BY_ADDRESS = "^https?://([^-A-Za-z0-9._]|[0-9.]+(:|/|$))"
_NOT_ROOT = Annotated[int, Field(ge=1, le=2**31 - 1)]
_ANY_ID = Annotated[int, Field(ge=0, le=2**31 - 1)]


def _as_folder(prefix: str) -> str:
    """Or else the prefix `sales` would lay `sales-private/` open too."""
    return prefix if prefix.endswith("/") or not prefix else f"{prefix}/"


class S3Origin(Spec):
    endpoint: Annotated[str, _ENDPOINT]
    """The server's URL, such as `https://s3.eu-west-1.amazonaws.com`."""
    bucket: Annotated[str, _BUCKET]
    """The bucket at that server."""
    prefix: Annotated[RelativePath, AfterValidator(_as_folder)] = ""
    """The folder in the bucket that becomes the Dataset's root, such as `sales/`. The last `/` may be left out."""
    region: Annotated[str, _REGION] = "us-east-1"
    """The region that requests are signed for."""
    secret_name: Name | None = None
    """A Secret with `AWS_ACCESS_KEY_ID`, `AWS_SECRET_ACCESS_KEY` and, if needed, `AWS_SESSION_TOKEN` and `ca.crt`."""
    anonymous: bool = False
    """Send no credentials, for a public bucket."""
    role_arn: Annotated[str, _ROLE] | None = None
    """A role to assume with a token of the service account `tierline-daemon`."""
    sts_endpoint: Annotated[str, _ENDPOINT] | None = None
    """Where to assume it. The default is AWS, in `region`. Any other must be in the chart's `stsEndpoints`."""
    pod_identity: bool = False
    """Use the credentials that EKS Pod Identity gives the service account `tierline-daemon`."""
    proxy: Annotated[str, _PROXY] | None = None
    """An HTTP proxy to tunnel through, such as `http://proxy.example.com:3128`."""
    virtual_hosted: bool = False
    """Put the bucket before the endpoint's host name, not in the path."""

    rules = (
        Rule(
            "secretName",
            "give either secretName, roleArn or podIdentity, or anonymous: true for a public bucket",
            "(has(self.secretName) || has(self.roleArn) || self.podIdentity) != self.anonymous",
            lambda s3: bool(s3.secret_name or s3.role_arn or s3.pod_identity) != s3.anonymous,
        ),
        Rule(
            "podIdentity",
            "give roleArn or podIdentity, not both",
            "!(has(self.roleArn) && self.podIdentity)",
            lambda s3: not (s3.role_arn and s3.pod_identity),
        ),
        Rule(
            "stsEndpoint",
            "needs roleArn",
            "!has(self.stsEndpoint) || has(self.roleArn)",
            lambda s3: not s3.sts_endpoint or bool(s3.role_arn),
        ),
        # Outside a tunnel, a proxy may rewrite a key or send a write twice.
        Rule(
            "proxy",
            "needs an https:// endpoint",
            "!has(self.proxy) || self.endpoint.startsWith('https:')",
            lambda s3: not s3.proxy or s3.endpoint.startswith("https:"),
        ),
        Rule(
            "virtualHosted",
            "needs an endpoint with a host name, and a bucket whose name can be part of one",
            f"!self.virtualHosted || (self.bucket.matches('{_HOST_LABELS}')"
            f" && !self.endpoint.matches('{_BY_ADDRESS}'))",
            lambda s3: (
                not s3.virtual_hosted
                or bool(re.match(_HOST_LABELS, s3.bucket) and not re.match(_BY_ADDRESS, s3.endpoint))
            ),
        ),
    )


class PvcOrigin(Spec):
    claim_name: Name
    """A claim that is Bound, and ReadWriteMany or ReadOnlyMany."""
    sub_path: RelativePath = ""
    """The folder in the volume that becomes the Dataset's root."""
    run_as_user: _NOT_ROOT | None = None
    """The user that the namespace's slaves and flushers run as. Datasets that set it must agree."""
    run_as_group: _ANY_ID | None = None
    """Their group. Datasets that set it must agree."""
    supplemental_groups: list[_ANY_ID] = Field(default_factory=list, max_length=32)
    """More groups for them, added to those of the other Datasets."""


class Origin(Spec):
    s3: S3Origin | None = None
    """An S3 bucket, or a folder in one."""
    pvc: PvcOrigin | None = None
    """A shared file system, such as NFS or Lustre."""
    path: (
        Annotated[str, Text(r"[^\x00-\x1f\x7f]+", "must be a path with no '..' in it", 4096, "(^|/)[.][.](/|$)")] | None
    ) = None
    """A local folder. Only `tierline serve` takes it."""

    rules = (
        Rule(
            "",
            "give exactly one of s3 and pvc (or path, under tierline serve)",
            "[has(self.s3), has(self.pvc), has(self.path)].exists_one(given, given)",
            lambda origin: [origin.s3, origin.pvc, origin.path].count(None) == 2,
        ),
        Rule("path", "works only under tierline serve; in a cluster, use s3 or pvc", "!has(self.path)", None),
    )


class Warm(Spec):
    prefix: RelativePath = ""
    """The keys that start with this. The default is all of them."""
    tier: Name | None = None
    """The CacheTier to load them into. The default is the fastest with room."""
    pin: bool = False
    """Never evict them."""
    every_node: bool = False
    """Keep a copy on each node of the tier, new nodes included."""
    schedule: Annotated[str, _CRON] | None = None
    """When to refresh them, in UTC."""


class DatasetSpec(Spec):
    origin: Origin
    """Where the data lives."""
    access: Literal["ReadOnly", "ReadWrite"] = "ReadOnly"
    """Whether pods may write and delete."""
    max_staleness: Annotated[Duration, DurationRange("0s", "8760h")] = as_written("0s")
    """How long a change made directly at the origin may stay unseen. Raise it where objects are never replaced."""
    cache_listings: bool = False
    """Let listings and missing keys be as old as `maxStaleness` too. Writes through Tierline still show at once."""
    burst_buffer_pool: Name | None = None
    """The BurstBufferPool that takes its writes. Without one they go straight to the origin."""
    replication_policy: Name | None = None
    """The ReplicationPolicy that plans its cached copies."""
    warm: list[Warm] = Field(default_factory=list, max_length=32)
    """What to load before any job asks for it."""
    warm_revision: Annotated[str, Text(r"[^\x00-\x1f\x7f]*", "must be one line of text", 253)] | None = None
    """Change it to refresh `warm`. `Warmed` is false until that is done."""


class WarmStatus(Observed):
    prefix: str
    """The entry's prefix."""
    state: str
    """Warming, Complete, Partial or Failed."""
    objects: int = 0
    """The objects found so far."""
    bytes: int = 0
    """Their size."""
    cached_objects: int = 0
    """Those that are wholly cached; with `everyNode`, on each node."""
    cached_bytes: int = 0
    """The bytes that are cached."""
    refreshed_at: str | None = None
    """When its last refresh began."""
    message: str = ""
    """Why it is not complete."""


class DatasetStatus(Status):
    cached_bytes: int | None = None
    """Bytes in the cache, each counted once however many copies it has."""
    cached_objects: int | None = None
    """Objects in the cache."""
    total_bytes: int | None = None
    """The Dataset's size, once a listing has reached its end."""
    total_objects: int | None = None
    """Its number of objects."""
    read_bytes: int | None = None
    """Bytes sent to readers since the master started."""
    origin_bytes: int | None = None
    """Bytes fetched from the origin in that time, for any purpose."""
    unflushed_bytes: int | None = None
    """Acknowledged bytes that are not yet at the origin."""
    cached: str | None = None
    """`cachedBytes` for people."""
    cached_share: str | None = None
    """`cachedBytes` as a percentage of `totalBytes`."""
    hit_ratio: str | None = None
    """The percentage of `readBytes` that did not wait for the origin."""
    local_ratio: str | None = None
    """The percentage of `readBytes` that came from a tier of the node that served them."""
    unflushed: str | None = None
    """`unflushedBytes` for people."""
    warm: list[WarmStatus] | None = None
    """Progress for each entry of `spec.warm`."""
