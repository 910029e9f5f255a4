"""What every kind of store must do alike. Each check writes through one slave and reads through another."""

import base64
import hashlib
import random
import time
import zlib

import pytest
from awscrt.checksums import crc64nvme
from botocore.exceptions import ClientError

MIB = 1024 * 1024
PARTS = [random.Random(7).randbytes(5 * MIB), b"end"]


def error_of(operation, **parameters):
    with pytest.raises(ClientError) as raised:
        operation(**parameters)
    return raised.value.response["Error"] | {"Status": raised.value.response["ResponseMetadata"]["HTTPStatusCode"]}


def checksums_in(reply):
    return {name.removeprefix("Checksum"): value for name, value in reply.items() if name.startswith("Checksum")}


def crc32(data):
    return base64.b64encode(zlib.crc32(data).to_bytes(4)).decode()


def upload_parts(client, place, algorithm="CRC32", **declared):
    """The completion's reply."""
    begun = client.create_multipart_upload(**place, ChecksumAlgorithm=algorithm, **declared)
    assert checksums_in(begun) == checksums_in({"ChecksumAlgorithm": algorithm, **declared})
    upload, parts = {**place, "UploadId": begun["UploadId"]}, []
    for number, body in enumerate(PARTS, 1):
        sent = client.upload_part(**upload, PartNumber=number, Body=body, ChecksumAlgorithm=algorithm)
        parts.append({"PartNumber": number} | {name: sent[name] for name in ("ETag", f"Checksum{algorithm}")})
    return client.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})


def check_uploads_are_listed(writer, reader, bucket, home):
    def listed(prefix=home, **options):
        pages = reader.get_paginator("list_multipart_uploads").paginate(Bucket=bucket, Prefix=prefix, **options)
        found = pages.build_full_result()
        assert all(abs(one["Initiated"].timestamp() - time.time()) < 600 for one in found.get("Uploads", []))
        uploads = [(one["Key"], one["UploadId"]) for one in found.get("Uploads", [])]
        return uploads + [one["Prefix"] for one in found.get("CommonPrefixes", [])]

    assert listed() == []
    keys = [f"{home}/{name}" for name in ("a b+é", "a b+é", "b/1", "b/2", "c")]
    begun = sorted((key, writer.create_multipart_upload(Bucket=bucket, Key=key)["UploadId"]) for key in keys)
    assert listed() == listed(PaginationConfig={"PageSize": 1}) == begun
    assert listed(f"{home}/b") == begun[2:4]
    folders = listed(f"{home}/", Delimiter="/", PaginationConfig={"PageSize": 3})
    assert folders == [*begun[:2], begun[4], f"{home}/b/"]

    for key, upload in begun:
        writer.abort_multipart_upload(Bucket=bucket, Key=key, UploadId=upload)
    assert listed() == []
    parts = {"MultipartUpload": {"Parts": [{"PartNumber": 1, "ETag": "0" * 32}]}}
    for upload in ("never", "0" * 32, "buffered-never", begun[4][1]):
        gone = {"Bucket": bucket, "Key": keys[4], "UploadId": upload}
        errors = {
            "list": error_of(reader.list_parts, **gone),
            "part": error_of(reader.upload_part, **gone, PartNumber=1, Body=b"late"),
            "complete": error_of(reader.complete_multipart_upload, **gone, **parts),
            "abort": error_of(reader.abort_multipart_upload, **gone),
        }
        assert {name: one["Code"] for name, one in errors.items()} == dict.fromkeys(errors, "NoSuchUpload"), upload


def check_checksums_are_kept(writer, reader, bucket, home, of_uploads=True, settle=lambda: None):
    """`settle` moves the objects to where they will stay. The S3 origin keeps none `of_uploads`, nor of its copies."""
    small, large = b"small", PARTS[0][:MIB]
    sha256 = base64.b64encode(hashlib.sha256(small).digest()).decode()
    wanted = {"small": (small, {"SHA256": sha256}), "large": (large, {"CRC32": crc32(large)})}
    writer.put_object(Bucket=bucket, Key=f"{home}/small", Body=b"older")
    for name, (body, sums) in wanted.items():
        reply = writer.put_object(Bucket=bucket, Key=f"{home}/{name}", Body=body, ChecksumAlgorithm=min(sums))
        assert checksums_in(reply) == sums
    copies = [("copy", "large", {}), ("other", "small", {"ChecksumAlgorithm": "CRC32"})] if of_uploads else []
    for name, source, options in copies:
        wanted[name] = wanted[source][0], {"CRC32": crc32(wanted[source][0])}
        made = writer.copy_object(
            Bucket=bucket, Key=f"{home}/{name}", CopySource=f"{bucket}/{home}/{source}", **options
        )
        assert checksums_in(made["CopyObjectResult"]) == wanted[name][1] | {"Type": "FULL_OBJECT"}
    whole = b"".join(PARTS)
    crc64 = {"CRC64NVME": base64.b64encode(crc64nvme(whole).to_bytes(8)).decode()}
    completed = upload_parts(writer, {"Bucket": bucket, "Key": f"{home}/parts"}, "CRC64NVME")
    assert checksums_in(completed) == crc64 | {"Type": "FULL_OBJECT"}
    if of_uploads:
        wanted["parts"] = whole, crc64

    # The writer has not looked the copies up yet, so it learns of them from where they have settled.
    for client, step in ((reader, lambda: None), (writer, settle)):
        step()
        for name, (body, sums) in wanted.items():
            place = {"Bucket": bucket, "Key": f"{home}/{name}"}
            reply = client.get_object(**place, ChecksumMode="ENABLED")
            assert (checksums_in(reply), reply["Body"].read()) == (sums | {"Type": "FULL_OBJECT"}, body), name
            assert checksums_in(client.head_object(**place)) == {}
            for some in ({"Range": "bytes=1-"}, {"PartNumber": 1}):
                assert checksums_in(client.head_object(**place, ChecksumMode="ENABLED", **some)) == {}
        replies = [client.get_object(Bucket=bucket, Key=f"{home}/parts", PartNumber=number) for number in (1, 2)]
        assert [(reply["PartsCount"], reply["Body"].read()) for reply in replies] == [(2, part) for part in PARTS]
