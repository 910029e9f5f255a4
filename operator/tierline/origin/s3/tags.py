"""The tags of an S3 origin's objects."""

import base64
import hashlib

from tierline.origin.s3.http import Query, SignedClient
from tierline.s3.replies import parse_result
from tierline.s3.tagging import Tags, tagging_document, tags_in


async def get_tags(client: SignedClient, query: Query) -> Tags:
    """`query` names the object."""
    return tags_in(parse_result((await client.ask(_on_tags(query, "GET"))).body))


async def set_tags(client: SignedClient, query: Query, tags: Tags) -> None:
    body = tagging_document(tags) if tags else b""
    md5 = base64.b64encode(hashlib.md5(body, usedforsecurity=False).digest()).decode()
    await client.change(_on_tags(query, "PUT" if tags else "DELETE")._replace(headers={"content-md5": md5}), body)


def _on_tags(query: Query, method: str) -> Query:
    return Query(method, query.key, {**query.parameters, "tagging": ""})
