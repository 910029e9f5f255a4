"""A slave that restarts, replies that are lost, and a server that is replaced under a live mount."""

import asyncio
import errno
import fcntl
import json
import os
import random
import subprocess
import sys
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from tests.integration.mount.test_semantics import MIB, fails
from tests.support.clients import read
from tests.support.mount import Mount, tear_down, watchdog
from tests.support.processes import eventually
from tests.support.relay import Relay, late, lose_reply, refuse, until
from tests.support.serve import KEY_ID, SECRET, Serve, resource
from tierline.mount import device

SERVER = """
import sys
from tierline.mount.run import serve
from tierline.mount.settings import Settings
serve(int(sys.argv[1]), Settings(*sys.argv[2:], stat_cache=3600, log_seconds=0.2, max_files=8, max_folders=4))
"""
# A child that inherits a file of the mount flushes it as it starts, so a test that starts servers opens none.
HOLDER = """
import os, sys
os.chdir(sys.argv[1])
reading, writing = os.open("d/large", os.O_RDONLY), os.open("lost", os.O_WRONLY | os.O_CREAT)
os.write(writing, b"staged")
print(flush=True)
input()
for call in (lambda: os.pread(reading, 1, 0), lambda: os.write(writing, b"more"), lambda: os.close(writing)):
    try:
        print(call())
    except OSError as error:
        print(error.errno)
"""


PATIENT = """
import concurrent.futures, os, sys, zlib
os.chdir(sys.argv[1])
reading, writing = open("old", "rb"), open("new", "wb")
begun = reading.read(1000)
writing.write(b"written")
print(flush=True)
input()
closed = concurrent.futures.ThreadPoolExecutor().submit(writing.close)
print(zlib.crc32(begun + reading.read()), closed.result() or "closed")
"""
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}


@pytest.fixture(scope="module")
def shared_relay(serve):
    with Relay(int(serve.address.rpartition(":")[2])) as relay:
        yield relay


@pytest.fixture
def relay(shared_relay):
    yield shared_relay
    shared_relay.rule = None


@pytest.fixture(scope="module")
def relayed(shared_relay, tmp_path_factory):
    with Mount(shared_relay.url, "s3://data", tmp_path_factory.mktemp("relayed") / "mount") as mount:
        yield mount


def call_of(request):
    """`put`, or the name of a file call."""
    return json.loads(request.body)["call"] if "tierline-file" in request.target else request.change


def first(change, action):
    """A rule for the first such change. `rule.seen` has them all."""

    def rule(request):
        # Not the time of an earlier test's folder.
        if call_of(request) == change and not request.key.endswith("/"):
            rule.seen.append(request)
            return action if len(rule.seen) == 1 else None

    rule.seen = []
    return rule


def test_a_slaves_restart_gives_open_files_no_error(tmp_path):
    (tmp_path / "origin").mkdir()
    (tmp_path / "origin/old").write_bytes(data := random.Random(1).randbytes(24 * MIB))
    dataset = resource("Dataset", "data", origin={"path": str(tmp_path / "origin")}, access="ReadWrite")
    with (
        Serve(tmp_path, resource("CacheTier", "memory", medium="Memory", capacity="64Mi"), dataset) as serve,
        Mount(serve.endpoint, "s3://data", tmp_path / "mount", "--timeout=3m") as mount,
        subprocess.Popen([sys.executable, "-c", PATIENT, mount.folder], **PIPES) as job,
    ):
        job.stdout.readline()
        serve.kill()
        print(file=job.stdin, flush=True)
        serve.start()
        assert job.stdout.read().split() == [str(zlib.crc32(data)), "closed"]
        assert read(serve.s3, "data", "new") == b"written"


