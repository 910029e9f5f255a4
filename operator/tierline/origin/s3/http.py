"""Signed HTTP requests to one S3 bucket.

Keys travel exactly as they are written, which S3 libraries that treat them as paths do not allow. Only the
Dataset's own credentials and proxy are used, never the environment's, and no redirect is followed.

`change` sends a request exactly once, and says whether it was done, refused, or may still land. A second attempt
from here would hide from the caller that the first is still on its way, free to undo whatever is written next.
"""

import asyncio
import random
import time
from collections.abc import AsyncIterable, AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from functools import lru_cache, partial
from typing import NamedTuple
from urllib.parse import quote

import aiohttp
from yarl import URL

from tierline.blocking_http.threaded import ThreadedPool, ThreadedReply
from tierline.credentials.redaction import redacted
from tierline.messages.config import Credentials, DatasetConfig
from tierline.origin.base import GRACE_SECONDS, Gate, open_gate
from tierline.origin.s3.failures import STALE_CREDENTIALS, Refusal, origin_error, secrets_of, why_unreachable
from tierline.origin.s3.pod_identity import PodIdentity
from tierline.origin.s3.renewal import Issuer, Renewing
from tierline.origin.s3.sts import WebIdentity
from tierline.origin.s3.tls import context_trusting, trusting
from tierline.rpc.keep_alive import KeepAliveResponse
from tierline.s3 import sigv4
from tierline.s3.replies import parse_error
from tierline.s3.signer import Keys, Signer
from tierline.store import Body, Chunk, StoreError
from tierline.store.errors import InvalidArgument, OutcomeUnknown, ServiceUnavailable, SlowDown

ATTEMPTS = 4
_RETRY_SECONDS = 5
_SILENCE = 30
# Only `connect` covers a proxy's answer to CONNECT.
_TIMEOUT = aiohttp.ClientTimeout(connect=_SILENCE, sock_connect=3, sock_read=_SILENCE)
# Some servers say nothing while they copy, or join the parts of an upload.
_COMPLETION_TIMEOUT = aiohttp.ClientTimeout(connect=_SILENCE, sock_connect=3, sock_read=600)
_IDLE_SECONDS = 10
_READ_BUFFER = 64 * 1024
_MAX_DOCUMENT = 32 * 1024 * 1024
_ALWAYS_SENT = {"accept-encoding": "identity", "user-agent": "tierline"}
_PAYLOAD_HASH = "x-amz-content-sha256"
_NO_CREDENTIALS = "the origin has no credentials: give secretName, roleArn, podIdentity or anonymous: true"
_signer = lru_cache(maxsize=1024)(Signer)


Response = aiohttp.ClientResponse | ThreadedReply


class Answer(NamedTuple):
    headers: Mapping[str, str]
    body: bytes


class Query(NamedTuple):
    """What to ask. `key` is the whole key at the origin, or empty for the bucket."""

    method: str
    key: str = ""
    parameters: Mapping[str, str] = {}
    headers: Mapping[str, str] = {}
    # A GET whose body is so large that a thread is to receive it.
    threaded: bool = False

    @property
    def reads_object(self) -> bool:
        return self.method in ("GET", "HEAD") and bool(self.key) and self.parameters.keys() <= {"versionId"}

    @property
    def is_slow(self) -> bool:
        return self.method == "POST" or "x-amz-copy-source" in self.headers


