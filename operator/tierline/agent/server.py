"""The job's connections, each in a thread of its own."""

import logging
import re
import socket
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from http import HTTPStatus

from tierline.agent.messages import Request, Response, error_response, request_of
from tierline.agent.shortcut import Shortcut
from tierline.blocking_http.bodies import Body, BodyBroke, send
from tierline.blocking_http.connection import PIECE, BadMessage, Wire, framing, length_in, parse_headers
from tierline.messages.agent import Tally
from tierline.s3.errors import IncompleteBody, InvalidRequest
from tierline.s3.messages import Headers
from tierline.store import StoreError
from tierline.store.errors import SlowDown

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 1024
_SILENCE = 900
_LINGER = 10
_REQUEST_LINE = re.compile(rb"([A-Z]{1,16}) ([^\x00-\x20]+) HTTP/1\.([01])").fullmatch
_PHRASES = {status.value: status.phrase.encode() for status in HTTPStatus}
_CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"
_TLS_HANDSHAKE = b"\x16"
_NO_TLS = 'a client asked for TLS on loopback; with boto3, use TransferConfig(preferred_transfer_client="classic")'


class Server:
    def __init__(self, answer: Callable[[Request], Response], shortcut: Shortcut, tally: Tally) -> None:
        self._answer, self._shortcut, self._tally = answer, shortcut, tally
        self._room = threading.Semaphore(MAX_CONNECTIONS)
        self._busy: set[Wire] = set()

    def accept(self, listener: socket.socket) -> None:
        """Until the listener is shut down."""
        while True:
            try:
                sock, _ = listener.accept()
            except OSError as error:
                if listener.fileno() < 0 or not listener.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                    return
                log.warning("a connection was not accepted: %s", error)
                time.sleep(0.1)
                continue
            try:
                self._take(sock)
            except SlowDown as refusal:
                with sock, suppress(OSError):
                    _respond(Wire(sock), error_response(refusal), b"GET", reusable=False)

    def _take(self, sock: socket.socket) -> None:
        if not self._room.acquire(blocking=False):
            raise SlowDown(f"the agent takes at most {MAX_CONNECTIONS} connections")
        try:
            threading.Thread(target=self._converse, args=(sock,), daemon=True).start()
        except RuntimeError:  # the job's own threads count against the same limit
            self._room.release()
            raise SlowDown("the agent cannot start a thread; the pod may be at its limit of processes") from None

    def drain(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._busy and time.monotonic() < deadline:
            time.sleep(0.05)

    def _converse(self, sock: socket.socket) -> None:
        try:
            wire = Wire(sock)
            wire.set_timeout(_SILENCE)
            if sock.recv(1, socket.MSG_PEEK) == _TLS_HANDSHAKE:
                log.warning(_NO_TLS)
                return
            while self._serve(wire):
                pass
            # Closing at once would reset a client that is still sending, before it has read why it was refused.
            sock.shutdown(socket.SHUT_WR)
            wire.set_timeout(_LINGER)
            deadline = time.monotonic() + _LINGER
            while sock.recv(PIECE) and time.monotonic() < deadline:
                pass
        except OSError:
            pass  # only a broken connection tells the client that what it got is not the whole object
        except Exception:
            log.exception("a reply broke off")
        finally:
            sock.close()
            self._room.release()

    def _serve(self, wire: Wire) -> bool:
        """Whether the connection can take another request."""
        try:
            head = wire.until(b"\r\n\r\n")
        except BadMessage as error:
            return _refuse(wire, error)
        self._busy.add(wire)
        try:
            outcome = self._shortcut.answer(wire, head)
            if isinstance(outcome, Response):
                with closing(outcome):
                    _respond(wire, outcome, head.partition(b" ")[0], reusable=True)
                return True
            return outcome or self._serve_in_full(wire, head)
        finally:
            self._busy.discard(wire)

    def _serve_in_full(self, wire: Wire, head: bytes) -> bool:
        try:
            first, _, rest = head.partition(b"\r\n")
            headers = parse_headers(rest)
            if not (line := _REQUEST_LINE(first)):
                raise BadMessage("its first line is malformed")
            chunked = b"transfer-encoding" in headers
            length = length_in(headers)
        except BadMessage as error:
            return _refuse(wire, error)
        method, target, minor = line.groups()
        body = Body(wire, length, chunked) if chunked or length else None
        if b"expect" in headers and headers[b"expect"].lower() == b"100-continue":
            if body:
                body.on_start = partial(wire.sock.sendall, _CONTINUE)
            else:
                wire.sock.sendall(_CONTINUE)  # botocore misreads its next reply if this one comes without
        reusable = minor == b"1" and not (b"connection" in headers and b"close" in headers[b"connection"].lower())
        with closing(self._response(method, target, headers, body)) as response:
            reusable = reusable and (body is None or body.done)
            _respond(wire, response, method, reusable)
        return reusable

    def _response(self, method: bytes, target: bytes, headers: Headers, body: Body | None) -> Response:
        try:
            return self._answer(request_of(method, target, headers, body))
        except StoreError as error:
            self._tally.failed += error.status >= 500
            return error_response(error)
        except BodyBroke as error:
            return error_response(IncompleteBody(str(error)))
        except Exception:
            log.exception("a request failed")
            self._tally.failed += 1
            return error_response(StoreError("the request failed; the agent's log says why"))


def _refuse(wire: Wire, error: BadMessage) -> bool:
    _respond(wire, error_response(InvalidRequest(f"the request is not valid HTTP: {error}")), b"GET", reusable=False)
    return False


def _respond(wire: Wire, response: Response, method: bytes, reusable: bool) -> None:
    status, length = response.status, response.length
    head = b"HTTP/1.1 %d %s\r\n%s" % (status, _PHRASES.get(status, b"Error"), response.lines)
    if not reusable:
        head += b"Connection: close\r\n"
    if status in (204, 304) or (method == b"HEAD" and length is None):
        wire.sock.sendall(head + b"\r\n")
        return
    try:
        send(wire, head + framing(length), b"" if method == b"HEAD" else response.body, length)
    except BodyBroke as error:
        if not (response.resume and error.left):
            raise
        response.close()
        with closing(response.resume(error.left)) as rest:
            send(wire, b"", rest.body, rest.length)
