"""Several processes and mounts at one file: appends, followers, exclusive names and locks."""

import errno
import fcntl
import os
import signal
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from tests.integration.mount.test_programs import shell
from tests.integration.mount.test_semantics import fails
from tests.support.processes import eventually

TRY = fcntl.LOCK_EX | fcntl.LOCK_NB
LOCKER = """
import fcntl, sys
file = open(sys.argv[1], "r+b", buffering=0)
print(flush=True)
fcntl.lockf(file, fcntl.LOCK_EX, 5, 10)
file.write(b"mine")
print(flush=True)
input()
"""
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}


def test_appends_from_two_mounts_all_land_once_and_in_each_writers_order(anywhere):
    def append(writer):
        for number in range(6):
            with open([anywhere.here, anywhere.there][writer % 2] / "log", "a") as file:
                file.write(f"{writer}-{number}\n")

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(append, range(4)))
    lines = anywhere.get("log").decode().split()
    assert sorted(lines, key=lambda line: line[0]) == [f"{writer}-{n}" for writer in range(4) for n in range(6)]


@pytest.mark.parametrize("other", [b"a longer version ", b"s ", None], ids=["longer", "shorter", "deleted"])
def test_an_append_goes_to_the_end_of_whatever_has_the_name(place, other):
    place.put("log", b"base ")
    with open(place.here / "log", "ab", buffering=0) as file, open(place.here / "log", "rb", buffering=0) as reader:
        file.write(b"mine")
        assert reader.read() == b"base mine"
        if other:
            (place.there / "log").write_bytes(other)
        else:
            (place.there / "log").unlink()
        os.fsync(file.fileno())
        assert place.get("log") == os.pread(reader.fileno(), 100, 0) == (other or b"") + b"mine"


def test_an_open_sees_appends_from_elsewhere_before_this_mounts_unpublished_ones(place):
    with open(place.here / "log", "ab", buffering=0) as file:
        file.write(b"mine")
        with open(place.there / "log", "ab") as other:
            other.write(b"theirs ")
        assert (place.here / "log").read_bytes() == b"theirs mine"
    assert place.get("log") == b"theirs mine"


def test_a_reader_does_not_split_a_logs_appenders(place):
    shell('cd "$1"; { /bin/echo 1; exec 9< log; echo 2 >> log; echo 3; echo 4; } >> log', place.here)
    assert place.get("log") == b"1\n2\n3\n4\n"


def test_a_file_that_has_grown_elsewhere_is_whole_for_sendfile(place, tmp_path):
    for data in (b"short", b"longer" * 5000):
        place.put("f", data)
        source = os.open(place.here / "f", os.O_RDONLY)
        with open(tmp_path / "copy", "wb") as copy:
            while os.sendfile(copy.fileno(), source, None, 1 << 20):
                pass
        os.close(source)
        assert (tmp_path / "copy").read_bytes() == data


def test_tail_follows_appends_and_then_a_replacement_on_both_mounts(anywhere):
    anywhere.put("log", b"old\n")
    command = ["timeout", "120", "tail", "-F", "-s", "0.05"]
    tails = [subprocess.Popen([*command, folder / "log"], **PIPES) for folder in (anywhere.here, anywhere.there)]
    try:
        for line, script in [(b"old\n", ":"), (b"new\n", "echo new >> log"), (b"next\n", "echo next > t; mv t log")]:
            shell(f'cd "$1"; {script}', anywhere.here)
            assert [tail.stdout.readline() for tail in tails] == [line] * 2
    finally:
        for tail in tails:
            tail.terminate()
            tail.communicate()


@pytest.mark.parametrize("flags", [os.O_WRONLY | os.O_SYNC, os.O_RDWR | os.O_DSYNC])
def test_a_synchronous_write_is_published_before_it_returns(place, flags):
    with open(os.open(place.here / "f", flags | os.O_CREAT), "wb", buffering=0) as file:
        file.write(b"committed")
        assert place.get("f") == b"committed"


