"""Signed calls to one of the namespace's daemons, over TLS."""

from msgspec import DecodeError, msgpack

from tierline.agent.client import Client, Unreachable
from tierline.agent.messages import Response
from tierline.blocking_http.connection import header_lines
from tierline.rpc import calls
from tierline.rpc.tls import client_context
from tierline.store import StoreError


class Daemon:
    def __init__(self, address: str, key: str) -> None:
        self._client = Client(f"https://{address}", tls=lambda: client_context(key)) if address else None
        self._key = key

    def call(
        self, method: calls.Call[calls.Request, calls.Reply], request: calls.Request, timeout: int = 60
    ) -> calls.Reply:
        reply = self.send(method.name, msgpack.encode(request), timeout)
        try:
            if reply.status == 200:
                return msgpack.decode(reply.read(), type=method.reply)
            failure = msgpack.decode(reply.read(), type=calls.Failure)
        except DecodeError:
            raise Unreachable(f"what answered {method.name} with HTTP {reply.status} is not Tierline's") from None
        raise StoreError.of(failure.code, reply.status, failure.message)

    def close(self) -> None:
        if self._client:
            self._client.pool.clear()

    def send(self, name: str, message: bytes, timeout: int) -> Response:
        if not self._client:
            raise Unreachable(f"the agent has no address for {name}")
        headers = {one.encode(): text.encode() for one, text in calls.signatures(self._key, name, message).items()}
        target = f"/rpc/{name}".encode()
        return self._client.request(b"POST", target, header_lines(headers), message, len(message), timeout=timeout)
