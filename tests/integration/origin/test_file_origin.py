"""What is particular to a folder as an origin."""

import asyncio
import errno
import json
import os
import random
import re
import shutil
import struct
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import partial

import pytest

from tests.integration.origin.stores import MIB, as_s3_lists, body_of, get, listed, put, read
from tierline.origin.files import FileOrigin, sorted_entries
from tierline.origin.files.folders import Folders
from tierline.store import Condition, ObjectInfo
from tierline.store.errors import (
    AccessDenied,
    InvalidArgument,
    NoSuchKey,
    NoSuchUpload,
    ServiceUnavailable,
    VersionChanged,
)
from tierline.store.files import mode_in, with_stat


@pytest.fixture
def root(tmp_path):
    (tmp_path / "root").mkdir()
    return tmp_path / "root"


@pytest.fixture
def files(root):
    return FileOrigin(root)


def make(root, key, data=b"x"):
    (root / key).parent.mkdir(parents=True, exist_ok=True)
    (root / key).write_bytes(data)
    return root / key


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.mark.parametrize("seed", range(8))
async def test_listings_equal_those_of_s3(root, seed):
    choose = random.Random(seed)
    files, keys = FileOrigin(root, durable=False), set()

    def word(longest):
        return "".join(choose.choices("ab-./0é", k=choose.randint(0, longest)))

    for key in (word(6) for _ in range(60)):
        try:
            keys.add((await put(files, key, b"")).key)
        except InvalidArgument:
            continue
    for key in sorted(keys)[::5]:
        await files.delete(key)
        keys.remove(key)
    assert len(keys) > 10
    for _ in range(80):
        query = word(2), choose.choice(["", "/", "/", "-", "a/", "/a"]), word(3)
        assert await listed(files, *query, limit=choose.choice([1, 4, 1000])) == as_s3_lists(keys, *query), query


def test_a_large_folder_is_read_once_a_window_and_again_when_it_changes(root, monkeypatch):
    expected = sorted(make(root, f"{number:x}").name for number in range(300))
    readings, entries, now = [], sorted_entries.entries, time.time()
    monkeypatch.setattr(sorted_entries, "entries", lambda folder: readings.append(folder) or entries(folder))
    monkeypatch.setattr(sorted_entries.time, "time", lambda: now + 3600)
    sorted_names, folder = sorted_entries.SortedNames(window=100), os.open(root, os.O_RDONLY)
    try:
        assert [next(sorted_names.starting_at(folder, name)) for name in expected] == expected
        assert len(readings) <= 3
        assert list(sorted_names.starting_at(folder, "")) == expected
        make(root, "zzz")
        os.utime(root, (1, 1))  # whatever the grain of this file system's clock
        assert list(sorted_names.starting_at(folder, expected[-1])) == [expected[-1], "zzz"]
    finally:
        os.close(folder)


async def test_only_files_are_objects(files, root):
    make(root, "real")
    (root / "empty" / "too").mkdir(parents=True)
    os.mkfifo(root / "pipe")
    (root / "dangling").symlink_to("nothing")
    (root / "loop").symlink_to("loop")
    assert await listed(files) == await listed(files, "", "/") == ["real"]
    for key in ("empty", "empty/", "pipe", "dangling", "loop"):
        with pytest.raises(NoSuchKey):
            await files.head(key)
    for key in ("empty", "pipe", "loop"):
        with pytest.raises(InvalidArgument, match="cannot hold"):
            await put(files, key)
    assert (root / "empty" / "too").is_dir()


@pytest.mark.parametrize(
    ("path", "cause"), [(os.fsdecode(b"a/\xff"), "not UTF-8"), ("a" + 5 * f"/{'x' * 250}", "over 1024 bytes")]
)
async def test_a_file_that_no_key_can_name_fails_the_listings_that_would_miss_it(files, root, path, cause):
    make(root, path)
    make(root, "b/fine")
    with pytest.raises(InvalidArgument, match=cause):
        await listed(files)
    assert await listed(files, "", "/") == ["a/", "b/"]
    assert await listed(files, "b/") == ["b/fine"]


