"""With every default, a pod that has an identity gets what its origin would have given it."""

import io
import random
import urllib.error
from urllib.request import ProxyHandler, build_opener

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from botocore.exceptions import ClientError
from pyarrow.fs import S3FileSystem

from tests.integration.agent.test_routing import DATA, code_of
from tests.support.agent import Agent
from tests.support.clients import read
from tests.support.processes import eventually
from tierline.client import Client
from tierline.store.errors import AccessDenied

DENIED = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"


async def forbid(forward):
    return b"HTTP/1.1 403 Forbidden\r\nContent-Length: %d\r\n\r\n%s" % (len(DENIED), DENIED)


async def forbid_head(forward):
    return b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n"


def refuse_the_pod(site, methods=("GET", "HEAD", "PUT", "DELETE", "POST")):
    def action(request):
        if request.header("user-agent") != "tierline" and request.method in methods:
            return forbid_head if request.method == "HEAD" else forbid

    site.action = action


def methods(site):
    """Of all that reached the origin about this test's keys since the last call."""
    seen, site.seen[:] = site.seen[:], []
    return [request.method for request in seen if site.name in request.target]


def outcome(call, **options):
    try:
        reply = call(**options)
    except ClientError as error:
        reply = error.response
    about = reply["ResponseMetadata"]
    volatile = ("date", "x-amz-request-id", "x-request-id", "x-amz-id-2")
    headers = {name: text for name, text in about["HTTPHeaders"].items() if name not in volatile}
    if about["HTTPStatusCode"] >= 400:
        return about["HTTPStatusCode"], reply["Error"]["Code"]
    return about["HTTPStatusCode"], headers, reply["Body"].read() if "Body" in reply else None


def test_a_warm_read_costs_the_origin_one_head_and_has_its_headers(site):
    where = {"Bucket": site.lake, "Key": f"strict/{site.name}/a b+é"}
    put = {"Tagging": "a=b", "StorageClass": "STANDARD_IA", "Metadata": {"by": "me"}, "ContentType": "a/b"}
    etag = site.origin.put_object(**where, Body=DATA, **put)["ETag"]
    assert read(site.s3, *where.values()) == DATA
    methods(site)
    for options in ({}, {"Range": "bytes=5-9"}, {"Range": "bytes=-8"}, {"IfMatch": etag}, {"IfNoneMatch": '"old"'}):
        assert outcome(site.s3.get_object, **where, **options) == outcome(site.origin.get_object, **where, **options)
        assert methods(site) == ["HEAD"]
    unusual = [{"IfNoneMatch": etag}, {"IfMatch": '"old"'}, {"Range": "bytes=9999999-"}, {"Range": "bytes=0-1,5-6"}]
    for options in (*unusual, {"ResponseContentType": "c/d"}, {"Key": f"strict/{site.name}-missing"}):
        theirs, ours = (outcome(s3.get_object, **where | options)[:2] for s3 in (site.origin, site.s3))
        assert ours[0] == theirs[0]
        assert ours == theirs or ours[0] == 206, options  # several ranges have a random boundary
    assert outcome(site.s3.head_object, **where) == outcome(site.origin.head_object, **where)


def test_every_replica_loads_a_republished_model_whole(site):
    keys = [f"strict/{site.name}/{file}" for file in ("config.json", "weights", "old-only")]
    with Agent(site.stack.slaves[1], site.relay.url) as second:
        for release in range(3):
            chance = random.Random(release)
            model = [chance.randbytes(100), chance.randbytes(5_000_000)]  # the sizes stay
            for key, body in zip(keys, [*model, b"."], strict=True):
                site.origin.put_object(Bucket=site.lake, Key=key, Body=body)
            for s3 in (site.s3, second.s3):
                assert [read(s3, site.lake, key) for key in keys] == [*model, b"."]
        site.origin.delete_object(Bucket=site.lake, Key=keys[2])
        assert code_of(second.s3.get_object, Bucket=site.lake, Key=keys[2]) == "NoSuchKey"
    # The slaves brought the new bytes too.
    assert [request.key for request in site.from_agent() if request.method == "GET"] == keys[2:]


