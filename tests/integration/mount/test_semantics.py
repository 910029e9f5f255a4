"""Each row of docs/reference/mounts.md. The mounts cache `stat` for an hour, so nothing passes as time goes by."""

import errno
import mmap
import os
import random
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.support.mount import Mount, drop_pages, is_mounted, tear_down
from tests.support.processes import eventually, tierline
from tests.support.serve import KEYS
from tierline.mount.changes import MAX_SINGLE

MIB = 1024 * 1024


@contextmanager
def fails(number):
    with pytest.raises(OSError, match=rf"\[Errno {number}\]"):
        yield


def requests(serve):
    kinds = ("GetObject", "HeadObject", "ListObjects", "ListObjectsV2", "FileCall")
    return sum(serve.metric("tierline_s3_requests_total", operation=kind) for kind in kinds)


def gets(serve):
    return serve.metric("tierline_s3_requests_total", operation="GetObject")


@pytest.mark.parametrize("size", [0, 1, 100 * 1024, 9 * MIB + 17])
def test_reads(place, size):
    data, path = random.Random(size).randbytes(size), place.here / "a b+%?#é"
    place.put(path.name, data)
    assert [(one.name, one.stat().st_size) for one in os.scandir(place.here)] == [(path.name, size)]
    assert path.read_bytes() == data
    drop_pages(path)
    with path.open("rb") as file:
        for offset in (size // 2, max(size - 3, 0), size + 1):
            assert os.pread(file.fileno(), 70_000, offset) == data[offset : offset + 70_000]
        if size:
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
                assert mapped[:] == data


@pytest.mark.parametrize("size", [1000, MIB])
def test_an_open_sees_every_closed_write_and_an_unchanged_file_stays_cached(place, serve, size):
    with fails(errno.ENOENT):
        (place.there / "f").read_bytes()
    for data in (b"a" * size, b"b" * size, b"c" * (size + 5), b"d"):
        (place.here / "f").write_bytes(data)
        assert (place.there / "f").read_bytes() == data
        before = gets(serve)
        assert [(place.there / "f").read_bytes() for _ in range(3)] == [data] * 3
        assert gets(serve) == before
    (place.here / "f").unlink()
    with fails(errno.ENOENT):
        (place.there / "f").read_bytes()


def test_a_small_file_that_keeps_leaving_the_page_cache_costs_one_request(place, serve):
    def heads_and_gets():
        return gets(serve) + serve.metric("tierline_s3_requests_total", operation="HeadObject")

    def read():
        with open(place.there / "f", "rb", buffering=0) as file:
            assert file.read() == b"small"
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    place.put("f", b"small")
    read(), read()
    before = heads_and_gets()
    read(), read(), read()
    assert heads_and_gets() - before == 3


@pytest.mark.parametrize("writer", ["here", "there"])
def test_the_reader_of_a_replaced_file_keeps_what_the_cache_has_of_it(place, writer):
    place.put("f", b"1" * 16 * MIB)
    assert place.get("f") == b"1" * 16 * MIB
    with open(place.here / "f", "rb", buffering=0) as old:
        assert old.read(10) == b"1" * 10
        (getattr(place, writer) / "next").write_bytes(b"2")
        os.replace(getattr(place, writer) / "next", getattr(place, writer) / "f")
        assert (place.here / "f").read_bytes() == b"2"
        assert (place.here / "f").stat().st_ino != os.fstat(old.fileno()).st_ino
        assert old.read() == b"1" * (16 * MIB - 10)


def test_the_reader_of_a_file_that_is_rewritten_elsewhere_never_gets_the_new_bytes(place, serve):
    serve.lake.put(place.prefix + "f", b"1" * 64 * MIB)
    with open(place.here / "f", "rb", buffering=0) as old:
        assert old.read(10) == b"1" * 10
        (place.there / "f").write_bytes(b"2" * 15 * MIB)
        assert (place.here / "f").read_bytes() == b"2" * 15 * MIB
        assert os.pread(old.fileno(), 10, 0) == b"1" * 10
        assert os.fstat(old.fileno()).st_size == 64 * MIB
        with fails(errno.ESTALE):
            os.pread(old.fileno(), 10, 63 * MIB)


def test_opens_succeed_and_are_whole_while_another_node_keeps_rewriting(place):
    def rewrite():
        for number in range(2, 40):
            place.put("f", bytes([number]) * number * 100)

    place.put("f", b"\1" * 100)
    with ThreadPoolExecutor(1) as thread:
        writing, last = thread.submit(rewrite), 0
        while not writing.done():
            with open(place.here / "f", "rb", buffering=0) as file:
                try:
                    data = file.read()
                except OSError as error:
                    data = error.errno
            if data != errno.ESTALE:
                assert data == data[:1] * data[0] * 100
                assert data[0] >= last
                last = data[0]
        writing.result()


def test_close_and_fsync_publish(place):
    with open(place.here / "f", "w+b", buffering=0) as file:
        file.write(b"head")
        file.seek(8)
        file.write(b"tail")
        assert (place.keys(), os.listdir(place.here)) == ([], ["f"])
        assert (place.here / "f").read_bytes() == b"head\0\0\0\0tail"
        os.fsync(file.fileno())
        assert place.get("f") == b"head\0\0\0\0tail"
        file.truncate(2)
        os.close(os.dup(file.fileno()))
        assert place.get("f") == b"he"
        os.pwrite(file.fileno(), b"y", 2)
    assert place.get("f") == b"hey"


@pytest.mark.parametrize(
    ("old", "owner"), [(b"one", "me"), (b"", "me"), (b"one", "m" * 2040)], ids=["", "empty", "full"]
)
def test_an_append_and_a_rename_keep_the_objects_headers(place, old, owner):
    place.put("f", old, ContentType="text/csv", Metadata={"owner": owner})
    with open(place.here / "f", "ab") as file:
        file.write(b"two")
    os.rename(place.here / "f", place.here / "g")
    found = place.s3.get_object(Bucket="data", Key=place.prefix + "g")
    assert (found["Body"].read(), found["ContentType"], found["Metadata"]["owner"]) == (old + b"two", "text/csv", owner)


@pytest.mark.parametrize("mode", ["r+b", "xb"])
def test_an_edit_never_undoes_another_write(place, mode):
    if mode == "r+b":
        place.put("f", b"base")
    file = open(place.here / "f", mode, buffering=0)  # noqa: SIM115
    file.write(b"mine")
    (place.there / "f").write_bytes(b"theirs")
    with fails(errno.ESTALE):
        os.fsync(file.fileno())
    with fails(errno.ESTALE):
        file.close()
    assert (place.here / "f").read_bytes() == place.get("f") == b"theirs"


def test_the_last_rewrite_to_close_wins_even_over_a_change_at_the_origin(place, serve):
    place.put("f", b"base")
    with open(place.here / "f", "wb", buffering=0) as file:
        file.write(b"mine")
        (place.there / "f").write_bytes(b"theirs")
        serve.lake.put(place.prefix + "f", b"from outside")
    assert (place.there / "f").read_bytes() == b"mine"


def test_a_large_file_is_written_in_parts_and_renamed(place):
    data = random.Random(0).randbytes(MIB + 1) * (MAX_SINGLE // MIB)
    (place.here / "f").write_bytes(data)
    assert place.s3.head_object(Bucket="data", Key=place.prefix + "f")["ETag"].endswith('-5"')
    with open(place.here / "f", "rb") as file:
        os.rename(place.here / "f", place.here / "g")
        assert file.read() == data
    assert place.keys() == ["g"]


def test_files_that_are_renamed_or_deleted_while_they_are_written(place):
    (place.here / "tmp").mkdir()
    with open(place.here / "tmp/a", "wb", buffering=0) as file, tempfile.TemporaryFile(dir=place.here) as nameless:
        file.write(b"1")
        os.rename(place.here / "tmp/a", place.here / "tmp/b")
        file.write(b"2")
        os.rename(place.here / "tmp", place.here / "done")
        file.write(b"3")
        nameless.write(b"scratch")
        nameless.seek(0)
        assert nameless.read() == b"scratch"
    assert (place.keys(), place.get("done/b")) == (["done/", "done/b"], b"123")


def test_a_folder_outlives_its_last_file(place):
    place.put("a/b/f", b"x")
    with fails(errno.ENOTEMPTY):
        (place.here / "a/b").rmdir()
    (place.here / "a/b/f").unlink()
    assert os.listdir(place.there / "a") == ["b"]
    (place.here / "a/b").rmdir()
    assert place.keys() == ["a/"]
    (place.there / "a/b").mkdir()


def test_a_read_only_dataset_refuses_at_once_and_a_signal_unmounts(serve, tmp_path, origins):
    (origins / "fixed/f").write_bytes(b"x")
    with Mount(serve.endpoint, "s3://fixed", tmp_path / "mount") as mount:
        assert (mount / "f").read_bytes() == b"x"
        for change in (lambda: open(mount / "f", "ab"), (mount / "g").touch, (mount / "d").mkdir, (mount / "f").unlink):  # noqa: SIM115
            with fails(errno.EROFS):
                change()
        assert mount.stop() == 0
        assert not is_mounted(mount.folder)


def test_what_cannot_be_kept_is_refused(place):
    path = place.here / "f"
    path.write_bytes(b"data")
    os.chown(path, os.getuid(), os.getgid())
    for call in (lambda: os.chown(path, 12345, -1), lambda: os.chown(path, -1, 12345), lambda: os.mkfifo(f"{path}2")):
        with fails(errno.EPERM):
            call()
    for call in ((place.here / ("n" * 256)).touch, lambda: os.symlink("n" * 1025, f"{path}2")):
        with fails(errno.ENAMETOOLONG):
            call()
    with fails(errno.EILSEQ):
        os.mkdir(bytes(place.here) + b"/\xff")


def test_a_keys_escape_sequences_do_not_reach_the_log(place, mounts):
    place.put(name := "a\x1b[31mred", b"base")
    with fails(errno.ESTALE), open(place.here / name, "r+b") as file:
        file.write(b"mine")
        place.put(name, b"theirs")
    assert r"a\x1b[31mred" in mounts[0].output()
    assert "\x1b" not in mounts[0].output()


def test_a_file_that_overflows_the_staging_volume_is_not_published(place, serve, tmp_path):
    place.put("f", b"old")
    with Mount(serve.endpoint, f"s3://data/{place.prefix}", tmp_path / "mount", "--staging-size=1Mi") as mount:
        file = open(mount / "f", "wb", buffering=0)  # noqa: SIM115
        file.write(bytes(MIB))
        with fails(errno.ENOSPC):
            file.write(b"x")
        late = os.dup(file.fileno())  # as when the kernel is slow to tell of the last close
        with fails(errno.ENOSPC):
            file.close()
        assert ((mount / "f").stat().st_size, (mount / "f").read_bytes()) == (3, b"old")
        with fails(errno.ENOSPC):
            os.close(late)
        eventually(lambda: os.statvfs(mount.folder).f_bfree == 256)
        (mount / "f").write_bytes(bytes(MIB))
    assert place.get("f") == bytes(MIB)


def test_find_costs_a_request_for_a_thousand_names(serve, origins, tmp_path):
    (many := origins / "files/many").mkdir()
    for number in range(5000):
        (many / f"{number:05}").write_bytes(b"x")
    with Mount(serve.endpoint, "s3://files/many", tmp_path / "mount", "--stat-cache=1m") as mount:
        before = requests(serve)
        found = subprocess.check_output(
            ["find", mount.folder, "-type", "f", "-size", "1c", "-printf", "%f\n"], timeout=120
        )
        assert found.decode().split() == sorted(os.listdir(many))
        assert 5 <= requests(serve) - before <= 6  # and one about the folder itself


@pytest.mark.parametrize(
    ("url", "variables", "message"),
    [
        ("s3://nothing", {}, "nothing"),
        ("s3://data/a/../b", {}, "is not a folder's path"),
        ("s3://data", {"TIERLINE_SECRET_ACCESS_KEY": "wrong"}, "check the secret"),
        ("s3://data", {"TIERLINE_ENDPOINT": ""}, "set TIERLINE_ENDPOINT"),
    ],
)
def test_a_mount_that_cannot_work_is_refused_with_the_cause(serve, tmp_path, url, variables, message):
    try:
        done = tierline(
            "mount", url, tmp_path, env=os.environ | KEYS | {"TIERLINE_ENDPOINT": serve.endpoint} | variables
        )
        assert (done.returncode, is_mounted(tmp_path)) == (1, False)
    finally:
        tear_down(tmp_path)
    assert message in done.stderr
