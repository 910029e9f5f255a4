"""Has an S3 origin copy one version of an object, and no other."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from tierline.origin.s3.conditions import QUOTES
from tierline.origin.s3.http import Answer, Query, SignedClient
from tierline.store.errors import NoSuchKey, PreconditionFailed, VersionChanged


class CopySource(NamedTuple):
    """One version of an object on the same server."""

    address: str
    etag: str
    size: int
    # Whether that version is still there.
    is_current: Callable[[], Awaitable[bool]]


class Copier:
    def __init__(self, client: SignedClient) -> None:
        self._client = client
        self._quotes = list(QUOTES)

    async def send(self, source: CopySource, query: Query) -> Answer:
        """A 412 does not say whose condition failed, or whether the origin only dislikes the ETag's quotes."""
        for mark in list(self._quotes):
            named = {"x-amz-copy-source": source.address, "x-amz-copy-source-if-match": f"{mark}{source.etag}{mark}"}
            try:
                answer = await self._client.change(query._replace(headers={**query.headers, **named}))
            except (PreconditionFailed, NoSuchKey) as error:
                if not await source.is_current():
                    raise VersionChanged("the copy's source has changed at the origin") from error
                refusal = error
            else:
                self._quotes = [mark]
                return answer
        raise refusal
