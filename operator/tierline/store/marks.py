"""The mark that a mount leaves in each object's metadata: `LINEAGE.WRITE-WRITE-...`.

LINEAGE lasts through appends and edits, so that a reader can tell a file that has changed in place from another one
under its name. An object with no mark has a lineage too, which its ETag gives. The lineage's last few writes follow,
newest first, so that after a lost reply a writer can tell what became of its own.
"""

import hashlib
import secrets

from tierline.store.files import MARK
from tierline.store.objects import Attributes

_WRITES = 8


def lineage_in(mark: str) -> str:
    """Empty if it names none."""
    return mark.rpartition(".")[0]


def lineage_of(attributes: Attributes, etag: str) -> str:
    return lineage_in(attributes.get(MARK, "")) or first_lineage(etag)


def first_lineage(etag: str) -> str:
    return hashlib.blake2s(etag.encode(), digest_size=8).hexdigest()


def new_mark(lineage: str = "", earlier: str = "") -> str:
    writes = [secrets.token_hex(6), *(_writes_in(earlier) if lineage_in(earlier) == lineage else ())]
    return f"{lineage or secrets.token_hex(8)}.{'-'.join(writes[:_WRITES])}"


def has_landed(ours: str, found: str, creates: bool) -> bool | None:
    """Whether a version descends from our write, or else took its place. None if its mark does not tell."""
    mine, theirs = _writes_in(ours), _writes_in(found)
    if not (mine and theirs):
        return None
    if mine[0] in theirs:
        return True
    if mine[1:]:
        return False if mine[1] in theirs else None
    return False if len(theirs) < _WRITES and (creates or lineage_in(ours) == lineage_in(found)) else None


def same_write(these: Attributes, those: Attributes) -> bool:
    return MARK in these and these[MARK] == those.get(MARK)


def _writes_in(mark: str) -> list[str]:
    return mark.rpartition(".")[2].split("-") if lineage_in(mark) else []
