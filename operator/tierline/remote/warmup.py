"""Sees a warm-up through to its end, for whoever asked for it."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from tierline.messages.prefetcher import WARM, WARM_CANCEL, WARM_PROGRESS, WarmId, WarmProgress, WarmRequest
from tierline.rpc.client import RpcClient
from tierline.store import StoreError
from tierline.store.errors import NoSuchKey, ServiceUnavailable

POLL_SECONDS = 0.25
# Long enough for the prefetcher's pod to be replaced.
PREFETCHER_TIMEOUT_SECONDS = 60.0


async def follow_warmup(
    client: RpcClient, prefetcher: str, request: WarmRequest, show: Callable[[WarmProgress], None]
) -> WarmProgress:
    """It carries on across a restart of the prefetcher. Cancelling this stops the warm-up too."""
    progress = await client.call(prefetcher, WARM, request)
    heard = began = time.monotonic()
    try:
        while progress.state == "Warming":
            show(progress)
            await asyncio.sleep(min(POLL_SECONDS, 0.01 + (time.monotonic() - began) / 8))  # small ones end soon
            try:
                try:
                    progress = await client.call(prefetcher, WARM_PROGRESS, WarmId(progress.id))
                except NoSuchKey:
                    progress = await client.call(prefetcher, WARM, request)
                heard = time.monotonic()
            except ServiceUnavailable:
                if time.monotonic() - heard > PREFETCHER_TIMEOUT_SECONDS:
                    raise
    except asyncio.CancelledError:
        with suppress(StoreError):
            await client.call(prefetcher, WARM_CANCEL, WarmId(progress.id), timeout=2)
        raise
    return progress
