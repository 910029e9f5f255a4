from tests.support.tutorial import follow


def test_the_tutorial_caches_a_folder(tmp_path):
    printed = follow("A cache on your machine", HOME=str(tmp_path), TMPDIR=str(tmp_path), XDG_STATE_HOME="")
    assert "50% from local memory, 50% from origins" in printed
    assert "Evicted 4 objects" in printed
