"""Passes a plain read of a Dataset to the slave, and its reply back, without taking either apart.

Most requests are such reads, and the general way costs more than the slave's whole answer. Only a head whose every line
is listed here is taken. The router gets any other, and any read that finds no kept connection, or fails
before its reply has begun.
"""

import re

from tierline.agent.cache import Cache
from tierline.agent.client import READ_SECONDS
from tierline.agent.messages import Response
from tierline.agent.routing import plain_read_path
from tierline.blocking_http.bodies import splice
from tierline.blocking_http.connection import PIECE, Wire
from tierline.messages.agent import Misdirected

_VALUE = rb"[^\r\n\0]*"
# What SDKs add to a read, and a slave has no use for.
_IDLE = (
    rb"(?:host|user-agent|a(?:ccept(?:-encoding)?|mz-sdk-(?:invocation-id|request))|content-type|referer"
    rb"|x-amz-(?:date|security-token|api-version|user-agent|te)):%s"
    rb"|x-amz-content-sha256: (?:[0-9a-f]{64}|UNSIGNED-PAYLOAD)|connection: keep-alive|content-length: 0" % _VALUE
)
_PASSED = (b"range", b"x-amz-checksum-mode", b"if-match", b"if-none-match")
# Groups from 5 on are those lines, whole. `(?(5)(?!))` refuses a second of the kind.
_ONCE = b"|".join(rb"(?(%d)(?!))(%s:%s\r\n)" % (group, name, _VALUE) for group, name in enumerate(_PASSED, 5))
_plain_read = re.compile(
    rb"(GET|HEAD) /([-\w.]+)/([-\w.~/%%]+)(?:\?x-id=GetObject)? HTTP/1\.1\r\n(?i:(?:%s|(authorization):%s)\r\n|%s)*"
    % (_IDLE, _VALUE, _ONCE)
).fullmatch
# As a slave writes it: the length comes last, and nothing else is said of the connection.
_plain_reply = re.compile(
    rb"HTTP/1\.1 (?:20[06]|404) [^\r]*\r\n"
    rb"(?:(?:[ADELex]|ca|[Cc]ontent-[^Ll])[^\r]*\r\n)*Content-Length: (\d{1,18})\r\n\r\n"
).match


class Shortcut:
    def __init__(self, cache: Cache) -> None:
        self._cache, self._pool, self._signer = cache, cache.client.pool, cache.signer

    def answer(self, job: Wire, head: bytes) -> Response | bool:
        """True if the job has its reply, and False if the request is the router's. Or else the reply to send."""
        if not ((read := _plain_read(head + b"\r\n")) and self._cache.answers):
            return False
        method, bucket, key, signed, *passed = read.groups(b"")
        pool = self._pool
        if not (signed and (path := plain_read_path(self._cache.table, bucket, key)) and (slave := pool.take(True))):
            return False
        path = pool.base + path
        try:
            slave.set_timeout(READ_SECONDS)
            slave.sock.sendall(pool.head(method, path, self._signer.sign_read(method, path, b"", b"".join(passed))))
            first = slave.sock.recv(PIECE)
            reply = _plain_reply(first) if slave.plain else None
            left = (reply.end() + (int(reply[1]) if method == b"GET" else 0) - len(first)) if reply else -1
            if left < 0:
                slave.put_back(first)
                return self._unusual(slave, method)
        except OSError:
            slave.sock.close()
            return False
        try:
            job.sock.sendall(first)
            if left:
                splice(slave, job, left)
        except BaseException:
            slave.sock.close()
            raise
        pool.keep(slave)
        return True

    def _unusual(self, slave: Wire, method: bytes) -> Response | bool:
        response = self._cache.client.receive(slave, method)
        if response.status == Misdirected.status:
            response.close()
            return False
        return response
