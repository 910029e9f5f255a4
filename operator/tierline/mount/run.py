"""Serves a descriptor of /dev/fuse, and mounts a folder for the life of a command."""

import logging
import resource
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

from tierline.api.mounts import parse_url
from tierline.mount import device
from tierline.mount.bucket import Bucket
from tierline.mount.http import Endpoint
from tierline.mount.parts import Parts
from tierline.mount.server import Server
from tierline.mount.settings import Settings
from tierline.mount.staging import Staging
from tierline.mount.workers import MAX_THREADS, Workers
from tierline.runtime.heap import tune_for_streaming

log = logging.getLogger(__name__)

_CHECK_SECONDS = 3
_GRACE_SECONDS = 5


def serve(
    descriptor: int, settings: Settings, on_init: Callable[[], None] = lambda: None, staging: Staging | None = None
) -> None:
    """Serve a mounted descriptor until it is unmounted. An earlier server, now ended, may have served it before."""
    workers = Workers(descriptor, MAX_THREADS // settings.one_of, settings.timeout)
    staging = staging or Staging(settings.staging, settings.staging_size)
    parts = Parts(descriptor, settings, staging, workers.keep_spare)
    # Each file that is being written takes a descriptor.
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    parts.kernel.ask_for_unanswered()
    with parts.running():
        workers.run(Server(parts, on_init).serve)


def mount(folder: Path, settings: Settings, allow_other: bool) -> None:
    """Until the folder is unmounted, or until SIGTERM, SIGINT or SIGHUP, which unmount it."""
    folder = folder.resolve()
    # On a read-only mount the kernel does not ask for a file's times again after each read.
    read_only = not _check(folder, settings).volume().writable or settings.read_only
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
    bucket = Bucket(endpoint, name, prefix, _CHECK_SECONDS)
    if (top := bucket.stat(prefix.removesuffix("/"), "folder")) and top.kind == "file":
        raise ValueError(f"{settings.url} is a file, not a folder")
    if not prefix:
        bucket.list_page("", limit=1)
    return bucket
