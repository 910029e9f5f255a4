"""Connections to a pod's port through its kubelet, as `kubectl port-forward` makes them, but with no local port."""

import asyncio
import socket
from contextlib import suppress
from typing import Any

import aiohttp
from aiohttp.client_proto import ResponseHandler

from tierline.kube.client import Kube, KubeError
from tierline.kube.conditions import condition
from tierline.kube.kinds import POD, SERVICE
from tierline.runtime.daemon import background

# Each message begins with its channel's number, and each channel with two bytes that repeat the port.
_PROTOCOL = "v4.channel.k8s.io"
_DATA = b"\0"
_OPENING = 2


class NotForwarded(Exception):
    """The API server answered, but gave no connection. Nothing has been sent to the pod."""

    def __init__(self, status: int) -> None:
        super().__init__(status)
        self.status = status


class PortForwardConnector(aiohttp.BaseConnector):
    """A URL's host is `NAME.pods`, or `NAME.services` for a ready pod of that Service."""

    def __init__(self, kube: Kube, namespace: str) -> None:
        super().__init__(limit=0)
        self._kube, self._namespace = kube, namespace
        self._relays: set[asyncio.Task[None]] = set()

    async def hang_up(self) -> None:
        for relay in self._relays:
            relay.cancel()
        await asyncio.gather(*self._relays, return_exceptions=True)

    async def _create_connection(self, req: aiohttp.ClientRequest, traces: Any, timeout: Any) -> ResponseHandler:
        name, _, plural = (req.url.host or "").rpartition(".")
        try:
            pod = name if plural == POD.plural else await self._ready_pod(name)
            path = f"{POD.path(self._namespace, pod)}/portforward?ports={req.url.port}"
            stream = await self._kube.transport.websocket(path, _PROTOCOL)
        except (KubeError, aiohttp.WSServerHandshakeError) as error:
            if not error.status:
                raise aiohttp.ClientConnectionError(str(error)) from error
            raise NotForwarded(error.status) from error
        near, far = socket.socketpair()
        relay = asyncio.create_task(_relay(stream, far))
        self._relays.add(relay)
        relay.add_done_callback(self._relays.discard)
        secure: dict[str, Any] = {"ssl": req.ssl, "server_hostname": ""}
        return (await asyncio.get_running_loop().create_connection(self._factory, sock=near, **secure))[1]

    async def _ready_pod(self, name: str) -> str:
        service = await self._kube.request("GET", SERVICE.path(self._namespace, name))
        selector = ",".join(f"{label}={value}" for label, value in service["spec"].get("selector", {}).items())
        for pod in await self._kube.find(POD, self._namespace, selector) if selector else []:
            if condition(pod, "Ready").get("status") == "True" and "deletionTimestamp" not in pod["metadata"]:
                return str(pod["metadata"]["name"])
        raise aiohttp.ClientConnectionError("it has no ready pod")


async def _relay(stream: aiohttp.ClientWebSocketResponse, end: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    end.setblocking(False)

    async def inward() -> None:
        skip = _OPENING
        async for message in stream:
            if message.type is aiohttp.WSMsgType.BINARY and message.data[:1] == _DATA:
                data = message.data[1:]
                await loop.sock_sendall(end, data[skip:])
                skip = max(0, skip - len(data))
        end.shutdown(socket.SHUT_RDWR)

    with end, suppress(OSError, aiohttp.ClientError):
        async with stream, background(inward()):
            while data := await loop.sock_recv(end, 2**16):
                await stream.send_bytes(_DATA + data)
