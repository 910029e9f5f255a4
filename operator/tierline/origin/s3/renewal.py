"""A Dataset's temporary credentials, as an event loop waits for them."""

import asyncio
from typing import TYPE_CHECKING, Protocol

from tierline.credentials.renewal import Renewal
from tierline.messages.config import Credentials

if TYPE_CHECKING:
    from tierline.credentials.providers import Grant

_URGENT_PAUSE = 1.0


class Issuer(Protocol):
    def fetch(self) -> "Grant": ...


class Renewing:
    def __init__(self, issuer: Issuer) -> None:
        self.issuer = issuer
        self._renewal = Renewal(self._fetch, _URGENT_PAUSE)

    async def current(self) -> Credentials:
        if attempt := self._renewal.awaited():
            await asyncio.wrap_future(attempt)
        return self._renewal.keys()

    async def replace(self, refused: Credentials) -> bool:
        """Whether there now are others than those, which the origin no longer takes."""
        if attempt := self._renewal.replace(refused):
            await asyncio.wrap_future(attempt)
        return not self._renewal.holds(refused)

    def stop(self) -> None:
        self._renewal.stop()

    def _fetch(self) -> tuple[Credentials, float]:
        grant = self.issuer.fetch()
        keys = Credentials(access_key_id=grant.id, secret_access_key=grant.secret, session_token=grant.token or None)
        return keys, grant.expires