@pytest.mark.parametrize("fault", [lose_reply, refuse, late(0.05)], ids=["reply lost", "503", "late"])
@pytest.mark.parametrize("mode", ["ab", "wb"])
def test_a_write_with_no_answer_is_applied_once(place, relay, relayed, fault, mode):
    place.put("log", b"one ")
    relay.rule = rule = first("put", fault)
    with open(relayed / place.prefix / "log", mode) as file:
        file.write(b"two")
    relay.wait_idle()
    assert place.get("log") == (b"one two" if mode == "ab" else b"two")
    assert [request.status for request in rule.seen].count(200) == 1


@pytest.mark.parametrize("arrives", [True, False])
@pytest.mark.parametrize("mode", ["ab", "wb"])
def test_a_write_whose_outcome_cannot_be_told_fails_and_is_not_sent_again(place, relay, relayed, mode, arrives):
    async def overtaken(forward):
        if arrives:
            await forward()
        place.put("log", b"one two")  # the very bytes that the append would give

    place.put("log", b"one ")
    relay.rule = rule = first("put", overtaken)
    file = open(relayed / place.prefix / "log", mode, buffering=0)  # noqa: SIM115
    file.write(b"two")
    with fails(errno.EIO):
        os.fsync(file.fileno())
    with fails(errno.EIO):
        file.close()
    assert (place.get("log"), len(rule.seen)) == (b"one two", 1)


@pytest.mark.parametrize("arrives", [True, False])
@pytest.mark.parametrize("base", ["absent", "by S3", "by a mount"])
def test_an_append_with_no_answer_lands_once_though_another_follows(place, relay, relayed, base, arrives):
    def append(folder, data):
        with open(folder / "log", "ab") as file:
            file.write(data)

    async def overtaken(forward):
        if arrives:
            await forward()
        append(place.there, b"b")

    if base == "by S3":
        place.put("log", b".")
    elif base == "by a mount":
        append(place.there, b".")
    relay.rule = first("put", overtaken)
    append(relayed / place.prefix, b"a")
    expected = b"." * (base != "absent") + (b"ab" if arrives else b"ba")
    assert place.get("log") == (relayed / place.prefix / "log").read_bytes() == expected


def test_a_delete_with_no_answer_spares_a_later_write(place, relay, relayed):
    async def overtaken(forward):
        await forward()
        place.put("f", b"later")

    place.put("f", b"first")
    relay.rule = first("Remove", overtaken)
    (relayed / place.prefix / "f").unlink()
    assert place.get("f") == b"later"


def test_a_delete_removes_a_file_that_is_appended_to_meanwhile(place, relay, relayed):
    async def overtaken(forward):
        await asyncio.to_thread(append)
        return await forward()

    def append():
        with open(place.there / "f", "ab") as file:
            file.write(b" more")

    place.put("f", b"first")
    relay.rule = rule = first("Remove", overtaken)
    (relayed / place.prefix / "f").unlink()
    assert ([request.status for request in rule.seen], place.keys()) == ([412, 200], [])


def test_an_endpoint_that_stays_away_fails_the_close_and_a_rename_deletes_nothing(place, relay, tmp_path):
    def names_b(request):
        return request.key.endswith("/b") or b'/b"' in request.body

    for name in "abc":
        place.put(f"old/{name}", name.encode())
    with Mount(relay.url, f"s3://data/{place.prefix}", tmp_path / "mount", "--timeout=2s") as mount:
        relay.rule = lambda request: refuse if call_of(request) in ("put", "Link") and names_b(request) else None
        with ThreadPoolExecutor(1) as thread:
            writing = thread.submit((mount / "b").write_bytes, b"lost")
            with fails(errno.EIO):
                (mount / "old").rename(mount / "new")
            with fails(errno.EIO):
                writing.result()
        assert not (mount / "b").exists()
        assert [(mount / "old" / name).read_text() for name in "abc"] == list("abc")


@pytest.mark.parametrize("fault", [lose_reply, refuse], ids=["reply lost", "503"])
def test_a_replace_outlasts_one_failure(place, relay, relayed, fault):
    place.put("model", b"old")
    place.put("next", b"new")
    relay.rule = rule = first("Rename", fault)
    os.replace(relayed / place.prefix / "next", relayed / place.prefix / "model")
    assert (place.keys(), place.get("model"), len(rule.seen)) == (["model"], b"new", 2)


