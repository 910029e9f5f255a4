"""Exchanges a web identity token for a role's credentials.

Whoever writes a Dataset chooses its proxy and its `ca.crt`, and with both could read what is sent. So a token is
never sent through the one while the other is trusted.
"""

import base64
import json
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tierline.api.dataset import S3Origin as S3Spec
from tierline.api.origin_names import normal_endpoint
from tierline.messages.config import Role
from tierline.origin.s3.tls import context_trusting
from tierline.store.errors import AccessDenied

if TYPE_CHECKING:
    from tierline.credentials.providers import Grant

AWS_AUDIENCE = "sts.amazonaws.com"
# Only a region may stand in the middle: sts.s3.amazonaws.com is somebody's bucket.
_AT_AWS = re.compile(r"https://sts(-fips)?(\.[a-z]{2}(-[a-z]+)+-[0-9]+)?\.amazonaws\.com(\.cn)?")


def sts_endpoint(spec: S3Spec) -> str:
    if spec.sts_endpoint:
        return normal_endpoint(spec.sts_endpoint)
    endpoint = f"https://sts.{spec.region}.amazonaws.com{'.cn' if spec.region.startswith('cn-') else ''}"
    if not _AT_AWS.fullmatch(endpoint):
        raise ValueError(f"{spec.region} is no region of AWS, so roleArn needs stsEndpoint")
    return endpoint


def audience_of(endpoint: str) -> str:
    """A token names the one service that it is sent to, which thus cannot use it anywhere else."""
    return AWS_AUDIENCE if _AT_AWS.fullmatch(endpoint) else endpoint


@dataclass(frozen=True)
class WebIdentity:
    role: Role
    ca: str | None
    proxy: str | None

    @staticmethod
    def of(role: Role, ca: str | None, proxy: str | None) -> "WebIdentity":
        ca = None if audience_of(role.endpoint) == AWS_AUDIENCE else ca
        return WebIdentity(role, ca, proxy if role.endpoint.startswith("https:") and not ca else None)

    def fetch(self) -> "Grant":
        from tierline.credentials.providers import Sts, from_web_identity, read_token
        from tierline.credentials.transport import Transport

        token = read_token(self.role.token_file)
        _check_audience(token, self.role)
        # Not the context that is shared with the event loop, since urllib3 changes the one that it is given.
        tls = context_trusting.__wrapped__(self.ca) if self.ca else None
        transport = Transport(lambda _: self.proxy, tls)
        return from_web_identity(Sts(transport, self.role.endpoint), self.role.arn, token)


def _check_audience(token: str, role: Role) -> None:
    """Under `tierline serve` the file is the user's choice, and may have been meant for another service."""
    try:
        claim = json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["aud"]
    except (IndexError, KeyError, TypeError, ValueError):  # OAuth's tokens may be opaque
        return
    for audience in map(str, claim if isinstance(claim, list) else [claim]):
        foreign = audience == AWS_AUDIENCE or "kubernetes.default.svc" in audience
        if foreign and audience != audience_of(role.endpoint):
            raise AccessDenied(f"the token in {role.token_file} is for {audience}, and is not sent to {role.endpoint}")
