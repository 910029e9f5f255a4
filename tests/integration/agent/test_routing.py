"""A job's requests through a real agent, by its own URLs."""

import copy
import io
import random
import threading
import urllib.error
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from http.client import HTTPConnection
from urllib.parse import urlsplit

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from botocore.exceptions import ClientError
from pyarrow.fs import S3FileSystem

from tests.support.agent import Agent, agent_in_process
from tests.support.clients import read
from tests.support.processes import eventually, http_get
from tests.support.relay import lose_reply, refuse, until
from tierline.agent.cache import Cache
from tierline.messages.agent import ROUTES
from tierline.rpc.calls import Empty
from tierline.s3.limits import Timeouts
from tierline.s3.xml_documents import parse

MIB = 1024 * 1024
DATA = random.Random(1).randbytes(5 * MIB + 7)


def code_of(call, **arguments):
    with pytest.raises(ClientError) as caught:
        call(**arguments)
    return caught.value.response["Error"]["Code"]


def test_an_origins_name_and_the_datasets_own_share_one_cached_copy(site):
    key = f"{site.name}/a b+c%é"
    site.origin.put_object(Bucket=site.lake, Key=f"sales/{key}", Body=DATA, Metadata={"by": "me"})
    assert read(site.s3, site.lake, f"sales/{key}") == DATA
    assert {request.method for request in site.from_agent()} <= {"HEAD"}
    site.seen.clear()
    assert read(site.s3, "sales", key) == DATA
    assert read(site.s3, site.lake, f"sales/{key}", Range="bytes=5-9") == DATA[5:10]
    head = site.s3.head_object(Bucket=site.lake, Key=f"sales/{key}")
    assert (head["ContentLength"], head["Metadata"]) == (len(DATA), {"by": "me"})
    assert code_of(site.s3.get_object, Bucket=site.lake, Key=f"sales/{key}", IfNoneMatch=head["ETag"]) == "304"
    assert not site.seen
    part = read(site.origin, site.lake, f"sales/{key}", PartNumber=1)
    assert read(site.s3, site.lake, f"sales/{key}", PartNumber=1) == part
    assert [request.method for request in site.from_agent()] == ["GET"]
    assert code_of(site.s3.get_object, Bucket=site.lake, Key="sales/missing") == "NoSuchKey"


def test_all_else_goes_upstream_even_a_bucket_that_a_dataset_has_at_another_endpoint(site):
    # SeaweedFS goes on listing an emptied folder for a while, which a later test would see.
    site.origin.put_object(Bucket=site.lake, Key="salesmen/kept", Body=b"")
    for bucket in (site.lake, site.other):
        key = f"salesmen/{site.name} +é"
        site.s3.put_object(Bucket=bucket, Key=key, Body=DATA)
        assert read(site.origin, bucket, key) == read(site.s3, bucket, key) == DATA
        site.s3.delete_object(Bucket=bucket, Key=key)
    assert [request.method for request in site.from_agent()] == ["PUT", "GET", "DELETE"] * 2
    assert site.other in [bucket["Name"] for bucket in site.s3.list_buckets()["Buckets"]]


def test_a_granted_name_never_goes_upstream(site):
    assert code_of(site.s3.put_object, Bucket="sales", Key="new", Body=DATA) == "AccessDenied"
    assert code_of(site.s3.get_bucket_policy, Bucket="sales") == "NotImplemented"
    site.s3.put_object(Bucket="drafts", Key=site.name, Body=b"draft")
    assert not site.from_agent()
    assert read(site.s3, site.lake, f"sales/drafts/{site.name}") == b"draft"


def test_a_write_to_a_read_only_dataset_goes_upstream_and_every_slave_sees_it(site):
    readers = [slave.s3 for slave in site.stack.slaves]
    for body in (b"old", b"new"):
        site.s3.put_object(Bucket=site.lake, Key=f"sales/{site.name}", Body=body)
        assert [read(reader, "sales", site.name) for reader in readers] == [body, body]
    site.s3.delete_object(Bucket=site.lake, Key=f"sales/{site.name}")
    assert {code_of(reader.head_object, Bucket="sales", Key=site.name) for reader in readers} == {"404"}
    assert [request.method for request in site.from_agent()] == ["PUT", "PUT", "DELETE"]


