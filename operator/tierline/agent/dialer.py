"""Connects to the slave of the pod's own node in plain text, or else to any other over TLS.

Some networks ignore the Service's `PreferSameNode`, so the agent finds that slave itself, and uses its address. An
address may pass to a pod of another node, so it is trusted only for a moment after the slave has confirmed it over TLS.
"""

import logging
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, suppress
from urllib.parse import urlsplit

from tierline.agent.daemons import Daemon
from tierline.agent.settings import Settings
from tierline.blocking_http.pool import Dial
from tierline.messages.own_node import S3_OVER_TLS, SLAVE_OF, WHEREABOUTS, Whereabouts
from tierline.rpc.address import split_address
from tierline.rpc.calls import Empty
from tierline.rpc.tls import client_context
from tierline.store import StoreError

log = logging.getLogger(__name__)

TRUSTED_SECONDS = 3
_ASK_SECONDS = 2


def dial_for(settings: Settings) -> Dial | None:
    """None outside a pod, where the endpoint is used as it is given."""
    return _Dialer(settings).dial if settings.node else None


class _Dialer:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._own: Whereabouts | None = None
        self._encryption = True
        self._expires, self._lock = 0.0, threading.Lock()
        self._looking: threading.Thread | None = None

    def dial(self, seconds: float, patience: float) -> socket.socket:
        if own := self._own_slave(seconds):
            try:
                return socket.create_connection(split_address(own.endpoint), seconds)
            except OSError:
                self._own = None
        if not self._encryption:
            service = urlsplit(self._settings.endpoint)
            return socket.create_connection((service.hostname, service.port or 80), seconds)
        with socket.create_connection(split_address(self._settings.slave), seconds) as sock:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sock.settimeout(patience)
            sock.sendall(S3_OVER_TLS)
            return client_context(self._settings.keys.secret).wrap_socket(sock)

    def _own_slave(self, seconds: float) -> Whereabouts | None:
        """Silent daemons make a look take longer than `seconds`, so it runs apart."""
        with self._lock:
            if time.monotonic() < self._expires:
                return self._own
            if not (self._looking and self._looking.is_alive()):
                self._looking = threading.Thread(target=self._look, daemon=True)
                self._looking.start()
            looking = self._looking
        looking.join(seconds)
        return self._own if time.monotonic() < self._expires else None

    def _look(self) -> None:
        found = next(filter(None, map(self._confirmed, self._candidates())), None)
        if found != self._own or not self._expires:
            log.info("the cache-slave of this node: %s", found.endpoint if found else "none answers, so any is used")
        self._own, self._expires = found, time.monotonic() + TRUSTED_SECONDS

    def _candidates(self) -> Iterator[str]:
        """The master comes last, since the others answer while it is away."""
        if own := self._own:
            yield own.address
        yield self._settings.slave
        with suppress(StoreError), self._daemon(self._settings.master) as master:
            yield master.call(SLAVE_OF, self._settings.node, _ASK_SECONDS)

    def _confirmed(self, address: str) -> Whereabouts | None:
        try:
            with self._daemon(address) as slave:
                found = slave.call(WHEREABOUTS, Empty(), _ASK_SECONDS)
        except StoreError:
            return None
        self._encryption = found.encryption
        return found if found.node == self._settings.node and found.ready else None

    def _daemon(self, address: str) -> AbstractContextManager[Daemon]:
        return closing(Daemon(address, self._settings.keys.secret))
