"""botocore's providers, each as one blocking exchange that gives a `Grant` or raises a `StoreError`.

Its default chain is never built, since that ends at the node's own role. Its schedule is not used either: that renews
within a request, and fails requests ten minutes before the keys expire.
"""

import logging
import math
import os
import re
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from botocore import credentials as aws
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from botocore.loaders import create_loader
from botocore.parsers import ResponseParserError
from botocore.session import Session
from botocore.utils import ContainerMetadataFetcher, parse_timestamp
from urllib3.exceptions import HTTPError

from tierline.credentials.redaction import redacted
from tierline.credentials.transport import Transport
from tierline.store import StoreError
from tierline.store.errors import AccessDenied, ServiceUnavailable

# It logs whole requests and replies, and each failure that we report anyway.
logging.getLogger("botocore").setLevel(logging.ERROR)

_PASSING = ("IDPCommunicationError", "Throttling", "RequestLimitExceeded")
_loader = cache(create_loader)


@dataclass(frozen=True, repr=False)
class Grant:
    id: str
    secret: str
    token: str
    expires: float


class Sts(NamedTuple):
    transport: Transport
    # Empty for AWS's in that region.
    endpoint: str
    region: str = "us-east-1"


def read_token(file: str) -> str:
    """Read anew each time, since the kubelet replaces it."""
    try:
        token = Path(file).read_text(errors="replace").strip()
    except OSError as error:
        raise ServiceUnavailable(f"the identity token {file} cannot be read: {error.strerror}") from None
    if not (token and _fits_a_header(token)):
        raise ServiceUnavailable(f"{file} holds no identity token")
    return token


def from_web_identity(sts: Sts, role_arn: str, token: str, session_name: str = "") -> Grant:
    issuer = f"the STS at {sts.endpoint}" if sts.endpoint else "AWS's STS"
    name = session_name or re.sub(r"[^-A-Za-z0-9.]", "-", f"tierline-{socket.gethostname()}")[:64]
    with _worded(issuer, f"does not grant {role_arn}", sts.transport):
        found = aws.AssumeRoleWithWebIdentityCredentialFetcher(
            _Session(sts, {}).create_client, lambda: token, role_arn, {"RoleSessionName": name}
        ).fetch_credentials()
        return _grant(issuer, found["access_key"], found["secret_key"], found["token"], found["expiry_time"])


def from_container(variables: Mapping[str, str]) -> Grant:
    """As with EKS Pod Identity. botocore sends the token in plain text only to this host and to AWS's agents."""
    issuer, transport = "the container credentials endpoint", Transport()
    file = variables.get("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE")
    token = read_token(file) if file else variables.get("AWS_CONTAINER_AUTHORIZATION_TOKEN", "").strip()
    transport.tokens.append(token)
    fetcher = ContainerMetadataFetcher(transport, sleep=lambda _: None)
    fetcher.RETRY_ATTEMPTS = 1
    relative = variables.get(aws.ContainerProvider.ENV_VAR)
    url = fetcher.full_url(relative) if relative else variables[aws.ContainerProvider.ENV_VAR_FULL]
    with _worded(issuer, "gives no credentials", transport):
        found = fetcher.retrieve_full_uri(url, {"Authorization": token} if token else None)
        keys = found["AccessKeyId"], found["SecretAccessKey"], found.get("Token")
        return _grant(issuer, *keys, found.get("Expiration"))


def from_profile(sts: Sts, name: str, variables: Mapping[str, str], may_run: bool) -> Grant:
    """A role, SSO or a login, or if it `may_run` programs, a `credential_process`."""
    issuer, session = f"the AWS profile {name}", _Session(sts, variables, name)
    sources = [aws.EnvProvider(variables), _ContainerSource(variables), _NoInstanceRole()]
    with _worded(issuer, "gives no credentials", sts.transport):
        builder = (aws.ProfileProviderBuilder if may_run else _NoPrograms)(session, cache={})
        role = aws.AssumeRoleProvider(
            lambda: session.full_config,
            session.create_client,
            {},
            name,
            prompter=_no_prompt,
            credential_sourcer=aws.CanonicalNameCredentialSourcer(sources),
            profile_provider_builder=builder,
        )
        found = aws.CredentialResolver([role, *builder.providers(name, disable_env_vars=True)]).load_credentials()
        keys = found.get_frozen_credentials()
        # botocore has no public name for it.
        return _grant(issuer, keys.access_key, keys.secret_key, keys.token, getattr(found, "_expiry_time", None))


