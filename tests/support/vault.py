"""Stands in for a KMS, which SeaweedFS lacks: a relay that remembers which key each object was written under."""

from functools import partial

from tests.support.origin import KEY_ID, SECRET, Lake
from tests.support.relay import Relay
from tests.support.signing import signed_headers
from tierline.s3.headers import ENCRYPTION

_SIGNED_ANEW = ("host", "authorization", "x-amz-date", "x-amz-content-sha256")


class Vault(Relay):
    """`keys` has the key's id by object. A write under the id `revoked` is refused."""

    def __init__(self, server):
        super().__init__(server.port)
        self.lake, self.keys = Lake(server), {}
        self.rule = lambda request: partial(self._pass_on, request)

    def spec(self, prefix, **fields):
        spec = self.lake.spec(prefix, **fields)
        spec["origin"]["s3"]["endpoint"] = self.url
        return spec

    async def _pass_on(self, request, forward):
        if (asked := request.header(ENCRYPTION[1])) == "revoked":
            return b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n"
        if asked:
            first, *lines = request.head.decode().strip().split("\r\n")
            pairs = (line.split(": ", 1) for line in lines)
            headers = {name: value for name, value in pairs if name.lower() not in (*ENCRYPTION, *_SIGNED_ANEW)}
            headers = signed_headers(request.method, self.url + request.target, KEY_ID, SECRET, headers, request.body)
            lines = [f"{name}: {value}" for name, value in (headers | {"Host": request.header("host")}).items()]
            request.head = "\r\n".join([first, *lines, "", ""]).encode()
        reply = await forward()
        if request.change == "put" and request.status == 200:
            self.keys[request.key] = asked
        if key := self.keys.get(request.key):
            return reply.replace(b"\r\n", f"\r\n{ENCRYPTION[0]}: aws:kms\r\n{ENCRYPTION[1]}: {key}\r\n".encode(), 1)
        return reply
