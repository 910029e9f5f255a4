"""What a mount leaves at each kind of origin, and what it asks of it."""

import errno
import os
import stat
import subprocess
import sys
import time

import pytest

from tests.integration.mount.test_programs import shell
from tests.integration.mount.test_semantics import fails
from tests.support.mount import Mount
from tests.support.origin import Lake
from tests.support.processes import eventually
from tests.support.relay import Relay
from tests.support.serve import Serve, origin_secret, resource
from tests.support.vault import Vault
from tierline.mount.changes import MAX_SINGLE

AS_NOBODY = """
import os, sys
os.chdir(sys.argv[1])
os.setuid(65534)
for name, mode in [("fixed", "r"), ("fixed", "a"), ("shut/new", "w"), ("new", "w")]:
    try:
        open(name, mode).close()
        print("done")
    except PermissionError:
        print("denied")
"""


@pytest.fixture(scope="module")
def vault(s3_server):
    with Vault(s3_server) as vault, vault.lake:
        yield vault


@pytest.fixture(scope="module")
def watched(s3_server, vault, tmp_path_factory):
    """A lake whose link counts requests, as a ReadOnly Dataset, as a writable one, and behind an ALW pool."""
    with Lake(s3_server) as lake:
        objects = [
            resource("CacheTier", "memory", medium="Memory", capacity="128Mi"),
            resource("BurstBufferPool", "fast", mode="ALW", memory="64Mi", replicas=2, journal={"capacity": "64Mi"}),
            resource("Dataset", "in", **lake.spec("in/")),
            resource("Dataset", "out", **lake.spec("out/", access="ReadWrite")),
            resource("Dataset", "lax", **lake.spec("lax/", access="ReadWrite", maxStaleness="1h")),
            resource("Dataset", "pooled", **lake.spec("pooled/", access="ReadWrite", burstBufferPool="fast")),
            resource("Dataset", "secret", **vault.spec("secret/", access="ReadWrite")),
            resource("Dataset", "sealed", **vault.spec("sealed/", access="ReadWrite", burstBufferPool="fast")),
        ]
        with Serve(tmp_path_factory.mktemp("watched"), *objects, origin_secret()) as serve:
            yield serve, lake


def for_readers(lake):
    """The origin's requests, less those with which the pool tries its own prefix in the background after it starts."""
    return [target for _, target in lake.link.requests if "pooled" not in target]


def test_an_open_asks_the_origin_once_and_a_read_never(watched, tmp_path):
    def read(name):
        descriptor = os.open(mount / name, os.O_RDONLY)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        with open(descriptor, "rb") as file:
            return len(file.read())

    (serve, lake), sizes = watched, {"small": 1000, "large": 6_000_000}
    for name, size in sizes.items():
        lake.put(f"in/{name}", bytes(size))
    with Mount(serve.endpoint, "s3://in", tmp_path / "mount", "--stat-cache=2s") as mount:
        assert {name: read(name) for name in sizes} == sizes
        for pause in (0, 2.1):
            time.sleep(pause)
            lake.link.requests.clear()
            assert {name: read(name) for name in sizes} == sizes
            assert len(for_readers(lake)) == len(sizes)


def test_a_warm_epoch_within_max_staleness_asks_the_origin_nothing(watched, tmp_path):
    (serve, lake), names = watched, [f"{number % 2}/{number}/clip" for number in range(4)]
    for name in names:
        lake.put(f"lax/epoch/{name}", name.encode())
    with Mount(serve.endpoint, "s3://lax/epoch", tmp_path / "mount", "--stat-cache=0s") as mount:
        for _ in range(2):
            lake.link.requests.clear()
            assert [(mount / name).read_text() for name in names] == names
        assert not for_readers(lake)


def test_a_read_only_file_system_is_not_asked_for_modes_within_max_staleness(serve, origins, tmp_path):
    (origins / "fixed/settled").write_bytes(b"x")
    asked = []
    with (
        Relay(int(serve.address.rpartition(":")[2])) as relay,
        Mount(relay.url, "s3://fixed", tmp_path / "mount", "--stat-cache=1s") as mount,
    ):
        assert (mount / "settled").read_bytes() == b"x"
        time.sleep(1.1)
        relay.rule = lambda request: asked.append(request.method) if b"settled" in request.body else None
        os.close(os.open(mount / "settled", os.O_RDONLY))
    assert asked == []