def test_a_rewrite_during_the_rename_of_its_folder_waits_and_is_whole(place, relay, relayed):
    async def held(forward):
        copying.set()
        await until(go)
        return await forward()

    copying, go, folder = threading.Event(), threading.Event(), relayed / place.prefix
    place.put("running/logs/state", b"old, and longer")
    (folder / "running/logs/state").stat()
    relay.rule = first("Link", held)
    with ThreadPoolExecutor(2) as threads:
        try:
            moving = threads.submit(os.rename, folder / "running", folder / "done")
            assert copying.wait(60)
            writing = threads.submit((folder / "running/logs/state").write_bytes, b"new")
            assert not wait([writing], 0.3).done
        finally:
            go.set()
        assert (moving.result(), writing.result()) == (None, 3)
    assert (folder / "done/logs/state").read_bytes() == place.get("done/logs/state") == b"new"
    assert os.listdir(place.there) == ["done"]


def test_nothing_is_published_under_a_lock_that_was_lost(place, relay, relayed):
    async def lost(_):
        return b"HTTP/1.1 200 OK\r\nContent-Length: 16\r\n\r\n" + b'{"state":"lost"}'

    folder = relayed / place.prefix
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        relay.rule = first("Locks", lost)
        eventually(lambda: "are lost" in relayed.output(), interval=0.05)
        for change in (lambda: (folder / "guarded").write_bytes(b"x"), (folder / "folder").mkdir):
            with fails(errno.EIO):
                change()
        fcntl.flock(lock, fcntl.LOCK_UN)
    (folder / "later").write_bytes(b"x")
    assert place.keys() == ["later", "lock"]


def test_a_log_is_not_fetched_again_nor_uploaded_for_each_child(place, relay, relayed):
    def note(request):
        # A mount sends this by the clock, for any file that it finds open twice running.
        is_reminder = request.method == "HEAD" and request.header("x-tierline-open")
        if request.key.endswith("/log") and not is_reminder:
            seen.append(request.method)

    seen, relay.rule = [], note
    for _ in range(5):
        with open(relayed / place.prefix / "log", "ab") as file:
            file.write(b"x")
    with open(relayed / place.prefix / "log", "ab", buffering=0) as file:
        for _ in range(5):
            file.write(b"y")
            subprocess.run(["true"], check=True)
    assert (seen, place.get("log")) == (["PUT"] * 6, b"xxxxxyyyyy")


def test_children_do_not_upload_a_mappable_file_that_has_not_changed(place, relay, relayed):
    relay.rule = rule = first("put", None)
    with open(relayed / place.prefix / "db", "w+b", buffering=0) as file:
        file.write(b"rows")
        for _ in range(5):
            subprocess.run(["true"], check=True)
    assert (len(rule.seen), place.get("db")) == (1, b"rows")


def test_slow_reads_hold_up_nothing_else(place, relay, relayed):
    async def held(forward):
        waiting.append(True)
        await until(go)
        return await forward()

    waiting, go, folder = [], threading.Event(), relayed / place.prefix
    for name in ["quick", *(f"slow-{number}" for number in range(10))]:
        place.put(name, name.encode())
    relay.rule = lambda request: held if request.method == "GET" and "/slow-" in request.key else None
    with ThreadPoolExecutor(10) as threads:
        try:
            slow = [threads.submit((folder / f"slow-{number}").read_text) for number in range(10)]
            eventually(lambda: len(waiting) == 10, interval=0.01)
            assert (folder / "quick").read_text() == "quick"
        finally:
            go.set()
        assert [one.result() for one in slow] == [f"slow-{number}" for number in range(10)]


