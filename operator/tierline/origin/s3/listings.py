"""Lists the objects and the open uploads under an S3 origin's prefix."""

import re

from msgspec.structs import replace

from tierline.bounded_map import BoundedMap
from tierline.origin.s3.http import Query, SignedClient
from tierline.origin.s3.probe import PROBE_KEY
from tierline.s3.limits import MAX_PAGE
from tierline.s3.merging import common_prefix
from tierline.s3.replies import parse_listing, parse_result, parse_time
from tierline.store import ObjectInfo, OpenUpload, Page
from tierline.store.errors import InvalidArgument, ServiceUnavailable

# Some servers and proxies resolve these, which would let a key leave its prefix or its bucket.
DOT_SEGMENT = re.compile(r"(^|[/\\])\.\.?([/\\]|$)")
_TOKENS_KEPT = 256
_MAX_UPLOADS = 100_000


class OriginListings:
    def __init__(self, client: SignedClient) -> None:
        self._client, self._prefix = client, client.spec.prefix
        self._tokens: BoundedMap[tuple[str, str, str], str] = BoundedMap(_TOKENS_KEPT)

    async def list_page(self, prefix: str, delimiter: str, after: str, limit: int) -> Page:
        if DOT_SEGMENT.search(self._prefix + prefix + "x"):
            return Page([], [])
        fixed = {"list-type": "2", "encoding-type": "url", "prefix": self._prefix + prefix}
        fixed |= {"delimiter": delimiter} if delimiter else {}
        # Not every server sorts as S3 does, so only its own token is sure to neither skip nor repeat a key.
        token = self._tokens.pop((prefix, delimiter, after))
        start = {"start-after": self._prefix + _past_its_group(after, prefix, delimiter)} if after else {}
        objects: list[ObjectInfo] = []
        prefixes: list[str] = []
        while (room := limit - len(objects) - len(prefixes)) > 0:
            place = {"continuation-token": token} if token else start
            query = Query("GET", parameters=fixed | place | {"max-keys": str(min(room, MAX_PAGE))})
            page = parse_listing((await self._client.ask(query)).body)
            found = (replace(info, key=self._inside(info.key, prefix)) for info in page.objects)
            objects += (info for info in found if info.key not in ("", after))
            common = (self._inside(name, prefix) for name in page.prefixes)
            prefixes += (name for name in common if not after.startswith(name) and name not in prefixes[-1:])
            if page.last is None:
                return Page(objects, prefixes)
            if page.last == token:
                raise ServiceUnavailable("the origin does not page its listings as ListObjectsV2 does")
            token = page.last
        last = max([info.key for info in objects[-1:]] + prefixes[-1:], default=after)
        if token:
            self._tokens.put((prefix, delimiter, last), token)
        return Page(objects, prefixes, last)

    async def list_uploads(self, prefix: str) -> list[OpenUpload]:
        if DOT_SEGMENT.search(self._prefix + prefix + "x"):
            return []
        # No encoding-type: SeaweedFS says that it has encoded these keys, and has not.
        fixed = {"uploads": "", "prefix": self._prefix + prefix}
        uploads: list[OpenUpload] = []
        place: dict[str, str] = {}
        while len(uploads) < _MAX_UPLOADS:
            listing = parse_result((await self._client.ask(Query("GET", parameters=fixed | place))).body)
            for entry in listing.findall("Upload"):
                if key := self._inside(entry.findtext("Key", ""), prefix):
                    uploads.append(
                        OpenUpload(key, entry.findtext("UploadId", ""), parse_time(entry.findtext("Initiated")))
                    )
            if listing.findtext("IsTruncated") != "true":
                return uploads
            last_key, last_id = listing.findtext("NextKeyMarker", ""), listing.findtext("NextUploadIdMarker", "")
            previous, place = place, {"key-marker": last_key, "upload-id-marker": last_id}
            if place == previous:
                raise ServiceUnavailable("the origin does not page its uploads as S3 does")
        raise InvalidArgument(f"over {_MAX_UPLOADS} uploads are open under this prefix; give a longer one")

    def _inside(self, name: str, prefix: str) -> str:
        """The name below the Dataset's prefix, or nothing if it is not to be shown."""
        key = name[len(self._prefix) :]
        return key if name.startswith(self._prefix + prefix) and f"/{PROBE_KEY}" not in f"/{key}" else ""


def _past_its_group(after: str, prefix: str, delimiter: str) -> str:
    """Servers differ on where to start when asked to start inside a common prefix."""
    group = common_prefix(after, prefix, delimiter) if after.startswith(prefix) else ""
    return group + "\U0010ffff" if group else after
