"""Finds the operation that a request asks for, and whether it may."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from tierline.s3 import file_calls, listings, reads, uploads, writes
from tierline.s3.auth import Verifier, refuse_unsigned_headers
from tierline.s3.backend import Backend, Bucket, Files, at_origin
from tierline.s3.context import Call
from tierline.s3.errors import not_implemented
from tierline.s3.file_messages import PARAMETER
from tierline.s3.headers import ENCRYPTION, ORIGIN_FEATURES, STORAGE_CLASS, TAGGING
from tierline.s3.limits import Timeouts
from tierline.s3.messages import (
    IDLE_PARAMETERS,
    SIGNING_PARAMETERS,
    Reply,
    Request,
    header_line,
    parse_query,
    split_path,
)
from tierline.s3.mount_header import MOUNT_HEADER, from_mount
from tierline.s3.part_digests import UploadNotes
from tierline.store import StoreError
from tierline.store.errors import AccessDenied


class Operation(NamedTuple):
    name: str
    run: Callable[[Call], Awaitable[Reply]]
    # Any other parameter may change what the request means, so it is refused.
    parameters: tuple[str, ...] = ()
    writes: bool = False


_READ = ("versionId", "partNumber", *reads.OVERRIDES)
_LIST = ("prefix", "delimiter", "max-keys", "encoding-type")
_LIST_V2 = (*_LIST, "continuation-token", "start-after", "fetch-owner")
_PAGE_OF_PARTS = ("max-parts", "part-number-marker")
_PAGE_OF_UPLOADS = ("prefix", "delimiter", "encoding-type", "max-uploads", "key-marker", "upload-id-marker")
_SUBRESOURCES = ("uploadId", "uploads", "delete", "location", "list-type", "tagging", PARAMETER)

# By method, whether there is a key, and subresource. COPY stands for a PUT with a source.
_OPERATIONS = {
    (b"GET", True, ""): Operation("GetObject", reads.get_object, _READ),
    (b"HEAD", True, ""): Operation("HeadObject", reads.get_object, _READ),
    (b"GET", True, "tagging"): Operation("GetObjectTagging", reads.get_tags, ("versionId",)),
    (b"PUT", True, "tagging"): Operation("PutObjectTagging", writes.put_tags, ("versionId",), writes=True),
    (b"DELETE", True, "tagging"): Operation("DeleteObjectTagging", writes.put_tags, ("versionId",), writes=True),
    (b"PUT", True, ""): Operation("PutObject", writes.put_object, writes=True),
    (b"COPY", True, ""): Operation("CopyObject", writes.copy_object, writes=True),
    (b"DELETE", True, ""): Operation("DeleteObject", writes.delete_object, ("versionId",), writes=True),
    (b"POST", True, "uploads"): Operation("CreateMultipartUpload", uploads.begin_upload, writes=True),
    (b"PUT", True, "uploadId"): Operation("UploadPart", uploads.upload_part, ("partNumber",), writes=True),
    (b"COPY", True, "uploadId"): Operation("UploadPartCopy", uploads.copy_part, ("partNumber",), writes=True),
    (b"GET", True, "uploadId"): Operation("ListParts", uploads.list_parts, _PAGE_OF_PARTS),
    (b"POST", True, "uploadId"): Operation("CompleteMultipartUpload", uploads.complete_upload, writes=True),
    (b"DELETE", True, "uploadId"): Operation("AbortMultipartUpload", uploads.abort_upload, writes=True),
    (b"GET", False, ""): Operation("ListObjects", listings.list_objects, (*_LIST, "marker")),
    (b"GET", False, "list-type"): Operation("ListObjectsV2", listings.list_objects, _LIST_V2),
    (b"GET", False, "uploads"): Operation("ListMultipartUploads", listings.list_uploads, _PAGE_OF_UPLOADS),
    (b"GET", False, "location"): Operation("GetBucketLocation", listings.get_location),
    (b"HEAD", False, ""): Operation("HeadBucket", listings.confirm_bucket),
    (b"PUT", False, ""): Operation("CreateBucket", listings.confirm_bucket),
    (b"POST", False, "delete"): Operation("DeleteObjects", writes.delete_objects, writes=True),
    (b"POST", False, PARAMETER): Operation("FileCall", file_calls.answer),
}
_READS = {b"GET": "GetObject", b"HEAD": "HeadObject"}
_IGNORED = SIGNING_PARAMETERS | IDLE_PARAMETERS

# Ignoring one of these would break a promise that the client thinks it has.
_UNSUPPORTED_HEADERS = (*ORIGIN_FEATURES, b"x-amz-copy-source-server-side-encryption")
_HARMLESS_VALUES = (b"", b"private", b"bucket-owner-full-control", b"STANDARD", b"COPY", b"REPLACE")


class Router:
    def __init__(
        self, backend: Backend, ready: Callable[[], bool], timeouts: Timeouts, notes: UploadNotes, files: Files | None
    ) -> None:
        self._backend, self._ready, self._timeouts, self._notes = backend, ready, timeouts, notes
        self._verify = Verifier(backend.secret_for).verify
        self._files = files
        self._hits = reads.HitReader()

    def answer_now(self, request: Request) -> Reply | None:
        """The reply to a plain read that the cache holds. None leaves the request, and any refusal, to `answer`."""
        operation = _READS.get(request.method)
        if operation is None:
            return None
        try:
            name, key = split_path(request.path)
            query = parse_query(request.query) if request.query else {}
            if not key or (query and not _IGNORED.issuperset(map(str.lower, query))):
                return None
            bucket = self._backend.bucket(name, self._verify(request, query).caller)
            request.operation = operation
            return self._hits.answer(request, bucket, key)
        except StoreError:
            return None

    async def answer(self, request: Request) -> Reply:
        if request.path in (b"/-/ready", b"/-/metrics") and request.method in _READS:
            request.operation = "Probe"
            return self._probe(request.path)
        if not request.path.startswith(b"/"):
            raise StoreError.of("InvalidURI", 400, "the URL must be /bucket/key")
        query = parse_query(request.query)
        signer = self._verify(request, query)
        name, key = split_path(request.path)
        if request.path == b"/" and request.method == b"GET":
            request.operation = "ListBuckets"
            return listings.list_buckets(self._backend, query)
        bucket = self._backend.bucket(name, signer.caller)
        operation = _operation_of(request, bool(key), query)
        request.operation = operation.name
        if operation.writes:
            if not bucket.writable:
                raise AccessDenied(f"the Dataset {name} is ReadOnly; set its access to ReadWrite to write to it")
            refuse_unsigned_headers(request, signer)
            for header, value in request.headers.items():
                if (
                    header.startswith(_UNSUPPORTED_HEADERS)
                    and value not in _HARMLESS_VALUES
                    and not _is_passed_on(header, request, bucket, key)
                ):
                    raise not_implemented(f"the header {header.decode()}")
        from_mount.set(MOUNT_HEADER in request.headers)
        call = Call(request, query, signer, self._backend, self._notes, self._timeouts, name, bucket, key, self._files)
        return await operation.run(call)

    def _probe(self, path: bytes) -> Reply:
        if path == b"/-/metrics":
            status, kind, body = 200, CONTENT_TYPE_LATEST, generate_latest()
        else:
            status, kind, body = (200, "text/plain", b"ok\n") if self._ready() else (503, "text/plain", b"not ready\n")
        return Reply(status, header_line("Content-Type", kind), len(body), [body])


def _operation_of(request: Request, has_key: bool, query: dict[str, str]) -> Operation:
    copy = request.method == b"PUT" and b"x-amz-copy-source" in request.headers
    subresource = next((name for name in _SUBRESOURCES if name in query), "")
    operation = _OPERATIONS.get((b"COPY" if copy else request.method, has_key, subresource))
    known = (subresource, *operation.parameters) if operation else ()
    unknown = [name for name in query if name not in known and name.lower() not in _IGNORED]
    if unknown or not operation or request.method == b"COPY":
        what = f"{request.method.decode()} on {'an object' if has_key else 'a bucket'}"
        raise not_implemented(f"{what} with ?{unknown[0]}" if unknown else what)
    if operation.run is writes.delete_object and query.get("versionId", "null") != "null":
        raise not_implemented("deleting a version")
    return operation


def _is_passed_on(header: bytes, request: Request, bucket: Bucket, key: str) -> bool:
    """A pool would acknowledge a write before the origin could refuse its class or its tags."""
    # A mount only gives back what the file had.
    is_mount = MOUNT_HEADER in request.headers
    known = (STORAGE_CLASS, TAGGING, *(ENCRYPTION if is_mount else ()))
    found = at_origin(bucket, key) if key and header.decode() in known else None
    return found is not None and (is_mount or not found.is_pooled)