class HandedOver:
    """A mount, made as a user without root makes it, whose descriptor goes to one server after another."""

    def __init__(self, folder, url, endpoint):
        folder.mkdir()
        self.folder, self._child, self._closed = folder, None, False
        self._descriptor = device.attach_by_fusermount(folder, [])
        self._command = [sys.executable, "-c", SERVER, str(self._descriptor), url, endpoint, KEY_ID, SECRET]

    def restart(self):
        if self._child:
            self._child.kill()
            self._child.wait()
        self._child = subprocess.Popen(self._command, pass_fds=[self._descriptor])

    def close(self):
        if not self._closed:
            self._closed = True
            tear_down(self.folder)
            os.close(self._descriptor)
            if self._child:
                self._child.kill()
                self._child.wait()


@pytest.fixture
def handed_over(place, relay, tmp_path):
    mount = HandedOver(tmp_path / "mount", f"s3://data/{place.prefix}", relay.url)
    try:
        with watchdog(mount.folder, 300):
            mount.restart()
            yield mount
    finally:
        mount.close()


def test_a_new_server_takes_over_the_descriptor(place, handed_over):
    folder = handed_over.folder
    place.put("d/large", bytes(MIB))
    place.put("d/small", b"small")
    old = {(folder / name).stat().st_ino for name in ("d", "d/large", "d/small")}
    with subprocess.Popen([sys.executable, "-c", HOLDER, folder], **PIPES) as holder:
        holder.stdout.readline()
        handed_over.restart()
        assert (folder / "d/small").read_bytes() == b"small"
        (folder / "d/new").write_bytes(b"new")
        assert min((folder / name).stat().st_ino for name in ("d", "d/small", "d/new")) > max(old)
        errors = holder.communicate("\n", timeout=120)[0].split()
    assert list(map(int, errors)) == [errno.ESTALE, errno.EIO, errno.EIO]
    assert place.keys() == ["d/large", "d/new", "d/small"]


def test_requests_that_a_dead_server_took_are_answered_and_no_change_is_repeated(place, relay, handed_over):
    async def unanswered(forward):
        await forward()
        taken.append(True)
        await until(go)

    taken, go, folder = [], threading.Event(), handed_over.folder
    place.put("read", b"data")
    place.put("deleted", b"first")
    assert sorted(os.listdir(folder)) == ["deleted", "read"]
    relay.rule = lambda request: unanswered if call_of(request) == "Remove" or request.key.endswith("/read") else None
    with ThreadPoolExecutor(2) as threads:
        try:
            reading = threads.submit((folder / "read").read_bytes)
            eventually(lambda: taken, interval=0.01)  # a delete locks the folder against look-ups
            deleting = threads.submit((folder / "deleted").unlink)
            eventually(lambda: len(taken) == 2, interval=0.01)
            relay.rule = None
            place.put("deleted", b"later")
            handed_over.restart()
            assert reading.result(120) == b"data"
            assert deleting.exception(120).errno == errno.EIO
        finally:
            go.set()
            handed_over.close()
    assert place.get("deleted") == b"later"


def test_a_log_that_stays_open_is_published_and_a_checkpoint_is_not(place, handed_over):
    with open(handed_over.folder / "model", "wb", 0) as model, open(handed_over.folder / "log", "ab", 0) as log:
        model.write(b"half")
        for lines in (b"1", b"11"):
            log.write(b"1")
            eventually(lambda lines=lines: place.keys() == ["log"] and place.get("log") == lines, interval=0.05)


def test_more_names_than_the_server_remembers(place, handed_over):
    folder, names = handed_over.folder, [f"{outer}/{inner}" for outer in "abcdef" for inner in "xyz"]
    for name in names:
        place.put(name, name.encode())
    with open(folder / "a/x", "r+b", buffering=0) as held:
        for _ in range(2):
            assert sorted(str(path.relative_to(folder)) for path in folder.glob("*/*")) == names
            assert [(folder / name).read_text() for name in names] == names
        held.write(b"A")
    assert place.get("a/x") == b"A/x"
