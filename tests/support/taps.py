"""Records all that crosses between a `Stack`'s nodes.

Each daemon listens at 127.0.0.1, and is known to the others by the same port of another address, where a tap relays.
"""

import socket
import threading
from contextlib import suppress
from functools import partial

from tests.support.clients import metric

NETWORK = "127.0.0.2"


class Tap:
    def __init__(self, port):
        self.port, self.address = int(port), f"{NETWORK}:{port}"
        self.streams = []  # one for each direction of each connection
        self._listener = socket.create_server((NETWORK, self.port), backlog=256)
        threading.Thread(target=self._accept, daemon=True).start()

    @property
    def carried(self):
        return sum(map(len, self.streams))

    def saw(self, text):
        return any(text in stream for stream in self.streams)

    def close(self):
        with self._listener, suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._relay, args=[self._listener.accept()[0]], daemon=True).start()

    def _relay(self, near):
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self.port)) as far:
            back = threading.Thread(target=self._pump, args=[far, near], daemon=True)
            back.start()
            self._pump(near, far)
            back.join()

    def _pump(self, source, target):
        self.streams.append(stream := bytearray())
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(2**18):
                stream += data
                target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)


def tap(process):
    """Put one before a role or a Memcached server, which has not started. The stack must then be told its address."""
    process.tap = Tap(process.address.rpartition(":")[2])
    process.metric = partial(metric, process.address)
    process.address, process.env = process.tap.address, process.env | {"POD_IP": NETWORK}
    return process.tap


def is_tls(stream):
    """Whether it is all TLS records, but for one byte at the start that chooses a protocol."""
    at = int(stream[:1] not in (b"", b"\x16"))
    while at + 5 <= len(stream):
        if not (0x14 <= stream[at] <= 0x17 and stream[at + 1] == 3):
            return False
        at += 5 + int.from_bytes(stream[at + 3 : at + 5])
    return True