def test_what_a_slave_would_refuse_waits_for_the_keys_flush(site):
    where = {"Bucket": site.lake, "Key": f"out/results/{site.name}"}
    site.hold_flushes()
    site.s3.put_object(**where, Body=b"buffered")
    assert code_of(site.s3.put_object, **where, Body=b"tagged", Tagging="a=b") == "SlowDown"
    assert code_of(site.s3.get_object_tagging, **where) == "SlowDown"
    assert not site.from_agent()

    site.action = lambda request: None
    site.s3.put_object(**where, Body=b"tagged", Tagging="a=b")
    site.pool.wait_flushed()
    assert site.s3.get_object_tagging(**where)["TagSet"] == [{"Key": "a", "Value": "b"}]
    assert read(site.origin, *where.values()) == read(site.stack.slaves[1].s3, "results", site.name) == b"tagged"


def test_a_marker_or_commit_that_goes_upstream_follows_the_pools_earlier_writes(site):
    folder = f"out/results/{site.name}"
    put = partial(site.s3.put_object, Bucket=site.lake, Tagging="a=b")
    site.action = lambda request: refuse if request.change and request.key == f"{folder}/part" else None
    site.s3.put_object(Bucket=site.lake, Key=f"{folder}/part", Body=b"buffered")
    with ThreadPoolExecutor(3) as threads:
        ordered = [
            threads.submit(put, Key=f"{folder}/_SUCCESS", Body=b"{}"),
            threads.submit(put, Key=f"{folder}/empty"),
            threads.submit(put, Key=f"{folder}/commit", Body=b".", IfNoneMatch="*"),
        ]
        put(Key=f"{folder}/plain", Body=b".")
        eventually(lambda: sum(request.key == f"{folder}/part" for request in site.seen) > 2)
        assert site.at_origin(folder) == [f"{folder}/plain"]
        site.action = lambda request: None
        assert all(one.result() for one in ordered)
    assert len(site.at_origin(folder)) == 5


def test_an_upload_stays_with_its_destination_through_another_agent(site):
    with Agent(site.stack.slaves[1], site.relay.url) as second:
        for options, upstream in (({}, False), ({"Tagging": "a=b"}, True)):
            site.seen.clear()
            where = {"Bucket": site.lake, "Key": f"out/results/{site.name}&{upstream}"}
            begun = site.s3.create_multipart_upload(**where, **options)
            upload = {name: begun[name] for name in ("Bucket", "Key", "UploadId")}
            part = second.s3.upload_part(**upload, PartNumber=1, Body=DATA)
            assert upload.items() <= second.s3.list_parts(**upload).items()
            parts = {"Parts": [{"PartNumber": 1, "ETag": part["ETag"]}]}
            done = second.s3.complete_multipart_upload(**upload, MultipartUpload=parts)
            assert where.items() <= {**begun, "ETag": done["ETag"]}.items()
            assert done["Bucket"] == site.lake
            assert read(site.s3, *where.values()) == DATA
            assert len(site.from_agent()) == (4 if upstream else 0)


def test_open_uploads_in_a_pool_are_listed_and_can_be_aborted(site):
    folder = f"out/results/{site.name}/"
    begun = [site.s3.create_multipart_upload(Bucket=site.lake, Key=folder + key) for key in ("a", "a", "b")]

    def open_uploads():
        paginator = site.s3.get_paginator("list_multipart_uploads")
        pages = paginator.paginate(Bucket=site.lake, Prefix=folder, PaginationConfig={"PageSize": 1})
        return [(one["Key"], one["UploadId"]) for page in pages for one in page.get("Uploads", [])]

    assert open_uploads() == sorted((one["Key"], one["UploadId"]) for one in begun)
    for key, upload in open_uploads():
        site.s3.abort_multipart_upload(Bucket=site.lake, Key=key, UploadId=upload)
    assert not open_uploads() + site.from_agent()


