"""A job's own URLs: the origin's bucket and keys."""

import pyarrow as pa
import pyarrow.dataset
import pyarrow.fs
import pytest
from botocore.exceptions import ClientError

from tests.support.clients import NO_RETRIES, read
from tests.support.processes import eventually
from tests.support.stack import KEY, Stack
from tierline.client import Client
from tierline.messages.master import EVICT, Evict


@pytest.fixture(scope="module")
def stack(shared_lake, tmp_path_factory):
    writable = {"access": "ReadWrite", "maxStaleness": "1h"}
    elsewhere = [shared_lake.dataset("a/"), shared_lake.dataset("a/b/")]
    for dataset, port in zip(elsewhere, (1, 2), strict=True):
        dataset["spec"]["origin"]["s3"] |= {"bucket": "twice", "endpoint": f"http://127.0.0.1:{port}"}
    datasets = {
        "sales": shared_lake.dataset("top/sales/", **writable),
        "europe": shared_lake.dataset("top/sales/eu/", **writable),
        "empty": shared_lake.dataset("top/sales/none/"),
        "here": elsewhere[0],
        "there": elsewhere[1],
    }
    with Stack(tmp_path_factory.mktemp("names"), slaves=2, prefetcher=True, datasets=datasets) as stack:
        yield stack


def refusal(call, **arguments):
    with pytest.raises(ClientError) as caught:
        call(**arguments)
    return caught.value.response["ResponseMetadata"]["HTTPStatusCode"], caught.value.response["Error"]["Message"]


def test_both_names_share_one_cached_copy(stack, shared_lake):
    s3, data = stack.slaves[0].s3, bytes(100_000)
    shared_lake.put("top/sales/shared", data)
    before = shared_lake.link.body_bytes
    for _ in range(2):
        assert read(s3, shared_lake.bucket, "top/sales/shared") == read(s3, "sales", "shared") == data
    assert shared_lake.link.body_bytes - before == len(data)


def test_a_write_under_any_name_is_seen_under_all_on_every_node(stack, shared_lake):
    names = [(shared_lake.bucket, "top/sales/eu/key"), ("sales", "eu/key"), ("europe", "key")]
    for bucket, key in names:
        stack.slaves[0].s3.put_object(Bucket=bucket, Key=key, Body=bucket.encode())
        assert {read(slave.s3, *name) for slave in stack.slaves for name in names} == {bucket.encode()}
    stack.slaves[1].s3.delete_object(Bucket=names[0][0], Key=names[0][1])
    assert [refusal(stack.slaves[0].s3.head_object, Bucket=bucket, Key=key)[0] for bucket, key in names] == [404] * 3


def test_a_listing_over_nested_datasets_costs_a_request_a_page_and_their_notes_follow_it(stack, shared_lake):
    s3, lake = stack.slaves[0].s3, shared_lake.bucket
    for key in ("a", "eu/listed", "eu0", "z/z"):
        shared_lake.put(f"top/sales/{key}", b"old")
    assert read(s3, "europe", "listed") == b"old"
    shared_lake.put("top/sales/eu/listed", b"new")

    def pages(client, **options):
        found = client.get_paginator("list_objects_v2").paginate(Bucket=lake, Prefix="top/sales/", MaxKeys=3, **options)
        return [([one["Key"] for one in page.get("Contents", [])], page.get("CommonPrefixes")) for page in found]

    for options in ({}, {"Delimiter": "/"}, {"StartAfter": "top/sales/eu/"}, {"StartAfter": "top/t"}):
        shared_lake.link.requests.clear()
        listed = pages(s3, **options)
        assert listed == pages(shared_lake.client, **options)
        assert sum("max-keys=3" in target for _, target in shared_lake.link.requests) <= len(listed)
    assert read(s3, "europe", "listed") == b"new"


def test_nothing_outside_the_datasets_is_answered_or_reaches_the_origin(stack, shared_lake):
    s3, lake = stack.slaves[0].client(**NO_RETRIES), shared_lake.bucket
    shared_lake.put("top/sales-private/key", b"secret")
    shared_lake.link.requests.clear()
    for call, arguments in (
        (s3.get_object, {"Key": "top/sales-private/key"}),
        (s3.put_object, {"Key": "top/sales", "Body": b""}),
        (s3.delete_object, {"Key": "other/"}),
        (s3.list_objects_v2, {"Prefix": "top/", "Delimiter": "/"}),
        (s3.list_objects_v2, {"Prefix": "top/sales"}),
    ):
        status, message = refusal(call, Bucket=lake, **arguments)
        assert (status, "add a Dataset" in message, "inject: agent" in message) == (403, True, True)
    assert "is ReadOnly" in refusal(s3.put_object, Bucket=lake, Key="top/sales/none/key", Body=b"x")[1]
    assert "at different endpoints" in refusal(s3.get_object, Bucket="twice", Key="a/key")[1]
    assert not [target for _, target in shared_lake.link.requests if "private" in target or "other" in target]


def test_the_folders_on_the_way_can_be_probed(stack, shared_lake):
    s3, lake = stack.slaves[0].client(**NO_RETRIES), shared_lake.bucket
    assert {refusal(s3.head_object, Bucket=lake, Key=key)[0] for key in ("top", "top/", "top/sales", "top/sales/")} == {
        404
    }
    probe = {"Bucket": lake, "Prefix": "top/", "Delimiter": "/", "MaxKeys": 2}
    page = s3.list_objects_v2(**probe)
    assert (page["CommonPrefixes"], page["IsTruncated"]) == ([{"Prefix": "top/sales/"}], True)
    assert refusal(s3.list_objects_v2, **probe, ContinuationToken=page["NextContinuationToken"])[0] == 403


def test_arrow_writes_and_reads_a_table_across_nested_datasets(stack, shared_lake):
    files = pyarrow.fs.S3FileSystem(
        access_key="pod", secret_key=KEY, region="us-east-1", endpoint_override=stack.slaves[0].endpoint
    )
    folder, table = f"{shared_lake.bucket}/top/sales", pa.table({"value": [1, 2], "area": ["eu", "us"]})
    options = {"format": "parquet", "partitioning": ["area"], "filesystem": files}
    pyarrow.dataset.write_dataset(table, folder, existing_data_behavior="overwrite_or_ignore", **options)
    found = pyarrow.dataset.dataset(folder, exclude_invalid_files=True, **options).to_table()
    assert found.sort_by("value").to_pydict() == table.to_pydict()


def test_inputs_may_name_the_origin(stack, shared_lake):
    for key in ("top/sales/in-1", "top/sales/eu/in-2"):
        shared_lake.put(key, b"body")
    client, url = Client(stack.master.address, stack.prefetcher.address, KEY), f"s3://{shared_lake.bucket}/top/**/in-*"
    done = client.prefetch(url)
    assert (done.state, done.cached_objects) == ("Complete", 2)
    eventually(
        lambda: (
            {(one.dataset, one.key) for one in client.locate(url) if one.cached}
            == {("sales", "in-1"), ("europe", "in-2")}
        )
    )
    assert stack.master.call(EVICT, Evict([url])).objects == 2
