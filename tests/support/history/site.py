"""The system under test: a master, three slaves and a pool, which reach the origin through a `Relay`."""

import os
import signal
from contextlib import ExitStack
from typing import Any, NamedTuple

from botocore.exceptions import ClientError

from tests.support.clients import NO_RETRIES
from tests.support.history.checker import MAX_STALENESS
from tests.support.origin import KEY_ID, SECRET
from tests.support.pool import NAME, Pool
from tests.support.processes import eventually, http_get
from tests.support.relay import Relay
from tests.support.stack import Stack

MODES = ("none", "ALW", "ADW", "BLD")
# ALW with one shard, which has nowhere to put a second copy and so writes straight through.
THROUGH = "ALW-through"
SHARDS = 3
_TIERS = {"memory": {"medium": "Memory", "capacity": "32Mi"}, "ssd": {"medium": "SSD", "capacity": "64Mi"}}
_POOL = {"replicas": SHARDS, "journal": {"capacity": "256Mi"}, "ramThreshold": "2Mi", "sweepInterval": "5s"}


class Node(NamedTuple):
    """A way to the objects: through a slave, or straight to the origin."""

    name: str
    client: Any
    bucket: str


class Site:
    """Enter it, and then `open` a mode. Without `pooled` it runs no pool, and the only mode is `none`."""

    def __init__(self, server, folder, pooled=True):
        self.server, self.stack = server, Stack(folder, slaves=3, tiers=_TIERS)
        self.pool = Pool(self.stack, most=SHARDS, **_POOL) if pooled else None
        self.mode = self.dataset = self.origin = None

    def __enter__(self):
        with ExitStack() as parts:
            self.relay = parts.enter_context(Relay(self.server.port))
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

    def open(self, mode, cache_listings=False):
        """Replace the Dataset with one over a new bucket, and wait until every slave writes to it in that mode."""
        self.settle()
        bucket = self.server.new_bucket()
        self.mode, self.dataset, self.origin = mode, f"of-{bucket}", Node("origin", self.server.client, bucket)
        s3 = {"endpoint": self.relay.url, "bucket": bucket, "secretName": "lake"}
        spec = {"origin": {"s3": s3}, "access": "ReadWrite", "maxStaleness": f"{MAX_STALENESS}s"}
        spec["cacheListings"] = cache_listings
        datasets = {self.dataset: {"spec": spec, "credentials": {"accessKeyId": KEY_ID, "secretAccessKey": SECRET}}}
        if mode == "none":
            self.stack.configure(datasets=datasets)
        else:
            spec["burstBufferPool"] = NAME
            name, replicas = ("ALW", 1) if mode == THROUGH else (mode, SHARDS)
            self.pool.configure(datasets, mode=name, replicas=replicas)
            self.pool.revive()
            eventually(self._pool_is_ready)
        for node in self.nodes():
            where = {"Bucket": self.dataset, "Key": f"first/{node.name}"}
            eventually(lambda node=node, where=where: node.client.put_object(**where, Body=b"."), retry=(ClientError,))

    def nodes(self, timeout=60):
        """One for each slave. They never retry, so that each error is seen."""
        config = {"connect_timeout": timeout, "read_timeout": timeout, **NO_RETRIES}
        return [Node(slave.node, slave.client(**config), self.dataset) for slave in self.stack.slaves]

    def heal(self):
        """End every fault, and wait until all processes serve."""
        self.relay.down, self.relay.delay, self.relay.rule = False, 0.0, None
        for process in (*self.stack.roles, *self._shard_processes):
            if process.running:
                process.child.send_signal(signal.SIGCONT)
            else:
                process.start(wait=False)
        for role in self.stack.roles:
            role.wait_ready()
        if self.pool:
            self._wait_live()
            self.pool.revive()

    def settle(self):
        """Until nothing is on its way to the origin."""
        if self.pool:
            self.pool.wait_flushed(timeout=120)
        self.relay.wait_idle()

    @property
    def _shard_processes(self):
        return [*self.pool.memcached, *self.pool.flushers] if self.pool else []

    def _wait_live(self):
        for flusher in self.pool.flushers:
            eventually(lambda flusher=flusher: http_get(f"http://{flusher.address}/-/live") is not None, timeout=240)

    def _pool_is_ready(self):
        summary = self.pool.summary()
        reports = [summary.reports.get(member.ordinal) for member in summary.layout.members]
        return len(reports) == self.pool.spec.replicas and all(
            report and self.dataset in report.accepting and "not been tried" not in str(report.notes)
            for report in reports
        )


def freeze(process):
    """Returns once it has stopped. `Site.heal` thaws it."""
    process.child.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
