"""Short ways to use a `Store` in a test."""

from tierline.messages.config import DatasetConfig
from tierline.origin import open_origin
from tierline.store import ALWAYS

MIB = 1024 * 1024

AWKWARD_KEYS = [
    "what?",
    "a#b",
    "100%",
    "%2F%41",
    "1+1",
    "star*",
    "year=2026/day=1/x",
    "two  spaces ",
    "é/e\u0301/数据/🙂",
    "<a>&amp;'\"",
    "$(id);`id`|~!@,:[]{}^",
    "...",
]


def open_dataset(dataset):
    return open_origin(DatasetConfig.model_validate(dataset))


async def body_of(data, piece=100_000):
    for start in range(0, len(data), piece):
        yield data[start : start + piece]


async def put(store, key, data=b"x", attributes=None, condition=ALWAYS):
    return await store.put(key, body_of(data), len(data), attributes or {}, condition)


async def read(store, info, start=0, stop=None):
    return b"".join([chunk async for chunk in store.read(info, start, info.size if stop is None else stop)])


async def read_in_thread(origin, info, start=0, stop=None):
    """As a slave fills a block."""
    stop = info.size if stop is None else stop
    place, at = bytearray(stop - start), 0
    async for chunk in origin.read(info, start, stop, into=memoryview(place)):
        if getattr(chunk, "obj", None) is not place:
            place[at : at + len(chunk)] = chunk
        at += len(chunk)
    return place[:at]


async def get(store, key):
    return await read(store, await store.head(key))


async def listed(store, prefix="", delimiter="", after="", limit=1000):
    """Every key and common prefix, page by page."""
    names = []
    while after is not None:
        page = await store.list_page(prefix, delimiter, after, limit)
        assert len(page.objects) + len(page.prefixes) <= limit
        names += sorted([info.key for info in page.objects] + page.prefixes)
        after = page.last
    return names


def as_s3_lists(keys, prefix="", delimiter="", after=""):
    def shown(key):
        head, found, _ = key[len(prefix) :].partition(delimiter) if delimiter else ("", "", "")
        return prefix + head + found if found else key

    names = {shown(key) for key in keys if key.startswith(prefix)}
    return sorted((name for name in names if name.encode() > after.encode()), key=str.encode)
