"""All that is written to /dev/fuse: replies and notifications."""

import errno
import logging
import os
from collections.abc import Callable
from contextlib import suppress

from tierline.blocking_http.connection import Wire
from tierline.mount import protocol as fuse
from tierline.mount.http import whole_body
from tierline.mount.protocol import OUT_HEADER
from tierline.rpc.pipes import return_pipe, take_pipe
from tierline.store import Chunk

log = logging.getLogger(__name__)


class Kernel:
    def __init__(self, device: int, on_wait: Callable[[], None] = lambda: None) -> None:
        self._device, self._on_wait = device, on_wait

    def send(self, code: int, unique: int, body: Chunk = b"") -> None:
        try:
            os.writev(self._device, (OUT_HEADER.pack(OUT_HEADER.size + len(body), code, unique), body))
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENODEV):  # nobody waits for it any more
                log.warning("the kernel refused a reply: %s", error)

    def relay(self, unique: int, wire: Wire, size: int) -> Chunk | None:
        """Reply with a body, in one call and with no copy here. It is returned if a pipe cannot hold its pieces."""
        out, into = pipe = take_pipe()
        whole, empty = OUT_HEADER.size + size, False
        try:
            held = os.write(into, OUT_HEADER.pack(whole, 0, unique) + wire.take(size))
            try:
                while held < whole:
                    if not (count := os.splice(wire.sock.fileno(), into, whole - held)):
                        raise ConnectionResetError("the reply broke off")
                    held += count
            except BlockingIOError:
                return whole_body(wire, os.read(out, held)[OUT_HEADER.size :], size)
            with suppress(FileNotFoundError):  # which says that nobody waits for the reply any more
                empty = os.splice(out, self._device, whole) == whole
            return None
        finally:
            return_pipe(pipe, empty)

    def drop_pages(self, node: int, offset: int = 0, size: int = 0) -> None:
        """And the attributes. Pages that a mapping has changed are written first.

        This waits for other requests about those pages. So call it in no turn, and never for a request whose sender
        holds pages or bars their writing: a read, a write through the page cache, or a truncation.
        """
        self._on_wait()
        self.send(fuse.NOTIFY_INVAL_INODE, 0, fuse.INVAL_INODE_OUT.pack(node, offset, size))

    def grow(self, node: int, size: int, last_byte: Chunk) -> None:
        """`sendfile` and mappings stop at the size that the kernel knows. Unasked, it takes one only with bytes."""
        self.send(fuse.NOTIFY_STORE, 0, fuse.STORE_OUT.pack(node, size - 1, 1) + last_byte)

    def ask_for_unanswered(self) -> None:
        """Have the kernel, from Linux 6.9 on, send again what an earlier server took and did not answer."""
        with suppress(OSError):
            os.write(self._device, OUT_HEADER.pack(OUT_HEADER.size, fuse.NOTIFY_RESEND, 0))
