"""The route by which a mount's calls come in."""

from msgspec import DecodeError, json

from tierline.s3.context import Call
from tierline.s3.errors import InvalidRequest, not_implemented
from tierline.s3.file_messages import FileRequest
from tierline.s3.messages import Reply
from tierline.s3.payload import Payload

_decode = json.Decoder(FileRequest).decode


async def answer(call: Call) -> Reply:
    if not call.files:
        raise not_implemented("file calls here")
    try:
        request = _decode(await Payload(call.request, call.signer.key).document())
    except (DecodeError, UnicodeDecodeError) as error:
        raise InvalidRequest(f"the body is no file call: {error}") from None
    body = json.encode(await call.files(call.name, call.bucket, request))
    return Reply(200, b"Content-Type: application/json\r\n", len(body), [body])
