"""The plugin's process."""

import logging
import os
import resource
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import Empty, SimpleQueue

import grpc
from prometheus_client import start_http_server

from tierline.api.names import CSI_DRIVER
from tierline.csi.service import add_services
from tierline.csi.volumes import Volumes
from tierline.rpc.address import split_address

log = logging.getLogger(__name__)

_CALLS_AT_ONCE = 16


def run_plugin(node: str, kubelet: Path, patience: float, ready_file: Path | None, metrics: str | None) -> None:
    """Until SIGTERM. It unmounts nothing then: the agents keep the mounts, and hand them to the next plugin."""
    if os.geteuid() or not os.path.exists("/dev/fuse"):
        raise OSError("the plugin needs root and /dev/fuse; is the kernel's module fuse loaded?")
    address = kubelet / "plugins_registry" / f"{CSI_DRIVER}.sock"
    if not address.parent.is_dir():
        raise ValueError(f"{kubelet} is not the kubelet's folder, which has a plugins_registry")
    if ready_file:
        ready_file.unlink(missing_ok=True)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    # A failure's cause, or None to stop.
    endings: SimpleQueue[str | None] = SimpleQueue()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: endings.put(None))

    def registered(refusal: str | None) -> None:
        if refusal is not None:
            endings.put(f"the kubelet refused the plugin: {refusal}")
            return
        log.info("registered with the kubelet")
        if ready_file:
            ready_file.touch()

    volumes, server = Volumes(kubelet, patience), grpc.server(ThreadPoolExecutor(_CALLS_AT_ONCE))
    add_services(server, node, volumes, registered)
    # The kubelet's socket is for root, and the pods' are for whichever user an agent is.
    os.umask(0o077)
    server.add_insecure_port(f"unix:{address}")
    os.umask(0)
    volumes.recover()
    if metrics:
        _serve_metrics(metrics)
    server.start()
    try:
        _wait(endings, address)
    finally:
        server.stop(grace=2).wait()


def _serve_metrics(address: str) -> None:
    host, port = split_address(address)
    # A pod's IPv6 wildcard takes IPv4 too.
    start_http_server(port, host or ("::" if socket.has_dualstack_ipv6() else "0.0.0.0"))


def _wait(endings: SimpleQueue[str | None], address: Path) -> None:
    # A predecessor that ends late takes the socket with it.
    while address.exists():
        try:
            if failure := endings.get(timeout=1):
                raise OSError(failure)
            return
        except Empty:
            continue
    raise OSError(f"{address} has been removed, so the kubelet cannot reach the plugin")
