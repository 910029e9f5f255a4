import uuid
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from tests.support.agent import Agent
from tests.support.origin import KEY_ID, SECRET
from tests.support.pool import NAME, Pool
from tests.support.processes import eventually
from tests.support.relay import Relay, refuse
from tests.support.stack import Stack


@pytest.fixture(scope="package")
def processes(s3_server, tmp_path_factory):
    """Datasets in the bucket `lake`, and a bucket `other` with none. Daemons and agent all go through `relay`."""
    lake, other = s3_server.new_bucket(), s3_server.new_bucket()
    with ExitStack() as parts:
        relay = parts.enter_context(Relay(s3_server.port))

        def dataset(prefix, bucket=lake, endpoint=relay.url, **spec):
            s3 = {"endpoint": endpoint, "bucket": bucket, "prefix": prefix, "secretName": "lake"}
            keys = {"accessKeyId": KEY_ID, "secretAccessKey": SECRET}
            return {"spec": {"origin": {"s3": s3}, "maxStaleness": "1h", **spec}, "credentials": keys}

        stack = Stack(tmp_path_factory.mktemp("agent"), slaves=2)
        pool = Pool(stack, most=2, replicas=2, journal={"capacity": "128Mi"})
        pool.configure(
            {
                "sales": dataset("sales/"),
                "drafts": dataset("sales/drafts/", access="ReadWrite"),
                "results": dataset("out/results/", access="ReadWrite", burstBufferPool=NAME),
                "strict": dataset("strict/", access="ReadWrite", maxStaleness="0s"),
                "elsewhere": dataset("", other, s3_server.url),
            }
        )
        parts.enter_context(stack)
        parts.enter_context(pool)
        agent = parts.enter_context(Agent(stack.slaves[0], relay.url, datasets=["sales", "drafts"]))
        agent.s3.put_object(Bucket=lake, Key="out/results/first", Body=b"")  # the pool now probes the origin
        eventually(lambda: "not been tried" not in str(pool.summary().reports))
        agent.s3.delete_object(Bucket=lake, Key="out/results/first")
        yield SimpleNamespace(
            lake=lake, other=other, relay=relay, stack=stack, pool=pool, agent=agent, server=s3_server
        )


class Site:
    """`name` is this test's own, and `seen` has what reached the origin since it began."""

    def __init__(self, processes):
        vars(self).update(vars(processes))
        self.s3, self.origin, self.name = self.agent.s3, self.server.client, uuid.uuid4().hex
        self.seen, self.action = [], lambda request: None
        self.relay.rule = lambda request: self.seen.append(request) or self.action(request)

    def hold_flushes(self):
        """Until the test ends, or sets another `action`."""

        def is_flush(request):
            by_daemon = request.header("user-agent") == "tierline" and not request.header("x-amz-copy-source")
            return by_daemon and request.change and request.key.startswith("out/results/")

        self.action = lambda request: refuse if is_flush(request) else None

    def from_agent(self):
        """The daemons' own requests say who they are."""
        return [request for request in self.seen if request.header("user-agent") != "tierline"]

    def at_origin(self, prefix, bucket=None):
        listed = self.origin.list_objects_v2(Bucket=bucket or self.lake, Prefix=prefix)
        return [one["Key"] for one in listed.get("Contents", [])]


@pytest.fixture
def site(processes):
    yield Site(processes)
    processes.relay.rule = None
    processes.pool.wait_flushed()  # or a later test would see the flushes that this one held back
