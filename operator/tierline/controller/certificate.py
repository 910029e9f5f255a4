"""The webhook's certificate, for a release that has no other source of one.

Every replica does the same, with no leader, since none is ready before it has a certificate. The first to create the
Secret wins, and the Secret then decides what each serves and what the API server trusts.
"""

import asyncio
import base64
import logging
import subprocess
import tempfile
import time
from pathlib import Path

from tierline.api import names
from tierline.kube import kinds
from tierline.kube.client import Kube, KubeError
from tierline.kube.clock import seconds_of
from tierline.kube.daemon_proxy import secret_text
from tierline.kube.kinds import Manifest

log = logging.getLogger(__name__)

POLL_SECONDS = 3
# For this long after a replacement the old authority is trusted too, while the replicas change over.
OVERLAP_SECONDS = 60
_FILES = ("tls.crt", "tls.key")


class WebhookCertificate:
    def __init__(self, kube: Kube, secret: str, folder: Path) -> None:
        self._kube, self._name, self._folder = kube, secret, folder

    async def wait(self) -> None:
        """On a first install the registration, or the right to read it, may be a moment behind."""
        while True:
            try:
                return await self.sync()
            except KubeError as error:
                log.info("waiting for the webhook's certificate: %s", error)
                await asyncio.sleep(1)

    async def sync(self) -> None:
        registration = await self._kube.request("GET", kinds.WEBHOOKS.path(None, names.WEBHOOK))
        secret = await self._kube.get(kinds.SECRET, self._kube.namespace, self._name)
        secret = secret or await self._create(registration)
        if not all(secret_text(secret, field) for field in ("ca.crt", *_FILES)):
            raise KubeError(
                422, f"the Secret {self._name} lacks ca.crt, tls.crt or tls.key; delete it to get a new one"
            )
        # Trusted first, and served after.
        await self._register(registration, secret)
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in _FILES:
            file, content = self._folder / name, base64.b64decode(secret["data"][name])
            if not file.exists() or file.read_bytes() != content:
                file.write_bytes(content)

    async def _create(self, registration: Manifest) -> Manifest:
        service = registration["webhooks"][0]["clientConfig"]["service"]
        certificate, key = await asyncio.to_thread(_self_signed, f"{service['name']}.{service['namespace']}.svc")
        owner = {"apiVersion": kinds.WEBHOOKS.api_version, "kind": kinds.WEBHOOKS.name, "name": names.WEBHOOK}
        meta = {
            "name": self._name,
            "namespace": self._kube.namespace,
            # So that it goes with the release.
            "ownerReferences": [owner | {"uid": registration["metadata"]["uid"]}],
        }
        data = {"ca.crt": _encode(certificate), "tls.crt": _encode(certificate), "tls.key": _encode(key)}
        secret = {"apiVersion": "v1", "kind": "Secret", "metadata": meta, "type": "kubernetes.io/tls", "data": data}
        try:
            return await self._kube.create(secret)
        except KubeError as error:
            if error.status != 409:
                raise
            return await self._kube.request("GET", kinds.SECRET.path(self._kube.namespace, self._name))

    async def _register(self, registration: Manifest, secret: Manifest) -> None:
        authority = base64.b64decode(secret["data"]["ca.crt"])
        trusted = base64.b64decode(registration["webhooks"][0]["clientConfig"].get("caBundle", ""))
        wanted = authority
        if trusted and time.time() < seconds_of(secret["metadata"]["creationTimestamp"]) + OVERLAP_SECONDS:
            wanted = trusted if authority in trusted else authority + b"\n" + trusted
        if wanted != trusted:
            # The version keeps a replica that read an older Secret from undoing another's write.
            patch = [
                {
                    "op": "test",
                    "path": "/metadata/resourceVersion",
                    "value": registration["metadata"]["resourceVersion"],
                },
                {"op": "add", "path": "/webhooks/0/clientConfig/caBundle", "value": _encode(wanted)},
            ]
            await self._kube.patch(kinds.WEBHOOKS, None, names.WEBHOOK, patch)


def _encode(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _self_signed(host: str) -> tuple[bytes, bytes]:
    """A certificate for ten years that is its own authority, and its key."""
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 3650 -out crt -keyout key"
    subject = ["-subj", "/CN=tierline-webhook", "-addext", f"subjectAltName=DNS:{host}"]
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run([*command.split(), *subject], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise OSError(f"openssl made no certificate: {done.stderr}")
        return Path(folder, "crt").read_bytes(), Path(folder, "key").read_bytes()
