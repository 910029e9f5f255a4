"""A mount's calls mean the same on both kinds of origin, and what one node does the next one sees."""

import asyncio
import re
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.integration.slave.helpers import MIB, content, load, wait_for_leases
from tests.support.file_calls import FileClient
from tests.support.origin import Lake, folder_dataset
from tests.support.processes import eventually
from tests.support.relay import Relay
from tierline.s3.file_messages import (
    Describe,
    Link,
    Locks,
    MakeFolder,
    MakeLink,
    Remove,
    RemoveFolder,
    Rename,
    SetStat,
    Stat,
    Volume,
)
from tierline.store import StoreError
from tierline.store.locks import Hold, Lock

CACHED = {"access": "ReadWrite", "maxStaleness": "1h"}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("origin") / "inner").mkdir()
    return folder


@pytest.fixture(scope="module")
def relay(s3_server):
    with Relay(s3_server.port) as relay, Lake(s3_server) as relay.lake:
        yield relay


@pytest.fixture(scope="module")
def clients(shared_stack, shared_lake, root, relay):
    """For each slave, by Dataset. `all-s3` and `all-folder` have the other two in their folder `inner`."""
    for role in shared_stack.roles:
        if not role.running:
            role.start()
    datasets = {
        "s3": shared_lake.dataset("inner/", **CACHED),
        "relayed": relay.lake.dataset(**CACHED),
        "fixed": shared_lake.dataset("fixed/"),
        "all-s3": shared_lake.dataset(**CACHED),
        "folder": folder_dataset(root, **CACHED),
        "all-folder": folder_dataset(root.parent, **CACHED),
    }
    datasets["relayed"]["spec"]["origin"]["s3"]["endpoint"] = relay.url
    shared_stack.configure(datasets=datasets)
    clients = {name: [FileClient(slave, name) for slave in shared_stack.slaves] for name in datasets}
    eventually(lambda: not any(client.refusal(Describe()) for client in clients["all-folder"]))
    wait_for_leases(shared_stack)
    return clients


@pytest.fixture(params=["s3", "folder"])
def volume(request, clients):
    return clients[request.param], request.param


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
    here(SetStat(top, mtime_ns=10**18, folder=True))

    folder, file, link = (there(Stat(top + name)) for name in ("", "/file", "/link"))
    assert (folder.kind, folder.mode, folder.mtime_ns) == ("folder", 0o700, 10**18)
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
    assert there.refusal(SetStat(top, 0o755, folder=True)) == "NoSuchKey"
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


def test_a_lock_holds_on_every_node_and_through_every_dataset(volume, clients, top):
    (here, _, _), kind = volume
    outer = clients[f"all-{kind}"][1]
    ours, theirs = Lock(top, 1, exclusive=True), Lock(f"inner/{top}", 1, exclusive=False)
    # An earlier test may have restarted the master.
    eventually(lambda: here(Locks(Hold(top, 1, wanted=ours))).state == "granted")

    refused = outer(Locks(Hold(f"{top}-2", 1, wanted=theirs)))
    assert (refused.state, refused.conflict.key) == ("conflict", theirs.key)
    here(Locks(Hold(top, 2)))
    assert outer(Locks(Hold(f"{top}-2", 2, wanted=theirs))).state == "granted"


def test_a_change_is_seen_through_a_dataset_around_it(volume, clients, top):
    (here, _, _), kind = volume
    outer = clients[f"all-{kind}"][1]
    for body in (b"one", b"two"):
        here.put(top, body)
        assert outer.get(f"inner/{top}") == body


def test_a_rename_on_s3_moves_no_bytes_and_keeps_the_class(clients, shared_lake, top):
    here, place = clients["s3"][0], {"Bucket": shared_lake.bucket, "Key": f"inner/{top}/blob"}
    shared_lake.client.put_object(**place, Body=content(MIB), StorageClass="STANDARD_IA", ContentType="a/b")
    before = shared_lake.link.body_bytes

    here(SetStat(f"{top}/blob", 0o600))
    here(Link(f"{top}/blob", f"{top}/twin"))
    here(Rename(f"{top}/twin", f"{top}/model"))

    head = shared_lake.client.head_object(**place | {"Key": f"inner/{top}/model"})
    assert (head["StorageClass"], head["ContentType"], head["Metadata"]["mode"]) == ("STANDARD_IA", "a/b", "33152")
    assert (shared_lake.get(f"inner/{top}/model"), shared_lake.link.body_bytes) == (content(MIB), before)


