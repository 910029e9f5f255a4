import gc
import time
import tracemalloc

import pytest

from tierline.mount.nodes import Nodes
from tierline.store.files import Entry
from tierline.store.marks import MARK, first_lineage, new_mark


def enter(nodes, parent, name, etag="v1", asked=None, lineage=""):
    entry = (
        Entry(name, "file", 1, etag, attributes={MARK: new_mark(lineage)} if lineage else {})
        if etag
        else Entry(name, "folder")
    )
    return nodes.enter(parent, name, entry, asked or time.monotonic())


def test_memory_does_not_grow_with_the_number_of_names():
    def walk(start, stop):
        for outer in range(start, stop):
            folder = enter(nodes, nodes.root, f"folder-{outer}", None)
            for inner in range(outer % 10):
                enter(nodes, folder, f"file-{inner}")
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    nodes = Nodes("", max_files=200, max_folders=50)
    held = enter(nodes, enter(nodes, nodes.root, "kept", None), "open")
    held.opens = 1
    tracemalloc.start()
    try:
        early, late = walk(0, 500), walk(500, 4000)
    finally:
        tracemalloc.stop()
    assert len(nodes) <= 250
    assert late < 1.2 * early
    assert (nodes.file(held.id), nodes.folder(held.parent.id).children) == (held, {"open": held})


def test_a_later_table_knows_and_repeats_no_id():
    nodes = Nodes("")
    ids = [enter(nodes, nodes.root, str(number)).id for number in range(1000)]
    later = Nodes("")
    assert enter(later, later.root, "0").id > max(ids)
    with pytest.raises(OSError, match="Stale"):
        later.get(ids[0])


def test_an_open_file_follows_changes_in_place_and_not_a_replacement():
    nodes = Nodes("")
    file = enter(nodes, nodes.root, "f")
    assert enter(nodes, nodes.root, "f", "v2") is file
    file.opens = 1
    for etag in ("v3", "v4"):
        assert enter(nodes, nodes.root, "f", etag, lineage=first_lineage("v2")) is file
    other = enter(nodes, nodes.root, "f", "v5", lineage="another")
    assert (file.etag, file.gone, other.etag) == ("v4", True, "v5")
    assert other.inode != file.inode


def test_an_answer_that_was_overtaken_changes_nothing():
    nodes, before = Nodes(""), time.monotonic() - 1
    new = enter(nodes, nodes.root, "f", "v2")
    assert enter(nodes, nodes.root, "f", "v1", before) is nodes.enter(nodes.root, "f", None, before) is new
    assert new.etag == "v2"
    nodes.unlink(nodes.root, "f")
    assert nodes.enter_listed(nodes.root, "f", Entry("f", "file", 1, "v2"), before) is None
