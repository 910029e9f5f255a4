"""A mount's calls on files that an ALW pool has yet to flush."""

import stat
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager

import pytest

from tests.support.file_calls import FileClient
from tierline.origin.files.folders import Folders
from tierline.origin.files.tree import Tree
from tierline.s3.file_messages import Describe, Link, MakeFolder, Remove, RemoveFolder, Rename, SetStat, Stat
from tierline.store import StoreError


def clients_of(bucket):
    return [FileClient(slave, bucket.name) for slave in bucket.pool.stack.slaves]


@contextmanager
def away(lake, root):
    lake.link.down = True
    if root:
        root.rename(root.with_name("away"))
    try:
        yield
    finally:
        lake.link.down = False
        if root:
            root.with_name("away").rename(root)


@pytest.mark.parametrize("folder", [False, True], ids=["s3", "folder"])
def test_the_pool_decides_while_the_origin_is_away(open_bucket, lake, tmp_path, folder):
    bucket, root = open_bucket(folder), tmp_path / "origin" if folder else None
    here, there = clients_of(bucket)
    assert here(Describe()).buffered
    here.put("log", b"flushed")
    bucket.pool.wait_flushed()

    with away(lake, root):
        here.put("log", b"one\n")
        here.put("gone", b"data")
        first = there(Stat("log"))
        there.put("log", b"one\ntwo\n", if_match=first.etag)
        for condition in ({"if_match": first.etag}, {"if_none_match": "*"}):
            with pytest.raises(StoreError) as refusal:
                here.put("log", b"lost", **condition)
            assert refusal.value.status == 412
        here(SetStat("log", 0o600, 10**18))
        here(Remove("gone"))
        assert there.get("log") == b"one\ntwo\n"
    bucket.pool.wait_flushed()

    assert (root / "log").read_bytes() == b"one\ntwo\n" if folder else lake.get("log") == b"one\ntwo\n"
    entry = there(Stat("log"))
    assert (entry.mode, entry.mtime_ns, there.names("")) == (0o600, 10**18, {"log": "file"})


@pytest.mark.parametrize("folder", [False, True], ids=["s3", "folder"])
def test_no_flush_undoes_a_rename(open_bucket, lake, tmp_path, folder):
    bucket = open_bucket(folder)
    here, there = clients_of(bucket)
    here(MakeFolder("run", 0o700))
    here.put("run/stored", b"stored")
    bucket.pool.wait_flushed()

    here.put("run/draft", b"draft")
    here(SetStat("run/draft", 0o600))
    here(Rename("run/draft", "run/model"))
    here(Link("run/model", "run/twin"))
    here.put("run/target", b"replaced")
    here(Rename("run/stored", "run/target"))
    assert here.refusal(Link("run/model", "run/target")) == "FileExists"
    assert here.refusal(RemoveFolder("run")) == "NotEmpty"
    if folder:
        here.put("run/twin", b"draft")
        here(Rename("run", "done", folder=True))

    top = "done" if folder else "run"
    wanted = {f"{top}/model": b"draft", f"{top}/target": b"stored", f"{top}/twin": b"draft"}
    for _ in ("buffered", "flushed"):
        assert there.names("") == {top: "folder"}
        assert {key: there.get(key) for key in there.names(top)} == wanted
        assert [there(Stat(key)).mode for key in (top, f"{top}/model")] == [0o700, 0o600]
        bucket.pool.wait_flushed()
    if folder:
        assert stat.S_IMODE((tmp_path / "origin/done/model").stat().st_mode) == 0o600
    else:
        assert {key: lake.get(key) for key in wanted} == wanted


def test_an_append_goes_to_the_pool_whatever_the_origin_says_of_the_file(open_bucket, lake):
    lake.client.put_object(Bucket=lake.bucket, Key="log", Body=b"one", StorageClass="STANDARD_IA", Tagging="a=b")
    here, there = clients_of(open_bucket())
    entry = here(Stat("log"))
    here.put("log", b"one two", if_match=entry.etag, **entry.attributes)
    assert there.get("log") == b"one two"


def test_a_file_renamed_to_a_marker_reaches_a_file_system_after_earlier_writes(open_bucket, tmp_path):
    (here, _), root = clients_of(open_bucket(folder=True)), tmp_path / "origin"
    (root / "_SUCCESS.tmp").write_text("done")
    with ThreadPoolExecutor(1) as thread:
        with Folders(Tree(root, "", durable=False)).locked(["part"]):  # so that its flush waits
            here.put("part", b"data")
            rename = thread.submit(here, Rename("_SUCCESS.tmp", "_SUCCESS"))
            assert not wait([rename], timeout=1).done
        rename.result()
    assert [(root / name).read_text() for name in ("part", "_SUCCESS")] == ["data", "done"]