LIST_FOLDERS = """
import asyncio, pathlib, sys
from tierline.origin.files import FileOrigin
from tierline.store import StoreError

for prefix, delimiter in (("", ""), ("", "/"), ("day=2/", "/"), ("l", "")):
    try:
        page = asyncio.run(FileOrigin(pathlib.Path(sys.argv[1])).list_page(prefix, delimiter, "", 10))
        print(*page.prefixes, *(info.key for info in page.objects))
    except StoreError as error:
        print(error.code, "day=2/" in str(error))
"""


def test_a_folder_that_cannot_be_read_fails_the_listings_that_would_miss_its_files(root):
    for key in ("day=1/part", "day=2/part", "log", "lost+found/1"):
        make(root, key)
    for name in ("day=2", "lost+found"):
        (root / name).chmod(0)
    # Root reads everything, unless it has no capabilities.
    unprivileged = [] if os.geteuid() else ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]
    lines = subprocess.check_output([*unprivileged, sys.executable, "-c", LIST_FOLDERS, root], text=True).splitlines()
    assert lines == ["AccessDenied True", "day=1/ day=2/ log", "AccessDenied True", "log"]


async def test_links_work_inside_the_folder(files, root):
    written = await put(files, "blobs/1", b"data")
    (root / "file").symlink_to("blobs/1")
    (root / "folder").symlink_to(root / "blobs")
    (root / "blobs" / "up").symlink_to("..")
    page = await files.list_page("", "", "", 100)
    assert {info.key: info.etag for info in page.objects} == dict.fromkeys(
        ["blobs/1", "file", "folder/1"], written.etag
    )
    assert await get(files, "file") == await get(files, "folder/1") == b"data"
    await files.delete("file")
    assert await get(files, "blobs/1") == b"data"


async def test_links_lead_nowhere_outside(root):
    secret = make(root, "other/secret", b"secret")
    (root / "mine").mkdir()
    (root / "mine" / "file").symlink_to(secret)
    (root / "mine" / "folder").symlink_to("../other")
    files = FileOrigin(root, "mine")
    for key in ("file", "folder/secret", "folder/new/one"):
        with pytest.raises(AccessDenied):
            await files.head(key)
        with pytest.raises(AccessDenied):
            await put(files, key)
    with pytest.raises(AccessDenied):
        await files.delete("folder/secret")
    assert await listed(files) == await listed(files, "", "/") == ["file", "folder"]
    for attempt in (listed(files, "folder/"), files.head("folder")):
        with pytest.raises(AccessDenied, match="leads out of the Dataset"):
            await attempt
    assert [(path.name, path.read_bytes()) for path in secret.parent.iterdir()] == [("secret", b"secret")]


async def test_the_sub_path_stays_in_its_volume(root):
    (root / "out").symlink_to("..")
    for sub_path in ("..", "out"):
        with pytest.raises(AccessDenied, match="subPath"):
            await FileOrigin(root, sub_path).check()


async def test_a_missing_root_is_an_outage_not_an_empty_bucket(root):
    files = FileOrigin(root / "unmounted")
    for attempt in (files.check(), files.head("key"), listed(files), put(files, "key"), files.delete("key")):
        with pytest.raises(ServiceUnavailable, match="not a folder"):
            await attempt
    assert list(root.iterdir()) == []


@pytest.mark.parametrize(
    "key", ["a//b", "/a", "a/" + "x" * 256, "nul\0", ".tierline/x", "file/below", "folder", "marker-with-data/"]
)
async def test_keys_that_cannot_be_held_are_refused(files, key):
    await put(files, "file")
    await put(files, "folder/file")
    with pytest.raises(InvalidArgument, match="file-system origin"):
        await put(files, key)
    assert await listed(files) == ["file", "folder/file"]


async def test_a_change_from_outside_voids_the_written_etag(files, root):
    written = await put(files, "key", b"ours", {"content-type": "text/plain"})
    assert await FileOrigin(root).head("key") == written
    (root / "key").write_bytes(b"them")
    info = await files.head("key")
    assert not re.fullmatch("[0-9a-f]{32}(-[0-9]+)?", info.etag)
    assert info.attributes == {}
    assert (await files.list_page("", "", "", 1)).objects == [info]


