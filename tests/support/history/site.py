"""The system under test: a master, three slaves and a pool, which reach the origin through a `Relay`."""

import os
import signal
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from botocore.exceptions import ClientError

from tests.support.agent import Agent
from tests.support.clients import NO_RETRIES, s3_client
from tests.support.history.operations import DIRECT, MAX_STALENESS
from tests.support.lagging import Feeds
from tests.support.origin import KEY_ID, SECRET
from tests.support.pool import NAME, Pool
from tests.support.processes import eventually, http_get
from tests.support.relay import Relay
from tests.support.stack import Stack
from tests.support.volumes import mounted

# ALW with Datasets inside the first, whose pools come and go, and with a client that writes straight to the origin.
EDGES = "ALW-edges"
MODES = ("none", "ALW", "ADW", "BLD", EDGES)
SHARED = "shared/"
# The third Dataset has no clients of its own. It moves between these, and is the home of what is written there.
_ROAMS = ("log/", "probe/")
# ALW with one shard, which has nowhere to put a second copy and so writes straight through.
THROUGH = "ALW-through"
# Each way by which a write can reach the origin.
WRITE_MODES = ("none", "ALW", "ADW", "BLD", THROUGH)
SHARDS = 3
_TIERS = {"memory": {"medium": "Memory", "capacity": "32Mi"}, "ssd": {"medium": "SSD", "capacity": "64Mi"}}
_POOL = {"replicas": SHARDS, "journal": {"capacity": "256Mi"}, "ramThreshold": "2Mi", "sweepInterval": "5s"}


class Node(NamedTuple):
    """A way to the objects: through a slave, or straight to the origin."""

    name: str
    client: Any
    bucket: str
    # What its keys lack of the origin's.
    prefix: str = ""


