"""A tier on a disk, with a file per block.

A small read that the page cache can answer is made on the loop, since a hop to a thread costs more than the read.
All else runs in threads.
"""

import asyncio
import errno
import logging
import math
import os
import resource
import time
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TypeVar

from msgspec import structs

from tierline.api.tier import CacheTierSpec
from tierline.api.units import format_size
from tierline.messages.master import TierRoom
from tierline.slave.blocks import PIECE, READER_SHARE, BlockId, Buffer, allocate
from tierline.slave.libc import in_page_cache, open_if_cached
from tierline.slave.protocols import Slots
from tierline.slave.tiers.base import Block, BlockLost, Keeper, Tier
from tierline.slave.tiers.block_file import BlockFile, Damaged, file_name, largest_file_size, write_block
from tierline.slave.tiers.file_loan import FileLoan, page_in
from tierline.slave.tiers.folder import BlockFolder
from tierline.slave.tiers.index_file import BATCH, Entry
from tierline.slave.tiers.node_disk import NodeDisk
from tierline.slave.tiers.read_buffers import ReadBuffers
from tierline.slave.tiers.writer import Writer
from tierline.store import Chunk, ObjectInfo
from tierline.store.loans import MAX_COPIED, Lending

log = logging.getLogger(__name__)
Result = TypeVar("Result")

SUBFOLDER = "blocks"
# A device that takes longer than this over one block is treated as failed.
IO_TIMEOUT_SECONDS = 15.0
# How long a full or failing disk is left alone.
REST = 5.0
MAX_OPEN_FILES = 4096
# With fewer blocks than this, opening every file at the start is quick enough.
MIN_INDEXED = 1000
_DIRECTORY_ENTRY = 64
_MOST_OVERHEAD = 3 * 4096 + _DIRECTORY_ENTRY
_NOWAIT = getattr(os, "RWF_NOWAIT", 0)


class DiskBlock(Block):
    file: BlockFile | None = None


