"""A read that a slave works on while the agent asks the origin."""

from tierline.agent.client import Client, Unreachable
from tierline.agent.messages import Response
from tierline.blocking_http.connection import Wire


class Unanswered(Exception):
    """The slave gave no reply. No `StoreError`, since the job is not to hear of it."""


class Pending:
    def __init__(self, client: Client, method: bytes, target: bytes, lines: bytes, timeout: int) -> None:
        self._client, self._method, self._target, self._lines, self._timeout = client, method, target, lines, timeout
        try:
            self._wire: Wire | None = client.pool.take(repeatable=True) or client.pool.connect(patience=timeout)
        except OSError as error:
            raise Unanswered from error
        try:
            self._wire.set_timeout(timeout)
            self._wire.sock.sendall(client.pool.head(method, target, lines))
        except OSError:
            self.abandon()

    def reply(self) -> Response:
        try:
            if self._wire:
                response = self._client.receive(self._wire, self._method)
                self._wire = None
                return response
        except ConnectionError:
            pass  # a kept connection may have been closed meanwhile
        except OSError as error:
            raise Unanswered from error
        finally:
            self.abandon()
        try:
            return self._client.request(self._method, self._target, self._lines, timeout=self._timeout)
        except Unreachable as error:
            raise Unanswered from error

    def abandon(self) -> None:
        """It does nothing once there is a reply."""
        if self._wire:
            self._wire.sock.close()
            self._wire = None