def test_pyarrow_writes_and_reads_at_both_destinations(site):
    # It sends aws-chunked bodies with trailers, inside HTTP's chunks.
    options = {"access_key": "job", "secret_key": "job", "region": "us-east-1"}
    files = S3FileSystem(endpoint_override=site.agent.endpoint, **options)
    table = pa.table({"n": range(200_000)})
    for path in (f"{site.lake}/out/results/{site.name}/t.parquet", f"{site.other}/{site.name}/t.parquet"):
        pq.write_table(table, path, filesystem=files)
        assert pq.read_table(path.removesuffix("/t.parquet"), filesystem=files) == table
    site.pool.wait_flushed()


def test_copies_between_any_two_destinations_see_unflushed_writes(site):
    site.hold_flushes()
    places = [(site.lake, f"out/results/{site.name}"), (site.other, site.name), ("drafts", site.name)]
    for number, (bucket, key) in enumerate(places):
        site.s3.put_object(Bucket=bucket, Key=key, Body=b"from %d" % number, Metadata={"n": "1"}, ContentType="a/b")
        source = {"Bucket": bucket, "Key": key}
        for target, name in [*places, (site.lake, f"sales/{site.name}")]:
            where = {"Bucket": target, "Key": f"{name} copy {number}"}
            made = site.s3.copy_object(**where, CopySource=source)["CopyObjectResult"]
            got = site.s3.get_object(**where)
            assert (got["Body"].read(), got["ContentType"]) == (b"from %d" % number, "a/b")
            assert got["ETag"].strip('"') == made["ETag"].strip('"')
            assert {name.lower() for name in got["Metadata"]} == {"n"}
    # Those of which the pool holds neither key are the origin's own.
    assert site.at_origin(f"out/results/{site.name}") == [f"out/results/{site.name} copy {n}" for n in (1, 2)]

    across = {"Bucket": site.other, "Key": f"{site.name}-2", "CopySource": "/".join(places[0])}
    assert code_of(site.s3.copy_object, **across, CopySourceIfMatch='"other"') == "PreconditionFailed"
    assert code_of(site.s3.copy_object, **across, CopySourceIfNoneMatch="*") == "PreconditionFailed"
    assert code_of(site.s3.copy_object, **across | {"CopySource": "drafts/missing"}) == "NoSuchKey"
    site.s3.copy_object(**across, MetadataDirective="REPLACE", ContentType="c/d")
    replaced = site.origin.head_object(Bucket=site.other, Key=across["Key"])
    assert (replaced["ContentType"], replaced["Metadata"]) == ("c/d", {})


def test_a_copy_that_the_agent_carries_keeps_its_tags(site):
    site.origin.put_object(Bucket=site.lake, Key=f"sales/{site.name}", Body=b".", Tagging="team=a%20b")
    for options, wanted in (({}, "a b"), ({"TaggingDirective": "REPLACE", "Tagging": "team=c"}, "c")):
        site.s3.copy_object(Bucket=site.other, Key=site.name, CopySource=f"sales/{site.name}", **options)
        tags = site.origin.get_object_tagging(Bucket=site.other, Key=site.name)["TagSet"]
        assert tags == [{"Key": "team", "Value": wanted}]


def test_a_large_object_is_copied_in_parts_both_ways(site):
    data = DATA * 2
    site.s3.upload_fileobj(io.BytesIO(data), site.other, site.name)
    site.s3.copy({"Bucket": site.other, "Key": site.name}, site.lake, f"sales/drafts/{site.name}")
    site.s3.copy({"Bucket": site.lake, "Key": f"sales/drafts/{site.name}"}, site.other, f"{site.name}-back")
    assert read(site.origin, site.other, f"{site.name}-back") == data
    assert psutil.Process(site.agent.pid).memory_info().rss < 64 * MIB