async def test_a_record_of_an_unknown_version_is_set_aside(files, root):
    written = await put(files, "a/key", b"data")
    (record,) = root.glob(".tierline/records/*/*.json")
    opened, sealed = record.read_text().split("\n")
    record.write_text(f"{opened}\n{sealed[:20]}")  # as a crash may leave it
    assert await files.head("a/key") == written
    for text in (json.dumps(json.loads(sealed) | {"version": 3}), "{broken"):
        record.write_text(text)
        assert (await files.head("a/key")).etag != written.etag
        assert await get(files, "a/key") == b"data"


async def test_a_change_in_place_stops_a_read_but_a_replacement_does_not(files, root):
    old = bytes(MIB)
    chunks = files.read(await put(files, "key", old), 0, MIB)
    first = await anext(chunks)
    replacement = await put(files, "key", b"1" * MIB)
    assert first + b"".join([chunk async for chunk in chunks]) == old

    chunks = files.read(replacement, 0, MIB)
    await anext(chunks)
    with (root / "key").open("r+b") as file:
        file.write(b"2" * MIB)
    with pytest.raises(VersionChanged):
        await anext(chunks)


async def test_a_write_that_has_set_the_time_but_not_the_bytes_is_waited_for(files, root, monkeypatch):
    path = make(root, "key", b"half")
    info, status, waits = await files.head("key"), path.stat(), []

    async def the_write_goes_on(seconds):
        waits.append(seconds)
        path.write_bytes(b"done")

    monkeypatch.setattr(time, "time", lambda: status.st_ctime)
    monkeypatch.setattr(asyncio, "sleep", the_write_goes_on)
    with suppress(VersionChanged):
        assert await read(files, info) == b"done"
    assert 0 < waits[0] <= 1


async def test_racing_nodes_never_pair_an_etag_with_other_bytes(root):
    nodes = [FileOrigin(root, durable=False) for _ in range(3)]
    values = {(await put(nodes[0], "a/b/key", value)).etag: value for value in (b"0", b"1", b"2")}
    seen = []

    async def churn(node, value):
        for turn in range(60):
            await put(node, "a/b/key", value)
            if turn % 4 == 0:
                await node.delete("a/b/key")

    async def watch(node):
        while not writers.done():
            try:
                info = await node.head("a/b/key")
                seen.append((info.etag, await read(node, info)))
            except (NoSuchKey, VersionChanged):
                continue

    writers = asyncio.gather(*map(churn, nodes, values.values()))
    await asyncio.gather(writers, *map(watch, nodes))
    assert seen
    assert set(seen) <= set(values.items())


async def test_conditions_hold_between_nodes(root):
    writes = (put(FileOrigin(root), "key", b"%d" % node, condition=Condition(absent=True)) for node in range(8))
    results = await asyncio.gather(*writes, return_exceptions=True)
    assert sum(isinstance(result, ObjectInfo) for result in results) == 1


async def test_another_node_carries_an_upload_on(root):
    upload = await FileOrigin(root).begin_upload("a/key", {})
    part = await FileOrigin(root).put_part("a/key", upload, 1, body_of(b"data"), 4)
    with pytest.raises(NoSuchUpload):
        await FileOrigin(root).complete_upload("another-key", upload, [part])
    await FileOrigin(root).complete_upload("a/key", upload, [part])
    assert (root / "a" / "key").read_bytes() == b"data"


async def test_deleting_leaves_no_folders_or_drafts(files, root):
    await put(files, "a/b/c")
    await put(files, "kept/", b"")
    await put(files, "kept/file")
    for key in ("a/b/c", "kept/file", "kept"):
        await files.delete(key)
    assert sorted(path.name for path in root.iterdir()) == [".tierline", "kept"]
    assert list((root / ".tierline" / "drafts").iterdir()) == []


async def test_what_a_crash_left_is_swept(files, root):
    fresh = await files.begin_upload("key", {})
    stale = [make(root, ".tierline/drafts/old"), make(root, ".tierline/uploads/old/1").parent]
    for path in stale:
        os.utime(path, (1, 1))
    await put(files, "key")
    await until(lambda: not any(path.exists() for path in stale))
    assert await files.list_parts("key", fresh) == []


