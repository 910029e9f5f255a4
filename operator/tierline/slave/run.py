"""The cache-slave role."""

import socket
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from tierline.messages.master import HAND_OVER, HAND_OVER_SECONDS, Renew
from tierline.runtime.daemon import Daemon, background
from tierline.runtime.heap import collect_by_the_clock, use_one_arena
from tierline.runtime.metrics import exported
from tierline.s3.server import serve_s3
from tierline.slave.agent_handlers import AgentHandlers
from tierline.slave.assembly import Slave
from tierline.slave.files.calls import FileCalls
from tierline.slave.metrics import Metrics
from tierline.slave.own_node import welcome_agents
from tierline.slave.pinned_names import PinnedNames
from tierline.slave.read.in_flight import USUAL_MEMORY
from tierline.slave.rpc_handlers import RpcHandlers
from tierline.slave.tiers.node_disk import NodeDisk
from tierline.store import StoreError


@asynccontextmanager
async def run_slave(
    daemon: Daemon,
    listener: socket.socket,
    tiers: Mapping[str, Path | None],
    node_disk: NodeDisk | None = None,
    small_blocks: Mapping[str, int] | None = None,
    transit_memory: int = USUAL_MEMORY,
) -> AsyncIterator[Slave]:
    """`tiers` gives this node's tiers their folders; a Memory tier has none.

    On the way out, requests under way finish first, still under the lease.
    """
    use_one_arena()
    slave = Slave(daemon, tiers, node_disk, transit_memory)
    for name, count in (small_blocks or {}).items():
        slave.tiers.named[name].small_blocks = count
    RpcHandlers(slave).register(daemon.server)
    AgentHandlers(slave, daemon.config).register(daemon.server)
    files = FileCalls(daemon, slave.backend)
    with exported(Metrics(slave)):
        async with (
            background(collect_by_the_clock()),
            slave.running(),
            serve_s3(
                PinnedNames(slave.backend), listener, lambda: daemon.server.ready, notes=slave.notes, files=files.answer
            ) as connection,
        ):
            welcome_agents(daemon, listener, connection)
            yield slave
            if any(name in tiers for name in daemon.config.current.growing):
                await _hand_over(daemon, slave)


async def _hand_over(daemon: Daemon, slave: Slave) -> None:
    await slave.tell_master()
    request = Renew(daemon.node, slave.lease.boot, daemon.address)
    with suppress(StoreError):  # the origin still has it all
        await daemon.client.call(daemon.config.current.master, HAND_OVER, request, HAND_OVER_SECONDS + 1)