class DiskTier(Tier[DiskBlock]):
    # Whether a restart may take a block for whole without looking at its file.
    keeps_index = True

    def __init__(
        self, name: str, spec: CacheTierSpec, keeper: Keeper, folder: Path, node_disk: NodeDisk | None = None
    ) -> None:
        super().__init__(name, spec, keeper)
        self.folder = folder
        self.slots: Slots | None = None
        self.node_disk = node_disk
        # What its blocks may take before the node's disk runs short. None on a disk of its own.
        self.allowance: int | None = None
        # Gives what the index is to keep of a block's object. What it had kept waits in `recovered` after a start.
        self.describe: Callable[[BlockId], ObjectInfo | None] = lambda _: None
        self.recovered: deque[Entry] = deque()
        self._files = BlockFolder(folder / SUBFOLDER)
        self._writer = Writer(name)
        self._readers = ThreadPoolExecutor(8, f"{name}-read")
        self._buffers = ReadBuffers()
        self._open: OrderedDict[BlockId, DiskBlock] = OrderedDict()
        self._doomed: deque[BlockId] = deque()
        self._unindexed: deque[BlockId] = deque()
        self._index_failed = False
        # None until a read has shown it.
        self._has_nowait = None if _NOWAIT else False
        self._claimed = False
        self._resting_until = 0.0
        self._stalled_until = 0.0
        self._probe_due = math.inf

    @property
    def limit(self) -> int:
        capacity = min(self.spec.capacity, self.slots.capacity) if self.slots else self.spec.capacity
        limit = max(0, capacity - self.held_back - self._files.index.size)
        # Slots are taken from the disk beforehand.
        return limit if self.slots or self.allowance is None else min(limit, self.allowance)

    @property
    def room(self) -> TierRoom:
        room = super().room
        free = room.capacity - room.used
        if free <= 0:
            return room
        # The blocks still to come have headers too.
        headers = free // 500 + (self.slots.size if self.slots else _MOST_OVERHEAD)
        return structs.replace(room, capacity=room.used + (max(0, free - headers) if self._writable else 0))

    @property
    def _writable(self) -> bool:
        return self._claimed and self._resting_until <= time.monotonic() < self._probe_due

    def file_of(self, block: BlockId) -> Path:
        return self._files.file_of(block)

    def fits(self, block: BlockId) -> bool:
        return self._writable and super().fits(block)

    async def store(self, block: BlockId, data: Buffer, group: str = "") -> bool:
        return await super().store(block, data, group) if self._writable else block in self.blocks

    def read_now(self, block: BlockId, kept: DiskBlock, start: int, stop: int) -> Chunk | None:
        file = kept.file or self._open_now(block, kept)
        if file is None:
            return None
        first, last = file.span(start, stop)
        view = self._buffers.take(last - first)
        try:
            if view is None or not self._read_cached(file, view, first):
                return None
        except (OSError, Damaged) as error:
            self._lose(block, kept, error)
            return None
        return view[start - first : stop - first]

    async def read(self, block: BlockId, start: int, stop: int) -> Chunk:
        kept = self._find(block)
        with self._losing(block, kept):
            file = await self._file(block, kept)
            first, last = file.span(start, min(stop, start + 2 * PIECE))
            view = self._buffers.take(last - first)
            if view is None:
                first, last = file.span(start, min(stop, start + READER_SHARE))
                view = memoryview(bytearray(last - first))
            if not self._read_cached(file, view, first):
                await self._in_reader(lambda: file.read_into(view, first))
        return view[start - first : stop - first]

    async def lend(self, block: BlockId, start: int, stop: int) -> Lending:
        paged_in = False
        while stop - start > MAX_COPIED:
            kept = self._find(block)
            with self._losing(block, kept):
                # A socket refers to the pages that it is sent, and those of a slot are overwritten in place.
                loan = FileLoan(await self._file(block, kept), start, stop, self._read_cached, not self.slots)
            yield loan
            start += len(loan)
            if loan.stuck and paged_in:
                break  # the reads below find out why
            if loan.stuck:
                paged_in = True
                with self._losing(block, self._find(block)):
                    await self._in_reader(partial(page_in, await self._file(block, self._find(block)), start, stop))
        async for chunk in super().lend(block, start, stop):
            yield chunk

    async def load(self, block: BlockId) -> Buffer:
        kept, path, data = self._find(block), self.file_of(block), allocate(block.size)
        with self._losing(block, kept):
            await self._in_reader(lambda: BlockFile(path, block).read_into(memoryview(data), 0))
        return data

    async def tend(self) -> bool:
        """Take up what the folder holds: at the start, after a wipe, and when a failed disk comes back."""
        self._probe_due = time.monotonic() + REST  # while the writing thread is further behind, it gets no more
        intact = await self._writer.run(self._files.is_intact)
        self._probe_due = math.inf
        if self._claimed and intact:
            await self._measure()
            await self._update_index()
            return False
        self._claimed = False
        self._open.clear()
        for block in list(self.blocks):
            self._unlist(block)
        try:
            indexed, others, unusable = await self._writer.run(self._files.claim)
        except OSError as error:
            self.errors["open"] += 1
            raise OSError(f"tier {self.name} is out of use: {error}") from error
        self.errors["checksum"] += unusable
        for number, block in enumerate(chain((block for block, _ in indexed), others), 1):
            if block not in self.blocks:
                self._enter(block, DiskBlock())
            if not number % BATCH:
                await asyncio.sleep(0)
        self.recovered, self._unindexed = indexed, deque(others)
        self._claimed = True
        self.shrink()
        await self._measure()
        return bool(indexed or others)

    async def _update_index(self) -> None:
        """Add the new blocks, or begin again once a third of those listed have gone."""
        index, count = self._files.index, len(self.blocks)
        wanted = self.keeps_index and not self.slots and count >= (MIN_INDEXED // 2 if index.size else MIN_INDEXED)
        try:
            if self._index_failed or (index.size and (not wanted or index.count + len(self._unindexed) > 1.5 * count)):
                await _in_time(self._writer.run(index.delete))
                self._index_failed = False
            if not index.size:
                self._unindexed = deque(self.blocks if wanted and self._writable else ())
            for _ in range(0, len(self._unindexed), BATCH):
                blocks = [self._unindexed.popleft() for _ in range(min(BATCH, len(self._unindexed)))]
                data = index.encode([(block, self.describe(block)) for block in blocks])
                self.shrink()  # it takes room too
                await _in_time(self._writer.run(partial(index.append, data)))
        except OSError as error:
            self._fail_write(error)
            self._index_failed = True
            self._unindexed.clear()

    async def _measure(self) -> None:
        if not self.node_disk:
            return
        # The writing thread measures once it has made the changes that are counted here.
        charged, had_room = self.charged, self.allowance is None or self.allowance >= self.spec.capacity
        try:
            headroom = await _in_time(self._writer.run(partial(self.node_disk.headroom, self._files.path)))
        except OSError:
            return  # the next look at the folder finds out what is wrong
        self.allowance = None if headroom is None else max(0, charged + headroom)
        if had_room and self.allowance is not None and self.allowance < self.spec.capacity:
            self._count("full", OSError(f"the node's disk has room for only {format_size(self.allowance)} of it"))
        self.shrink()

    async def settle(self) -> None:
        with suppress(TimeoutError):
            await _in_time(self._writer.run(lambda: None))

    async def close(self) -> None:
        self._claimed = False
        with suppress(TimeoutError, RuntimeError):  # the latter if it is closed already
            await _in_time(self._writer.run(self._files.release))
        self._writer.close()
        self._readers.shutdown(wait=False, cancel_futures=True)

    def _find(self, block: BlockId) -> DiskBlock:
        if kept := self.blocks.get(block):
            return kept
        raise BlockLost

    def _read_cached(self, file: BlockFile, view: memoryview, start: int) -> bool:
        offset = file.data_offset + start
        if self._has_nowait is not False:
            try:
                count, self._has_nowait = os.preadv(file.fd, [view], offset, _NOWAIT), True
            except BlockingIOError:
                return False
            except (OSError, NotImplementedError) as error:
                if isinstance(error, OSError) and error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                    raise
                self._has_nowait = False  # overlayfs, tmpfs and FUSE, among others
                return self._read_cached(file, view, start)
        elif in_page_cache(file.fd, offset, len(view)):
            count = os.preadv(file.fd, [view], offset)
        else:
            return False
        if count != len(view):
            return False
        file.verify(view, start)
        return True

    async def _in_reader(self, work: Callable[[], Result]) -> Result:
        if time.monotonic() < self._stalled_until:
            raise BlockLost
        try:
            return await _in_time(asyncio.wrap_future(self._readers.submit(work)))
        except TimeoutError:
            self._stalled_until = self._resting_until = time.monotonic() + IO_TIMEOUT_SECONDS
            raise

    def _open_now(self, block: BlockId, kept: DiskBlock) -> BlockFile | None:
        """Not where there is no `RWF_NOWAIT`: such a file system may ask a server even for a name that it knows."""
        if self._has_nowait and (fd := open_if_cached(f"{self._files.path}/{file_name(block)}")) is not None:
            with suppress(OSError, Damaged):  # a thread tries again, and tells a fault from a cold page
                return self._keep_open(block, kept, BlockFile(fd, block, _NOWAIT))
        return None

    async def _file(self, block: BlockId, kept: DiskBlock) -> BlockFile:
        if file := kept.file or self._open_now(block, kept):
            return file
        path = self.file_of(block)
        return self._keep_open(block, kept, await self._in_reader(lambda: BlockFile(path, block)))

    def _keep_open(self, block: BlockId, kept: DiskBlock, file: BlockFile) -> BlockFile:
        if self.blocks.get(block) is kept:
            kept.file = file
            self._open[block] = kept
            if len(self._open) > min(MAX_OPEN_FILES, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4):
                self._open.popitem(last=False)[1].file = None
        return file

    @contextmanager
    def _losing(self, block: BlockId, kept: DiskBlock) -> Iterator[None]:
        try:
            yield
        except (OSError, Damaged) as error:
            self._lose(block, kept, error)
            raise BlockLost from error

    def _lose(self, block: BlockId, kept: DiskBlock, error: Exception) -> None:
        if self.blocks.get(block) is kept:  # else it was evicted under the reader, which is no fault
            self._count("checksum" if isinstance(error, Damaged) else "read", error)
            self.drop(block)

    def _count(self, kind: str, error: Exception) -> None:
        self.errors[kind] += 1
        if self.errors[kind].bit_count() == 1:  # ever more rarely, since a dying disk fails every request
            log.warning("tier %s, %s error %d: %s", self.name, kind, self.errors[kind], str(error) or "timed out")

    def charge(self, block: BlockId) -> int:
        if self.slots:
            return self.slots.size
        size = largest_file_size(block)
        return size + -size % 4096 + _DIRECTORY_ENTRY

    async def _write(self, block: BlockId, data: Buffer) -> DiskBlock | None:
        def write() -> None:
            path = self.file_of(block)
            if self.slots:
                self.slots.take(path, block)
            write_block(path, block, data)

        try:
            overlaps = block.size > MAX_COPIED and not self.slots
            await _in_time(self._writer.overlap(write) if overlaps else self._writer.run(write, alone=False))
        except OSError as error:
            self._fail_write(error)
            self._submit(lambda: self._unlink(block))  # also after a write that timed out and may yet finish
            return None
        except asyncio.CancelledError:
            self._submit(lambda: self._unlink(block))  # the thread goes on, and nothing would count its file
            raise
        self._unindexed.append(block)
        return DiskBlock()

    def _fail_write(self, error: OSError) -> None:
        self._count("full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "write", error)
        self._resting_until = time.monotonic() + REST

    def _erase(self, block: BlockId, kept: DiskBlock) -> None:
        self._open.pop(block, None)
        kept.file = None  # closed before it is unlinked, so that freeing its space falls to the thread
        self._doomed.append(block)
        if len(self._doomed) == 1:
            self._submit(self._unlink_doomed, alone=False)  # their own writes have ended

    def _submit(self, change: Callable[[], None], alone: bool = True) -> None:
        with suppress(RuntimeError):  # the tier is closed
            self._writer.submit(change, alone)

    def _unlink_doomed(self) -> None:
        while self._doomed:
            self._unlink(self._doomed.popleft())

    def _unlink(self, block: BlockId) -> None:
        with suppress(OSError):
            (self.slots.give_back if self.slots else Path.unlink)(self.file_of(block))


async def _in_time(work: Awaitable[Result]) -> Result:
    async with asyncio.timeout(IO_TIMEOUT_SECONDS):
        return await work
