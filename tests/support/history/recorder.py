"""Makes S3 calls, and notes when each began and ended, and what came of it."""

import hashlib
import itertools
import posixpath
import random
import time
from contextlib import suppress

from botocore.exceptions import BotoCoreError, ClientError, EndpointConnectionError

from tests.support.history.operations import MAX_STALENESS, Op

PART_SIZE = 5 * 1024 * 1024


class Recorder:
    """Threads may share it. A `node` is a `site.Node`."""

    def __init__(self, staleness=MAX_STALENESS):
        self.ops, self._staleness = [], staleness
        self._began, self._count = time.monotonic(), itertools.count(1)
        self._etags = {}  # by value
        self._versions = {}  # by ETag: (value, size, MD5)

    def now(self):
        return time.monotonic() - self._began

    def write(self, node, kind, key, size=60, expect=None, multipart=False, before=lambda: None):
        """`before` is called just ahead of the request that decides, which is all that the operation's times span."""
        client, where = node.client, {"Bucket": node.bucket, "Key": key.removeprefix(node.prefix)}
        value, parts = (None, []) if kind == "delete" else self._new_version(size, multipart)
        condition = {"create": {"IfNoneMatch": "*"}, "cas": {"IfMatch": self._etags.get(expect)}}.get(kind, {})
        start, sent, outcome, code = self.now(), False, "ok", ""
        try:
            if kind == "delete":
                call, arguments = client.delete_object, {}
            elif multipart:
                where["UploadId"] = client.create_multipart_upload(**where)["UploadId"]
                call, arguments = client.complete_multipart_upload, {"MultipartUpload": _upload(client, where, parts)}
            else:
                call, arguments = client.put_object, {"Body": b"".join(parts)}
            before()
            start, sent = self.now(), True
            call(**where, **arguments, **condition)
        except (BotoCoreError, ClientError) as error:
            outcome, code = _outcome_of(error, bool(condition)) if sent else "failed", _code_of(error)
        self.ops.append(op := Op(key, kind, node.name, start, self.now(), outcome, value, expect, code, multipart))
        if multipart and outcome == "refused":
            with suppress(BotoCoreError, ClientError):
                client.abort_multipart_upload(**where)
        return op

    def read(self, node, kind, *keys, midway=None):
        """A listing is one read of each of `keys`, and the first is returned. Any other kind takes one key.

        `midway` is called once the first bytes of a GET have come.
        """
        start, found, outcome, code = self.now(), {}, "ok", ""
        try:
            found = self._list(node, keys) if kind == "list" else self._fetch(node, kind, *keys, midway)
        except (BotoCoreError, ClientError) as error:
            if _code_of(error) not in ("NoSuchKey", "404"):
                outcome, code = "failed", _code_of(error)
        end = self.now()
        ops = [
            Op(key, kind, node.name, start, end, outcome, found.get(key), code=code, staleness=self._staleness)
            for key in keys
        ]
        self.ops.extend(ops)
        return ops[0]

    def _list(self, node, keys):
        paginator = node.client.get_paginator("list_objects_v2")
        pages = paginator.paginate(Bucket=node.bucket, Prefix=posixpath.commonpath(keys).removeprefix(node.prefix))
        objects = (one for page in pages for one in page.get("Contents", []))
        return {node.prefix + one["Key"]: self._value_of(one["ETag"], one["Size"]) for one in objects}

    def _fetch(self, node, kind, key, midway):
        fetch = node.client.head_object if kind == "head" else node.client.get_object
        reply, first = fetch(Bucket=node.bucket, Key=key.removeprefix(node.prefix)), b""
        if midway:
            first = reply["Body"].read(1000)
            midway()
        body = None if kind == "head" else first + reply["Body"].read()
        return {key: self._value_of(reply["ETag"], reply["ContentLength"], body)}

    def _new_version(self, size, multipart):
        """The ETag is worked out here, since a write may be seen without ever being answered."""
        value = f"v{next(self._count)}"
        body = f"{value}\n".encode() + random.Random(value).randbytes(size)
        parts = [body[at : at + PART_SIZE] for at in range(0, len(body), PART_SIZE)]
        etag = f'"{_md5(b"".join(map(_md5, parts))).hex()}-{len(parts)}"' if multipart else f'"{_md5(body).hex()}"'
        self._etags[value], self._versions[etag] = etag, (value, len(body), _md5(body))
        return value, parts

    def _value_of(self, etag, size, body=None):
        value, length, digest = self._versions.get(etag, (None, None, None))
        whole = size == length and (body is None or _md5(body) == digest)
        return value if whole else f"corrupt: ETag {etag}, {size} bytes, {body and body[:12]}"


def _md5(data):
    return hashlib.md5(data).digest()


def _upload(client, where, parts):
    sent = ((number, client.upload_part(**where, PartNumber=number, Body=part)) for number, part in enumerate(parts, 1))
    return {"Parts": [{"PartNumber": number, "ETag": reply["ETag"]} for number, reply in sent]}


def _code_of(error):
    return error.response["Error"]["Code"] if isinstance(error, ClientError) else type(error).__name__


def _outcome_of(error, conditional):
    if not isinstance(error, ClientError):
        return "failed" if isinstance(error, EndpointConnectionError) else "unknown"
    if conditional and _code_of(error) in ("PreconditionFailed", "NoSuchKey"):
        return "refused"
    return "failed" if 400 <= error.response["ResponseMetadata"]["HTTPStatusCode"] < 500 else "unknown"
