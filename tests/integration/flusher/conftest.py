import itertools
import random
import uuid

import pytest
from botocore.exceptions import ClientError

from tests.support.clients import NO_RETRIES, read
from tests.support.lagging import Feeds
from tests.support.origin import folder_dataset
from tests.support.pool import NAME, Pool
from tests.support.processes import eventually
from tests.support.stack import Stack
from tierline.burstbuffer.membership import is_steady
from tierline.burstbuffer.places import Places
from tierline.messages.config import Config

MIB = 1024 * 1024
SPEC = {"mode": "ALW", "replicas": 2, "journal": {"capacity": "256Mi"}, "ramThreshold": "0", "sweepInterval": "1h"}
TIERS = {"memory": {"medium": "Memory", "capacity": "64Mi"}, "ssd": {"medium": "SSD", "capacity": "128Mi"}}
POOLED = {"access": "ReadWrite", "burstBufferPool": NAME}


def data(size, seed=0):
    return random.Random(seed).randbytes(size)


def code_of(action):
    with pytest.raises(ClientError) as caught:
        action()
    return caught.value.response["Error"]["Code"]


class Bucket:
    """A pooled Dataset, written through one node and read through another, with no retries to hide an error."""

    def __init__(self, pool, clients, dataset, **spec):
        self.pool, self.name = pool, f"d{uuid.uuid4().hex[:8]}"
        self.writer, self.reader = clients
        self.dataset = dataset
        pool.configure({self.name: dataset}, **SPEC | spec)
        pool.revive()
        eventually(self._is_known)

    def _is_known(self):
        summary = self.pool.summary()
        reports, members = summary.reports.values(), summary.layout.members
        # Leaving ALW brings a new epoch once the journals are empty, which would cut a write short.
        assert {member.durable for member in members} == {self.pool.spec.mode == "ALW"}
        assert not any(member.leaving for member in members)  # and so does a member's going
        assert is_steady(summary.layout, summary.reports)
        known = all(self.name in report.accepting and " yet" not in str(report.notes) for report in reports)
        empty = not any(report.journal_bytes for report in reports)  # of an earlier test's open uploads
        return (
            known
            and empty
            and all(
                [one["Name"] for one in client.list_buckets()["Buckets"]].count(self.name)
                for client in (self.writer, self.reader)
            )
        )

    @property
    def view(self):
        return Places(Config.model_validate(self.pool.stack.config)).view(self.name)

    def put(self, key, body, **options):
        return self.writer.put_object(Bucket=self.name, Key=key, Body=body, **options)["ETag"]

    def get(self, key, **options):
        try:
            return read(self.reader, self.name, key, **options)
        except self.reader.exceptions.NoSuchKey:
            return None

    def head(self, key):
        return self.reader.head_object(Bucket=self.name, Key=key)

    def delete(self, key):
        self.writer.delete_object(Bucket=self.name, Key=key)

    def begin(self, key, **options):
        upload = self.writer.create_multipart_upload(Bucket=self.name, Key=key, **options)["UploadId"]
        return {"Bucket": self.name, "Key": key, "UploadId": upload}

    def send(self, upload, parts, first=1):
        numbered = enumerate(parts, first)
        return [
            {"PartNumber": n, "ETag": self.writer.upload_part(**upload, PartNumber=n, Body=part)["ETag"]}
            for n, part in numbered
        ]

    def complete(self, upload, sent, **options):
        return self.writer.complete_multipart_upload(**upload, MultipartUpload={"Parts": sent}, **options)["ETag"]

    def put_parts(self, key, parts, **options):
        upload = self.begin(key)
        try:
            return self.complete(upload, self.send(upload, parts), **options)
        except ClientError:
            self.writer.abort_multipart_upload(**upload)
            raise

    def listing(self, **options):
        pages = list(self.reader.get_paginator("list_objects_v2").paginate(Bucket=self.name, **options))
        prefixes = {one["Prefix"]: None for page in pages for one in page.get("CommonPrefixes", [])}
        return prefixes | {one["Key"]: one["ETag"] for page in pages for one in page.get("Contents", [])}

    def key_of(self, ordinal, stem="key"):
        """A key that the shard owns."""
        keys = (f"{stem}-{number}" for number in itertools.count())
        return next(key for key in keys if self.pool.owner(self.name, key) == ordinal)

    def fill(self, count=12, size=100_000):
        written = {f"part-{number}": data(size, number) for number in range(count)}
        for key, body in written.items():
            self.put(key, body)
        return written


@pytest.fixture(scope="package")
def pool(tmp_path_factory):
    stack = Stack(tmp_path_factory.mktemp("buffer"), slaves=2, tiers=TIERS)
    pool = Pool(stack, **SPEC)
    pool.feeds = Feeds(stack, [*stack.roles, *pool.flushers])
    with stack, pool:
        yield pool


@pytest.fixture(scope="package")
def clients(pool):
    return [slave.client(**NO_RETRIES) for slave in pool.stack.slaves]


@pytest.fixture
def open_bucket(pool, clients, lake, tmp_path):
    """`open_bucket(mode=...)` is on `lake`; with `folder=True` it is on `tmp_path / "origin"`."""

    def open_bucket(folder=False, **spec):
        dataset = folder_dataset(tmp_path / "origin", **POOLED) if folder else lake.dataset(**POOLED)
        return Bucket(pool, clients, dataset, **spec)

    yield open_bucket
    pool.feeds.catch_up()
    lake.link.down, lake.link.rate, pool.takeover = False, None, float("inf")
    for slave in pool.stack.slaves:
        if not slave.running:
            slave.start()
    pool.revive()
    pool.wait_flushed()