class _Session(Session):  # type: ignore[misc]
    """It reads only the files that `variables` name, and its clients find no credentials by themselves."""

    def __init__(self, sts: Sts, variables: Mapping[str, str], profile: str | None = None) -> None:
        fixed = {
            "profile": profile,
            "config_file": variables.get("AWS_CONFIG_FILE", os.devnull),
            "credentials_file": variables.get("AWS_SHARED_CREDENTIALS_FILE", os.devnull),
        }
        super().__init__({name: (None, None, value, None) for name, value in fixed.items()})
        self.register_component("credential_provider", aws.CredentialResolver([]))
        self.register_component("data_loader", _loader())
        self.register("before-send", sts.transport.send)
        self._sts = sts

    def create_client(self, service_name: str, config: Any = None, **options: Any) -> Any:
        # The mode `auto` would ask the node's metadata service for its region.
        ours = Config(defaults_mode="legacy", retries={"total_max_attempts": 1}, parameter_validation=False)
        if service_name == "sts":
            options["region_name"] = self._sts.region
            if self._sts.endpoint:
                options["endpoint_url"] = self._sts.endpoint
                ours = ours.merge(Config(use_fips_endpoint=False, use_dualstack_endpoint=False))
        return super().create_client(service_name, config=config.merge(ours) if config else ours, **options)


class _ContainerSource:
    CANONICAL_NAME = aws.ContainerProvider.CANONICAL_NAME

    def __init__(self, variables: Mapping[str, str]) -> None:
        self._variables = variables

    def load(self) -> Any:
        if self._variables.keys().isdisjoint((aws.ContainerProvider.ENV_VAR, aws.ContainerProvider.ENV_VAR_FULL)):
            return None
        grant = from_container(self._variables)
        return aws.Credentials(grant.id, grant.secret, grant.token or None)


class _NoInstanceRole:
    CANONICAL_NAME = aws.InstanceMetadataProvider.CANONICAL_NAME

    def load(self) -> None:
        raise AccessDenied(
            "the AWS profile's credential_source is the node's role, which Tierline never asks for;"
            " use another source, or annotate the pod tierline.io/inject: none"
        )


class _NoPrograms(aws.ProfileProviderBuilder):  # type: ignore[misc]
    """The program is in the job's image. And a job that could name one of the agent's would get the agent's key."""

    def providers(self, profile_name: str, disable_env_vars: bool = False) -> list[Any]:
        found = super().providers(profile_name, disable_env_vars)
        return [
            aws.ProcessProvider(profile_name, lambda: self._session.full_config, popen=_no_program)
            if isinstance(one, aws.ProcessProvider)
            else one
            for one in found
        ]


def _no_program(*_: object, **__: object) -> None:
    raise AccessDenied(
        "the agent does not run the AWS profile's credential_process;"
        " give the pod keys or a role, or annotate it tierline.io/inject: none"
    )


def _no_prompt(_: str) -> None:
    raise AccessDenied(
        'the AWS profile needs an MFA code; first run: eval "$(aws configure export-credentials --format env)"'
    )


@contextmanager
def _worded(issuer: str, refuses: str, transport: Transport) -> Iterator[None]:
    def refusal(code: str, text: str) -> StoreError:
        lasting = transport.status in (400, 401, 403) and code not in _PASSING
        why = redacted(": ".join(filter(None, (code, text))) or f"HTTP {transport.status}", transport.tokens)
        return (AccessDenied if lasting else ServiceUnavailable)(f"{issuer} {refuses} ({why})")

    try:
        yield
    except ClientError as error:
        fields = error.response.get("Error", {})
        raise refusal(fields.get("Code") or "", fields.get("Message") or "") from None
    except (HTTPError, OSError) as error:
        raise ServiceUnavailable(f"{issuer} cannot be reached: {redacted(str(error), transport.tokens)}") from None
    except (BotoCoreError, ValueError, RuntimeError) as error:
        raise refusal("", str(error)) from None
    except (ResponseParserError, LookupError, TypeError, AttributeError):  # their text may quote the reply
        raise refusal("", "its reply holds no credentials" if transport.status == 200 else "") from None


def _grant(issuer: str, key_id: str, secret: str, token: str | None, expiry: str | datetime | None) -> Grant:
    if not (key_id and secret and all(map(_fits_a_header, (key_id, secret, token or "")))):
        raise ServiceUnavailable(f"the reply of {issuer} holds no credentials")
    if expiry is None:
        return Grant(key_id, secret, token or "", math.inf)
    end = parse_timestamp(expiry) if isinstance(expiry, str) else expiry
    expires = end.replace(tzinfo=end.tzinfo or UTC).timestamp()
    if expires <= time.time():
        raise ServiceUnavailable(f"the credentials from {issuer} expired at {end}; check both clocks")
    return Grant(key_id, secret, token or "", expires)


def _fits_a_header(value: object) -> bool:
    return isinstance(value, str) and value.isascii() and value.isprintable()
