"""Counts what the pod asks of origins by way of its agent, and tells the master."""

import threading
import time
from collections.abc import Callable

from tierline.agent.daemons import Daemon
from tierline.agent.messages import Request, Response
from tierline.blocking_http.bodies import Body
from tierline.messages.master import AGENT_REPORT, AgentReport, OriginUse
from tierline.s3.messages import IDLE_PARAMETERS
from tierline.store import StoreError

REPORT_SECONDS = 5
# A pod's end waits no longer than this for a master that is away.
LAST_REPORT_SECONDS = 1
_TIMEOUT = 3
_OF_A_READ = IDLE_PARAMETERS | {"versionId", "partNumber"}


class Meter:
    def __init__(self) -> None:
        self._untold, self._lock = OriginUse(), threading.Lock()

    def add(self, use: OriginUse) -> None:
        with self._lock:
            self._untold.add(use)

    def measure(self, request: Request, send: Callable[[Request], Response]) -> Response:
        """A streamed body counts when the response is closed, as far as it was read: clients often hang up early."""
        began = time.monotonic()
        try:
            response = send(request)
        finally:
            answered = time.monotonic()
            self.add(OriginUse(requests=1, wait_seconds=answered - began))
        body, release = response.body, response.release
        is_object = response.status in (200, 206) and _reads_object(request)

        def close() -> None:
            assert isinstance(body, Body)
            self.add(OriginUse(bypassed_bytes=body.taken * is_object, wait_seconds=time.monotonic() - answered))
            if release:
                release()

        if isinstance(body, Body):
            response.release = close
        elif is_object and isinstance(body, bytes):
            self.add(OriginUse(bypassed_bytes=len(body)))
        return response

    def report(self, master: Daemon, pod: str, stop: threading.Event) -> None:
        """Until `stop`, and once more then."""
        stopped = False
        while not stopped:
            stopped = stop.wait(REPORT_SECONDS)
            with self._lock:
                use, self._untold = self._untold, OriginUse()
            try:
                if use != OriginUse():
                    master.call(AGENT_REPORT, AgentReport(pod, use), _TIMEOUT)
            except StoreError:
                self.add(use)


def _reads_object(request: Request) -> bool:
    plain = all(name in _OF_A_READ or name.startswith("response-") for name in request.query)
    return request.method == b"GET" and bool(request.key) and plain
