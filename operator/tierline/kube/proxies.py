"""The proxy between us and the API server: which one, and how aiohttp goes through SOCKS."""

import asyncio
import ipaddress
import os
from contextlib import suppress
from typing import Any

import aiohttp
from aiohttp.client_proto import ResponseHandler
from python_socks import ProxyError, ProxyType
from python_socks.async_.asyncio import Proxy
from yarl import URL

SOCKS = ("socks5", "socks5h")


def proxy_for(server: URL, configured: str | None) -> URL | None:
    """The kubeconfig's `proxy-url`, or else the environment's, read as Go reads it."""
    if not configured and not _is_exempt(server):
        configured = _variable(f"{server.scheme}_proxy")
    if not configured:
        return None
    proxy = URL(configured if "://" in configured else f"http://{configured}")
    if proxy.scheme not in ("http", "https", *SOCKS) or not proxy.host:
        raise ValueError(f"a proxy must be http://, https:// or socks5:// and a host, not {proxy.scheme}://")
    return proxy


def _variable(name: str) -> str:
    return os.environ.get(name.upper()) or os.environ.get(name, "")


def _is_exempt(server: URL) -> bool:
    host = server.host or ""
    for entry in ["localhost", "127.0.0.0/8", "::1", *_variable("no_proxy").lower().split(",")]:
        entry = entry.strip().removesuffix(f":{server.port}")
        with suppress(ValueError):
            if ipaddress.ip_address(host) in ipaddress.ip_network(entry.strip("[]"), strict=False):
                return True
        if entry in ("*", host) or (entry and host.endswith("." + entry.lstrip("*."))):
            return True
    return False


class SocksConnector(aiohttp.BaseConnector):
    """aiohttp-socks has such a connector, but it ignores `tls-server-name`."""

    def __init__(self, proxy: URL, limit: int) -> None:
        super().__init__(limit=limit)
        self._proxy = proxy

    async def _create_connection(self, req: aiohttp.ClientRequest, traces: Any, timeout: Any) -> ResponseHandler:
        loop, host = asyncio.get_running_loop(), req.url.raw_host or ""
        at = self._proxy
        # The proxy looks up the server's name, which may mean nothing on this side.
        proxy = Proxy(ProxyType.SOCKS5, at.host or "", at.port or 1080, at.user, at.password, rdns=True)
        try:
            tunnel = await proxy.connect(host, req.url.port or 0, timeout.sock_connect)
            secure: dict[str, Any] = {"ssl": req.ssl, "server_hostname": req.server_hostname or host}
            return (await loop.create_connection(self._factory, sock=tunnel, **(secure if req.is_ssl() else {})))[1]
        except (OSError, ProxyError) as error:
            raise aiohttp.ClientConnectionError(f"through the proxy at {self._proxy.host}: {error}") from error