async def test_what_the_first_release_wrote_is_still_read(files, root):
    etag, upload = "8d777f385d3dfec8815d20f7496026dc", "0" * 32
    record = b'{"size":%d,"mtime_ns":2000000000,"etag":"%s","attributes":{"content-type":"a/b"}}'
    sidecar = b'{"version":1,"name":"%s","records":[%s]}'
    os.utime(make(root, "a/key", b"data"), (2, 2))
    make(root, "a/.tierline/2c70e12b7a0646f92279f427c7b38e73.json", sidecar % (b"key", record % (4, etag.encode())))
    make(root, "a/.tierline/marker.json", sidecar % (b"", record % (0, b"d41d8cd98f00b204e9800998ecf8427e")))
    make(root, f".tierline/uploads/{upload}/upload.json", b'{"version":1,"key":"new","attributes":{"expires":"0"}}')
    make(root, f".tierline/uploads/{upload}/1", b"data" + etag.encode())

    assert await files.head("a/key") == ObjectInfo("a/key", 4, etag, 2.0, {"content-type": "a/b"})
    assert await listed(files) == ["a/", "a/key"]
    assert not (root / ".tierline/records").exists(), "reading moves nothing"
    info = await files.complete_upload("new", upload, await files.list_parts("new", upload))
    assert (await read(files, info), info.attributes) == (b"data", {"expires": "0"})
    assert await listed(files) == ["a/", "a/key", "new"]

    await until(lambda: (root / ".tierline/tidied").exists())
    assert os.listdir(root / "a") == ["key"]
    assert await FileOrigin(root).head("a/key") == ObjectInfo("a/key", 4, etag, 2.0, {"content-type": "a/b"})
    assert await listed(files) == ["a/", "a/key", "new"]


async def test_a_file_replaced_by_one_of_the_same_size_and_time_is_another_version(files, root):
    ours = await put(files, "ours", b"1", {"content-type": "a/b"})
    make(root, "theirs", b"1")
    theirs = await files.head("theirs")
    await asyncio.sleep(0.02)  # a tick of the file system's clock
    for old in (ours, theirs):
        before = (root / old.key).stat()
        os.utime(make(root, old.key, b"2"), ns=(before.st_atime_ns, before.st_mtime_ns))
        new = await files.head(old.key)
        assert new.etag != old.etag
        assert (new.attributes, await read(files, new)) == (old.attributes, b"2")
        with pytest.raises(VersionChanged):
            await read(files, old)


async def test_our_own_changes_keep_the_etag(files, root):
    written = await put(files, "a/ours", b"1", {"content-type": "a/b"})
    make(root, "a/theirs")
    native = files.native
    for name, etag in ("ours", written.etag), ("theirs", (await files.head("a/theirs")).etag):
        for change in (
            partial(native.set_stat, f"a/{name}", 0o640, 7 * 10**9),
            partial(native.rename, f"a/{name}", f"b/{name}", True, etag),
            partial(native.link, f"b/{name}", f"c/{name}"),
            partial(native.set_stat, f"b/{name}", 0o600, None),
        ):
            await asyncio.sleep(0.01)  # so that the change time moves
            assert (await files.call(change)).etag == etag
        await asyncio.sleep(0.01)
        await files.delete(f"b/{name}")
        await files.call(native.rename, "c", f"{name}/d", True, None)
        info = await FileOrigin(root).head(f"{name}/d/{name}")
        assert (info.etag, info.modified) == (etag, 7)
    assert (await files.head("ours/d/ours")).attributes == written.attributes


async def test_records_survive_a_crash_in_the_rename_of_their_folder(files, root, monkeypatch):
    written = await put(files, "a/b/key", b"1", {"content-type": "a/b"})
    with monkeypatch.context() as crash:
        crash.setattr(Folders, "_finish_move", lambda _: None)
        await files.call(files.native.rename, "a", "z", True, None)
    for _ in range(2):
        info = await files.head("z/b/key")
        assert (info.etag, info.attributes) == (written.etag, written.attributes)
        await put(files, "z/other")
        assert not (root / ".tierline/move.json").exists()


async def test_datasets_in_one_volume_see_each_others_records(root):
    outer, inner = FileOrigin(root), FileOrigin(root, "team")
    first, second = await put(outer, "team/a/1", b"1"), await put(inner, "a/2", b"2")
    assert [(await inner.head("a/1")).etag, (await outer.head("team/a/2")).etag] == [first.etag, second.etag]


