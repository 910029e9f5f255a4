"""Sends loans to a socket from threads, so that the bytes pass neither through the loop nor under Python's lock."""

import asyncio
import os
import select
import socket
import ssl
import time
from concurrent.futures import Future

from tierline.bulk_threads import bulk_threads
from tierline.rpc.zero_copy import Lender, send_pages
from tierline.store.loans import Loan

# A thread stays with a client only while it takes this many bytes a second. The loop waits for any other.
_FAST = 200 * 1024 * 1024
_TLS_PIECE = 512 * 1024
THREADS = 32
_senders = bulk_threads(THREADS, "send")


class Outlet:
    """It takes over a non-blocking socket."""

    def __init__(self, sock: socket.socket, lender: Lender | None = None) -> None:
        self.sock, self._lender = sock, lender
        # Whether the last `send` ended because the socket took no more.
        self.full = False
        # TLS does not say how far a write got, and must be given the same bytes again. They count as taken.
        self.unfinished = b""
        self._job: Future[None] | None = None
        self._deadline = 0.0
        self._poll = select.poll()
        self._poll.register(sock, select.POLLOUT)

    async def send(self, loan: Loan) -> None:
        self._job = _senders.submit(self._send, loan)
        await asyncio.wrap_future(self._job)

    def close(self) -> None:
        """Never under a thread, which might then write to whatever gets the descriptor next."""
        if self._job:
            self._job.add_done_callback(lambda _: self.sock.close())
        else:
            self.sock.close()

    def write(self, data: memoryview, file: tuple[int, int] | None = None) -> int:
        done = 0
        while (done < len(data) or self.unfinished) and not self.full:
            try:
                if isinstance(self.sock, ssl.SSLSocket):
                    count = self._encrypt(data[done : done + _TLS_PIECE])
                elif file:
                    count = self._send_file(file[0], file[1] + done, len(data) - done)
                    file = file if count else None
                else:
                    rest = data[done:]
                    lends = self._lender and self._lender.may_lend(rest)
                    count = (lends and send_pages(self.sock.fileno(), rest)) or self.sock.send(rest)
            except BlockingIOError:
                self._wait()
            else:
                done += count
                self._deadline += count / _FAST
        return done

    def _send(self, loan: Loan) -> None:
        self.full, self._deadline = False, time.monotonic()
        # TLS writes each 16 KiB by itself, which would be as many packets and wake-ups.
        corks = isinstance(self.sock, ssl.SSLSocket) and hasattr(socket, "TCP_CORK")
        if corks:
            self.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
        loan.send(self)
        if corks:
            self.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)

    def _send_file(self, fd: int, offset: int, size: int) -> int:
        """0 if the file fails, or its file system cannot do this. A socket that fails will do so again."""
        try:
            return os.sendfile(self.sock.fileno(), fd, offset, size)
        except (BlockingIOError, ConnectionError):
            raise
        except OSError:
            return 0

    def _encrypt(self, data: memoryview) -> int:
        piece, taken = (memoryview(self.unfinished), 0) if self.unfinished else (data, len(data))
        while piece and not self.full:
            try:
                piece = piece[self.sock.send(piece) :]
            except ssl.SSLWantWriteError:
                self._wait()
        self.unfinished = bytes(piece)
        return taken

    def _wait(self) -> None:
        patience = self._deadline - time.monotonic()
        self.full = patience <= 0 or not self._poll.poll(1000 * patience)
