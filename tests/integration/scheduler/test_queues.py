"""Work that waits in a queue. The tests play the queue's part."""

import time
import uuid

from tests.integration.scheduler.conftest import until
from tests.support.scheduling import gated_pod, indexed_job, pod_spec
from tierline.api import names
from tierline.kube.clock import stamp
from tierline.kube.gates import is_gated
from tierline.kube.kinds import JOB, POD, WORKLOAD_PRIORITY_CLASS
from tierline.messages import master, prefetcher
from tierline.rpc.calls import Empty

MIB = 2**20
QUEUE = {"kueue.x-k8s.io/queue-name": "gpus"}


def suspended_job(inputs, age, labels=QUEUE, completions=2):
    job = indexed_job(uuid.uuid4().hex, completions, parallelism=2)
    job["metadata"] |= {"labels": labels, "creationTimestamp": stamp(time.time() - age)}
    job["spec"]["suspend"] = True
    job["spec"]["template"]["metadata"]["annotations"] = {names.INPUTS: inputs}
    job["spec"]["template"]["spec"] = pod_spec()
    return job


def held_pod(name, inputs, **spec):
    return gated_pod(name, inputs, schedulingGates=[{"name": "kueue.x-k8s.io/admission"}, {"name": names.GATE}], **spec)


def admit(bench, name, **spec):
    pod = bench.pod(name)
    bench.kube.put(POD, pod | {"spec": pod["spec"] | {"schedulingGates": [{"name": names.GATE}]} | spec})


def cached(client, url):
    return [sum(sum(tiers.values()) for tiers in one.cached.values()) == one.size for one in client.locate(url)]


async def test_a_pod_is_planned_when_the_last_other_gate_lifts(bench, objects, client, stack):
    url = objects("n1")
    pod = held_pod("held", url, cpu="2")
    pod["metadata"]["creationTimestamp"] = stamp(time.time() - 3600)
    async with bench.running():
        assert await bench.nodes(gated_pod("next", url, cpu="2")) == ["n1"]
        bench.kube.put(POD, pod)
        await bench.plans(gated_pod("bystander", cpu="0"))
        assert is_gated(bench.pod("held"))

        stack.master.call(master.EVICT, master.Evict([url]))
        client.prefetch(url, nodes=["n3"])
        bench.fill("n2", "n3", "bare")
        admit(bench, "held")
        await bench.plans(gated_pod("another", cpu="0"))
        assert is_gated(bench.pod("held")), "it has all of maxWait to find room"
        for name in ("next", "filler-n3"):
            bench.kube.remove(POD, name)
        assert await bench.nodes("held") == ["n3"]


async def test_the_input_goes_to_the_node_that_the_queue_chose(bench, objects, client):
    url = objects("", size=12 * MIB)
    bench.profile(prefetch={"enabled": True})
    async with bench.running():
        bench.kube.put(POD, held_pod(name := uuid.uuid4().hex, url))
        admit(bench, name, nodeSelector={"topology.kubernetes.io/zone": "r2"})
        assert await bench.nodes(name) == ["n3"]
        await until(lambda: client.locate(url)[0].cached == {"n3": {"memory": 12 * MIB}})


async def test_a_held_pod_with_a_queues_label_is_prefetched(bench, objects, client):
    pod = held_pod("grouped", url := objects(""))
    pod["metadata"]["labels"] |= QUEUE
    bench.profile(prefetch={"enabled": True})
    async with bench.running():
        bench.kube.put(POD, pod)
        await until(lambda: cached(client, url) == [True])
        assert is_gated(bench.pod("grouped"))


async def test_the_second_job_of_a_suspended_job_set_is_prefetched_by_its_ranks(bench, objects, client):
    url = objects("", "", "", "")
    job = suspended_job(url + "{index}", 0, labels={})
    job["metadata"]["ownerReferences"] = [{"kind": "JobSet", "name": "train", "controller": True}]
    marks = {"jobset-name": "train", "replicatedjob-name": "node", "job-index": "1"}
    job["spec"]["template"]["metadata"]["labels"] |= {f"jobset.sigs.k8s.io/{key}": marks[key] for key in marks}
    bench.profile(prefetch={"enabled": True})
    async with bench.running():
        bench.kube.put(JOB, job)
        await until(lambda: cached(client, url) == [False, False, True, True])


async def test_first_waves_are_prefetched_in_the_queues_order_for_a_quarter_of_the_cache(bench, objects, client, stack):
    """A quarter is 48 MiB, which holds five of these objects."""
    urgent, old, new, last, paused = urls = [objects("", "", "", size=9 * MIB) for _ in range(5)]
    priority = QUEUE | {"kueue.x-k8s.io/priority-class": "high"}
    jobs = [
        suspended_job(urgent + "{index}", 0, priority, completions=3),
        *(suspended_job(url + "{index}", age) for url, age in ((last, 10), (new, 20), (old, 30))),
        suspended_job(paused + "{index}", 40, labels={}),
    ]
    bench.kube.put(WORKLOAD_PRIORITY_CLASS, {"metadata": {"name": "high"}, "value": 100})
    bench.kube.put(JOB, *jobs)
    bench.profile(prefetch={"enabled": True})

    def counts():
        return [sum(cached(client, url)) for url in urls]

    async with bench.running():
        await until(lambda: sum(counts()) >= 5)
        await until(lambda: len(bench.cluster.namespace("team").queued) == 3)
        assert counts() == [2, 2, 1, 0, 0]

        first = jobs[0]["metadata"]["name"]
        bench.kube.put(JOB, jobs[0] | {"spec": jobs[0]["spec"] | {"suspend": False}})
        plans = await bench.plans(*(gated_pod(f"{first}-{n}", urgent + "{index}", first, n) for n in (0, 1)))
        assert [plan.option(plan.node).tiers for plan in plans] == [{"memory": 9 * MIB}] * 2
        await until(lambda: counts()[1:] == [2, 2, 1, 0])

        for job in jobs[1:]:
            bench.kube.remove(JOB, job["metadata"]["name"])
        await until(lambda: stack.prefetcher.call(prefetcher.STATUS, Empty()).jobs == 1)
