"""The namespace's cache, through whichever slave its Service leads to."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy

from msgspec import DecodeError, msgpack

from tierline.agent.client import WRITE_SECONDS, Client, Unreachable
from tierline.agent.messages import Request, Response
from tierline.agent.signing import send_signed
from tierline.agent.table import Table
from tierline.agent.upstream import Upstream
from tierline.blocking_http.connection import header_lines
from tierline.blocking_http.signer import Keys, Signer
from tierline.messages.agent import INVALIDATE, MAX_KEYS, ROUTES, SETTLE, Misdirected, Tally, Written
from tierline.rpc import calls
from tierline.store import StoreError
from tierline.store.errors import ServiceUnavailable

log = logging.getLogger(__name__)

REFRESH_SECONDS = 1
_REFRESH_TIMEOUT = 3
_REGION = "us-east-1"


class Rerouted(ServiceUnavailable, status=503, code="ServiceUnavailable"):
    """A slave did nothing, since the table was out of date. It has been asked for again."""


class Cache:
    def __init__(self, endpoint: str, rpc: str, keys: Keys, upstream: Upstream) -> None:
        # Whether a slave answered when the table was last asked for.
        self.answers = False
        self.client, self._rpc, self._keys = Client(endpoint), Client(f"http://{rpc}"), keys
        self.signer, self._upstream = Signer(keys, _REGION, self.client.host), upstream
        self._table: Table | None = None
        self._told = Tally()
        self._problem = ""
        self._asked, self._refreshing = threading.Event(), threading.Lock()

    @property
    def table(self) -> Table:
        """The last one seen. Without one, any request might be for a Dataset with unflushed writes."""
        if not self._table:
            self._asked.wait(3 * _REFRESH_TIMEOUT)
        if not self._table:
            raise ServiceUnavailable(f"the agent has not yet learned the Datasets from a cache-slave: {self._problem}")
        return self._table

    def follow_table(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self._refresh()
            self._asked.set()
            stop.wait(REFRESH_SECONDS)

    def _refresh(self) -> None:
        with self._refreshing:
            try:
                now, told = copy(self._upstream.tally), self._told
                routes = self.call(
                    ROUTES, Tally(now.upstream - told.upstream, now.failed - told.failed), _REFRESH_TIMEOUT
                )
                self._told = now
                if not self._table or routes != self._table.routes:
                    self._table = Table(routes, self._upstream)
                    log.info("Datasets that answer by their origin's names: %s", sorted(self._table.names.covers))
                self.answers, self._problem = True, ""
            except StoreError as error:
                if str(error) != self._problem:
                    log.warning("no routing table: %s", error)
                self.answers, self._problem = False, str(error)

    def _rerouted(self) -> Rerouted:
        self._refresh()
        return Rerouted("the Dataset has just been moved or deleted; send the request again")

    def send(self, request: Request) -> Response:
        response = send_signed(self.client, request, self._keys, _REGION)
        if response.status == Misdirected.status:
            response.close()
            raise self._rerouted()
        return response

    def call(
        self, method: calls.Call[calls.Request, calls.Reply], request: calls.Request, timeout: int = 60
    ) -> calls.Reply:
        message = msgpack.encode(request)
        headers = {calls.SIGNATURE_HEADER.encode(): calls.sign(self._keys.secret, method.name, message).encode()}
        target = f"/rpc/{method.name}".encode()
        reply = self._rpc.request(b"POST", target, header_lines(headers), message, len(message), timeout=timeout)
        try:
            if reply.status == 200:
                return msgpack.decode(reply.read(), type=method.reply)
            failure = msgpack.decode(reply.read(), type=calls.Failure)
        except DecodeError:
            raise Unreachable(f"what answered {method.name} with HTTP {reply.status} is no cache-slave") from None
        if reply.status == Misdirected.status:
            raise self._rerouted()
        raise StoreError.of(failure.code, reply.status, failure.message)

    def flush(self, bucket: str, keys: list[str]) -> None:
        """Bring the origin up to date with these keys of its own."""
        table = self.table
        covering = table.all_covering(bucket, keys)
        self._tell(SETTLE, {name: inside for name, inside in covering.items() if name in table.buffered})

    @contextmanager
    def bypassed(self, bucket: str, keys: list[str]) -> Iterator[None]:
        """Around a change made at the origin: no older write lands after it, and no slave answers from before it."""
        covering = self.table.all_covering(bucket, keys)
        self._tell(SETTLE, covering)  # even with no pool, to make no change that the slaves cannot be told of
        try:
            yield
        finally:
            try:
                self._tell(INVALIDATE, covering)
            except StoreError as error:  # never a 4xx, which would say that nothing was changed
                raise ServiceUnavailable(f"the change may not be visible on every node: {error}") from error

    def _tell(self, method: calls.Call[Written, calls.Empty], keys: dict[str, list[str]]) -> None:
        for dataset, inside in keys.items():
            for at in range(0, len(inside), MAX_KEYS):
                self.call(method, Written(dataset, inside[at : at + MAX_KEYS]), WRITE_SECONDS)
