"""Job prefetching on a real master, two slaves and the prefetcher. The tests play the scheduler and the pods."""

import json
import random
import time
import uuid

import pytest
from msgspec.structs import replace

from tests.support.clients import read
from tests.support.prefetching import wait_for_dataset
from tests.support.processes import eventually
from tests.support.stack import Stack
from tierline.messages import master, slave
from tierline.messages.prefetcher import PLAN, STATUS, SYNC, Job, Sync, Task, TaskRun
from tierline.rpc.calls import Empty
from tierline.store.errors import InvalidArgument, ServiceUnavailable

MIB = 2**20
SIZE = 4 * MIB
TIERS = {
    "memory": {"medium": "Memory", "capacity": "64Mi"},
    "hdd": {"medium": "HDD", "capacity": "8Mi", "bandwidth": "1Mi"},
}


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("prefetch"), slaves=2, tiers=TIERS, prefetcher=True) as stack:
        yield stack


class Run:
    """An Indexed Job on a Dataset of its own."""

    def __init__(self, stack, lake):
        self.stack, self.lake, self.name, self.runs = stack, lake, f"d{uuid.uuid4().hex[:8]}", {}
        lake.link.rate = 40 * MIB
        stack.configure(datasets={self.name: lake.dataset()})
        wait_for_dataset(stack, self.name)
        self._before = stack.prefetcher.call(STATUS, Empty()).bytes

    def fill(self, count, size=SIZE):
        self.data = [random.Random(index).randbytes(size) for index in range(count)]
        for index, data in enumerate(self.data):
            self.lake.put(f"part-{index}", data)

    def plan(self, parallelism, node=None, **fields):
        tasks = [Task(str(index), [f"s3://{self.name}/part-{index}"], node) for index in range(len(self.data))]
        job = Job(self.name, self.name, tasks, parallelism, inputs=f"s3://{self.name}/part-{{index}}", **fields)
        return self.stack.prefetcher.call(PLAN, job)

    def sync(self):
        return self.stack.prefetcher.call(SYNC, Sync({self.name: list(self.runs.values())})).jobs.get(self.name)

    def wait_ready(self, *indexes):
        return eventually(lambda: set(map(str, indexes)) <= set((now := self.sync()).ready) and now.ready)

    def start(self, index, node):
        now = time.time()
        self.runs[index] = TaskRun(str(index), f"{self.name}-{index}", node, now - 0.5, now)
        self.sync()

    def finish(self, index, seconds=1.0, size=None):
        run = self.runs[index]
        (reader,) = [one.client(run.pod) for one in self.stack.slaves if one.node == run.node]
        want = self.data[index][:size]
        assert read(reader, self.name, f"part-{index}", Range=f"bytes=0-{len(want) - 1}") == want
        self.runs[index] = replace(run, ended=run.started + seconds, succeeded=True)
        self.sync()

    def cached(self, tier="memory"):
        (found,) = self.stack.master.call(master.LOCATE, master.Locate([f"s3://{self.name}/"], resolve=False)).inputs
        return {
            int(one.version.key.removeprefix("part-")): copy.node
            for one in found.objects
            for copy in one.extents[0].copies
            if copy.tier == tier and not copy.arriving
        }

    def counts(self):
        now, before = self.stack.prefetcher.call(STATUS, Empty()).bytes, self._before
        return now.prefetched - before.prefetched, now.used - before.used, now.wasted - before.wasted

    def learned(self):
        return json.loads((self.stack.folder / "learned/prefetch").read_text())


@pytest.fixture
def run(stack, lake):
    run = Run(stack, lake)
    yield run
    eventually(lambda: stack.prefetcher.call(SYNC, Sync({})) and not stack.prefetcher.call(STATUS, Empty()).jobs)
    stack.master.call(master.EVICT, master.Evict([f"s3://{run.name}/"]))


def test_a_cold_job_is_fetched_one_wave_ahead_and_every_byte_is_used(run):
    run.fill(10)
    plan = run.plan(parallelism=2)
    assert plan.seconds < plan.baseline_seconds
    for first in range(0, 10, 2):
        wave = first, first + 1
        nodes = run.wait_ready(*wave)
        assert run.lake.link.body_bytes == (first + 2) * SIZE
        assert {nodes[str(index)] for index in wave} == {run.cached()[index] for index in wave} == {"n1", "n2"}
        for index in wave:
            run.start(index, nodes[str(index)])
        for index in wave:
            run.finish(index)
    eventually(lambda: run.counts() == (10 * SIZE, 10 * SIZE, 0))
    assert run.stack.prefetcher.metric("tierline_prefetcher_copied_bytes_total", source="origin") >= 10 * SIZE


