"""Serves a descriptor of /dev/fuse, and mounts a folder for the life of a command."""

import logging
import resource
import signal
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from tierline.api.mounts import parse_url
from tierline.mount import device
from tierline.mount.bucket import Bucket
from tierline.mount.changes import Changes
from tierline.mount.files import MAX_PRELOADED
from tierline.mount.http import Endpoint
from tierline.mount.nodes import MAX_FILES, MAX_FOLDERS, Nodes
from tierline.mount.server import Server
from tierline.mount.staging import Staging
from tierline.mount.workers import MAX_THREADS, Workers
from tierline.runtime.heap import tune_for_streaming

log = logging.getLogger(__name__)

_CHECK_SECONDS = 3
_GRACE_SECONDS = 5


@dataclass(frozen=True)
class Settings:
    url: str
    endpoint: str
    key_id: str
    secret: str = field(repr=False)
    staging: Path = field(default_factory=lambda: Path(tempfile.gettempdir()))
    staging_size: int = 10 * 1024**3
    stat_cache: float = 5
    timeout: float = 60
    max_files: int = MAX_FILES
    max_folders: int = MAX_FOLDERS
    # How many mounts this process serves. They divide the bounds on memory among them.
    one_of: int = 1


def serve(
    descriptor: int, settings: Settings, on_init: Callable[[], None] = lambda: None, staging: Staging | None = None
) -> None:
    """Serve a mounted descriptor until it is unmounted. An earlier server, now ended, may have served it before."""
    name, prefix = parse_url(settings.url)
    workers = Workers(descriptor, MAX_THREADS // settings.one_of, settings.timeout)
    endpoint = Endpoint(settings.endpoint, settings.key_id, settings.secret, settings.timeout, workers.keep_spare)
    bucket = Bucket(endpoint, name)
    nodes = Nodes(prefix, settings.max_files // settings.one_of, settings.max_folders // settings.one_of)
    staging = staging or Staging(settings.staging, settings.staging_size)
    server = Server(descriptor, nodes, bucket, staging, settings.stat_cache, MAX_PRELOADED // settings.one_of, on_init)
    # Each file that is being written takes a descriptor.
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    server.ask_for_unanswered()
    workers.run(server.serve)


def mount(folder: Path, settings: Settings, read_only: bool, allow_other: bool) -> None:
    """Until the folder is unmounted, or until SIGTERM, SIGINT or SIGHUP, which unmount it."""
    folder = folder.resolve()
    # On a read-only mount the kernel does not ask for a file's times again after each read.
    read_only |= not Changes(_check(folder, settings)).writable()
    tune_for_streaming()
    ended: Future[None] = Future()
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, lambda *_: stop.set())

    def announce() -> None:
        device.widen_read_ahead(folder)
        log.info("%s is mounted at %s", settings.url, folder)

    def work(descriptor: int) -> None:
        try:
            ended.set_result(serve(descriptor, settings, announce))  # type: ignore[func-returns-value]
        except BaseException as error:
            ended.set_exception(error)
        stop.set()

    descriptor = device.attach(folder, read_only, allow_other)
    ours = device.device_number(folder)
    threading.Thread(target=work, args=[descriptor], daemon=True).start()
    # A signal that another thread takes does not wake this one.
    while not stop.wait(0.2):
        pass
    if ours and device.device_number(folder) == ours:
        device.detach(folder)
    try:
        ended.result(_GRACE_SECONDS)
    except TimeoutError:
        log.warning("files are still open; they will fail, and what they have not published is lost")


def _check(folder: Path, settings: Settings) -> Bucket:
    """Fail now, with the cause, and not with EIO in some program later."""
    name, prefix = parse_url(settings.url)
    if device.device_number(folder):
        raise ValueError(f"{folder} is mounted already; if its server has died, unmount it")
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder")
    if settings.timeout <= 0:
        raise ValueError("the timeout must be above zero")
    if settings.staging.resolve().is_relative_to(folder):
        raise ValueError(f"the staging folder {settings.staging} must be outside the mount")
    Staging(settings.staging, 0).new_file().close()
    endpoint = Endpoint(settings.endpoint, settings.key_id, settings.secret, settings.timeout)
    bucket = Bucket(endpoint, name, patience=_CHECK_SECONDS)
    bucket.first_names(prefix, 1)
    return bucket
