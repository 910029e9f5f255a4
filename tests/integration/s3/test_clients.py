"""Real clients on their default settings, through a master and two slaves, onto both kinds of origin."""

import hashlib
import io
import random
import re
import subprocess
import sys
import urllib.error
import uuid
from pathlib import Path

import obstore
import pyarrow as pa
import pyarrow.dataset
import pyarrow.fs
import pyarrow.parquet
import pytest
import s3fs
from botocore.exceptions import ClientError
from obstore.exceptions import AlreadyExistsError, PreconditionError
from obstore.store import S3Store

from tests.integration.origin.stores import AWKWARD_KEYS, MIB, as_s3_lists
from tests.support.clients import NO_RETRIES, read
from tests.support.origin import folder_dataset
from tests.support.processes import BIN, http_get
from tests.support.stack import KEY, Stack

LARGE = random.Random(3).randbytes(11 * MIB)


@pytest.fixture(scope="module")
def stack(tmp_path_factory, shared_lake):
    folder = tmp_path_factory.mktemp("clients")
    datasets = {
        "objects": shared_lake.dataset("pre fix/", access="ReadWrite"),
        "files": folder_dataset(folder / "files", access="ReadWrite"),
        "sales": folder_dataset(folder / "sales"),
        "frozen": folder_dataset(folder / "frozen"),
    }
    (folder / "frozen" / "key").write_bytes(b"data")
    with Stack(folder, slaves=2, datasets=datasets) as stack:
        yield stack


@pytest.fixture(params=["objects", "files"])
def bucket(request):
    return request.param


@pytest.fixture
def home():
    return uuid.uuid4().hex


@pytest.fixture(scope="module")
def s3(stack):
    return stack.slaves[0].client(**NO_RETRIES)


@pytest.fixture(scope="module")
def other(stack):
    return stack.slaves[1].client(**NO_RETRIES)


def refusal(operation, **parameters):
    with pytest.raises(ClientError) as raised:
        operation(**parameters)
    return raised.value.response["Error"]["Code"]


def names(client, bucket, method="list_objects_v2", **parameters):
    found = []
    for page in client.get_paginator(method).paginate(Bucket=bucket, **parameters):
        keys = [one["Key"] for one in page.get("Contents", [])]
        found += sorted(keys + [one["Prefix"] for one in page.get("CommonPrefixes", [])])
    return found


def test_boto3_objects(s3, other, bucket, home):
    place = {"Bucket": bucket, "Key": home}
    details = {"ContentType": "text/csv", "CacheControl": "no-cache", "Metadata": {"owner": "me"}}
    etag = s3.put_object(**place, Body=b"0123456789", **details)["ETag"]
    assert etag == f'"{hashlib.md5(b"0123456789").hexdigest()}"'
    for _cold_then_warm in range(2):
        assert (details | {"ETag": etag, "ContentLength": 10}).items() <= other.head_object(**place).items()
        part = other.get_object(**place, Range="bytes=-3", IfMatch=etag)
        assert (part["Body"].read(), part["ContentRange"]) == (b"789", "bytes 7-9/10")
        assert refusal(other.get_object, **place, IfNoneMatch=etag) == "304"
    assert other.get_object(**place, ResponseContentType="a/b\r\nX: y")["ContentType"] == "a/b  X: y"
    assert refusal(other.put_object, **place, IfNoneMatch="*") == "PreconditionFailed"
    assert refusal(other.put_object, **place, Body=b"bad", ContentMD5="A" * 22 + "==") == "BadDigest"
    s3.put_object(**place, IfMatch=etag, Body=b"")
    assert read(other, bucket, home) == b""
    s3.delete_object(**place)
    assert refusal(other.get_object, **place) == "NoSuchKey"


