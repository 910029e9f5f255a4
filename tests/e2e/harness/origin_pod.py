"""Runs in the origin's pod: the S3 server, a link to it for each bucket, and their remote control."""

import random
import signal
import sys
from pathlib import Path
from xmlrpc.server import SimpleXMLRPCServer

from tests.support.link import Link
from tests.support.origin import S3Server

CONTROL_PORT = 8000


def content(key, size):
    return random.Random(key).randbytes(size)


class Control:
    """Byte counts are floats, because XML-RPC's integers have 32 bits."""

    def __init__(self, server):
        self._server, self._links = server, {}

    def port(self):
        return self._server.port

    def open(self):
        link = Link(self._server.port, host="0.0.0.0")
        self._links[link.port] = link
        return link.port

    def close(self, port):
        self._links.pop(port).close()

    def set(self, port, name, value):
        setattr(self._links[port], name, value)

    def body_bytes(self, port):
        return float(self._links[port].body_bytes)

    def fill(self, bucket, keys, size):
        for key in keys:
            self._server.client.put_object(Bucket=bucket, Key=key, Body=content(key, size))

    def grant(self, key_id, secret):
        self._server.grant(key_id, secret)

    def revoke(self, key_id):
        self._server.revoke(key_id)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with S3Server(Path("/tmp")) as server:
        control = SimpleXMLRPCServer(("127.0.0.1", CONTROL_PORT), allow_none=True, logRequests=False)
        control.register_instance(Control(server))
        Path("/tmp/ready").touch()
        control.serve_forever()