def test_a_batch_delete_is_split_and_answered_as_one(site):
    keys = [f"{folder}/{site.name}<&" for folder in ("sales", "sales/drafts", "out/results", "out")]
    for key in keys:
        site.s3.put_object(Bucket=site.lake, Key=key, Body=b".")
        assert read(site.s3, site.lake, key) == b"."
    site.seen.clear()
    reply = site.s3.delete_objects(Bucket=site.lake, Delete={"Objects": [{"Key": key} for key in keys]})
    assert (sorted(one["Key"] for one in reply["Deleted"]), reply.get("Errors")) == (sorted(keys), None)
    assert {code_of(site.s3.head_object, Bucket=site.lake, Key=key) for key in keys} == {"404"}
    assert [request.body.count(b"<Key>") for request in site.from_agent() if request.method == "POST"] == [3]

    site.action = lambda request: lose_reply if request.method == "POST" else None
    reply = site.s3.delete_objects(Bucket=site.lake, Delete={"Objects": [{"Key": key} for key in keys], "Quiet": True})
    assert [(one["Key"], one["Code"]) for one in reply["Errors"]] == [
        (keys[n], "ServiceUnavailable") for n in (0, 1, 3)
    ]
    assert "Deleted" not in reply


def listed(s3, call, bucket, size, **options):
    pages = list(s3.get_paginator(call).paginate(Bucket=bucket, PaginationConfig={"PageSize": size}, **options))
    names = [
        [one.get("Key") or one["Prefix"] for one in page.get("Contents", []) + page.get("CommonPrefixes", [])]
        for page in pages
    ]
    assert all(len(page) <= size for page in names)
    return [name for page in names for name in sorted(page)]


def test_a_listing_shows_unflushed_writes_among_all_the_rest(site):
    site.pool.wait_flushed()
    gone = "out/results/gone"
    for key in (
        "a",
        "out/m",
        "out/results2",
        gone,
        "out/z/1",
        "sales/",
        "sales/a b+",
        "sales/drafts/x",
        "sales/z",
        "z",
    ):
        site.origin.put_object(Bucket=site.lake, Key=key, Body=b"")
    site.hold_flushes()
    site.s3.delete_object(Bucket=site.lake, Key=gone)
    unflushed = {"out/results/new", "out/results/deep/new"}
    for key in unflushed:
        site.s3.put_object(Bucket=site.lake, Key=key, Body=b"new")
    keys = {*site.at_origin(""), *unflushed} - {gone}
    assert gone in site.at_origin("out/")

    def rolled(key, prefix, delimiter):
        head, found, _ = key[len(prefix) :].partition(delimiter or "\0")
        return prefix + head + found

    for prefix in ("", "out", "out/", "out/results/", "out/results/d", "sales/", "sales/dr", "z"):
        for delimiter in ("", "/"):
            wanted = sorted({rolled(key, prefix, delimiter) for key in keys if key.startswith(prefix)})
            for call, size in (("list_objects_v2", 1000), ("list_objects_v2", 3), ("list_objects", 4)):
                found = listed(site.s3, call, site.lake, size, Prefix=prefix, Delimiter=delimiter)
                # With no pool the origin's own flaw shows: SeaweedFS does not encode a marker, and may repeat a key.
                if call == "list_objects" and prefix.startswith(("sales", "z")):
                    assert found == listed(site.origin, call, site.lake, size, Prefix=prefix, Delimiter=delimiter)
                    found = list(dict.fromkeys(found))
                assert found == wanted, (prefix, delimiter, call, size)
    after = listed(site.s3, "list_objects_v2", site.lake, 1000, StartAfter="out/results/deep/new")
    assert after == sorted(key for key in keys if key > "out/results/deep/new")

    # SeaweedFS lists a folder before these, which S3 lists first.
    for key in (unsorted := ["out-2", "out/results-2", "out/z-2"]):
        site.origin.put_object(Bucket=site.lake, Key=key, Body=b"")
    wanted = sorted(key for key in (*keys, *unsorted) if key.startswith("out"))
    for size in (1, 2, 3):
        assert sorted(listed(site.s3, "list_objects_v2", site.lake, size, Prefix="out")) == wanted


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_presigned_url_works_until_it_expires(site, version):
    signer = site.agent.client(signature_version=version)
    for bucket, key in ((site.lake, f"sales/{site.name}"), (site.other, site.name)):
        site.origin.put_object(Bucket=bucket, Key=key, Body=b"text")
        assert http_get(signer.generate_presigned_url("get_object", {"Bucket": bucket, "Key": key})) == "text"
    assert [request.method for request in site.from_agent()].count("GET") == 1
    brief = signer.generate_presigned_url("get_object", {"Bucket": bucket, "Key": key}, ExpiresIn=1)

    def has_expired():
        try:
            return not http_get(brief)
        except urllib.error.HTTPError as error:
            return b"expired" in error.read()

    eventually(has_expired)


