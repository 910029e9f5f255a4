"""Operations on buckets: listing them, and what is in them."""

import base64

from tierline.s3.backend import Backend
from tierline.s3.context import Call
from tierline.s3.limits import MAX_PAGE
from tierline.s3.list_objects import ListQuery, described, encoder
from tierline.s3.merging import common_prefix
from tierline.s3.messages import Reply, whole_number
from tierline.s3.xml_documents import document, element, fields, timestamp, xml_reply
from tierline.store import OpenUpload, Page
from tierline.store.errors import InvalidArgument

_OWNER, _INITIATOR = (element(role, ID="tierline", DisplayName="tierline") for role in ("Owner", "Initiator"))


def list_buckets(backend: Backend, query: dict[str, str]) -> Reply:
    after = query.get("continuation-token", "")
    names = sorted(name for name in backend.bucket_names() if name.startswith(query.get("prefix", "")) and name > after)
    shown = names[: whole_number(query.get("max-buckets", "10000"), "max-buckets") or 1]
    buckets = "".join(element("Bucket", Name=name, CreationDate=timestamp(backend.created(name))) for name in shown)
    more = fields(ContinuationToken=shown[-1] if shown != names else None)
    return xml_reply(document("ListAllMyBucketsResult", _OWNER, f"<Buckets>{buckets}</Buckets>", more))


async def confirm_bucket(call: Call) -> Reply:
    """HeadBucket, and the CreateBucket that clients send for one that exists before they write to it."""
    return Reply(headers=b"x-amz-bucket-region: us-east-1\r\n")


async def get_location(call: Call) -> Reply:
    return xml_reply(document("LocationConstraint"))


async def list_objects(call: Call) -> Reply:
    asked = ListQuery(call.query)
    after, page = _from_token(asked.token) if asked.token else asked.after, Page([], [])
    if asked.limit:
        page = await call.bucket.list_page(asked.prefix, asked.delimiter, after, asked.limit)
    owner = _OWNER if call.query.get("fetch-owner") == "true" else ""
    objects = ((info.key, described(info) + owner) for info in page.objects)
    following = None if page.last is None else (page.last, base64.urlsafe_b64encode(page.last.encode()).decode())
    return xml_reply(asked.document(call.name, objects, page.prefixes, following))


async def list_uploads(call: Call) -> Reply:
    """One key's uploads come in the order of their ids, so a marker holds its place after its upload has ended."""
    query, shown = call.query, encoder(call.query)
    prefix, delimiter = query.get("prefix", ""), query.get("delimiter", "")
    limit = min(whole_number(query.get("max-uploads", str(MAX_PAGE)), "max-uploads"), MAX_PAGE)
    after_key, after_id = query.get("key-marker", ""), query.get("upload-id-marker", "")

    # A common prefix has no id and no upload.
    found: dict[tuple[str, str], OpenUpload | None] = {}
    for one in await call.bucket.list_uploads(prefix):
        if common := common_prefix(one.key, prefix, delimiter):
            found[common, ""] = None
        else:
            found[one.key, one.id] = one
    rest = sorted(place for place in found if (place > (after_key, after_id) if after_id else place[0] > after_key))
    page = rest[:limit]
    last_key, last_id = page[-1] if page else (after_key, after_id)

    content = [
        fields(Bucket=call.name, KeyMarker=shown(after_key), UploadIdMarker=after_id),
        fields(NextKeyMarker=shown(last_key), NextUploadIdMarker=last_id),
        fields(Prefix=shown(prefix), Delimiter=shown(delimiter) or None, EncodingType=query.get("encoding-type")),
        fields(MaxUploads=limit, IsTruncated=0 < limit < len(rest)),
    ]
    for upload in filter(None, map(found.get, page)):
        about = fields(Key=shown(upload.key), UploadId=upload.id, Initiated=timestamp(upload.begun))
        content.append(f"<Upload>{about}{_INITIATOR}{_OWNER}<StorageClass>STANDARD</StorageClass></Upload>")
    content += (element("CommonPrefixes", Prefix=shown(place[0])) for place in page if not found[place])
    return xml_reply(document("ListMultipartUploadsResult", *content))


def _from_token(token: str) -> str:
    try:
        return base64.b64decode(token, b"-_", validate=True).decode()
    except ValueError:
        raise InvalidArgument("the continuation token is not one that a listing gave") from None
