"""A listing over unflushed writes equals the listing that the origin will give once they are flushed."""

import asyncio

from hypothesis import given
from hypothesis import strategies as st

from tierline.burstbuffer.listing import changes_of, merged_page
from tierline.messages.flusher import Listing, Share
from tierline.store import ObjectInfo, Page

KEYS = st.text("ab/é", min_size=1, max_size=4)


def names(objects, prefix, delimiter):
    found = {}
    for key, etag in objects.items():
        if key.startswith(prefix):
            head, cut, _ = key[len(prefix) :].partition(delimiter) if delimiter else ("", "", "")
            found[prefix + head + cut if cut else key] = None if cut else etag
    return sorted(found.items())


class Origin:
    def __init__(self, objects):
        self.objects = objects

    async def list_page(self, prefix, delimiter, after, limit):
        rest = [pair for pair in names(self.objects, prefix, delimiter) if pair[0] > after]
        page = rest[:limit]
        objects = [ObjectInfo(name, 0, etag, 0) for name, etag in page if etag]
        return Page(objects, [name for name, etag in page if not etag], page[-1][0] if rest[limit:] else None)


@given(
    stored=st.sets(KEYS, max_size=12),
    pending=st.dictionaries(KEYS, st.tuples(st.integers(0, 2), st.booleans()), max_size=12),
    deleted=st.lists(st.integers(0, 2), max_size=12),
    prefix=st.text("ab/", max_size=2),
    delimiter=st.sampled_from(["", "/", "/", "ab"]),
    limit=st.integers(1, 4),
)
def test_pages_add_up_to_the_flushed_listing(stored, pending, deleted, prefix, delimiter, limit):
    async def changes(*query):
        def of(shard):
            own = [
                (key, ObjectInfo(key, 0, "new", 0) if live else None)
                for key, (at, live) in pending.items()
                if at == shard
            ]
            return changes_of(own, Listing(Share(1, shard, "data", ""), *query))

        return [of(shard) for shard in range(3)]

    async def walk():
        listed, after = [], ""
        while after is not None:
            page = await merged_page(Origin(dict.fromkeys(stored, "old")), changes, prefix, delimiter, after, limit)
            found = [(info.key, info.etag) for info in page.objects] + [(name, None) for name in page.prefixes]
            assert len(found) == limit or (len(found) < limit and page.last is None)
            listed, after = listed + sorted(found), page.last
        return listed

    pending = {key: (shard, False) for key, shard in zip(sorted(stored), deleted, strict=False)} | pending
    flushed = dict.fromkeys(stored - pending.keys(), "old") | {key: "new" for key, (_, live) in pending.items() if live}
    assert asyncio.run(walk()) == names(flushed, prefix, delimiter)
