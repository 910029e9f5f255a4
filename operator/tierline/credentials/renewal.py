"""Keys that expire. They are renewed in the background, so that only the first request waits for them."""

import logging
import math
import random
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

from tierline.store import StoreError
from tierline.store.errors import ServiceUnavailable

log = logging.getLogger(__name__)

K = TypeVar("K")

# A request needs time to reach the origin.
_MARGIN_SECONDS = 5.0
_LEAST_PAUSE, _LONGEST_PAUSE = 0.25, 30.0
# Keys with no end may still be replaced, as in a mounted Secret.
_REREAD_SECONDS = 60.0
# An origin that refuses all credentials has them replaced no more often.
_REPLACE_SECONDS = 10.0


class Renewal(Generic[K]):
    """One attempt runs at a time, in a thread, from about half of the keys' life on, until one succeeds.

    `fetch` gives keys and when they expire. The pause after a failure doubles, but a request that has no keys to go on
    with cuts it to `urgent_pause`. Threads and event loops alike wait for the futures that are handed out.
    """

    def __init__(self, fetch: Callable[[], tuple[K, float]], urgent_pause: float) -> None:
        self._fetch, self._urgent_pause = fetch, urgent_pause
        # Until when they are used is by the wall clock, which goes on while a machine sleeps.
        self._held: tuple[K | None, float] = None, -math.inf
        self._failure: StoreError | None = None
        self._pause = _LEAST_PAUSE
        self._urgent_at = self._replace_at = -math.inf
        self._attempt: Future[None] | None = None
        self._timer: threading.Timer | None = None
        self._stopped = False
        self._lock = threading.RLock()

    def awaited(self) -> Future[None] | None:
        """The attempt to wait for before `keys` is called, if any."""
        if time.time() < self._held[1]:
            return None
        with self._lock:
            return self._start() if time.time() >= self._held[1] and time.monotonic() >= self._urgent_at else None

    def keys(self) -> K:
        keys, usable_until = self._held
        if keys is not None and time.time() < usable_until:
            return keys
        failure = self._failure or ServiceUnavailable("the credentials expired as they arrived")
        raise type(failure)(str(failure))

    def holds(self, keys: K) -> bool:
        return keys == self._held[0]

    def replace(self, refused: K) -> Future[None] | None:
        """The attempt that may bring others than those, which the origin no longer takes."""
        with self._lock:
            if not self.holds(refused):
                return None
            if time.monotonic() >= self._replace_at:
                self._replace_at = time.monotonic() + _REPLACE_SECONDS
                self._start()
            return self._attempt

    def stop(self) -> None:
        """From now on it renews only for a request that needs it."""
        with self._lock:
            self._stopped = True
            if self._timer:
                self._timer.cancel()

    def _start(self) -> Future[None]:
        with self._lock:
            if attempt := self._attempt:
                return attempt
            attempt = self._attempt = Future()
            attempt.set_running_or_notify_cancel()  # so that a waiter who gives up cannot cancel it
            self._run_after(0, lambda: self._renew(attempt))
            return attempt

    def _run_after(self, seconds: float, action: Callable[[], object]) -> None:
        if self._timer:
            self._timer.cancel()
        timer = threading.Timer(seconds, action)
        timer.daemon = True
        timer.start()
        self._timer = timer if seconds else None

    def _renew(self, attempt: Future[None]) -> None:
        try:
            pause = self._take(*self._fetch())
        except StoreError as error:
            pause = self._back_off(error)
        except Exception as error:  # whoever waits must be let go, and the text may quote a key
            pause = self._back_off(ServiceUnavailable(f"the credentials cannot be had ({type(error).__name__})"))
        with self._lock:
            self._attempt = None
            if not self._stopped:
                self._run_after(pause, self._start)
        attempt.set_result(None)

    def _take(self, keys: K, expires: float) -> float:
        life = expires - time.time()
        self._held = keys, expires - min(_MARGIN_SECONDS, life / 10)
        self._failure, self._urgent_at, self._pause = None, -math.inf, _LEAST_PAUSE
        if life == math.inf:
            return _REREAD_SECONDS
        return min(max(life * random.uniform(0.4, 0.5), _LEAST_PAUSE), threading.TIMEOUT_MAX / 2)

    def _back_off(self, error: StoreError) -> float:
        if not self._failure:
            log.warning("cannot renew credentials: %s", error)
        pause, self._pause = self._pause, min(2 * self._pause, _LONGEST_PAUSE)
        self._failure, self._urgent_at = error, time.monotonic() + min(pause, self._urgent_pause)
        return pause * random.uniform(1, 1.5)
