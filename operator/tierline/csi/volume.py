"""One mount of one pod, and the thread that attends to its agent.

Whoever holds a FUSE descriptor keeps its connection alive, and calls on the mount wait. When the last holder closes it
the connection is aborted, and they fail. So to abort, the plugin just lets go, which cannot harm a live agent.

An aborted mount stays in place, since the bare folder would take a job's writes and lose them. An agent that comes
later gets a new mount on top of it, which propagates into the running containers.
"""

import logging
import os
import re
import select
import socket
import stat
import threading
import time
from contextlib import suppress
from pathlib import Path

from tierline.csi import metrics
from tierline.mount import device, handover

log = logging.getLogger(__name__)

# A pod can ask for new mounts again and again. These bound what that costs the node.
MAX_LAYERS = 8
_MOUNT_SECONDS, _PAUSE_SECONDS = 1, 0.05
_FUSE = os.makedev(10, 229)


def kernel_resends() -> bool:
    """Whether a new agent can get the requests that a dead one took. Otherwise only an abort ends them."""
    return [int(number) for number in re.findall(r"\d+", os.uname().release)[:2]] >= [6, 9]


class Volume:
    """Only its thread uses what the pod sends, and holds no lock meanwhile: even closing a descriptor can block."""

    def __init__(self, target: Path, read_only: bool, listener: socket.socket, patience: float) -> None:
        """Mounts `target`, unless it is mounted. It owns `listener`."""
        self._target, self._read_only, self._listener, self._patience = target, read_only, listener, patience
        self._descriptor: int | None = None
        # Whether no agent has had that descriptor, and whether one can go on where another has ended.
        self._fresh = self._resumable = False
        self._next_mount = 0.0
        self._closed, self._lock = False, threading.Lock()
        try:
            if not device.mounts_at(target):
                self._mount()
        except OSError:
            listener.close()
            raise
        self._closing = os.eventfd(0)
        threading.Thread(target=self._attend, name="volume", daemon=True).start()

    def close(self) -> None:
        """Nothing is mounted after this returns."""
        with self._lock:
            if not self._closed:
                self._closed = True
                os.eventfd_write(self._closing, 1)

    def _attend(self) -> None:
        with self._listener:
            while not self._closed:
                if self._readable(self._listener, None if self._descriptor is None else self._patience):
                    self._converse()
                elif not self._closed:
                    log.warning("%s has had no agent for %g s, and is aborted", self._target, self._patience)
                    metrics.ABORTS.inc()
                    self._hold(None)
        self._hold(None)
        with self._lock:
            os.close(self._closing)

    def _readable(self, source: socket.socket, seconds: float | None = None) -> bool:
        poll = select.poll()
        for one in (source, self._closing):
            poll.register(one, select.POLLIN)
        return bool(poll.poll(None if seconds is None else 1000 * seconds)) and not self._closed

    def _converse(self) -> None:
        try:
            with suppress(ConnectionError), self._listener.accept()[0] as link:
                link.setblocking(False)
                while self._readable(link):
                    self._answer(link, *handover.receive(link))
                    time.sleep(_PAUSE_SECONDS)
        except OSError as error:
            log.warning("%s: %s", self._target, error)
        time.sleep(_PAUSE_SECONDS)

    def _answer(self, link: socket.socket, message: bytes, given: int | None) -> None:
        if given is not None and not (message == handover.KEEP and _is_fuse(given)):
            os.close(given)
        elif message == handover.ASK:
            if self._descriptor is None or not (self._fresh or self._resumable) or _is_aborted(self._descriptor):
                time.sleep(max(self._next_mount - time.monotonic(), 0))
                self._mount()
            self._fresh = False
            handover.send(link, handover.TAKE, self._descriptor)
        elif given is not None or message == handover.STARTED:
            if given is not None:
                self._hold(given)
            # Not before: if an agent takes INIT and ends, no later one can answer it.
            self._resumable = kernel_resends()
            device.widen_read_ahead(self._target)

    def _mount(self) -> None:
        with self._lock:
            if self._closed:
                raise ConnectionAbortedError("the volume has been removed")
            if layers := len(device.mounts_at(self._target)):
                # A call that waits on it may hold the lock of its top folder, which mounting over that takes too.
                device.abort(self._target)
            if layers >= MAX_LAYERS:
                device.detach(self._target)
            descriptor = device.attach(self._target, self._read_only, allow_other=True)
        self._hold(descriptor)
        self._fresh, self._resumable, self._next_mount = True, False, time.monotonic() + _MOUNT_SECONDS

    def _hold(self, descriptor: int | None) -> None:
        former, self._descriptor = self._descriptor, descriptor
        if former is not None:
            os.close(former)


def _is_fuse(descriptor: int) -> bool:
    with suppress(OSError):
        found = os.fstat(descriptor)
        return stat.S_ISCHR(found.st_mode) and found.st_rdev == _FUSE
    return False


def _is_aborted(descriptor: int) -> bool:
    poll = select.poll()
    poll.register(descriptor, select.POLLERR)
    return bool(poll.poll(0))
