"""A real master, prefetcher and slaves, and the scheduler on a stand-in for the API server."""

import asyncio
import base64
import uuid
from contextlib import asynccontextmanager

import pytest

from tests.support.origin import folder_dataset
from tests.support.processes import eventually
from tests.support.scheduling import MemoryKube, daemon_pod, node, plain_pod
from tests.support.stack import KEY, Stack
from tierline.api import names
from tierline.client import Client
from tierline.kube.gates import is_gated
from tierline.kube.kinds import NODE, POD, PROFILE, SECRET
from tierline.messages import master
from tierline.rpc.address import listen
from tierline.scheduler.plan_annotation import Plan
from tierline.scheduler.run import scheduling

SIZE = 64 * 1024
NODES = ("n1", "n2", "n3")


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scheduler")
    unmeasured = [f"cold{number}" for number in range(8)]
    datasets = {name: folder_dataset(folder / name) for name in ("data", *unmeasured)}
    with Stack(folder, slaves=3, prefetcher=True, datasets=datasets) as stack:
        stack.unmeasured = unmeasured
        eventually(lambda: len(stack.master.call(master.LOCATE, master.Locate([])).slaves) == 3)
        yield stack


@pytest.fixture(scope="module")
def client(stack):
    return Client(stack.master.address, stack.prefetcher.address, KEY)


@pytest.fixture
def objects(stack, client):
    """Makes the objects 0, 1... under a new prefix, each cached on the nodes that its argument names."""

    def make(*holders, size=SIZE):
        name = uuid.uuid4().hex[:8]
        (stack.folder / "data" / name).mkdir()
        for number in range(len(holders)):
            (stack.folder / "data" / name / str(number)).write_bytes(bytes(size))
        for on in NODES:
            if urls := [f"s3://data/{name}/{number}" for number, held in enumerate(holders) if on in held]:
                assert client.prefetch(*urls, nodes=[on]).state == "Complete"
        return f"s3://data/{name}/"

    return make


@pytest.fixture
def worth_prefetching(stack):
    """Makes cold objects in a new Dataset. Once a local folder's speed is measured, no prefetch from it pays."""

    def make(count, size=24 * 2**20):
        name = stack.unmeasured.pop()
        for number in range(count):
            (stack.folder / name / str(number)).write_bytes(bytes(size))
        return f"s3://{name}/"

    return make


async def until(check, **options):
    return await asyncio.to_thread(eventually, check, **options)


class Bench:
    """Three nodes with a slave and one without, each with room for two pods. Nothing times out unless asked to."""

    def __init__(self, stack):
        self.kube = MemoryKube()
        self.addresses = {
            names.MASTER_SERVICE: stack.master.address,
            names.PREFETCHER_SERVICE: stack.prefetcher.address,
        }
        self.kube.put(NODE, node("n1"), node("n2"), node("n3", rack="r2"), node("bare", rack="r2"))
        self.kube.put(POD, daemon_pod(names.MASTER, "n1"), daemon_pod(names.PREFETCHER, "n1"))
        self.kube.put(POD, *(daemon_pod(names.SLAVE, on) for on in NODES))
        self.set_key(KEY)
        self.profile()

    def set_key(self, key):
        data = {names.KEY_FIELD: base64.b64encode(key.encode()).decode()}
        self.kube.put(SECRET, {"metadata": {"name": names.KEY_SECRET}, "data": data})

    def profile(self, **spec):
        spec = {"batchWindow": "50ms", "maxWait": "5m", "prefetch": {"enabled": False}} | spec
        self.kube.put(PROFILE, {"metadata": {"namespace": "team", "name": "default"}, "spec": spec})

    def fill(self, *nodes):
        self.kube.put(POD, *(plain_pod(f"filler-{on}", "others", cpu="2", nodeName=on) for on in nodes))

    @asynccontextmanager
    async def running(self):
        with listen("127.0.0.1:0") as listener:
            self.extender = f"http://127.0.0.1:{listener.getsockname()[1]}/prioritize"
            async with scheduling(self.kube, listener, lambda service, _: self.addresses[service]) as self.cluster:
                yield self

    def pod(self, name):
        return self.kube.objects[POD][name]

    async def plans(self, *pods):
        """Creates those given as manifests, and waits for the gates of all."""
        self.kube.put(POD, *(pod for pod in pods if not isinstance(pod, str)))
        wanted = [pod if isinstance(pod, str) else pod["metadata"]["name"] for pod in pods]
        await until(lambda: not any(is_gated(self.pod(name)) for name in wanted))
        return [Plan.of(self.pod(name)["metadata"]["annotations"]) for name in wanted]

    async def nodes(self, *pods):
        return [plan.node for plan in await self.plans(*pods)]

    def bind(self, name, on, phase="Running"):
        pod = self.pod(name)
        self.kube.put(POD, pod | {"spec": pod["spec"] | {"nodeName": on}, "status": {"phase": phase}})

    async def event(self, name, reason):
        def find():
            events = list(self.kube.events.values())
            return [event for event in events if (event["involvedObject"]["name"], event["reason"]) == (name, reason)]

        (event,) = await until(find)
        return event["message"]


@pytest.fixture
def bench(stack):
    return Bench(stack)
