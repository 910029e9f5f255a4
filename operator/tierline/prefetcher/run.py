"""Starts the prefetcher."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from tierline.wire.daemon import Daemon


@asynccontextmanager
async def run_prefetcher(daemon: Daemon) -> AsyncIterator[None]:
    yield
