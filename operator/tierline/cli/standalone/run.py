"""Starts the roles in order, and stops them in reverse."""

import errno
import logging
import shlex
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from tierline.api.names import S3_PORT
from tierline.api.tier import CacheTierSpec
from tierline.api.units import format_size
from tierline.cli.cluster.display import plain
from tierline.cli.standalone.describe import describe_on
from tierline.cli.standalone.one_origin import OneOrigin
from tierline.cli.standalone.pools import local_pools
from tierline.cli.standalone.reload import Reloader
from tierline.cli.standalone.state import (
    KEY_VARIABLES,
    STATE_VARIABLE,
    Running,
    alone_in,
    announced,
    default_root,
    given_key,
    own_key,
)
from tierline.master.run import run_master
from tierline.messages.config import Config, LiveConfig, PoolConfig
from tierline.prefetcher.run import run_prefetcher
from tierline.rpc.address import join_address, listen
from tierline.runtime.daemon import background, open_daemon
from tierline.runtime.learned_state import FolderState
from tierline.slave.run import run_slave

log = logging.getLogger(__name__)

NAMESPACE = "local"
_PORTS_TRIED = 20


@asynccontextmanager
async def run_standalone(source: Reloader | OneOrigin, address: str | None, state: Path | None) -> AsyncIterator[None]:
    origin, given = source if isinstance(source, OneOrigin) else None, given_key()
    state = (state or default_root() / source.name).resolve()
    async with AsyncExitStack() as exits:
        exits.enter_context(alone_in(state))
        manifests = source.manifests if isinstance(source, Reloader) else await source.load(state)
        key = given or own_key(state)
        config = LiveConfig(
            Config(
                namespace=NAMESPACE,
                access_key_id=key.id,
                key=key.secret,
                encryption=False,  # its daemons are all on loopback
                master="",
                tiers=manifests.tiers,
                datasets=manifests.datasets,
                pools={name: PoolConfig(spec=spec, shards=[]) for name, spec in manifests.pools.items()},
                replication=manifests.replication,
            )
        )
        tiers = {name: _tier_folder(name, spec, state) for name, spec in manifests.tiers.items()}
        listener = listen(address or f"127.0.0.1:{S3_PORT}") if address or not origin else _first_free_port()
        endpoint = _endpoint(exits.enter_context(listener))
        daemon = await exits.enter_async_context(
            open_daemon(config, FolderState(state / "learned"), socket.gethostname(), "127.0.0.1:0")
        )
        here = daemon.address
        config.set(config.current.model_copy(update={"master": here, "prefetcher": here, "peers": [here]}))
        describe_on(daemon.server, config)
        exits.enter_context(announced(state, Running(rpc=here, secret=key.secret)))
        async with (
            local_pools(config, state / "pools"),
            run_master(daemon, alone=True),
            run_slave(daemon, listener, tiers),
            run_prefetcher(daemon),
            background(source.follow(config)),
        ):
            daemon.server.ready = True
            log.info("serving %s at %s", ", ".join(manifests.datasets) or "scratch", endpoint)
            if origin or not given:
                print(_exports(config.current, origin, endpoint, state, bool(given)), flush=True)
            yield


def _first_free_port() -> socket.socket:
    """MinIO has the same default. Counting up from it gives the same port after a restart."""
    for port in range(S3_PORT, S3_PORT + _PORTS_TRIED):
        try:
            return listen(f"127.0.0.1:{port}")
        except OSError as error:
            if getattr(error.__cause__, "errno", None) != errno.EADDRINUSE:
                raise
    return listen("127.0.0.1:0")


def _endpoint(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://{join_address('127.0.0.1' if host in ('0.0.0.0', '::') else host, port)}"


def _exports(config: Config, origin: OneOrigin | None, endpoint: str, state: Path, key_is_given: bool) -> str:
    """All of it can be given to a shell."""
    what = origin.url if origin else ", ".join(f"s3://{name}/" for name in config.datasets)
    read_only = origin and config.datasets[origin.name].spec.access == "ReadOnly"
    tiers = " and ".join(f"{format_size(spec.capacity)} of {name}" for name, spec in config.tiers.items())
    keys = config.access_key_id or "", config.key
    variables = {
        **dict.fromkeys(("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"), endpoint),
        **dict(zip(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), keys, strict=True)),
        **dict.fromkeys(("AWS_REGION", "AWS_DEFAULT_REGION"), "us-east-1"),
        "AWS_ALLOW_HTTP": "true",
        "DUCKDB_S3_ENDPOINT": endpoint.removeprefix("http://"),
        "DUCKDB_S3_USE_SSL": "false",
        "TIERLINE_ENDPOINT": endpoint,
        **dict(zip(KEY_VARIABLES, keys, strict=True)),
        STATE_VARIABLE: str(state),
    }
    heading = f"# Serving {what}{', read-only,' if read_only else ''} with {tiers or 'no tier'}. In a client's shell:"
    quoted = {name: shlex.quote(value) for name, value in variables.items()}
    if key_is_given:  # a service's own key stays out of its log
        quoted["AWS_SECRET_ACCESS_KEY"] = f'"${KEY_VARIABLES[1]}"'
        del quoted[KEY_VARIABLES[1]]
    exports = (f"export {name}={value}" for name, value in quoted.items())
    return "\n".join([plain(heading), *exports])


def _tier_folder(name: str, spec: CacheTierSpec, state: Path) -> Path | None:
    if spec.medium == "Memory":
        return None
    folder = Path(spec.host_path, NAMESPACE, f"{name}.tier") if spec.host_path else state / "tiers" / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder
