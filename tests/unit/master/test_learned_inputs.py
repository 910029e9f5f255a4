import base64
import json
import random
import zlib

import pytest

from tierline.api.inputs import Input
from tierline.api.names import INPUTS_PAGE
from tierline.master import learned_inputs
from tierline.master.learned_inputs import MAX_CLASSES, InputLearner
from tierline.master.pods import PodTable
from tierline.messages.learned_inputs import Reader
from tierline.messages.master import Pod, Pods, Read, Version
from tierline.policy.learned_inputs import MAX_PER_CLASS, MAX_PER_RANK
from tierline.runtime.learned_state import FolderState

SIZE = 1000


class Master:
    def __init__(self, folder):
        self.pods, self.page, self.runs = PodTable(), folder / INPUTS_PAGE, 0
        self.learner = InputLearner(self.pods, FolderState(folder))

    async def start(self):
        await self.learner.keep()
        return self

    def run(self, *ranks, job_class="nightly", size=SIZE, **fields):
        """One run, in which each rank reads the keys of its argument."""
        self.runs += 1
        run = f"run-{self.runs}"
        pods = [Pod(f"{run}-{n}", "", run, run, job_class, run=run, rank=str(n), **fields) for n in range(len(ranks))]
        self.pods.update(Pods(pods, []))
        for pod, keys in zip(pods, ranks, strict=True):
            for key in keys:
                self.learner.note(Read(pod.uid, Version("data", str(key), "v1", SIZE), size, "origin"))

    async def recall(self, rank=0, job_class="nightly", run="next"):
        return (await self.learner.recall([Reader(job_class, run, str(rank))]))[0]

    async def keys(self, rank=0, prefetched=False, **options):
        learned = await self.recall(rank, **options)
        found = [one for one in learned.inputs if one.prefetch or not prefetched] if learned else []
        return {Input.parse(one.url).prefix for one in found}


@pytest.fixture
async def master(tmp_path):
    return await Master(tmp_path).start()


async def test_the_last_run_places_and_the_last_two_prefetch(master):
    master.run("ab", "x")
    assert (await master.keys(), await master.keys(prefetched=True)) == ({"a", "b"}, set())
    master.run("bc")
    assert (await master.keys(), await master.keys(prefetched=True)) == ({"b", "c"}, {"b"})
    assert [(await master.recall(rank)).run for rank in (0, 1)] == ["run-2", "run-1"]
    # A run does not agree with itself.
    assert await master.keys(prefetched=True, run="run-2") == set()


async def test_what_is_declared_or_barely_read_is_not_prefetched(master):
    for _ in range(2):
        master.run("a", job_class="declares", inputs="s3://data/a")
        master.run("a", size=10)
    assert await master.recall(job_class="declares") is None
    assert [(one.read, one.prefetch) for one in (await master.recall()).inputs] == [(10, False)]


CHANGING = {
    "new keys": lambda day, _: [f"{day}/{n}" for n in range(10)],
    "a sliding week": lambda day, _: range(day, day + 7),
    "a random half": lambda _, chance: chance.sample(range(20), 10),
    "one of four": lambda _, chance: [chance.randrange(4)],
}


@pytest.mark.parametrize("keys_of", CHANGING.values(), ids=list(CHANGING))
async def test_a_job_that_reads_other_keys_each_run_wastes_little_and_recovers(master, keys_of):
    chance, wasted, read = random.Random(0), 0, 0
    for day in range(30):
        ranks = [{f"{rank}/{key}" for key in keys_of(day, chance)} for rank in range(4)]
        for rank, keys in enumerate(ranks):
            wasted, read = wasted + len(await master.keys(rank, prefetched=True) - keys), read + len(keys)
        master.run(*ranks)
    assert wasted < 0.05 * read
    for _ in range(6):
        master.run(*ranks)
    assert await master.keys(3, prefetched=True) == ranks[3]


async def test_any_key_comes_back_as_itself_or_not_at_all(master):
    odd = {"a*[b],{index}?", "é /x"}
    master.run([*odd, "folder/", "a/../b", "line\nbreak", "x s3://y"])
    assert await master.keys() == odd


async def test_a_million_keys_leave_a_sample_on_which_runs_agree(master, tmp_path):
    master.run(range(1_000_000))
    sample = await master.keys()
    assert len(sample) == MAX_PER_RANK
    assert 400 < sum(int(key) < 500_000 for key in sample) < 600
    await master.learner.keep(now=True)
    again = await Master(tmp_path).start()
    again.runs = 1
    again.run([*range(20_000), *sample])
    assert await again.keys(prefetched=True) == sample


async def test_a_class_has_a_bound_over_its_ranks_and_on_its_stored_size(master, tmp_path):
    chance = random.Random(0)
    master.run(*([chance.randbytes(40).hex() for _ in range(400)] for _ in range(50)))
    assert sum([len(await master.keys(rank)) for rank in range(50)]) == MAX_PER_CLASS
    await master.learner.keep(now=True)
    assert master.page.stat().st_size < 2**18
    assert await (await Master(tmp_path).start()).keys(49) == await master.keys(49) != set()


async def test_of_ten_thousand_classes_the_most_recent_stay(master, tmp_path):
    chance = random.Random(0)
    for number in range(10_000):
        master.run([chance.randbytes(100).hex()], job_class=f"class-{number}")
    await master.learner.keep(now=True)
    assert len(master.learner.classes) == MAX_CLASSES
    assert 2**19 < master.page.stat().st_size < 10**6
    again = await Master(tmp_path).start()
    assert [len(await again.keys(job_class=f"class-{number}")) for number in (0, 9000, 9999)] == [0, 1, 1]


async def test_memory_is_bounded_over_all_classes(master, monkeypatch):
    monkeypatch.setattr(learned_inputs, "_OVERHEAD", 2**20)
    for number in range(20):
        master.run(range(100), job_class=f"class-{number}")
    kept = [len(await master.keys(job_class=f"class-{number}")) for number in range(20)]
    assert (sum(kept) <= 64, kept[0], kept[-1] > 0) == (True, 0, True)


async def test_reads_that_come_before_the_stored_page_are_not_lost(master, tmp_path):
    master.run("a")
    await master.learner.keep(now=True)
    again = Master(tmp_path)
    again.runs = 1
    again.run("a")
    assert await (await again.start()).keys(prefetched=True) == {"a"}


async def test_version_1_is_read(tmp_path):
    runs = [[run, run, {"data/a": [5, 5]}, False] for run in ("second", "first")]
    stored = {"ranks": {"0": runs}, "limit": 10_000, "recent": ["second", "first"], "agreed": 0, "unread": 0}
    packed = base64.b64encode(zlib.compress(json.dumps(stored).encode())).decode()
    (tmp_path / INPUTS_PAGE).write_text(json.dumps({"version": 1, "classes": {"nightly": packed}}))
    assert await (await Master(tmp_path).start()).keys(prefetched=True) == {"a"}


@pytest.mark.parametrize("text", ["{", '{"version": 2, "classes": []}', '{"version": 1, "classes": {"a": "AAAA"}}'])
async def test_a_page_that_cannot_be_read_is_learned_anew(tmp_path, caplog, text):
    (tmp_path / INPUTS_PAGE).write_text(text)
    master = await Master(tmp_path).start()
    master.run("a")
    assert ("learned anew" in caplog.text, await master.keys()) == (True, {"a"})
