"""The pod's own credentials, from the first source that it has, in boto3's order. Never those of its node."""

import math
import ssl
from collections.abc import Callable
from typing import TYPE_CHECKING

from tierline.agent.environment import Environment
from tierline.credentials.renewal import Renewal
from tierline.s3.signer import Keys
from tierline.store.errors import AccessDenied, ServiceUnavailable

if TYPE_CHECKING:
    from tierline.credentials.providers import Grant, Sts

# Thousands of pods may be waiting for one STS.
_URGENT_PAUSE = 5.0
_INDIRECT = ("sso_session", "sso_start_url", "login_session", "credential_process")
_CONTAINER = ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI")
_FOR_PROVIDERS = (
    *_CONTAINER,
    *("AWS_CONTAINER_AUTHORIZATION_TOKEN", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
    *("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"),
    *("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"),
)

# Keys, and when they expire.
_Fetched = tuple[Keys, float]


class Credentials:
    """Making it asks nobody, and loads no botocore. With `may_run`, a profile may name a program."""

    def __init__(self, environment: Environment, may_run: bool = False) -> None:
        self._env, self._may_run = environment, may_run
        key_id, secret = environment.get("AWS_ACCESS_KEY_ID"), environment.get("AWS_SECRET_ACCESS_KEY")
        token = environment.get("AWS_SESSION_TOKEN", "AWS_SECURITY_TOKEN")
        self._static = Keys(key_id, secret, token) if key_id and secret else None
        source = None if self._static else self._choose()
        self._renewal = Renewal(source, _URGENT_PAUSE) if source else None

    @property
    def exist(self) -> bool:
        return bool(self._static or self._renewal)

    def current(self) -> Keys:
        if self._static:
            return self._static
        if not self._renewal:
            raise AccessDenied(
                "no Dataset serves this request, and the pod has no credentials to send it on with; give it keys or a"
                " role, add a Dataset, or, if it relies on its node's role, annotate it tierline.io/inject: none"
            )
        if attempt := self._renewal.awaited():
            attempt.result()
        return self._renewal.keys()

    def close(self) -> None:
        if self._renewal:
            self._renewal.stop()

    def _choose(self) -> Callable[[], _Fetched] | None:
        get, profile = self._env.get, self._env.profile()
        if "role_arn" in profile and "web_identity_token_file" not in profile:
            return self._from_profile
        if get("AWS_ROLE_ARN") and get("AWS_WEB_IDENTITY_TOKEN_FILE"):
            return self._from_web_identity
        if "aws_access_key_id" in profile and "role_arn" not in profile:
            return self._from_profiles_keys
        if not profile.keys().isdisjoint(("role_arn", *_INDIRECT)):
            return self._from_profile
        return self._from_container if get(*_CONTAINER) else None

    def _from_profiles_keys(self) -> _Fetched:
        try:
            found = self._env.profile()
            keys = Keys(found["aws_access_key_id"], found["aws_secret_access_key"], found.get("aws_session_token", ""))
        except KeyError as error:
            raise ServiceUnavailable(f"the AWS profile lacks {error}") from None
        except ValueError as error:
            raise ServiceUnavailable(str(error)) from None
        return keys, math.inf

    def _from_profile(self) -> _Fetched:
        from tierline.credentials.providers import from_profile

        name = self._env.get("AWS_PROFILE", "AWS_DEFAULT_PROFILE") or "default"
        return _fetched(from_profile(self._sts(), name, self._variables(), self._may_run))

    def _from_web_identity(self) -> _Fetched:
        from tierline.credentials.providers import from_web_identity, read_token

        get = self._env.get
        token, session = read_token(get("AWS_WEB_IDENTITY_TOKEN_FILE")), get("AWS_ROLE_SESSION_NAME")
        return _fetched(from_web_identity(self._sts(), get("AWS_ROLE_ARN"), token, session or "tierline-agent"))

    def _from_container(self) -> _Fetched:
        from tierline.credentials.providers import from_container

        return _fetched(from_container(self._variables()))

    def _variables(self) -> dict[str, str]:
        return {name: value for name in _FOR_PROVIDERS if (value := self._env.get(name))}

    def _sts(self) -> "Sts":
        from tierline.credentials.providers import Sts
        from tierline.credentials.transport import Transport

        env = self._env
        try:
            tls = ssl.create_default_context(cafile=env.get("AWS_CA_BUNDLE") or None)
        except OSError as error:
            raise ServiceUnavailable(f"the file in AWS_CA_BUNDLE cannot be used: {error.strerror}") from None
        return Sts(Transport(env.proxy_for, tls), env.get("AWS_ENDPOINT_URL_STS", "AWS_ENDPOINT_URL"), env.region)


def _fetched(grant: "Grant") -> _Fetched:
    return Keys(grant.id, grant.secret, grant.token), grant.expires
