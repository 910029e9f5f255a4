"""Which version of each key is current. An answer is trusted only under the lease, and for `maxStaleness`.

The invariant: every trusted answer was *asked for* after this slave last forgot its key, and after its term began.

The race: a look-up that began before a write may return the old version after the write's invalidation has come. So
forgetting a key also disowns its look-up in flight. Those who already wait for it get its answer, but it is not
recorded, and no later request joins it. A listing renews answers as of when it was sent, and so none whose key was
forgotten since: one restored from a disk's index may have come back after the write removed it.

A peer may not yet have heard of a write that this slave has. So its answer counts only if the peer asked after this
slave last forgot the key.

A listing shows that a version is current, not that it may still be read. So it renews an answer only as far as a
look-up in the same folder has succeeded, and only so many times.
"""

import asyncio
from array import array
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from math import inf
from time import monotonic, time
from typing import NamedTuple, Protocol

from msgspec import Struct, structs

from tierline.bounded_map import BoundedMap
from tierline.s3.headers import STORAGE_CLASS, USER_ATTRIBUTE, VERSION_ID
from tierline.slave.list_ahead import ListAhead
from tierline.slave.metadata_lease import MetadataLease
from tierline.store import Attributes, ObjectInfo
from tierline.store.errors import AccessDenied, NoSuchKey

# Roughly, in bytes, for all of a slave's Datasets together.
MEMORY = 64 * 1024 * 1024
# And this much more for each block that a disk holds beyond the first of them.
MEMORY_A_BLOCK, FIRST_BLOCKS = 600, 100_000
# Answers about objects that are not here go first, down to this many.
_MIN_ELSEWHERE = 30_000
# In bytes, for the missing keys of one Dataset.
_MISSING_MEMORY = 4 * 1024 * 1024
# An answer that is used after this share of `maxStaleness` is due for a listing.
_DUE_AT = 0.75
# After this many renewals an object gets a look-up of its own, in case it alone is no longer allowed.
MAX_RENEWALS = 32
_MAX_FOLDERS = 20_000

# Keys share these, so a write may cost another key a look-up.
_FORGET_SLOTS = 16_384


class Answer(Struct, gc=False):
    info: ObjectInfo
    # When the question was asked, since the object may have changed at any time after that.
    asked: float
    # Whether a listing can renew it. A listing shows no headers, so it cannot tell two writes of the same bytes in one
    # second apart. That is no risk if the second was over before the question.
    renewable: bool
    borrowed: bool = False
    due: bool = False
    # When the last listing that agreed with it was sent.
    listed: float = -inf
    renewals: int = 0


# What lies below the cache has just said, or what a peer had.
Reply = ObjectInfo | Answer
# Gets the key, and the time after which a peer must have asked. With None no peer's answer will do.
Ask = Callable[[str, float | None], Awaitable[Reply]]


class Objects(Protocol):
    async def head(self, key: str) -> ObjectInfo:
        """Ask below the cache."""

    def holds(self, info: ObjectInfo) -> bool: ...

    def superseded(self, info: ObjectInfo) -> None: ...

    def confirmed(self, info: ObjectInfo) -> None: ...


class _Question(NamedTuple):
    task: asyncio.Task[Answer]
    began: float
    may_borrow: bool


