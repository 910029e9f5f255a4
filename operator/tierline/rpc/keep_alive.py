"""Keeps one request's `sock_read` timeout from failing the next request on its connection.

aiohttp 3.14 starts that timer again when a slow reader lets a paused connection go on, even if this ends the reply and
frees the connection. The timer then runs out in the pool, or under the next request.
"""

import aiohttp
from aiohttp.connector import Connection


class KeepAliveResponse(aiohttp.ClientResponse):
    """The `response_class` for a session that uses its connections again."""

    async def start(self, connection: Connection) -> aiohttp.ClientResponse:
        protocol = connection.protocol

        def end_timeout() -> None:
            if protocol is not None:  # an empty one is false
                protocol.read_timeout = None

        connection.add_callback(end_timeout)
        return await super().start(connection)
