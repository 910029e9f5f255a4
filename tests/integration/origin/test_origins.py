"""What every origin must do, on a real S3 server and on a folder."""

import asyncio
import gzip
import hashlib
import random

import pytest

from tests.integration.origin.stores import (
    AWKWARD_KEYS,
    MIB,
    as_s3_lists,
    body_of,
    get,
    listed,
    put,
    read,
    read_in_thread,
)
from tierline.origin.base import Guard, Traits
from tierline.origin.etags import multipart_etag
from tierline.origin.flush import flush_object
from tierline.s3.errors import BadDigest, IncompleteBody
from tierline.store import Condition, ObjectInfo, Part, StoreError
from tierline.store.errors import (
    InvalidArgument,
    InvalidPart,
    NoSuchKey,
    NoSuchUpload,
    PreconditionFailed,
    VersionChanged,
)

DATA = random.Random(1).randbytes(5 * MIB + 1000)


def md5(data):
    return hashlib.md5(data).hexdigest()


@pytest.mark.parametrize("size", [0, 1, 1_000_000])
async def test_an_object_comes_back_as_it_was_written(origin, size):
    attributes = {"content-type": "text/csv", "content-encoding": "gzip", "x-amz-meta-owner": "team  one"}
    written = await put(origin, "a/b", DATA[:size], attributes)
    info = await origin.head("a/b")
    assert (info.size, info.etag) == (written.size, written.etag) == (size, md5(DATA[:size]))
    assert attributes.items() <= info.attributes.items()
    assert await read(origin, info) == DATA[:size]
    assert await read(origin, info, size // 3, size // 2) == DATA[size // 3 : size // 2]
    assert await read_in_thread(origin, info, size // 3) == DATA[size // 3 : size]


async def test_compressed_bytes_stay_compressed(origin):
    packed = gzip.compress(b"text " * 10_000)
    await put(origin, "key", packed, {"content-encoding": "gzip", "content-type": "text/plain"})
    assert await get(origin, "key") == packed


async def test_awkward_keys_round_trip(origin):
    for key in AWKWARD_KEYS:
        await put(origin, key, key.encode())
    assert await listed(origin) == sorted(AWKWARD_KEYS)
    for key in AWKWARD_KEYS:
        assert await get(origin, key) == key.encode()
        await origin.delete(key)
    assert await listed(origin) == []


@pytest.mark.parametrize("key", ["../x", "a/../../x", "a/./b", "..", "a/.."])
async def test_a_key_cannot_climb(origin, key):
    with pytest.raises(InvalidArgument):
        await put(origin, key)
    with pytest.raises((InvalidArgument, NoSuchKey)):
        await origin.head(key)
    assert await listed(origin, "../") == []


async def test_a_missing_key(origin):
    await put(origin, "folder/file")
    for key in ("nothing", "folder/nothing", "folder/file/below"):
        with pytest.raises(NoSuchKey):
            await origin.head(key)
        await origin.delete(key)
    assert await listed(origin) == ["folder/file"]


async def test_a_replaced_or_deleted_version_is_not_read(origin):
    old = await put(origin, "key", b"old")
    new = await put(origin, "key", b"new")
    with pytest.raises(VersionChanged):
        await read(origin, old)
    await origin.delete("key")
    with pytest.raises(VersionChanged):
        await read(origin, new)


@pytest.mark.parametrize("size", [0, 10, 1_000_000])
async def test_a_body_that_fails_at_its_end_changes_nothing(origin, size):
    async def spoiled():
        async for chunk in body_of(DATA[:size]):
            yield chunk
        raise BadDigest("wrong")

    await put(origin, "key", b"old")
    with pytest.raises(BadDigest):
        await origin.put("key", spoiled(), size, {})
    for stated in {size + 1, abs(size - 1)}:
        with pytest.raises(IncompleteBody):
            await origin.put("key", body_of(DATA[:size]), stated, {})
    assert await get(origin, "key") == b"old"


async def test_conditions(origin):
    with pytest.raises(NoSuchKey):
        await put(origin, "key", condition=Condition(etag=md5(b"x")))
    first = await put(origin, "key", b"first", condition=Condition(absent=True))
    for condition in (Condition(absent=True), Condition(etag=md5(b"other"))):
        with pytest.raises(PreconditionFailed):
            await put(origin, "key", condition=condition)
    await put(origin, "key", b"second", condition=Condition(etag=first.etag))
    assert await get(origin, "key") == b"second"


async def test_one_of_many_creators_wins(origin):
    writes = (put(origin, "key", b"%d" % number, condition=Condition(absent=True)) for number in range(8))
    results = await asyncio.gather(*writes, return_exceptions=True)
    (winner,) = (result for result in results if isinstance(result, ObjectInfo))
    assert md5(await get(origin, "key")) == winner.etag
    assert {result.status for result in results if result is not winner} <= {409, 412}


async def test_listings_in_pages_of_any_size(origin):
    keys = ["a/1", "a/2", "a/b/1", "a/b/2", "a0", "b/c/d/e", "b/f-1", "b/f-2", "c d", "e+f/g"]
    etags = {key: (await put(origin, key, key.encode())).etag for key in keys}
    for prefix in ("", "a", "a/", "b/f", "none/"):
        for delimiter in ("", "/"):
            for limit in (1, 3, 1000):
                assert await listed(origin, prefix, delimiter, limit=limit) == as_s3_lists(keys, prefix, delimiter)
    for after in ("a/", "a/2", "b/c/d/e", "z"):
        for delimiter in ("", "/"):
            assert await listed(origin, "", delimiter, after, 2) == as_s3_lists(keys, "", delimiter, after)
    page = await origin.list_page("", "", "", 1000)
    assert {info.key: info.etag for info in page.objects} == etags


async def test_a_directory_marker(origin):
    await put(origin, "folder/", b"", {"content-type": "application/x-directory"})
    assert (await origin.head("folder/")).size == 0
    assert await listed(origin, "", "/") == await listed(origin, "folder/") == ["folder/"]
    await origin.delete("folder/")
    assert await listed(origin) == []


async def test_multipart(origin):
    upload = await origin.begin_upload("key", {"x-amz-meta-a": "b"})
    await origin.put_part("key", upload, 7, body_of(b"replaced"), 8)
    last = await origin.put_part("key", upload, 7, body_of(DATA[5 * MIB :]), 1000)
    first = await origin.put_part("key", upload, 2, body_of(DATA[: 5 * MIB]), 5 * MIB)
    parts = await origin.list_parts("key", upload)
    assert ([part.number for part in parts], parts[0].etag, parts[0].size) == ([2, 7], first.etag, 5 * MIB)
    assert await listed(origin) == []
    with pytest.raises(InvalidPart):
        await origin.complete_upload("key", upload, [first, Part(8, last.etag)])

    info = await origin.complete_upload("key", upload, [Part(2, first.etag), Part(7, last.etag)])
    assert (info.size, info.etag) == (len(DATA), multipart_etag([first, last]))
    assert (await origin.head("key")).attributes["x-amz-meta-a"] == "b"
    assert await read(origin, info) == DATA
    assert (await origin.complete_upload("key", upload, [first, last])).etag == info.etag, "a client may ask again"


async def test_a_conditional_completion_may_be_repeated_but_an_equal_upload_loses(origin):
    async def uploaded():
        upload = await origin.begin_upload("key", {})
        return upload, [await origin.put_part("key", upload, 1, body_of(b"same"), 4)]

    winner, loser, absent = await uploaded(), await uploaded(), Condition(absent=True)
    first = await origin.complete_upload("key", *winner, absent)
    assert (await origin.complete_upload("key", *winner, absent)).etag == first.etag
    with pytest.raises(PreconditionFailed):
        await origin.complete_upload("key", *loser, absent)


async def test_a_fence_stops_a_write_that_comes_late(origin):
    old = await put(origin, "key", b"old")
    await put(origin, "key", b"new")
    for fence in (Condition(absent=True), Condition(etag=old.etag)):
        with pytest.raises(PreconditionFailed):
            await origin.put("key", body_of(b"late"), 4, {}, guard=Guard(fence=fence))
    assert await get(origin, "key") == b"new"


async def test_small_parts_and_aborts(origin):
    upload = await origin.begin_upload("key", {})
    parts = [await origin.put_part("key", upload, number, body_of(b"tiny"), 4) for number in (1, 2)]
    with pytest.raises(StoreError) as refusal:
        await origin.complete_upload("key", upload, parts)
    assert refusal.value.code == "EntityTooSmall"
    await origin.abort_upload("key", upload)
    for gone in (upload, "", "../../x"):
        with pytest.raises(NoSuchUpload):
            await origin.put_part("key", gone, 1, body_of(b"late"), 4)
    assert await listed(origin) == []


async def test_a_flush_gets_the_etag_that_was_foreseen(origin):
    traits = await origin.probe("test")
    assert traits._replace(fenced_deletes=True) == Traits(*[True] * 7)
    assert await listed(origin) == []
    cut = 5 * MIB + 1
    in_parts = multipart_etag([Part(1, md5(DATA[:cut])), Part(2, md5(DATA[cut:]))])
    for etag, part_sizes in ((md5(DATA), None), (in_parts, [cut, len(DATA) - cut])):
        info = ObjectInfo("key", len(DATA), etag, 0.0)
        await flush_object(origin, info, part_sizes, lambda start, stop: body_of(DATA[start:stop]))
        assert (await origin.head("key")).etag == etag
