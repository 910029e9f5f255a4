"""Finds the API server and who we are to it, by kubectl's rules.

The client library sets up TLS and reads the older kinds of credential. It is given one context that is already
merged, because it lets the last file choose the context, and runs an exec plugin only once.
"""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

import yaml
from kubernetes.aio import client, config

from tierline.kube.errors import KubeError
from tierline.kube.exec_plugin import ExecPlugin, Issued
from tierline.kube.kinds import Manifest
from tierline.kube.source import Source

_OWN_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
_FILE_FIELDS = ("certificate-authority", "client-certificate", "client-key", "tokenFile")
_BEFORE_EXEC = ("token", "tokenFile", "username", "client-certificate", "client-certificate-data")


@dataclass(frozen=True)
class Credentials:
    headers: list[tuple[str, str]]
    tls: ssl.SSLContext
    # Set if they came from an exec plugin, which can be asked for others.
    issued: Issued | None = None


@dataclass
class Access:
    settings: Any
    # The context's, or the pod's own.
    namespace: str
    user: Manifest = field(default_factory=dict)
    plugin: ExecPlugin | None = None

    def __post_init__(self) -> None:
        # As in Go's client: many clusters' own certificates lack extensions that strict checking wants.
        self.settings.disable_strict_ssl_verification = True
        self._tls = self.new_tls()

    def new_tls(self) -> ssl.SSLContext:
        tls: ssl.SSLContext = client.rest.RESTClientObject(self.settings).ssl_context
        return tls

    async def credentials(self) -> Credentials:
        """Those that are good now."""
        headers = _impersonation(self.user)
        if self.plugin:
            issued = await self.plugin.current(self.new_tls)
            headers += [("Authorization", f"Bearer {issued.token}")] if issued.token else []
            return Credentials(headers, issued.tls or self._tls, issued)
        if file := self.user.get("tokenFile"):
            headers.append(("Authorization", f"Bearer {Path(file).read_text().strip()}"))
        else:
            found = (await self.settings.auth_settings()).values()
            headers += [(one["key"], one["value"]) for one in found if one["value"]]
        return Credentials(headers, self._tls)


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
        return Access(settings, _OWN_NAMESPACE.read_text())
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
    command = user.pop("exec", None)
    alone = {
        "clusters": [{"name": name, "cluster": cluster | {"server": cluster["server"]}}],
        "users": [{"name": name, "user": user}],
        "contexts": [{"name": name, "context": {"cluster": name, "user": name}}],
    }
    settings = client.Configuration()
    await config.load_kube_config_from_dict(alone, name, settings)
    plugin = ExecPlugin(command, cluster) if command and user.keys().isdisjoint(_BEFORE_EXEC) else None
    return Access(settings, context.get("namespace", "default"), user, plugin)


def _impersonation(user: Manifest) -> list[tuple[str, str]]:
    headers = [(header, user[name]) for name, header in (("as", "User"), ("as-uid", "Uid")) if name in user]
    headers += [("Group", group) for group in user.get("as-groups", [])]
    for name, values in user.get("as-user-extra", {}).items():
        headers += [(f"Extra-{quote(name, safe='')}", value) for value in values]
    return [(f"Impersonate-{header}", value) for header, value in headers]
