"""The scheduler and the client with a real master, prefetcher and slaves. The tests play kube-scheduler's part."""

import asyncio
import time
import uuid

import aiohttp
import distributed
import pytest

from tests.integration.scheduler.conftest import NODES, SIZE, until
from tests.support.processes import eventually, free_port
from tests.support.scheduling import gated_pod, indexed_job
from tests.support.stack import KEY
from tierline.api import names
from tierline.client import StoreError, Task, Worker
from tierline.client.dask import map_near_data
from tierline.kube.gates import gated_at, is_gated
from tierline.kube.kinds import JOB, POD, PROFILE
from tierline.messages import master, prefetcher
from tierline.rpc.address import listen
from tierline.rpc.calls import Empty
from tierline.rpc.server import RpcServer
from tierline.scheduler import placer


async def test_keys_prefixes_and_globs_lead_to_the_data(bench, objects):
    url = objects("n1", "n2", "n2", "n3")
    inputs = {"key": f"{url}3", "prefix": url, "glob": f"{url}[!1-3]", "several": f"{url}0,{url}1\n{url}2"}
    async with bench.running():
        assert await bench.nodes(*(gated_pod(name, text) for name, text in inputs.items())) == ["n3", "n2", "n1", "n2"]
        bench.bind("key", "n3")
        assert "100% is in the node's memory tier" in await bench.event("key", "Placed")


async def test_a_jobs_first_pod_is_matched_with_those_that_do_not_exist_yet(bench, objects):
    inputs = objects("n1 n2 n3", "n1 n2", "n1") + "{index}"
    bench.kube.put(JOB, indexed_job("job", completions=3, parallelism=3))
    async with bench.running():
        plans = [await bench.plans(gated_pod(f"p{index}", inputs, "job", index, cpu="2")) for index in range(3)]
    assert [(plan.node, plan.batch) for (plan,) in plans] == [("n3", 3), ("n2", 2), ("n1", 1)]


@pytest.mark.parametrize("tail", ["{index}", ""])
async def test_a_job_whose_wave_is_known_does_not_wait_for_the_window(bench, objects, monkeypatch, tail):
    monkeypatch.setattr(placer, "_BURST_WINDOW", 240)
    inputs = objects("n1", "n2") + tail
    bench.profile(batchWindow="4m")
    bench.kube.put(
        PROFILE, {"metadata": {"namespace": "team", "name": "long"}, "spec": {"batchWindow": "5m", "maxWait": "6m"}}
    )
    bench.kube.put(JOB, indexed_job("job", completions=2, parallelism=2), indexed_job("patient", 1, 1))
    patient = gated_pod("waits", inputs, "patient", 0)
    patient["metadata"]["labels"][names.PROFILE_LABEL] = "long"
    async with bench.running():
        await bench.plans(*([] if tail else [gated_pod("p1", inputs, "job", 1)]), gated_pod("p0", inputs, "job", 0))
        bench.kube.put(POD, patient)
        await bench.plans(gated_pod("again", inputs, "job", 1))
        assert is_gated(bench.pod("waits"))


async def test_a_later_pod_waits_for_a_sibling_to_leave_the_node_with_its_data(bench, objects):
    inputs = objects("n1", "n2", "n2") + "{index}"
    bench.kube.put(JOB, indexed_job("job", completions=3, parallelism=2))
    async with bench.running():
        assert await bench.nodes(*(gated_pod(f"p{n}", inputs, "job", n, cpu="2") for n in (0, 1))) == ["n1", "n2"]
        pods = bench.cluster.namespace("team").pods
        await until(lambda: all(pod.released for pod in pods.values()))
        for pod in pods.values():  # as if they had been running for a while
            pod.released -= 200
        bench.bind("p0", "n1", "Succeeded")
        bench.bind("p1", "n2")
        bench.kube.put(POD, gated_pod("p2", inputs, "job", 2, cpu="2"))
        await bench.plans(gated_pod("bystander", cpu="0"))
        assert is_gated(bench.pod("p2"))
        bench.bind("p1", "n2", "Succeeded")
        assert await bench.nodes("p2") == ["n2"]


