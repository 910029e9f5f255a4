"""Versions, storage classes, tags and copies through a slave are the origin's own."""

import random
import uuid

import pytest
from botocore.exceptions import ClientError

from tests.integration.origin.stores import MIB
from tests.support.clients import NO_RETRIES, read
from tests.support.origin import Lake, folder_dataset
from tests.support.stack import Stack

DATA = random.Random(4).randbytes(6 * MIB)
TAGS = [{"Key": "team", "Value": "a b"}]


@pytest.fixture(scope="module")
def lake(shared_lake):
    with Lake(shared_lake.server) as lake:
        lake.client.put_bucket_versioning(Bucket=lake.bucket, VersioningConfiguration={"Status": "Enabled"})
        yield lake


@pytest.fixture(scope="module")
def s3(tmp_path_factory, lake):
    folder = tmp_path_factory.mktemp("features")
    datasets = {name: lake.dataset(f"{name}/", access="ReadWrite", maxStaleness="1h") for name in ("one", "two")}
    with Stack(folder, datasets=datasets | {"files": folder_dataset(folder / "files", access="ReadWrite")}) as stack:
        yield stack.slaves[0].client(**NO_RETRIES)


@pytest.fixture
def place(lake):
    """By the origin's names, which the slave and the origin both take."""
    return {"Bucket": lake.bucket, "Key": f"one/{uuid.uuid4().hex} +%é"}


def test_versions_classes_and_tags_are_as_at_the_origin(s3, lake, place):
    def seen(client):
        head = client.head_object(**place)
        [listed] = client.list_objects_v2(Bucket=lake.bucket, Prefix=place["Key"])["Contents"]
        tags = client.get_object_tagging(**place)["TagSet"]
        return head["VersionId"], head.get("StorageClass", "STANDARD"), listed["StorageClass"], tags

    first = s3.put_object(**place, Body=b"first", StorageClass="STANDARD_IA", Tagging="team=a%20b")["VersionId"]
    assert seen(s3) == seen(lake.client) == (first, "STANDARD_IA", "STANDARD_IA", TAGS)
    second = s3.put_object(**place, Body=b"second")["VersionId"]
    assert seen(s3) == (second, "STANDARD", "STANDARD", [])
    assert read(s3, place["Bucket"], place["Key"], VersionId=first, Range="bytes=1-") == b"irst"

    s3.put_object_tagging(**place, Tagging={"TagSet": TAGS})
    assert lake.client.get_object_tagging(**place)["TagSet"] == TAGS
    s3.delete_object_tagging(**place)
    assert lake.client.get_object_tagging(**place)["TagSet"] == []

    restored = s3.copy_object(**place, CopySource=place | {"VersionId": first})
    assert (lake.get(place["Key"]), restored["CopySourceVersionId"]) == (b"first", first)
    assert restored["VersionId"] == lake.client.head_object(**place)["VersionId"]


@pytest.mark.parametrize("dataset", ["one", "two"])
def test_a_copy_moves_no_bytes_and_keeps_headers_and_tags(s3, lake, place, dataset):
    lake.client.put_object(**place, Body=DATA, Tagging="team=a%20b", ContentType="a/b", Metadata={"x": "y"})
    key, before = uuid.uuid4().hex, lake.link.body_bytes
    target, there = {"Bucket": dataset, "Key": key}, {"Bucket": lake.bucket, "Key": f"{dataset}/{key}"}
    lake.put(there["Key"], b"old")
    assert s3.head_object(**target)["ContentLength"] == 3

    etag = s3.copy_object(**target, CopySource=place)["CopyObjectResult"]["ETag"]
    head = s3.head_object(**target)
    assert (head["ETag"], head["ContentType"], head["Metadata"]) == (etag, "a/b", {"x": "y"})
    assert (lake.get(there["Key"]), lake.client.get_object_tagging(**there)["TagSet"]) == (DATA, TAGS)

    upload = target | {"UploadId": s3.create_multipart_upload(**target)["UploadId"]}
    parts = []
    for number, span in enumerate([f"bytes=1-{len(DATA) - 1}", "bytes=0-0"], 1):
        made = s3.upload_part_copy(**upload, PartNumber=number, CopySource=place, CopySourceRange=span)
        parts.append({"PartNumber": number, "ETag": made["CopyPartResult"]["ETag"]})
    assert s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})["VersionId"]
    assert lake.get(there["Key"]) == DATA[1:] + DATA[:1]
    assert lake.link.body_bytes == before


def test_a_copy_heeds_its_condition_and_never_mixes_in_a_stale_note(s3, lake, place):
    target = place | {"Key": place["Key"] + "-copy"}
    s3.put_object(**place, Body=b"old", ContentType="a/old")
    s3.head_object(**place)
    lake.client.put_object(**place, Body=b"newer", ContentType="a/new")

    s3.copy_object(**target, CopySource=place, IfNoneMatch="*")
    assert (lake.get(target["Key"]), lake.client.head_object(**target)["ContentType"]) == (b"newer", "a/new")
    with pytest.raises(ClientError, match="PreconditionFailed"):
        s3.copy_object(**target, CopySource=place, IfNoneMatch="*")


def test_a_file_system_takes_a_copy_but_no_class_or_tags(s3, lake, place):
    lake.client.put_object(**place, Body=b"data", StorageClass="STANDARD_IA")
    s3.copy_object(Bucket="files", Key="copy", CopySource=place)
    assert not {"VersionId", "StorageClass"} & s3.head_object(Bucket="files", Key="copy").keys()
    for wish in ({"StorageClass": "STANDARD_IA"}, {"Tagging": "a=b"}):
        with pytest.raises(ClientError, match="NotImplemented"):
            s3.put_object(Bucket="files", Key="copy", Body=b"", **wish)