def test_a_write_whose_reply_is_lost_is_not_sent_again_and_is_still_forgotten(site):
    where = {"Bucket": site.lake, "Key": f"sales/{site.name}"}
    site.s3.put_object(**where, Body=b"old")  # this also leaves a connection to be used again
    assert read(site.s3, *where.values()) == b"old"
    site.action = lambda request: lose_reply if request.change else None
    assert code_of(site.s3.put_object, **where, Body=b"new") == "ServiceUnavailable"
    assert read(site.s3, *where.values()) == b"new"
    assert code_of(site.s3.delete_object, **where) == "ServiceUnavailable"
    assert [request.change for request in site.from_agent() if request.change] == ["put", "put", "delete"]


def test_a_copy_with_no_pool_at_either_end_is_made_by_the_origin(site):
    source = {"Bucket": site.lake, "Key": f"sales/{site.name}"}
    site.origin.put_object(**source, Body=DATA, Tagging="a=b")
    site.s3.put_object(Bucket="drafts", Key=site.name, Body=b"old")
    assert read(site.stack.slaves[1].s3, "drafts", site.name) == b"old"
    site.seen.clear()
    site.s3.copy_object(Bucket=site.other, Key=site.name, CopySource=source)
    site.s3.copy_object(Bucket=site.lake, Key=f"sales/drafts/{site.name}", CopySource=f"{site.other}/{site.name}")
    assert [(request.method, request.body) for request in site.seen] == [("PUT", b"")] * 2
    assert site.origin.get_object_tagging(Bucket=site.other, Key=site.name)["TagSet"] == [{"Key": "a", "Value": "b"}]
    assert read(site.stack.slaves[1].s3, "drafts", site.name) == DATA

    async def forbid(forward):
        return b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n"

    # The Dataset's own right to the source is not the pod's.
    site.action = lambda request: forbid if request.header("x-amz-copy-source") else None
    assert code_of(site.s3.copy_object, Bucket=site.other, Key=f"{site.name}-2", CopySource=source) == "403"


