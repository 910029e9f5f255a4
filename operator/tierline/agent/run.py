"""The agent role."""

import os
import resource
import signal
import socket
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from msgspec import DecodeError, json

from tierline.agent.cache import Cache
from tierline.agent.environment import Environment
from tierline.agent.meter import LAST_REPORT_SECONDS
from tierline.agent.mounts import Mounts, serve_mounts
from tierline.agent.objects import Objects
from tierline.agent.router import Router
from tierline.agent.server import Server
from tierline.agent.settings import Settings
from tierline.agent.shortcut import Shortcut
from tierline.agent.upstream import Upstream
from tierline.api.names import RPC_PORT
from tierline.messages.agent import Routes
from tierline.rpc.address import join_address
from tierline.runtime.heap import tune_for_streaming
from tierline.runtime.logs import log_as_json
from tierline.s3.limits import Timeouts
from tierline.s3.signer import Keys

_REQUIRED = ("TIERLINE_ENDPOINT", "TIERLINE_ACCESS_KEY_ID", "TIERLINE_SECRET_ACCESS_KEY")


@dataclass(frozen=True)
class Options:
    slave_rpc: str | None = None
    datasets: Sequence[str] = ()
    routes: str = "{}"
    state: Path | None = None


def _settings_of(environment: Environment, options: Options) -> Settings:
    endpoint, key_id, key = (environment.get(name) for name in _REQUIRED)
    if not (endpoint and key_id and key):
        raise ValueError(f"set {', '.join(_REQUIRED)}")
    try:
        routes = json.decode(options.routes, type=Routes)
    except DecodeError as error:
        raise ValueError(f"--routes is not a table: {error}") from None
    slave = options.slave_rpc or join_address(urlsplit(endpoint).hostname or "", RPC_PORT)
    others = environment.get("TIERLINE_MASTER"), environment.get("TIERLINE_PREFETCHER")
    keys, node = Keys(key_id, key), environment.get("TIERLINE_NODE")
    return Settings(endpoint, keys, slave, *others, frozenset(options.datasets), routes, options.state, node)


@contextmanager
def run_agent(listener: socket.socket, variables: Mapping[str, str], options: Options) -> Iterator[None]:
    """Serve for the length of the block. Leaving it lets the requests under way finish."""
    environment = Environment(variables)
    settings = _settings_of(environment, options)
    own = urlsplit(environment.s3_endpoint).netloc
    if own == join_address(*listener.getsockname()[:2]):
        raise ValueError(f"the agent's own S3 endpoint is {own}, where it listens itself; give it the job's former one")
    upstream = Upstream(environment)
    cache = Cache(settings, upstream)
    objects = Objects(cache, upstream)
    server, stop = Server(Router(objects).answer, Shortcut(objects), upstream.tally), threading.Event()
    # Loopback has no congestion, and where the node's default is BBR, its pacing takes a third of the CPU.
    with suppress(OSError):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
    threading.Thread(target=cache.follow_table, args=(stop,), daemon=True).start()
    meter = threading.Thread(target=upstream.meter.report, args=(cache.master, settings.keys.id, stop), daemon=True)
    meter.start()
    threading.Thread(target=server.accept, args=(listener,), daemon=True).start()
    try:
        yield
    finally:
        listener.shutdown(socket.SHUT_RDWR)
        server.drain(Timeouts.drain)
        stop.set()
        upstream.close()
        meter.join(LAST_REPORT_SECONDS)


def run_until_signalled(listener: socket.socket | None, options: Options, mounts: Mounts) -> None:
    """With no listener it serves only the mounts."""
    log_as_json("agent")
    tune_for_streaming()
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))  # a connection in use takes four
    endings = {signal.SIGTERM, signal.SIGINT}
    signal.pthread_sigmask(signal.SIG_BLOCK, endings)
    with ExitStack() as serving:
        if listener:
            serving.enter_context(run_agent(listener, os.environ, options))
        if mounts.urls:
            end = partial(os.kill, os.getpid(), signal.SIGTERM)
            serving.enter_context(serve_mounts(mounts, _settings_of(Environment(os.environ), options), lost=end))
        signal.sigwait(endings)
