"""Passes a plain read that the slave may answer alone to the slave, and its reply back, without taking either apart.

For small objects, the general way costs more than the slave's whole answer. Only a head whose every line is listed here
is taken. The router gets any other, and any read that finds no kept connection or gets no ordinary reply.
"""

import re
from functools import partial

from tierline.agent.client import READ_SECONDS
from tierline.agent.messages import Request, Response
from tierline.agent.objects import Objects
from tierline.agent.reads import PATIENCE_SECONDS, is_as_at_origin
from tierline.agent.rights import Name
from tierline.agent.routing import path_at_slave
from tierline.blocking_http.connection import PIECE, Wire
from tierline.messages.agent import Misdirected
from tierline.s3.messages import decode
from tierline.s3.signer import canonical_path
from tierline.store import StoreError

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
    rb"(?:(?:[ADELex]|ca|[Cc]ontent-[^LlEe])[^\r]*\r\n)*Content-Length: (\d{1,18})\r\n\r\n"
).match


class Shortcut:
    def __init__(self, objects: Objects) -> None:
        self._objects, self._cache = objects, objects.cache

    def answer(self, job: Wire, head: bytes) -> Response | bool:
        """True if the job has its reply, and False if the request is the router's. Or else the reply to send."""
        cache = self._cache
        if not ((read := _plain_read(head + b"\r\n")) and cache.answers):
            return False
        method, bucket, key, signed, *passed = read.groups(b"")
        pool = cache.client.pool
        if not (signed and (found := self.route(bucket, key)) and (slave := pool.take(True))):
            return False
        path, name, granted = pool.base + found[0], found[1], found[2]
        try:
            slave.set_timeout(READ_SECONDS if granted else PATIENCE_SECONDS)
            slave.sock.sendall(pool.head(method, path, cache.signer.sign_read(method, path, b"", b"".join(passed))))
            first = slave.sock.recv(PIECE)
            reply = _plain_reply(first) if slave.plain else None
            if not reply or len(first) != reply.end() + (int(reply[1]) if method == b"GET" else 0):
                slave.put_back(first)
                return self._longer(cache.client.receive(slave, method), name, granted)
        except OSError:
            slave.sock.close()
            return False
        pool.keep(slave)
        job.sock.sendall(first)
        return True

    def route(self, raw_bucket: bytes, raw_key: bytes) -> tuple[bytes, Name | None, bool] | None:
        """If the slave may answer alone: the path there, the name if upstream has it too, and whether on a grant."""
        try:
            table, bucket, key = self._cache.table, raw_bucket.decode(), decode(raw_key)
        except StoreError:
            return None
        if key[0] == "." or "/." in key:
            return None
        if not (cover := table.cover_of(bucket, key)):
            return (canonical_path(f"/{bucket}/{key}"), None, True) if bucket in table.own_names else None
        granted, name = not table.has_identity or cover.dataset in table.pooled, (bucket, key)
        if granted or self._objects.rights.may_read_beside(name, table.routes.max_staleness.get(cover.dataset, 0)):
            return path_at_slave(table, cover, key), name if table.has_identity else None, granted
        return None

    def _longer(self, response: Response, name: Name | None, granted: bool) -> Response | bool:
        if response.status == Misdirected.status or not (granted or is_as_at_origin(response)):
            response.close()
            return False
        if name and response.status in (200, 206):
            rest = self._objects.reads.rest
            response.resume = partial(rest, Request(b"GET", *name), response.lines, response.length or 0)
        return response
