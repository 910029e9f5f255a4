from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError

from tests.integration.slave.helpers import (
    KIB,
    MIB,
    add_dataset,
    content,
    frozen,
    holders,
    send_get,
    value,
    wait_for_leases,
)
from tests.support.clients import NO_RETRIES, read
from tests.support.origin import folder_dataset
from tests.support.processes import eventually, http_get


@pytest.fixture
def bucket(stack, tmp_path):
    """Nothing in it goes stale by itself, so only invalidation can show a write."""
    return add_dataset(stack, folder_dataset(tmp_path, access="ReadWrite", maxStaleness="1h"))


def write_and_check(stack, bucket, writer, data):
    etag = writer.s3.put_object(Bucket=bucket, Key="key", Body=data)["ETag"]
    for slave in stack.slaves:
        assert slave.s3.head_object(Bucket=bucket, Key="key")["ETag"] == etag
        assert read(slave.s3, bucket, "key") == data


def test_a_warm_read_within_max_staleness_does_not_ask_the_origin(stack, lake):
    bucket, s3 = add_dataset(stack, lake.dataset(maxStaleness="1h")), stack.slaves[0].client(**NO_RETRIES)
    lake.put("key", b"data")
    read(s3, bucket, "key")
    eventually(lambda: holders(stack, bucket, "key"))

    lake.link.down = True

    assert eventually(lambda: read(s3, bucket, "key"), retry=ClientError) == b"data"


def test_a_reader_never_goes_back_to_a_value_that_was_overwritten(stack, bucket):
    acknowledged, finished = 0, False

    def keep_reading(slave):
        while not finished:
            floor = acknowledged
            assert int(read(slave.s3, bucket, "key")) >= floor

    stack.slaves[0].s3.put_object(Bucket=bucket, Key="key", Body=b"0")
    with ThreadPoolExecutor(6) as threads:
        readers = [threads.submit(keep_reading, slave) for slave in stack.slaves * 2]
        try:
            for number in range(1, 40):
                stack.slaves[number % 3].s3.put_object(Bucket=bucket, Key="key", Body=b"%d" % number)
                acknowledged = number
        finally:
            finished = True
    for reader in readers:
        reader.result()


def test_a_slave_that_missed_an_invalidation_does_not_answer_from_before_it(stack, bucket):
    writer, sleeper, _ = stack.slaves
    write_and_check(stack, bucket, writer, b"old")

    with frozen(sleeper):
        writer.s3.put_object(Bucket=bucket, Key="key", Body=b"new")
        waiting = send_get(sleeper, bucket, "key")

    assert waiting.getresponse().read() == b"new"
    wait_for_leases(stack)
    assert read(sleeper.s3, bucket, "key") == b"new"


def test_reads_and_writes_go_on_while_the_master_is_away_and_after_it_is_back(stack, bucket, tmp_path):
    first, second, third = stack.slaves
    (tmp_path / "cold").write_bytes(data := content(5 * MIB))
    write_and_check(stack, bucket, first, b"before")

    stack.master.kill()
    write_and_check(stack, bucket, second, b"while leases last")
    eventually(lambda: not any(slave.metric("tierline_slave_lease_held") for slave in stack.slaves))
    write_and_check(stack, bucket, third, b"with no lease")
    assert read(first.s3, bucket, "cold") == read(first.s3, bucket, "cold") == data
    assert first.metric("tierline_slave_origin_bytes_total", dataset=bucket) < len(data) + KIB

    with frozen(third), pytest.raises(ClientError, match="not every cache-slave confirmed") as refusal:
        first.client(**NO_RETRIES).put_object(Bucket=bucket, Key="key", Body=b"unconfirmed")
    assert refusal.value.response["ResponseMetadata"]["HTTPStatusCode"] == 503

    stack.master.start()
    write_and_check(stack, bucket, second, b"after")
    eventually(lambda: holders(stack, bucket, "cold") == {"n1": len(data)})


def test_a_peer_that_dies_in_the_middle_of_a_block_is_replaced_by_the_origin(stack, lake):
    bucket, data = add_dataset(stack, lake.dataset()), content(6 * MIB)
    lake.put("key", data)
    lake.link.rate = 256 * KIB
    fetching = send_get(stack.slaves[0], bucket, "key").getresponse()
    following = send_get(stack.slaves[1], bucket, "key").getresponse()
    assert following.read(1000) == fetching.read(1000) == data[:1000]

    stack.slaves[0].kill()
    lake.link.rate = None

    assert following.read() == data[1000:]


def test_a_slave_that_is_stopped_finishes_its_replies_and_its_upload_goes_on_elsewhere(stack, bucket, tmp_path):
    leaving, staying, _ = stack.slaves
    (tmp_path / "large").write_bytes(data := content(24 * MIB))
    upload = {"Bucket": bucket, "Key": "key"}
    upload["UploadId"] = leaving.s3.create_multipart_upload(**upload)["UploadId"]
    etags = [leaving.s3.upload_part(**upload, PartNumber=1, Body=data[: 5 * MIB])["ETag"]]
    reply = send_get(leaving, bucket, "large", receive_buffer=64 * KIB).getresponse()

    with ThreadPoolExecutor(1) as thread:
        exit_code = thread.submit(leaving.stop)
        eventually(lambda: not answers(leaving))
        assert reply.read() == data
        assert exit_code.result() == 0

    assert "n1" not in holders(stack, bucket, "large")
    etags.append(staying.s3.upload_part(**upload, PartNumber=2, Body=b"end")["ETag"])
    parts = [{"PartNumber": number, "ETag": etag} for number, etag in enumerate(etags, 1)]
    staying.s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    assert value(staying.s3, bucket, "key") == data[: 5 * MIB] + b"end"
    assert "Traceback" not in leaving.output()


def answers(slave):
    try:
        return http_get(slave.ready_url)
    except OSError:
        return None