def test_a_scan_after_an_overwrite_has_only_the_new_rows(site):
    files = S3FileSystem(endpoint_override=site.agent.endpoint, access_key="job", secret_key="job", region="us-east-1")
    for day in (1, 2):
        for part in range(2):
            table, parquet = pa.table({"day": [day] * 400_000, "n": range(400_000)}), io.BytesIO()
            pq.write_table(table, parquet, row_group_size=100_000, compression="none", use_dictionary=False)
            site.origin.put_object(Bucket=site.lake, Key=f"strict/{site.name}/{part}", Body=parquet.getvalue())
        days = pq.read_table(f"{site.lake}/strict/{site.name}", filesystem=files, columns=["day"])["day"]
        assert (len(days), days.unique().to_pylist()) == (800_000, [day])


def test_further_ranges_of_a_named_version_need_no_origin_until_the_pod_writes(site):
    where = {"Bucket": site.lake, "Key": f"strict/{site.name}"}
    writes = [
        lambda: site.s3.put_object(**where, Body=b"new"),
        lambda: site.s3.delete_objects(Bucket=site.lake, Delete={"Objects": [{"Key": where["Key"]}]}),
    ]
    for write in writes:
        named = {"IfMatch": site.origin.put_object(**where, Body=b"0123456789")["ETag"], "Range": "bytes=2-4"}
        assert read(site.s3, *where.values()) == b"0123456789"
        methods(site)
        assert read(site.s3, *where.values(), **named) == b"234"
        assert methods(site) == []
        write()
        assert code_of(site.s3.get_object, **where, **named) in ("PreconditionFailed", "NoSuchKey")


@pytest.mark.parametrize("folder", ["strict", "sales", "sales/drafts"])
def test_a_pod_that_the_origin_refuses_gets_nothing_from_a_warm_cache(site, folder):
    where = {"Bucket": site.lake, "Key": f"{folder}/{site.name}/pay"}
    named = {"IfMatch": site.origin.put_object(**where, Body=b"private")["ETag"], "Range": "bytes=0-3"}
    assert read(site.stack.slaves[0].s3, *where.values()) == b"private"
    refuse_the_pod(site)
    refusals = [
        code_of(site.s3.get_object, **where),
        code_of(site.s3.get_object, **where, **named),
        code_of(site.s3.put_object, **where, Body=b"mine"),
        code_of(site.s3.delete_object, **where),
        code_of(site.s3.delete_objects, Bucket=site.lake, Delete={"Objects": [{"Key": where["Key"]}]}),
        code_of(site.s3.list_objects_v2, Bucket=site.lake, Prefix=where["Key"]),
        code_of(site.s3.copy_object, **where, CopySource=f"{site.lake}/{folder}/{site.name}/other"),
    ]
    assert set(refusals) == {"AccessDenied"}
    assert code_of(site.s3.head_object, **where) == "403"
    assert read(site.origin, *where.values()) == b"private"


@pytest.mark.parametrize("header", [b"x-amz-server-side-encryption: aws:kms", b"X-Amz-Storage-Class: GLACIER"])
def test_a_head_is_not_enough_for_an_object_with_a_kms_key_or_in_an_archive(site, header):
    async def marked(forward):
        return (await forward()).replace(b"\r\n", b"\r\n%s\r\n" % header, 1)

    where = {"Bucket": site.lake, "Key": f"strict/{site.name}"}
    named = {"IfMatch": site.origin.put_object(**where, Body=b"sealed")["ETag"], "Range": "bytes=0-3"}
    site.action = lambda request: marked if request.method == "HEAD" else None
    assert read(site.s3, *where.values()) == b"sealed"
    assert [request.header("range") for request in site.from_agent()] == ["", "bytes=0-0"]
    site.action = lambda request: marked if request.method == "HEAD" else forbid
    site.s3.head_object(**where)
    assert code_of(site.s3.get_object, **where, **named) == "AccessDenied"


