"""Makes one listing of several."""

from collections.abc import Iterable
from typing import NamedTuple

from tierline.store import ObjectInfo, Page


class Stretch(NamedTuple):
    """What a source has from some point on, up to `last`, or with None to its end."""

    # A common prefix has no object.
    names: dict[str, ObjectInfo | None]
    last: str | None = None

    @staticmethod
    def of(page: Page) -> "Stretch":
        return Stretch({**dict.fromkeys(page.prefixes), **{info.key: info for info in page.objects}}, page.last)

    def page(self, limit: int) -> Page:
        names, last = sorted(self.names), self.last
        if len(names) > limit:
            names = names[:limit]
            last = names[-1] if names else None
        objects = [info for name in names if (info := self.names[name])]
        return Page(objects, [name for name in names if not self.names[name]], last)


def merge(stretches: Iterable[Stretch]) -> Stretch:
    """Of stretches that start at one point. The later wins a name. It ends where the first source that has more does,
    since past that the others' names may have gaps between them."""
    stretches = list(stretches)
    last = min((one.last for one in stretches if one.last is not None), default=None)
    names = {name: info for one in stretches for name, info in one.names.items() if last is None or name <= last}
    return Stretch(names, last)


def common_prefix(key: str, prefix: str, delimiter: str) -> str:
    """The one that a listing rolls the key up into, or nothing."""
    cut = key.find(delimiter, len(prefix)) if delimiter else -1
    return key[: cut + len(delimiter)] if cut >= 0 else ""