class Site:
    """Enter it, and then `open` a mode. Without `pooled` it runs no pool, and the only mode is `none`.

    With `volumes`, which takes root, each journal has a small one of its own that a fault can fill.
    """

    def __init__(self, server, folder, pooled=True, volumes=False):
        self.server, self.stack = server, Stack(folder, slaves=3, tiers=_TIERS)
        self.pool = Pool(self.stack, most=SHARDS, **_POOL) if pooled else None
        self.feeds = Feeds(self.stack, [*self.stack.roles, *(self.pool.flushers if pooled else ())])
        self.mode = self.dataset = self.origin = None
        self.staleness, self.direct_writers = MAX_STALENESS, False
        self.agents = {}
        # The configuration from before the last change of the Datasets.
        self.former_config = None
        self._volumes, self._datasets, self._options = volumes, {}, {}

    def __enter__(self):
        with ExitStack() as parts:
            self.relay = parts.enter_context(Relay(self.server.port))
            for flusher in self.pool.flushers if self._volumes else ():
                flusher.journal.mkdir()
                parts.enter_context(mounted(flusher.journal, "-t", "tmpfs", "-o", "size=96m", "tmpfs"))
            for process in self._shard_processes:
                parts.callback(process.kill)
                process.start(wait=False)
            parts.enter_context(self.stack)
            if self.pool:
                self._wait_live()
                parts.enter_context(self.pool)
            self._parts = parts.pop_all()
        return self

    def __exit__(self, *_):
        self._parts.close()

    def open(self, mode, cache_listings=False, staleness=MAX_STALENESS, direct_writers=False):
        """Replace the Dataset with one over a new bucket, and wait until every slave writes to it in that mode.

        `direct_writers` share the clients' keys, which only a mode that buffers nothing allows.
        """
        self.settle()
        bucket = self.server.new_bucket()
        self.mode, self.dataset, self.origin = mode, f"of-{bucket}", Node(DIRECT, self.server.client, bucket)
        self.staleness, self.direct_writers = staleness, direct_writers
        self._options = {"access": "ReadWrite", "maxStaleness": f"{staleness}s", "cacheListings": cache_listings}
        prefixes = {"outer": ""} | ({"inner": SHARED, "roaming": _ROAMS[0]} if mode == EDGES else {})
        self._datasets = {role: (prefix, mode != "none") for role, prefix in prefixes.items()}
        if mode == "none":
            self.stack.configure(datasets=self._configured())
        else:
            self.pool.configure(self._configured(), mode=mode[:3], replicas=1 if mode == THROUGH else SHARDS)
            self.pool.revive()
            eventually(self._pool_is_ready)
        for node in self.nodes():
            where = {"Bucket": self.dataset, "Key": f"first/{node.name}"}
            eventually(lambda node=node, where=where: node.client.put_object(**where, Body=b"."), retry=(ClientError,))

    @contextmanager
    def through_agents(self):
        """Clients go through an agent on each slave, by the origin's names."""
        with ExitStack() as running:
            running.callback(self.agents.clear)
            self.agents |= {one.node: running.enter_context(Agent(one, self.relay.url)) for one in self.stack.slaves}
            yield

    def change(self, role):
        """Attach or detach the `outer` or `inner` Dataset, or move the `roaming` one. `heal` waits for it."""
        prefix, pooled = self._datasets[role]
        self._datasets[role] = (_ROAMS[prefix == _ROAMS[0]], True) if role == "roaming" else (prefix, not pooled)
        self.former_config = self.stack.config_file.read_text()
        self.pool.apply(self._configured())

    def nodes(self, timeout=60):
        """One for each slave. They never retry, so that each error is seen."""
        config = {"connect_timeout": timeout, "read_timeout": timeout, **NO_RETRIES}
        if self.agents:
            return [Node(node, agent.client(**config), self.origin.bucket) for node, agent in self.agents.items()]
        return [Node(slave.node, slave.client(**config), self.dataset) for slave in self.stack.slaves]

    def inner(self, node):
        """The same client, for the keys under `SHARED`: by the inner Dataset's name, if there is one."""
        by_name = self.mode == EDGES and not self.agents
        return node._replace(bucket=self._name("inner"), prefix=SHARED) if by_name else node

    def direct_node(self):
        """It goes past Tierline, but through the relay, which makes conditions atomic."""
        return self.origin._replace(client=s3_client(self.relay.url, KEY_ID, SECRET, **NO_RETRIES))

    def heal(self):
        """End every fault, and wait until all processes serve."""
        self.relay.down, self.relay.delay, self.relay.rule = False, 0.0, None
        self.feeds.catch_up()
        for flusher in self.pool.flushers if self.pool else ():
            (flusher.journal / "filler").unlink(missing_ok=True)
        for process in (*self.stack.roles, *self._shard_processes):
            if process.running:
                process.child.send_signal(signal.SIGCONT)
            else:
                process.start(wait=False)
        for role in self.stack.roles:
            role.wait_ready()
        if self.pool:
            self._wait_live()
            self.pool.wait_applied()
            self.pool.revive()

    def settle(self):
        """Until nothing is on its way to the origin."""
        if self.pool:
            self.pool.wait_flushed(timeout=120)
        self.relay.wait_idle()

    @property
    def _shard_processes(self):
        return [*self.pool.memcached, *self.pool.flushers] if self.pool else []

    def _name(self, role):
        return self.dataset if role == "outer" else f"{role}-{self.dataset}"

    def _configured(self):
        def dataset(prefix, pooled):
            s3 = {"endpoint": self.relay.url, "bucket": self.origin.bucket, "prefix": prefix, "secretName": "lake"}
            spec = {"origin": {"s3": s3}, **self._options, **({"burstBufferPool": NAME} if pooled else {})}
            return {"spec": spec, "credentials": {"accessKeyId": KEY_ID, "secretAccessKey": SECRET}}

        return {self._name(role): dataset(*facts) for role, facts in self._datasets.items()}

    def _wait_live(self):
        for flusher in self.pool.flushers:
            eventually(lambda flusher=flusher: http_get(f"http://{flusher.address}/-/live") is not None, timeout=240)

    def _pool_is_ready(self):
        summary = self.pool.summary()
        reports = [summary.reports.get(member.ordinal) for member in summary.layout.members]
        return len(reports) == self.pool.spec.replicas and all(
            report and self.dataset in report.accepting and " yet" not in str(report.notes) for report in reports
        )


def freeze(process):
    """Returns once it has stopped. `Site.heal` thaws it."""
    process.child.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
