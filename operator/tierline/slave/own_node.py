"""Tells agents where this slave is, and takes those of other nodes over TLS."""

import asyncio
import socket
from collections.abc import Callable

from tierline.messages.own_node import S3_OVER_TLS, WHEREABOUTS, Whereabouts
from tierline.rpc.address import join_address, split_address
from tierline.rpc.calls import Empty
from tierline.runtime.daemon import Daemon


def welcome_agents(daemon: Daemon, listener: socket.socket, connection: Callable[[], asyncio.Protocol]) -> None:
    """`listener` is the S3 endpoint's, and `connection` serves one of its clients."""
    endpoint = join_address(split_address(daemon.address)[0], listener.getsockname()[1])

    async def whereabouts(_: Empty) -> Whereabouts:
        return Whereabouts(daemon.node, daemon.address, endpoint, daemon.server.ready, daemon.config.current.encryption)

    async def serve(sock: socket.socket) -> None:
        if listener.fileno() < 0:  # the endpoint is draining
            sock.close()
        else:
            await daemon.server.secure(sock, connection)

    daemon.server.on_call(WHEREABOUTS, whereabouts)
    daemon.server.on_stream(S3_OVER_TLS, serve)