@pytest.mark.parametrize("algorithm", ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"])
def test_boto3_checksums(s3, home, algorithm):
    reply = s3.put_object(Bucket="files", Key=home, Body=LARGE[:MIB], ChecksumAlgorithm=algorithm)
    assert reply[f"Checksum{algorithm}"]
    assert read(s3, "files", home, ChecksumMode="ENABLED") == LARGE[:MIB]


def test_boto3_transfers_and_copies(s3, other, bucket, home):
    s3.upload_fileobj(io.BytesIO(LARGE), bucket, f"{home}/large")
    other.copy({"Bucket": bucket, "Key": f"{home}/large"}, bucket, f"{home}/copy")
    s3.download_fileobj(bucket, f"{home}/copy", received := io.BytesIO())
    assert received.getvalue() == LARGE
    assert s3.head_object(Bucket=bucket, Key=f"{home}/copy")["ETag"].endswith('-2"')

    place, source = {"Bucket": bucket, "Key": f"{home}/a b+"}, {"Bucket": bucket, "Key": f"{home}/a b+"}
    s3.copy_object(**place, CopySource="frozen/key")
    assert refusal(s3.copy_object, **place, CopySource=source) == "InvalidRequest"
    assert refusal(s3.copy_object, **place, CopySource="frozen/key", CopySourceIfMatch="x") == "PreconditionFailed"
    s3.copy_object(**place, CopySource=source, MetadataDirective="REPLACE", Metadata={"new": "yes"})
    copy = other.get_object(**place)
    assert (copy["Body"].read(), copy["Metadata"]) == (b"data", {"new": "yes"})


def test_an_upload_moves_between_slaves(s3, other, bucket, home):
    place = {"Bucket": bucket, "Key": home}
    place["UploadId"] = s3.create_multipart_upload(**place)["UploadId"]
    parts = [
        {"PartNumber": number, "ETag": client.upload_part(**place, PartNumber=number, Body=body)["ETag"]}
        for number, client, body in ((1, other, LARGE[: 5 * MIB]), (3, s3, b"end"))
    ]
    pages = other.get_paginator("list_parts").paginate(**place, PaginationConfig={"PageSize": 1})
    assert [[part["Size"] for part in page["Parts"]] for page in pages] == [[5 * MIB], [3]]
    assert refusal(s3.complete_multipart_upload, **place, MultipartUpload={"Parts": parts[::-1]}) == "InvalidPartOrder"
    other.complete_multipart_upload(**place, MultipartUpload={"Parts": parts}, IfNoneMatch="*")
    assert read(s3, bucket, home) == LARGE[: 5 * MIB] + b"end"


def test_awkward_keys_round_trip(s3, other, bucket, home):
    keys = sorted(f"{home}/{key}" for key in AWKWARD_KEYS)
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    assert [read(other, bucket, key).decode() for key in keys] == keys
    for method in ("list_objects", "list_objects_v2"):
        assert names(other, bucket, method, Prefix=home, PaginationConfig={"PageSize": 2}) == keys
    deleted = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in keys]})["Deleted"]
    assert [one["Key"] for one in deleted] == keys
    assert names(other, bucket, Prefix=home) == []
    assert refusal(s3.put_object, Bucket=bucket, Key="../out") == "InvalidArgument"


def test_listings_equal_the_origins(s3, shared_lake, home):
    keys = [f"{home}/{name}" for name in ("a.txt", "a/1", "a/2", "a-b/1", "a0", "b/c/1", "b/c/2", "b/d", "c")]
    for key in keys:
        shared_lake.put(f"pre fix/{key}", key.encode())
        s3.put_object(Bucket="files", Key=key, Body=key.encode())

    def entries(client, bucket, prefix):
        pages = client.get_paginator("list_objects_v2").paginate(
            Bucket=bucket, Prefix=prefix + home, PaginationConfig={"PageSize": 2}
        )
        return [(one["Key"].removeprefix(prefix), one["ETag"], one["Size"]) for one in pages.search("Contents")]

    direct = entries(shared_lake.client, shared_lake.bucket, "pre fix/")
    assert entries(s3, "objects", "") == direct
    assert entries(s3, "files", "") == sorted(direct)
    for bucket in ("objects", "files"):
        for method in ("list_objects", "list_objects_v2"):
            found = names(s3, bucket, method, Prefix=f"{home}/", Delimiter="/", PaginationConfig={"PageSize": 1})
            assert sorted(found) == as_s3_lists(keys, f"{home}/", "/")
        assert names(s3, bucket, Prefix=home, StartAfter=f"{home}/b/c/1") == keys[-3:]
        assert s3.list_objects_v2(Bucket=bucket, MaxKeys=0)["KeyCount"] == 0


