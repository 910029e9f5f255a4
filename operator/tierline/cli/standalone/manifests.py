"""Turns the YAML that a cluster would get into the daemons' configuration."""

import base64
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from tierline.api.dataset import DatasetSpec, S3Origin
from tierline.api.pool import BurstBufferPoolSpec
from tierline.api.replication import ReplicationPolicySpec
from tierline.api.resources import BurstBufferPool, CacheTier, Dataset, ReplicationPolicy, parse_resource, unwrap
from tierline.api.tier import CacheTierSpec
from tierline.cli.files import describe_invalid, read_documents
from tierline.messages.config import Credentials, DatasetConfig, Role
from tierline.origin.s3.sts import sts_endpoint
from tierline.origin.s3.tls import CA_FIELD, origin_ca
from tierline.secret_values import secret_value

_SUFFIXES = (".yaml", ".yml", ".json")
_TOKEN_FILE = "AWS_WEB_IDENTITY_TOKEN_FILE"
_SECRET_FIELDS = {"apiVersion", "kind", "metadata", "type", "immutable", "data", "stringData"}


@dataclass
class Manifests:
    tiers: dict[str, CacheTierSpec] = field(default_factory=dict)
    datasets: dict[str, DatasetConfig] = field(default_factory=dict)
    pools: dict[str, BurstBufferPoolSpec] = field(default_factory=dict)
    replication: dict[str, ReplicationPolicySpec] = field(default_factory=dict)


def yaml_files(paths: Iterable[Path]) -> list[Path]:
    """A folder stands for the manifests in it, as with kubectl."""
    return [
        file
        for path in paths
        for file in (sorted(p for p in path.iterdir() if p.suffix in _SUFFIXES) if path.is_dir() else [path])
    ]


def read_manifests(paths: Iterable[Path]) -> Manifests:
    found = Manifests()
    secrets: dict[str, dict[str, Any]] = {}
    datasets: list[tuple[Path, Dataset]] = []
    for path, name, document in _objects(paths):
        try:
            resource = parse_resource(document)
        except ValueError as error:
            problem = describe_invalid(error) if isinstance(error, ValidationError) else error
            raise ValueError(f"{path}: {document['kind']} {name}: {problem}") from error
        if isinstance(resource, CacheTier):
            found.tiers[name] = resource.spec
        elif isinstance(resource, BurstBufferPool):
            found.pools[name] = resource.spec
        elif isinstance(resource, ReplicationPolicy):
            found.replication[name] = resource.spec
        elif isinstance(resource, Dataset):
            datasets.append((path, resource))
        elif document["kind"] == "Secret":
            secrets[name] = document
    for path, dataset in datasets:
        try:
            _check_references(dataset.spec, found)
            found.datasets[dataset.name] = _with_origin(dataset.spec, path.parent, secrets)
        except ValueError as error:
            raise ValueError(f"{path}: Dataset {dataset.name}: {error}") from error
    if not (found.datasets or found.tiers):
        raise ValueError("the files hold no Dataset and no CacheTier, so there is nothing to serve")
    return found


def _objects(paths: Iterable[Path]) -> Iterable[tuple[Path, str, dict[str, Any]]]:
    seen: dict[tuple[str, str], dict[str, Any]] = {}
    for path in yaml_files(paths):
        documents = read_documents(path)
        try:
            objects = unwrap(documents)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        for document in objects:
            metadata = document.get("metadata")
            name = str(metadata.get("name") or "") if isinstance(metadata, dict) else ""
            if seen.setdefault((document["kind"], name), document) != document and name:
                raise ValueError(f"{path}: {document['kind']} {name} is given twice")
            yield path, name, document


def _check_references(spec: DatasetSpec, found: Manifests) -> None:
    references = [
        ("burstBufferPool", spec.burst_buffer_pool, "BurstBufferPool", found.pools.keys()),
        ("replicationPolicy", spec.replication_policy, "ReplicationPolicy", found.replication.keys()),
        *((f"warm[{n}].tier", warm.tier, "CacheTier", found.tiers.keys()) for n, warm in enumerate(spec.warm)),
    ]
    for where, name, kind, known in references:
        if name is not None and name not in known:
            raise ValueError(f"spec.{where}: the files hold no {kind} {name}")


def _with_origin(spec: DatasetSpec, folder: Path, secrets: dict[str, dict[str, Any]]) -> DatasetConfig:
    if spec.origin.path is not None:
        root = (folder / spec.origin.path).resolve()
        if not root.is_dir():
            raise ValueError(f"spec.origin.path: {root} is not a folder")
        return DatasetConfig(spec=spec, root=str(root))
    if spec.origin.s3 is None:
        raise ValueError("spec.origin.pvc: a claim needs a cluster; here, give its folder as spec.origin.path")
    name, role = spec.origin.s3.secret_name, _role(spec.origin.s3)
    if name is None:
        return DatasetConfig(spec=spec, role=role)
    if name not in secrets:
        raise ValueError(f"spec.origin.s3.secretName: the files hold no Secret {name}")
    try:
        credentials, ca = _from_secret(spec.origin.s3, secrets[name])
    except ValueError as error:
        raise ValueError(f"Secret {name}: {error}") from None
    return DatasetConfig(spec=spec, credentials=credentials, role=role, ca=ca)


def _role(s3: S3Origin) -> Role | None:
    if not s3.role_arn:
        return None
    if not (file := os.environ.get(_TOKEN_FILE)):
        raise ValueError(f"spec.origin.s3.roleArn: set {_TOKEN_FILE} to the file that holds the token to exchange")
    return Role(arn=s3.role_arn, endpoint=sts_endpoint(s3), token_file=file)


def _from_secret(s3: S3Origin, secret: dict[str, Any]) -> tuple[Credentials | None, str | None]:
    if unknown := secret.keys() - _SECRET_FIELDS:
        raise ValueError(f"{min(map(str, unknown))}: unknown field")
    plain, encoded = secret.get("stringData") or {}, secret.get("data") or {}
    if not (isinstance(plain, dict) and isinstance(encoded, dict)):
        raise ValueError("data and stringData must map names to values")

    def value(name: str) -> str:
        text = plain.get(name, encoded.get(name)) or ""
        if not isinstance(text, str):
            raise ValueError(f"{name} is not text; put it in quotes")
        try:
            return secret_value(
                text if name in plain else base64.b64decode("".join(text.split()), validate=True).decode()
            )
        except ValueError:
            raise ValueError(f"data.{name} is not base64; put a plain value under stringData") from None

    ca = origin_ca(s3, value(CA_FIELD))
    if s3.role_arn or s3.pod_identity:
        return None, ca
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        if not value(name):
            raise ValueError(f"it has no {name}")
    credentials = Credentials(
        access_key_id=value("AWS_ACCESS_KEY_ID"),
        secret_access_key=value("AWS_SECRET_ACCESS_KEY"),
        session_token=value("AWS_SESSION_TOKEN") or None,
    )
    return credentials, ca
