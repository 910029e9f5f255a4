"""What an operation is given."""

from msgspec import Struct

from tierline.s3.auth import Signer
from tierline.s3.backend import Backend, Bucket, Files
from tierline.s3.limits import Timeouts
from tierline.s3.messages import Request
from tierline.s3.part_digests import UploadNotes


class Call(Struct):
    """A request whose signature is right and whose bucket exists."""

    request: Request
    query: dict[str, str]
    signer: Signer
    backend: Backend
    notes: UploadNotes
    timeouts: Timeouts
    name: str
    bucket: Bucket
    key: str
    files: Files | None
