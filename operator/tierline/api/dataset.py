"""Dataset: a bucket that pods see, and the origin behind it."""

from typing import Literal

from pydantic import Field

from tierline.api.base import Model
from tierline.api.units import Duration


class S3Origin(Model):
    endpoint: str
    bucket: str
    prefix: str = ""
    region: str = "us-east-1"
    secret_name: str | None = None
    anonymous: bool = False


class PvcOrigin(Model):
    claim_name: str
    sub_path: str = ""


class Origin(Model):
    s3: S3Origin | None = None
    pvc: PvcOrigin | None = None
    path: str | None = None


class Warm(Model):
    prefix: str = ""
    tier: str | None = None
    pin: bool = False


class DatasetSpec(Model):
    origin: Origin
    access: Literal["ReadOnly", "ReadWrite"] = "ReadOnly"
    max_staleness: Duration = Field(default="60s")
    burst_buffer_pool: str | None = None
    replication_policy: str | None = None
    warm: list[Warm] = Field(default_factory=list)
