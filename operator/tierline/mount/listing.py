"""An open folder: a cursor over its listing that holds about one page."""

import logging
import time
from collections.abc import Iterator
from typing import NamedTuple

from tierline.mount.bucket import Bucket
from tierline.mount.nodes import File, Folder
from tierline.mount.protocol import MAX_NAME
from tierline.store.errors import NoSuchKey
from tierline.store.files import Entries, Entry

log = logging.getLogger(__name__)

# S3's listings do not tell links from files, so one can only be sure of an object that is too long for a link.
MAX_LINK_ON_S3 = 1024


class Listed(NamedTuple):
    name: str
    # None for a name that is from no page.
    entry: Entry | None = None
    # When its page was asked for, and whether the folder has more than one.
    asked: float = 0.0
    of_many: bool = False


class Listing:
    def __init__(self, bucket: Bucket, folder: Folder) -> None:
        self.folder, self._bucket = folder, bucket
        self._pages: Iterator[list[Listed]] | None = None
        self._names: list[Listed] = []
        self._first = 0

    def at(self, offset: int, drafted: list[File]) -> list[Listed]:
        """Some names from that one on, and none at the end."""
        if self._pages is None or offset == 0 or offset < self._first:
            self._pages, self._names, self._first = self._read(drafted), [], 0
        while offset >= self._first + len(self._names):
            pages, self._pages = self._pages, None  # after a failure it starts over
            assert pages
            page = next(pages, None)
            self._pages = pages
            if page is None:
                return []
            self._first, self._names = self._first + len(self._names), page
        return self._names[offset - self._first :]

    def _read(self, drafted: list[File]) -> Iterator[list[Listed]]:
        local = {file.name for file in drafted if file.parent is self.folder and file.unpublished and not file.gone}
        names, after = [Listed(name) for name in (".", "..", *local)], ""
        # Files that a folder of the same name, on a page that is still to come, would hide.
        undecided: list[Listed] = []
        while True:
            # The folder may be renamed between two pages.
            prefix, asked = self.folder.prefix, time.monotonic()
            page, start = self._page(prefix, after and prefix + after), len(prefix)
            found = undecided + [Listed(one.key[start:], one, asked, bool(after or page.last)) for one in page.entries]
            folders = {one.key[start:] for one in page.entries if one.kind == "folder"}
            end, undecided = page.entries[-1].listed_as[start:] if page.entries else "", []
            for one in found:
                assert one.entry
                if one.entry.kind != "folder" and one.name in folders:
                    if one.entry.size:  # some tools mark a folder with an empty object of its name
                        log.warning("the object %s is hidden by the folder of the same name", one.entry.key)
                elif one.entry.kind != "folder" and page.last and one.name + "/" > end:
                    undecided.append(one)
                elif _fits(one.name) and one.name not in local:
                    names.append(one)
            yield names
            if not page.last:
                return
            names, after = [], page.last.removeprefix(prefix)

    def _page(self, prefix: str, after: str) -> Entries:
        try:
            return self._bucket.list_page(prefix.removesuffix("/"), after)
        except NoSuchKey:
            if self.folder.parent is not self.folder:
                raise
            return Entries([])  # the mounted prefix comes with its first name


def _fits(name: str) -> bool:
    return name not in ("", ".", "..") and "\0" not in name and "/" not in name and len(name.encode()) <= MAX_NAME
