"""Makes a mount's calls to a slave, with no mount."""

import http.client
from urllib.parse import urlsplit

import msgspec

from tests.support.stack import KEY
from tierline.s3.file_messages import PARAMETER, Describe, List, Locks, Stat, Volume
from tierline.s3.mount_header import MOUNT_HEADER
from tierline.s3.replies import parse_error
from tierline.s3.signer import Keys, Signer, canonical_path
from tierline.s3.sigv4 import UNSIGNED
from tierline.store import StoreError
from tierline.store.files import Entries, Entry
from tierline.store.locks import Held

_ANSWERS = {Describe: Volume, List: Entries, Locks: Held}


class FileClient:
    def __init__(self, slave, bucket):
        self._host, self._bucket = urlsplit(slave.endpoint).netloc, bucket

    def __call__(self, request):
        body = request if isinstance(request, bytes) else msgspec.json.encode(request)
        answer = self._send(b"POST", "", f"{PARAMETER}=".encode(), {}, body)
        return msgspec.json.decode(answer, type=_ANSWERS.get(type(request), Entry | None))

    def put(self, key, body, **headers):
        """As a mount publishes a file."""
        self._send(b"PUT", key, b"", {name.replace("_", "-").encode(): v.encode() for name, v in headers.items()}, body)

    def get(self, key):
        return self._send(b"GET", key, b"", {}, b"")

    def refusal(self, request):
        try:
            self(request)
        except StoreError as error:
            return error.code
        return None

    def exists(self, key):
        return self.refusal(Stat(key)) != "NoSuchKey"

    def names(self, key, limit=1000):
        found, after = {}, ""
        while after is not None:
            page = self(List(key, after, limit))
            found, after = found | {entry.key: entry.kind for entry in page.entries}, page.last
        return found

    def _send(self, method, key, query, headers, body):
        path, signer = (
            canonical_path(f"/{self._bucket}/{key}"),
            Signer(Keys("pod", KEY), "us-east-1", self._host.encode()),
        )
        lines = signer.sign(method, path, query, headers | {MOUNT_HEADER: b"1"}, UNSIGNED)[0]
        signed = dict(line.split(": ", 1) for line in lines.decode().splitlines())
        connection = http.client.HTTPConnection(self._host, timeout=60)
        try:
            connection.request(method.decode(), (path + b"?" + query if query else path).decode(), body, signed)
            response = connection.getresponse()
            answer = response.read()
        finally:
            connection.close()
        if response.status >= 300:
            raise parse_error(response.status, answer).error()
        return answer
