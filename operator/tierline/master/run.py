"""The cache-master as a role: its calls, its metrics and its background work."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager

from prometheus_client.core import CounterMetricFamily, Metric
from prometheus_client.registry import Collector

from tierline.api.inputs import Input
from tierline.master import status
from tierline.master.attachments import Attachments
from tierline.master.dataset_size import DatasetSizer
from tierline.master.election import MasterElection
from tierline.master.hand_over import HandOver
from tierline.master.job_ledger import SAVE_SECONDS, LedgerKeeper
from tierline.master.learned_inputs import learn_inputs
from tierline.master.leases import Leases
from tierline.master.locate import Locator, located
from tierline.master.locks import LockTable
from tierline.master.memory_limit import max_objects
from tierline.master.replication.run import Replication
from tierline.master.scratch.run import run_scratch
from tierline.master.slave_client import AnySlave
from tierline.master.state import CacheState
from tierline.master.trace import ReadTrace
from tierline.messages import master
from tierline.messages.locks import HOLD
from tierline.messages.own_node import SLAVE_OF
from tierline.messages.part_digests import KEEP, RECALL, DigestTable
from tierline.messages.places import ATTACH, MASTER_CLAIMS, Attach, Place
from tierline.messages.slave import FORGET, Forget
from tierline.rpc.calls import Empty
from tierline.runtime.daemon import Daemon, background, every
from tierline.runtime.metrics import exported
from tierline.runtime.peers import Peers
from tierline.store.errors import InvalidArgument, NoSuchBucket, ServiceUnavailable

# By then every running slave has found a new master.
_SETTLE_SECONDS = 2.0
# A new master that needs the learned state takes charge about this long after its predecessor's leases have run out.
_CLAIM_SECONDS = 1.5


class Master(Collector):
    def __init__(self, daemon: Daemon, alone: bool) -> None:
        self._daemon, self._lookups = daemon, 0
        self._settled = time.monotonic() + (0 if alone else _SETTLE_SECONDS)
        self._leases = Leases(alone)
        self.election = MasterElection(daemon.learned_state, alone, on_begin=self._take_charge)
        self._locks = LockTable(daemon.learned_state, self.election.left)
        self._peers = Peers(daemon.config)
        self._attachments = Attachments(daemon.config)
        self.state = CacheState(daemon.config.current, max_objects())
        self._slave = AnySlave(self.state, daemon.client)
        self.sizer = DatasetSizer(self.state, self._slave)
        self.replication = Replication(self.state, daemon.client)
        self.ledger = LedgerKeeper(self.state.totals.jobs, daemon.learned_state)
        self._reads = ReadTrace(self.state.pods)
        self.state.read_listeners.append(self._reads.add)

    def serve(self) -> None:
        server = self._daemon.server
        server.on_call(master.RENEW, self._renew)
        server.on_call(master.LEAVE, self._leave)
        server.on_call(master.HAND_OVER, HandOver(self.state, self._daemon.client).run)
        server.on_call(master.INVALIDATE, self._invalidate)
        server.on_call(ATTACH, self._attach)
        server.on_call(MASTER_CLAIMS, self._claims)
        server.on_call(master.REPORT, self._report)
        server.on_call(master.LOOKUP, self._lookup)
        server.on_call(master.CLAIM, self._claim)
        server.on_call(master.PUSH_PODS, self._push_pods)
        server.on_call(master.LOCATE, self._locate)
        server.on_call(master.WHERE, self._where)
        server.on_call(SLAVE_OF, self._slave_of)
        server.on_call(master.CACHED_KEYS, self._cached_keys)
        server.on_call(master.EVICT, self._evict)
        server.on_call(master.STATUS, self._status)
        server.on_call(master.AGENT_REPORT, self._agent_report)
        server.on_call(master.JOB_SUMMARY, self._job_summary)
        server.on_call(master.TRACE, self._trace)
        server.on_call(HOLD, self._locks.hold)
        digests = DigestTable()
        server.on_call(KEEP, digests.keep)
        server.on_call(RECALL, digests.recall)

    async def follow_config(self) -> None:
        async for config in self._daemon.config.versions():
            self.state.configure(config)
            self.replication.follow()

    async def maintain(self) -> None:
        self._leases.prune()
        self._attachments.prune()
        await self.state.maintain()

    async def list_slaves(self) -> None:
        try:
            self.election.listed = await self._peers.addresses()
        except ServiceUnavailable:
            self.election.listed = None
            raise

    def collect(self) -> Iterator[Metric]:
        yield from status.cache_metrics(self.state)
        yield from status.job_metrics(self.state.totals.jobs.recent())
        yield from status.replication_metrics(self.replication.status())
        yield CounterMetricFamily("tierline_master_lookups", "Misses that slaves asked about.", self._lookups)
        leases = self._leases
        yield CounterMetricFamily("tierline_master_invalidations", "Writes made known to slaves.", leases.invalidations)
        yield CounterMetricFamily(
            "tierline_master_revocations", "Invalidations that a slave did not confirm in time.", leases.revocations
        )

    async def _renew(self, request: master.Renew) -> master.Lease:
        self.state.heard_from(request.node, request.boot)
        self.election.hear(request)
        self._attachments.hear_slave(request)
        seconds = self.election.left()  # first, since taking charge changes the terms
        term = self._leases.renew(request)
        has_peers, claims = len(self.state.nodes) > 1, self._attachments.claims()
        return master.Lease(term, seconds, self.election.id, time.monotonic(), has_peers, claims)

    async def _attach(self, request: Attach) -> list[str]:
        self._attachments.hear_shard(request)
        if not self.election.left() or time.monotonic() < self._leases.inherited:
            return ["the cache-master has yet to take charge"] * len(request.wanted)
        return [self._attachments.obstacle(wanted) for wanted in request.wanted]

    async def _claims(self, _: Empty) -> list[Place]:
        return self._attachments.claims()

    async def _leave(self, request: master.Renew) -> Empty:
        self._leases.release(request.boot)
        self.state.leave(request.node, request.boot)
        return Empty()

    async def _invalidate(self, request: master.Invalidate) -> master.Invalidated:
        self.state.invalidate(request)
        self.sizer.written(request.bucket)
        forget = Forget(request.bucket, request.keys)
        await self._be_in_charge()
        await self._leases.invalidate(lambda address: self._daemon.client.call(address, FORGET, forget), request.boot)
        await self._be_in_charge()
        return master.Invalidated(self.election.id)

    def _take_charge(self) -> None:
        self._leases.change_terms()
        self._locks.begin()

    async def _be_in_charge(self) -> None:
        while not self.election.left():
            if time.monotonic() > self._leases.inherited + _CLAIM_SECONDS:
                raise ServiceUnavailable("this cache-master is not in charge")
            await asyncio.sleep(0.05)

    async def _report(self, request: master.Report) -> master.Orders:
        return self.state.report(request)

    async def _lookup(self, request: master.Lookup) -> master.Directions:
        self._lookups += 1
        return self.state.lookup(request)

    async def _claim(self, request: master.Claim) -> master.Claimed:
        self._lookups += 1
        return self.state.claim(request)

    async def _push_pods(self, request: master.Pods) -> Empty:
        self.state.pods.update(request)
        return Empty()

    async def _locate(self, request: master.Locate) -> master.Locations:
        return master.Locations(await Locator(self.state, self._slave, request).answer(), status.slaves(self.state))

    async def _slave_of(self, name: str) -> str:
        node = self.state.nodes.get(name)
        return node.address if node and node.responsive else ""

    async def _where(self, request: master.Versions) -> master.VersionLocations:
        entries = [self.state.catalog.exact(version) for version in request.versions]
        for entry in filter(None, entries):
            entry.every_node |= request.every_node
            if request.group and entry.holdings:
                self.state.usage.adopt(entry, request.group)
        return master.VersionLocations(list(map(located, request.versions, entries)))

    async def _cached_keys(self, request: master.Prefix) -> list[str]:
        pages = self.state.catalog.scan(request.bucket, request.prefix)
        return [entry.key async for page in pages for entry in page if entry.holdings]

    async def _evict(self, request: master.Evict) -> master.Evicted:
        try:
            inputs = [Input.parse(url) for url in request.inputs]
        except ValueError as error:
            raise InvalidArgument(str(error)) from error
        try:
            inputs = [part for wanted in inputs for part in self.state.origin_names.resolve(wanted)]
        except ValueError as error:
            raise NoSuchBucket(str(error)) from error
        return await self.state.evict(inputs)

    async def _agent_report(self, report: master.AgentReport) -> Empty:
        self.state.totals.jobs.of_pod(report.pod).origin.add(report.use)
        return Empty()

    async def _job_summary(self, query: master.JobQuery) -> master.JobStatus:
        if time.monotonic() < self._settled or not self.state.pods.known:
            raise ServiceUnavailable("the cache-master has only just started")
        await self.ledger.keep()
        return self.state.totals.jobs.of_job(query.uid)

    async def _trace(self, query: master.TraceQuery) -> master.Trace:
        return self._reads.since(query.seconds)

    async def _status(self, query: master.StatusQuery) -> master.Status:
        state, totals = self.state, self.state.totals
        return master.Status(
            slaves=status.slaves(state),
            tiers=status.tiers(state),
            datasets=status.datasets(state, self.sizer.latest()),
            replication=self.replication.status(),
            traffic=totals.total,
            nodes={name: traffic for name, traffic in totals.nodes.items() if name in state.nodes},
            prefetched=totals.prefetched,
            jobs=totals.jobs.recent(),
            pods={uid: totals.pods[uid] for uid in query.pods if uid in totals.pods},
            strays=state.strays.recent(),
            syncing=time.monotonic() < self._settled or any(node.syncing for node in state.nodes.values()),
        )


@asynccontextmanager
async def run_master(daemon: Daemon, alone: bool = False) -> AsyncIterator[Master]:
    """`alone` says that the only slave is in this process, so no earlier master's lease can be left."""
    role = Master(daemon, alone)
    role.serve()
    try:
        with exported(role):
            async with (
                background(
                    role.follow_config(),
                    every(0.25, role.maintain),
                    every(0.25, role.election.consult),
                    every(0.5, role.list_slaves),
                    every(SAVE_SECONDS, role.ledger.keep),
                ),
                run_scratch(daemon, role.state, alone),
                learn_inputs(daemon, role.state),
            ):
                yield role
            await role.ledger.try_to_keep()
    finally:
        role.sizer.close()
        await role.replication.close()
