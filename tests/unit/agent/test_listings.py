"""Listings over many pools, against one sorted list."""

import random
from types import SimpleNamespace

import pytest

from tierline.agent import listings
from tierline.agent.merge import Entry, Place
from tierline.agent.messages import Request
from tierline.agent.table import Table
from tierline.api.origin_names import Cover
from tierline.messages.agent import Routes
from tierline.s3.merging import common_prefix
from tierline.s3.replies import parse_listing


def list_all(monkeypatch, prefixes, at_origin, in_pools, prefix="", delimiter="", size=1000):
    """The names, how many listings they cost, and the longest token."""
    covers = [Cover(f"d{number}", "http://s3", "lake", one) for number, one in enumerate(prefixes)]
    routes = Routes("team", [], covers, pooled=[cover.dataset for cover in covers])
    table = Table(routes, SimpleNamespace(has_identity=True, is_at=lambda *_: True), [])
    objects, asked = SimpleNamespace(cache=SimpleNamespace(table=table, answers=True)), []

    def batch(keys, place, limit):
        asked.append(place)
        entries = {
            Entry(folder) if (folder := common_prefix(key, prefix, delimiter)) else Entry(key, "<Size>1</Size>")
            for key in keys
            if key.startswith(prefix)
        }
        found = sorted(entry for entry in entries if entry.name > place.after)
        return found[:limit], Place(found[limit - 1].name) if len(found) > limit else None

    def from_cache(_, cover, place, limit):
        return batch([key for key in in_pools if key.startswith(cover.prefix)], place, limit)

    monkeypatch.setattr(listings._Listing, "_from_upstream", lambda _, place, limit: batch(at_origin, place, limit))
    monkeypatch.setattr(listings._Listing, "_from_cache", from_cache)
    query, names, longest = {"list-type": "2", "prefix": prefix, "delimiter": delimiter, "max-keys": str(size)}, [], 0
    while True:
        page = parse_listing(listings.list_objects(objects, Request(b"GET", "lake", "", query)).body)
        names += sorted([*(info.key for info in page.objects), *page.prefixes])
        if not page.last:
            return names, len(asked), longest
        query, longest = query | {"continuation-token": page.last}, max(longest, len(page.last))


@pytest.mark.parametrize("seed", range(40))
def test_each_key_is_listed_once_by_whoever_has_it(monkeypatch, seed):
    chance = random.Random(seed)

    def paths(count, depth):
        return {"/".join(chance.choices(["a", "b", "b-", "c"], k=chance.randint(1, depth))) for _ in range(count)}

    prefixes = sorted(f"{path}/" for path in paths(4, 2))
    at_origin, in_pools = paths(30, 3), {key for key in paths(30, 3) if key.startswith(tuple(prefixes))}
    in_pools |= {f"{prefix}z" for prefix in prefixes}
    keys = in_pools | {key for key in at_origin if not key.startswith(tuple(prefixes))}
    for delimiter in ("", "/"):
        wanted = sorted({common_prefix(key, "", delimiter) or key for key in keys})
        for size in (1, 3, 1000):
            assert list_all(monkeypatch, prefixes, at_origin, in_pools, "", delimiter, size)[0] == wanted


def test_a_page_asks_only_the_pools_that_it_reaches(monkeypatch):
    prefixes = [f"table-{number:03}/" for number in range(600)]
    keys = [f"{prefix}{number}" for prefix in prefixes for number in range(2)]
    names, cost, longest_token = list_all(monkeypatch, prefixes, keys, keys, size=100)
    assert names == keys
    assert cost < 600 + 4 * 12
    assert longest_token < 300
