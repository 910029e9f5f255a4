"""What an origin offers beyond the common store interface."""

from typing import Protocol

from tierline.store import Store
from tierline.wire.config import DatasetConfig


class Origin(Store, Protocol):
    def reconfigure(self, dataset: DatasetConfig) -> None:
        """Take new credentials. The Dataset's `location_of` must be the same as before."""

    async def check(self) -> None:
        """Raise a `StoreError` that names the cause if the origin cannot be read."""

    async def etags_foreseeable(self) -> bool:
        """Whether a write gets the ETag that `etags` computes. Finding out may write to the origin, once."""

    async def close(self) -> None: ...