def test_a_job_larger_than_the_cache_is_prefetched_to_its_end(run):
    run.fill(6, 16 * MIB)
    run.plan(parallelism=1, node="n1")
    for index in range(6):
        run.wait_ready(index)
        run.start(index, "n1")
        run.finish(index)
    eventually(lambda: run.counts() == (96 * MIB, 96 * MIB, 0))
    assert run.lake.link.body_bytes == 96 * MIB


def test_a_pod_that_starts_early_shares_the_fetch(run):
    run.fill(1)
    run.lake.link.rate = 4 * MIB
    run.plan(parallelism=1, node="n2")
    eventually(lambda: run.lake.link.body_bytes, interval=0.02)
    run.start(0, "n2")
    run.finish(0)
    assert run.lake.link.body_bytes == SIZE
    eventually(lambda: run.counts() == (SIZE, SIZE, 0))


def test_a_slow_disk_is_promoted_and_the_job_delayed_only_if_it_may_be(run):
    run.fill(1)
    holder = run.stack.slaves[1]
    (info,) = holder.call(slave.HEAD, slave.Head(run.name, ["part-0"])).objects
    holder.call(slave.FETCH, slave.Fetch(run.name, [slave.Wanted(info)], "hdd"))
    assert run.plan(parallelism=1).targets == {}
    delayed = run.plan(parallelism=1, max_delay=10)
    assert (delayed.targets, delayed.delay) == ({"0": "n2"}, pytest.approx(2.05, abs=0.01))
    run.wait_ready(0)
    assert (run.cached(), run.lake.link.body_bytes) == ({0: "n2"}, SIZE)


def test_it_stops_for_a_job_that_is_gone_and_counts_what_was_wasted(run):
    run.fill(1, 48 * MIB)
    run.lake.link.rate = 256 * 1024
    run.plan(parallelism=1)
    eventually(lambda: run.lake.link.body_bytes)
    prefetcher = run.stack.prefetcher
    eventually(lambda: prefetcher.call(SYNC, Sync({})) and not prefetcher.call(STATUS, Empty()).jobs)
    run.lake.link.rate = None
    eventually(lambda: run.counts()[0] == 16 * MIB)
    run.stack.master.call(master.EVICT, master.Evict([f"s3://{run.name}/"]))
    eventually(lambda: run.counts() == (16 * MIB, 0, 16 * MIB))
    assert run.lake.link.body_bytes == 16 * MIB


def test_a_restart_keeps_what_was_learned_and_does_not_fetch_the_past(run):
    run.fill(6)
    run.plan(parallelism=1, node="n1")
    for index in range(2):
        run.wait_ready(index)
        run.start(index, "n1")
        run.finish(index, seconds=7)
    run.wait_ready(2)
    eventually(lambda: run.learned()["classes"].get(run.name, {}).get("cpu", {}).get("weight", 0) > 1)
    assert 0 < run.learned()["origins"][run.name]["stream"] < 50 * MIB

    run.stack.prefetcher.kill()
    run.stack.master.call(master.EVICT, master.Evict([f"s3://{run.name}/"]))
    run.stack.prefetcher.start()
    del run.runs[0]  # its pod has been deleted
    assert run.sync() is None
    plan = run.plan(parallelism=1, node="n1")
    # Three waves, each of half a second to start and seven to compute.
    assert plan.seconds == pytest.approx(22.5, abs=3)
    run.wait_ready(2)
    assert run.cached() == {2: "n1"}


def test_a_class_that_reads_little_of_its_input_is_no_longer_prefetched(run):
    run.fill(8)
    run.plan(parallelism=1, node="n1")
    run.wait_ready(0)
    run.start(0, "n1")
    run.finish(0, size=SIZE // 10)
    eventually(lambda: set(run.plan(parallelism=1, node="n1").targets) == {"1"})


def test_a_missing_input_is_passed_over(run):
    run.fill(2)
    run.lake.delete("part-0")
    assert set(run.plan(parallelism=2).targets) == {"1"}


def test_a_bad_job_is_refused(run):
    run.fill(1, 10)
    with pytest.raises(InvalidArgument, match="parallelism of at least 1"):
        run.plan(parallelism=0)


def test_a_job_announced_while_the_master_is_away_is_planned_when_it_returns(run):
    run.fill(2)
    run.stack.master.kill()
    with pytest.raises(ServiceUnavailable):
        run.plan(parallelism=1)
    run.stack.master.start()
    run.wait_ready(0)
    # Until a slave has its lease again, it does not report at the end of a fetch.
    assert set(eventually(run.cached)) == {0}
