import json
import os

import pytest
from botocore.exceptions import ClientError

from tests.support.clients import read, s3_client
from tests.support.processes import eventually, free_port, tierline
from tests.support.serve import KEYS, SECRET, Serve, origin_secret, resource

DISK = resource("CacheTier", "ssd", medium="SSD", capacity="64Mi")


def test_the_disk_cache_outlives_the_process_and_its_reads_can_be_replayed(tmp_path, lake):
    data = os.urandom(5 * 2**20)
    lake.put("a", data)
    with Serve(tmp_path, DISK, resource("Dataset", "sales", **lake.spec()), origin_secret()) as serve:
        assert read(serve.s3, "sales", "a") == data
        with pytest.raises(ClientError, match="InvalidAccessKeyId"):
            read(s3_client(serve.endpoint, "someone-else", SECRET), "sales", "a")
        assert serve.stop() == 0
        serve.start()
        assert read(serve.s3, "sales", "a") == read(serve.s3, "sales", "a") == data

        def trace():
            text = tierline("trace", "--state", serve.state).stdout
            return text.count("s3://sales/a#") == 2 and text

        (tmp_path / "trace.csv").write_text(eventually(trace))
        sized = tierline("simulate", "cache", tmp_path / "trace.csv", "--policy=LRU", "--capacity=4Mi..8Mi", "-ojson")
        assert [one["byteHitRatio"] for one in json.loads(sized.stdout)["capacities"]] == [0, 0.5]
    assert lake.link.body_bytes == len(data)


def test_edits_apply_while_it_runs_and_a_bad_one_changes_nothing(tmp_path, lake):
    dataset = resource("Dataset", "sales", **lake.spec())
    for key in "abc":
        lake.put(key, key.encode())
    lake.server.grant("serve-old", "old-secret")
    with Serve(tmp_path, DISK, dataset, origin_secret("serve-old", "old-secret")) as serve:
        assert read(serve.s3, "sales", "a") == b"a"
        serve.write(DISK, dataset, origin_secret())
        lake.server.revoke("serve-old")
        assert eventually(lambda: read(serve.s3, "sales", "b"), retry=ClientError) == b"b"

        serve.write(DISK, dataset)
        eventually(lambda: "no Secret lake" in serve.output())
        assert read(serve.s3, "sales", "c") == b"c"
        assert "old-secret" not in serve.output()


def test_what_stops_a_start_is_one_line(tmp_path):
    def refusal(listen, state, env):
        done = tierline("serve", "-f", serve.file, "--listen", listen, "--state", state, env=os.environ | env)
        assert done.returncode == 1
        [line] = done.stderr.splitlines()
        return line

    with Serve(tmp_path, DISK) as serve:
        free = f"127.0.0.1:{free_port()}"
        assert "set TIERLINE_ACCESS_KEY_ID" in refusal(free, tmp_path / "other", {"TIERLINE_SECRET_ACCESS_KEY": "s"})
        assert "another tierline serve" in refusal(free, serve.state, KEYS)
        assert "cannot listen" in refusal(serve.address, tmp_path / "other", KEYS)
