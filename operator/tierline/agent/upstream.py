"""Where the job's requests would have gone without the agent: the pod's own endpoint, or else AWS."""

import re
from functools import lru_cache

from tierline.agent.credentials import Credentials
from tierline.agent.environment import Environment
from tierline.agent.messages import Request, Response
from tierline.agent.signing import send_signed
from tierline.api.origin_names import normal_endpoint
from tierline.messages.agent import Tally

# A bucket's name means the same at all of these, within one partition.
_AWS = re.compile(r"https?://([-\w.]+\.)?s3([-.][-\w.]+)?\.amazonaws\.com(\.cn)?").fullmatch
_REGION = re.compile(rb"[-a-z0-9]{1,63}").fullmatch


class Upstream:
    def __init__(self, environment: Environment) -> None:
        self.tally = Tally()
        self._env = environment
        self._credentials = Credentials(environment)
        self._client = lru_cache(maxsize=64)(environment.client)
        self._region_of = lru_cache(maxsize=1024)(self._ask_region)
        if environment.s3_endpoint:
            self._client(environment.s3_endpoint)  # so that a malformed one is reported at the start

    @property
    def has_identity(self) -> bool:
        return self._credentials.exist

    def is_at(self, endpoint: str) -> bool:
        own = normal_endpoint(self._env.s3_endpoint or self._env.aws_endpoint("s3", self._env.region))
        ours, theirs = _AWS(own), _AWS(endpoint)
        return ours[3] == theirs[3] if ours and theirs else own == endpoint

    def send(self, request: Request) -> Response:
        self.tally.upstream += 1
        keys = self._credentials.current() if request.signed else None
        region = request.region or self._env.region
        if not (endpoint := self._env.s3_endpoint):
            if request.bucket:
                region = self._region_of(request.bucket) or region
            endpoint = self._env.aws_endpoint("s3", region)
        return send_signed(self._client(endpoint), request, keys, region)

    def _ask_region(self, bucket: str) -> str | None:
        """Beforehand, since a write cannot follow a redirect. AWS tells anyone, in a refusal too."""
        home = self._client(self._env.aws_endpoint("s3", self._env.region))
        reply = send_signed(home, Request(b"HEAD", bucket), None, "")
        reply.close()
        if region := _REGION(reply.headers.get(b"x-amz-bucket-region", b"")):
            return region[0].decode()
        if reply.status >= 500:
            reply.checked()
        return None
