"""A file system has no name that is both a file and a folder. Under ALW its own refusal would come too late."""

import asyncio
from contextlib import suppress

from tierline.store import Store, StoreError
from tierline.store.errors import InvalidArgument

_SECONDS = 2.0


def refuse_full_folder(key: str, size: int) -> None:
    if key.endswith("/") and size:
        raise InvalidArgument(f"{key} is a folder on a file system, so it cannot have a body")


async def refuse_clash(store: Store, key: str, size: int) -> None:
    async def is_file(name: str) -> bool:
        with suppress(StoreError):
            return bool(await store.head(name))
        return False

    async def is_folder() -> bool:
        with suppress(StoreError):
            page = await store.list_page(f"{key}/", "/", "", 1)
            return bool(page.objects or page.prefixes)
        return False

    refuse_full_folder(key, size)
    parents = [key[:at] for at, letter in enumerate(key) if letter == "/" and at]
    checks = [*map(is_file, parents), *([] if key.endswith("/") else [is_folder()])]
    with suppress(TimeoutError):  # an origin that hangs must not stop the buffering
        clashes = await asyncio.wait_for(asyncio.gather(*checks), _SECONDS)
        for name, clash in zip([*parents, key], clashes, strict=False):
            if clash:
                raise InvalidArgument(f"{name} cannot be both a file and a folder on the origin's file system")
