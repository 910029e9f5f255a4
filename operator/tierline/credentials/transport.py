"""How botocore's requests for credentials travel.

Its own sender takes the proxy from the process's variables and the authorities from a file, where each Dataset has its
own of both.
"""

import ssl
from collections.abc import Callable
from contextlib import ExitStack
from io import BytesIO
from typing import Any
from urllib.parse import parse_qsl

import urllib3
from botocore.awsrequest import AWSResponse
from botocore.httpsession import ProxyConfiguration

_TIMEOUT = urllib3.Timeout(total=10, connect=3)
_MAX_REPLY = 256 * 1024


class Transport:
    """For one exchange. `proxy_for` maps a URL to its proxy. With no `tls`, the system's authorities are trusted."""

    def __init__(self, proxy_for: Callable[[str], str | None] = lambda _: None, tls: ssl.SSLContext | None = None):
        self._proxy_for, self._tls = proxy_for, tls
        # The tokens that were sent, which a refusal may quote.
        self.tokens: list[str] = []
        # Of the last reply.
        self.status = 0

    def send(self, request: Any, **_: object) -> Any:
        """A redirect is not followed, since the token would go with it."""
        form = dict(parse_qsl(request.body)) if isinstance(request.body, str) else {}
        self.tokens += [form.get("WebIdentityToken", "")]
        self.status = 0
        with ExitStack() as exits:
            reply = exits.enter_context(self._pool(request.url)).request(
                request.method,
                request.url,
                body=request.body,
                headers=dict(request.headers),
                timeout=_TIMEOUT,
                retries=False,
                redirect=False,
                preload_content=False,
            )
            body = exits.enter_context(reply).read(_MAX_REPLY)
        self.status = reply.status
        raw = urllib3.HTTPResponse(BytesIO(body), preload_content=False)
        return AWSResponse(request.url, reply.status, reply.headers, raw)

    def _pool(self, url: str) -> urllib3.PoolManager:
        if not (given := self._proxy_for(url)):
            return urllib3.PoolManager(ssl_context=self._tls)
        proxies = ProxyConfiguration({"http": given, "https": given})
        proxy = proxies.proxy_url_for(url)
        return urllib3.ProxyManager(proxy, proxy_headers=proxies.proxy_headers_for(proxy), ssl_context=self._tls)
