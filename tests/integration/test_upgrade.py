"""A release writes and stops, and today's code opens all that it left.

`tierline serve` runs every role, so one process leaves every stored format, and only S3 is spoken to the old code.
"""

import json
import random

import pytest

from tests.support.clients import read, s3_client
from tests.support.processes import eventually
from tests.support.released import RELEASES, ROOT, run_from, unpack
from tests.support.serve import Serve, origin_secret, resource

MIB = 1024 * 1024
LARGE = random.Random(1).randbytes(5 * MIB)
# A journal has a form for small bodies and one for large ones.
BODIES = {"empty": b"", "large": LARGE, **{f"folder/small-{n}": b"small %d" % n for n in range(8)}}
HEADERS = {"ContentType": "text/csv", "CacheControl": "max-age=5", "Metadata": {"owner": "sales"}}
WRITABLE = ("pooled", "files")


def resources(lake, folder):
    return (
        origin_secret(),
        resource("CacheTier", "ssd", medium="SSD", capacity="128Mi"),
        resource("BurstBufferPool", "fast", mode="ALW", memory="64Mi", replicas=2, journal={"capacity": "256Mi"}),
        resource("Dataset", "cached", **lake.spec("in/")),
        resource("Dataset", "pooled", **lake.spec("out/", access="ReadWrite", burstBufferPool="fast")),
        resource("Dataset", "files", origin={"path": str(folder)}, access="ReadWrite"),
    )


def upload_part(s3, upload, number, body):
    reply = s3.upload_part(**upload, PartNumber=number, Body=body, ChecksumAlgorithm="CRC32")
    return {"PartNumber": number, "ETag": reply["ETag"], "ChecksumCRC32": reply["ChecksumCRC32"]}


def begin_upload(s3, bucket):
    upload = {"Bucket": bucket, "Key": "parts"}
    upload["UploadId"] = s3.create_multipart_upload(**upload, ChecksumAlgorithm="CRC32")["UploadId"]
    return upload, upload_part(s3, upload, 1, LARGE)


def described(s3, bucket, key):
    head = s3.head_object(Bucket=bucket, Key=key)
    return {name: head.get(name) for name in ("ETag", *HEADERS)}


def announced(release, folder):
    """The release's tree, made to say that it runs."""
    tree = unpack(release, folder / "release")
    with (tree / "operator/tierline/__init__.py").open("a") as package:
        package.write(f"print('running {release}', flush=True)")
    return tree


@pytest.mark.parametrize("release", RELEASES)
def test_all_that_a_release_stored_is_opened_whole(release, lake, tmp_path):
    (folder := tmp_path / "files").mkdir()
    lake.put("in/cold", LARGE)
    lake.put("out/deleted", b"old")
    serve = Serve(tmp_path / "serve", *resources(lake, folder))
    s3 = serve.s3
    run_from(announced(release, tmp_path), serve)

    with serve:
        assert read(s3, "cached", "cold") == LARGE
        s3.put_object(Bucket="pooled", Key="empty", Body=b"flushed, and then replaced")
        eventually(lambda: lake.get("out/empty"))
        uploads = [begin_upload(s3, bucket) for bucket in WRITABLE]
        lake.link.down = True
        etags = {
            (bucket, key): s3.put_object(Bucket=bucket, Key=key, Body=body, **HEADERS)["ETag"]
            for bucket in WRITABLE
            for key, body in BODIES.items()
        }
        s3.delete_object(Bucket="pooled", Key="deleted")
        assert serve.stop() == 0
    assert (lake.get("out/large"), lake.get("out/deleted")) == (None, b"old")

    run_from(None, serve)
    with serve:
        for (bucket, key), etag in etags.items():
            assert read(s3, bucket, key) == BODIES[key]
            assert described(s3, bucket, key) == {"ETag": etag, **HEADERS}

        lake.link.down = False
        for upload, first in uploads:
            parts = [first, upload_part(s3, upload, 2, b"end")]
            s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        expected = BODIES | {"parts": LARGE + b"end"}
        eventually(lambda: {key: lake.get(f"out/{key}") for key in expected} == expected)
        eventually(lambda: lake.get("out/deleted") is None)
        assert described(lake.client, lake.bucket, "out/large").items() >= HEADERS.items()
        assert {key: (folder / key).read_bytes() for key in expected} == expected
        eventually(lambda: not (folder / "folder/.tierline").exists())  # the first write moved the records
        for key in BODIES:
            assert described(s3, "files", key) == {"ETag": etags["files", key], **HEADERS}
        for bucket in WRITABLE:
            assert [one["Key"] for one in s3.list_objects_v2(Bucket=bucket)["Contents"]] == sorted(expected)

        assert read(s3, "cached", "cold") == LARGE
        assert serve.metric("tierline_slave_origin_bytes_total", dataset="cached") == 0
        assert serve.stop() == 0
    assert serve.output().startswith(f"running {release}")
    # Only those through today's code count: aiohttp logs one of its own if the link drops as it sends an empty body.
    assert [line for line in serve.output().splitlines() if "Traceback" in line and f"{ROOT}/operator" in line] == []


@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_generated_key_and_a_block_index_are_taken_up(release, lake, tmp_path):
    """The first release had neither."""
    for key, body in BODIES.items():
        lake.put(f"in/{key}", body)
    disk = resource("CacheTier", "ssd", medium="SSD", capacity="128Mi")
    serve = Serve(tmp_path / "serve", origin_secret(), disk, resource("Dataset", "cached", **lake.spec("in/")))
    serve.env, tree = {}, announced(release, tmp_path)
    with (tree / "operator/tierline/slave/tiers/disk.py").open("a") as module:
        module.write("MIN_INDEXED = 1")  # to spare the test a thousand reads
    run_from(tree, serve)

    with serve:
        key = json.loads((serve.state / "key.json").read_text())
        s3 = s3_client(serve.endpoint, key["id"], key["secret"])
        assert {key: read(s3, "cached", key) for key in BODIES} == BODIES
        eventually(lambda: [index for index in serve.state.rglob("index") if b"small-7" in index.read_bytes()])
        assert serve.stop() == 0

    run_from(None, serve)
    with serve:
        assert {key: read(s3, "cached", key) for key in BODIES} == BODIES
        assert serve.metric("tierline_slave_origin_bytes_total", dataset="cached") == 0
    assert serve.output().startswith(f"running {release}")