def test_rm_removes_a_file_that_was_replaced_behind_the_cache(watched, tmp_path):
    serve, lake = watched
    lake.put("lax/rm/f", b"old")
    with Mount(serve.endpoint, "s3://lax/rm", tmp_path / "mount") as mount:
        assert (mount / "f").read_bytes() == b"old"
        lake.put("lax/rm/f", b"newer")
        (mount / "f").unlink()
        assert not (mount / "f").exists()


def test_saving_into_a_model_cache_reads_nothing_back(watched, tmp_path):
    serve, lake = watched
    with Mount(serve.endpoint, "s3://out", tmp_path / "mount") as mount:
        before = lake.link.body_bytes
        with open(mount / "blob.incomplete", "ab") as file:
            file.write(bytes(4_000_000))
        shell('cd "$1"; chmod 640 blob.incomplete; mv blob.incomplete blob; ln -s blob model', mount.folder)
        assert lake.link.body_bytes - before < 100_000
    assert (len(lake.get("out/blob")), lake.get("out/model")) == (4_000_000, b"blob")


def test_a_pool_takes_a_rewrite_while_the_origin_is_down(watched, tmp_path):
    serve, lake = watched
    lake.put("pooled/run/old", b"old")
    with Mount(serve.endpoint, "s3://pooled", tmp_path / "mount", "--stat-cache=0s") as mount:
        assert (mount / "run/old").read_bytes() == b"old"
        try:
            with open(mount / "run/new", "wb") as file:
                file.write(b"weights")
                lake.link.down = True
            (mount / "run/old").write_bytes(b"rewritten")
        finally:
            lake.link.down = False
        eventually(lambda: (lake.get("pooled/run/new"), lake.get("pooled/run/old")) == (b"weights", b"rewritten"))


@pytest.mark.parametrize("dataset", ["out", "pooled"])
def test_a_change_keeps_the_class_the_tags_and_a_mode_from_elsewhere(watched, tmp_path, dataset):
    def stored(name):
        place = {"Bucket": lake.bucket, "Key": f"{dataset}/kept/{name}"}
        head, tags = lake.client.head_object(**place), lake.client.get_object_tagging(**place)["TagSet"]
        return lake.get(place["Key"]), head.get("StorageClass"), int(head["Metadata"]["mode"]) & 0o777, tags

    (serve, lake), tags = watched, [{"Key": "team", "Value": "a b"}]
    lake.client.put_object(
        Bucket=lake.bucket, Key=f"{dataset}/kept/log", Body=b"1", StorageClass="STANDARD_IA", Tagging="team=a%20b"
    )
    with (
        Mount(serve.endpoint, f"s3://{dataset}/kept", tmp_path / "here", "--stat-cache=0s") as here,
        Mount(serve.endpoint, f"s3://{dataset}/kept", tmp_path / "there") as there,
    ):
        with open(here / "log", "ab", buffering=0) as file:
            assert (here / "log").read_bytes() == b"1"
            file.write(b"2")
            (there / "log").chmod(0o600)
        (here / "log").rename(here / "old")
        assert stored("old") == (b"12", "STANDARD_IA", 0o600, tags)
        with open(here / "old", "wb", buffering=0) as file:
            file.write(b"3")
            (there / "old").chmod(0o640)
        assert stored("old")[::2] == (b"3", 0o640)
        assert stored("old")[3] == tags


@pytest.mark.parametrize("dataset", ["secret", "sealed"])
def test_every_change_keeps_the_key_that_encrypts_a_file(watched, vault, tmp_path, dataset):
    vault.lake.put(f"{dataset}/f", b"1")
    vault.keys[f"{dataset}/f"] = "hr"
    steps = [
        ("echo 2 >> f", "f", b"12\n"),
        ("mv f g", "g", b"12\n"),
        ("chmod 600 g; ln g h", "h", b"12\n"),
        ("echo 3 > g", "g", b"3\n"),
    ]
    with Mount(watched[0].endpoint, f"s3://{dataset}", tmp_path / "mount") as mount:
        for script, name, data in steps:
            shell(f'cd "$1"; {script}', mount.folder)
            assert (vault.lake.get(f"{dataset}/{name}"), vault.keys[f"{dataset}/{name}"]) == (data, "hr")
        # No pool may acknowledge what the origin will refuse.
        vault.keys[f"{dataset}/g"] = "revoked"
        for size in (1, MAX_SINGLE + 1):
            with fails(errno.EACCES), open(mount / "g", "r+b") as file:
                file.truncate(size)