def test_one_of_many_gets_a_name_with_o_excl(anywhere):
    def claim(number):
        try:
            return os.open([anywhere.here, anywhere.there][number % 2] / f"claim-{number // 2}", os.O_CREAT | os.O_EXCL)
        except FileExistsError:
            return None

    with ThreadPoolExecutor(2) as threads:
        claims = list(threads.map(claim, range(10)))
    for descriptor in filter(None, claims):
        os.close(descriptor)
    assert [claims[number : number + 2].count(None) for number in range(0, 10, 2)] == [1] * 5


@pytest.mark.parametrize("waiter", ["here", "there"])
def test_a_lock_is_waited_for_and_brings_its_holders_writes(place, waiter):
    place.put("f", b"old")
    with (
        open(place.here / "f", "r+b", buffering=0) as one,
        open(getattr(place, waiter) / "f", "rb", buffering=0) as other,
        ThreadPoolExecutor(1) as thread,
    ):
        assert other.read() == b"old"
        fcntl.flock(one, TRY)
        try:
            with fails(errno.EAGAIN):
                fcntl.flock(other, TRY)
            waiting = thread.submit(fcntl.flock, other, fcntl.LOCK_SH)
            one.write(b"newer")
            assert not wait([waiting], 0.2).done
        finally:
            fcntl.flock(one, fcntl.LOCK_UN)
        waiting.result()
        assert os.pread(other.fileno(), 10, 0) == b"newer"


def test_a_lock_outlasts_an_append_and_a_rename_and_ends_with_its_descriptor(place):
    place.put("f", b"old")
    with open(place.here / "f", "rb") as holder:
        fcntl.flock(holder, TRY)
        with open(place.here / "f", "ab") as file:
            file.write(b"more")
        os.rename(place.here / "f", place.here / "g")
        for folder in (place.here, place.there):
            with open(folder / "g", "rb") as other, fails(errno.EAGAIN):
                fcntl.flock(other, TRY)
    with open(place.there / "g", "rb") as other:
        fcntl.flock(other, fcntl.LOCK_EX)


def test_a_range_lock_is_reported_and_ends_with_its_process_and_a_signal_ends_a_wait(place):
    place.put("f", b"....")
    with subprocess.Popen([sys.executable, "-c", LOCKER, place.here / "f"], **PIPES) as holder:
        assert [holder.stdout.readline() for _ in range(2)] == [b"\n"] * 2
        with subprocess.Popen([sys.executable, "-c", LOCKER, place.there / "f"], **PIPES) as waiter:
            waiter.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                waiter.wait(0.2)
            waiter.terminate()
            assert waiter.wait(60) == -signal.SIGTERM
        with open(place.there / "f", "r+b", buffering=0) as file:
            found = fcntl.fcntl(file, fcntl.F_GETLK, struct.pack("hhqqi4x", fcntl.F_RDLCK, 0, 0, 0, 0))
            assert struct.unpack("hhqqi4x", found)[:4] == (fcntl.F_WRLCK, 0, 10, 5)
            fcntl.lockf(file, TRY, 10, 0)
            holder.kill()
            holder.wait()
            fcntl.lockf(file, TRY)
            assert file.read() == b"mine"


def test_a_folders_time_moves_when_a_name_in_it_does(anywhere):
    (folder := anywhere.here / "run").mkdir()
    for change in ((folder / "f").touch, lambda: (folder / "f").rename(folder / "g"), (folder / "g").unlink):
        os.utime(folder, (1000, 1000))
        assert (anywhere.there / "run").stat().st_mtime == 1000
        change()
        assert folder.stat().st_mtime > 1000
        eventually(lambda: (anywhere.there / "run").stat().st_mtime > 1000, interval=0.05)


def test_a_publish_keeps_a_mode_that_was_set_elsewhere_meanwhile(anywhere):
    anywhere.put("log", b"old ")
    with open(anywhere.here / "log", "ab", buffering=0) as file:
        file.write(b"secret")
        (anywhere.there / "log").chmod(0o600)
        os.utime(file.fileno())
    assert ((anywhere.there / "log").stat().st_mode & 0o777, anywhere.get("log")) == (0o600, b"old secret")
