"""Jobs with the label alone, run again and again. The tests play kube-scheduler's part, and the pods'."""

import asyncio
import uuid

import pytest

from tests.integration.scheduler.conftest import until
from tests.integration.scheduler.test_queues import suspended_job
from tests.support.agent import Agent
from tests.support.clients import read
from tests.support.mount import Mount
from tests.support.scheduling import gated_pod, indexed_job
from tests.support.stack import KEY
from tierline.api import names
from tierline.kube.kinds import JOB, POD
from tierline.messages import master
from tierline.messages.learned_inputs import LEARNED_INPUTS, Reader
from tierline.scheduler.plan_annotation import explain_lesson
from tierline.store import StoreError

MIB = 2**20


class Nightly:
    def __init__(self, bench, stack):
        self.bench, self.stack, self.name, self.runs = bench, stack, f"nightly-{uuid.uuid4().hex[:6]}", 0

    async def start(self, pods, created=None, indexed=True, **spec):
        """Ends the last run, and returns the plans of the next one's first pods."""
        for name in [name for name in self.bench.kube.objects[POD] if name.startswith(self.name)]:
            self.bench.kube.remove(POD, name)
        self.runs += 1
        self.job = f"{self.name}-{self.runs}"
        if indexed:
            self.bench.kube.put(JOB, indexed_job(self.job, pods, created or pods))
        return await self.create(*range(created or pods), indexed=indexed, **spec)

    async def create(self, *ranks, indexed=True, **spec):
        notes = {names.JOB_CLASS: self.name}
        pods = [gated_pod(f"{self.job}-{n}", "", self.job, n if indexed else None, notes, **spec) for n in ranks]
        return await self.bench.plans(*pods)

    def uid(self, rank):
        return f"uid-{self.job}-{rank}"

    async def read(self, rank, url, on=0, **options):
        client = self.stack.slaves[on].client(self.uid(rank))
        await asyncio.to_thread(read, client, *url.removeprefix("s3://").split("/", 1), **options)
        await self.noted(rank, url)

    async def noted(self, rank, url):
        def learned():
            readers = [Reader(self.name, "another run", text) for text in (str(rank), "")]
            found = self.stack.master.call(LEARNED_INPUTS, readers)
            return any(one.run == self.job and url in [read.url for read in one.inputs] for one in found if one)

        await until(learned)


@pytest.fixture
def nightly(bench, stack):
    return Nightly(bench, stack)


async def test_the_second_run_is_placed_by_what_the_first_read_by_any_route(bench, nightly, objects, stack, tmp_path):
    url, slave = objects("n3", "n1", "n2"), stack.slaves[0]
    folder = url.removeprefix("s3://data/")

    def through_an_agent():
        keys = {"TIERLINE_ACCESS_KEY_ID": nightly.uid(1)}
        with Agent(slave, slave.endpoint, identity=keys, datasets=["data"]) as agent:
            read(agent.s3, "data", f"{folder}1")

    def through_a_mount():
        keys = {"TIERLINE_ACCESS_KEY_ID": nightly.uid(2), "TIERLINE_SECRET_ACCESS_KEY": KEY}
        with Mount(slave.endpoint, url, tmp_path / "mount", keys=keys) as mount:
            (mount / "2").read_bytes()

    async with bench.running():
        assert [plan.learned for plan in await nightly.start(3)] == [None] * 3
        await nightly.read(0, f"{url}0")
        await asyncio.gather(asyncio.to_thread(through_an_agent), asyncio.to_thread(through_a_mount))
        for rank in (1, 2):
            await nightly.noted(rank, f"{url}{rank}")

        assert stack.master.stop() == 0
        await asyncio.to_thread(stack.master.start)

        def knows_the_cache_again():
            status = stack.master.call(master.STATUS, master.StatusQuery())
            return len(status.slaves) == 3 and not status.syncing

        await until(knows_the_cache_again, retry=(StoreError,))
        plans = await nightly.start(3)
        assert [plan.node for plan in plans] == ["n3", "n1", "n2"]
        bench.bind(f"{nightly.job}-1", "n1")
        assert f"rank 1 of {nightly.name} read in the run {nightly.name}-1" in await bench.event(
            f"{nightly.job}-1", "Placed"
        )
        said = f"Learned: '{url}1'. Nothing is prefetched until two runs agree."
        assert explain_lesson(plans[1], plans[1].learned) == said


async def test_an_object_weighs_as_much_as_was_read_of_it_and_declared_inputs_win(bench, nightly, objects):
    small, large = objects("n3") + "0", objects("n2", size=8 * MIB) + "0"
    async with bench.running():
        await nightly.start(1)
        await nightly.read(0, large, Range="bytes=-100")
        await nightly.read(0, small)
        assert [plan.node for plan in await nightly.start(1)] == ["n3"]
        (plan,) = await bench.plans(gated_pod("declares", large, "other", 0, {names.JOB_CLASS: nightly.name}))
        assert (plan.node, plan.learned) == ("n2", None)


async def test_a_queued_job_is_prefetched_by_what_it_read_before(bench, nightly, objects, stack, client):
    url = objects("") + "0"
    job = suspended_job("", 0)
    job["spec"]["template"]["metadata"]["annotations"] = {names.JOB_CLASS: nightly.name}
    async with bench.running():
        for _ in range(2):
            await nightly.start(1)
            await nightly.read(0, url)
        stack.master.call(master.EVICT, master.Evict([url]))
        bench.profile(prefetch={"enabled": True})
        bench.kube.put(JOB, job)
        await until(lambda: client.locate(url)[0].cached)


async def test_pods_with_no_rank_are_executors_of_what_they_read_between_them(bench, nightly, objects):
    url = objects("n1", "n3", "n3")
    async with bench.running():
        await nightly.start(3, indexed=False, cpu="0")
        for number in range(3):
            await nightly.read(number, f"{url}{number}")
        assert sorted(plan.node for plan in await nightly.start(3, indexed=False, cpu="0")) == ["n1", "n3", "n3"]


async def test_the_third_run_is_prefetched_as_far_as_two_runs_agreed(bench, nightly, worth_prefetching, stack, client):
    url = worth_prefetching(4, 12 * MIB)
    bench.profile(prefetch={"enabled": True})

    def prefetched():
        return stack.master.call(master.STATUS, master.StatusQuery()).prefetched.fetched

    before = prefetched()
    async with bench.running():
        for of_the_day in (2, 3):
            await nightly.start(2)
            for rank, number in ((0, 0), (1, 1), (1, of_the_day)):
                await nightly.read(rank, f"{url}{number}")
            stack.master.call(master.EVICT, master.Evict([url]))
        assert prefetched() == before

        (first,) = await nightly.start(2, created=1)
        bench.bind(f"{nightly.job}-0", first.node)
        (holder,) = await until(lambda: client.locate(f"{url}1")[0].cached)
        (second,) = await nightly.create(1)
        assert (second.node, second.inputs, second.learned.agreed) == (holder, 2, 1)
        assert [one.cached for one in client.locate(f"{url}[23]")] == [{}, {}]