class Metadata:
    def __init__(self, lease: MetadataLease, objects: Objects, list_ahead: ListAhead | None = None) -> None:
        self.max_staleness = 0.0
        self.keeps_missing = False
        self.weight = 0
        self._lease, self._objects, self._list_ahead = lease, objects, list_ahead
        self._answers: OrderedDict[str, Answer] = OrderedDict()
        # The keys of those whose objects do not begin in a tier here.
        self._elsewhere: OrderedDict[str, None] = OrderedDict()
        self._asking: dict[str, _Question] = {}
        # When each was asked for.
        self._missing: BoundedMap[str, float] = BoundedMap(_MISSING_MEMORY)
        # When an object in each folder was last allowed to be read, and the folders where one no longer is.
        self._allowed: BoundedMap[str, float] = BoundedMap(_MAX_FOLDERS)
        self._refusing: BoundedMap[str, None] = BoundedMap(_MAX_FOLDERS)
        # What was asked before this is only a hint, until a listing or a look-up confirms it.
        self._since = monotonic()
        # When a key with that hash was last forgotten.
        self._forgotten: array[float] | None = None

    def __len__(self) -> int:
        return len(self._answers)

    def head_now(self, key: str) -> ObjectInfo | None:
        answer = self._answers.get(key)
        if answer is not None and (now := monotonic()) < self._lease.until:
            if answer.asked > self._since and now - answer.asked < _DUE_AT * self.max_staleness:
                return answer.info
            if self._is_fresh(answer, max(now - self.max_staleness, self._since)):
                if now - answer.listed > _DUE_AT * self.max_staleness and not answer.due:
                    self._note_due(answer, self._since)
                return answer.info
        return None

    def recent(self, key: str, seconds: float) -> ObjectInfo | None:
        """It has missed no write through Tierline, and at most that many seconds of others."""
        answer = self._answers.get(key)
        is_recent = answer and self._lease.held and answer.asked > max(self._since, monotonic() - seconds)
        return answer.info if answer and is_recent else None

    def last_known(self, key: str) -> ObjectInfo | None:
        """Only a hint: it may be of any age."""
        answer = self._answers.get(key)
        return answer.info if answer else None

    async def head(self, key: str, ask: Ask | None = None) -> ObjectInfo:
        """`ask` is another way to put the question, should it need putting."""
        return self.head_now(key) or (await self.answer(key, ask=ask)).info

    def trusted_since(self, now: float) -> float:
        """Only what was asked for after this may be served to a request that comes now."""
        return max(now - self.max_staleness, self._since) if self._lease.held else now

    def answer_now(self, key: str, not_before: float) -> Answer | None:
        return answer if self.head_now(key) and (answer := self._answers[key]).asked > not_before else None

    async def answer(self, key: str, not_before: float = -inf, ask: Ask | None = None) -> Answer:
        """Without `ask` it never waits for a peer, which may be waiting for this slave."""
        now = monotonic()
        # This request can have any answer that was asked for after that, however long it waits.
        oldest = max(self.trusted_since(now), not_before)
        if self.keeps_missing and self._missing.get(key, -inf) > oldest:
            raise NoSuchKey(f"{key} does not exist")

        def at_hand() -> Answer | None:
            answer = self._answers.get(key)
            return answer if answer and self._is_fresh(answer, oldest) else None

        if answer := at_hand():
            return answer
        stale = self._answers.get(key)
        if oldest < now and stale and stale.listed <= oldest and self._list_ahead and self._may_list_for(stale):
            if key not in self._asking:
                self._note_due(stale, oldest)
            await self._list_ahead.wait(key, lambda: stale.listed > oldest or at_hand())
            if answer := at_hand():
                return answer
        question = self._asking.get(key)
        # Joining a look-up in flight is trusting an old answer too.
        if question and question.began > oldest and (ask or not question.may_borrow):
            if (answer := await asyncio.shield(question.task)).asked > oldest:
                return answer
            ask = None
        return await self._put_question(key, max(oldest, self._doubted(key)) if oldest < now else None, ask)

    async def any_answer(self, key: str, not_before: float = -inf, ask: Ask | None = None) -> Answer:
        """For a caller that checks the version itself. The answer keeps its age, so others trust it no longer."""
        if (answer := self._answers.get(key)) and answer.asked >= not_before:
            return answer
        question = self._asking.get(key)
        if question and question.began > not_before and (ask or not question.may_borrow):
            with suppress(NoSuchKey):  # the caller may since have seen the object at the origin
                return await asyncio.shield(question.task)
        return await self._put_question(key, max(not_before, self._forgotten_at(key)), ask)

    def lasting(self, key: str) -> ObjectInfo | None:
        """What is worth keeping through a restart, since a listing could then confirm it."""
        answer = self._answers.get(key)
        return answer.info if answer and answer.renewable else None

    def restore(self, info: ObjectInfo) -> None:
        """What `lasting` gave in an earlier life. Its object is here."""
        if self._list_ahead and info.key not in self._answers:
            self._answers[info.key] = Answer(info, -inf, renewable=True)
            self._list_ahead.keys.add(info.key)
            self.weight += _weigh(info)

    def expect(self, key: str) -> Callable[[ObjectInfo], None]:
        """Call it before a request whose reply will describe the object, and its result with that description."""
        began, second = monotonic(), time() // 1

        def learn(info: ObjectInfo) -> None:
            if began > self._doubted(key) and key not in self._answers:
                self._record(key, Answer(info, began, 0 < info.modified < second))

        return learn

    def confirm(self, listed: Iterable[ObjectInfo], sent: float) -> int:
        """Renew the answers that a listing agrees with, and count them."""
        count = 0
        for info in listed:
            if answer := self._answers.get(info.key):
                known = answer.info
                if (known.etag, known.size) != (info.etag, info.size):
                    # Clients check a listed ETag against the one that they then fetch, so never lag behind a listing.
                    answer.asked, answer.listed, answer.renewable = -inf, -inf, False
                elif (known.modified // 1, known.attributes.get(STORAGE_CLASS)) != (
                    info.modified // 1,
                    info.attributes.get(STORAGE_CLASS),
                ):
                    answer.renewable = False
                elif answer.renewable:
                    count += 1
                    if sent > max(answer.asked, answer.listed, self._doubted(info.key)):
                        answer.listed, answer.due = sent, False
            elif self._missing:
                self._missing.pop(info.key)
        return count

    def forget(self, key: str) -> None:
        self._asking.pop(key, None)
        self._missing.pop(key)
        self._remove(key)
        self._forgotten = self._forgotten or array("d", [-inf]) * _FORGET_SLOTS
        self._forgotten[hash(key) % _FORGET_SLOTS] = monotonic()

    def distrust_all(self) -> None:
        """An invalidation may have been missed."""
        self._asking.clear()
        self._since = monotonic()

    def forget_oldest(self) -> None:
        self._remove(next(iter(self._elsewhere if len(self._elsewhere) > _MIN_ELSEWHERE else self._answers)))

    def note_moved(self, key: str) -> None:
        """The beginning of an object has entered or left a tier."""
        if answer := self._answers.get(key):
            self._elsewhere.pop(key, None)
            if not self._objects.holds(answer.info):
                self._elsewhere[answer.info.key] = None

    async def _put_question(self, key: str, oldest: float | None, ask: Ask | None) -> Answer:
        began = monotonic()
        task = asyncio.create_task(self._look_up(key, began, oldest, ask))
        task.add_done_callback(lambda done: done.cancelled() or done.exception())  # every waiter may have left
        self._asking[key] = _Question(task, began, may_borrow=ask is not None)
        return await asyncio.shield(task)

    async def _look_up(self, key: str, began: float, oldest: float | None, ask: Ask | None) -> Answer:
        def still_wanted() -> bool:
            return key in self._asking and self._asking[key].task is asyncio.current_task()

        try:
            second = time() // 1
            reply = await ask(key, oldest) if ask else None
            if reply is None or (isinstance(reply, Answer) and (oldest is None or reply.asked <= oldest > -inf)):
                reply = await self._objects.head(key)
            answer = reply if isinstance(reply, Answer) else Answer(reply, began, 0 < reply.modified < second)
            # While look-ups overlap without end, none is the last. Unchecked reads need some answer all the same.
            if still_wanted() or (key in self._asking and key not in self._answers and began > self._doubted(key)):
                self._record(key, answer)
            return answer
        except NoSuchKey:
            if still_wanted():
                if self.keeps_missing:
                    self._missing.put(key, began, 300 + len(key))
                if old := self._remove(key):
                    self._objects.superseded(old.info)
            raise
        except AccessDenied:
            if self._remove(key):
                self._refusing.put(_folder_of(key), None)
            raise
        finally:
            if still_wanted():
                del self._asking[key]

    def _is_fresh(self, answer: Answer, oldest: float) -> bool:
        """Whether it counts as asked for after `oldest`, if need be by a renewal."""
        if answer.asked <= oldest < answer.listed and answer.renewals < MAX_RENEWALS:
            folder = _folder_of(answer.info.key)
            if folder not in self._refusing and (allowed := self._allowed.get(folder, -inf)) > oldest:
                answer.asked, answer.renewals = min(answer.listed, allowed), answer.renewals + 1
        return answer.asked > oldest

    def _doubted(self, key: str) -> float:
        """What was asked before this may have been overtaken by a write."""
        return max(self._since, self._forgotten_at(key))

    def _forgotten_at(self, key: str) -> float:
        return self._forgotten[hash(key) % _FORGET_SLOTS] if self._forgotten else -inf

    def _may_list_for(self, answer: Answer) -> bool:
        """What is on a peer is left to that peer, whose listings then serve every node."""
        return answer.renewable and (not answer.borrowed or self._objects.holds(answer.info))

    def _note_due(self, answer: Answer, oldest: float) -> None:
        answer.due = True
        if self._list_ahead and self._may_list_for(answer):
            self._list_ahead.note_due(answer.info.key, self.max_staleness, oldest)

    def _record(self, key: str, answer: Answer) -> None:
        old, info = self._answers.pop(key, None), answer.info
        self._missing.pop(key)
        if answer.asked > self._allowed.get(folder := _folder_of(key), -inf):
            self._allowed.put(folder, answer.asked)
        if old and old.info == info:
            answer.info = old.info  # the endpoint keeps reply headers by this object's identity
        else:
            key = old.info.key if old else key
            answer.info = structs.replace(info, key=key, attributes=shared_attributes(tuple(info.attributes.items())))
            self.weight += _weigh(info) - (_weigh(old.info) if old else 0)
            if old and old.info.etag != info.etag:
                self._objects.superseded(old.info)
            elif not old and self._list_ahead:
                self._list_ahead.keys.add(key)
        self._answers[answer.info.key] = answer
        if not answer.borrowed:
            self._objects.confirmed(info)
        self.note_moved(key)

    def _remove(self, key: str) -> Answer | None:
        if answer := self._answers.pop(key, None):
            self.weight -= _weigh(answer.info)
            self._elsewhere.pop(key, None)
            if self._list_ahead:
                self._list_ahead.keys.remove(key)
        return answer


@lru_cache(maxsize=256)
def shared_attributes(attributes: tuple[tuple[str, str], ...]) -> Attributes:
    """Most objects have the same few attributes, and a dict each would double the memory."""
    return dict(attributes)


def _folder_of(key: str) -> str:
    return key[: key.rfind("/") + 1]


def _weigh(info: ObjectInfo) -> int:
    attributes = info.attributes
    # A type and the bucket's encryption are what most objects share.
    is_own = (
        len(attributes) > 2 or VERSION_ID in attributes or any(name.startswith(USER_ATTRIBUTE) for name in attributes)
    )
    own = sum(150 + len(name) + len(value) for name, value in attributes.items()) if is_own else 0
    return 400 + len(info.key) + 4 * len(info.checksum) + own + sum(map(len, attributes.values()))