def test_with_max_staleness_the_origin_is_asked_once_for_a_folder_or_when_the_job_insists(site):
    keys = [f"sales/{site.name}/{number}" for number in range(5)]
    for key in keys:
        site.origin.put_object(Bucket=site.lake, Key=key, Body=b"old")
    assert [read(site.s3, site.lake, key) for key in keys] == [b"old"] * 5
    assert [request.method for request in site.from_agent()] == ["HEAD"]
    etags = [site.origin.put_object(Bucket=site.lake, Key=key, Body=b"new")["ETag"] for key in keys]
    assert read(site.s3, site.lake, keys[0]) == b"old"
    assert read(site.s3, site.lake, keys[0], IfMatch=etags[0]) == b"new"
    insisting = site.agent.client()
    insisting.meta.events.register(
        "before-sign", lambda request, **_: request.headers.add_header("Cache-Control", "no-cache")
    )
    assert read(insisting, site.lake, keys[1]) == read(site.s3, site.lake, keys[1]) == b"new"


def test_an_unsigned_read_gets_the_cache_only_if_the_origin_allows_anyone(site):
    site.origin.put_object(Bucket=site.lake, Key=(key := f"sales/{site.name}/a"), Body=b"private")
    assert read(site.s3, site.lake, key) == b"private"
    with pytest.raises(urllib.error.HTTPError, match="403"):
        build_opener(ProxyHandler({})).open(f"{site.agent.endpoint}/{site.lake}/{key}")


def test_a_name_with_no_grant_is_the_pods_own_bucket(site):
    with pytest.raises(ClientError, match=r"NoSuchBucket.*tierline.io/datasets"):
        read(site.s3, "strict", "key")
    site.origin.create_bucket(Bucket="scratch")
    site.s3.put_object(Bucket="scratch", Key=site.name, Body=b"kept")
    assert read(site.origin, "scratch", site.name) == b"kept"


def test_writes_copies_and_listings_are_the_origins_own(site):
    source, copy = ({"Bucket": site.lake, "Key": f"strict/{site.name}/{name}"} for name in ("a", "b"))
    site.s3.put_object(**source, Body=DATA, Tagging="a=b", StorageClass="STANDARD_IA")
    site.s3.copy_object(**copy, CopySource=source)
    listing = {"Bucket": site.lake, "Prefix": f"strict/{site.name}"}
    assert site.s3.list_objects_v2(**listing)["Contents"] == site.origin.list_objects_v2(**listing)["Contents"]
    assert methods(site) == ["PUT", "PUT", "GET"]
    assert site.origin.get_object_tagging(**copy)["TagSet"] == [{"Key": "a", "Value": "b"}]


def test_the_python_client_needs_no_key_and_learns_only_what_the_pod_may(site):
    site.origin.put_object(Bucket=site.lake, Key=f"strict/{site.name}/a", Body=b"1")
    site.origin.put_object(Bucket=site.lake, Key=f"sales/{site.name}/a", Body=b"12")
    client = Client(master=site.agent.endpoint, key="not-a-secret")
    by_origin = f"s3://{site.lake}/strict/{site.name}/"
    assert [one.size for one in client.locate(by_origin, f"s3://sales/{site.name}/")] == [1, 2]
    with pytest.raises(AccessDenied, match=r"tierline.io/datasets"):
        client.locate(f"s3://strict/{site.name}/")
    refuse_the_pod(site)
    with pytest.raises(AccessDenied):
        client.locate(by_origin)


def test_a_cached_listing_needs_the_pods_own_right_once(site):
    datasets = site.stack.config["datasets"]
    listed = {**datasets["sales"], "spec": {**datasets["sales"]["spec"], "cacheListings": True}}
    site.origin.put_object(Bucket=site.lake, Key=f"sales/{site.name}/a", Body=b"1")
    listing = {"Bucket": site.lake, "Prefix": f"sales/{site.name}/"}

    def costs_nothing():
        site.seen.clear()
        return site.s3.list_objects_v2(**listing)["KeyCount"] == 1 and not methods(site)

    site.pool.configure(datasets | {"sales": listed})
    try:
        eventually(costs_nothing)
        refuse_the_pod(site)
        assert code_of(site.s3.list_objects_v2, Bucket=site.lake, Prefix=f"sales/{site.name}/a") == "AccessDenied"
    finally:
        site.pool.configure(datasets)
    site.action = lambda request: None
    eventually(lambda: not costs_nothing())
