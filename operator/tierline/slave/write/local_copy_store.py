"""A pooled Dataset, with the copy of each write that the pool's mode keeps on the writer's node."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate

from tierline.api.pool import Mode
from tierline.api.tier import Medium
from tierline.burstbuffer.store import BurstBufferStore
from tierline.messages.flusher import SMALL_BODY, Shift
from tierline.origin import Origin
from tierline.runtime.daemon import Daemon
from tierline.runtime.heap import keep_freed_chunks
from tierline.slave.protocols import Draft, LocalCopies
from tierline.store import ALWAYS, Attributes, Body, Checksum, Condition, ObjectInfo, Part, body_of, exactly

_MEDIA: dict[Mode, tuple[Medium, ...]] = {"ALW": ("Memory", "SSD", "HDD"), "ADW": ("SSD", "HDD"), "BLD": ("Memory",)}
# Uploads that were given up, or completed through another node, must not hold tier space for ever.
_MAX_UPLOADS = 256


@dataclass(frozen=True)
class _PartCopy:
    part: Part
    draft: Draft


class LocalCopyStore(BurstBufferStore):
    def __init__(self, daemon: Daemon, dataset: str, origin: Origin, shift: Shift, local: LocalCopies) -> None:
        super().__init__(daemon, dataset, origin, shift)
        keep_freed_chunks()  # each write passes through the heap in chunks
        self._local = local
        self._uploads: dict[str, dict[int, _PartCopy]] = {}
        self._keeping: set[asyncio.Task[bool]] = set()
        # What this burst has put in memory under BLD, and when it last wrote.
        self._in_memory, self._written_at = 0, 0.0

    async def close(self) -> None:
        for upload in list(self._uploads):
            self._forget(upload)
        await asyncio.gather(*self._keeping)
        await super().close()

    async def put(
        self,
        key: str,
        body: Body,
        size: int,
        attributes: Attributes,
        condition: Condition = ALWAYS,
        spill: bool = True,
        *,
        checksum: Checksum = "",
    ) -> ObjectInfo:
        whole = b"".join([chunk async for chunk in exactly(body, size)]) if size <= SMALL_BODY else None
        with self._drafting(body if whole is None else whole, size) as (draft, teed, needs_memcached):
            info = await super().put(
                key, teed, size, attributes, condition, spill and needs_memcached, checksum=checksum
            )
        if draft:
            await self._keep(info, [(0, draft)])
        return info

    async def put_part(self, key: str, upload: str, number: int, body: Body, size: int, spill: bool = True) -> Part:
        with self._drafting(body, size) as (draft, teed, needs_memcached):
            part = await super().put_part(key, upload, number, teed, size, spill and needs_memcached)
        if draft:
            copies = self._uploads.setdefault(upload, {})
            if number in copies:
                copies[number].draft.discard()
            copies[number] = _PartCopy(Part(number, part.etag, size), draft)
            if len(self._uploads) > _MAX_UPLOADS:
                self._forget(next(iter(self._uploads)))
        return part

    async def complete_upload(
        self, key: str, upload: str, parts: Sequence[Part], condition: Condition = ALWAYS, *, checksum: Checksum = ""
    ) -> ObjectInfo:
        info = await super().complete_upload(key, upload, parts, condition, checksum=checksum)
        copies = self._uploads.get(upload, {})
        here = [
            copies[p.number] if p.number in copies and copies[p.number].part.etag == p.etag else None for p in parts
        ]
        # Where a part lies is known only if all before it, or all after it, came through this node.
        gaps = [at for at, copy in enumerate(here) if copy is None]
        first = [copy for copy in here[: gaps[0] if gaps else None] if copy]
        last = [copy for copy in here[gaps[-1] :] if copy] if gaps else []
        drafts = [*_placed(first, 0), *_placed(last, info.size - sum(copy.part.size for copy in last))]
        for copy in (*first, *last):
            del copies[copy.part.number]
        self._forget(upload)
        if drafts:
            await self._keep(info, drafts)
        return info

    async def abort_upload(self, key: str, upload: str) -> None:
        self._forget(upload)
        await super().abort_upload(key, upload)

    @contextmanager
    def _drafting(self, body: Body | bytes, size: int) -> Iterator[tuple[Draft | None, Body, bool]]:
        """A draft, the body that fills it, and whether Memcached gets a copy. A failed write leaves no draft."""
        draft, needs_memcached = self._draft(size)
        try:
            if isinstance(body, bytes):
                if draft:
                    draft.hold(body)
                yield draft, body_of(body), needs_memcached
            else:
                yield draft, draft.tee(body) if draft else body, needs_memcached
        except BaseException:
            if draft:
                draft.discard()
            raise

    def _draft(self, size: int) -> tuple[Draft | None, bool]:
        """The local copy, and whether Memcached gets one."""
        spec, now = self.pool.spec, time.monotonic()
        if spec.mode != "BLD":
            return self._local.draft(size, _MEDIA[spec.mode]), True
        if now - self._written_at > spec.sweep_interval:  # the last burst's copies are ordinary cache by now
            self._in_memory = 0
        self._written_at = now
        draft = self._local.draft(size, _MEDIA["BLD"]) if self._in_memory + size <= spec.ram_threshold else None
        self._in_memory += size if draft else 0
        return draft, draft is None

    async def _keep(self, info: ObjectInfo, drafts: Sequence[tuple[int, Draft]]) -> None:
        task = asyncio.create_task(self._local.keep(info, drafts))
        self._keeping.add(task)
        task.add_done_callback(self._keeping.discard)
        if self.pool.spec.mode != "ADW":
            await task

    def _forget(self, upload: str) -> None:
        for copy in self._uploads.pop(upload, {}).values():
            copy.draft.discard()


def _placed(copies: Sequence[_PartCopy], offset: int) -> list[tuple[int, Draft]]:
    offsets = accumulate((copy.part.size for copy in copies), initial=offset)
    return [(at, copy.draft) for at, copy in zip(offsets, copies, strict=False)]