def test_buckets_and_presigned_urls(stack, s3):
    assert {"files", "frozen", "objects"} <= {one["Name"] for one in s3.list_buckets()["Buckets"]}
    assert s3.get_bucket_location(Bucket="frozen")["LocationConstraint"] is None
    assert refusal(s3.head_bucket, Bucket="unknown") == "404"
    assert refusal(s3.create_bucket, Bucket="unknown") == "NoSuchBucket"
    place = {"Bucket": "frozen", "Key": "key"}
    url = stack.slaves[0].client(signature_version="s3v4").generate_presigned_url("get_object", place)
    assert http_get(url) == http_get(url) == "data"
    with pytest.raises(urllib.error.HTTPError, match="403"):
        http_get(url.partition("?")[0])


def test_a_read_only_dataset_refuses_every_write(s3):
    place = {"Bucket": "frozen", "Key": "key"}
    refusals = {
        refusal(s3.put_object, **place, Body=LARGE),
        refusal(s3.copy_object, **place, CopySource="files/any"),
        refusal(s3.delete_object, **place),
        refusal(s3.delete_objects, Bucket="frozen", Delete={"Objects": [{"Key": "key"}]}),
        refusal(s3.create_multipart_upload, **place),
        refusal(s3.upload_part, **place, UploadId="1", PartNumber=1),
        refusal(s3.abort_multipart_upload, **place, UploadId="1"),
    }
    assert refusals == {"AccessDenied"}
    assert read(s3, "frozen", "key") == b"data"


def test_the_rest_is_not_implemented_and_changes_nothing(s3, home):
    place = {"Bucket": "files", "Key": home}
    s3.put_object(**place, Body=b"data")
    refusals = {
        refusal(s3.get_object_acl, **place),
        refusal(s3.put_object_tagging, **place, Tagging={"TagSet": []}),
        refusal(s3.delete_object_tagging, **place),
        refusal(s3.get_object, **place, VersionId="1"),
        refusal(s3.delete_object, **place, VersionId="1"),
        refusal(s3.delete_object, **place, IfMatch="other"),
        refusal(s3.delete_objects, Bucket="files", Delete={"Objects": [{"Key": home, "VersionId": "1"}]}),
        refusal(s3.put_object, **place, ServerSideEncryption="AES256"),
        refusal(s3.put_object, **place, WriteOffsetBytes=4, Body=b"more"),
        refusal(s3.put_object, **place, ACL="public-read"),
        refusal(s3.list_object_versions, Bucket="files"),
        refusal(s3.put_bucket_policy, Bucket="files", Policy="{}"),
        refusal(s3.delete_bucket, Bucket="files"),
    }
    assert refusals == {"NotImplemented"}
    assert read(s3, "files", home) == b"data"


def test_pyarrow(stack, bucket, home):
    writer, reader = (
        pyarrow.fs.S3FileSystem(access_key="pod", secret_key=KEY, region="us-east-1", endpoint_override=slave.endpoint)
        for slave in stack.slaves
    )
    folder, table = f"{bucket}/{home}", pa.table({"value": range(1000), "day": ["a b", "c"] * 500})
    pyarrow.dataset.write_dataset(
        table, folder, format="parquet", partitioning=["day"], partitioning_flavor="hive", filesystem=writer
    )
    found = pyarrow.dataset.dataset(folder, filesystem=reader, partitioning="hive").to_table()
    assert found.sort_by("value").to_pydict() == table.to_pydict()
    for name, data in (("large", LARGE), ("empty", b"")):
        with writer.open_output_stream(f"{folder}/{name}") as stream:
            stream.write(data)
        writer.move(f"{folder}/{name}", f"{folder}/moved")
        assert reader.open_input_file(f"{folder}/moved").read() == data
    writer.delete_dir(folder)
    assert reader.get_file_info(folder).type == pyarrow.fs.FileType.NotFound


def test_s3fs(stack, s3, bucket, home):
    files = s3fs.S3FileSystem(key="pod", secret=KEY, endpoint_url=stack.slaves[0].endpoint, skip_instance_cache=True)
    folder = f"{bucket}/{home}"
    files.makedirs(folder, exist_ok=True)
    with files.open(f"{folder}/a/large", "wb") as file:
        file.write(LARGE)
    with files.open(f"{folder}/a/large", "ab") as file:  # a part copy and a part
        file.write(b"more")
    files.pipe(f"{folder}/small", b"small")
    files.mv(f"{folder}/small", f"{folder}/b/moved")
    assert files.glob(f"{folder}/*/*") == [f"{folder}/a/large", f"{folder}/b/moved"]
    assert files.cat(f"{folder}/a/large") == LARGE + b"more"
    assert files.cat_file(f"{folder}/b/moved", start=1, end=3) == b"ma"
    files.rm(folder, recursive=True)
    assert names(s3, bucket, Prefix=home) == []


