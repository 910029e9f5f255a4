"""Reaching a namespace's daemons: from a pod by their Service, or from a kubeconfig through the API server."""

import base64
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass

import aiohttp

from tierline.api import names
from tierline.kube.client import Kube, KubeError, connect
from tierline.kube.kinds import POD, SECRET, SERVICE, Manifest, Resources
from tierline.kube.port_forward import NotForwarded, PortForwardConnector
from tierline.kube.source import DEFAULT_SOURCE, Source
from tierline.rpc.client import RpcClient
from tierline.secret_values import secret_value


def service_address(service: str, namespace: str, port: int = names.RPC_PORT) -> str:
    """Valid inside the cluster only."""
    return f"{service}.{namespace}.svc:{port}"


def secret_text(secret: Manifest | None, field: str) -> str:
    """Empty if it is not there."""
    encoded = ((secret or {}).get("data") or {}).get(field, "")
    return secret_value(base64.b64decode(encoded).decode(errors="replace"))


async def read_key(kube: Kube, namespace: str) -> str:
    if key := secret_text(await kube.get(SECRET, namespace, names.KEY_SECRET), names.KEY_FIELD):
        return key
    raise KubeError(404, f"Tierline is not running in the namespace {namespace}; apply a CacheTier, or pass -n")


class _OutsideClient(RpcClient):
    """An address is `pods/NAME` or `services/NAME`.

    A port-forward comes first, since every control plane can reach the kubelets, while a firewall that keeps it from
    the pods just stays silent. The API server's proxy serves those who are refused one.
    """

    def __init__(self, key: str, kube: Kube, namespace: str) -> None:
        self._connector = PortForwardConnector(kube, namespace)
        super().__init__(key, self._connector)
        self._transport, self._namespace, self._may_forward = kube.transport, namespace, True

    async def __aexit__(self, *_: object) -> None:
        await super().__aexit__()
        await self._connector.hang_up()

    async def _send(
        self, address: str, path: str, headers: Mapping[str, str], data: object, limits: aiohttp.ClientTimeout
    ) -> aiohttp.ClientResponse:
        plural, name = address.split("/")
        # Connecting takes several round trips from here, and logging in must not count at all.
        limits = aiohttp.ClientTimeout(total=limits.total, sock_read=limits.sock_read)
        await self._transport.access.credentials()
        if self._may_forward:
            try:
                return await super()._send(f"{name}.{plural}:{names.RPC_PORT}", path, headers, data, limits)
            except NotForwarded as refusal:
                self._may_forward = refusal.status != 403
        target = f"{(POD if plural == POD.plural else SERVICE).path(self._namespace)}/https:{name}:{names.RPC_PORT}"
        return await self._transport.send("POST", f"{target}/proxy{path}", headers, data, limits)


@dataclass(frozen=True)
class Daemons:
    """Addresses to give to `rpc`, which signs with the namespace's key."""

    kube: Resources
    namespace: str
    rpc: RpcClient

    @property
    def master(self) -> str:
        return self._service(names.MASTER_SERVICE)

    @property
    def prefetcher(self) -> str:
        return self._service(names.PREFETCHER_SERVICE)

    @property
    def any_slave(self) -> str:
        return self._service(names.ENDPOINT_SERVICE)

    def pod(self, name: str) -> str:
        return f"{POD.plural}/{name}"

    def _service(self, name: str) -> str:
        return f"{SERVICE.plural}/{name}"


@asynccontextmanager
async def proxy_to(kube: Kube, namespace: str) -> AsyncIterator[Daemons]:
    async with _OutsideClient(await read_key(kube, namespace), kube, namespace) as rpc:
        yield Daemons(kube, namespace, rpc)


@asynccontextmanager
async def reach(namespace: str | None, source: Source = DEFAULT_SOURCE) -> AsyncIterator[Daemons]:
    """For a command: the namespace given, or that of the kubeconfig's context."""
    async with connect(source) as kube, proxy_to(kube, namespace or kube.namespace) as daemons:
        yield daemons
