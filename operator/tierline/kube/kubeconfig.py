"""Finds the API server and who we are to it, by kubectl's rules.

The client library reads the credentials, runs exec plugins and sets up TLS. It is given one context that is already
merged, because it lets the last file choose the context, and refuses a file that is empty or in UTF-16.
"""

import asyncio
import base64
import math
import os
import ssl
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import yaml
from kubernetes.aio import client, config
from kubernetes.config import ConfigException
from kubernetes.config.exec_provider import ExecProvider
from kubernetes.config.kube_config import ConfigNode

from tierline.kube.clock import seconds_of
from tierline.kube.errors import KubeError
from tierline.kube.kinds import Manifest
from tierline.kube.source import Source

_OWN_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
_FILE_FIELDS = ("certificate-authority", "client-certificate", "client-key", "tokenFile")
_BEFORE_EXEC = ("token", "tokenFile", "username", "client-certificate", "client-certificate-data")


@dataclass
class Login:
    """The library's settings for one user. Each has its own TLS context, and with that its own connections."""

    settings: Any
    expires: float = math.inf

    def __post_init__(self) -> None:
        # As in Go's client: many clusters' own certificates lack extensions that strict checking wants.
        self.settings.disable_strict_ssl_verification = True
        self.tls: ssl.SSLContext = client.rest.RESTClientObject(self.settings).ssl_context


@dataclass
class Access:
    login: Login
    # The context's, or the pod's own.
    namespace: str
    user: Manifest = field(default_factory=dict)
    # Gives a new login, where the user has an exec plugin.
    renew: Callable[[], Awaitable[Login]] | None = None
    _turn: asyncio.Lock = field(default_factory=asyncio.Lock)

    async def credentials(self) -> tuple[Login, list[tuple[str, str]]]:
        """Those that are good now, and their headers."""
        async with self._turn:
            if self.renew and time.time() >= self.login.expires:
                self.login = await self.renew()
            login, headers = self.login, _impersonation(self.user)
        if file := self.user.get("tokenFile"):
            return login, [*headers, ("Authorization", f"Bearer {Path(file).read_text().strip()}")]
        found = (await login.settings.auth_settings()).values()
        return login, headers + [(one["key"], one["value"]) for one in found if one["value"]]


def has_cluster() -> bool:
    return bool(os.environ.get("KUBECONFIG") or _files(Source())[0]) or _OWN_NAMESPACE.exists()


def _files(source: Source) -> tuple[list[Path], Path | str]:
    """The kubeconfigs that exist, and where they were looked for."""
    listed = os.environ.get("KUBECONFIG") or os.path.expanduser("~/.kube/config")
    named = [source.kubeconfig] if source.kubeconfig else [Path(one) for one in listed.split(os.pathsep) if one]
    return [one for one in named if one.exists()], source.kubeconfig or listed


async def load_access(source: Source) -> Access:
    """By the kubeconfig, or in a pod that has none by its service account."""
    files, shown = _files(source)
    try:
        if files:
            return await _from_context(_merge(files), source.context)
        if source != Source() or not _OWN_NAMESPACE.exists():
            raise KubeError(0, f"there is no kubeconfig at {shown}; set KUBECONFIG, or pass --kubeconfig")
        settings = client.Configuration()
        config.load_incluster_config(settings)
        return Access(Login(settings), _OWN_NAMESPACE.read_text())
    except KeyError as error:
        raise KubeError(0, f"cannot use the kubeconfig {shown}: it lacks {error}") from error
    except (config.ConfigException, yaml.YAMLError, ssl.SSLError, ValueError, TypeError, AttributeError) as error:
        raise KubeError(0, f"cannot use the kubeconfig {shown}: {error}") from error


