"""What a container will find when it starts, as far as its spec and the namespace can tell."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from tierline.api import names
from tierline.controller.pods.variables import AGENT_URL, ROLE_VARIABLES
from tierline.kube.kinds import Manifest

HOME_FILES = {"AWS_SHARED_CREDENTIALS_FILE": "/.aws/credentials", "AWS_CONFIG_FILE": "/.aws/config"}
_FILES = (*HOME_FILES, "AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE")
_CA_BUNDLES = ("AWS_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "SSL_CERT_FILE")
_IDENTITY = ("AWS_ACCESS_KEY_ID", "AWS_PROFILE", *ROLE_VARIABLES)
_REFERENCE = re.compile(r"\$\$|\$\(([^()]+)\)")
_URL = re.compile(r"\bs3[an]?://([-\w.]+)")
# Begins what stands for a value that cannot be known yet. No variable can hold it.
_UNKNOWN = "\0"
# Variables that refer to one another can double in length at each step.
_LONGEST = 4096

# The Secrets and ConfigMaps that a pod's variables come from, as `sources_of` names them. Some may not exist yet.
Sources = Mapping[tuple[str, str], Mapping[str, str]]


@dataclass(frozen=True)
class Environment:
    container: Manifest
    # Only those with a value. Some are secrets, so none may be quoted.
    variables: Mapping[str, str]

    @staticmethod
    def of(container: Manifest, sources: Sources) -> "Environment":
        found: dict[str, str] = {}
        for entry in container.get("envFrom") or []:
            for source, reference in _references(entry, "Ref"):
                if source in sources:
                    found |= {entry.get("prefix", "") + key: value for key, value in sources[source].items()}
                elif not reference.get("optional"):
                    found["AWS_ACCESS_KEY_ID"] = f"{_UNKNOWN}{source}"  # keys of ours would hide those that it brings
        for variable in container.get("env") or []:
            found[variable["name"]] = _value_of(variable, found, sources)
        return Environment(container, {name: value.strip() for name, value in found.items() if value.strip()})

    @property
    def name(self) -> str:
        return str(self.container["name"])

    @property
    def files(self) -> dict[str, str]:
        """By the variable that names each to the agent, the files that S3 clients read."""
        mounted = [mount["mountPath"].rstrip("/") for mount in self.container.get("volumeMounts") or []]
        mounted += [f"{folder}/{name}" for folder in mounted for name in ("credentials", "config")]
        paths = {variable: path for variable, end in HOME_FILES.items() for path in mounted if path.endswith(end)}
        paths |= {name: self.variables[name] for name in _FILES if name in self.variables}
        return paths | ({"AWS_CA_BUNDLE": bundle} if (bundle := self._first(*_CA_BUNDLES)) else {})

    def mount_of(self, path: str) -> Manifest | None:
        mounts = self.container.get("volumeMounts") or []
        around = (mount for mount in mounts if f"{path}/".startswith(mount["mountPath"].rstrip("/") + "/"))
        return max(around, key=lambda mount: len(mount["mountPath"]), default=None)

    @property
    def identity(self) -> dict[str, str]:
        """Equal for containers that S3 cannot tell apart, and empty for one with no credentials."""
        found = {name: self.variables[name] for name in _IDENTITY if name in self.variables}
        for name, path in self.files.items():
            if name in HOME_FILES:
                mount = self.mount_of(path) or {}
                found[name] = f"{mount.get('name')} {mount.get('subPath')} {path.rpartition('/')[2]}"
        return found

    @property
    def endpoint(self) -> str:
        """Empty for AWS, or for one in a profile."""
        given = (self.variables.get(name) for name in names.ENDPOINT_VARIABLES)
        return next((url for url in given if url and url != AGENT_URL), "")

    @property
    def endpoint_is_known(self) -> bool:
        in_profile = not self.endpoint and "AWS_CONFIG_FILE" in self.files
        return not (in_profile or any(_UNKNOWN in value for value in (self.endpoint, *self.identity.values())))

    @property
    def words(self) -> list[str]:
        """Where a job is told what to read."""
        return [*(self.container.get("command") or []), *(self.container.get("args") or []), *self.variables.values()]

    @property
    def buckets(self) -> set[str]:
        """Those that it is seen to use. Its code may name others."""
        given = {value.partition("/")[0] for name, value in self.variables.items() if "BUCKET" in name.upper()}
        return given.union(*map(_URL.findall, self.words))

    def _first(self, *variables: str) -> str:
        return next(filter(None, map(self.variables.get, variables)), "")


def sources_of(container: Manifest) -> set[tuple[str, str]]:
    """Those that may bear on S3: `secret` or `configMap`, and a name."""
    found = {source for entry in container.get("envFrom") or [] for source, _ in _references(entry, "Ref")}
    for variable in container.get("env") or []:
        if variable["name"].startswith(("AWS_", "S3_")) or variable["name"] in _CA_BUNDLES:
            found |= {source for source, _ in _references(variable.get("valueFrom") or {}, "KeyRef")}
    return found


def _references(holder: Manifest, suffix: str) -> Iterator[tuple[tuple[str, str], Manifest]]:
    for kind in ("secret", "configMap"):
        if reference := holder.get(kind + suffix):
            yield (kind, reference.get("name", "")), reference


def _value_of(variable: Manifest, earlier: Mapping[str, str], sources: Sources) -> str:
    if not (origin := variable.get("valueFrom")):
        text = variable.get("value", "")
        return _REFERENCE.sub(lambda found: earlier.get(found[1], found[0])[:_LONGEST] if found[1] else "$", text)
    for source, reference in _references(origin, "KeyRef"):
        if (value := sources.get(source, {}).get(reference.get("key", ""))) is not None:
            return value
        if reference.get("optional"):
            return earlier.get(variable["name"], "")
    return _UNKNOWN + json.dumps(origin, sort_keys=True)
