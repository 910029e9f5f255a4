"""`flock` and `fcntl` locks. The mount decides among its own processes, and the master among mounts, by key."""

import errno
import logging
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain, count

from msgspec.structs import replace

from tierline.bounded_map import BoundedMap
from tierline.mount.bucket import Backoff, Bucket
from tierline.mount.errors import failure
from tierline.mount.nodes import File
from tierline.s3 import file_messages
from tierline.store import StoreError
from tierline.store.errors import ServiceUnavailable
from tierline.store.locks import MAX_LOCKS, Held, Hold, Lock, conflict, with_lock, without

log = logging.getLogger(__name__)

# The kernel tells of a last `close` just after it has returned. So even one who will not wait is given this long.
_CLOSE_SECONDS = 0.05
_FIRST_PAUSE, _LONGEST_PAUSE = 0.01, 0.2
_INTERRUPTS = 4096

# A file, a family of locks, and an owner.
Holder = tuple[File, str, int]


class Locks:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        # Held over each call to the master, so that they go one at a time.
        self._changed = threading.Condition()
        self._held: dict[File, list[Lock]] = {}
        # Locks under the name that their file is about to get.
        self._coming: list[Lock] = []
        # The handle by which each holder last took a lock.
        self._handles: dict[Holder, int] = {}
        self._lost: set[Holder] = set()
        self._interrupted: BoundedMap[int, None] = BoundedMap(_INTERRUPTS)
        self._session, self._serials, self._term = uuid.uuid4().hex, count(1), ""
        self._sure_until = 0.0
        # Whether the master may think that this mount has a lock.
        self._known = False

    def take(self, file: File, handle: int, lock: Lock, wait: bool, unique: int) -> None:
        """Its key is filled in here. Request `unique` may be interrupted."""
        pause, until, backoff, tries = (
            _FIRST_PAUSE,
            time.monotonic() + _CLOSE_SECONDS,
            Backoff(self._bucket.patience),
            0,
        )
        while True:
            try:
                with self._changed:
                    if unique in self._interrupted:
                        raise failure(errno.EINTR)
                    wanted, last = replace(lock, key=file.key), not wait and tries and time.monotonic() >= until
                    if not self._obstacle(file, wanted, test=False):
                        self._held[file] = with_lock(self._held.get(file, ()), wanted)
                        self._handles[file, lock.family, lock.owner] = handle
                        self._changed.notify_all()
                        return
                    if lock.family == "flock":  # or two who convert theirs would wait for each other
                        self.give_up(file, lock)
                    if last:
                        raise failure(errno.EAGAIN)
                    self._changed.wait(pause)
                pause, backoff, tries = min(2 * pause, _LONGEST_PAUSE), Backoff(self._bucket.patience), 1
            except StoreError as error:
                _wait_for_master(backoff, error)

    def test(self, file: File, lock: Lock) -> Lock | None:
        """One that stands in its way."""
        backoff = Backoff(self._bucket.patience)
        while True:
            try:
                with self._changed:
                    return self._obstacle(file, replace(lock, key=file.key), test=True)
            except StoreError as error:
                _wait_for_master(backoff, error)

    def holds(self, file: File, family: str, owner: int) -> bool:
        return (file, family, owner) in self._handles

    def holds_exclusive(self, file: File, lock: Lock) -> bool:
        held = self._held.get(file, ())
        return any(one.exclusive and (one.family, one.owner) == (lock.family, lock.owner) for one in held)

    def taken_by(self, handle: int) -> list[Holder]:
        return [holder for holder, by in self._handles.copy().items() if by == handle]

    def give_up(self, file: File, span: Lock) -> None:
        with self._changed:
            if (holder := (file, span.family, span.owner)) not in self._handles:
                return
            left = self._held.pop(file, [])
            for key in {lock.key for lock in left}:
                left = without(left, replace(span, key=key))
            if left:
                self._held[file] = left
            if not any((file, lock.family, lock.owner) == holder for lock in left):
                del self._handles[holder]
                self._lost.discard(holder)
            self._changed.notify_all()
            self.renew()

    def interrupt(self, unique: int) -> None:
        """The request may not have begun to wait yet. It looks at least once in each pause."""
        self._interrupted.put(unique, None)

    def renew(self) -> None:
        """After a failure, the next renewal says the same."""
        if self._known:
            with self._changed, suppress(StoreError):
                self._call()

    def guard(self) -> None:
        """A lock usually guards other files, so nothing may change while one is lost, or in doubt."""
        if self._held and time.monotonic() >= self._sure_until:
            self._bucket.patiently(self._call_alone)
        if self._lost:
            raise OSError(errno.EIO, "a lock was lost, and its holder has not let go of it")

    @contextmanager
    def moving(self, old: str, new: str) -> Iterator[None]:
        """Locks follow a file or folder that this mount renames. EBUSY if another mount has one under the new name."""
        coming: list[Lock] = []
        try:
            for lock in [lock for file, locks in self._held.copy().items() if not file.unlinked for lock in locks]:
                if lock.key == old or lock.key.startswith(old + "/"):
                    self._reserve(wanted := replace(lock, key=new + lock.key[len(old) :]))
                    coming.append(wanted)
            yield
        finally:
            if coming:
                with self._changed:
                    for file, locks in self._held.items():
                        self._held[file] = [replace(lock, key=file.key) for lock in locks]
                    for lock in coming:
                        self._coming.remove(lock)
                    self.renew()

    def _reserve(self, wanted: Lock) -> None:
        def attempt() -> None:
            with self._changed:
                if self._ask(wanted, test=False):
                    raise failure(errno.EBUSY)
                self._coming.append(wanted)

        self._bucket.patiently(attempt)

    def _obstacle(self, file: File, wanted: Lock, test: bool) -> Lock | None:
        if (file, wanted.family, wanted.owner) in self._lost:
            raise failure(errno.EIO)
        # A file that this mount has deleted is not the one that has its name now.
        same = (locks for other, locks in self._held.items() if other is file or not (other.unlinked or file.unlinked))
        return conflict(chain.from_iterable(same), wanted) or self._ask(wanted, test)

    def _ask(self, wanted: Lock, test: bool) -> Lock | None:
        # One lock can cut another in two.
        if sum(map(len, self._held.values())) + len(self._coming) + 2 > MAX_LOCKS // 2:
            raise failure(errno.ENOLCK)
        held = self._call(wanted, test)
        if held.state in ("grace", "lost"):
            raise ServiceUnavailable("the master grants no locks until their holders have reclaimed them")
        # A process on another node has no number here.
        return replace(held.conflict or wanted, pid=0) if held.state == "conflict" else None

    def _call_alone(self) -> None:
        with self._changed:
            self._call()

    def _call(self, wanted: Lock | None = None, test: bool = False) -> Held:
        locks, sent = [*chain.from_iterable(self._held.values()), *self._coming], time.monotonic()
        request = file_messages.Locks(Hold(self._session, next(self._serials), locks, self._term, wanted, test))
        self._known = True
        held = self._bucket.endpoint.finish(self._bucket.ask(request, Held, patient=False))
        self._term, self._sure_until = held.term or self._term, sent + held.seconds
        self._known = bool(locks or (wanted and not test and held.state == "granted"))
        if held.state == "lost":
            if self._held:
                log.error("the locks on %s are lost", ", ".join(sorted({lock.key for lock in locks})))
            self._lost |= self._handles.keys()
            self._held, self._session, self._term, self._known = {}, uuid.uuid4().hex, "", False
        return held


def _wait_for_master(backoff: Backoff, error: StoreError) -> None:
    try:
        backoff.wait(error)
    except StoreError:
        log.warning("no lock can be had: %s", error)
        raise failure(errno.ENOLCK) from error
