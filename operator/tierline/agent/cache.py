"""The namespace's cache, through the slave of the pod's node, or else through any."""

import logging
import threading
import time
from contextlib import suppress
from copy import copy
from pathlib import Path

from msgspec import DecodeError, json
from msgspec.structs import replace

from tierline.agent.client import WRITE_SECONDS, Client, Unreachable
from tierline.agent.daemons import Daemon
from tierline.agent.dialer import dial_for
from tierline.agent.messages import Request, Response
from tierline.agent.settings import Settings
from tierline.agent.signing import send_signed
from tierline.agent.table import Table
from tierline.agent.upstream import Upstream
from tierline.messages import master
from tierline.messages.agent import INVALIDATE, MAX_KEYS, ROUTES, SETTLE, Misdirected, Routes, Tally, WriteKind, Written
from tierline.rpc import calls
from tierline.runtime.files import replace_file
from tierline.s3.signer import Signer
from tierline.store import StoreError
from tierline.store.errors import ServiceUnavailable

log = logging.getLogger(__name__)

REFRESH_SECONDS = 1
_REFRESH_TIMEOUT = 3
# Longer than a slave or the master waits for the leases of others.
_FORGET_TIMEOUT = 25
_REGION = "us-east-1"


class Rerouted(ServiceUnavailable, status=503, code="ServiceUnavailable"):
    """A slave did nothing, since the table was out of date. It has been asked for again."""


class Cache:
    def __init__(self, settings: Settings, upstream: Upstream) -> None:
        # Whether a slave answered when the table was last asked for.
        self.answers = False
        self.client, self._keys = Client(settings.endpoint, dial=dial_for(settings)), settings.keys
        self.signer, self._upstream = Signer(self._keys, _REGION, self.client.host), upstream
        self._slave, self.master, self.prefetcher = (
            Daemon(address, self._keys.secret) for address in (settings.slave, settings.master, settings.prefetcher)
        )
        self._granted, self._file = settings.granted, settings.state and settings.state / "routes.json"
        kept = _read_routes(self._file)
        self._table, self._learned = Table(kept or settings.first_routes, upstream, self._granted), bool(kept)
        self._lease_ends: float | None = None
        self._told = Tally()
        self._problem = ""
        self._asked, self._refreshing = threading.Event(), threading.Lock()

    @property
    def table(self) -> Table:
        """A pool waits for its lease before it buffers. With none to be had, the pod is a direct user of the origin."""
        if not self._learned:
            self._asked.wait(3 * _REFRESH_TIMEOUT)
            if not (self._learned or self._table.has_identity):
                raise ServiceUnavailable(f"the agent has not learned the Datasets from a cache-slave: {self._problem}")
        if self._has_lapsed():
            with self._refreshing:
                if self._has_lapsed():
                    self._refresh()
        return self._table

    def follow_table(self, stop: threading.Event) -> None:
        while not stop.is_set():
            with self._refreshing:
                self._refresh()
            self._asked.set()
            stop.wait(REFRESH_SECONDS)

    def _has_lapsed(self) -> bool:
        ends = self._lease_ends
        return ends is not None and time.monotonic() > ends

    def _refresh(self) -> None:
        now, told, sent = copy(self._upstream.tally), self._told, time.monotonic()
        try:
            news = Tally(now.upstream - told.upstream, now.failed - told.failed)
            leased = self._slave.call(ROUTES, news, _REFRESH_TIMEOUT)
        except StoreError as error:
            if str(error) != self._problem:
                log.warning("no cache-slave answers: %s", error)
            self.answers, self._problem, self._lease_ends = False, str(error), None
            return
        if (routes := replace(leased, lease=0.0)) != self._table.routes or not self._learned:
            self._table = Table(routes, self._upstream, self._granted)
            log.info("Datasets that answer by their origin's names: %s", sorted(self._table.names.covers))
            _keep_routes(self._file, routes)
        self._told, self._lease_ends = now, sent + leased.lease if leased.lease else None
        self.answers, self._learned, self._problem = True, True, ""

    def _rerouted(self) -> Rerouted:
        with self._refreshing:
            self._refresh()
        return Rerouted("the Dataset has just been moved or deleted; send the request again")

    def send(self, request: Request) -> Response:
        response = send_signed(self.client, request, self._keys, _REGION)
        if response.status == Misdirected.status:
            response.close()
            raise self._rerouted()
        return response

    def call(self, method: calls.Call[calls.Request, calls.Reply], request: calls.Request) -> calls.Reply:
        try:
            return self._slave.call(method, request)
        except Misdirected:
            raise self._rerouted() from None

    def flush(self, bucket: str, keys: list[str], kind: WriteKind = "plain") -> None:
        """Bring the origin up to date with these keys of its own."""
        table = self.table
        for written in _batches(table.to_tell(bucket, keys), kind):
            if written.dataset in table.buffered:
                self._slave.call(SETTLE, written, WRITE_SECONDS)
            elif written.dataset in table.pooled and self.answers:
                with suppress(Unreachable):
                    self._slave.call(SETTLE, written, WRITE_SECONDS)

    def forget(self, bucket: str, keys: list[str]) -> None:
        """Return once no slave can answer for these keys of the origin's from what it knew before."""
        table = self.table
        for written in _batches(table.to_tell(bucket, keys)):
            try:
                self._forget(written)
            except StoreError:
                if written.dataset in table.routes.max_staleness or written.dataset in table.buffered:
                    raise

    def _forget(self, written: Written) -> None:
        if self.answers:
            with suppress(Unreachable):
                self._slave.call(INVALIDATE, written, _FORGET_TIMEOUT)
                return
        self.master.call(master.INVALIDATE, master.Invalidate(written.dataset, written.keys), _FORGET_TIMEOUT)


def _batches(keys: dict[str, list[str]], kind: WriteKind = "plain") -> list[Written]:
    return [
        Written(dataset, inside[at : at + MAX_KEYS], kind)
        for dataset, inside in keys.items()
        for at in range(0, len(inside), MAX_KEYS)
    ]


def _read_routes(file: Path | None) -> Routes | None:
    try:
        return json.decode(file.read_bytes(), type=Routes) if file else None
    except (OSError, DecodeError):
        return None


def _keep_routes(file: Path | None, routes: Routes) -> None:
    try:
        if file:
            replace_file(file, json.encode(routes))
    except OSError as error:
        log.warning("the table will not outlast a restart: %s", error)
