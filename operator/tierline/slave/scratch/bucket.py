"""`s3://scratch` as one pod uses it."""

import secrets
import time
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing

from tierline.messages import scratch
from tierline.origin.etags import completed_once
from tierline.runtime.daemon import Daemon
from tierline.s3.checksums import Summed
from tierline.s3.wants import Want
from tierline.slave.scratch.index_client import IndexClient
from tierline.slave.scratch.pieces import Pieces
from tierline.store import (
    ALWAYS,
    Attributes,
    Body,
    Checksum,
    Chunk,
    Condition,
    ObjectInfo,
    OpenUpload,
    Page,
    Part,
    StoreError,
)
from tierline.store.errors import NoSuchKey, NoSuchUpload, ServiceUnavailable, VersionChanged


class ScratchBucket:
    writable = True

    def __init__(self, daemon: Daemon, index: IndexClient, pieces: Pieces, pod: str) -> None:
        self._daemon, self._index, self._pieces, self._pod = daemon, index, pieces, pod
        self._found: scratch.Found | None = None

    def head_now(self, key: str, want: Want) -> None:
        return None

    def read_now(self, info: ObjectInfo, start: int, stop: int) -> None:
        return None

    async def head(self, key: str) -> ObjectInfo:
        return (await self._find(key)).entry.info

    async def read(self, info: ObjectInfo, start: int, stop: int) -> AsyncGenerator[Chunk, None]:
        try:
            found = self._found if self._found and self._found.entry.info is info else await self._find(info.key)
        except NoSuchKey:
            found = None
        if not found or found.entry.info.etag != info.etag:
            raise VersionChanged(f"{info.key} changed while it was being read")
        for piece in found.entry.pieces:
            if max(start, 0) < min(stop, piece.size):
                async with aclosing(self._read_piece(found, piece, max(start, 0), min(stop, piece.size))) as chunks:
                    async for chunk in chunks:
                        yield chunk
            start, stop = start - piece.size, stop - piece.size

    async def list_page(self, prefix: str, delimiter: str, after: str, limit: int) -> Page:
        return await self._index.call(
            scratch.LIST, lambda sender: scratch.Listing(sender, prefix, delimiter, after, limit)
        )

    async def put(
        self,
        key: str,
        body: Body,
        size: int,
        attributes: Attributes,
        condition: Condition = ALWAYS,
        *,
        checksum: Checksum = "",
    ) -> ObjectInfo:
        return await self._write(key, body, size, attributes, condition, checksum=checksum)

    async def delete(self, key: str) -> None:
        await self._index.call(scratch.REMOVE, lambda sender: scratch.Ask(sender, key))

    async def begin_upload(self, key: str, attributes: Attributes) -> str:
        upload = secrets.token_hex(16)
        await self._write(key, _nothing(), 0, attributes, upload=upload)
        return upload

    async def put_part(self, key: str, upload: str, number: int, body: Body, size: int) -> Part:
        info = await self._write(key, body, size, {}, upload=_checked(upload), number=number)
        return Part(number, info.etag, size, info.modified)

    async def list_parts(self, key: str, upload: str) -> list[Part]:
        return await self._index.call(scratch.PARTS, lambda sender: scratch.Ask(sender, key, upload))

    async def list_uploads(self, prefix: str) -> list[OpenUpload]:
        return await self._index.call(scratch.UPLOADS, lambda sender: scratch.Ask(sender, prefix))

    async def complete_upload(
        self, key: str, upload: str, parts: Sequence[Part], condition: Condition = ALWAYS, *, checksum: Checksum = ""
    ) -> ObjectInfo:
        completion = self._index.call(
            scratch.COMPLETE, lambda sender: scratch.Ask(sender, key, upload, [*parts], condition, checksum)
        )
        return await completed_once(self, key, upload, parts, completion)

    async def abort_upload(self, key: str, upload: str) -> None:
        await self._index.call(scratch.REMOVE, lambda sender: scratch.Ask(sender, key, _checked(upload)))

    async def _find(self, key: str) -> scratch.Found:
        self._found = await self._index.call(scratch.FIND, lambda sender: scratch.Ask(sender, key))
        return self._found

    def _read_piece(
        self, found: scratch.Found, piece: scratch.Piece, start: int, stop: int
    ) -> AsyncGenerator[Chunk, None]:
        if piece.node == self._daemon.node:
            return self._pieces.read(piece.id, start, stop)
        if piece.node not in found.addresses:
            raise ServiceUnavailable(f"{found.entry.info.key} was written on {piece.node}, whose cache-slave is away")
        ask = scratch.ReadPiece(piece.id, start, stop)
        return self._daemon.client.download(found.addresses[piece.node], scratch.READ_PIECE, ask)

    async def _write(
        self,
        key: str,
        body: Body,
        size: int,
        attributes: Attributes,
        condition: Condition = ALWAYS,
        upload: str = "",
        number: int = 0,
        checksum: Checksum = "",
    ) -> ObjectInfo:
        index, pod = self._index, self._pod
        summed = Summed(body, checksum)
        piece, etag = await self._pieces.write(pod, pod in index.permanent, summed, size)
        info = ObjectInfo(key, size, etag, time.time(), attributes, summed.checksum)
        entry = scratch.Entry(info, [piece], pod, index.guidance.jobs.get(pod, ""), upload, number)
        try:
            await index.call(scratch.COMMIT, lambda sender: scratch.Commit(sender, entry, condition))
        except BaseException as error:
            await self._pieces.drop([piece.id])
            if not (isinstance(error, StoreError) and error.status < 500):  # the master may have taken it
                self._pieces.lost = True
            raise
        await self._pieces.label(entry)
        return info


def _checked(upload: str) -> str:
    if not upload:
        raise NoSuchUpload("the upload id is empty")
    return upload


async def _nothing() -> AsyncIterator[bytes]:
    yield b""
