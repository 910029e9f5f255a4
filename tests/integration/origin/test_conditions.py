"""Conditional writes and copies on S3 origins that each take conditions in a way of their own."""

import re
import uuid
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest

from tests.integration.origin.stores import MIB, open_dataset
from tests.support.relay import Relay
from tierline.s3 import copies
from tierline.slave.origin_object import OriginObject
from tierline.store import Condition, body_of
from tierline.store.errors import PreconditionFailed

CONDITION = re.compile(rb"(?i)\r\nif-(none-)?match:[^\r]*")


def answer(status):
    async def action(forward):
        return b"HTTP/1.1 %d No\r\nContent-Length: 0\r\n\r\n" % status

    return action


def wants_no_quotes(request):
    if request.change and '"' in request.header("if-match") + request.header("x-amz-copy-source-if-match"):
        return answer(412)


def refuses(request):
    if request.change and CONDITION.search(request.head):
        return answer(501)


def ignores_on_copies(request):
    if request.header("x-amz-copy-source"):
        request.head = CONDITION.sub(b"", request.head)


class Bucket:
    """An origin as `copies` sees a Dataset, which notes the keys that it takes a lease on."""

    def __init__(self, origin):
        self.origin, self.server, self.pool, self.leased = origin, "server", None, []
        origin.lease = self._lease

    def __getattr__(self, name):
        return getattr(self.origin, name)

    def at_origin(self, key, version, writing):
        return OriginObject(self, key, version, lambda change: change, None)

    def read(self, *_):
        raise AssertionError("the copy is not the origin's own")

    @asynccontextmanager
    async def _lease(self, key):
        self.leased.append(key)
        yield


@pytest.fixture
async def site(shared_lake):
    with Relay(shared_lake.server.port) as relay:
        prefix = f"{uuid.uuid4().hex}/"
        dataset = shared_lake.dataset(prefix)
        dataset["spec"]["origin"]["s3"]["endpoint"] = relay.url
        bucket = Bucket(open_dataset(dataset))
        yield SimpleNamespace(relay=relay, bucket=bucket, lake=shared_lake, prefix=prefix)
        await bucket.close()


@pytest.mark.parametrize(
    ("rule", "needs_lease"), [(None, False), (wants_no_quotes, False), (refuses, True), (ignores_on_copies, True)]
)
async def test_each_kind_of_write_holds_to_its_condition(site, rule, needs_lease):
    site.relay.rule, bucket = rule, site.bucket

    async def put(key, data, condition):
        return await bucket.put(key, body_of(data), len(data), {}, condition)

    async def complete(key, data, condition):
        upload = await bucket.begin_upload(key, {})
        part = await bucket.put_part(key, upload, 1, body_of(data), len(data))
        return await bucket.complete_upload(key, upload, [part], condition)

    async def copy(key, data, condition):
        return await copies.copy(bucket, await put("source", data, Condition()), bucket, key, None, condition)

    for write in (put, complete, copy):
        key = write.__name__
        first = await write(key, b"first", Condition(absent=True))
        await write(key, b"second", Condition(etag=first.etag))
        for failing in (Condition(absent=True), Condition(etag=first.etag)):
            with pytest.raises(PreconditionFailed):
                await write(key, b"third", failing)
        assert site.lake.get(site.prefix + key) == b"second"

    assert set(bucket.leased) == ({"put", "complete", "copy"} if needs_lease else set())
    left = site.lake.client.list_objects_v2(Bucket=site.lake.bucket, Prefix=site.prefix)["Contents"]
    assert [one["Key"].removeprefix(site.prefix) for one in left] == ["complete", "copy", "put", "source"]


async def test_an_object_too_large_for_one_copy_is_copied_in_parts_with_its_tags(site, monkeypatch):
    monkeypatch.setattr(copies, "MAX_PUT", 6 * MIB)
    monkeypatch.setattr(copies, "PART_SIZE", 5 * MIB)
    bucket, lake, data = site.bucket, site.lake, bytes(range(256)) * (7 * MIB // 256)
    lake.client.put_object(Bucket=lake.bucket, Key=f"{site.prefix}a", Body=data, Tagging="x=y", ContentType="a/b")

    made = await copies.copy(bucket, await bucket.head("a"), bucket, "b", None)

    assert (made.etag[-2:], made.attributes["content-type"], lake.get(f"{site.prefix}b")) == ("-2", "a/b", data)
    assert await bucket.get_tags("b") == [("x", "y")]
