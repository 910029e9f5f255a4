"""What a Job is told at its end, from real agents, a slave and a master."""

import asyncio
import re
import time

from tests.integration.scheduler.conftest import Bench, until
from tests.support.agent import OWN_KEYS, agent_in_process
from tests.support.clients import read
from tests.support.prefetching import wait_for_dataset
from tests.support.scheduling import gated_pod, indexed_job
from tests.support.stack import Stack
from tierline.kube.client import KubeError
from tierline.kube.clock import stamp
from tierline.kube.kinds import JOB, POD
from tierline.messages import master

MIB = 2**20


async def test_a_job_gets_one_event_and_its_figures_outlive_the_master(tmp_path, lake):
    for key, size in {"in/large": 5 * MIB, "in/small": MIB, "outside": 2 * MIB}.items():
        lake.put(key, bytes(size))

    def run_pod(name, *keys, agent=True):
        """Returns how many requests for those keys reached the origin."""
        before, uid = len(lake.link.requests), f"uid-{name}"
        if agent:
            with agent_in_process(slave, lake.link.url, identity=OWN_KEYS | {"TIERLINE_ACCESS_KEY_ID": uid}) as s3:
                size = sum(len(read(s3, lake.bucket, key)) for key in keys)
        else:
            size = sum(len(read(slave.client(uid), lake.bucket, key)) for key in keys)
        assert size
        return sum(target.endswith(keys) for _, target in lake.link.requests[before:])

    async def run(job, name, *keys, **options):
        requests = await asyncio.to_thread(run_pod, name, *keys, **options)
        # Only now, as happens to a pod that is quicker than the scheduler.
        bench.kube.put(POD, gated_pod(name, job=job, schedulingGates=[], nodeName="n1"))
        return requests

    def end(job, kind, ago=0):
        ended = {"type": kind, "status": "True", "lastTransitionTime": stamp(time.time() - ago)}
        bench.kube.put(JOB, *[indexed_job(job, 1, 1, conditions=[ended])] * 2)

    async def refuse_once(event):
        if event["reason"] != "CacheSummary":
            return await create(event)
        bench.kube.create = create
        raise KubeError(503, "the API server is restarting")

    def jobs():
        return {job.name: job for job in stack.master.call(master.STATUS, master.StatusQuery()).jobs}

    with Stack(tmp_path, prefetcher=True, datasets={"data": lake.dataset("in/")}) as stack:
        wait_for_dataset(stack, "data")
        (slave,), bench = stack.slaves, Bench(stack)
        async with bench.running():
            requests = await run("cold", "c0", "in/large", "in/small", "outside")
            await until(lambda: "cold" in jobs() and jobs()["cold"].traffic.total == 6 * MIB)
            end("ancient", "Complete", ago=7200)
            end("cold", "Failed")
            bench.kube.remove(JOB, "cold")
            assert re.fullmatch(
                rf"Read 8Mi: 6Mi from the origin, 2Mi past the cache\. Requests to the origin: {requests}, "
                r"with [\d.]+ s of waiting\.",
                await bench.event("cold", "CacheSummary"),
            )

            assert await run("warm", "w0", "in/large", "in/small") == 2
            await until(lambda: "warm" in jobs() and jobs()["warm"].traffic.total == 6 * MIB)
            cold = jobs()["cold"]
            await asyncio.to_thread(stack.master.stop)
            await asyncio.to_thread(stack.master.start)
            assert await run("warm", "w1", "in/small", agent=False) == 1
            await until(lambda: "warm" in jobs() and jobs()["warm"].traffic.total == 7 * MIB)
            create, bench.kube.create = bench.kube.create, refuse_once
            end("warm", "Complete")
            message = await bench.event("warm", "CacheSummary")
        assert message.startswith("Read 7Mi: 7Mi from local memory. Requests to the origin: 3,")
        assert "maxStaleness" in message
        assert jobs()["cold"] == cold
        assert cold.origin.wait_seconds > cold.origin.check_seconds > 0
        assert stack.master.metric("tierline_job_read_bytes", job_name="cold", source="bypassed") == 2 * MIB
        assert sum(event["reason"] == "CacheSummary" for event in bench.kube.events.values()) == 2
