"""Requests to the API server, each with the credentials of the moment, by whatever proxy is set."""

import base64
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, TypeVar

import aiohttp
from yarl import URL

from tierline.kube.kubeconfig import Access
from tierline.kube.proxies import SOCKS, SocksConnector, proxy_for
from tierline.rpc.keep_alive import KeepAliveResponse

T = TypeVar("T")

_CONNECTIONS = 100


class Transport:
    def __init__(self, access: Access) -> None:
        self.access: Access = access
        settings = access.login.settings
        self.host: str = settings.host.rstrip("/")
        proxy = proxy_for(URL(self.host), settings.proxy)
        socks = proxy is not None and proxy.scheme in SOCKS
        self._fixed: dict[str, Any] = {"server_hostname": settings.tls_server_name}
        if proxy and proxy.user and not socks:
            login = base64.b64encode(f"{proxy.user}:{proxy.password or ''}".encode()).decode()
            self._fixed["proxy_headers"] = {"Proxy-Authorization": f"Basic {login}"}
        self._session = aiohttp.ClientSession(
            connector=SocksConnector(proxy, _CONNECTIONS) if proxy and socks else None,
            # An error would quote the URL, password and all.
            proxy=proxy.with_user(None) if proxy and not socks else None,
            headers={"User-Agent": "tierline"},
            # One line of a watch is a whole object.
            read_bufsize=2**21,
            response_class=KeepAliveResponse,
        )

    async def aclose(self) -> None:
        await self._session.close()

    async def send(
        self, verb: str, path: str, headers: Mapping[str, str], data: object, limits: aiohttp.ClientTimeout
    ) -> aiohttp.ClientResponse:
        return await self._authenticated(
            lambda **how: self._session.request(verb, self.host + path, data=data, timeout=limits, **how), headers
        )

    async def websocket(self, path: str, protocol: str) -> aiohttp.ClientWebSocketResponse:
        # Closing waits this long for the other side, which may be on a dead node.
        limits = aiohttp.ClientWSTimeout(ws_close=0.2)
        stream: aiohttp.ClientWebSocketResponse = await self._authenticated(
            lambda **how: self._session.ws_connect(self.host + path, protocols=[protocol], timeout=limits, **how), {}
        )
        return stream

    async def _authenticated(
        self, attempt: Callable[..., Awaitable[T]], headers: Mapping[str, str], last: bool = False
    ) -> T:
        """A request that got 401 had no effect, so it is sent once more if a plugin can issue new credentials."""
        login, identity = await self.access.credentials()
        how: dict[str, Any] = {"headers": [*headers.items(), *identity], "ssl": login.tls}
        renewable = self.access.renew and not last
        try:
            reply = await attempt(**how, **self._fixed)
            if not (renewable and isinstance(reply, aiohttp.ClientResponse) and reply.status == 401):
                return reply
            reply.close()
        except aiohttp.WSServerHandshakeError as error:
            if not (renewable and error.status == 401):
                raise
        login.expires = 0
        return await self._authenticated(attempt, headers, last=True)
