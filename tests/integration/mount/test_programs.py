"""Real programs, which write through one mount and read through another."""

import os
import random
import sqlite3
import subprocess
import sys
import zlib
from contextlib import closing

import deltalake
import lmdb
import numpy
import pyarrow
import pyarrow.dataset
import pytest
import safetensors.numpy
import zarr

from tests.integration.mount.test_model import described, tree

LOADER = """
import multiprocessing, pathlib, random, sys, zlib

def load(path):
    return zlib.crc32(path.read_bytes())

paths = sorted(pathlib.Path(sys.argv[1]).glob("*/*.bin"))
with multiprocessing.get_context("fork").Pool(4) as workers:
    for epoch in range(3):
        random.Random(epoch).shuffle(paths)
        print(sum(workers.imap_unordered(load, paths)))
"""
COUNTER = """
import filelock, pathlib, sys
folder = pathlib.Path(sys.argv[1])
print(flush=True)
input()
for _ in range(5):
    with filelock.FileLock(folder / "count.lock", poll_interval=0.01):
        (folder / "count").write_text(str(int((folder / "count").read_text()) + 1))
"""


def shell(script, *arguments):
    done = subprocess.run(["bash", "-euc", script, "-", *arguments], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    for name, size in {"a": 10, "empty": 0, "deep/er/b c": 300_000, "deep/large": 3_000_000}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(random.Random(size).randbytes(size))
    (folder / "hollow").mkdir()
    return folder


@pytest.mark.parametrize(
    "copy",
    ['cp -r "$1" "$2"', 'cp -a "$1" "$2"', 'mkdir "$2"; tar -C "$1" -c . | tar -C "$2" -x', 'rsync -a "$1/" "$2"'],
)
def test_copying_a_tree_in_and_out(place, source, tmp_path, copy):
    shell(copy, source, place.here / "tree")
    shell(copy, place.there / "tree", tmp_path / "back")
    assert tree(tmp_path / "back") == tree(source)
    shell('rm -r "$1"', place.there / "tree")
    assert place.keys() == []


def test_rsync_updates_a_tree(place, source):
    shell('rsync -a "$1/" "$2"', source, place.here)
    shell('cd "$1"; echo more >> deep/large; rm -r deep/er; rsync -a --delete ./ "$2"', source, place.here)
    assert tree(place.there) == tree(source)


@pytest.mark.parametrize("copy", ['cp -a "$1/." "$2"', 'rsync -a "$1/" "$2"'])
def test_an_archive_copy_keeps_modes_times_and_links_so_rsync_finds_nothing_to_do(anywhere, source, copy):
    shell('cd "$1"; chmod 600 a; chmod 750 deep; ln -s deep/er link; touch -d 2001-02-03T04:05:06.7 a deep', source)
    shell(copy, source, anywhere.here)
    assert described(anywhere.there) == described(source)
    assert (anywhere.there / "deep").stat().st_mtime_ns == (source / "deep").stat().st_mtime_ns
    assert shell('rsync -a --omit-link-times --itemize-changes "$1/" "$2"', source, anywhere.there) == ""


def test_filelock_guards_a_counter_on_two_mounts(anywhere):
    (anywhere.here / "count").write_text("0")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    jobs = [
        subprocess.Popen([sys.executable, "-c", COUNTER, folder], **pipes) for folder in (anywhere.here, anywhere.there)
    ]
    for job in jobs:
        job.stdout.readline()
    for job in jobs:
        os.write(job.stdin.fileno(), b"\n")
    assert [(job.communicate(timeout=120)[0], job.returncode) for job in jobs] == [(b"", 0)] * 2
    assert anywhere.get("count") == b"10"


def test_a_delta_table_takes_commits_from_two_mounts(anywhere):
    for number, folder in enumerate([anywhere.here, anywhere.there]):
        deltalake.write_deltalake(folder / "table", pyarrow.table({"n": [number]}), mode="append")
    table = deltalake.DeltaTable(anywhere.here / "table")
    assert (table.version(), sorted(table.to_pyarrow_dataset().to_table()["n"].to_pylist())) == (1, [0, 1])


def test_a_nested_zarr_array(anywhere):
    values = numpy.arange(16).reshape(4, 4)
    group = zarr.open_group(anywhere.here / "z", mode="w")
    group.create_array("a/b", shape=(4, 4), chunks=(2, 4), dtype="i8")[:] = values
    assert (zarr.open_group(anywhere.there / "z", mode="r")["a/b"][:] == values).all()


def test_safetensors(anywhere):
    for size in (100_000, 1000):
        safetensors.numpy.save_file({"w": numpy.arange(size)}, anywhere.here / "model")
        assert (safetensors.numpy.load_file(anywhere.there / "model")["w"] == numpy.arange(size)).all()


def test_numpy_writes_through_a_shared_mapping(anywhere):
    tokens = numpy.memmap(anywhere.here / "tokens", dtype="u1", mode="w+", shape=10_000)
    tokens[:] = 7
    tokens.flush()
    assert anywhere.get("tokens") == b"\7" * 10_000
    tokens[0] = 1
    del tokens
    assert anywhere.get("tokens") == b"\1" + b"\7" * 9999


def test_lmdb(place):
    with lmdb.open(str(place.here / "db"), map_size=1 << 20) as database:
        for value in (b"1", b"2"):
            with database.begin(write=True) as writing:
                writing.put(b"key", value)
            with database.begin() as reading:
                assert reading.get(b"key") == value
    with lmdb.open(str(place.there / "db"), readonly=True) as database, database.begin() as reading:
        assert reading.get(b"key") == b"2"


def test_sqlite_takes_transactions_from_two_mounts(anywhere):
    one, other = (sqlite3.connect(folder / "db", isolation_level=None) for folder in (anywhere.here, anywhere.there))
    with closing(one), closing(other):
        one.execute("create table t(n)")
        for number, connection in enumerate([other, one, other]):
            connection.execute("insert into t values (?)", [number])
        assert one.execute("select n from t").fetchall() == [(0,), (1,), (2,)]


def test_a_virtual_environment(anywhere):
    shell('"$1" -m venv --without-pip "$2"', sys.executable, anywhere.here / "env")
    prefix = shell('"$1/bin/python" -c "import sys; print(sys.prefix)"', anywhere.there / "env")
    assert prefix == f"{anywhere.there}/env\n"


def test_a_shell(place):
    script = 'cd "$1"; echo a > f; echo b >> f; sed -i s/a/c/ f; touch f g; mkdir -p x/y; mv f x/y; mv x z; cat z/y/f'
    assert shell(script, place.here) == "c\nb\n"
    assert tree(place.there) == {"g": (0, b""), "z": {"y": {"f": (4, b"c\nb\n")}}}


def test_cp_takes_a_file_that_was_replaced_after_its_last_stat(place, tmp_path):
    for data in (b"old", b"newer"):
        place.put("f", data)
        shell('cp "$1" "$2"', place.here / "f", tmp_path)
        assert (tmp_path / "f").read_bytes() == data


def test_pyarrow(place):
    table = pyarrow.table({"n": range(100_000), "part": [f"p{n % 3}" for n in range(100_000)]})
    pyarrow.dataset.write_dataset(
        table, place.here, format="parquet", partitioning=["part"], partitioning_flavor="hive"
    )
    assert pyarrow.dataset.dataset(place.there, partitioning="hive").to_table().sort_by("n").equals(table)


def test_numpy_maps_an_array(place):
    array = numpy.arange(1_000_000).reshape(1000, 1000)
    numpy.save(place.here / "array.npy", array)
    for folder in (place.here, place.there):
        assert (numpy.load(folder / "array.npy", mmap_mode="r")[::-7, 3] == array[::-7, 3]).all()


def test_a_shuffled_loader_in_several_processes(place):
    samples = [random.Random(number).randbytes(number * 7919) for number in range(48)]
    for number, data in enumerate(samples):
        place.put(f"class-{number % 4}/{number}.bin", data)
    sums = subprocess.check_output([sys.executable, "-c", LOADER, place.here], text=True, timeout=120)
    assert sums.split() == [str(sum(map(zlib.crc32, samples)))] * 3


def test_a_checkpoint_is_written_under_a_temporary_name_and_renamed(place):
    for step in (b"1", b"2"):
        (draft := place.here / "step.tmp").mkdir()
        for shard in ("model", "optimizer"):
            with open(draft / shard, "wb") as file:
                file.write(step * 200_000)
                file.flush()
                os.fsync(file.fileno())
        draft.rename(place.here / f"step-{step.decode()}")
        (place.here / "latest.tmp").write_bytes(b"step-" + step)
        os.replace(place.here / "latest.tmp", place.here / "latest")
        folder = os.open(place.here, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)

        latest = place.there / (place.there / "latest").read_text()
        assert tree(latest) == dict.fromkeys(["model", "optimizer"], (200_000, step * 200_000))
    assert sorted(os.listdir(place.there)) == ["latest", "step-1", "step-2"]
