"""What `tierline serve ORIGIN` runs in place of YAML: one Dataset, and tiers that suit the machine."""

import asyncio
import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tierline.agent.credentials import Credentials as CredentialChain
from tierline.agent.environment import Environment
from tierline.api.dataset import DatasetSpec
from tierline.api.names import SCRATCH_BUCKET
from tierline.api.tier import CacheTierSpec
from tierline.cli.standalone.manifests import Manifests
from tierline.messages.config import Credentials, DatasetConfig, LiveConfig
from tierline.origin import open_origin
from tierline.runtime.daemon import every
from tierline.store import StoreError

_MIB, _GIB = 2**20, 2**30
_MOST_MEMORY, _MOST_DISK, _LEAST_DISK = 4 * _GIB, 50 * _GIB, 256 * _MIB


@dataclass(frozen=True)
class Choices:
    """None leaves it to the machine."""

    name: str | None = None
    read_only: bool = False
    memory: int | None = None
    disk: int | None = None


class OneOrigin:
    def __init__(self, origin: str, choices: Choices) -> None:
        self._choices = choices
        self._chain: CredentialChain | None = None
        access = "ReadOnly" if choices.read_only else "ReadWrite"
        if scheme := re.match(r"(\w+)://", origin):
            if scheme[1] not in ("s3", "s3a"):
                raise ValueError(
                    f"{origin} is neither a folder nor s3://BUCKET/PREFIX; set AWS_ENDPOINT_URL for a server"
                )
            bucket, _, prefix = origin.removeprefix(scheme[0]).partition("/")
            self._dataset = self._on_s3(bucket, prefix, access)
            folder = prefix.strip("/").rpartition("/")[2] or bucket
            self.name = choices.name or _name_for(folder, taken=bucket if prefix else "")
            self.url = f"s3://{bucket}/{prefix}".removesuffix("/") + "/"
        else:
            root = Path(origin).resolve()
            if not root.is_dir():
                hint = "; for YAML, use -f" if root.exists() else ""
                raise ValueError(f"{origin} is not a folder{hint}")
            access = access if os.access(root, os.W_OK) else "ReadOnly"
            spec = DatasetSpec.model_validate({"origin": {"path": str(root)}, "access": access})
            self._dataset = DatasetConfig(spec=spec, root=str(root))
            self.name = choices.name or _name_for(root.name)
            self.url = f"s3://{self.name}/"
        if self.name != _name_for(self.name):
            raise ValueError(f"--name {self.name} cannot be a bucket's name; try {_name_for(self.name)}")

    async def load(self, state: Path) -> Manifests:
        if any(state.glob("pools/*")):
            raise ValueError(f"{state} has a burst buffer's journals, which need their YAML; give another --state")
        try:
            dataset = await self._with_keys()
        except StoreError as error:
            raise ValueError(f"cannot serve {self.url}: {error}") from error
        origin = open_origin(dataset)
        try:
            await origin.check()
        except StoreError as error:
            unsigned = "; no AWS credentials were found" if dataset.spec.origin.s3 and not self._chain else ""
            raise ValueError(f"cannot serve {self.url}: {error}{unsigned}") from error
        finally:
            await origin.close()
        return Manifests(_tiers(self._choices, state), {self.name: dataset})

    async def follow(self, config: LiveConfig) -> None:
        async def renew_keys() -> None:
            config.set(config.current.model_copy(update={"datasets": {self.name: await self._with_keys()}}))

        if self._chain:
            await every(10, renew_keys)

    def _on_s3(self, bucket: str, prefix: str, access: str) -> DatasetConfig:
        files = {"AWS_CONFIG_FILE": "config", "AWS_SHARED_CREDENTIALS_FILE": "credentials"}
        env = Environment({name: str(Path.home() / ".aws" / file) for name, file in files.items()} | dict(os.environ))
        endpoint, chain = env.s3_endpoint or env.aws_endpoint("s3", env.region), CredentialChain(env, may_run=True)
        if endpoint == env.get("TIERLINE_ENDPOINT"):
            raise ValueError("this shell's AWS variables point at Tierline itself; use one that has the origin's")
        self._chain = chain if chain.exist else None
        s3: dict[str, Any] = {"endpoint": endpoint, "bucket": bucket, "prefix": prefix, "region": env.region}
        s3 |= {"secretName": "environment"} if chain.exist else {"anonymous": True}
        if endpoint.startswith("https:") and (proxy := env.proxy_for(endpoint)):
            s3["proxy"] = proxy
        access = access if chain.exist else "ReadOnly"
        ca = Path(bundle).read_text() if (bundle := env.get("AWS_CA_BUNDLE")) else None
        return DatasetConfig(spec=DatasetSpec.model_validate({"origin": {"s3": s3}, "access": access}), ca=ca)

    async def _with_keys(self) -> DatasetConfig:
        if not self._chain:
            return self._dataset
        key_id, secret, token = await asyncio.to_thread(self._chain.current)
        keys = Credentials(access_key_id=key_id, secret_access_key=secret, session_token=token or None)
        return self._dataset.model_copy(update={"credentials": keys})


def _name_for(text: str, taken: str = "") -> str:
    """A Dataset that had its own bucket's name would put its prefix before the origin's URLs."""
    name = re.sub("[^a-z0-9]+", "-", text.lower())[:58].strip("-")
    return f"{name}-data".lstrip("-") if len(name) < 3 or name in (taken, SCRATCH_BUCKET) else name


def _tiers(choices: Choices, state: Path) -> dict[str, CacheTierSpec]:
    memory, disk = choices.memory, choices.disk
    if memory is None:
        memory = min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 8, _MOST_MEMORY) // _MIB * _MIB
    if disk is None:
        usage = shutil.disk_usage(state)
        disk = min(usage.total // 10, usage.free // 2, _MOST_DISK) // _LEAST_DISK * _LEAST_DISK
    tiers = {"memory": CacheTierSpec(medium="Memory", capacity=memory)} if memory else {}
    return tiers | ({"disk": CacheTierSpec(medium="SSD", capacity=disk)} if disk else {})