async def test_records_of_what_was_deleted_from_outside_are_dropped(files, root):
    kept = await put(files, "a/kept")
    for key in ("a/gone", "b/gone"):
        await put(files, key)
    await until(lambda: all(thread.name != "tidy" for thread in threading.enumerate()))
    (root / "a/gone").unlink()
    shutil.rmtree(root / "b")
    for path in (root / ".tierline").rglob("*"):
        os.utime(path, (1, 1))
    await put(FileOrigin(root), "new")
    await until(lambda: sum(name.endswith(".json") for *_, names in os.walk(root / ".tierline") for name in names) == 2)
    assert await files.head("a/kept") == kept


async def test_a_write_goes_through_a_link_and_a_delete_does_not(files, root):
    make(root, "step-7/weights", b"old")
    (root / "latest").symlink_to("step-7")
    (root / "best").symlink_to("latest/weights")
    (root / "next").symlink_to("step-8/weights")
    for key in ("best", "next"):
        await put(files, key, b"new")
        assert (root / key).is_symlink()
    for key in ("latest/weights", "latest/"):
        with pytest.raises(AccessDenied, match="behind a link"):
            await files.delete(key)
    for key in ("latest", "best", "next"):
        await files.delete(key)
    assert {key: await get(files, key) for key in await listed(files)} == {f"step-{n}/weights": b"new" for n in (7, 8)}


async def test_only_folders_that_we_made_are_pruned(files, root):
    make(root, "theirs/key")
    for key in ("theirs/ours/key", "adopted/key", "remade/key"):
        await put(files, key)
    (root / "adopted").chmod(0o700)
    shutil.rmtree(root / "remade")
    (root / "remade").mkdir(0o750)
    make(root, "remade/key")
    for key in await listed(files):
        await files.delete(key)
    assert sorted(os.listdir(root)) == [".tierline", "adopted", "remade", "theirs"]
    assert os.listdir(root / "theirs") == []


def acl(reader):
    """The kernel's form of u::rw-,u:READER:r--,g::---,m::r--,o::---."""
    entries = [(1, 6, -1), (2, 4, reader), (4, 0, -1), (0x10, 4, -1), (0x20, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


def rights(path):
    status, names = path.stat(), os.listxattr(path)
    return status.st_mode, status.st_uid, status.st_gid, {name: os.getxattr(path, name) for name in names}


async def test_a_write_leaves_the_rights_that_one_in_place_would(files, root):
    group = max(os.getgroups()) if os.geteuid() else 4321
    make(root, "private").chmod(0o600)
    os.chown(make(root, "shared"), -1, group)
    os.setxattr(root / "shared", "system.posix_acl_access", acl(1234))
    for key in ("private", "shared"):
        before = rights(root / key)
        await put(files, key, b"new")
        assert rights(root / key) == before

    (root / "team").mkdir()
    os.chown(root / "team", -1, group)
    (root / "team").chmod(0o2770)
    os.setxattr(root / "team", "system.posix_acl_default", acl(1234))
    for folder in ("", "team/"):
        await put(files, f"{folder}ours")
        assert rights(root / f"{folder}ours") == rights(make(root, f"{folder}theirs"))


async def test_a_mode_and_a_time_in_metadata_are_the_files_own(files, root):
    await put(files, "key", b"1", with_stat({}, 0o104750, 1_500_000_001))
    status = (root / "key").stat()
    assert (status.st_mode, status.st_mtime_ns) == (0o100750, 1_500_000_001)
    (root / "key").chmod(0o600)
    assert mode_in((await files.head("key")).attributes) == 0o100600


async def test_a_folder_on_another_mount_takes_writes(files, root, monkeypatch):
    make(root, "far/key").chmod(0o640)
    rename, far = os.rename, (root / "far").stat()

    def within_one_mount(old, new, *, src_dir_fd, dst_dir_fd):
        if len({os.path.samestat(os.fstat(fd), far) for fd in (src_dir_fd, dst_dir_fd)}) == 2:
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        rename(old, new, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd)

    monkeypatch.setattr(os, "rename", within_one_mount)
    written = await put(files, "far/key", b"new")
    assert (await files.head("far/key"), await get(files, "far/key")) == (written, b"new")
    assert (os.listdir(root / "far"), (root / "far/key").stat().st_mode) == (["key"], 0o100640)