def test_obstore(stack, bucket, home):
    keys = {"access_key_id": "pod", "secret_access_key": KEY, "region": "us-east-1"}
    store = S3Store(bucket, prefix=home, endpoint=stack.slaves[0].endpoint, client_options={"allow_http": True}, **keys)
    obstore.put(store, "a/large", LARGE)
    first = obstore.put(store, "small", b"first", mode="create")
    with pytest.raises(AlreadyExistsError):
        obstore.put(store, "small", b"again", mode="create")
    obstore.put(store, "small", b"second", mode={"e_tag": first["e_tag"]})
    with pytest.raises(PreconditionError):
        obstore.put(store, "small", b"third", mode={"e_tag": first["e_tag"]})
    obstore.rename(store, "small", "moved")
    assert obstore.get(store, "moved").bytes() == b"second"
    assert obstore.get_ranges(store, "a/large", starts=[5, 9 * MIB], lengths=[4, 4]) == [
        LARGE[5:9],
        LARGE[9 * MIB :][:4],
    ]
    assert obstore.list_with_delimiter(store)["common_prefixes"] == ["a"]
    obstore.delete(store, [one["path"] for one in obstore.list(store).collect()])
    assert obstore.list(store).collect() == []


def test_rclone(stack, s3, bucket, home, tmp_path):
    remote = {"TYPE": "s3", "PROVIDER": "Other", "ENDPOINT": stack.slaves[0].endpoint, "REGION": "us-east-1"}
    remote |= {"ACCESS_KEY_ID": "pod", "SECRET_ACCESS_KEY": KEY}
    env = {f"RCLONE_CONFIG_CACHE_{name}": value for name, value in remote.items()}
    env |= {"HOME": str(tmp_path), "AWS_EC2_METADATA_DISABLED": "true"}

    def rclone(*arguments):
        done = subprocess.run([BIN / "rclone", *arguments], env=env, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        assert "ERROR" not in done.stderr

    source, target = tmp_path / "source", f"cache:{bucket}/{home}"
    (source / "a b").mkdir(parents=True)
    (source / "a b" / "large").write_bytes(LARGE)
    (source / "é+%").write_bytes(b"small")
    rclone("sync", source, target)
    rclone("check", "--download", source, target)
    rclone("moveto", f"{target}/é+%", f"{target}/moved")
    rclone("copyto", "--s3-upload-cutoff=5Mi", source / "a b" / "large", f"{target}/in-parts")
    assert names(s3, bucket, Prefix=home) == [f"{home}/a b/large", f"{home}/in-parts", f"{home}/moved"]
    assert read(s3, bucket, f"{home}/in-parts") == LARGE
    rclone("delete", target)
    assert names(s3, bucket, Prefix=home) == []


def test_the_recipes_in_the_manual(stack, tmp_path):
    folder = stack.folder / "sales" / "2026"
    folder.mkdir()
    pyarrow.parquet.write_table(pa.table({"value": [1, 2]}), folder / "part-0.parquet")
    manual = (Path(__file__).parents[3] / "docs/tasks/clients.md").read_text()
    recipes = re.findall("```python\n(.*?)```", manual, re.DOTALL)
    endpoint = stack.slaves[0].endpoint
    env = {"HOME": str(tmp_path), "AWS_ALLOW_HTTP": "true"}
    env |= dict.fromkeys(("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "TIERLINE_ENDPOINT"), endpoint)
    env |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_REGION": "us-east-1", "AWS_DEFAULT_REGION": "us-east-1"}
    for owner in ("AWS", "TIERLINE"):
        env |= {f"{owner}_ACCESS_KEY_ID": "pod", f"{owner}_SECRET_ACCESS_KEY": KEY}
    script = "\n".join([*recipes, "print(len(data), table.num_rows)"])
    done = subprocess.run(
        [sys.executable, "-c", script], env=env, cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert done.stdout == f"{(folder / 'part-0.parquet').stat().st_size} 2\n", done.stderr
