import errno
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tierline.mount import staging
from tierline.mount.staging import Staging

SIZES = st.integers(0, 40)


@given(old=SIZES, new=SIZES, tail=SIZES)
def test_appends_move_whole_to_any_other_base(tmp_path_factory, old, new, tail):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(staging, "STEP", 7)
        volume, data = Staging(tmp_path_factory.getbasetemp(), 100), random.Random(tail).randbytes(tail)
        draft = volume.open("file")
        draft.write(0, memoryview(bytes(old) + data))
        draft.base = old
        draft.rebase(new)
        assert (draft.read(new, 100), volume.free) == (data, 100 - new - tail)
        draft.close()


def test_a_closed_draft_is_kept_until_its_room_is_needed(tmp_path):
    volume = Staging(tmp_path, 100)
    (log := volume.open("log")).resize(10)
    volume.close("log", log, keep=True)
    assert (volume.free, volume.unfinished) == (100, set())
    assert volume.open("log") is log
    volume.close("log", log, keep=True)
    (large := volume.open("large")).resize(100)
    with pytest.raises(OSError, match=rf"\[Errno {errno.ENOSPC}\]"):
        large.resize(101)
    again = volume.open("log")
    assert again is not log
    for draft in (large, again):
        draft.close()