def test_a_table_that_is_out_of_date_never_leads_to_other_objects(site, monkeypatch):
    monkeypatch.setattr("tierline.agent.cache.REFRESH_SECONDS", 3600)
    monkeypatch.setattr(Cache, "_has_lapsed", lambda _: False)
    slave, datasets = site.stack.slaves[0], site.stack.config["datasets"]
    old, new = f"{site.name}/old/", f"{site.name}/new/"
    site.origin.put_object(Bucket=site.lake, Key=f"{old}a", Body=b"old")
    for key in "ab":
        site.origin.put_object(Bucket=site.lake, Key=new + key, Body=b"new")

    def move(prefix):
        moving = copy.deepcopy(datasets["drafts"])
        moving["spec"]["origin"]["s3"]["prefix"] = prefix
        site.pool.configure(datasets | ({"moving": moving} if prefix else {}))
        eventually(
            lambda: {one.dataset: one.prefix for one in slave.call(ROUTES, Empty()).covers}.get("moving") == prefix
        )

    move(old)
    with ExitStack() as agents:
        pod = agents.enter_context(agent_in_process(slave, site.relay.url))
        # These have no identity, so the slave does all for them.
        reader, lister, writer = (
            agents.enter_context(agent_in_process(slave, site.relay.url, identity={})) for _ in range(3)
        )
        assert read(pod, site.lake, f"{old}a") == b"old"
        move(new)
        assert read(pod, site.lake, f"{old}a") == b"old"
        assert code_of(reader.get_object, Bucket=site.lake, Key=f"{old}a") == "AccessDenied"
        assert code_of(lister.list_objects_v2, Bucket=site.lake, Prefix=old) == "AccessDenied"
        assert code_of(writer.put_object, Bucket=site.lake, Key=f"{old}c", Body=b"c") == "ServiceUnavailable"
        pod.put_object(Bucket=site.lake, Key=f"{old}c", Body=b"c")
        move(None)
        assert pod.head_object(Bucket=site.lake, Key=f"{old}a")["ContentLength"] == 3
    assert site.at_origin(site.name) == [f"{new}a", f"{new}b", f"{old}a", f"{old}c"]


def test_a_slow_completions_spaces_reach_the_job_and_its_result_waits_for_the_slaves(site):
    where = {"Bucket": site.lake, "Key": f"sales/{site.name}"}

    async def slowly(forward):
        """As S3 answers one that takes long."""
        head, _, text = (await forward()).partition(b"\r\n\r\n")
        declaration, _, result = text.partition(b"?>")
        pieces = (declaration + b"?>", b"  ", result[:9], result[9:], b"")
        chunks = b"".join(b"%x\r\n%s\r\n" % (len(piece), piece) for piece in pieces)
        return head.split(b"\r\n")[0] + b"\r\nx-amz-version-id: 7\r\nTransfer-Encoding: chunked\r\n\r\n" + chunks

    site.s3.put_object(**where, Body=b"old")
    assert read(site.stack.slaves[1].s3, "sales", site.name) == b"old"
    upload = where | {"UploadId": site.s3.create_multipart_upload(**where)["UploadId"]}
    parts = [{"PartNumber": 1, "ETag": site.s3.upload_part(**upload, PartNumber=1, Body=b"new")["ETag"]}]
    site.action = lambda request: slowly if request.change == "complete" else None
    done = site.s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    assert (done["Key"], done["VersionId"]) == (where["Key"], "7")
    assert read(site.stack.slaves[1].s3, "sales", site.name) == b"new"


def test_a_client_is_kept_waiting_through_a_long_copy_that_the_agent_carries(site, monkeypatch):
    monkeypatch.setattr(Timeouts, "silence", 0.05)
    has_begun = threading.Event()

    async def slowly(forward):
        await until(has_begun)
        return await forward()

    def copy_of(source):
        """The origin does not answer before the client has the start of its reply."""
        has_begun.clear()
        headers = {"Authorization": "any", "x-amz-copy-source": f"drafts/{source}"}
        with closing(HTTPConnection(urlsplit(s3.meta.endpoint_url).netloc, timeout=30)) as connection:
            connection.request("PUT", f"/{site.other}/{site.name}", headers=headers)
            reply = connection.getresponse()
            has_begun.set()
            return parse(reply.read())

    site.s3.put_object(Bucket="drafts", Key=site.name, Body=b"text")
    with agent_in_process(site.stack.slaves[0], site.relay.url, ["drafts"]) as s3:
        site.action = lambda request: slowly if site.name in request.key else None
        assert copy_of(f"{site.name}-missing").findtext("Code") == "NoSuchKey"
        assert copy_of(site.name).tag == "CopyObjectResult"
    assert read(site.origin, site.other, site.name) == b"text"