class SignedClient:
    def __init__(self, dataset: DatasetConfig) -> None:
        self._renewing: Renewing | None = None
        self._last_keys: Credentials | None = None
        self.reconfigure(dataset)
        if not (self.spec.anonymous or dataset.has_access):
            raise ServiceUnavailable(_NO_CREDENTIALS)
        self._session: aiohttp.ClientSession | None = None
        self._closed = False
        self._in_use = 0
        try:
            self._endpoint = URL(self.spec.endpoint)
        except ValueError as error:
            raise ServiceUnavailable(f"the origin's endpoint is not a URL: {error}") from error
        if self._endpoint.scheme not in ("http", "https") or not self._endpoint.host or self._endpoint.user:
            raise ServiceUnavailable("the origin's endpoint must be http://HOST or https://HOST")
        # Google unpacks a gzip-encoded object unless gzip is accepted. Others may then pack a plain one.
        self._unpacks = self._endpoint.host.endswith(".googleapis.com")

    def reconfigure(self, dataset: DatasetConfig) -> None:
        """Temporary credentials are kept for as long as they would be asked for in the same way."""
        assert dataset.spec.origin.s3
        self.spec, self._static, self._ca = dataset.spec.origin.s3, dataset.credentials, dataset.ca
        self._pool: ThreadedPool | None = None
        issuer: Issuer | None = PodIdentity() if self.spec.pod_identity else None
        if dataset.role:
            issuer = WebIdentity.of(dataset.role, dataset.ca, self.spec.proxy)
        if self._renewing and self._renewing.issuer != issuer:
            self._renewing.stop()
            self._renewing = None
        if issuer and not self._renewing:
            self._renewing = Renewing(issuer)

    async def close(self) -> None:
        """Requests under way run to their end."""
        self._closed = True
        if self._renewing:
            self._renewing.stop()
        if self._session and not self._in_use:
            session, self._session = self._session, None
            await session.close()

    async def ask(self, query: Query) -> Answer:
        """For what may safely happen twice. It gets over a brief fault, and leaves a longer one to the caller."""
        deadline = time.monotonic() + _RETRY_SECONDS
        for failures in range(1, ATTEMPTS):
            try:
                return await self._exchange(query)
            except (ServiceUnavailable, SlowDown):
                if time.monotonic() > deadline:
                    raise
                await back_off(failures)
        return await self._exchange(query)

    async def change(self, query: Query, body: bytes | Body = b"", gate: Gate = open_gate) -> Answer:
        """A streamed body needs its content-length in `query`. `OutcomeUnknown` comes only after the grace."""
        if isinstance(body, bytes):
            await gate()  # so that the origin is not kept waiting for a small request
            known = {"content-length": str(len(body)), _PAYLOAD_HASH: sigv4.sha256_hex(body).decode()}
            query = query._replace(headers={**query.headers, **known})
        outgoing = _Outgoing(body, int(query.headers["content-length"]), gate)
        try:
            async with outgoing.watchdog:
                return await self._exchange(query, outgoing)
        except TimeoutError:
            failure: StoreError = ServiceUnavailable("the origin stopped answering")
        except ServiceUnavailable as error:
            failure = error
        # Even a 5xx leaves it open: it may come from a proxy that has given up waiting.
        if outgoing.may_land:
            await asyncio.sleep(GRACE_SECONDS)
            raise OutcomeUnknown(f"{failure}; the write may or may not have been carried out") from None
        raise outgoing.failure or failure from None

    @asynccontextmanager
    async def open(self, query: Query, body: "_Outgoing | None" = None) -> AsyncIterator[Response]:
        """A successful reply. Any failure, also while its body is read, is raised as a `StoreError`."""
        keys = await self._keys()
        self._in_use += 1
        try:
            async with await self._request(query, keys, body) as response:
                if response.status >= 300:
                    raise await self._failure(query, keys, response)
                yield response
        except (aiohttp.ClientError, OSError) as error:
            cause = redacted(why_unreachable(error), secrets_of(keys))
            raise ServiceUnavailable(f"the origin cannot be reached: {cause}") from None
        finally:
            self._in_use -= 1
            if self._closed:
                await self.close()

    async def _exchange(self, query: Query, body: "_Outgoing | None" = None) -> Answer:
        async with self.open(query, body) as response:
            text = await _read_all(response)
            if parse_error(response.status, text):  # a copy or a completion, after its 200
                refusal = Refusal.parse(response.status, text, secrets_of(self._last_keys))
                raise origin_error(refusal, response.headers, self.spec, query.key)
            return Answer(response.headers, text)

    async def _keys(self) -> Credentials | None:
        if self.spec.anonymous:
            return None
        self._last_keys = await self._renewing.current() if self._renewing else self._static
        if not self._last_keys:
            raise ServiceUnavailable(_NO_CREDENTIALS)
        return self._last_keys

    async def _request(self, query: Query, keys: Credentials | None, body: "_Outgoing | None" = None) -> Response:
        url, headers = self._signed(query, keys)
        if packed := self._unpacks and query.reads_object:
            headers["accept-encoding"] = "gzip"
        response = await (self._get(url, headers) if query.threaded else self._send(query, url, headers, body))
        if query.reads_object and not packed and response.headers.get("x-goog-stored-content-encoding") == "gzip":
            response.close()
            self._unpacks = True
            return await self._request(query, keys)
        return response

    async def _get(self, url: URL, headers: dict[str, str]) -> Response:
        if not self._pool:
            trust = partial(context_trusting, self._ca)
            self._pool = ThreadedPool(str(url.origin()), _IDLE_SECONDS, self.spec.proxy or "", trust)
        lines = "".join(f"{name}: {value}\r\n" for name, value in (_ALWAYS_SENT | headers).items() if name != "host")
        if not lines.count("\r") == lines.count("\n") == len(_ALWAYS_SENT | headers) - 1:
            raise InvalidArgument("a header cannot have a line break")
        request = self._pool.head(b"GET", url.raw_path_qs.encode(), lines.encode(errors="surrogateescape"))
        return await self._pool.ask(request, _SILENCE)

    async def _send(self, query: Query, url: URL, headers: dict[str, str], body: "_Outgoing | None") -> Response:
        return await self._connected().request(
            query.method,
            url,
            headers=headers,
            data=body,
            allow_redirects=False,
            proxy=self.spec.proxy,
            ssl=trusting(self._ca),
            timeout=_COMPLETION_TIMEOUT if body and query.is_slow else _TIMEOUT,
            middlewares=(body.send_once,) if body else (),
        )

    async def _failure(self, query: Query, keys: Credentials | None, response: Response) -> StoreError:
        status, text = response.status, await _read_all(response)
        if query.method == "HEAD" and status in (400, 403):  # it has no body to give the cause in
            async with await self._request(Query("GET", query.key, headers={"range": "bytes=0-0"}), keys) as again:
                if again.status in (400, 403):
                    text = await _read_all(again)
        refusal = Refusal.parse(status, text, secrets_of(keys))
        if refusal.code in STALE_CREDENTIALS and keys and self._renewing and await self._renewing.replace(keys):
            return SlowDown(f"the origin's credentials had lapsed ({refusal.code}) and are renewed; send it again")
        return origin_error(refusal, response.headers, self.spec, query.key)

    def _connected(self) -> aiohttp.ClientSession:
        if not self._session:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_IDLE_SECONDS),
                cookie_jar=aiohttp.DummyCookieJar(),
                headers=_ALWAYS_SENT,
                skip_auto_headers=["Content-Type"],
                auto_decompress=False,
                read_bufsize=_READ_BUFFER,
                response_class=KeepAliveResponse,
            )
        return self._session

    def _signed(self, query: Query, keys: Credentials | None) -> tuple[URL, dict[str, str]]:
        host, path = self._endpoint.host_port_subcomponent or "", self._endpoint.raw_path.rstrip("/")
        if self.spec.virtual_hosted:
            host, path = f"{self.spec.bucket}.{host}", f"{path}/{quote(query.key)}"
        else:
            path += f"/{quote(self.spec.bucket, safe='')}" + (f"/{quote(query.key)}" if query.key else "")
        parameters = sigv4.canonical_query(query.parameters.items())
        url = URL(
            f"{self._endpoint.scheme}://{host}{path}{'?' if parameters else ''}{parameters.decode()}", encoded=True
        )
        headers = {**query.headers, "host": host}
        if not keys:
            return url, headers
        # A Secret made with `echo` ends in a line break.
        own = Keys(keys.access_key_id.strip(), keys.secret_access_key.strip(), (keys.session_token or "").strip())
        lines, _, _ = _signer(own, self.spec.region, host.encode()).sign(
            query.method.encode(),
            path.encode(),
            parameters,
            {name.encode(): value.encode() for name, value in query.headers.items()},
            sigv4.UNSIGNED if "content-length" in headers else sigv4.EMPTY_HASH,
        )
        return url, {"host": host, **dict(line.split(": ", 1) for line in lines.decode().split("\r\n")[:-1])}


