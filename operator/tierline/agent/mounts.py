"""Serves a pod's mounts, whose descriptors come from the node's CSI plugin."""

import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tierline.agent.dialer import dial_for
from tierline.agent.settings import Settings as AgentSettings
from tierline.api.mounts import MAX_MOUNTS, READY_SOCKET, VOLUMES, parse_url
from tierline.mount import handover
from tierline.mount.run import serve
from tierline.mount.settings import Settings
from tierline.mount.staging import Staging
from tierline.s3.limits import Timeouts

log = logging.getLogger(__name__)

_RETRY_SECONDS = 0.1


@dataclass(frozen=True)
class Mounts:
    urls: list[str]
    # Holds the plugin's sockets, and the files that are being written.
    folder: Path
    staging_size: int


@contextmanager
def serve_mounts(mounts: Mounts, agent: AgentSettings, lost: Callable[[], None]) -> Iterator[None]:
    """For the length of the block, and then while files are open for writing. `lost` is called if a mount ends."""
    if len(mounts.urls) > MAX_MOUNTS:
        raise ValueError(f"an agent serves at most {MAX_MOUNTS} mounts")
    for url in mounts.urls:
        parse_url(url)
    staging = Staging(mounts.folder, mounts.staging_size)
    (ready_path := mounts.folder / READY_SOCKET).unlink(missing_ok=True)
    served, keys, dial = [], agent.keys, dial_for(agent)
    for volume, url in zip(VOLUMES, mounts.urls, strict=False):
        settings = Settings(
            url, agent.endpoint, keys.id, keys.secret, mounts.folder, one_of=len(mounts.urls), dial=dial
        )
        served.append(_Mount(mounts.folder / volume, settings, staging, lost))

    def announce() -> None:
        for mount in served:
            mount.taken.wait()
        ready.listen()

    with socket.socket(socket.AF_UNIX) as ready:
        ready.bind(str(ready_path))
        for work in (announce, *(mount.keep_in_touch for mount in served)):
            threading.Thread(target=work, daemon=True).start()
        yield
        # A job that is being killed closes its files, and nothing but an answer or an abort ends that `close`.
        deadline = time.monotonic() + Timeouts.drain
        while staging.unfinished and time.monotonic() < deadline:
            time.sleep(_RETRY_SECONDS)


class _Mount:
    def __init__(self, address: Path, settings: Settings, staging: Staging, lost: Callable[[], None]) -> None:
        self.taken = threading.Event()
        self._address, self._settings, self._staging, self._lost = address, settings, staging, lost
        self._descriptor: int | None = None

    def keep_in_touch(self) -> None:
        """With one plugin after another."""
        told = False
        while True:
            try:
                with handover.new_socket() as link:
                    link.connect(str(self._address))
                    told = False
                    self._converse(link)
            except OSError as error:
                if not told:
                    log.warning("waiting for the node's CSI plugin, for %s: %s", self._settings.url, error)
                told = True
            time.sleep(_RETRY_SECONDS)

    def _converse(self, link: socket.socket) -> None:
        handover.send(link, handover.ASK if self._descriptor is None else handover.KEEP, self._descriptor)
        while True:
            message, descriptor = handover.receive(link)
            if message == handover.TAKE and descriptor is not None:
                self._descriptor = descriptor
                threading.Thread(target=self._serve, args=[descriptor, link], daemon=True).start()

    def _serve(self, descriptor: int, link: socket.socket) -> None:
        def started() -> None:
            with suppress(OSError):  # the next plugin learns it from KEEP
                handover.send(link, handover.STARTED)

        try:
            self.taken.set()
            log.info("serving %s", self._settings.url)
            serve(descriptor, self._settings, started, self._staging)
            log.error("the mount of %s has been aborted or removed", self._settings.url)
        finally:
            # Its threads may still use the descriptor, so only a new process can start over.
            self._lost()
