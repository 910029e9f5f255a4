"""A mount's calls mean the same on both kinds of origin, and what one node does the next one sees."""

import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.integration.slave.helpers import add_dataset
from tests.support.file_calls import FileClient
from tests.support.origin import folder_dataset
from tierline.s3.file_messages import (
    Describe,
    Link,
    MakeFolder,
    MakeLink,
    Remove,
    RemoveFolder,
    Rename,
    SetStat,
    Stat,
    Volume,
)

CACHED = {"access": "ReadWrite", "maxStaleness": "1h"}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("origin")


@pytest.fixture(scope="module", params=["s3", "folder"])
def volume(request, shared_stack, shared_lake, root):
    dataset = shared_lake.dataset(**CACHED) if request.param == "s3" else folder_dataset(root, **CACHED)
    name = add_dataset(shared_stack, dataset)
    return [FileClient(slave, name) for slave in shared_stack.slaves], request.param


@pytest.fixture
def top():
    return uuid.uuid4().hex[:8]


def test_files_folders_and_links(volume, top):
    (here, there, _), kind = volume
    assert here(Describe()) == Volume(writable=True, native=kind == "folder")
    assert not there.exists(top)
    here(MakeFolder(top, 0o700))
    here.put(f"{top}/file", b"data")
    assert there(Stat(f"{top}/file")).size == 4
    here(SetStat(f"{top}/file", 0o600, 1_234_567_890_123_456_789))
    here(MakeLink(f"{top}/link", "file"))

    folder, file, link = (there(Stat(top + name)) for name in ("", "/file", "/link"))
    assert folder.kind == "folder"
    assert (file.mode, file.mtime_ns) == (0o600, 1_234_567_890_123_456_789)
    assert (link.kind, link.target) == ("link", "file")
    assert list(there.names(top, limit=1)) == [f"{top}/file", f"{top}/link"]
    assert there.refusal(MakeFolder(f"{top}/file")) == there.refusal(MakeLink(f"{top}/link", "x")) == "FileExists"
    assert there.refusal(RemoveFolder(top)) == "NotEmpty"

    here(Remove(f"{top}/link"))
    assert there.get(f"{top}/file") == b"data"
    here(Remove(f"{top}/file"))
    assert there.names(top) == {}
    here(RemoveFolder(top))
    assert not there.exists(top)


def test_rename_and_link_keep_the_mode_and_time(volume, top):
    (here, there, _), _ = volume
    old, new, twin = (f"{top}/{name}" for name in ("old", "new", "twin"))
    here.put(old, b"moved")
    here.put(new, b"replaced")
    before = here(SetStat(old, 0o640))
    assert (there.get(old), there.get(new)) == (b"moved", b"replaced")

    assert here.refusal(Rename(old, new, replace=False)) == here.refusal(Link(old, new)) == "FileExists"
    assert here.refusal(Rename(old, new, etag="another")) == "PreconditionFailed"
    for _ in range(2):  # as when the reply is lost
        here(Rename(old, new, id="once"))
    here(Link(new, twin))

    assert not there.exists(old)
    for key in (new, twin):
        entry = there(Stat(key))
        assert (there.get(key), entry.mode, entry.mtime_ns) == (b"moved", 0o640, before.mtime_ns)


def test_one_of_those_who_race_gets_a_name(volume, top):
    clients, _ = volume
    clients[0].put(f"{top}/commit", b"1")
    for change in (lambda id: MakeFolder(f"{top}/lock", id=id), lambda id: Link(f"{top}/commit", f"{top}/0", id=id)):
        with ThreadPoolExecutor(3) as threads:
            outcomes = list(threads.map(FileClient.refusal, clients, map(change, "abc")))
        assert sorted(outcomes, key=str) == ["FileExists", "FileExists", None]


@pytest.mark.parametrize(
    ("call", "code"),
    [
        (b"{", "InvalidRequest"),
        (b'{"call": "SetStat", "key": "a", "mode": 65536}', "InvalidRequest"),
        (Stat("a/"), "InvalidArgument"),
        (Stat("a" * 1025), "KeyTooLongError"),
        (MakeLink("a", ""), "InvalidArgument"),
        (Rename("a", ""), "InvalidArgument"),
        (Rename("missing", "b"), "NoSuchKey"),
        (RemoveFolder(""), "NotPermitted"),
    ],
    ids=range(8),
)
def test_a_bad_call_is_refused(volume, call, code):
    assert volume[0][0].refusal(call) == code