async def back_off(failures: int) -> None:
    await asyncio.sleep(random.uniform(0.5, 1) * 0.05 * 3 ** (failures - 1))


def body_of_reply(response: Response, into: memoryview | None = None) -> AsyncIterable[Chunk]:
    return response.pieces(into) if isinstance(response, ThreadedReply) else response.content.iter_any()


async def _read_all(response: Response) -> bytes:
    text = bytearray()
    async for piece in body_of_reply(response):
        text += piece
        if len(text) > _MAX_DOCUMENT:
            raise ServiceUnavailable("the origin's reply is too large to be S3's")
    return bytes(text)


class _Outgoing:
    """The body of a change. aiohttp hides its failure, would send it twice, and has no timeout for sending."""

    def __init__(self, body: bytes | Body, size: int, gate: Gate) -> None:
        self.failure: Exception | None = None
        # The origin may have the whole request.
        self.may_land = False
        self.watchdog = asyncio.timeout(2 * _SILENCE if size else None)
        self._body, self._size, self._gate = body, size, gate

    async def send_once(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        self.may_land = not self._size  # its head is all of it
        try:
            return await send(request)
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError, aiohttp.ClientHttpProxyError):
            self.may_land = False
            raise
        except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError) as error:  # on these aiohttp tries again
            raise aiohttp.ClientConnectionError(str(error)) from None

    async def __aiter__(self) -> AsyncIterator[Chunk]:
        left = self._size
        try:
            self._watch(None)  # a slow client is not the origin's fault
            async for chunk in _streamed(self._body) if isinstance(self._body, bytes) else self._body:
                left -= len(chunk)
                if not left:
                    await self._gate()
                    self.may_land = True
                self._watch(2 * _SILENCE)
                yield chunk
                self._watch(None)  # the reply has a timeout of its own
        except Exception as error:
            self.failure = error
            raise

    def _watch(self, seconds: float | None) -> None:
        with suppress(RuntimeError):  # it has gone off, or the exchange is over
            self.watchdog.reschedule(seconds and asyncio.get_running_loop().time() + seconds)


async def _streamed(body: bytes) -> AsyncIterator[bytes]:
    yield body