def _merge(files: list[Path]) -> Manifest:
    """The first file to set a thing wins, and a path is relative to the file that has it."""
    merged: Manifest = {"current-context": "", "cluster": {}, "context": {}, "user": {}}
    for file in files:
        document = yaml.safe_load(file.read_bytes()) or {}  # PowerShell saves UTF-16
        merged["current-context"] = merged["current-context"] or document.get("current-context")
        for kind in ("cluster", "context", "user"):
            for entry in document.get(f"{kind}s") or []:
                merged[kind].setdefault(entry["name"], _anchored(entry.get(kind) or {}, file.absolute().parent))
    return merged


def _anchored(entry: Manifest, folder: Path) -> Manifest:
    entry = {name: str(folder / value) if name in _FILE_FIELDS else value for name, value in entry.items() if value}
    if "exec" in entry and os.sep in entry["exec"]["command"]:
        entry["exec"]["command"] = str(folder / entry["exec"]["command"])
    return entry


async def _from_context(merged: Manifest, name: str | None) -> Access:
    if not (name := name or merged["current-context"]):
        raise ValueError("it has no current context; pass --context")
    if name not in merged["context"]:
        raise ValueError(f"it has no context {name!r}, only {', '.join(merged['context']) or 'none'}")
    context = merged["context"][name]
    cluster, user = merged["cluster"][context["cluster"]], dict(merged["user"].get(context.get("user"), {}))
    plugin, namespace = user.pop("exec", None), context.get("namespace", "default")
    if plugin and user.keys().isdisjoint(_BEFORE_EXEC):
        return Access(await _login(cluster, {}, 0), namespace, user, partial(_by_plugin, cluster, plugin))
    return Access(await _login(cluster, user), namespace, user)


async def _login(cluster: Manifest, user: Manifest, expires: float = math.inf) -> Login:
    alone = {
        "clusters": [{"name": "it", "cluster": cluster | {"server": cluster["server"]}}],
        "users": [{"name": "it", "user": user}],
        "contexts": [{"name": "it", "context": {"cluster": "it", "user": "it"}}],
    }
    settings = client.Configuration()
    await config.load_kube_config_from_dict(alone, "it", settings)
    return Login(settings, expires)


async def _by_plugin(cluster: Manifest, plugin: Manifest) -> Login:
    """Left to `load_kube_config`, a failure would only be logged, and requests would go with no credentials."""
    named, told = f"the kubeconfig's credential plugin {plugin['command']}", dict(cluster)
    if file := told.pop("certificate-authority", None):
        told.setdefault("certificate-authority-data", _base64(Path(file).read_bytes()))
    try:
        status = await asyncio.to_thread(
            ExecProvider(ConfigNode("exec", plugin), None, ConfigNode("cluster", told)).run
        )
        user = {"token": status["token"]} if status.get("token") else {}
        if status.get("clientCertificateData") or not user:
            for ours, theirs in (("client-certificate", "clientCertificate"), ("client-key", "clientKey")):
                user[f"{ours}-data"] = _base64(status[f"{theirs}Data"].encode())
        end = status.get("expirationTimestamp")
        return await _login(cluster, user, seconds_of(end) if end else math.inf)
    except ConfigException as error:
        raise KubeError(401, f"{named} failed: {str(error).removeprefix('exec: ')}") from error
    except (ValueError, KeyError, TypeError, AttributeError, ssl.SSLError) as error:
        # Its output may hold a secret, so it is not quoted.
        raise KubeError(401, f"{named} printed no ExecCredential of {plugin['apiVersion']}") from error
    except OSError as error:
        hint = plugin.get("installHint") or ""
        raise KubeError(401, f"{named} cannot be run: {error.strerror}. {hint}".strip()) from error


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _impersonation(user: Manifest) -> list[tuple[str, str]]:
    headers = [(header, user[name]) for name, header in (("as", "User"), ("as-uid", "Uid")) if name in user]
    headers += [("Group", group) for group in user.get("as-groups", [])]
    for name, values in user.get("as-user-extra", {}).items():
        headers += [(f"Extra-{quote(name, safe='')}", value) for value in values]
    return [(f"Impersonate-{header}", value) for header, value in headers]
