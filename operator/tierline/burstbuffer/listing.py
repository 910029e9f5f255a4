"""Lays unflushed writes over the origin's listing."""

import heapq
from collections.abc import Awaitable, Callable, Iterable, Sequence

from tierline.messages.flusher import Change, Listing
from tierline.store import ObjectInfo, Page, Store

# Every shard's first `limit` changes for (prefix, delimiter, after, limit).
Changes = Callable[[str, str, str, int], Awaitable[Sequence[Sequence[Change]]]]
_PAGE = 1000


def changes_of(pending: Iterable[tuple[str, ObjectInfo | None]], ask: Listing) -> list[Change]:
    """One shard's answer, from its unflushed keys and what each now holds."""
    found: dict[str, Change] = {}
    for key, info in pending:
        if not (key and key.startswith(ask.prefix)):
            continue
        cut = key.find(ask.delimiter, len(ask.prefix)) if ask.delimiter else -1
        name = key if cut < 0 else key[: cut + len(ask.delimiter)]
        if name > ask.after and (info or name not in found):
            listed = ObjectInfo(key, info.size, info.etag, info.modified) if info and cut < 0 else None
            found[name] = Change(name, info is not None, cut >= 0, listed)
    return [found[name] for name in heapq.nsmallest(ask.limit, found)]


async def merged_page(origin: Store, changes: Changes, prefix: str, delimiter: str, after: str, limit: int) -> Page:
    names: list[tuple[str, ObjectInfo | None]] = []
    cursor: str | None = after
    batch = limit
    while cursor is not None and len(names) < limit:
        more, cursor = await _stretch(origin, changes, prefix, delimiter, cursor, batch)
        names += more
        batch = min(batch * 8, _PAGE)  # deletions may hide any number of keys
    last = names[limit - 1][0] if limit and (cursor is not None or len(names) > limit) else None
    names = names[:limit]
    return Page([info for _, info in names if info], [name for name, info in names if not info], last)


async def _stretch(
    origin: Store, changes: Changes, prefix: str, delimiter: str, after: str, limit: int
) -> tuple[list[tuple[str, ObjectInfo | None]], str | None]:
    """The names as far as every source has told all it has, and that point unless it is the end."""
    # The shards first: what is flushed in between then shows twice, instead of not at all.
    answers = await changes(prefix, delimiter, after, limit + 1)
    page = await origin.list_page(prefix, delimiter, after, limit)
    ends = [answer[-1].name for answer in answers if len(answer) > limit]
    horizon = min(ends if page.last is None else [*ends, page.last], default=None)

    names: dict[str, ObjectInfo | None] = {**dict.fromkeys(page.prefixes), **{info.key: info for info in page.objects}}
    changed = [change for answer in answers for change in answer if horizon is None or change.name <= horizon]
    live = {change.name: change.info for change in changed if change.live}
    for name, rolled_up in {change.name: change.rolled_up for change in changed if change.name not in live}.items():
        if name in names and not (rolled_up and (await merged_page(origin, changes, name, "", "", 1)).objects):
            del names[name]
    names |= live
    return [(name, names[name]) for name in sorted(names) if horizon is None or name <= horizon], horizon