def test_a_file_with_another_hard_link_is_not_written(uncached_mounts, origins):
    (origin := origins / "files/twins").mkdir()
    (origin / "a").write_bytes(b"old")
    with uncached_mounts["files"][0].at_most():
        folder = uncached_mounts["files"][0] / "twins"
        with fails(errno.EMLINK), open(folder / "a", "ab", buffering=0) as file:
            file.write(b"late")
            os.link(origin / "a", origin / "b")
        for mode in ("ab", "r+b", "wb"):
            with fails(errno.EMLINK), open(folder / "a", mode, buffering=0) as file:
                file.write(b"new")
                pytest.fail("the write was taken")
        assert (origin / "a").read_bytes() == (origin / "b").read_bytes() == b"old"
        with open(folder / "a", "ab") as file:
            (folder / "b").unlink()
            file.write(b" and new")
    assert (origin / "a").read_bytes() == b"old and new"


def test_modes_times_and_links_are_stored_as_s3fs_stores_them(place):
    shell('cd "$1"; echo x > f; chmod 640 f; touch -d @1000.5 f; ln -s f link', place.here)
    file, link = (place.s3.head_object(Bucket="data", Key=place.prefix + name)["Metadata"] for name in ("f", "link"))
    assert (int(file["mode"]), float(file["mtime"])) == (stat.S_IFREG | 0o640, 1000.5)
    assert (stat.S_ISLNK(int(link["mode"])), place.get("link")) == (True, b"f")
    assert {one.name: one.is_symlink() for one in os.scandir(place.there)} == {"f": False, "link": True}


def test_on_a_file_system_modes_and_links_are_its_own(uncached_mounts, origins):
    (origin := origins / "files/own").mkdir()
    script = "mkdir -m 700 step-7; echo w > step-7/w; chmod 600 step-7/w; ln -s step-7 latest; ln -s step-7/w log"
    shell(f'cd "$1"; {script}; echo "echo ran" > run; chmod 755 run', origin)
    script = "rm -rf latest; echo more >> log; mv step-7 step-8; echo new > step-8/v; ./run; chmod 700 run"
    with uncached_mounts["files"][0].at_most():
        assert shell(f'cd "$1"; umask 077; {script}', uncached_mounts["files"][0] / "own") == "ran\n"
    modes = {str(path.relative_to(origin)): stat.filemode(path.lstat().st_mode) for path in origin.rglob("*")}
    private = dict.fromkeys(["step-8/v", "step-8/w"], "-rw-------")
    assert modes == private | {"log": "lrwxrwxrwx", "run": "-rwx------", "step-8": "drwx------"}
    assert (origin / "step-8/w").read_text() == "w\nmore\n"


def test_a_user_is_held_to_the_modes(place, serve, tmp_path):
    shell('cd "$1"; touch fixed; chmod 444 fixed; mkdir -m 555 shut', place.here)
    with Mount(serve.endpoint, f"s3://data/{place.prefix}", tmp_path / "mount", "--allow-other") as mount:
        said = subprocess.check_output([sys.executable, "-c", AS_NOBODY, mount.folder], text=True, timeout=120)
    assert said.split() == ["done", "denied", "denied", "done"]


def test_the_top_of_a_bucket_takes_a_time_and_moves_it(watched, tmp_path):
    serve, lake = watched
    with Mount(serve.endpoint, "s3://out", tmp_path / "mount", "--stat-cache=0s") as mount:
        os.utime(mount.folder, (1000, 1000))
        assert mount.folder.stat().st_mtime == 1000
        lake.put("out/from-elsewhere", b"")
        assert mount.folder.stat().st_mtime > 1000