async def test_more_pods_than_room(bench, objects):
    url = objects("n1")
    bench.fill("n2", "n3", "bare")
    async with bench.running():
        bench.kube.put(POD, *(gated_pod(name, url, cpu="2") for name in "abc"))

        def released():
            return [name for name in "abc" if not is_gated(bench.pod(name))]

        (first,) = await until(released)
        bench.bind(first, "n1", "Succeeded")
        await until(lambda: len(released()) == 2)
        (second,), (last,) = set(released()) - {first}, set("abc") - set(released())
        assert await bench.nodes(first, second) == ["n1", "n1"]

        bench.bind(second, "n1")
        bench.profile(maxWait="2s")
        assert await bench.nodes(last) == [None]
        assert time.time() > gated_at(bench.pod(last)) + 1

        # The room that comes free is left to the pod that has waited longest.
        bench.bind(second, "n1", "Succeeded")
        assert await bench.nodes(gated_pod("newer", url, cpu="2")) == [None]


async def test_a_pod_that_no_node_can_hold_is_not_kept_waiting(bench):
    async with bench.running():
        assert await bench.nodes(gated_pod("huge", cpu="64"), gated_pod("picky", nodeSelector={"a": "b"})) == [None] * 2


async def test_inputs_that_do_not_exist_give_a_warning_and_the_pod_runs(bench, objects):
    url = objects("n2")
    pods = gated_pod("missing", f"{url}0,{url}nope,s3://nowhere/x"), gated_pod("edited", "{oops}")
    async with bench.running():
        planned, anywhere = await bench.nodes(*pods)
        assert (planned, anywhere in NODES) == ("n2", True)
        warning = await bench.event("missing", "InputNotFound")
        assert (f"{url}nope: no such object" in warning, "s3://nowhere/x: " in warning) == (True, True)
        assert f"{url}0" not in warning
        assert "not a placeholder" in await bench.event("edited", "InputNotFound")


@pytest.mark.parametrize("how", ["no pod", "refuses", "hangs"])
async def test_with_the_master_away_pods_spread_over_the_caches(bench, objects, how):
    url = objects("n1")
    with listen("127.0.0.1:0") as silent:
        port = silent.getsockname()[1] if how == "hangs" else free_port()
        bench.addresses = dict.fromkeys(bench.addresses, f"127.0.0.1:{port}")
        bench.profile(maxWait="2s", prefetch={"enabled": True})
        if how == "no pod":
            bench.kube.remove(POD, f"{names.MASTER}-n1")
        async with bench.running():
            assert sorted(await bench.nodes(*(gated_pod(name, url, "job") for name in "abc"))) == list(NODES)
            bench.bind("a", "n1")
            assert "could not be located" in await bench.event("a", "Placed")


async def test_a_new_key_is_picked_up(bench, objects):
    url = objects("n3")
    bench.set_key("an old key")
    async with bench.running():
        assert (await bench.plans(gated_pod("before", url)))[0].blind
        bench.set_key(KEY)
        (plan,) = await bench.plans(gated_pod("after", url))
        assert (plan.node, plan.blind) == ("n3", "")


async def test_a_restart_keeps_the_plans_and_their_room_and_repeats_no_event(bench, objects):
    url = objects("n1", "n3")
    async with bench.running():
        await bench.plans(gated_pod("bound", f"{url}1"), gated_pod("pending", f"{url}0", cpu="2"))
        bench.bind("bound", "n3")
        await bench.event("bound", "Placed")
    bench.kube.put(POD, gated_pod("meanwhile", f"{url}0"))
    async with bench.running(), aiohttp.ClientSession() as http:
        assert await bench.nodes("meanwhile") == ["n2"]
        async with http.post(bench.extender, json={"Pod": bench.pod("pending"), "NodeNames": ["n1"]}) as reply:
            assert await reply.json() == [{"Host": "n1", "Score": 10}]
        async with http.post(bench.extender, data="{") as reply:
            assert reply.status == 400
        bench.bind("pending", "n3")
        assert "planned for n1, which kube-scheduler did not offer" in await bench.event("pending", "Placed")
        await bench.event("bound", "Placed")


