"""The node's volumes, by their places in the kubelet's folder."""

import logging
import os
import re
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from tierline.api import names
from tierline.api.mounts import AGENT_VOLUME, VOLUMES
from tierline.csi import metrics
from tierline.csi.volume import Volume
from tierline.mount import device, handover

log = logging.getLogger(__name__)

# The kubelet sets a pod's volumes up side by side.
_EMPTY_DIR_SECONDS = 1


class Volumes:
    def __init__(self, kubelet: Path, patience: float) -> None:
        """`patience` is for how many seconds a mount waits for an agent."""
        self._target = re.compile(rf"{re.escape(str(kubelet))}/pods/[\w-]+/volumes/kubernetes\.io~csi/[\w-]+/mount")
        self._patience = patience
        self._volumes: dict[Path, Volume] = {}
        self._lock = threading.Lock()
        metrics.VOLUMES.set_function(self._volumes.__len__)

    def recover(self) -> None:
        """Listen again for the agents of the mounts that an earlier plugin made."""
        for target, mount in {mount.folder: mount for mount in device.mounts()}.items():
            if self._target.fullmatch(str(target)):
                try:
                    self._volumes[target] = Volume(target, mount.read_only, _listen(target), self._patience)
                except OSError as error:
                    log.warning("%s stays without the plugin: %s", target, error)

    def publish(self, path: str, read_only: bool) -> None:
        target = self._check(path)
        advice = f"do not name the driver {names.CSI_DRIVER} yourself, but annotate the pod {names.MOUNT}"
        if target.parent.name not in VOLUMES:
            raise ValueError(f"the volume {target.parent.name} is not one of Tierline's; {advice}")
        deadline = time.monotonic() + _EMPTY_DIR_SECONDS
        while not os.path.lexists(_agents_folder(target)):
            if time.monotonic() > deadline:
                raise ValueError(f"the pod has no emptyDir {AGENT_VOLUME}; {advice}")
            time.sleep(0.02)
        with self._lock:
            if target not in self._volumes:
                with suppress(FileExistsError):
                    target.mkdir(mode=0)
                self._volumes[target] = Volume(target, read_only, _listen(target), self._patience)

    def unpublish(self, path: str) -> None:
        target = self._check(path)
        with self._lock:
            if volume := self._volumes.pop(target, None):
                volume.close()
            for _ in device.mounts_at(target):
                device.detach(target, force=True)
            with suppress(FileNotFoundError):
                target.rmdir()

    def _check(self, path: str) -> Path:
        if not self._target.fullmatch(path):
            raise ValueError(f"{path!r} is not a volume's place; is the chart's mount.kubeletDir the kubelet's folder?")
        return Path(path)


def _agents_folder(target: Path) -> Path:
    return target.parents[2] / "kubernetes.io~empty-dir" / AGENT_VOLUME


def _listen(target: Path) -> socket.socket:
    """The pod owns all that is in the folder. Neither `unlink` nor `bind` follows a link there, but `chmod` would."""
    folder = os.open(_agents_folder(target), os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW)
    listener = handover.new_socket()
    try:
        with suppress(FileNotFoundError):
            os.unlink(target.parent.name, dir_fd=folder)
        # The whole path is too long for a socket's address.
        listener.bind(f"/proc/self/fd/{folder}/{target.parent.name}")
        listener.listen(1)
    except OSError:
        listener.close()
        raise
    finally:
        os.close(folder)
    return listener
