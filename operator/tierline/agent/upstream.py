"""Where the job's requests would have gone without the agent: the pod's own endpoint, or else AWS."""

import re
import ssl
from functools import lru_cache

from tierline.agent.addresses import Address, aws_host, by_host, has_host_name
from tierline.agent.client import Unreachable
from tierline.agent.credentials import Credentials
from tierline.agent.environment import Environment
from tierline.agent.messages import Request, Response
from tierline.agent.meter import Meter
from tierline.agent.signing import send_signed
from tierline.api.names import INJECT
from tierline.api.origin_names import same_server
from tierline.messages.agent import Tally
from tierline.s3.signer import Keys

_REGION = re.compile(rb"[-a-z0-9]{1,63}").fullmatch
# How Alibaba, Tencent, Huawei, CoreWeave and Volcengine refuse a bucket in the path.
_wants_hosts = re.compile(
    rb"<Code>(SecondLevelDomainForbidden|PathStyleDomainForbidden|VirtualHostDomainRequired"
    rb"|PathStyleRequestNotAllowed|InvalidPathAccess)<"
).search
_OTHER_KEYS = (
    "Tierline's agent signed this with the pod's own credentials;"
    f" a job that brings others needs the annotation {INJECT}: none"
)
_UNKNOWN_CA = (
    "Tierline's agent cannot see certificates in the job's image;"
    f" mount them from a volume and set AWS_CA_BUNDLE in the pod's spec, or annotate the pod {INJECT}: none"
)


class Upstream:
    def __init__(self, environment: Environment) -> None:
        self.tally = Tally()
        self.meter = Meter()
        self._env = environment
        self._credentials = Credentials(environment)
        self._client = lru_cache(maxsize=64)(environment.client)
        self._region_of = lru_cache(maxsize=1024)(self._ask_region)
        self._variant = environment.is_on("use_fips_endpoint"), environment.is_on("use_dualstack_endpoint")
        # Whether the pod's own endpoint takes a bucket only in the host's name. None until it has been tried.
        self._virtual = None if has_host_name(environment.s3_endpoint) else False
        if environment.s3_endpoint:
            self._client(environment.s3_endpoint)  # so that a malformed one is reported at the start

    @property
    def has_identity(self) -> bool:
        return self._credentials.exist

    def close(self) -> None:
        self._credentials.close()

    def is_at(self, endpoint: str, namespace: str) -> bool:
        return same_server(self._env.s3_endpoint or self._aws_address("", self._env.region).url, endpoint, namespace)

    def send(self, request: Request) -> Response:
        self.tally.upstream += 1
        return self.meter.measure(request, self._send)

    def _send(self, request: Request) -> Response:
        keys = self._credentials.current() if request.signed else None
        try:
            address, region = self._find(request, keys)
            response = send_signed(self._client(address.url), request, keys, region, address.service, address.virtual)
        except Unreachable as error:
            if isinstance(error.__cause__, ssl.SSLCertVerificationError | FileNotFoundError):
                raise Unreachable(f"{error} ({_UNKNOWN_CA})") from error
            raise
        if response.status == 403 and keys and request.key_id not in ("", keys.id):
            return response.explained(_OTHER_KEYS)
        return response

    def _find(self, request: Request, keys: Keys | None) -> tuple[Address, str]:
        """Beforehand, since a write cannot be sent again to another address."""
        endpoint, bucket, region = self._env.s3_endpoint, request.bucket, request.region or self._env.region
        if not endpoint:
            region = (bucket and self._region_of(bucket)) or region
            return self._aws_address(bucket, region), region
        if self._virtual is None and bucket:
            trial = send_signed(self._client(endpoint), Request(b"GET", bucket, "", {"max-keys": "0"}), keys, region)
            if trial.status >= 500:
                trial.checked()
            self._virtual = bool(_wants_hosts(trial.read()))
        return by_host(endpoint, bucket) if self._virtual else Address(endpoint), region

    def _aws_address(self, bucket: str, region: str) -> Address:
        host, service = aws_host(bucket, *self._variant)
        return by_host(self._env.aws_endpoint(host, region), bucket, service)

    def _ask_region(self, bucket: str) -> str | None:
        """AWS tells anyone, in a refusal too. A directory bucket answers only in its own."""
        url, virtual, service = self._aws_address(bucket, self._env.region)
        if service != "s3":
            return None
        reply = send_signed(self._client(url), Request(b"HEAD", bucket), None, "", virtual=virtual)
        reply.close()
        if region := _REGION(reply.headers.get(b"x-amz-bucket-region", b"")):
            return region[0].decode()
        if reply.status >= 500:
            reply.checked()
        return None
