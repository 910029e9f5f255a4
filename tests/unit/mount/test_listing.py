"""Keys that SeaweedFS and a file system cannot both hold, across every page boundary."""

import pytest

from tierline.mount.bucket import Bucket
from tierline.mount.listing import Listing
from tierline.mount.nodes import Nodes
from tierline.store.files import Entries, Entry

SIZES = {"p/": 0, "p//x": 1, "p/../x": 1, "p/both": 1, "p/both.txt": 1, "p/both/x": 1, "p/empty": 0}
SIZES |= {"p/marked": 0, "p/marked.txt": 1, "p/marked/x": 1, "p/" + "n" * 256: 1, "p/z/": 0}
SHOWN = [".", "..", "both.txt", "both/", "empty", "marked.txt", "marked/", "z/"]


class Paged(Bucket):
    def __init__(self, most):
        self._most = most

    def list_page(self, key, after):
        names = sorted({"p/" + "".join(name.removeprefix("p/").partition("/")[:2]) for name in SIZES} - {"p/"})
        page = [name for name in names if name > after][: self._most]
        entries = [Entry(name[:-1], "folder") if name[-1] == "/" else Entry(name, "file", SIZES[name]) for name in page]
        return Entries(entries, page[-1] if page[-1] != names[-1] else None)


@pytest.mark.parametrize("page", range(1, len(SIZES) + 1))
def test_each_name_is_shown_once_and_only_if_a_path_can_hold_it(page, caplog):
    listing, entries = Listing(Paged(page), Nodes("p/").root), []
    while more := listing.at(len(entries), []):
        entries += more[:2]
    assert sorted(one.entry.listed_as[2:] if one.entry else one.name for one in entries) == SHOWN
    assert caplog.messages == ["the object p/both is hidden by the folder of the same name"]
    assert listing.at(3, [])[0].name == entries[3].name