async def test_a_gate_that_waits_for_ours_is_left_alone_and_its_pod_holds_no_room(bench, objects):
    url, gates = objects("n1"), [{"name": "scheduling.volcano.sh/queue-allocation-gate"}, {"name": names.GATE}]
    async with bench.running():
        await bench.plans(gated_pod("queued", url, cpu="2", schedulingGates=gates))
        assert bench.pod("queued")["spec"]["schedulingGates"] == gates[:1]
        assert await bench.nodes(gated_pod("next", url, cpu="2")) == ["n1"]


async def test_executors_that_come_one_by_one_still_share_the_input(bench, objects):
    url, role = objects("n1", "n3", "n3"), {names.ROLE: names.EXECUTOR}
    bench.kube.put(JOB, indexed_job("workers", completions=3, parallelism=3))
    async with bench.running():
        nodes = [await bench.nodes(gated_pod(f"w{n}", url, "workers", n, role, cpu="0")) for n in range(3)]
    assert sorted(nodes) == [["n1"], ["n3"], ["n3"]]


async def test_a_later_pod_goes_where_its_input_was_prefetched(bench, worth_prefetching, client, stack):
    url = worth_prefetching(2)
    bench.profile(prefetch={"enabled": True})
    bench.kube.put(JOB, indexed_job("cold", completions=2, parallelism=1))
    async with bench.running():
        bench.bind("p0", *await bench.nodes(gated_pod("p0", url + "{index}", "cold", 0)))
        (holder,) = await until(lambda: client.locate(f"{url}1")[0].cached)
        assert await bench.nodes(gated_pod("p1", url + "{index}", "cold", 1)) == [holder]
        bench.kube.remove(POD, "p0")
        bench.kube.remove(POD, "p1")
        bench.kube.remove(JOB, "cold")
        await until(lambda: stack.prefetcher.call(prefetcher.STATUS, Empty()).jobs == 0)


@pytest.mark.parametrize("spec", [{"schedulerName": "kai-scheduler"}, {"resourceClaims": [{"name": "gpu"}]}])
async def test_where_another_chooses_the_node_the_input_follows_the_pod(bench, worth_prefetching, client, spec):
    url = worth_prefetching(1)
    bench.profile(prefetch={"enabled": True})
    async with bench.running():
        (planned,) = await bench.nodes(gated_pod("p", url, uuid.uuid4().hex, **spec))
        chosen = "n2" if planned == "n3" else "n3"
        bench.bind("p", chosen, "Pending")
        await until(lambda: client.locate(url)[0].cached == {chosen: {"memory": 24 * 2**20}})


async def test_a_pod_that_claims_devices_is_sent_to_no_node_and_prefers_those_with_its_data(bench, objects):
    pod = gated_pod("gpu", objects("n1", "n1", "n3"), resourceClaims=[{"name": "gpu"}])
    async with bench.running(), aiohttp.ClientSession() as http:
        assert await bench.nodes(pod) == [None]
        async with http.post(bench.extender, json={"Pod": bench.pod("gpu"), "NodeNames": ["n3", "bare"]}) as reply:
            assert [one["Host"] for one in await reply.json()] == ["n3"]
        bench.bind("gpu", "n3")
        assert "the devices it claims" in await bench.event("gpu", "Placed")


async def test_the_index_of_a_stateful_set_and_of_a_job_set_leads_to_the_data(bench, objects):
    inputs = objects("n1", "n3", "n1", "n2") + "{index}"
    replica = gated_pod("server-1", inputs, "server", annotations={"apps.kubernetes.io/pod-index": "1"})
    second_job = gated_pod("train-1-1", inputs, "train-1", 1, {names.INDEX: "3"})
    async with bench.running():
        assert await bench.nodes(replica, second_job) == ["n3", "n2"]