def test_a_rename_or_an_append_on_s3_keeps_the_key_that_encrypts_the_file(clients, relay):
    async def under_a_key(forward):
        lines = b"x-amz-server-side-encryption: aws:kms\r\nx-amz-server-side-encryption-aws-kms-key-id: hr\r\n"
        lines += b"x-amz-version-id: 7\r\nx-amz-tagging-count: 0\r\n"
        return (await forward()).replace(b"\r\n", b"\r\n" + lines, 1)

    async def refuse(forward):
        return b"HTTP/1.1 403 No\r\nContent-Length: 0\r\n\r\n"

    def rule(request):
        if request.change == "put":  # SeaweedFS has no such key, and the copy is tried in both ways
            asked.append(re.findall(rb"x-amz-server-side-encryption[\w-]*: (\S+)", request.head))
            return refuse
        return under_a_key if request.method == "HEAD" else None

    relay.lake.put("salaries", b"data")
    asked, relay.rule = [], rule
    here = clients["relayed"][0]
    assert here.refusal(Rename("salaries", "moved")) == "AccessDenied"
    attributes = here(Stat("salaries")).attributes
    assert "x-amz-version-id" not in attributes
    with pytest.raises(StoreError) as refusal:
        here.put("salaries", b"data and more", **attributes)
    assert refusal.value.status == 403
    assert asked == [[b"aws:kms", b"hr"]] * 3
    assert relay.lake.get("salaries") == b"data"


def test_a_rename_on_s3_takes_along_what_is_appended_during_its_copy(clients, relay, top):
    async def overtaken(forward):
        relay.rule, reply = None, await forward()
        await asyncio.to_thread(write, b"one two", "log.2-1")
        return reply

    def write(data, mark):
        relay.lake.client.put_object(Bucket=relay.lake.bucket, Key=top, Body=data, Metadata={"tierline-write": mark})

    write(b"one", "log.1")
    relay.rule = lambda request: overtaken if request.change == "put" and request.key == f"{top}.1" else None
    clients["relayed"][0](Rename(top, f"{top}.1"))
    assert (relay.lake.get(top), relay.lake.get(f"{top}.1")) == (None, b"one two")


def test_nothing_is_moved_out_of_a_read_only_dataset(clients, shared_stack, shared_lake, top):
    shared_lake.put(f"fixed/{top}", b"data")
    here = FileClient(shared_stack.slaves[0], shared_lake.bucket)
    assert here.refusal(Rename(f"fixed/{top}", f"inner/{top}")) == "AccessDenied"
    assert shared_lake.get(f"inner/{top}") is None


def test_a_warm_path_on_s3_costs_the_origin_nothing_and_a_new_folder_hides_a_file(clients, shared_lake, top):
    here, there, _ = clients["s3"]
    shared_lake.put(f"inner/{top}/a", b"file")
    assert [here(Stat(key)).kind for key in (top, f"{top}/a")] == ["folder", "file"]
    before = len(shared_lake.link.requests)
    assert [here(Stat(key)).kind for key in (top, f"{top}/a")] == ["folder", "file"]
    assert shared_lake.link.requests[before:] == []

    there(Remove(f"{top}/a"))
    there.put(f"{top}/a/b", b"")
    assert here(Stat(f"{top}/a")).kind == "folder"


def test_a_file_system_renames_a_folder_and_links_a_file_itself(clients, root, top):
    here, there, _ = clients["folder"]
    outer = clients["all-folder"][2]
    for name in ("old", "new"):
        here.put(f"{top}/{name}/weights", name.encode())
        assert there.get(f"{top}/{name}/weights") == outer.get(f"inner/{top}/{name}/weights") == name.encode()
    (root / top / "new").chmod(0o700)
    inode = (root / top / "new/weights").stat().st_ino

    assert here.refusal(Rename(f"{top}/new", f"{top}/old", folder=True)) == "NotEmpty"
    here(Rename(f"{top}/old", f"{top}/older", folder=True))
    here(Rename(f"{top}/new", f"{top}/old", folder=True))
    here(Link(f"{top}/old/weights", f"{top}/twin"))

    assert there.get(f"{top}/old/weights") == outer.get(f"inner/{top}/old/weights") == b"new"
    assert there(Stat(f"{top}/old")).mode == 0o700
    assert (root / top / "twin").stat().st_ino == inode
    assert sorted(path.name for path in (root / top).rglob("*")) == ["old", "older", "twin", "weights", "weights"]


def test_a_link_on_a_file_system_shows_each_write_and_goes_alone(clients, shared_stack, root, top):
    here, there, _ = clients["folder"]
    here.put(f"{top}/run7/log", b"one")
    here(MakeLink(f"{top}/latest", "run7"))
    load(shared_stack.slaves[1], "folder", f"{top}/latest/log")

    for key, body in (("run7/log", b"two"), ("latest/log", b"three")):
        here.put(f"{top}/{key}", body)
        assert there.get(f"{top}/latest/log") == there.get(f"{top}/run7/log") == body
    assert there.names(top) == {f"{top}/latest": "link", f"{top}/run7": "folder"}
    here(Remove(f"{top}/latest"))
    assert [path.name for path in (root / top).rglob("*")] == ["run7", "log"]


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
