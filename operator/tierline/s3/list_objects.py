"""What ListObjects asks, in either version, and the document that answers it."""

from collections.abc import Callable, Iterable
from urllib.parse import quote

from tierline.s3.headers import STORAGE_CLASS
from tierline.s3.limits import MAX_PAGE
from tierline.s3.messages import whole_number
from tierline.s3.xml_documents import document, element, escape, fields, timestamp
from tierline.store import ObjectInfo
from tierline.store.errors import InvalidArgument


class ListQuery:
    def __init__(self, query: dict[str, str]) -> None:
        if query.get("list-type", "2") != "2":
            raise InvalidArgument("list-type can only be 2")
        self._query, self._shown, self._second = query, encoder(query), "list-type" in query
        self.prefix, self.delimiter = query.get("prefix", ""), query.get("delimiter", "")
        self.limit = min(whole_number(query.get("max-keys", str(MAX_PAGE)), "max-keys"), MAX_PAGE)
        # The token, if there is one, takes the place of `after`.
        self.token = query.get("continuation-token")
        self.after = query.get("start-after" if self._second else "marker", "")

    def document(
        self,
        bucket: str,
        objects: Iterable[tuple[str, str]],
        prefixes: Iterable[str],
        following: tuple[str, str] | None,
    ) -> bytes:
        """An object is a key and its other XML. `following` is the last name and the token, if there is more."""
        query, shown, (last, token) = self._query, self._shown, following or (None, None)
        entries = [f"<Contents><Key>{escape(shown(key) or '')}</Key>{about}</Contents>" for key, about in objects]
        entries += (element("CommonPrefixes", Prefix=shown(common)) for common in prefixes)
        head = fields(Name=bucket, Prefix=shown(self.prefix), Delimiter=shown(self.delimiter) or None)
        head += fields(MaxKeys=self.limit, EncodingType=query.get("encoding-type"), IsTruncated=following is not None)
        if self._second:
            head += fields(ContinuationToken=self.token, NextContinuationToken=token)
            head += fields(StartAfter=shown(query.get("start-after")), KeyCount=len(entries))
        else:
            head += fields(Marker=shown(self.after), NextMarker=shown(last))
        return document("ListBucketResult", head, *entries)


def described(info: ObjectInfo) -> str:
    """Written out, since `fields` would take most of the time of a listing that is cached."""
    kind = escape(info.attributes.get(STORAGE_CLASS, "STANDARD")) if info.attributes else "STANDARD"
    return (
        f'<LastModified>{timestamp(info.modified)}</LastModified><ETag>"{escape(info.etag)}"</ETag>'
        f"<Size>{info.size}</Size><StorageClass>{kind}</StorageClass>"
    )


def encoder(query: dict[str, str]) -> Callable[[str | None], str | None]:
    if query.get("encoding-type", "url") != "url":
        raise InvalidArgument("encoding-type can only be url")
    return lambda text: quote(text) if text and "encoding-type" in query else text
