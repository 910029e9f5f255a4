"""The slave's answers to other daemons."""

import asyncio
import time
from contextlib import aclosing
from functools import partial
from typing import cast

from tierline.messages.master import BLOCK_SIZE
from tierline.messages.part_digests import RECALL
from tierline.messages.slave import (
    BORROW,
    CHECK,
    FETCH,
    FORGET,
    HEAD,
    LIST,
    READ_BLOCK,
    Borrow,
    Check,
    Fetch,
    Fetched,
    Forget,
    Found,
    Head,
    Lent,
    Listing,
    ReadBlock,
)
from tierline.rpc.calls import Empty
from tierline.rpc.server import RpcServer
from tierline.slave.assembly import Slave
from tierline.slave.blocks import PIECE, BlockId
from tierline.slave.metadata import Answer
from tierline.slave.peer_blocks import MARK, serve_blocks
from tierline.slave.read.in_flight import Stage
from tierline.store import Chunk, ObjectInfo, Page, StoreError
from tierline.store.errors import InvalidArgument, NoSuchKey, SlowDown
from tierline.store.loans import Lending, copied

MAX_KEYS = 1000
PARALLEL_HEADS = 32
# A borrower that is turned down before its own timeout does not take this slave for dead.
LENDING_TIMEOUT = 2.0


class RpcHandlers:
    def __init__(self, slave: Slave) -> None:
        self._slave = slave

    def register(self, server: RpcServer) -> None:
        server.on_call(HEAD, self.head)
        server.on_call(LIST, self.list_page)
        server.on_call(CHECK, self.check)
        server.on_call(FETCH, self.fetch)
        server.on_call(FORGET, self.forget)
        server.on_call(BORROW, self.lend)
        server.on_call(RECALL, self._slave.notes.table.recall)
        server.on_download(READ_BLOCK, lambda request: copied(self.read_block(request)))
        server.on_stream(MARK, partial(serve_blocks, self._slave.config, self.read_block))

    async def head(self, request: Head) -> Found:
        if len(request.keys) > MAX_KEYS:
            raise InvalidArgument(f"ask for at most {MAX_KEYS} keys at a time")
        dataset, turns = self._slave.datasets.get(request.dataset), asyncio.Semaphore(PARALLEL_HEADS)
        # On a file system a key may lead through a link, and no write would withdraw a note under such a key.
        look_up = dataset.metadata.head if dataset.config.spec.origin.s3 else dataset.head

        async def find(key: str) -> ObjectInfo | None:
            async with turns:
                try:
                    return await look_up(key)
                except (NoSuchKey, InvalidArgument):
                    return None

        return Found([info for info in await asyncio.gather(*map(find, request.keys)) if info])

    async def list_page(self, request: Listing) -> Page:
        dataset = self._slave.datasets.get(request.dataset)
        return await dataset.list_page(request.prefix, request.delimiter, request.after, min(request.limit, MAX_KEYS))

    async def check(self, request: Check) -> Empty:
        await self._slave.datasets.get(request.dataset).origin.check()
        return Empty()

    async def fetch(self, request: Fetch) -> Fetched:
        result = await self._slave.preloader.load(self._slave.datasets.get(request.dataset), request)
        await self._slave.tell_master()
        return result

    async def forget(self, request: Forget) -> Empty:
        self._slave.datasets.forget(request.dataset, request.keys)
        return Empty()

    async def lend(self, request: Borrow) -> Lent:
        came = time.monotonic()
        answer = Answer(request.info, came, False) if request.info else await self._answer(request, came)
        info, data = answer.info, None
        block = BlockId(request.dataset, request.origin, info.key, info.etag, info.size, 0)
        stop, held = min(request.stop, info.size), self._slave.tiers.holding(block) is not None
        if held and info.size <= PIECE and 0 <= request.start < stop:
            pieces = self._slave.reader.from_tiers(block, request.start, stop)
            chunks = [cast(Chunk, chunk) async for chunk, _ in pieces]  # so few bytes are never a loan
            data = memoryview(chunks[0] if len(chunks) == 1 else b"".join(chunks))
        return Lent(info, max(0.0, came - answer.asked), answer.renewable, held, data)

    async def _answer(self, request: Borrow, came: float) -> Answer:
        dataset, not_before = self._slave.datasets.open.get(request.dataset), came - request.max_age
        if not dataset or (dataset.origin_id, dataset.pool_name) != (request.origin, request.pool):
            raise InvalidArgument(f"this slave has another origin or pool for {request.dataset}")
        if answer := dataset.metadata.answer_now(request.key, not_before):
            return answer
        ask = dataset.metadata.any_answer if request.unchecked else dataset.metadata.answer
        try:
            async with asyncio.timeout(LENDING_TIMEOUT):
                return await ask(request.key, not_before)
        except (StoreError, TimeoutError) as error:
            raise SlowDown(f"this slave cannot look {request.key} up: {error}") from error

    async def read_block(self, request: ReadBlock) -> Lending:
        info = request.info
        block = BlockId(request.dataset, request.origin, info.key, info.etag, info.size, request.start // BLOCK_SIZE)
        at, end = request.start - block.offset, request.stop - block.offset
        if request.start < 0 or not at < end <= block.size:
            raise InvalidArgument("the range does not lie within one block")
        self._slave.tiers.lingering.note_read(block.version)
        if not self._slave.tiers.holding(block):
            await self._slave.transit.opened(block)
        if not self._slave.tiers.holding(block) and (fetch := self._slave.transit.fetches.get(block)):
            await fetch.advised()
            # Never wait on a fetch that itself waits on a peer, which might be the caller.
            if not fetch.peers or fetch.stage is Stage.FILLED:
                fetch.readers += 1
                try:
                    while at < end and (taken := await fetch.take(at, end)) is not None:
                        yield taken
                        at += len(taken)
                finally:
                    fetch.readers -= 1
        async with aclosing(self._slave.reader.from_tiers(block, at, end)) as pieces:
            async for chunk, _ in pieces:
                yield chunk
                at += len(chunk)
        if at < end:
            raise NoSuchKey("this slave does not have the block")
