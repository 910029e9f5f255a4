"""Connections to one HTTP server, which are kept between requests."""

import base64
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import SplitResult, unquote, urlsplit

from tierline.blocking_http.connection import Wire
from tierline.rpc.address import join_address

CONNECT_SECONDS = 3
_HANDSHAKE_SECONDS = 60
# A connection made while this node's slave was away leads to another node, and should not for ever.
_LIFE_SECONDS = 60
# No server gives up on a connection so soon, and so none has left a word of parting on it.
_FRESH_SECONDS = 0.5

# Makes a connection in the pool's place, with the arguments of `Pool.connect`. The URL then gives only the Host header.
Dial = Callable[[float, float], socket.socket]


class Pool:
    """Threads share it without a lock: each step on the deque is atomic, and whoever pops a connection owns it."""

    def __init__(
        self,
        url: str,
        idle: float,
        proxy: str = "",
        tls: Callable[[], ssl.SSLContext] = ssl.create_default_context,
        dial: Dial | None = None,
    ) -> None:
        """A connection is given up after `idle` seconds without a request."""
        self._url, self._idle, self._tls, self._dial = urlsplit(url), idle, tls, dial
        if self._url.scheme not in ("http", "https") or not self._url.hostname or self._url.username:
            raise ValueError("an endpoint must be http://HOST[:PORT] or https://HOST[:PORT]")
        self.host = self._url.netloc.removesuffix(":443" if self._url.scheme == "https" else ":80").encode()
        self.base = self._url.path.rstrip("/").encode()
        self._proxy = urlsplit(proxy if "://" in proxy else f"http://{proxy}") if proxy else None
        self._address = _address(self._proxy or self._url)
        self._before, self._after = b" ", b" HTTP/1.1\r\nHost: %s\r\n" % self.host
        if self._proxy and self._url.scheme == "http":
            self._before, self._after = b" http://" + self.host, self._after + _proxy_login(self._proxy)
        self._kept: deque[Wire] = deque()

    def head(self, method: bytes, target: bytes, lines: bytes, ending: bytes = b"\r\n") -> bytes:
        return b"".join((method, self._before, target, self._after, lines, ending))

    def take(self, repeatable: bool) -> Wire | None:
        """A kept connection. For a `repeatable` request it may be one that the server has just closed."""
        now, kept = time.monotonic(), self._kept
        try:
            while now - kept[0].used > self._idle:
                kept.popleft().sock.close()
            while True:
                wire = kept.pop()
                trusted = repeatable and now - wire.used < _FRESH_SECONDS
                if now - wire.born < _LIFE_SECONDS and (trusted or wire.is_quiet()):
                    return wire
                wire.sock.close()
        except IndexError:
            return None

    def keep(self, wire: Wire) -> None:
        """Its last reply has been read to the end."""
        if wire.held:
            wire.sock.close()
        else:
            wire.used = time.monotonic()
            self._kept.append(wire)

    def clear(self) -> None:
        with suppress(IndexError):
            while True:
                self._kept.pop().sock.close()

    def connect(self, seconds: float = CONNECT_SECONDS, patience: float = _HANDSHAKE_SECONDS) -> Wire:
        """`seconds` is for the network, and `patience` for the server's part of a handshake."""
        patience = min(patience, _HANDSHAKE_SECONDS)
        if self._dial:
            return Wire(self._dial(seconds, patience))
        sock = socket.create_connection(self._address, seconds)
        if self._url.scheme == "http":
            return Wire(sock)
        with sock:  # wrapping takes its descriptor over
            if self._proxy:
                tunnel, there = Wire(sock), join_address(*_address(self._url)).encode()
                tunnel.set_timeout(patience)
                sock.sendall(b"CONNECT %s HTTP/1.1\r\nHost: %s\r\n%s\r\n" % (there, there, _proxy_login(self._proxy)))
                if (status := tunnel.reply_head().status) != 200:
                    raise OSError(f"the proxy answered HTTP {status}")
            sock.settimeout(patience)
            return Wire(self._tls().wrap_socket(sock, server_hostname=self._url.hostname))


def _address(url: SplitResult) -> tuple[str, int]:
    return url.hostname or "", url.port or (443 if url.scheme == "https" else 80)


def _proxy_login(proxy: SplitResult) -> bytes:
    if not proxy.username:
        return b""
    login = f"{unquote(proxy.username)}:{unquote(proxy.password or '')}"
    return b"Proxy-Authorization: Basic %s\r\n" % base64.b64encode(login.encode())
