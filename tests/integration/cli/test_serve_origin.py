"""`tierline serve ORIGIN`, and the commands that work against a `serve`."""

import json
import os
import re
import shlex

import pytest
from botocore.exceptions import ClientError

from tests.support import origin
from tests.support.clients import read, s3_client
from tests.support.processes import BIN, Process, eventually, tierline
from tests.support.serve import KEYS, SECRET, Serve, origin_secret, resource


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """A new user's, with no cluster and no AWS settings."""
    for name in os.environ:
        if re.match("AWS_(?!EC2_METADATA_DISABLED)|TIERLINE_|XDG_STATE_HOME|KUBECONFIG", name):
            monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    return tmp_path


class Served(Process):
    def __init__(self, log, *arguments, **env):
        super().__init__([BIN / "tierline", "serve", *arguments], log, env=env)

    def start(self):
        self.log.unlink(missing_ok=True)
        super().start()
        eventually(lambda: self.wait_ready() and "TIERLINE_STATE" in self.output())
        words = shlex.split(self.output(), comments=True)
        assert set(words[::2]) == {"export"}
        self.exports = exports = dict(word.split("=", 1) for word in words[1::2])
        self.s3 = s3_client(exports["AWS_ENDPOINT_URL"], exports["AWS_ACCESS_KEY_ID"], exports["AWS_SECRET_ACCESS_KEY"])
        return self


def ask(*arguments, **env):
    done = tierline(*arguments, "-o", "json", env=os.environ | env)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def refusal(*arguments, **env):
    done = tierline(*arguments, env=os.environ | env)
    [line] = done.stderr.splitlines()
    assert done.returncode == 1
    return line


def test_a_folder_is_served_with_no_flag_and_every_command_finds_it(home):
    folder = home / "My Data's (2026)"
    folder.mkdir()
    (folder / "a").write_bytes(data := os.urandom(100_000))
    url = "s3://my-data-s-2026/"
    with Served(home / "log", folder) as served:
        assert ask("warm", url, **served.exports)["cachedBytes"] == len(data)
        assert read(served.s3, "my-data-s-2026", "a") == data
        served.s3.put_object(Bucket="my-data-s-2026", Key="new/b", Body=b"b")
        assert (folder / "new/b").read_bytes() == b"b"

        [found] = ask("locate", url + "a")["objects"]
        assert {copy["tier"] for copy in found["copies"]} == {"memory", "disk"}
        status = ask("status", "--state", served.exports["TIERLINE_STATE"])
        assert status["healthy"]
        assert (status["reads"]["localBytes"], status["datasets"][0]["originBytes"]) == (
            {"memory": len(data)},
            len(data),
        )
        assert ask("flush")["flushed"]
        assert ask("evict", url + "a")["bytes"] == len(data)
        assert "no Dataset other" in refusal("evict", "s3://other/")
        assert "no kubeconfig" in refusal("status", "-n", "team", **served.exports)
        assert "no kubeconfig" in refusal("flush", KUBECONFIG=str(home / "mistyped"))

        before = served.exports
        served.kill()
        assert "no tierline serve is running" in refusal("status", **before)
        assert served.start().exports["AWS_SECRET_ACCESS_KEY"] == before["AWS_SECRET_ACCESS_KEY"]
        files = list(home.glob(".local/state/tierline/my-data-s-2026/*.json"))
        assert [file.stat().st_mode & 0o777 for file in files] == [0o600] * 2
        folder.rename(home / "moved")
        assert "not in order" in tierline("status").stdout


def test_a_prefix_keeps_its_urls_and_is_reached_with_the_users_profile(home, lake):
    lake.put("sales/2026/a", b"a")
    lake.put("private", b"p")
    (home / ".aws").mkdir()
    (home / ".aws/config").write_text(f"[default]\nregion = us-east-1\nendpoint_url = {lake.link.url}\n")
    keys = f"[default]\naws_access_key_id = {origin.KEY_ID}\naws_secret_access_key = {origin.SECRET}\n"
    (home / ".aws/credentials").write_text(keys)
    url = f"s3://{lake.bucket}/sales"
    with Served(home / "log", url, "--read-only", "--disk", "0") as served:
        assert read(served.s3, lake.bucket, "sales/2026/a") == read(served.s3, "sales", "2026/a") == b"a"
        assert lake.link.body_bytes == 1
        with pytest.raises(ClientError):
            read(served.s3, lake.bucket, "private")
        with pytest.raises(ClientError, match="ReadOnly"):
            served.s3.put_object(Bucket="sales", Key="b", Body=b"")
        assert [tier["name"] for tier in ask("status")["tiers"]] == ["memory"]
        assert origin.SECRET not in served.output()
        assert "point at Tierline itself" in refusal("serve", url, **served.exports)

    wrong = {"AWS_ACCESS_KEY_ID": origin.KEY_ID, "AWS_SECRET_ACCESS_KEY": "wrong"}
    assert "SignatureDoesNotMatch" in refusal("serve", url, **wrong)
    (home / ".aws/credentials").unlink()
    assert "no AWS credentials were found" in refusal("serve", url)


def test_flush_waits_for_the_pool_of_a_serve_and_status_shows_it(home, lake):
    pool = resource("BurstBufferPool", "fast", mode="ALW", replicas=2, memory="64Mi")
    dataset = resource("Dataset", "out", **lake.spec(access="ReadWrite", burstBufferPool="fast"))
    with Serve(home, pool, dataset, origin_secret()) as serve:
        lake.link.unavailable = True
        serve.s3.put_object(Bucket="out", Key="a", Body=bytes(2048))
        assert "2Ki is still unflushed" in tierline("flush", "out", "--timeout", "1", "--state", serve.state).stderr
        status = ask("status", "--state", serve.state)
        assert status["pools"][0]["unflushedBytes"] == status["datasets"][0]["unflushedBytes"] == 2048
        lake.link.unavailable = False
        assert ask("flush", "fast", "--state", serve.state)["unflushedBytes"] == 0
        assert lake.get("a") == bytes(2048)
        assert "export" not in serve.output()
    assert "give --state" in refusal("serve", "-f", serve.file)
    assert "need their YAML" in refusal("serve", home, "--state", serve.state)


def test_a_second_serve_finds_a_port_and_a_key_that_was_given_is_not_printed(home):
    with Served(home / "first", home, "--name", "first") as first, Served(home / "log", home, **KEYS) as served:
        assert first.exports["AWS_ENDPOINT_URL"] != served.exports["AWS_ENDPOINT_URL"]
        assert "choose one with --state" in refusal("status")
        assert SECRET not in served.output()
        assert served.exports["AWS_SECRET_ACCESS_KEY"] == "$TIERLINE_SECRET_ACCESS_KEY"