async def test_the_master_hears_of_every_live_job_and_never_from_a_stale_view(bench):
    pushes, answering = [], asyncio.Event()
    answering.set()

    async def record(pods):
        pushes.append(pods)
        await answering.wait()
        return Empty()

    server = RpcServer(lambda: KEY)
    server.on_call(master.PUSH_PODS, record)
    done = indexed_job("done", 1, 1, conditions=[{"type": "Complete", "status": "True"}])
    bench.kube.put(JOB, done, indexed_job("between-pods", 2, 1))
    with listen("127.0.0.1:0") as listener:
        bench.addresses[names.MASTER_SERVICE] = f"127.0.0.1:{listener.getsockname()[1]}"
        async with server.serving(listener), bench.running():
            await bench.plans(gated_pod("alone", "s3://data/x", annotations={names.SCRATCH: "/tmp/s"}))
            (pod,) = pushes[-1].pods
            assert (pod.job, pod.inputs, pod.scratch) == ("uid-alone", "s3://data/x", "/tmp/s")
            assert pushes[-1].live_jobs == ["uid-alone", "uid-between-pods"]

            # Pushes take turns, so while one waits for its answer no other is on its way.
            answering.clear()
            answered = len(pushes)
            await until(lambda: pushes[answered:])
            bench.kube.set_away(True)
            await until(lambda: not bench.cluster.current)
            seen = len(pushes)
            answering.set()
            bench.kube.put(POD, gated_pod("unseen"))
            bench.bind("alone", "n1", "Succeeded")
            bench.cluster.namespace("team").changed.set()
            await asyncio.sleep(0.5)
            bench.kube.set_away(False)
            await until(lambda: pushes[seen:])
            assert pushes[seen].live_jobs == ["uid-between-pods", "uid-unseen"]


def test_the_client_locates_prefetches_and_assigns(client, objects):
    url = objects("n1 n3", "")
    found = {one.input: (one.size, one.cached) for one in client.locate(url, f"{url}0", f"{url}missing")}
    assert found == {f"{url}0": (SIZE, {"n1": {"memory": SIZE}, "n3": {"memory": SIZE}}), f"{url}1": (SIZE, {})}

    assert client.prefetch(f"{url}1", nodes=["n1"], wait=False).id
    eventually(lambda: client.locate(f"{url}1")[0].cached == {"n1": {"memory": SIZE}})
    tasks = [Task("either", [f"{url}0"]), Task("only", [f"{url}1"]), Task("free", ["s3://nowhere/x"])]
    assert client.assign(tasks, [Worker(on, on) for on in NODES]) == {"either": "n3", "only": "n1", "free": "n2"}
    with pytest.raises(StoreError, match="nowhere"):
        client.locate("s3://nowhere/x")


def test_dask_tasks_run_on_the_workers_that_have_their_data(client, objects):
    holders = ["n3", "n1", "n2", "n2", "n1", "n3"]
    url = objects(*holders)

    def where(_):
        import os

        return os.environ["TIERLINE_NODE"]

    scheduler = {
        "cls": distributed.Scheduler,
        "options": {"host": "127.0.0.1", "port": 0, "dashboard_address": "127.0.0.1:0"},
    }
    workers = {
        on: {"cls": distributed.Nanny, "options": {"host": "127.0.0.1", "nthreads": 1, "env": {"TIERLINE_NODE": on}}}
        for on in NODES
    }
    with distributed.SpecCluster(workers, scheduler) as cluster, distributed.Client(cluster) as dask:
        dask.wait_for_workers(3)
        strictly = {"tierline": client, "allow_other_workers": False}
        first = map_near_data(dask, where, [f"{url}{number}" for number in range(6)], **strictly)
        assert dask.gather(first) == holders
        assert dask.gather(map_near_data(dask, where, first[::-1], **strictly)) == holders[::-1]
