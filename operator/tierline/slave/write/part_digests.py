"""A slave's notes on multipart uploads. It asks other daemons only for what did not come through it."""

import asyncio
import hashlib
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from msgspec import msgpack

from tierline.messages.part_digests import KEEP, RECALL, DigestTable, Note, Noted, PartNote, Recall
from tierline.runtime.daemon import Daemon
from tierline.runtime.peers import Peers
from tierline.runtime.tasks import Tasks
from tierline.s3.part_digests import Declared, Measured, UploadName, UploadNotes
from tierline.store import Part, StoreError

# The longest that silent daemons hold up a request. After it a wrong checksum may pass, so a busy one gets its time.
NOTES_TIMEOUT_SECONDS = 5.0
# The master nearly always knows, which spares a call to every slave.
_MASTER_HEAD_START = 0.2


class SharedNotes(UploadNotes):
    def __init__(self, daemon: Daemon) -> None:
        self.table = DigestTable()
        self._daemon, self._peers = daemon, Peers(daemon.config)
        self.sending = Tasks()

    def note_begun(self, upload: UploadName, declared: Declared) -> None:
        self._note(Note(hashed(upload), declared))

    def note_part(self, upload: UploadName, part: Part, measured: Measured) -> None:
        self._note(Note(hashed(upload), parts=[PartNote(part.number, part.etag, *measured)]))

    def note_ended(self, upload: UploadName) -> None:
        self._note(Note(hashed(upload), ended=True))

    async def declared(self, upload: UploadName) -> Declared:
        noted = await self._recall(Recall(hashed(upload)), lambda noted: noted.sought or noted.declared is not None)
        return Declared(*noted.declared or ())

    async def parts(self, upload: UploadName, wanted: Mapping[Part, Collection[str]]) -> dict[Part, Measured]:
        def lacking(noted: Noted) -> list[int]:
            return [
                part.number
                for part, algorithms in wanted.items()
                if not all(one in _digests(noted, part) for one in algorithms)
            ]

        name = hashed(upload)
        noted = await self._recall(Recall(name, lacking(self.table.get(name))), lambda noted: not lacking(noted))
        found = ((part, noted.parts.get((part.number, part.etag))) for part in wanted)
        return {part: Measured(note.size, note.digests) for part, note in found if note}

    def _note(self, note: Note) -> None:
        self.table.merge(note)
        self.sending.spawn(
            self._daemon.client.call(self._daemon.config.current.master, KEEP, note, NOTES_TIMEOUT_SECONDS)
        )

    async def _recall(self, ask: Recall, suffices: Callable[[Noted], bool]) -> Noted:
        def done() -> bool:
            return suffices(self.table.get(ask.upload))

        async def learn(address: str) -> None:
            with suppress(StoreError):
                self.table.merge(await self._daemon.client.call(address, RECALL, ask))

        if done():
            return self.table.get(ask.upload)
        asking = {asyncio.create_task(learn(self._daemon.config.current.master))}
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(NOTES_TIMEOUT_SECONDS):
                    await asyncio.wait(asking, timeout=_MASTER_HEAD_START)
                    if not done():
                        asking |= {asyncio.create_task(learn(address)) for address in await self._others()}
                    while asking and not done():
                        _, asking = await asyncio.wait(asking, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in asking:
                task.cancel()
        self.table.merge(Note(ask.upload))
        noted = self.table.get(ask.upload)
        noted.sought = True  # so that silence holds up one part of an upload, not each
        return noted

    async def _others(self) -> frozenset[str]:
        with suppress(StoreError):
            return await self._peers.addresses() - {self._daemon.address}
        return frozenset()


def _digests(noted: Noted, part: Part) -> Collection[str]:
    note = noted.parts.get((part.number, part.etag))
    return note.digests if note else ()


def hashed(upload: UploadName) -> bytes:
    """The client chooses how long a name is, and the tables must stay bounded."""
    return hashlib.blake2b(msgpack.encode(upload), digest_size=16).digest()
