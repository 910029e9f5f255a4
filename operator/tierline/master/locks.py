"""Leases locks to sessions.

The invariant: a session is told that it still has its locks only if none that conflicts has been granted since it got
them. So a lapsed lease is taken away only when another wants it, and a new master grants nothing until every lease of
the old one could have been reclaimed. The learned state says whose reclaims are good, and is saved before any grant
that makes one bad.
"""

import asyncio
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from msgspec import DecodeError, Struct, json

from tierline.messages.master import CLOCK_DRIFT
from tierline.runtime.learned_state import LearnedState
from tierline.store.errors import ServiceUnavailable, SlowDown
from tierline.store.locks import LEASE_SECONDS, MAX_LOCKS, Held, Hold, Lock, with_lock

PAGE = "locks"
_VERSION = 1
_LEASE = LEASE_SECONDS * CLOCK_DRIFT
_MAX_ENTRIES = 100_000
_MAX_REVOKED = 1000
_MAX_TERMS = 100
_PRUNE_SECONDS = 10.0
_ABANDONED_SECONDS = 3600.0


class _Page(Struct, frozen=True):
    version: int
    # The masters whose grants can be reclaimed, the newest last.
    terms: list[str]
    revoked: list[str]


@dataclass
class _Session:
    serial: int
    expires: float = 0.0
    locks: frozenset[Lock] = frozenset()


class LockTable:
    def __init__(
        self, learned_state: LearnedState, in_charge: Callable[[], float], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._learned_state, self._in_charge, self._clock = learned_state, in_charge, clock
        self._sessions: dict[str, _Session] = {}
        # By key and session.
        self._locks: dict[str, dict[str, set[Lock]]] = {}
        self._count = 0
        self._page = self._saved = _Page(_VERSION, [], [])
        self._began, self._grace_until = clock(), 0.0
        # The beginning after which the learned state was last read.
        self._read_for: float | None = None
        self._next_prune = 0.0
        self._storing = asyncio.Lock()

    def begin(self) -> None:
        """This master has taken charge, perhaps not for the first time."""
        self._began = self._clock()

    async def hold(self, hold: Hold) -> Held:
        while True:
            if not self._in_charge():
                raise ServiceUnavailable("this cache-master is not in charge")
            if self._read_for != self._began:
                await self._take_over()
            elif held := self._decide(hold):
                return held
            else:
                async with self._storing:
                    await self._save(self._page)

    async def _take_over(self) -> None:
        async with self._storing:
            if (began := self._began) == self._read_for:
                return
            text, page = await self._learned_state.load(PAGE), _Page(_VERSION, [], [])
            with suppress(DecodeError):
                stored = json.decode(text or "", type=_Page)
                page = stored if stored.version == _VERSION else page
            if page.terms and page.terms[-1:] == self._page.terms[-1:]:  # no other has granted any meanwhile
                for session in self._sessions.values():
                    session.expires = max(session.expires, began + _LEASE)
            else:
                page = _Page(_VERSION, [*page.terms, secrets.token_hex(8)][-_MAX_TERMS:], page.revoked)
                await self._save(page)
                self._page, self._sessions, self._locks, self._count = page, {}, {}, 0
                self._grace_until = 0.0 if text is None else began + _LEASE
            self._read_for = began

    async def _save(self, page: _Page) -> None:
        if page is not self._saved:
            await self._learned_state.save(PAGE, json.encode(page).decode())
            self._saved = page

    def _decide(self, hold: Hold) -> Held | None:
        """None if the learned state must be saved first."""
        now, name, term = self._clock(), hold.session, self._page.terms[-1]
        self._prune(now)
        session = self._sessions.get(name)
        if not session and hold.locks and (hold.term not in self._page.terms[:-1] or name in self._page.revoked):
            return Held("lost")
        if session and hold.serial < session.serial:
            raise ServiceUnavailable("a later call of this session has overtaken it")
        # Those that are new here are reclaimed, or have followed a rename.
        added = set(hold.locks) - (session.locks if session else frozenset())
        if any(True for lock in added for _ in self._conflicts(name, lock)):
            self._revoke([name])
            return Held("lost")
        if (hold.wanted or added) and len(self._sessions) + self._count >= _MAX_ENTRIES:
            raise SlowDown(f"the cache-master has {_MAX_ENTRIES} locks and holders, and takes no more")
        session = self._sessions.setdefault(name, _Session(hold.serial))
        session.serial, session.expires = hold.serial, now + _LEASE
        self._set(name, hold.locks)
        if not (wanted := hold.wanted):
            return Held("granted", term, LEASE_SECONDS)
        if now < self._grace_until:
            return Held("grace", term, LEASE_SECONDS)
        conflicts = list(self._conflicts(name, wanted))
        for other, lock in conflicts:
            if self._sessions[other].expires > now:
                return Held("conflict", term, LEASE_SECONDS, lock)
        if not hold.test:
            if len(locks := with_lock(hold.locks, wanted)) > MAX_LOCKS:
                raise SlowDown(f"one mount can hold at most {MAX_LOCKS} locks")
            if len(self._page.terms) > 1:
                self._page = _Page(_VERSION, [term], [])
            self._revoke({other for other, _ in conflicts})
            if self._page is not self._saved:
                return None
            self._set(name, locks)
        return Held("granted", term, LEASE_SECONDS)

    def _conflicts(self, name: str, wanted: Lock) -> Iterator[tuple[str, Lock]]:
        for other, locks in self._locks.get(wanted.key, {}).items():
            if other != name:
                yield from ((other, lock) for lock in locks if lock.excludes(wanted))

    def _set(self, name: str, locks: Iterable[Lock]) -> None:
        session, new = self._sessions[name], frozenset(locks)
        for lock in new - session.locks:
            self._locks.setdefault(lock.key, {}).setdefault(name, set()).add(lock)
        for lock in session.locks - new:
            holders = self._locks[lock.key]
            holders[name].remove(lock)
            if not holders[name]:
                del holders[name]
            if not holders:
                del self._locks[lock.key]
        self._count += len(new) - len(session.locks)
        session.locks = new

    def _revoke(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self._sessions:
                self._set(name, ())
                del self._sessions[name]
            self._page = _Page(_VERSION, self._page.terms, [*self._page.revoked, name][-_MAX_REVOKED:])

    def _prune(self, now: float) -> None:
        if now >= self._next_prune:
            self._next_prune = now + _PRUNE_SECONDS
            self._sessions = {name: one for name, one in self._sessions.items() if one.locks or one.expires > now}
            self._revoke([name for name, one in self._sessions.items() if one.expires < now - _ABANDONED_SECONDS])
