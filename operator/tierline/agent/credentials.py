"""The pod's own credentials: keys, a web identity, a profile's keys or container credentials, in the SDKs' order.

A node's instance role is never asked for. awscrt is not used: Python has its web-identity provider only as part of
the default chain, which ends at that role.
"""

import json
import logging
import math
import threading
import time
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from urllib.parse import urlencode, urlsplit

from tierline.agent.client import Client
from tierline.agent.environment import Environment
from tierline.blocking_http.connection import header_lines
from tierline.blocking_http.signer import Keys
from tierline.s3.xml_documents import parse
from tierline.store import StoreError
from tierline.store.errors import AccessDenied, ServiceUnavailable

log = logging.getLogger(__name__)

_TIMEOUT = 10
# After a failure the source is left alone for a while, which doubles up to the second of these.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 5.0
_REREAD_SECONDS = 60

# Keys, and when they expire.
_Grant = tuple[Keys, float]


class Credentials:
    def __init__(self, environment: Environment) -> None:
        self._env = environment
        self._source = self._choose()
        self._keys, self._expires, self._renew_at = Keys("", ""), 0.0, 0.0
        self._pause = _FIRST_PAUSE
        # The kind and the text of the last attempt's failure, which requests get until the next.
        self._failure: tuple[type[StoreError], str] | None = None
        self._lock = threading.Lock()

    @property
    def exist(self) -> bool:
        return self._source is not None

    def current(self) -> Keys:
        if not self._source:
            raise AccessDenied(
                "no Dataset serves this request, and the agent has no credentials of the pod's to send it on with;"
                " give them to its first container, or add a Dataset"
            )
        # While the old keys last, one request renews them and the others go on.
        if time.time() >= self._renew_at and self._lock.acquire(blocking=time.time() >= self._expires):
            try:
                if time.time() >= self._renew_at:
                    self._renew(self._source)
            finally:
                self._lock.release()
        if (failure := self._failure) and time.time() >= self._expires:
            raise failure[0](failure[1])
        return self._keys

    def _renew(self, source: Callable[[], _Grant]) -> None:
        try:
            self._keys, self._expires = source()
        except (StoreError, OSError, ValueError, KeyError, TypeError) as error:
            message = f"the pod's credentials cannot be had: {error}"
            log.warning("%s", message)
            refused = isinstance(error, StoreError) and error.status in (400, 401, 403)
            self._failure = AccessDenied if refused else ServiceUnavailable, message
            self._renew_at, self._pause = time.time() + self._pause, min(2 * self._pause, _LONGEST_PAUSE)
        else:
            left = self._expires - time.time()
            self._failure, self._pause = None, _FIRST_PAUSE
            self._renew_at = time.time() + (_REREAD_SECONDS if left == math.inf else max(left / 2, _FIRST_PAUSE))

    def _choose(self) -> Callable[[], _Grant] | None:
        get = self._env.get
        if get("AWS_ACCESS_KEY_ID") and get("AWS_SECRET_ACCESS_KEY"):
            token = get("AWS_SESSION_TOKEN", "AWS_SECURITY_TOKEN")
            return lambda: (Keys(get("AWS_ACCESS_KEY_ID"), get("AWS_SECRET_ACCESS_KEY"), token), math.inf)
        if get("AWS_ROLE_ARN") and get("AWS_WEB_IDENTITY_TOKEN_FILE"):
            return self._from_web_identity
        if "aws_access_key_id" in self._env.profile():
            return self._from_profile
        return self._from_container if get("AWS_CONTAINER_CREDENTIALS_FULL_URI") else None

    def _from_profile(self) -> _Grant:
        found = self._env.profile()
        keys = Keys(found["aws_access_key_id"], found["aws_secret_access_key"], found.get("aws_session_token", ""))
        return keys, math.inf

    def _from_web_identity(self) -> _Grant:
        env = self._env
        form = {
            "Action": "AssumeRoleWithWebIdentity",
            "Version": "2011-06-15",
            "RoleArn": env.get("AWS_ROLE_ARN"),
            "RoleSessionName": env.get("AWS_ROLE_SESSION_NAME") or "tierline-agent",
            "WebIdentityToken": Path(env.get("AWS_WEB_IDENTITY_TOKEN_FILE")).read_text().strip(),
        }
        sts = env.client(env.get("AWS_ENDPOINT_URL_STS", "AWS_ENDPOINT_URL") or env.aws_endpoint("sts", env.region))
        body = urlencode(form).encode()
        headers = {b"content-type": b"application/x-www-form-urlencoded", b"connection": b"close"}
        reply = sts.request(b"POST", sts.base + b"/", header_lines(headers), body, len(body), timeout=_TIMEOUT)
        found = {field.tag: field.text or "" for field in parse(reply.checked().read()).iterfind(".//Credentials/*")}
        return Keys(found["AccessKeyId"], found["SecretAccessKey"], found["SessionToken"]), _expiry(found)

    def _from_container(self) -> _Grant:
        url, token = urlsplit(self._env.get("AWS_CONTAINER_CREDENTIALS_FULL_URI")), ""
        if file := self._env.get("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"):
            token = Path(file).read_text().strip()
        headers = {b"connection": b"close"}
        if token := token or self._env.get("AWS_CONTAINER_AUTHORIZATION_TOKEN"):
            headers[b"authorization"] = token.encode()
        target = (url.path or "/") + (f"?{url.query}" if url.query else "")
        reply = Client(url.geturl()).request(b"GET", target.encode(), header_lines(headers), timeout=_TIMEOUT)
        found = json.loads(reply.checked().read())
        return Keys(found["AccessKeyId"], found["SecretAccessKey"], found.get("Token", "")), _expiry(found)


def _expiry(found: dict[str, str]) -> float:
    return datetime.fromisoformat(found["Expiration"]).timestamp() if "Expiration" in found else math.inf
