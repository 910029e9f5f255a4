"""Small things that daemons have learned and should keep across restarts. Each page carries its own version."""

import asyncio
from pathlib import Path
from typing import Protocol

from tierline.api.names import NOTEBOOK_CONFIGMAP, PAGE_CONFIGMAPS
from tierline.runtime import kube_lite


class LearnedState(Protocol):
    async def load(self, page: str) -> str | None: ...

    async def save(self, page: str, text: str) -> None: ...


class ConfigMapState:
    """The pages of one ConfigMap must together stay under 1 MiB."""

    async def load(self, page: str) -> str | None:
        pages: dict[str, str] = (await kube_lite.get("configmaps", _home(page))).get("data", {})
        return pages.get(page)

    async def save(self, page: str, text: str) -> None:
        await kube_lite.merge("configmaps", _home(page), {"data": {page: text}})


def _home(page: str) -> str:
    return PAGE_CONFIGMAPS.get(page, NOTEBOOK_CONFIGMAP)


class FolderState:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    async def load(self, page: str) -> str | None:
        path = self._folder / page
        return await asyncio.to_thread(path.read_text) if path.exists() else None

    async def save(self, page: str, text: str) -> None:
        def write() -> None:
            self._folder.mkdir(parents=True, exist_ok=True)
            draft = self._folder / f".{page}"
            draft.write_text(text)
            draft.replace(self._folder / page)

        await asyncio.to_thread(write)
